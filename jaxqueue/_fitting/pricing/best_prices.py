"""The best prices of a fitted queue and what they gain, with errors. Every search for a price is here.

The last four functions call `best_price`: exact or simulated, for a constant rate or a timetable. A queue
with no exact solution is first replaced by a like one that has. That gives the simulation its start, and
stands in for the queue when the errors of the estimates are followed through to the price.
"""

import dataclasses
import math
import re
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqueue._estimate import Estimate
from jaxqueue._exact.solver import Solver
from jaxqueue._fitting.demand.estimate import DemandEstimate
from jaxqueue._fitting.pricing.fitted_queue import FittedQueue, NoPrice, errors_of
from jaxqueue._logs.log import Floats
from jaxqueue._model.joining.families import COUNT, FormulaJoining
from jaxqueue._model.price import Price, entries, in_form, with_entries
from jaxqueue._model.queue import Queue
from jaxqueue._model.service.families import Exponential
from jaxqueue._model.support import is_solvable, price_form
from jaxqueue._optimum.best_price import Quick, best_price
from jaxqueue._simulation.simulate import simulate, sweep

FLAT, BY_PERIOD = 0, 1  # the rows of `TimetablePrices`

_RUN: dict[str, Any] = {"customers": 5000, "replications": 64, "progress": False}
_NEWTON_STEPS = 3

Bounds = tuple[float, float]

_TOLERANCE = 1e-4  # of the periodic solver
_MOST_ELASTIC = 3.0  # since the prices of a log with a fuller queue are probably too low
_STEP = 0.01  # of the finite differences for the Hessian, in the log of a price


class TimetablePrices(NamedTuple):
    """The best flat price and the best price by period, for an arrival rate that follows the clock.

    Each array has the rows `FLAT` and `BY_PERIOD`. The prices and errors have a column for each open period.
    """

    prices: Floats
    """The best prices. One that a limit holds back is given beyond it, where it would be."""
    errors: Floats
    """The standard errors of the logs of the prices."""
    revenues: Floats
    """The revenue per unit time that each row of prices earns."""


def best_steady_price(
    fitted: FittedQueue, demand: DemandEstimate, times: Floats, key: Array
) -> tuple[float, float]:
    """Returns the best price under a constant arrival rate, and the standard error of its log.

    `times` are the service times to which the law was fitted.
    """
    price = _exact_price(fitted, queue := fitted.queue())
    (error,) = errors_of(fitted, demand, times, lambda other: np.log([_exact_price(fitted, other, price)]))
    if is_solvable(queue):
        return price, error
    simulated, noise = _simulated_steady_price(queue, key, price, fitted.usable(queue))
    return simulated, math.hypot(error, noise)


def best_timetable_prices(
    fitted: FittedQueue, demand: DemandEstimate, times: Floats, limits: Bounds | None, key: Array
) -> TimetablePrices:
    """Returns the best flat price and the best price by period, with their errors.

    A search is too slow to repeat for each error, so a nearby queue's best prices are found by one Newton
    step. `times` are the service times to which the law was fitted.
    """
    queue, periods = fitted.queue(), demand.gaps.periods
    usable, form = fitted.usable(queue), price_form(queue.arrival_rate, None, periods.starts[periods.is_open])
    levels = periods.levels[periods.is_open]
    try:
        best = _exact_timetable(queue, usable, form)
        fitted.require_peak(best.prices[FLAT, 0], usable)
        labels = (0 * levels, levels)
        peaks = [
            _RevenueQuadratic(queue, in_form(form, row), x)
            for row, x in zip(best.prices, labels, strict=True)
        ]
        near = (max(best.prices.min() / 1.6, usable[0]), min(best.prices.max() * 1.6, usable[1]))
        best = best if is_solvable(queue) else _simulated_timetable(queue, near, form, best, peaks, key)
        # A price that a limit holds back changes the best prices of the other periods.
        if limits and ((clipped := np.clip(best.prices, *limits)) != best.prices).any():
            held = _exact_timetable(queue, limits, form)
            held = held if is_solvable(queue) else _simulated_timetable(queue, limits, form, held, peaks, key)
            is_held = (clipped != best.prices) & np.isclose(held.prices, clipped, 0.01, 0)
            best = TimetablePrices(np.where(is_held, best.prices, held.prices), best.errors, held.revenues)
    except NoPrice:
        raise
    except ValueError as error:
        raise NoPrice(f"The fitted model cannot be solved. {error}") from None
    errors = errors_of(fitted, demand, times, lambda other: np.hstack([x.shift(other) for x in peaks]))
    return best._replace(errors=np.hypot(best.errors, errors.reshape(2, -1)))


def revenue_gain(
    fitted: FittedQueue, demand: DemandEstimate, times: Floats, prices: tuple[float, float], key: Array
) -> tuple[float, Estimate] | None:
    """Returns the revenue at the first of two flat `prices` and what the second adds, or None if unknown.

    `times` are the service times to which the law was fitted.
    """
    queue = fitted.queue()
    try:
        solvers = _NearbySolvers(queue, np.asarray(prices[1]))

        def revenues(queue: Queue) -> Floats:
            solver = solvers.of(queue)
            return np.array([solver(np.asarray(price), gradient=False).profit for price in prices])

        (error,) = errors_of(fitted, demand, times, lambda other: np.diff(revenues(other)))
        if is_solvable(queue):
            (before, after), noise = revenues(queue), 0.0
        else:
            periods = fitted.periods
            form = price_form(queue.arrival_rate, None, periods and periods.starts[periods.is_open])
            rows = sweep(queue, [in_form(form, price) for price in prices], key, **_RUN).rows
            before, after = (row.revenue.value for row in rows)
            # On the same random numbers, the noise shrinks as the prices draw together.
            noise = min(3 * abs(prices[1] - prices[0]) / prices[1], 1.5) * max(x.revenue.stderr for x in rows)
    except ValueError:  # as when the fitted queue is unstable at the first price
        return None
    return (before, Estimate(float(after - before), math.hypot(error, noise))) if error < math.inf else None


def elasticity_if_best(fitted: FittedQueue, price: float) -> float:
    """Returns the elasticity that demand would need for this price to be the best, at the fitted load.

    At the best price the throughput has an elasticity of 1. The wait absorbs part of any change in demand, so
    demand's own elasticity is larger by the inverse of the part that gets through.
    """
    queue, busier = fitted.queue(), fitted.queue(_STEP * np.eye(len(fitted.point))[0])
    try:
        solvers = _NearbySolvers(queue, np.asarray(price))
        before, after = (solvers.of(x)(np.asarray(price), gradient=False).throughput for x in (queue, busier))
    except ValueError:
        return 1.0
    return float(np.clip(_STEP / np.log(after / before), 1, _MOST_ELASTIC)) if after > before else 1.0


def _solvable(queue: Queue) -> Queue:
    """Returns the queue if it has an exact solution, and otherwise a like one that has.

    An H that reads both the wait and the count gets the mean wait at each count in place of the wait. If that
    is not enough, the service is made exponential.
    """
    joining = queue.joining
    if isinstance(joining, FormulaJoining) and joining._reads_count and "v" in joining.formula.names:
        text = re.sub(r"\bv\b", f"(_turn * max({COUNT} - {queue.servers - 1}, 0))", joining.formula.text)
        by_count = FormulaJoining(text, joining.parameters | {"_turn": queue.service.mean / queue.servers})
        queue = dataclasses.replace(queue, joining=by_count)
    if is_solvable(queue):
        return queue
    return dataclasses.replace(queue, service=Exponential(mean=queue.service.mean))


class _NearbySolvers:
    """Solvers of `_solvable` queues that start from one mesh, so that its error cancels in differences."""

    def __init__(self, queue: Queue, price: Price) -> None:
        self._first = Solver(_solvable(queue), _TOLERANCE)
        self._first(price)  # which chooses the mesh

    def of(self, queue: Queue) -> Solver:
        """Returns the solver of a queue near the first."""
        is_alike = queue.servers == self._first.queue.servers
        return Solver(_solvable(queue), _TOLERANCE, like=self._first if is_alike else None)


class _RevenueQuadratic:
    """A quadratic model of revenue near its maximum under a timetable, in the logs of the prices.

    Its Hessian is that of the `_solvable` queue. Prices with the same label move together.
    """

    def __init__(self, queue: Queue, price: Price, labels: np.ndarray) -> None:
        self._price, self._ties = price, np.eye(labels.max() + 1)[:, labels]
        self._solvers = _NearbySolvers(queue, price)
        solver = self._solvers.of(queue)
        centre, *moved = (self._gradient(solver, step) for step in (0.0, *_STEP * self._ties))
        hessian = self._ties @ (np.array(moved) - centre).T / _STEP
        self._newton = -self._ties.T @ np.linalg.solve(hessian, self._ties)  # from the gradient to the step

    def shift(self, queue: Queue) -> Floats:
        """Returns how far the log of each price is from its best in a nearby queue."""
        return self._newton @ self._gradient(self._solvers.of(queue), 0.0)

    def step(self, prices: Floats, gradient: Estimate) -> Estimate:
        """Returns Newton's step in the logs of these prices, from a simulated gradient in the prices."""
        weights = self._newton * prices
        return Estimate(weights @ gradient.value, np.sqrt(weights**2 @ gradient.stderr**2))

    def _gradient(self, solver: Solver, step: Floats | float) -> Floats:
        """Returns the gradient of revenue in the logs of the prices, after `step` is added to those."""
        prices = entries(self._price) * np.exp(step)
        return solver(with_entries(self._price, prices)).gradient * prices


def _exact_price(fitted: FittedQueue, queue: Queue, near: float | None = None) -> float:
    """Returns the best price of the `_solvable` queue, searching from `near` if that is given."""
    bounds = fitted.usable(queue := _solvable(queue))
    price = float(best_price(queue, bounds, quick=Quick(near)).price)
    fitted.require_peak(price, bounds)
    return price


def _exact_timetable(queue: Queue, bounds: Bounds, form: Price) -> TimetablePrices:
    """Returns the best prices of the `_solvable` queue within the bounds, with errors of 0."""
    best = best_price(_solvable(queue), bounds, form, tolerance=_TOLERANCE).solution()
    assert best.flat is not None
    prices = np.array([entries(in_form(form, best.flat.price)), entries(best.price)])
    return TimetablePrices(prices, 0 * prices, np.array([best.flat.revenue, best.revenue]))


def _simulated_steady_price(
    queue: Queue, key: Array, near: float, usable: tuple[float, float]
) -> tuple[float, float]:
    """Returns the best price by simulation, and the error that the simulation adds to its log."""
    bounds = (max(near / 1.6, usable[0]), min(near * 1.6, usable[1]))
    try:
        best = best_price(queue, bounds, key=key)
        slope = simulate(queue, best.price, key, **_RUN).gradient
    except ValueError as error:
        raise NoPrice(f"The fitted model cannot be simulated. {error}") from None
    if best.price == usable[0] or slope is None:
        return best.price, 0.0
    step = min(0.03 * best.price, best.price - bounds[0], bounds[1] - best.price)
    bend = np.diff(best.curve()(best.price + step * np.array([-1, 0, 1])), 2)[0]
    return best.price, slope.stderr * step**2 / (-bend * best.price) if bend < 0 else math.inf


def _simulated_timetable(
    queue: Queue,
    bounds: Bounds,
    form: Price,
    start: TimetablePrices,
    peaks: list[_RevenueQuadratic],
    key: Array,
) -> TimetablePrices:
    """Returns the best prices by simulation, with the errors that the simulation adds to their logs.

    The prices by period come from a gradient ascent. Newton's steps then settle them and the flat price.
    """
    prices = np.array([start.prices[FLAT], entries(best_price(queue, bounds, form, key=key).price)])
    for _ in range(_NEWTON_STEPS):
        rows = sweep(queue, [in_form(form, row) for row in prices], jax.random.fold_in(key, 1), **_RUN).rows
        steps = [
            peak.step(at, row.gradient)
            for peak, at, row in zip(peaks, prices, rows, strict=True)
            if row.gradient
        ]
        moves, noise = np.array([step.value for step in steps]), np.array([step.stderr for step in steps])
        prices = np.clip(prices * np.exp(np.clip(moves, -0.2, 0.2)), *bounds)
    return TimetablePrices(prices, np.hypot(moves, noise), np.array([row.revenue.value for row in rows]))
