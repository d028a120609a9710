"""Profit against the flat price: what H alone says about it, and the search for its highest peak."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxqueue._exact.crossing import State
from jaxqueue._exact.load import FOREVER
from jaxqueue._exact.steady import Solver
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import mean_rate, profit_rate

_WAITS = np.concatenate([[0], 3.0 ** np.arange(-4, 10), [FOREVER]])  # in mean service times
_MOST_PRICES = 400
_NEWTON_REACH = 0.04  # relative


class Point(NamedTuple):
    price: float
    profit: float
    slope: float


class Peak(NamedTuple):
    price: float
    bend: float = math.nan  # the slope's own slope, times price / throughput; NaN unless the peak is smooth


def _cubic_peak(a: Point, b: Point, noise: float) -> float:
    """Where the cubic through two points and their slopes peaks, or NaN if it does not."""
    width = b.price - a.price
    bend = 3 * (a.slope + b.slope - 2 * (b.profit - a.profit) / width)
    if abs(bend * width) < 30 * noise:  # then only the slopes can be believed
        bend = 0.0
    linear = b.slope - a.slope - bend
    discriminant = linear * linear - 4 * bend * a.slope
    if not discriminant >= 0:
        return math.nan
    denominator = math.copysign(math.sqrt(discriminant), width) - linear
    return a.price + width * 2 * a.slope / denominator if denominator else math.nan


def _secant_peak(a: Point, b: Point) -> float:
    """Where the slopes alone put the peak. It is far from the cubic's if profit jumps between the points."""
    return b.price + b.slope * (b.price - a.price) / (a.slope - b.slope) if a.slope != b.slope else math.nan


class PriceSearch:
    """The prices solved so far within some bounds, and an upper bound on profit everywhere else."""

    def __init__(self, solver: Solver, bounds: tuple[float, float]) -> None:
        self.solver, self.bounds, queue = solver, bounds, solver.queue
        self.points: dict[float, Point] = {}
        self.states: dict[float, State] = {}
        self.scale = 0.0  # of the largest revenue or cost among the more profitable prices
        span = bounds[1] - bounds[0]
        near_lowest = bounds[0] + np.geomspace(min(1e-15 * span, 1e-9), 0.05 * span, 127)
        self._grid = np.union1d(np.linspace(*bounds, 129), near_lowest)

        capacity = float(queue.servers / queue.service.mean)
        joining = probe(queue.joining, self._grid[:, None], _WAITS * float(queue.service.mean)).values
        loads = np.fmax(joining, 0) * (mean_rate(queue) / capacity)
        rising = np.any(loads[:, 1:] > loads[:, :-1] * (1 + 1e-9), axis=1)
        busiest = np.minimum(np.where(rising & (loads[:, 0] > 0), 1, loads[:, 0]), 1)
        unstable = (loads[:, -1] >= 1) & (loads[:, 0] > 0)
        # Nobody pays more than the price, waits less than 0, or joins faster than the servers work.
        upper_bounds = np.where(unstable, -np.inf, profit_rate(queue, capacity * busiest, self._grid, 0.0))
        between = profit_rate(queue, capacity * np.maximum(busiest[1:], busiest[:-1]), self._grid[1:], 0.0)
        between = np.maximum(between, profit_rate(queue, 0.0, 0.0, 0.0))
        self._upper_bounds = np.where(unstable[1:] & unstable[:-1], -np.inf, between)

        first = int(np.argmax(upper_bounds))
        saturation = loads / (loads + max(busiest[first], 1e-300))
        self._lengths = np.abs(np.diff(saturation, axis=0)).max(axis=1) / 0.1
        likeness = np.column_stack([upper_bounds, self._grid * saturation[:, 0]])
        self._local_maxima = 1 + np.flatnonzero(
            np.any((likeness[1:-1] > likeness[:-2]) & (likeness[1:-1] > likeness[2:]), axis=1)
        )
        self.at(self._grid[first])

    @property
    def noise(self) -> float:
        return self.solver.tolerance * self.scale

    def at(self, price: float) -> Point:
        """The profit and its slope at this price, which is remembered."""
        price = float(price)
        if price not in self.points:
            state = self.states[price] = self.solver(price)
            if all(state.profit >= point.profit for point in self.points.values()):
                self.scale = max(
                    self.scale, state.throughput * price, abs(np.nan_to_num(state.profit, neginf=0))
                )
            self.points[price] = Point(price, state.profit, float(state.gradient[0]))
        return self.points[price]

    def survey(self, above: float = -math.inf) -> None:
        """Solve at enough prices to see the shape of profit wherever it might be `above` a level."""
        is_open = np.concatenate([[False], self._upper_bounds > above, [False]])
        for start, stop in np.flatnonzero(np.diff(is_open)).reshape(-1, 2):
            grid = self._grid[start : stop + 1]
            along = np.append(0, np.cumsum(self._lengths[start:stop] + np.diff(grid) / np.ptp(grid)))
            marks = np.linspace(0, along[-1], min(math.ceil(along[-1]), 40) + 1)
            maxima = self._grid[
                self._local_maxima[(self._local_maxima > start) & (self._local_maxima < stop)][:40]
            ]
            spaced = np.interp(marks, along, grid)
            for price in np.union1d(spaced, maxima if self._local_maxima.size > 2 else []):
                self.at(price)

    def global_maximum(self, precision: float) -> float:
        """The most profitable price, to this relative precision."""
        self.survey(above=max(point.profit for point in self.points.values()))
        peaks = [end for end in self.bounds if end in self.points]
        while len(self.points) < _MOST_PRICES and (pair := self._best_bracket(precision)):
            if _holds_peak(*pair):
                peak = self._local_maximum(*pair, precision)
                self.points[peak.price] = peak._replace(slope=0.0)
                peaks.append(peak.price)
            else:
                self.at((pair[0].price + pair[1].price) / 2)
        # Rounding must not prefer a near miss to the peak itself.
        return max(self.points, key=lambda p: (self.points[p].profit + 2 * self.noise * (p in peaks), p))

    def peak_at(self, price: float) -> Peak:
        """The maximum that was found here, with its bend if the slope is 0 there."""
        others = [other for other in self.states if other != price]
        state, nearest = self.states[price], min(others, key=lambda other: abs(other - price), default=None)
        if nearest is None or price in self.bounds or not abs(state.gradient[0]) < 1e-2 * state.throughput:
            return Peak(price)
        bend = (self.states[nearest].gradient[0] - state.gradient[0]) / (nearest - price) * price
        return Peak(price, float(bend / state.throughput) if bend < 0 else math.nan)

    def _best_bracket(self, precision: float) -> tuple[Point, Point] | None:
        """The neighbours between which a higher profit than any so far is likeliest, if it is possible."""
        points = sorted(self.points.values())
        best, choice = max(point.profit for point in points), None
        for a, b in itertools.pairwise(points):
            width, rise = b.price - a.price, b.profit - a.profit
            concave = a.slope * width + self.noise >= rise >= b.slope * width - self.noise
            if width <= precision * b.price or (concave and not a.slope > 0 > b.slope):
                continue
            tangents = a.profit + max(a.slope, 0) * width, b.profit - min(b.slope, 0) * width
            first, last = np.searchsorted(self._grid, [a.price, b.price])
            ceiling = self._upper_bounds[max(first - 1, 0) : last].max()
            bound = min(ceiling, min(tangents) if concave else max(tangents))
            if bound > best + (-self.noise if concave else self.noise):
                best, choice = bound, (a, b)
        return choice

    def _local_maximum(self, left: Point, right: Point, precision: float) -> Point:
        """A peak between two points that hold one: by cubic steps, or by bisection where they falter."""
        previous, latest = sorted((left, right), key=lambda point: point.profit)
        strides = [math.inf, math.inf]
        while (width := right.price - left.price) > precision * right.price and len(strides) < 200:
            price = _cubic_peak(previous, latest, self.noise)
            if abs(price - latest.price) <= precision * latest.price and len(strides) > 2:
                is_highest = latest.profit >= max(left.profit, right.profit) - 2 * self.noise
                doubt = abs(_secant_peak(previous, latest) - price)
                if is_highest and doubt <= min(
                    30 * precision * price, abs(latest.price - previous.price) / 4
                ):
                    return latest
                price = math.nan
            if not (left.price < price < right.price and abs(price - latest.price) < strides[-2] / 2):
                price = left.price + width / 2
            strides.append(abs(price - latest.price))
            previous, latest = latest, self.at(price)
            if latest.profit < max(left.profit, right.profit) - 2 * self.noise:
                is_right_end = left.profit > right.profit
            else:
                is_right_end = latest.slope < 0 or (latest.slope == 0 and left.slope > 0)
            left, right = (left, latest) if is_right_end else (latest, right)
        return max(left, right, key=lambda point: point.profit)


def _holds_peak(a: Point, b: Point) -> bool:
    return (a.slope > 0 and (b.slope < 0 or b.profit < a.profit)) or (b.slope < 0 and a.profit < b.profit)


def peak_near(
    solver: Solver, bounds: tuple[float, float], near: Peak, precision: float, trusts_bend: bool
) -> Peak | None:
    """The peak of profit that a few cubic steps from that of a similar queue find, if they find one."""
    points: list[Point] = []
    price = min(max(float(near.price), bounds[0]), bounds[1])
    for _ in range(6):
        state = solver(price)
        if not (state.throughput > 0 and math.isfinite(state.profit) and price > 0):
            return None
        points.append(latest := Point(price, state.profit, float(state.gradient[0])))
        if len(points) == 1:  # the other queue's bend is close enough for one short Newton step
            step = -latest.slope / state.throughput / near.bend
            if trusts_bend and abs(step) < _NEWTON_REACH and bounds[0] < price * (1 + step) < bounds[1]:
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
            return Peak(price) if price in bounds or latest.slope == 0 else None
        if len(points) > 1:
            is_close = abs((price - latest.price) * (price - points[-2].price)) < precision * price * price
            if is_close and abs(_secant_peak(points[-2], latest) - price) < 10 * precision * price:
                bend = (latest.slope - points[-2].slope) / (latest.price - points[-2].price) * price
                return Peak(price, bend / state.throughput if bend < 0 else math.nan)
    return None
