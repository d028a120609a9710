"""Fitting `CliffDemand` to the history of prices, by Poisson likelihood and the Levenberg-Marquardt method.

The likelihood of a cliff is far from quadratic, so no summary taken at an earlier mode would do. The whole
history is fitted again after every window.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._learners.builtin.blind.cliff_demand import (
    PRIOR_SDS,
    CliffDemand,
    prior_means,
    shape_and_slopes,
)
from jaxqueue._learners.builtin.blind.linear_system import solve_positive_definite
from jaxqueue._learners.builtin.blind.price_history import PriceHistory
from jaxqueue._learners.builtin.blind.wait_bins import BINS, CLOSED_EDGES, EDGES, as_array
from jaxqueue._numerics import elementary

_REACH = 0.3  # the distance in log price at which a row of the history counts e times less
_EVALUATIONS = 4  # of the posterior, from each start in each fit
_MARGINS = np.array([0.5, 0.05, 0.2])  # the values of 1 - p/R that fresh starts take in turn
_GROUPS = 19  # into which the bins of positive waits are pooled, for speed


class _FitIterate(NamedTuple):
    """The posterior at one value of the parameters."""

    parameters: Array
    log_posterior: Array
    score: Array
    information: Array
    levels: Array


def refitted(cliff: CliffDemand, history: PriceHistory, logs: Array) -> CliffDemand:
    """Returns the model a few steps nearer to the posterior's mode, from its last fit or from a fresh start.

    Rows of the history count for more the nearer they are to `logs`, the present log prices. The levels are
    profiled out of the likelihood.
    """
    weights = jnp.exp(-jnp.abs(history.logs - logs[:, None]) / _REACH)[..., None]
    edges, counts, exposures = _grouped(weights * history.counts, weights * history.exposures)
    rows = jnp.where(history.exposures.any(axis=-1), history.logs, logs[:, None])
    customers = counts.sum(axis=(1, 2))
    least_spread = 1 / (customers.sum() + 10)
    # A row that pools several prices sees the cliff blurred, as by a logistic law with their variance.
    blur = jnp.sqrt(least_spread**2 + 3 / np.pi**2 * history.variances)[..., None]
    means, precisions = prior_means(logs), as_array(PRIOR_SDS) ** -2

    def evaluate(parameters: Array) -> _FitIterate:
        shape, slopes = shape_and_slopes(parameters, blur, rows, edges)
        totals = jnp.maximum(jnp.sum(exposures * shape, axis=(1, 2)), 1e-30)
        shares = exposures * shape / totals[:, None, None]
        slopes = slopes.reshape(parameters.size, logs.size, -1)
        slopes -= jnp.einsum("ipc,pc->ip", slopes, shares.reshape(logs.size, -1))[..., None]
        slopes = slopes.reshape(parameters.size, -1)
        # Fisher's information alone would ignore customers who joined where the model expects nobody.
        expected = customers[:, None, None] * shares
        curvatures = jnp.maximum(expected, (expected + counts) / 2).ravel()
        log_likelihood = jnp.sum(counts * elementary.log(shape / totals[:, None, None]))
        return _FitIterate(
            parameters,
            log_posterior=log_likelihood - precisions @ (means - parameters) ** 2 / 2,
            score=slopes @ counts.ravel() + precisions * (means - parameters),
            information=(slopes * curvatures) @ slopes.T + jnp.diag(precisions),
            # Each price gets one customer at the common level, lest one that nobody has paid seem harmless.
            levels=(customers + 1) / (totals + totals.sum() / (customers.sum() + 1e-9)),
        )

    def iterate(_: int, state: tuple[_FitIterate, Array, Array]) -> tuple[_FitIterate, Array, Array]:
        best, proposal, damping = state
        found = evaluate(proposal)
        is_worse = found.log_posterior < best.log_posterior
        best = jax.tree.map(lambda old, new: jnp.where(is_worse, old, new), best, found)
        damping = jnp.clip(damping * jnp.where(is_worse, 16, 0.25), 1e-5, 10)
        return best, _stepped(best, damping), damping

    def climb(start: Array, damping: Array) -> tuple[_FitIterate, Array]:
        unseen = _FitIterate(start, jnp.array(-np.inf), start, jnp.diag(precisions), cliff.levels)
        best, _, damping = lax.fori_loop(0, _EVALUATIONS, iterate, (unseen, start, damping))
        return best, damping

    starts = jnp.stack([cliff.parameters, _fresh_start(logs, edges, counts, cliff.fits)])
    found, dampings = jax.vmap(climb)(starts, jnp.array([cliff.damping, 0.01]))
    best, damping = jax.tree.map(lambda x: x[jnp.argmax(found.log_posterior)], (found, dampings))
    return CliffDemand(best.parameters, least_spread, best.levels, damping, cliff.fits + 1)


def _fresh_start(logs: Array, edges: Array, counts: Array, fits: Array) -> Array:
    """Returns parameters that put a soft cliff at the longer waits seen, and R somewhat above the price.

    The posterior has false peaks, from which the last fit alone would not escape.
    """
    margin = as_array(_MARGINS)[fits % _MARGINS.size]
    so_far = jnp.cumsum(counts.sum(axis=(0, 1)))
    wait = edges[jnp.maximum(jnp.argmax(so_far >= 0.95 * so_far[-1]), 1)]
    cliff = jnp.array([logs.mean() - jnp.log1p(-margin), jnp.log(margin / wait), jnp.log(margin / 8)])
    return jnp.append(cliff, prior_means(logs)[cliff.size :])


def _stepped(point: _FitIterate, damping: Array) -> Array:
    """Returns the parameters after a damped Newton step.

    The step is straight in 1/R and in the cost, and not in their logarithms, since the values that agree on
    the cliff's place at one price lie on a line in those.
    """
    matrix = point.information + damping * jnp.diag(jnp.diag(point.information))
    step = solve_positive_definite(matrix, point.score[:, None])[:, 0]
    step /= jnp.maximum(jnp.abs(step).max() / 0.7, 1)
    return point.parameters + jnp.append(jnp.array([-jnp.log1p(-step[0]), jnp.log1p(step[1])]), step[2:])


def _grouped(counts: Array, exposures: Array) -> tuple[Array, Array, Array]:
    """Returns the edges of a few groups of bins that span the waits seen, and the sums over each group.

    The bin of no wait stays by itself. If waits are long the shorter ones are pooled, since the cliff is
    among the longest. Waits well beyond those that nearly all customers had are left out.
    """
    later = jnp.cumsum(counts.sum(axis=(0, 1))[::-1])
    top = jnp.clip(jnp.sum(later > 0.002 * later[-1]) + 2, _GROUPS, EDGES.size)
    spacing = 1 - np.linspace(1, 0, _GROUPS + 1) ** 3
    last_bins = np.arange(_GROUPS + 1) + jnp.round((top - _GROUPS) * spacing).astype(int)
    bins = np.arange(BINS)[:, None]
    members = ((jnp.append(-1, last_bins[:-1]) < bins) & (bins <= last_bins)).astype(float)
    return as_array(CLOSED_EDGES)[last_bins], counts @ members, exposures @ members
