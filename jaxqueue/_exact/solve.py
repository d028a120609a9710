"""The solver's entry points: `solve` for users, and quick unchecked ones for learners and their regret."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxqueue._errors import warn
from jaxqueue._exact.crossing import State
from jaxqueue._exact.curve import ProfitCurve
from jaxqueue._exact.landscape import Landscape, peak_near
from jaxqueue._exact.solution import Solution
from jaxqueue._exact.steady import Solver
from jaxqueue._exact.tariffs import best_tariff
from jaxqueue._model.parameters import price_bounds, real
from jaxqueue._model.price import Price, Tariff, as_price, describe, entries, tariff_waits
from jaxqueue._model.queue import Queue
from jaxqueue._model.service import Exponential, Gamma, Weibull
from jaxqueue._model.vetting import range_prices, vet

__all__ = ["ProfitCurve", "Solution", "best_price", "is_solvable", "profit_at", "profit_function", "solve"]

TOLERANCE = 1e-7


def solve(
    queue: Queue,
    price: ArrayLike | Tariff | None = None,
    *,
    bounds: Sequence[float] | None = None,
    waits: ArrayLike | Sequence[float] | None = None,
    tolerance: float = TOLERANCE,
) -> Solution:
    """The exact long-run figures at a price, or at the most profitable one.

    One server may have any service law; several need exponential service.

    Args:
        queue: The queue.
        price: A number or a `Tariff`. Leave it out to find the best one.
        bounds: The lowest and the highest price to consider. Not used if `price` is given.
        waits: Find the best never-falling tariff with a price at each of these waits, not a flat price.
        tolerance: The relative error to aim for, from 1e-11 to 1e-3. A warning says if it is missed.

    >>> import jaxqueue as jq
    >>> queue = jq.Queue(20, jq.Exponential(2), jq.PowerJoining(0.1, 0.2))
    >>> best = solve(queue, bounds=(1, 60))
    >>> print(f"{best.price:.4f} {best.revenue:.4f}")
    9.4948 16.9018
    """
    tolerance = float(real("tolerance", tolerance))
    if not 1e-11 <= tolerance <= 1e-3:
        raise ValueError(f"tolerance must be from 1e-11 to 0.001; got {tolerance:g}.")
    if price is not None:
        price = as_price(price)
        solver = _vetted_solver(queue, [price], tolerance)
        return _announce(_solution(solver, price, solver(price)))
    if bounds is None:
        raise ValueError("solve needs either a price, or bounds=(min, max) within which to find the best.")
    limits, knots = price_bounds(bounds), None if waits is None else tariff_waits(waits)
    solver = _vetted_solver(queue, range_prices(limits), tolerance)
    landscape = Landscape(solver, limits)
    best = landscape.summit(tolerance)
    flat = _solution(solver, best, landscape.states[best], limits)
    if knots is None:
        return _announce(flat)
    tariff = best_tariff(solver, limits, Tariff(knots, np.full(len(knots), best)))
    return _announce(_solution(solver, tariff, solver(tariff), limits, flat))


def is_solvable(queue: Queue) -> bool:
    """Whether the queue has an exact answer: it has one server, or exponential service."""
    service = queue.service
    memoryless = isinstance(service, Exponential) or (
        isinstance(service, Gamma | Weibull) and service.shape == 1
    )
    return bool(queue.servers == 1 or memoryless)


def profit_function(queue: Queue, bounds: tuple[float, float]) -> ProfitCurve:
    """Profit as a vectorised function of the flat price, with `best_price` and `best_profit`. Unchecked."""
    return ProfitCurve(Landscape(Solver(queue, TOLERANCE, lenient=True), bounds))


def profit_at(queue: Queue, price: Price, tolerance: float = TOLERANCE) -> float:
    """The profit at a price or tariff, or -inf where it has no exact answer. Unchecked."""
    return Solver(queue, tolerance).attempt(price, gradient=False).profit


def best_price(
    queue: Queue, bounds: tuple[float, float], waits: Sequence[float] | None = None, near: Price | None = None
) -> float | Tariff:
    """Quickly, the best price or tariff; the highest if none is stable. Unchecked, and never raises.

    Given `near`, an earlier answer for a similar queue, it looks further only if it finds no peak close by.
    """
    solver = Solver(queue, 1e-4, lenient=True)
    if waits is not None and isinstance(near, Tariff):
        state = solver(near)
        if state.throughput > 0 and math.isfinite(state.profit):
            return best_tariff(solver, bounds, near)
    price = None if near is None or isinstance(near, Tariff) else peak_near(solver, bounds, float(near))
    if price is None:
        solver = Solver(queue, 1e-6, lenient=True)
        landscape = Landscape(solver, bounds)
        price = landscape.summit(1e-5)
        if landscape.points[price].profit == -math.inf:
            price = bounds[1]
    return float(price) if waits is None else best_tariff(solver, bounds, Tariff(waits, [price] * len(waits)))


def _vetted_solver(queue: Queue, prices: Sequence[Price], tolerance: float) -> Solver:
    vet(queue, prices)
    if not is_solvable(queue):
        raise ValueError(
            f"There is no exact answer for {queue.servers} servers with {type(queue.service).__name__} "
            "service, only with exponential service. Use sweep to find the best price by simulation."
        )
    return Solver(queue, tolerance)


def _solution(
    solver: Solver,
    price: Price,
    state: State,
    bounds: tuple[float, float] | None = None,
    flat: Solution | None = None,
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
    on_bound = None
    if bounds is not None:
        on_bound = "min" if prices[0] == bounds[0] else "max" if prices[-1] == bounds[1] else None
        if state.throughput == 0:
            doubts.append("No price in this range earns more than one at which nobody joins.")
        elif on_bound:
            doubts.append(
                f"The best {describe(price)} lies on the {on_bound} of the range: a wider one may earn more."
            )
    is_tariff = isinstance(price, Tariff)
    return Solution(
        price=price if is_tariff else float(price),
        revenue=state.throughput * state.payment,
        profit=state.profit,
        gradient=state.gradient if is_tariff else float(state.gradient[0]),
        throughput=state.throughput,
        joining_fraction=min(state.throughput / float(queue.arrival_rate), 1.0),
        mean_wait=state.wait if state.throughput > 0 and state.wait < math.inf else None,
        utilization=min(state.throughput * float(queue.service.mean) / queue.servers, 1.0),
        error=state.error,
        on_bound=on_bound,
        flat=flat,
        gain=None if flat is None else max(state.profit - flat.profit, 0.0),
        warnings=tuple(doubts),
        _queue=queue,
    )


def _announce(solution: Solution) -> Solution:
    for message in solution.warnings:
        warn(message)
    return solution
