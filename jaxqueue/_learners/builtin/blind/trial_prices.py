"""The two prices that the method "blind" charges in turn about its best one, and how long each is held.

Prices and steps are logarithms. Each array has one entry for each of a timetable's prices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._learners.builtin.blind.local_optimum import ProfitPeaks

_BOLDNESS = 0.8  # a trial's step, in standard errors of the best price
_WIDEST = 0.2  # the longest step
_BUDGET = 0.4  # the share of profit that trials up a cliff may cost, times the root of the customers seen
_DEEPEST = 0.25  # the most profit that such a trial is expected to lose while it lasts, as a share


class TrialPrices(NamedTuple):
    """The best price so far, and the trial that is to be charged next."""

    best: Array
    middle: Array  # halfway between the two trials
    next: Array
    length: Array  # the next window's, as a multiple of the usual number of customers


def trial_step(peaks: ProfitPeaks, bounds: Array, customers: Array, has_cliff: Array) -> Array:
    """Returns a step about as long as the best price is in doubt, and no shorter than a floor that shrinks.

    At a bound the best price shows no doubt, and only longer steps could bring it back. Beside a cliff the
    profit may peak in a corner, where a step costs in proportion to its length, so the floor is lower.
    """
    is_at_bound = (peaks.best <= bounds[0]) | (peaks.best >= bounds[1])
    least = jnp.where(is_at_bound, 2, jnp.where(has_cliff, 0.25, 0.5)) * _scale(customers)
    return jnp.minimum(jnp.maximum(_BOLDNESS * peaks.doubt, least), _WIDEST)


def even_trials(best: Array, step: Array, bounds: Array, was_above: Array) -> TrialPrices:
    """Returns trials a step to either side of the best price, moved if need be to lie within the bounds."""
    step = jnp.minimum(step, (bounds[1] - bounds[0]) / 2)
    middle = jnp.clip(best, bounds[0] + step, bounds[1] - step)
    return TrialPrices(
        jnp.clip(best, *bounds), middle, middle + jnp.where(was_above, -step, step), jnp.ones(())
    )


def cliff_trials(
    best: Array,
    step: Array,
    bounds: Array,
    was_above: Array,
    peaks: ProfitPeaks,
    customers: Array,
    briefest: Array,
) -> TrialPrices:
    """Returns a long trial a step below the best price, and a brief one above it, where customers drop off.

    A trial that loses a share L of the customers costs in proportion to L, but tells about the cliff's place
    in proportion to L². So the upper trial goes well up the cliff, and is cut short to keep within a budget.
    `briefest` is the least share of the two trials' customers that it can be given.
    """

    def losses(moves: Array) -> Array:
        profits = jax.vmap(jnp.interp)(peaks.best[:, None] + moves, peaks.logs, peaks.profits)
        top = peaks.profits.max(axis=1, keepdims=True)
        return jnp.maximum((top - profits) / jnp.maximum(jnp.abs(top), 1e-30), 1e-6)

    best = jnp.clip(best, *bounds)
    budget = jnp.maximum(losses(-step[:, None]) / 2, _BUDGET / jnp.sqrt(customers + 10))
    farthest = jnp.minimum(3 * jnp.maximum(step, _scale(customers)), _WIDEST)
    rises = jnp.minimum(farthest, bounds[1] - best)[:, None] * np.geomspace(1 / 64, 1, 25)
    is_affordable = losses(rises) <= jnp.minimum(budget / briefest, _DEEPEST)
    rise = jnp.max(jnp.where(is_affordable, rises, rises[:, :1]), axis=1)
    share = jnp.minimum(budget.sum() / losses(rise[:, None]).sum(), 0.5)
    lower, upper = jnp.maximum(best - step, bounds[0]), best + rise
    length = 2 * jnp.where(was_above, 1 - share, share)
    return TrialPrices(best, (lower + upper) / 2, jnp.where(was_above, lower, upper), length)


def _scale(customers: Array) -> Array:
    """Returns the unit of the shortest steps, which shrinks faster than the doubt in a smooth peak does."""
    return (customers + 10) ** -0.4
