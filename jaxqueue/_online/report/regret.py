"""What a learner lost, window by window, against charging the best price all along."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._defaults import CUSTOMERS
from jaxqueue._estimate import Estimate, mean_of
from jaxqueue._model.price import entries, entry_weights
from jaxqueue._model.queue import Queue
from jaxqueue._optimum.by_sweeps import SimulatedCurve, rough_rows
from jaxqueue._optimum.optimum import Curve, Optimum

_MOST_SOLVES, _MOST_REPLICATIONS = 1500, 8192


class Yardstick(NamedTuple):
    """The optimum and the profit curve against which a learner's regret is measured."""

    best: Optimum
    curve: Curve
    """The long-run profit at other prices, on the same footing as `best.profit`."""
    profit: Estimate
    """The best profit again, if need be from a longer simulation than the search's."""


def yardstick_for(queue: Queue, key: Array, best: Optimum, curve: Curve, customers: float) -> Yardstick:
    """Returns the yardstick for runs that served this many customers in all.

    The error of a simulated optimum counts for the whole length of a run. So the best price is simulated
    afresh, for about as many customers as the learners had, which also removes the search's selection bias.
    """
    if best.exact:
        return Yardstick(best, curve, Estimate(best.profit, 0.0))
    replications = int(np.clip(customers / CUSTOMERS // 64 * 64, 64, _MOST_REPLICATIONS))
    (row,) = rough_rows(
        queue, [best.price], jax.random.fold_in(key, 4), replications=replications, progress=False
    )
    return Yardstick(best, curve, row.profit)


def total_regrets(
    yardstick: Yardstick, prices: np.ndarray, durations: np.ndarray, regrets: np.ndarray, realized: np.ndarray
) -> tuple[Estimate, Estimate]:
    """Returns the mean `regrets` and the mean `realized` ones, with errors that include the yardstick's.

    A timetable's curve simulates afresh for each replication, so its noise is already in their spread.
    """
    best, curve, profit = yardstick
    of_curve = 0.0
    if isinstance(curve, SimulatedCurve):
        of_curve = curve.stderr_of(lambda other: np.sum((other(best.price) - other(prices)) * durations))
    errors = (of_curve / len(durations), profit.stderr * durations.sum(axis=1).mean())
    regret, realized_regret = (
        mean if mean.stderr is None else Estimate(mean.value, float(np.hypot(mean.stderr, error)))
        for mean, error in zip(map(mean_of, (regrets, realized)), errors, strict=True)
    )
    return regret, realized_regret


def price_regret(
    best: Optimum, curve: Curve, prices: np.ndarray, durations: np.ndarray, seed: np.ndarray
) -> np.ndarray:
    """Returns the regret (Ψ* - Ψ(pₖ₋₁))·Tₖ of each replication and window, where `prices` holds the pₖ₋₁."""
    if prices.ndim == 2:
        return (best.profit - curve(prices)) * durations
    # Each tariff or timetable costs a solve. So the windows are cut into stretches, and in each one window,
    # drawn in proportion to its likely regret, stands for all. That leaves the total unbiased.
    replications, windows = durations.shape
    rng, rates = np.random.default_rng(seed), np.zeros(durations.shape)
    cost = max(prices.shape[2] // 8, 1) * (1 if best.exact else 3)
    stretches = min(max(_MOST_SOLVES // cost // replications, 1), windows)
    likely = _likely_loss(best, prices)
    for stretch in np.array_split(np.arange(windows), stretches):
        ends = np.cumsum((likely * durations)[:, stretch], axis=1)
        drawn = (
            np.arange(replications),
            stretch[np.argmax(ends >= rng.random((replications, 1)) * ends[:, -1:], axis=1)],
        )
        rates[:, stretch] = ((best.profit - curve(prices[drawn])) / likely[drawn])[:, None] * likely[
            :, stretch
        ]
    return rates * durations


def _likely_loss(best: Optimum, prices: np.ndarray) -> np.ndarray:
    """Returns a guess at the rate of regret in each window, up to a factor, for importance sampling.

    The guess is the squared relative distance from the best price. Where the entries' weights depend on the
    wait, some hardly matter and that distance says little, so all windows are taken to be alike.
    """
    if entry_weights(best.price, jnp.zeros(())) is not None:
        return np.ones(prices.shape[:2])
    optimal = entries(best.price)
    return np.mean(((prices - optimal) / (prices + optimal + 1e-300)) ** 2, axis=-1) + 1e-5


def realized_regret(
    best_profit: float, queue: Queue, margins: np.ndarray, durations: np.ndarray
) -> np.ndarray:
    """Returns Ψ*·Tₖ less what each window earned. Transients and luck make it differ from `price_regret`."""
    return (best_profit + float(queue.server_cost) * queue.servers) * durations - margins
