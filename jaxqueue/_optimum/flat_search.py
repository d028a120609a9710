"""The most profitable flat price of a queue that has an exact solution.

`global_maximum` searches a whole range, in which profit may have several peaks, corners and jumps.
`peak_near` follows one peak from a similar queue, at a fraction of the cost. `best_price_meeting` adds a
target.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxqueue._exact.profit_curve import ProfitPoint, ProfitSurvey
from jaxqueue._exact.solver import Solver
from jaxqueue._exact.waits import exact_service_level
from jaxqueue._numerics.bracket import Bracket
from jaxqueue._optimum.problem import ServiceTarget

_MOST_PRICES = 400
_NEWTON_REACH = 0.04  # the largest relative step that is taken on another queue's curvature, unchecked


class ProfitPeak(NamedTuple):
    """A flat price at which profit peaks, with what makes the search for a similar queue's peak quicker."""

    price: float
    curvature: float = math.nan
    """The second derivative of profit, times the price over the throughput. NaN unless the peak is smooth."""


def global_maximum(survey: ProfitSurvey, precision: float) -> float:
    """Returns the most profitable price within the survey's bounds, to this relative precision.

    It is a branch and bound: every interval that might hold more than the best profit so far is climbed or
    halved.
    """
    survey.cover(above=max(point.profit for point in survey.points.values()))
    peaks = [end for end in (*survey.bounds, *survey.teeth) if end in survey.points]
    while len(survey.points) < _MOST_PRICES + survey.teeth.size and (
        pair := _likeliest_bracket(survey, precision)
    ):
        if _holds_peak(*pair):
            peak = _local_maximum(survey, *pair, precision)
            survey.points[peak.price] = peak._replace(slope=0.0)
            peaks.append(peak.price)
        else:
            survey.at((pair[0].price + pair[1].price) / 2)
    # Rounding must not prefer a near miss to the peak itself.
    return max(survey.points, key=lambda p: (survey.points[p].profit + 2 * survey.noise * (p in peaks), p))


def peak_at(survey: ProfitSurvey, price: float) -> ProfitPeak:
    """Returns the peak at a price that `global_maximum` found, with the curvature if the slope is 0 there."""
    others = [other for other in survey.states if other != price]
    state, nearest = survey.states[price], min(others, key=lambda other: abs(other - price), default=None)
    if nearest is None or price in survey.bounds or not abs(state.gradient[0]) < 1e-2 * state.throughput:
        return ProfitPeak(price)
    curvature = (survey.states[nearest].gradient[0] - state.gradient[0]) / (nearest - price) * price
    return ProfitPeak(price, float(curvature / state.throughput) if curvature < 0 else math.nan)


def peak_near(
    solver: Solver, bounds: tuple[float, float], near: ProfitPeak, precision: float, trusts_curvature: bool
) -> ProfitPeak | None:
    """Returns the peak of profit that a few cubic steps find from `near`, a similar queue's peak, or None.

    With `trusts_curvature`, one short Newton step on that queue's curvature is accepted without a second
    solve.
    """
    points: list[ProfitPoint] = []
    price = min(max(float(near.price), bounds[0]), bounds[1])
    for _ in range(6):
        state = solver(price)
        if not (state.throughput > 0 and math.isfinite(state.profit) and price > 0):
            return None
        points.append(latest := ProfitPoint.of(price, state))
        if len(points) == 1:  # the other queue's curvature is close enough for one short Newton step
            step = -latest.slope / state.throughput / near.curvature
            if trusts_curvature and abs(step) < _NEWTON_REACH and bounds[0] < price * (1 + step) < bounds[1]:
                return near._replace(price=price * (1 + step))
            price *= 1 + math.copysign(
                0.003 if math.isnan(step) else np.clip(abs(step), 0.003, 0.15), latest.slope
            )
        else:
            price = _cubic_peak(points[-2], latest, 0.01 * solver.tolerance * state.throughput * price)
        if not abs(price - latest.price) < 0.2 * latest.price:
            return None
        price = min(max(price, bounds[0]), bounds[1])
        if any(price == point.price for point in points):
            return ProfitPeak(price) if price in bounds or latest.slope == 0 else None
        if len(points) > 1:
            is_close = abs((price - latest.price) * (price - points[-2].price)) < precision * price * price
            if is_close and abs(_secant_peak(points[-2], latest) - price) < 10 * precision * price:
                curvature = (latest.slope - points[-2].slope) / (latest.price - points[-2].price) * price
                return ProfitPeak(price, curvature / state.throughput if curvature < 0 else math.nan)
    return None


def best_price_meeting(survey: ProfitSurvey, best: float, target: ServiceTarget) -> float:
    """Returns the best price that meets the target, or the one that comes nearest if none does.

    `best` is the best price without the target. The service level need not rise with the price, since those
    who pay more may be less patient.
    """
    from scipy.optimize import minimize_scalar  # slow to import

    solver = survey.solver

    @functools.cache
    def level(price: float) -> float:
        return exact_service_level(solver.queue, price, target.within) or 0.0

    def edge(inside: float, outside: float) -> float:
        """Returns the last price that meets the target, going from one that does to one that does not."""
        bracket = Bracket(inside, outside)
        while not math.isclose(*bracket, rel_tol=1e-8, abs_tol=1e-12 * survey.bounds[1]):
            bracket = bracket.halved(target.is_met(level(float(bracket.middle))))
        return float(bracket.inside)

    if target.is_met(level(best)):
        return best
    survey.cover()
    prices = np.union1d(list(survey.points), np.linspace(*survey.bounds, 9)).tolist()
    top = int(np.argmax([level(price) for price in prices]))
    if not target.is_met(level(prices[top])):
        around = (prices[max(top - 1, 0)], prices[min(top + 1, len(prices) - 1)])
        options = {"xatol": 1e-7 * around[1]}
        peak = float(minimize_scalar(lambda p: -level(p), bounds=around, options=options).x)
        if not target.is_met(level(peak)):
            return max(prices[top], peak, key=level)
        prices = sorted([*prices, peak])

    # Each run of prices that meet the target is widened to its true edges, and searched on its own.
    met, candidates = np.array([False, *(target.is_met(level(price)) for price in prices), False]), []
    for first, stop in np.flatnonzero(np.diff(met)).reshape(-1, 2):
        low = edge(prices[first], prices[max(first - 1, 0)])
        high = edge(prices[stop - 1], prices[min(stop, len(prices) - 1)])
        inner = global_maximum(ProfitSurvey(solver, (low, high)), solver.tolerance) if low < high else low
        candidates += [price for price in (low, inner, high) if target.is_met(level(price))]
    return max(candidates, key=lambda price: survey.at(price).profit)


def _likeliest_bracket(survey: ProfitSurvey, precision: float) -> tuple[ProfitPoint, ProfitPoint] | None:
    """Returns the neighbouring points between which a new best profit is likeliest, if any can be."""
    points = sorted(survey.points.values())
    best, choice = max(point.profit for point in points), None
    for a, b in itertools.pairwise(points):
        width, rise = b.price - a.price, b.profit - a.profit
        concave = a.slope * width + survey.noise >= rise >= b.slope * width - survey.noise
        if width <= precision * b.price or (concave and not a.slope > 0 > b.slope):
            continue
        tangents = a.profit + max(a.slope, 0) * width, b.profit - min(b.slope, 0) * width
        bound = min(survey.ceiling(a.price, b.price), min(tangents) if concave else max(tangents))
        if bound > best + (-survey.noise if concave else survey.noise):
            best, choice = bound, (a, b)
    return choice


def _local_maximum(
    survey: ProfitSurvey, left: ProfitPoint, right: ProfitPoint, precision: float
) -> ProfitPoint:
    """Returns a peak between two points that hold one, by cubic interpolation safeguarded by bisection."""
    previous, latest = sorted((left, right), key=lambda point: point.profit)
    strides = [math.inf, math.inf]
    while (width := right.price - left.price) > precision * right.price and len(strides) < 200:
        price = _cubic_peak(previous, latest, survey.noise)
        if abs(price - latest.price) <= precision * latest.price and len(strides) > 2:
            is_highest = latest.profit >= max(left.profit, right.profit) - 2 * survey.noise
            doubt = abs(_secant_peak(previous, latest) - price)
            if is_highest and doubt <= min(30 * precision * price, abs(latest.price - previous.price) / 4):
                return latest
            price = math.nan
        if not (left.price < price < right.price and abs(price - latest.price) < strides[-2] / 2):
            price = left.price + width / 2
        strides.append(abs(price - latest.price))
        previous, latest = latest, survey.at(price)
        if latest.profit < max(left.profit, right.profit) - 2 * survey.noise:
            is_right_end = left.profit > right.profit
        else:
            is_right_end = latest.slope < 0 or (latest.slope == 0 and left.slope > 0)
        left, right = (left, latest) if is_right_end else (latest, right)
    return max(left, right, key=lambda point: point.profit)


def _cubic_peak(a: ProfitPoint, b: ProfitPoint, noise: float) -> float:
    """Returns the price at which the cubic through two points and their slopes peaks, or NaN if none.

    `noise` is the error in the profits.
    """
    width = b.price - a.price
    cubic = 3 * (a.slope + b.slope - 2 * (b.profit - a.profit) / width)
    if abs(cubic * width) < 30 * noise:  # then only the slopes can be believed
        cubic = 0.0
    linear = b.slope - a.slope - cubic
    discriminant = linear * linear - 4 * cubic * a.slope
    if not discriminant >= 0:
        return math.nan
    denominator = math.copysign(math.sqrt(discriminant), width) - linear
    return a.price + width * 2 * a.slope / denominator if denominator else math.nan


def _secant_peak(a: ProfitPoint, b: ProfitPoint) -> float:
    """Returns the price at which the slope, interpolated linearly between two points, is 0.

    It is far from the `_cubic_peak` if profit jumps between the points.
    """
    return b.price + b.slope * (b.price - a.price) / (a.slope - b.slope) if a.slope != b.slope else math.nan


def _holds_peak(a: ProfitPoint, b: ProfitPoint) -> bool:
    """Returns whether the profits and slopes at two points, `a` below `b`, imply a peak between them."""
    return (a.slope > 0 and (b.slope < 0 or b.profit < a.profit)) or (b.slope < 0 and a.profit < b.profit)
