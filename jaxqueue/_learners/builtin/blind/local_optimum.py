"""The best prices near the present ones, in the queue that has the fitted demand and the services seen."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._learners.builtin.blind.joining_fit import JoiningFit
from jaxqueue._learners.builtin.blind.rough_queue import lagged, steady_figures, wait_grid
from jaxqueue._learners.builtin.blind.wait_bins import EDGES, as_array
from jaxqueue._learners.builtin.timeouts import RecentMeans

STRIDE = 0.4  # the longest step in log price
_SIDE = 6  # the prices compared on each side of the present one
_DOUBT = 1.5  # the standard errors of the elasticity within which the best price's range is taken


class SeenQueue(NamedTuple):
    """What the method "blind" has seen of the queue besides its demand: the waits and the service times."""

    unit: Array  # the unit of time of the wait's bins, or 0 before the first customer
    waits: Array  # recent customers, by the wait's bin
    services: Array  # all customers, by the service time's bin
    work: Array  # the sum of their services
    means: RecentMeans


class KnownMarket(NamedTuple):
    """What the method "blind" is told: the periods, the range of prices, the servers and the cost."""

    entry: np.ndarray  # for each period, the index of its price
    lengths: np.ndarray  # for each period, its length
    log_bounds: Array
    servers: int
    holding_cost: Any

    @property
    def shares(self) -> np.ndarray:
        """The share of each price's time that falls in each period, as (prices, periods)."""
        times = (self.entry == np.arange(self.entry.max() + 1)[:, None]) * self.lengths
        return times / times.sum(axis=1, keepdims=True)


class ProfitPeaks(NamedTuple):
    """The fitted profit near each of the prices."""

    best: Array  # the log price at which it is highest
    doubt: Array  # the standard error of that
    logs: Array  # (prices, candidates): the log prices that were compared
    profits: Array  # the profit at each of those


def best_nearby(
    market: KnownMarket, seen: SeenQueue, fit: JoiningFit, logs: Array, error: Array
) -> ProfitPeaks:
    """Returns the peak of profit near each log price.

    Its doubt comes from tilting the fitted rates by `error`, the standard error of their elasticity. The
    prices compared crowd closer as customers accumulate, since beside a cliff the peak may be a corner.
    """
    nearest = 0.1 * (seen.means.customers + 10) ** -0.4
    side = nearest * (STRIDE / nearest) ** np.linspace(0, 1, _SIDE)
    steps, (low, high) = jnp.concatenate([-side[::-1], jnp.zeros(1), side]), market.log_bounds
    candidates = logs[:, None] + steps
    beyond = jnp.cumsum(seen.waits[::-1])[::-1] > 0.002 * seen.waits.sum()
    edges = wait_grid(as_array(EDGES)[jnp.clip(jnp.sum(beyond) + 1, 3, EDGES.size - 1)])
    tilts = jnp.array([0, -_DOUBT, _DOUBT])[:, None, None] * error * steps[:, None]
    rates = fit.rates(market.shares, candidates, edges)[:, None] * jnp.exp(jnp.clip(tilts, -10, 10))
    by_period = _profits(market, seen, rates, edges, jnp.exp(candidates)[market.entry, None])
    profits = jnp.tensordot(market.shares, by_period, 1)
    allowed = ((low <= candidates) & (candidates <= high))[:, None]
    moves = jnp.vectorize(_peak, signature="(n),(n),(n)->()")(steps, profits, allowed)
    peaks = jnp.clip(logs[:, None] + moves, low, high)
    return ProfitPeaks(peaks[:, 0], jnp.ptp(peaks, axis=1) / (2 * _DOUBT), candidates, profits[:, 0])


def _profits(market: KnownMarket, seen: SeenQueue, rates: Array, edges: Array, prices: Array) -> Array:
    """Returns the profit as (periods, tilts, candidates), from rates with a further axis for the wait."""
    unit, count = jnp.where(seen.unit > 0, seen.unit, 1), jnp.maximum(seen.services.sum(), 1)
    times = seen.work / jnp.maximum(seen.services, 1) / market.servers / unit
    law = (times, seen.services / count, mean := jnp.maximum(times @ seen.services / count, 1e-9))

    felt = jnp.ones(1)  # each period's load as its queue feels it, over its own
    if market.entry.size > 1:
        residual = times @ seen.work / jnp.maximum(seen.work.sum(), 1e-30) * market.servers * unit / 2
        willing = rates[:, 0, _SIDE, 0]
        felt = lagged(willing, market.lengths, jnp.maximum(seen.means.wait + residual, 1e-30)) / willing
    flow, wait = steady_figures(rates * felt[:, None, None, None], edges, *law, market.servers)
    return flow / felt[:, None, None] * (prices - market.holding_cost * unit * (wait + market.servers * mean))


def _peak(steps: Array, profits: Array, allowed: Array) -> Array:
    """Returns the vertex of the parabola through the best of the `allowed` steps and its two neighbours."""
    top = jnp.argmax(jnp.where(allowed, profits, -jnp.inf))
    around = jnp.clip(top, 1, steps.size - 2) + jnp.arange(-1, 2)
    x, slopes = steps[around], jnp.diff(profits[around]) / jnp.diff(steps[around])
    share = slopes[0] / jnp.where(slopes[0] > slopes[1], slopes[0] - slopes[1], 1)
    vertex = (x[0] + x[1] + share * (x[2] - x[0])) / 2
    step = jnp.where(slopes[0] > slopes[1], jnp.clip(vertex, x[0], x[2]), steps[top])
    return jnp.where(jnp.isnan(profits).any(), jnp.nan, step)
