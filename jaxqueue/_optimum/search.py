"""The best price to measure against: exact where the solver applies, and simulated elsewhere."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqueue._exact.profit_curve import profit_function
from jaxqueue._exact.solution import Solution
from jaxqueue._exact.solve import solution_for
from jaxqueue._exact.steady import Solver
from jaxqueue._exact.target import NO_TARGET, Target
from jaxqueue._model.parameters import price_bounds
from jaxqueue._model.price import Price, as_price, clock_starts, entries, knots, with_entries
from jaxqueue._model.queue import Queue
from jaxqueue._model.support import is_solvable
from jaxqueue._numerics.fingerprint import digest
from jaxqueue._optimum.by_ascent import best_by_ascent
from jaxqueue._optimum.by_sweeps import best_by_sweeps
from jaxqueue._optimum.optimum import Curve, Optimum, from_simulation, from_solution
from jaxqueue._simulation.simulate import simulations


def find_optimum(
    queue: Queue,
    key: Array,
    bounds: tuple[float, float],
    form: Price,
    progress: bool,
    target: Target = NO_TARGET,
) -> tuple[Optimum, Curve]:
    """The best price of the same kind as `form`, which is None for a flat one; and profit at any other."""
    bounds, form = price_bounds(bounds), np.zeros(()) if form is None else form
    if not is_solvable(queue, form):
        if knots(form):
            raise ValueError(
                "The best tariff is known only for one server or exponential service. Leave out waits."
            )
        if clock_starts(form):
            return best_by_ascent(queue, key, bounds, form, target)
        return best_by_sweeps(queue, key, bounds, progress, target)
    problem = _Problem(digest(queue), bounds, jax.tree.structure(form), queue, form)
    best = from_solution(queue, _exact_best(problem, target), target)

    def curve(prices: np.ndarray) -> np.ndarray:
        if not np.ndim(entries(form)):
            return _exact_curve(problem)(prices)
        solver = Solver(queue, 1e-5 if knots(form) else 1e-3)
        return np.array([solver.attempt(with_entries(form, p), gradient=False).profit for p in prices])

    return best, curve


def at_price(queue: Queue, key: Array, price: Price, progress: bool, target: Target) -> Optimum:
    if is_solvable(queue, as_price(price)):
        return from_solution(queue, solution_for(queue, price, None, None, target), target)
    options: dict[str, Any] = {"gradient": False, "within": target.within, "progress": progress}
    return from_simulation(queue, simulations([queue], [as_price(price)], key, **options)[0], target)


def profit_curve(queue: Queue, key: Array, bounds: tuple[float, float]) -> tuple[Curve, float]:
    """Profit against the flat price, and how much of a difference in it may be noise."""
    if is_solvable(queue):
        return _exact_curve(_Problem(digest(queue), bounds, jax.tree.structure(0.0), queue, 0.0)), 0.0
    best, curve = best_by_sweeps(queue, key, bounds, False, NO_TARGET)
    return curve, 5 * (best.stderr or 0)


@dataclasses.dataclass(frozen=True)
class _Problem:
    digest: str
    bounds: tuple[float, float]
    kind: Any  # of the price
    queue: Queue = dataclasses.field(compare=False)
    form: Price = dataclasses.field(compare=False)


# Both are kept, since comparing learners asks for them again, and they can take longer than a run.
@functools.lru_cache(maxsize=8)
def _exact_best(problem: _Problem, target: Target) -> Solution:
    return solution_for(problem.queue, None, problem.bounds, problem.form, target)


@functools.lru_cache(maxsize=8)
def _exact_curve(problem: _Problem) -> Curve:
    return profit_function(problem.queue, problem.bounds)
