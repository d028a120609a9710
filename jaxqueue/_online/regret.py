"""What a learner lost, window by window, against charging the best price all along."""

import numpy as np

from jaxqueue._model.price import entries, knots
from jaxqueue._model.queue import Queue
from jaxqueue._optimum.optimum import Curve, Optimum

_MOST_SOLVES = 1500


def price_regret(
    best: Optimum, curve: Curve, prices: np.ndarray, durations: np.ndarray, seed: np.ndarray
) -> np.ndarray:
    """(Ψ* - Ψ(pₖ₋₁))·Tₖ for each replication and window, where `prices` holds the pₖ₋₁."""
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
    """Up to a factor. A tariff's distance from the best says little, as some of its prices hardly matter."""
    if knots(best.price):
        return np.ones(prices.shape[:2])
    optimal = entries(best.price)
    return np.mean(((prices - optimal) / (prices + optimal + 1e-300)) ** 2, axis=-1) + 1e-5


def realized_regret(best: Optimum, queue: Queue, margins: np.ndarray, durations: np.ndarray) -> np.ndarray:
    """Ψ*·Tₖ less what was earned. It differs from `price_regret` by the queue's transients, and by luck."""
    return (best.profit + float(queue.server_cost) * queue.servers) * durations - margins
