"""The two models of the rate of joining that the method "blind" fits, and the choice between them.

`local_demand` follows any rate that is smooth in the price, and `cliff_demand` one that drops suddenly. Each
predicts every window before it is fitted to it. The cliff sets the price while it is steep and its recent
predictions are the likelier.

Throughout, `shares` is the share of each price's time that falls in each period, as (prices, periods).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._learners.builtin.blind.cliff_demand import CliffDemand, prior_cliff
from jaxqueue._learners.builtin.blind.cliff_fit import refitted
from jaxqueue._learners.builtin.blind.local_demand import SmoothDemand, elasticity_error, no_evidence
from jaxqueue._learners.builtin.blind.price_history import PriceHistory, empty_history
from jaxqueue._learners.builtin.blind.wait_bins import CLOSED_EDGES, EDGES, as_array

_FADING = 0.9  # what each window leaves of the cliff's lead
_MOST_GAIN = 5.0  # the most that one window adds to that lead or takes from it
_CONVINCING = 3.0  # the lead that the cliff needs to take over
_CLEAR = 10.0  # a lead that is seldom reached where the smooth model fits
_ELASTIC = -0.4  # an elasticity besides the cliff's, below which the price has much effect without it
_ALIKE = 0.12  # the largest relative spread of values that counts as a cliff


class JoiningFit(NamedTuple):
    """Both models, and what the choice between them rests on."""

    smooth: SmoothDemand
    cliff: CliffDemand
    history: PriceHistory  # with a leading axis for the prices
    lead: Array  # the log likelihood ratio of recent predictions, in favour of the cliff
    has_cliff: Array  # whether that model sets the price

    def rates(self, shares: np.ndarray, logs: Array, edges: Array) -> Array:
        """Returns the chosen model's rate at no wait and then between the `edges` of the wait.

        The log prices are (prices, candidates), and the result is (periods, candidates, waits).
        """
        owner = shares.argmax(axis=0)
        overlaps = jnp.diff(jnp.clip(edges[:, None], EDGES.copy(), np.append(EDGES[1:], np.inf)), axis=0)
        by_bin = jnp.exp(jnp.clip(self.smooth.log_rates(logs[owner]), -30, 12))
        smooth = jnp.concatenate([by_bin[..., :1], by_bin[..., 1:] @ overlaps.T / jnp.diff(edges)], axis=-1)
        cliff = self.cliff.rates(logs, edges)[owner] * _relative_levels(self.smooth, shares)[:, None, None]
        return jnp.where(self.has_cliff, jnp.clip(cliff, 1e-13, 1e5), smooth)

    def elasticity_error(self, covariance: Array, waits: Array, best: Array) -> Array:
        """Returns the standard error of the chosen model's elasticity near the `best` log prices.

        `covariance` is from `updated`, and `waits` counts the recent customers by the wait's bin.
        """
        return jnp.where(
            self.has_cliff, self.history.elasticity_error(best), elasticity_error(covariance, waits)
        )

    def updated(
        self, shares: np.ndarray, logs: Array, counts: Array, exposures: Array, best: Array
    ) -> tuple["JoiningFit", Array]:
        """Returns the fit after a window, and the covariance of the smooth model's slopes in the log price.

        The window had these log prices (periods,), and customers and times (periods, bins). The cliff is
        fitted most closely about the `best` log prices. It pools the periods of each price, whose times it
        weighs by the smooth model's levels.
        """
        owners = (shares > 0).astype(float)
        weights = owners * counts.sum(axis=1) + 1e-6 * shares
        pooled_logs, pooled_counts = weights @ logs / weights.sum(axis=1), owners @ counts

        def pooled_exposures(smooth: SmoothDemand) -> Array:
            return owners * _relative_levels(smooth, shares) @ exposures

        def log_likelihood(expected: Array) -> Array:
            return jnp.sum(pooled_counts * jnp.log(expected + 1e-9) - expected)

        by_cliff = pooled_exposures(self.smooth) * self.cliff.rates(pooled_logs, as_array(CLOSED_EDGES))
        by_smooth = owners @ (exposures * jnp.exp(jnp.minimum(self.smooth.log_rates(logs), 20)))
        gain = log_likelihood(by_cliff) - log_likelihood(by_smooth)
        lead = _FADING * self.lead + jnp.clip(gain, -_MOST_GAIN, _MOST_GAIN)

        smooth, covariance = self.smooth.updated(logs, counts, exposures)
        history = jax.vmap(PriceHistory.with_window)(
            self.history, pooled_logs, pooled_counts, pooled_exposures(smooth)
        )
        cliff = refitted(self.cliff, history, best)
        return JoiningFit(
            smooth, cliff, history, lead, _is_chosen(cliff, best, lead, self.has_cliff)
        ), covariance


def no_fit(logs: Array, anchor: Array, periods: int) -> JoiningFit:
    """Returns the fit before any evidence, at these log prices and with the smooth model's `anchor`."""
    return JoiningFit(
        no_evidence(anchor, periods),
        prior_cliff(logs),
        empty_history(logs.size),
        lead=jnp.zeros(()),
        has_cliff=jnp.array(False),
    )


def _is_chosen(cliff: CliffDemand, logs: Array, lead: Array, was_chosen: Array) -> Array:
    """Returns whether the cliff is to set the price. One that is not a number is, so that the fault shows.

    Having fewer parameters, the cliff leads a little even where the rate is smooth, and two trial prices
    cannot tell it from a slope. So a small lead is enough only if the cliff is steep at these log prices and
    accounts for most of the price's effect.
    """
    of_value, of_price = cliff.spreads(logs)
    is_gentle = jnp.minimum(of_value, of_price) >= _ALIKE
    is_doubtful = (of_price >= _ALIKE) | (cliff.elasticity < _ELASTIC)
    needed = jnp.where(is_doubtful, _CLEAR, jnp.where(was_chosen, 0, _CONVINCING))
    return ~(is_gentle | (lead <= needed))


def _relative_levels(smooth: SmoothDemand, shares: np.ndarray) -> Array:
    """Returns each period's level of demand over the mean level of the periods that share its price."""
    levels = jnp.exp(smooth.levels)
    return levels / (shares @ levels)[shares.argmax(axis=0)]
