"""The best price to measure against: exact where the solver applies, and simulated elsewhere."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqueue._errors import warn
from jaxqueue._exact.profit_curve import profit_function
from jaxqueue._exact.solution import Solution
from jaxqueue._exact.solve import solution_for
from jaxqueue._exact.steady import Solver, is_solvable
from jaxqueue._exact.target import NO_TARGET, Target
from jaxqueue._model.parameters import digest, price_bounds
from jaxqueue._model.price import Price, price_form, tariff_waits, with_entries
from jaxqueue._model.queue import Queue
from jaxqueue._model.vetting import NoGradient
from jaxqueue._simulation.simulate import simulate, sweep
from jaxqueue._simulation.simulation import Simulation


@dataclasses.dataclass(frozen=True)
class Optimum:
    """A queue at its best price, or at the one that it was staffed for."""

    servers: int
    price: Any
    profit: float
    revenue: float
    throughput: float
    mean_wait: float | None
    utilization: float
    exact: bool
    """False if the figures were simulated."""
    stderr: float | None
    """Of the profit, if simulated."""
    abandonment: float | None = None
    service_level: float | None = None
    service_level_stderr: float | None = None
    meets_target: bool = True
    """If no price does, this is the one that comes nearest."""


Curve = Callable[[np.ndarray], np.ndarray]  # the profit at each of many prices, or of many tariffs' entries
_FIGURES = ("profit", "revenue", "throughput", "mean_wait", "utilization", "abandonment", "service_level")


def find_optimum(
    queue: Queue,
    key: Array,
    bounds: tuple[float, float],
    waits: Sequence[float] | None,
    progress: bool,
    target: Target = NO_TARGET,
) -> tuple[Optimum, Curve]:
    bounds = price_bounds(bounds)
    if not is_solvable(queue) and waits is None:
        return _simulated_optimum(queue, key, bounds, progress, target)
    if not is_solvable(queue):
        raise ValueError(
            "The best tariff is known only for one server or exponential service. Leave out waits."
        )
    problem = _Problem(digest(queue), bounds, queue)
    best = _exact(queue, _exact_best(problem, None if waits is None else tariff_waits(waits), target), target)

    def curve(prices: np.ndarray) -> np.ndarray:
        if waits is None:
            return _exact_curve(problem)(prices)
        solver = Solver(queue, 1e-5)
        return np.array([solver.attempt(with_entries(best.price, p), gradient=False).profit for p in prices])

    return best, curve


def at_price(queue: Queue, key: Array, price: Price, progress: bool, target: Target) -> Optimum:
    if is_solvable(queue):
        return _exact(queue, solution_for(queue, price, None, None, target), target)
    return _simulated(
        queue, simulate(queue, price, key, gradient=False, within=target.within, progress=progress), target
    )


def profit_curve(queue: Queue, key: Array, bounds: tuple[float, float]) -> tuple[Curve, float]:
    """Profit against the flat price, and how much of a difference in it may be noise."""
    if is_solvable(queue):
        return _exact_curve(_Problem(digest(queue), bounds, queue)), 0.0
    best, curve = _simulated_optimum(queue, key, bounds, False, NO_TARGET)
    return curve, 5 * (best.stderr or 0)


def _exact(queue: Queue, found: Solution, target: Target) -> Optimum:
    is_met = target.is_met(found.service_level)
    for message in found.warnings if is_met else ():
        warn(message)
    figures = {name: getattr(found, name) for name in _FIGURES}
    return Optimum(queue.servers, found.price, exact=True, stderr=None, meets_target=is_met, **figures)


def _simulated(queue: Queue, row: Simulation, target: Target) -> Optimum:
    figures = {name: (estimate := getattr(row, name)) and estimate.value for name in _FIGURES}
    errors: Any = {
        "stderr": row.profit.stderr,
        "service_level_stderr": row.service_level and row.service_level.stderr,
    }
    is_met = target.is_met(figures["service_level"])
    return Optimum(queue.servers, row.price, exact=False, meets_target=is_met, **errors, **figures)


@dataclasses.dataclass(frozen=True)
class _Problem:
    digest: str
    bounds: tuple[float, float]
    queue: Queue = dataclasses.field(compare=False)


# Both are kept, since comparing learners asks for them again, and they can take longer than a run.
@functools.lru_cache(maxsize=8)
def _exact_best(problem: _Problem, waits: tuple[float, ...] | None, target: Target) -> Solution:
    return solution_for(
        problem.queue, None, problem.bounds, price_form(problem.queue.arrival_rate, waits), target
    )


@functools.lru_cache(maxsize=8)
def _exact_curve(problem: _Problem) -> Curve:
    return profit_function(problem.queue, problem.bounds)


def _simulated_optimum(
    queue: Queue, key: Array, bounds: tuple[float, float], progress: bool, target: Target
) -> tuple[Optimum, Curve]:
    """A coarse sweep, finer ones about the best price, and cubics through their profits and slopes."""
    from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

    rows: dict[float, Simulation] = {}
    slopes: dict[float, float] = {}

    def run(prices: Iterable[float], **size: Any) -> tuple[Simulation, ...]:
        options = {"progress": progress, "within": target.within, **size}
        try:
            return sweep(queue, list(prices), jax.random.fold_in(key, 1), **options).rows
        except NoGradient:
            return sweep(queue, list(prices), jax.random.fold_in(key, 1), gradient=False, **options).rows

    def add(prices: np.ndarray, **size: Any) -> None:
        """These in place of those among them. With no gradient, common random numbers give a slope too."""
        for price in [price for price in rows if prices[0] <= price <= prices[-1]]:
            del rows[price]
        found = run(prices, **size)
        differences = np.gradient([row.profit.value for row in found], prices, edge_order=2)
        for row, difference in zip(found, differences, strict=True):
            rows[row.price], slopes[row.price] = row, row.gradient.value if row.gradient else difference

    def best_of(profits: Any, levels: Any) -> int:
        """The most profitable that meets the target, or else the nearest to it."""
        met = np.array([target.is_met(level) for level in levels])
        return int(np.argmax(np.where(met, profits, -np.inf) if met.any() else levels))

    def columns() -> tuple[list[float], list[float], list[float]]:
        known = [rows[price] for price in sorted(rows)]
        return (
            sorted(rows),
            [row.profit.value for row in known],
            [float(row.service_level or 0) for row in known],
        )

    low, high = bounds
    near_low = np.geomspace(max(low, 1e-4 * high), low + (high - low) / 12, 6)[1:-1]
    add(np.union1d(np.linspace(low, high, 13), near_low), customers=20_000, replications=8)
    # Close prices must share their draws, and so their warm-up, or the cubics between them would wiggle.
    fine = {"customers": 5000, "replications": 64, "warmup": None}
    for _ in range(2):
        known, *figures = columns()
        top = best_of(*figures)
        add(prices := np.linspace(known[max(top - 1, 0)], known[min(top + 1, len(known) - 1)], 7), **fine)
        fine["warmup"] = rows[prices[0]].warmup
    known, profits, levels = columns()
    curve = CubicHermiteSpline(known, profits, [slopes[price] for price in known])
    near = np.linspace(prices[0], prices[-1], 1001)
    # The margin covers the interpolation, so that the price's own simulation meets the target too.
    price = float(near[best_of(curve(near), PchipInterpolator(known, levels)(near) - 1e-4)])
    return dataclasses.replace(
        _simulated(queue, run([price], **fine)[0], target), profit=float(curve(price))
    ), curve
