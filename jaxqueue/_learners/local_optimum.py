"""The best prices near the present ones, in the queue that has the fitted demand and the services seen."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._learners.local_demand import EDGES, Posterior
from jaxqueue._learners.rough_queue import lagged, steady_figures
from jaxqueue._learners.timeouts import RecentMeans

STRIDE = 0.4  # the longest step in log price
_STEPS = (-STRIDE, -0.24, -0.13, -0.06, -0.02, 0, 0.02, 0.06, 0.13, 0.24, STRIDE)  # to the prices compared
_DOUBT = 1.5  # the standard errors of the elasticity within which the best price's range is taken


class Seen(NamedTuple):
    """What is known of the queue besides its demand."""

    unit: Array  # of the wait's bins; 0 before the first customer
    waits: Array  # recent customers, by the wait's bin
    services: Array  # all of them, by the service time's bin
    work: Array  # the sum of their services
    means: RecentMeans


class Market(NamedTuple):
    """What the operator knows."""

    entry: np.ndarray  # of the price, for each period
    lengths: np.ndarray
    log_bounds: Array
    servers: int
    holding_cost: Any


def best_nearby(
    market: Market, seen: Seen, demand: Posterior, logs: Array, error: Array
) -> tuple[Array, Array]:
    """Near each of these log prices the best one, and its standard error given the elasticity's."""
    steps, (low, high) = jnp.array(_STEPS), market.log_bounds
    candidates = logs[:, None] + steps
    tilts = jnp.array([0, -_DOUBT, _DOUBT])[:, None, None] * error * steps[:, None]
    rates = jnp.exp(jnp.clip(demand.log_rates(candidates[market.entry])[:, None] + tilts, -30, 12))
    owners = (market.entry == np.arange(logs.size)[:, None]) * market.lengths
    profits = jnp.tensordot(owners, _profits(market, seen, rates, jnp.exp(candidates)[market.entry, None]), 1)
    allowed = ((low <= candidates) & (candidates <= high))[:, None]
    peaks = jnp.clip(
        logs[:, None] + jnp.vectorize(_peak, signature="(n),(n)->()")(profits, allowed), low, high
    )
    return peaks[:, 0], jnp.ptp(peaks, axis=1) / (2 * _DOUBT)


def _profits(market: Market, seen: Seen, rates: Array, prices: Array) -> Array:
    """(periods, tilts, steps), from the rates of joining, which also have the wait's bins."""
    unit, count = jnp.where(seen.unit > 0, seen.unit, 1), jnp.maximum(seen.services.sum(), 1)
    times = seen.work / jnp.maximum(seen.services, 1) / market.servers / unit
    law = (times, seen.services / count, mean := jnp.maximum(times @ seen.services / count, 1e-9))
    beyond = jnp.cumsum(seen.waits[::-1])[::-1] > 0.002 * seen.waits.sum()
    longest = jnp.array(EDGES.tolist())[jnp.clip(jnp.sum(beyond) + 1, 3, EDGES.size - 1)]

    felt = jnp.ones(1)  # each period's load as its queue feels it, over its own
    if market.entry.size > 1:
        residual = times @ seen.work / jnp.maximum(seen.work.sum(), 1e-30) * market.servers * unit / 2
        willing = rates[:, 0, _STEPS.index(0), 0]
        felt = lagged(willing, market.lengths, seen.means.wait + residual) / willing
    flow, wait = steady_figures(rates * felt[:, None, None, None], longest, *law, market.servers)
    return flow / felt[:, None, None] * (prices - market.holding_cost * unit * (wait + market.servers * mean))


def _peak(profits: Array, allowed: Array) -> Array:
    """The step at which the parabola through the best that is `allowed` and its neighbours peaks."""
    steps, top = jnp.array(_STEPS), jnp.argmax(jnp.where(allowed, profits, -jnp.inf))
    around = jnp.clip(top, 1, steps.size - 2) + jnp.arange(-1, 2)
    x, slopes = steps[around], jnp.diff(profits[around]) / jnp.diff(steps[around])
    share = slopes[0] / jnp.where(slopes[0] > slopes[1], slopes[0] - slopes[1], 1)
    vertex = (x[0] + x[1] + share * (x[2] - x[0])) / 2
    return jnp.where(slopes[0] > slopes[1], jnp.clip(vertex, x[0], x[2]), steps[top])
