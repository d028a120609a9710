"""`solve`: the exact figures at a price, or at the best one, with the gradient checked."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxqueue._errors import warn
from jaxqueue._exact.crossing import State
from jaxqueue._exact.differences import Differences, DifferenceSolver, agrees_with_differences
from jaxqueue._exact.figures import figures_of, period_figures
from jaxqueue._exact.periodic import ROUGH
from jaxqueue._exact.price_search import PriceSearch
from jaxqueue._exact.regimes import regimes_of
from jaxqueue._exact.solution import Solution
from jaxqueue._exact.steady import TOLERANCE, Solver, default_tolerance
from jaxqueue._exact.target import Target, best_price_meeting, target_of
from jaxqueue._exact.vector_search import best_entries, polished
from jaxqueue._exact.waits import exact_service_level
from jaxqueue._model.description import description_of
from jaxqueue._model.joining.families import ExponentialJoining, PowerJoining
from jaxqueue._model.joining.faults import NAMES, NO_SLOPE
from jaxqueue._model.parameters import price_bounds, real
from jaxqueue._model.price import Price, Tariff, as_price, describe, entries, for_users, in_form
from jaxqueue._model.queue import Queue, mean_rate
from jaxqueue._model.support import price_form, require_equation
from jaxqueue._model.timetable import Timetable, periods_of
from jaxqueue._model.variable import PRICE, Variable, closed_rate_doubt, variable_of
from jaxqueue._model.vetting import range_prices, refuse, require_queue, vet


def solve(
    queue: Queue,
    price: ArrayLike | Tariff | Timetable | None = None,
    *,
    bounds: Sequence[float] | None = None,
    waits: ArrayLike | Sequence[float] | None = None,
    starts: ArrayLike | Sequence[float] | None = None,
    tolerance: float = TOLERANCE,
    wrt: str | None = None,
    within: float | None = None,
    service_level: float | None = None,
) -> Solution:
    """The exact long-run figures at a price, or at the most profitable one.

    One server may have any service law. Several need exponential service; or, with no timetable, no waiting
    room.

    Args:
        queue: The queue.
        price: A number, a `Tariff` or a `Timetable`. Leave it out to find the best one.
        bounds: The lowest and the highest price to consider. Not used if `price` is given.
        waits: Find the best never-falling tariff with a price at each of these waits, not a flat price.
        starts: Find the best timetable with a price from each of these times of the arrival rate's cycle.
        tolerance: The relative error to aim for, from 1e-11 to 1e-3: under a timetable the default is
            3e-5. A warning says if it is missed.
        wrt: Take the gradient in this and not in the price, as for `simulate`.
        within: The wait that the service level is about.
        service_level: Consider only prices at which it is at least this. Refused if there is none.

    Examples:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(20, jq.Exponential(2), jq.PowerJoining(0.1, 0.2))
        >>> best = solve(queue, bounds=(1, 60))
        >>> print(f"{best.price:.4f} {best.revenue:.4f}")
        9.4948 16.9018
    """
    target = target_of(within, service_level)
    require_queue(queue)
    form = price_form(queue.arrival_rate, waits, starts) if price is None else None
    asked = None if tolerance is TOLERANCE else tolerance  # the default depends on the queue
    found = solution_for(queue, price, bounds, form, target, asked, wrt or PRICE.name)
    if not target.is_met(found.service_level):
        level = "nobody joins" if found.service_level is None else f"it is {found.service_level:.6g}"
        if price is None:
            raise ValueError(
                f"No price in the range gives {target}. The best is {describe(found.price)}, where {level}. "
                "Add servers, widen the range, or lower the target."
            )
        missed = f"The target of {target} is missed at {describe(found.price)}: {level}."
        found = dataclasses.replace(found, warnings=(*found.warnings, missed))._with_context(None)
    for message in found.warnings:
        warn(message)
    return found


def solution_for(
    queue: Queue,
    price: Price | None,
    bounds: Sequence[float] | None,
    form: Price | None,
    target: Target,
    tolerance: float | None = None,
    wrt: str | None = None,
) -> Solution:
    """`solve` without its warnings. With no `wrt` it needs no gradient, and the one it gives may be NaN.

    With no price it finds the best of this `form`; if none meets the target, the one that comes nearest.
    """
    tolerance = default_tolerance(queue, price) if tolerance is None else float(real("tolerance", tolerance))
    if not 1e-11 <= tolerance <= 1e-3:
        raise ValueError(f"tolerance must be from 1e-11 to 0.001; got {tolerance:g}.")
    if price is None and bounds is None:
        raise ValueError(
            "solve needs either a price, or bounds=(min, max) within which to find the best. For a free "
            "service, give price=0."
        )
    given, limits = (None, price_bounds(bounds)) if price is None else (as_price(price), None)
    vet(queue, [given] if limits is None else range_prices(limits))
    variable = variable_of(wrt, queue) if wrt else None
    require_equation(queue, given)
    for solver in (Solver(queue, tolerance), DifferenceSolver(queue, tolerance)):
        best, flat = (given, None) if limits is None else _search(solver, limits, form, target)
        state = solver(best)
        is_own = type(queue.joining) not in (ExponentialJoining, PowerJoining)
        is_trusted = isinstance(solver, DifferenceSolver) or not (
            is_own and (wrt or queue.joining.is_tabulated(0.0))
        )
        if is_trusted or agrees_with_differences(solver, best, state):
            break
    if variable:
        state = state._replace(gradient=_gradient(solver, best, state, variable))
    base = None if flat is None else _solution(solver, flat, solver(flat), target, limits)
    return _solution(solver, best, state, target, limits, base, variable or PRICE)


def _search(
    solver: Solver, bounds: tuple[float, float], form: Price, target: Target
) -> tuple[Price, float | None]:
    """The best price; or the best tariff or timetable, and the flat price that it improves on."""
    if (
        target.service_level is None
        and type(solver) is Solver
        and periods_of(solver.queue.arrival_rate, form)
    ):
        return _search_roughly_first(solver, bounds, form)
    search = PriceSearch(solver, bounds)
    flat = search.global_maximum(solver.tolerance)
    if target.service_level is not None:
        flat = best_price_meeting(solver, search, flat, target)
    if not np.ndim(entries(form)):
        return flat, None
    return best_entries(solver, bounds, in_form(form, flat), target), flat


def _search_roughly_first(
    solver: Solver, bounds: tuple[float, float], form: Price
) -> tuple[Price, float | None]:
    """A rough periodic solution is much cheaper, and mostly so close that nothing is left to polish."""
    rough = Solver(solver.queue, ROUGH, lenient=True)
    flat = PriceSearch(rough, bounds).global_maximum(solver.tolerance)
    best = best_entries(rough, bounds, in_form(form, flat)) if np.ndim(entries(form)) else None
    regimes = regimes_of(solver.queue.joining, bounds)
    flat = float(polished(solver, regimes, np.asarray(flat)))
    return (flat, None) if best is None else (polished(solver, regimes, best), flat)


def _gradient(solver: Solver, price: Price, state: State, variable: Variable) -> np.ndarray:
    """Refuses one that cannot be had."""
    if variable == PRICE:
        refuse(price, [(state.no_slope, NO_SLOPE.format(NAMES[0]))])
        if np.all(np.isfinite(state.gradient)):
            return state.gradient
    else:
        slopes = Differences(solver, price, variable).gradient()
        if all(slope.doubt <= 1e-3 * (abs(slope.value) + slope.scale) for slope in slopes):
            return np.array([slope.value for slope in slopes])
    raise ValueError(f"At {describe(price)}, profit has no slope in {variable.name} that can be computed.")


def _solution(
    solver: Solver,
    price: Price,
    state: State,
    target: Target,
    bounds: tuple[float, float] | None,
    flat: Solution | None = None,
    variable: Variable = PRICE,
) -> Solution:
    queue, prices, doubts = solver.queue, np.atleast_1d(entries(price)), []
    if state.wait == math.inf:
        endless = (
            f"The mean wait is infinite at {describe(price)}: the service time has infinite variance, and "
            "joining falls too slowly with the wait."
        )
        if queue.holding_cost > 0:
            raise ValueError(f"{endless} So is the holding cost: drop it, or make joining fall faster.")
        doubts.append(endless)
    if state.error > 1.5 * solver.tolerance:
        doubts.append(
            f"The solver's error estimate is {state.error:.1e}, above the tolerance of {solver.tolerance:g}."
        )
    if isinstance(solver, DifferenceSolver):
        doubts.append(
            "The slopes of joining disagree with differences of profit, so the gradient is from differences. "
            "Look for a wrong custom derivative, or a jump that no comparison shows."
            + " Under a timetable a plain threshold may cause this too, and does no harm."
            * bool(state.cycle)
        )
    doubts += closed_rate_doubt(variable, queue)
    on_bound = None
    if bounds is not None:
        on_bound = "min" if prices.min() == bounds[0] else "max" if prices.max() == bounds[1] else None
        if state.throughput == 0:
            doubts.append("No price in this range earns more than one at which nobody joins.")
        elif on_bound:
            doubts.append(
                f"The best {describe(price)} lies on the {on_bound} of the range: a wider one may earn more."
            )
    periods = periods_of(queue.arrival_rate, price)
    figures = figures_of(
        queue,
        mean_rate(queue),
        description_of(queue, price).willing_rate(),
        state.throughput,
        state.payment,
        state.wait,
        state.error,
    )
    return Solution(
        price=for_users(price),
        **figures,
        gradient=state.gradient if np.ndim(variable.value(queue, price)) else float(state.gradient[0]),
        error=state.error,
        on_bound=on_bound,
        flat=flat,
        gain=None if flat is None else max(state.profit - flat.profit, 0.0),
        warnings=tuple(doubts),
        _queue=queue,
        service_level=None if target.within is None else exact_service_level(queue, price, target.within),
        within=target.within,
        wrt=variable.name,
        periods=tuple(period_figures(queue, periods, price, state, target.within)) if periods else None,
    )._with_context(bounds)
