"""The best price of a fitted queue whose arrival rate is constant."""

import dataclasses
import math

import numpy as np
from jax import Array

from jaxqueue._exact.quick import best_price
from jaxqueue._exact.steady import is_solvable
from jaxqueue._fitting.demand_estimate import DemandEstimate
from jaxqueue._fitting.fitted_queue import FittedQueue, NoPrice
from jaxqueue._fitting.price_errors import price_errors
from jaxqueue._logs.log import Floats
from jaxqueue._model.queue import Queue
from jaxqueue._model.service import Exponential
from jaxqueue._optimum.search import find_optimum
from jaxqueue._simulation.simulate import simulate


def steady_price(
    fitted: FittedQueue, demand: DemandEstimate, times: Floats, key: Array
) -> tuple[float, float]:
    """The best price, and the standard error of its log."""
    price = exact_price(fitted, queue := fitted.queue())
    (error,) = price_errors(fitted, demand, times, lambda other: np.log([exact_price(fitted, other, price)]))
    if is_solvable(queue):
        return price, error
    simulated, noise = _simulated(queue, key, price, fitted.usable(queue))
    return simulated, math.hypot(error, noise)


def solvable(queue: Queue) -> Queue:
    """The queue if it has an exact answer, and otherwise the same with exponential service."""
    return (
        queue
        if is_solvable(queue)
        else dataclasses.replace(queue, service=Exponential(mean=queue.service.mean))
    )


def exact_price(fitted: FittedQueue, queue: Queue, near: float | None = None) -> float:
    """The best price of the `solvable` queue."""
    bounds = fitted.usable(queue := solvable(queue))
    price = best_price(queue, bounds, near=near)
    assert isinstance(price, float)
    fitted.require_peak(price, bounds)
    return price


def _simulated(queue: Queue, key: Array, near: float, usable: tuple[float, float]) -> tuple[float, float]:
    """The best price by simulation, and the error that the simulation adds to its log."""
    bounds = (max(near / 1.6, usable[0]), min(near * 1.6, usable[1]))
    try:
        best, curve = find_optimum(queue, key, bounds, None, False)
        slope = simulate(queue, best.price, key, customers=5000, replications=64, progress=False).gradient
    except ValueError as error:
        raise NoPrice(f"The fitted model cannot be simulated. {error}") from None
    if best.price == usable[0] or slope is None:
        return best.price, 0.0
    step = min(0.03 * best.price, best.price - bounds[0], bounds[1] - best.price)
    bend = np.diff(curve(best.price + step * np.array([-1, 0, 1])), 2)[0]
    return best.price, slope.stderr * step**2 / (-bend * best.price) if bend < 0 else math.inf
