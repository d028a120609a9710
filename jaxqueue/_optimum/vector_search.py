"""The most profitable entries of a tariff or a timetable, climbed to from a given one on the exact gradient.

Entries that must rise, as a tariff's by the wait, are held in order by linear constraints. Entries that are
free of each other, as a timetable's, each climb within a range in which H does not jump, and then try H's
other peaks.
"""

from typing import NamedTuple

import numpy as np

from jaxqueue._exact.solver import Solver
from jaxqueue._exact.state import ExactState
from jaxqueue._exact.waits import exact_service_level
from jaxqueue._model.price import Price, entries, must_rise, with_entries
from jaxqueue._model.price_jumps import price_grid, price_jumps
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue
from jaxqueue._optimum.problem import NO_TARGET, ServiceTarget

_MOST_PEAKS = 12
_STATIONARY = 1.3e-8  # the squared gradient, in revenues, below which free entries are at their peak
_EXACT = 1e-9  # a solution with a smaller error, as a chain's is, is worth a finer search

Box = tuple[np.ndarray | float, np.ndarray | float]  # the lowest and the highest of each entry


class PriceRanges(NamedTuple):
    """The ranges of price between H's jumps, and the peaks that a climb on the gradient might not reach."""

    lows: np.ndarray  # the ends of the ranges of price within which H does not jump
    highs: np.ndarray
    peaks: np.ndarray  # prices worth a try in any period; none if a climb from anywhere finds the best

    def around(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the lower and upper ends of the range that holds each price."""
        index = np.searchsorted(self.lows, prices, side="right") - 1
        return self.lows[index], np.maximum(self.highs[index], prices)


def best_entries(
    solver: Solver, bounds: tuple[float, float], start: Price, target: ServiceTarget = NO_TARGET
) -> Price:
    """Returns a local maximum of profit over the entries of a price, starting from `start`.

    If the entries are free of each other, moving any one of them to another peak of H earns no more.
    """
    price = _feasible(start, entries(start), bounds)
    if must_rise(start):
        return _climb(solver, bounds, price, target)
    ranges = price_ranges(solver.queue, bounds)
    for _ in range(4):
        price = _climb(solver, ranges.around(entries(price)), price, target)
        if (moved := _try_other_peaks(solver, ranges, price, target)) is price:
            break
        price = moved
    return price


def polish(solver: Solver, ranges: PriceRanges, price: Price) -> Price:
    """Returns the local maximum of profit near a flat price or a timetable, without crossing a jump of H."""
    vector = with_entries(price, np.atleast_1d(entries(price)))
    box = ranges.around(entries(vector))
    return with_entries(
        price, entries(_climb(solver, box, vector, NO_TARGET)).reshape(np.shape(entries(price)))
    )


def _climb(solver: Solver, box: Box, price: Price, target: ServiceTarget) -> Price:
    """Returns the local maximum that sequential quadratic programming reaches from this price.

    It starts again while it gains, since the entries' scales change as customers move from one to another.
    """
    state = solver(price)
    for _ in range(8):
        revenue = state.turnover(np.max(entries(price)))
        if not (revenue > 0 and np.isfinite(state.profit)):
            break
        if _is_stationary(price, state, box) and _service_surplus(solver, price, target) >= 0:
            break
        candidate = _local_maximum(solver, box, price, state, target)
        reached = solver(candidate)
        gain = reached.profit - state.profit if _service_surplus(solver, price, target) >= 0 else np.inf
        gain = gain if _service_surplus(solver, candidate, target) >= 0 else 0.0
        if gain > 0:
            price, state = candidate, reached
        if not gain > 10 * solver.tolerance * revenue:
            break
    return price


def _step_units(price: Price, state: ExactState, box: Box) -> np.ndarray:
    """Returns a unit for each entry's steps, such that profit has about the same curvature in all of them.

    An entry's curvature is in proportion to the customers who pay it.
    """
    usual = float(state.shares @ entries(price)) or float(np.max(box[1])) / 10
    return usual / np.sqrt(np.maximum(state.shares, 1e-6)) / (3 if must_rise(price) else 1.5)


def _is_stationary(price: Price, state: ExactState, box: Box) -> bool:
    """Returns whether the gradient is negligible in every entry that is not held by a bound.

    It is always False for entries that must rise, whose constraints this test does not know.
    """
    is_free = np.where(state.gradient > 0, entries(price) < box[1], entries(price) > box[0])
    revenue = state.turnover(np.max(entries(price)))
    return (
        not must_rise(price)
        and np.sum((is_free * state.gradient * _step_units(price, state, box)) ** 2)
        < (_STATIONARY if state.error > _EXACT else _EXACT**1.5) * revenue**2
    )


def _try_other_peaks(solver: Solver, ranges: PriceRanges, price: Price, target: ServiceTarget) -> Price:
    """Returns the price with each entry in turn moved to another peak of H, wherever that earns more."""
    if not ranges.peaks.size:
        return price
    best = solver(price, gradient=False)
    for entry in range(best.shares.size):
        for peak in ranges.peaks:
            other = with_entries(price, np.where(np.arange(best.shares.size) == entry, peak, entries(price)))
            state = solver.attempt(other, gradient=False)
            is_better = state.profit > best.profit + solver.tolerance * abs(best.turnover(best.payment))
            if is_better and _service_surplus(solver, other, target) >= 0:
                price, best = other, state
    return price


def _service_surplus(solver: Solver, price: Price, target: ServiceTarget) -> float:
    """Returns the service level at this price less the target, or 0 if there is no target."""
    if target.service_level is None:
        return 0.0
    return (exact_service_level(solver.queue, price, target.within) or 0.0) - target.service_level


def _feasible(like: Price, prices: np.ndarray, box: Box) -> Price:
    """Returns a price with these entries, rid of rounding that puts them out of order or just off a bound."""
    low, high = box
    prices = np.where(prices <= low * (1 + 1e-9), low, np.where(prices >= high * (1 - 1e-9), high, prices))
    return with_entries(like, np.maximum.accumulate(prices) if must_rise(like) else prices)


def _local_maximum(solver: Solver, box: Box, start: Price, first: ExactState, target: ServiceTarget) -> Price:
    """Runs SciPy's SLSQP once from `start`, whose state is `first`, and returns the price it reaches."""
    from scipy.optimize import minimize  # slow to import

    units, scale = _step_units(start, first, box), first.turnover(np.max(entries(start)))

    def moved(steps: np.ndarray) -> Price:
        return _feasible(start, entries(start) + units * np.nan_to_num(steps), box)

    def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
        state = solver.attempt(price := moved(steps))
        goes_on = target.service_level is not None or not _is_stationary(price, state, box)
        slopes = -state.gradient * units / scale if goes_on else 0 * units  # SLSQP stops at a slope of 0
        return min((first.profit - state.profit) / scale, 10.0), slopes

    def surplus(steps: np.ndarray) -> float:  # with a margin for the rounding of the service level
        return _service_surplus(solver, moved(steps), target) - 1e-6

    def surplus_slopes(steps: np.ndarray) -> np.ndarray:
        here = moved(steps)
        nudged = [with_entries(here, entries(here) + 1e-4 * change) for change in np.diag(units)]
        surpluses = np.array([_service_surplus(solver, x, target) for x in nudged])
        return (surpluses - _service_surplus(solver, here, target)) / 1e-4

    limits, constraints = None, []
    if must_rise(start):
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
    options = {
        "ftol": min(solver.tolerance / 100, 1e-9) if must_rise(start) or first.error > _EXACT else 1e-13,
        "maxiter": 100,
    }
    if target.service_level is not None:
        constraints.append({"type": "ineq", "fun": surplus, "jac": surplus_slopes})
        options["ftol"] = 2e-7
    result = minimize(
        loss, 0 * units, jac=True, method="SLSQP", bounds=limits, constraints=constraints, options=options
    )
    return moved(result.x) if result.fun <= 0 or _service_surplus(solver, start, target) < 0 else start


def price_ranges(queue: Queue, bounds: tuple[float, float]) -> PriceRanges:
    """Finds where H jumps in the price, and the prices at which profit might peak, from H alone.

    Congestion acts like a cost on each customer, so it looks for the peaks of (price - cost)·H(price, 0) over
    a range of costs.
    """
    grid, (below, above) = price_grid(bounds), price_jumps(queue, bounds)
    values = probe(queue.joining, grid, 0.0).values
    earned = (grid - np.append(0, grid[::16])[:, None]) * values
    padded = np.pad(earned, ((0, 0), (1, 1)), constant_values=-np.inf)
    is_peak = (earned > padded[:, :-2]) & (earned >= padded[:, 2:])
    is_peak &= (earned > 0.1 * earned.max(axis=1, keepdims=True)) & (earned > 1e-4 * earned.max())
    peaks = grid[is_peak[(is_peak.sum(axis=1) > 1) | bool(below.size)].any(axis=0)]
    spread = np.unique(np.linspace(0, peaks.size - 1, min(peaks.size, _MOST_PEAKS)).round().astype(int))
    return PriceRanges(
        np.append(bounds[0], above), np.append(below, bounds[1]), np.union1d(peaks[spread], below)
    )
