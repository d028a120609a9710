"""`solve`: the exact figures at a given price, or at the best one."""

import dataclasses
from collections.abc import Sequence

from numpy.typing import ArrayLike

from jaxqueue._errors import warn
from jaxqueue._exact.solution import Solution, solution_at
from jaxqueue._exact.steady.solver import SteadySolver
from jaxqueue._model.parameters import real
from jaxqueue._model.price import GivenPrice, as_price_or_function, describe
from jaxqueue._model.queue import Queue
from jaxqueue._model.reward import Objective, with_objective
from jaxqueue._model.support import price_form
from jaxqueue._model.variable import PRICE
from jaxqueue._optimum.best_price import best_price
from jaxqueue._optimum.problem import target_of
from jaxqueue._result import maximised

TOLERANCE = SteadySolver.default_tolerance


def solve(
    queue: Queue,
    price: GivenPrice | None = None,
    *,
    bounds: Sequence[float] | None = None,
    waits: ArrayLike | Sequence[float] | None = None,
    starts: ArrayLike | Sequence[float] | None = None,
    tolerance: float = TOLERANCE,
    wrt: str | None = None,
    within: float | None = None,
    service_level: float | None = None,
    objective: Objective = None,
    counts: ArrayLike | Sequence[float] | None = None,
) -> Solution:
    """Returns the exact long-run figures at a price, or at the most profitable one.

    One server may have any service law. Several servers need exponential service, unless there is no waiting
    room and no timetable. If customers see the number in the system, neither H nor the price may read the
    wait too, and a timetable needs exponential service.

    Args:
        queue: The queue.
        price: A number, a `Tariff`, a `Timetable` or any function of the wait. Leave it out to find the best.
        bounds: The lowest and the highest price to consider. Not used if `price` is given.
        waits: Find the best never-falling tariff with a price at each of these waits, not a flat price.
        starts: Find the best timetable with a price from each of these times of the arrival rate's cycle.
        tolerance: The relative error to aim for, from 1e-11 to 1e-3: under a timetable the default is
            3e-5. A warning says if it is missed.
        wrt: Take the gradient in this and not in the price, as for `simulate`.
        within: The wait that the service level is about.
        service_level: Consider only prices at which it is at least this. Refused if there is none.
        objective: Evaluate, differentiate and maximise this instead of profit, as for `simulate`.
        counts: Find the best tariff with a price at each of these numbers in the system. It may fall.

    Examples:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(20, jq.Exponential(2), jq.PowerJoining(0.1, 0.2))
        >>> best = solve(queue, bounds=(1, 60))
        >>> print(f"{best.price:.4f} {best.revenue:.4f}")
        9.4948 16.9018
    """
    target = target_of(within, service_level)
    queue = with_objective(queue, objective)
    form = price_form(queue.arrival_rate, waits, starts, counts) if price is None else None
    asked, wrt = _checked_tolerance(tolerance), wrt or PRICE.name
    if price is not None:
        found = solution_at(queue, price, target.within, asked, wrt)
    elif bounds is not None:
        found = best_price(queue, bounds, form, target, tolerance=asked, wrt=wrt).solution()
    else:
        raise ValueError(
            "solve needs either a price, or bounds=(min, max) within which to find the best. For a free "
            "service, give price=0."
        )
    if objective is not None:
        found = dataclasses.replace(found, objective=maximised(found))._with_context(found._context)
    if not target.is_met(found.service_level):
        level = "nobody joins" if found.service_level is None else f"it is {found.service_level:.6g}"
        if price is None:
            raise ValueError(
                f"No price in the range gives {target}. The best is {describe(found.price)}, where {level}. "
                "Add servers, widen the range, or lower the target."
            )
        missed = (
            f"The target of {target} is missed at {describe(as_price_or_function(found.price))}: {level}."
        )
        found = dataclasses.replace(found, warnings=(*found.warnings, missed))._with_context(None)
    for message in found.warnings:
        warn(message)
    return found


def _checked_tolerance(tolerance: float | None) -> float | None:
    """Returns the tolerance that the user gave, or None for the default, which depends on the queue."""
    if tolerance is TOLERANCE or tolerance is None:
        return None
    if not 1e-11 <= (checked := float(real("tolerance", tolerance))) <= 1e-3:
        raise ValueError(f"tolerance must be from 1e-11 to 0.001; got {checked:g}.")
    return checked
