"""`best_price`: the one way to search for a queue's most profitable price, of any kind.

It picks among three methods. An exact search is checked, and gives every figure. A `Quick` one is for callers
that ask again and again. A queue with no exact solution is searched by simulation.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqueue._exact.differences import DifferenceSolver
from jaxqueue._exact.profit_curve import ProfitCurve, ProfitSurvey, lenient_survey
from jaxqueue._exact.solution import Solution, checked_solution, solution_at
from jaxqueue._exact.solver import Solver, solver_type
from jaxqueue._model.parameters import price_bounds
from jaxqueue._model.price import Price, in_form, with_entries
from jaxqueue._model.queue import Queue
from jaxqueue._model.support import is_solvable, require_equation, require_supported
from jaxqueue._model.vetting import range_prices, vet
from jaxqueue._numerics.fingerprint import digest
from jaxqueue._numerics.recent import Recent
from jaxqueue._optimum.flat_search import ProfitPeak, best_price_meeting, global_maximum, peak_at, peak_near
from jaxqueue._optimum.optimum import Curve, Optimum, from_solution
from jaxqueue._optimum.problem import NO_TARGET, PriceProblem, ServiceTarget
from jaxqueue._optimum.vector_search import best_entries, polish, price_ranges

_QUICK_TOLERANCE = 1e-4  # of the solver, in a quick search that starts near the answer
_QUICK_ROUGH_TOLERANCE = 1e-3  # of a quick search on an equation that is costly to solve


class Quick(NamedTuple):
    """Asks `best_price` for speed: nothing is vetted, the error is unchecked, and a target is ignored.

    If no price is stable, the answer is the highest.
    """

    near: Price = None
    """The best price of a similar queue. The whole range is searched only if no peak lies close by."""
    curvature: float = math.nan
    """The similar queue's `BestPrice.curvature`, which may save all solves but one."""
    precision: float = 1e-5
    """The relative precision that is wanted of a flat price."""
    trusts_curvature: bool = True
    """Whether a short Newton step on `curvature` may be accepted unchecked."""


class BestPrice:
    """The result of a search: the `price`, and on request its figures and the profit at other prices."""

    def __init__(
        self,
        problem: PriceProblem,
        price: Price,
        *,
        curvature: float = math.nan,
        solution: Solution | None = None,
        simulated: tuple[Optimum, Curve] | None = None,
    ) -> None:
        self.price = price
        self.curvature = curvature
        """The `ProfitPeak.curvature` after a quick search for a flat price, and otherwise NaN."""
        self._problem, self._solution, self._simulated = problem, solution, simulated

    def solution(self) -> Solution:
        """Returns the exact figures at the price, without raising their warnings."""
        return self._solution or solution_at(self._problem.queue, self.price, self._problem.target.within)

    def optimum(self) -> Optimum:
        """Returns the figures at the price, exact or simulated. Raises the warnings of exact ones."""
        if self._simulated:
            return self._simulated[0]
        return from_solution(self._problem.queue, self.solution(), self._problem.target)

    def curve(self) -> Curve:
        """Returns a function that computes the profit at other prices of the same kind."""
        return self._simulated[1] if self._simulated else functools.partial(_exact_profits, self._problem)


# Comparing learners asks for the same of these again, and each can take longer than a run.
_solutions: Recent[Solution] = Recent(8)
_curves: Recent[ProfitCurve] = Recent(8)


def best_price(
    queue: Queue,
    bounds: Sequence[float],
    form: Price = None,
    target: ServiceTarget = NO_TARGET,
    *,
    tolerance: float | None = None,
    wrt: str | None = None,
    quick: Quick | None = None,
    key: Array | None = None,
    progress: bool = False,
    remember: bool = False,
) -> BestPrice:
    """Searches for the most profitable price within the bounds that meets the target, or comes nearest to it.

    Args:
        form: Any price of the kind that is wanted. By default the price is flat.
        tolerance: The exact solver's relative error. The default depends on the equation.
        wrt: The variable of the exact solution's gradient, if one is wanted.
        quick: Trade the checks for speed, and perhaps start from an earlier answer.
        key: Lets a queue that is not `is_solvable` be simulated. Without one it is solved slowly, or refused.
        progress: Whether a simulated search shows a progress bar.
        remember: Reuse the exact answer if the same was asked recently.
    """
    limits = (bounds[0], bounds[1]) if quick else price_bounds(bounds)
    problem = PriceProblem(queue, limits, np.zeros(()) if form is None else form, target)
    if key is not None and not is_solvable(queue, problem.form):
        optimum, curve = _simulated_search(problem, key, progress)
        return BestPrice(problem, optimum.price, simulated=(optimum, curve))
    if quick:
        if solver_type(queue, problem.form).rough_tolerance is None:
            return _quick_search(problem, quick)
        tolerance = _QUICK_ROUGH_TOLERANCE  # the full search already begins on rough solutions

    def solve() -> Solution:
        vet(queue, range_prices(limits))
        require_equation(queue, problem.form)
        choose = functools.partial(_exact_search, problem)
        return checked_solution(queue, choose, None, limits, target.within, tolerance, wrt)

    if remember:
        asked = (digest(queue), limits, jax.tree.structure(problem.form), target, tolerance, wrt)
        solution = _solutions.get(asked, solve)
    else:
        solution = solve()
    return BestPrice(problem, solution.price, solution=solution)


def profit_curve(queue: Queue, key: Array, bounds: tuple[float, float]) -> tuple[Curve, float]:
    """Returns profit as a function of the flat price, and how much of a difference in it may be noise."""
    if is_solvable(queue):
        return exact_profit_curve(queue, bounds), 0.0
    best = best_price(queue, bounds, key=key)
    return best.curve(), 5 * (best.optimum().stderr or 0)


def exact_profit_curve(queue: Queue, bounds: tuple[float, float]) -> ProfitCurve:
    """Returns the exact profit as a function of the flat price, which never exceeds the best profit."""

    def curve() -> ProfitCurve:
        survey = lenient_survey(queue, bounds)
        return ProfitCurve(survey, survey.at(global_maximum(survey, survey.solver.tolerance)).profit)

    return _curves.get((digest(queue), tuple(bounds)), curve)


def _exact_profits(problem: PriceProblem, prices: np.ndarray) -> np.ndarray:
    """Returns the exact profit at each flat price, or each row of entries, accurately enough for regret."""
    queue, form = problem.queue, problem.form
    if problem.is_scalar:
        return exact_profit_curve(queue, problem.bounds)(prices)
    solver = Solver(queue, 1e-5 if solver_type(queue, form).rough_tolerance is None else 1e-3)
    return np.array([solver.attempt(with_entries(form, row), gradient=False).profit for row in prices])


def _exact_search(problem: PriceProblem, solver: Solver) -> tuple[Price, float | None]:
    """Returns the best price by this solver, and the best flat price too unless that is the same thing."""
    bounds, form, target = problem.bounds, problem.form, problem.target
    rough = solver_type(problem.queue, form).rough_tolerance
    # A rough solver has neither the service level nor the gradient by differences.
    if rough and target.service_level is None and not isinstance(solver, DifferenceSolver):
        return _search_roughly_first(problem, solver, Solver(problem.queue, rough, lenient=True))
    survey = ProfitSurvey(solver, bounds)
    flat = global_maximum(survey, solver.tolerance)
    if target.service_level is not None:
        flat = best_price_meeting(survey, flat, target)
    if problem.is_scalar:
        return flat, None
    return best_entries(solver, bounds, in_form(form, flat), target), flat


def _search_roughly_first(problem: PriceProblem, solver: Solver, rough: Solver) -> tuple[Price, float | None]:
    """Searches with a much cheaper solver, and polishes its answers, which mostly leaves them as they are."""
    flat = global_maximum(ProfitSurvey(rough, problem.bounds), solver.tolerance)
    best = None if problem.is_scalar else best_entries(rough, problem.bounds, in_form(problem.form, flat))
    ranges = price_ranges(problem.queue, problem.bounds)
    flat = float(polish(solver, ranges, np.asarray(flat)))
    return (flat, None) if best is None else (polish(solver, ranges, best), flat)


def _quick_search(problem: PriceProblem, quick: Quick) -> BestPrice:
    """Climbs from `quick.near` if it can, and otherwise searches the whole range with a lenient solver."""
    queue, bounds = problem.queue, problem.bounds
    if quick.near is not None:
        solver = Solver(queue, _QUICK_TOLERANCE, lenient=True)
        if problem.is_scalar:
            near = ProfitPeak(float(quick.near), quick.curvature)
            if peak := peak_near(solver, bounds, near, quick.precision, quick.trusts_curvature):
                return BestPrice(problem, peak.price, curvature=peak.curvature)
        elif (state := solver(quick.near)).throughput > 0 and math.isfinite(state.profit):
            return BestPrice(problem, best_entries(solver, bounds, quick.near))
    tolerance = min(quick.precision / 10, _QUICK_TOLERANCE)
    survey = ProfitSurvey(Solver(queue, tolerance, lenient=True), bounds)
    flat = global_maximum(survey, quick.precision)
    peak = ProfitPeak(bounds[1]) if survey.at(flat).profit == -math.inf else peak_at(survey, flat)
    if problem.is_scalar:
        return BestPrice(problem, peak.price, curvature=peak.curvature)
    start = in_form(problem.form, peak.price)
    return BestPrice(problem, best_entries(Solver(queue, tolerance, lenient=True), bounds, start))


def _simulated_search(problem: PriceProblem, key: Array, progress: bool) -> tuple[Optimum, Curve]:
    """Returns the best price by simulation: from sweeps for one number, or by gradient ascent for several."""
    # These load the simulator, which `solve` has no use for.
    from jaxqueue._optimum.by_ascent import best_by_ascent
    from jaxqueue._optimum.by_sweeps import best_by_sweeps

    queue, bounds, form, target = problem
    require_supported("search by simulation", queue.arrival_rate, form)
    if problem.is_scalar:
        return best_by_sweeps(queue, key, bounds, progress, target)
    return best_by_ascent(queue, key, bounds, form, target)
