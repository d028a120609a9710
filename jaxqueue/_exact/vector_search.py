"""The most profitable timetable, or tariff that never falls, searched for from a given one."""

import numpy as np

from jaxqueue._exact.crossing import State
from jaxqueue._exact.regimes import Regimes, regimes_of
from jaxqueue._exact.steady import Solver
from jaxqueue._exact.target import NO_TARGET, Target
from jaxqueue._exact.waits import exact_service_level
from jaxqueue._model.price import Price, entries, knots, with_entries

_LEVEL = 1.3e-8  # the squared gradient, in revenues, below which a timetable is at its peak

Box = tuple[np.ndarray | float, np.ndarray | float]  # the lowest and the highest of each entry


def best_entries(
    solver: Solver, bounds: tuple[float, float], start: Price, target: Target = NO_TARGET
) -> Price:
    """A local maximum; for a timetable, one that no jump of one price to another peak improves on."""
    price = _feasible(start, entries(start), bounds)
    if knots(start):
        return _climbed(solver, bounds, price, target)
    regimes = regimes_of(solver.queue.joining, bounds)
    for _ in range(4):
        price = _climbed(solver, regimes.around(entries(price)), price, target)
        if (moved := _jumped(solver, regimes, price, target)) is price:
            break
        price = moved
    return price


def polished(solver: Solver, regimes: Regimes, price: Price) -> Price:
    """The local maximum beside a flat price or a timetable."""
    vector = with_entries(price, np.atleast_1d(entries(price)))
    box = regimes.around(entries(vector))
    return with_entries(
        price, entries(_climbed(solver, box, vector, NO_TARGET)).reshape(np.shape(entries(price)))
    )


def _climbed(solver: Solver, box: Box, price: Price, target: Target) -> Price:
    """By sequential quadratic programming, afresh whenever the customers have moved to other entries."""
    state = solver(price)
    for _ in range(8):
        revenue = state.throughput * np.max(entries(price))
        if not (revenue > 0 and np.isfinite(state.profit)):
            break
        if _is_level(price, state, box) and _surplus(solver, price, target) >= 0:
            break
        candidate = _local_maximum(solver, box, price, state, target)
        reached = solver(candidate)
        gain = reached.profit - state.profit if _surplus(solver, price, target) >= 0 else np.inf
        gain = gain if _surplus(solver, candidate, target) >= 0 else 0.0
        if gain > 0:
            price, state = candidate, reached
        if not gain > 10 * solver.tolerance * revenue:
            break
    return price


def _units(price: Price, state: State) -> np.ndarray:
    """Of each entry, in which profit bends alike: it does in proportion to the customers who pay it."""
    return state.payment / np.sqrt(np.maximum(state.shares, 1e-6)) / (3 if knots(price) else 1.5)


def _is_level(price: Price, state: State, box: Box) -> bool:
    """Whether a timetable is at its peak."""
    is_free = np.where(state.gradient > 0, entries(price) < box[1], entries(price) > box[0])
    revenue = state.throughput * np.max(entries(price))
    return (
        not knots(price)
        and np.sum((is_free * state.gradient * _units(price, state)) ** 2) < _LEVEL * revenue**2
    )


def _jumped(solver: Solver, regimes: Regimes, price: Price, target: Target) -> Price:
    """The price with each entry in turn moved to another peak, where that earns more."""
    if not regimes.peaks.size:
        return price
    best = solver(price, gradient=False)
    for entry in range(best.shares.size):
        for peak in regimes.peaks:
            other = with_entries(price, np.where(np.arange(best.shares.size) == entry, peak, entries(price)))
            state = solver.attempt(other, gradient=False)
            is_better = state.profit > best.profit + solver.tolerance * abs(best.throughput * best.payment)
            if is_better and _surplus(solver, other, target) >= 0:
                price, best = other, state
    return price


def _surplus(solver: Solver, price: Price, target: Target) -> float:
    """Of the service level over the target."""
    if target.service_level is None:
        return 0.0
    return (exact_service_level(solver.queue, price, target.within) or 0.0) - target.service_level


def _feasible(like: Price, prices: np.ndarray, box: Box) -> Price:
    """These prices, rid of the rounding that puts them out of order, or just off a bound or beyond it."""
    low, high = box
    prices = np.where(prices <= low * (1 + 1e-9), low, np.where(prices >= high * (1 - 1e-9), high, prices))
    return with_entries(like, np.maximum.accumulate(prices) if knots(like) else prices)


def _local_maximum(solver: Solver, box: Box, start: Price, first: State, target: Target) -> Price:
    from scipy.optimize import minimize  # slow to import

    units, scale = _units(start, first), first.throughput * np.max(entries(start))

    def moved(steps: np.ndarray) -> Price:
        return _feasible(start, entries(start) + units * np.nan_to_num(steps), box)

    def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
        state = solver.attempt(price := moved(steps))
        goes_on = target.service_level is not None or not _is_level(price, state, box)
        return min((first.profit - state.profit) / scale, 10.0), -state.gradient * units / scale * goes_on

    def surplus(steps: np.ndarray) -> float:  # with a margin for the rounding of the service level
        return _surplus(solver, moved(steps), target) - 1e-6

    def surplus_slopes(steps: np.ndarray) -> np.ndarray:
        here = moved(steps)
        nudged = [with_entries(here, entries(here) + 1e-4 * change) for change in np.diag(units)]
        return (
            np.array([_surplus(solver, x, target) for x in nudged]) - _surplus(solver, here, target)
        ) / 1e-4

    limits, constraints = None, []
    if knots(start):
        # The gaps from the lower bound to the first price, between the prices, and on to the upper bound.
        gaps = np.diff(entries(start), prepend=box[0], append=box[1])
        slopes = np.diff(np.diag(units), axis=0, prepend=0, append=0)
        norms = np.abs(slopes).max(axis=1)
        gaps, slopes = gaps / norms, slopes / norms[:, None]
        constraints.append(
            {"type": "ineq", "fun": lambda steps: gaps + slopes @ steps, "jac": lambda _: slopes}
        )
    else:
        limits = np.column_stack([(end - entries(start)) / units for end in box])
    options = {"ftol": min(solver.tolerance / 100, 1e-9), "maxiter": 100}
    if target.service_level is not None:
        constraints.append({"type": "ineq", "fun": surplus, "jac": surplus_slopes})
        options["ftol"] = 2e-7
    result = minimize(
        loss, 0 * units, jac=True, method="SLSQP", bounds=limits, constraints=constraints, options=options
    )
    return moved(result.x) if result.fun <= 0 or _surplus(solver, start, target) < 0 else start
