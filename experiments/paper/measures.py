"""Statistics over replications, which are always the first axis, and the yardsticks that studies share."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicHermiteSpline

import jaxqueue as jq
from experiments.paper.study import Row

_RESAMPLES = 200


def mean(name: str, samples: np.ndarray) -> Row:
    """Two columns: a mean and its standard error."""
    return {name: samples.mean(), f"{name}_se": samples.std(ddof=1) / np.sqrt(len(samples))}


def log_slope(x: np.ndarray, y: np.ndarray) -> float:
    return float(np.polyfit(np.log(x), np.log(np.abs(y)), 1)[0])


def fitted_slope(name: str, x: np.ndarray, samples: np.ndarray) -> Row:
    """Two columns: the samples' mean against x as a slope on log axes, and its bootstrap standard error."""
    resamples = np.random.default_rng(0).integers(len(samples), size=(_RESAMPLES, len(samples)))
    slopes = [log_slope(x, samples[chosen].mean(axis=0)) for chosen in resamples]
    return {name: log_slope(x, samples.mean(axis=0)), f"{name}_se": np.std(slopes, ddof=1)}


def prices_at(times: np.ndarray, run: jq.Learning) -> np.ndarray:
    """The price in force at each of these times."""
    latest = [np.searchsorted(set_at, times, side="right") - 1 for set_at in run.times]
    return np.take_along_axis(run.prices, np.array(latest), axis=1)


def exact_profit(queue: jq.Queue, knots: ArrayLike) -> Callable[[np.ndarray], np.ndarray]:
    """Profit as a function of many prices: cubic between its exact values and slopes at the knots."""
    prices = np.unique(knots)
    solutions = [jq.solve(queue, price) for price in prices]
    if len(solutions) == 1:
        return lambda at: np.full_like(at, solutions[0].profit)
    return CubicHermiteSpline(prices, [s.profit for s in solutions], [s.gradient for s in solutions])


def draws(queue: jq.Queue, rng: np.random.Generator, *shape: int) -> tuple[np.ndarray, np.ndarray]:
    """Uniforms and service times for `jq.replay`."""
    return rng.random(shape), np.asarray(queue.service.sampler()(1 - rng.random(shape)))
