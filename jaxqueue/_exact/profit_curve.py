"""The exact profit as a function of the flat price: a survey of solved prices, and a curve through them.

The search for the best flat price, in `_optimum`, starts from the same survey.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxqueue._exact.basis.mesh import ENDLESS_WAIT
from jaxqueue._exact.basis.polynomials import horner
from jaxqueue._exact.solver import Solver, default_tolerance
from jaxqueue._exact.state import ExactState
from jaxqueue._model.line import typical_counts
from jaxqueue._model.price_jumps import teeth
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue, mean_rate, profit_rate
from jaxqueue._model.reward import MeanReward, reward_of
from jaxqueue._model.support import is_solvable

_WAITS = np.concatenate(
    [[0], 3.0 ** np.arange(-4, 10), [ENDLESS_WAIT]]
)  # where H is read, in mean service times
_MOST_PRICES = 1000


class ProfitPoint(NamedTuple):
    """The profit at one flat price, and its slope there."""

    price: float
    profit: float
    slope: float

    @classmethod
    def of(cls, price: float, state: ExactState) -> "ProfitPoint":
        return cls(price, state.profit, float(state.gradient[0]))


class ProfitSurvey:
    """The flat prices solved so far within a range, and an upper bound on the profit at all others.

    It starts by solving the price at which that bound is highest.
    """

    def __init__(self, solver: Solver, bounds: tuple[float, float]) -> None:
        self.solver, self.bounds, queue = solver, bounds, solver.queue
        self.points: dict[float, ProfitPoint] = {}
        self.states: dict[float, ExactState] = {}
        self.scale = 0.0  # the largest revenue or loss at any price that was the best when it was solved
        span = bounds[1] - bounds[0]
        near_lowest = bounds[0] + np.geomspace(min(1e-15 * span, 1e-9), 0.05 * span, 127)
        self._grid = np.union1d(np.linspace(*bounds, 129), near_lowest)

        capacity = float(queue.servers / queue.service.mean)
        joining = probe(queue.joining, self._grid[:, None], *_situations(queue)).values
        loads = np.fmax(joining, 0) * (mean_rate(queue) / capacity)
        rising = np.any(loads[:, 1:] > loads[:, :-1] * (1 + 1e-9), axis=1)
        busiest = np.minimum(np.where(rising & (loads[:, 0] > 0), 1, loads[:, 0]), 1)
        unstable = (loads[:, -1] >= 1) & (loads[:, 0] > 0)
        # Nobody pays more than the price, waits less than 0, or joins faster than the servers work.
        upper_bounds = np.where(unstable, -np.inf, profit_rate(queue, capacity * busiest, self._grid, 0.0))
        between = profit_rate(queue, capacity * np.maximum(busiest[1:], busiest[:-1]), self._grid[1:], 0.0)
        between = np.maximum(between, profit_rate(queue, 0.0, 0.0, 0.0))
        between = np.full(between.size, np.inf) if reward_of(queue) else between  # which may bring anything
        self._upper_bounds = np.where(unstable[1:] & unstable[:-1], -np.inf, between)

        # Prices are spaced by how fast the load changes, and include those at which profit may peak.
        first = int(np.argmax(upper_bounds))
        saturation = loads / (loads + max(busiest[first], 1e-300))
        self._lengths = np.abs(np.diff(saturation, axis=0)).max(axis=1) / 0.1
        likeness = np.column_stack([upper_bounds, self._grid * saturation[:, 0]])
        if reward := reward_of(queue):  # and by how fast that changes, as it does with no wait
            brought = np.nan_to_num(probe(MeanReward(queue.joining, reward), self._grid, 0.0).values)
            self._lengths += np.abs(np.diff(brought)) / (np.abs(brought).max() or 1) / 0.1
            likeness = np.column_stack([likeness, brought])
        self._local_maxima = 1 + np.flatnonzero(
            np.any((likeness[1:-1] > likeness[:-2]) & (likeness[1:-1] > likeness[2:]), axis=1)
        )
        self.teeth = teeth(queue, bounds)
        self.at(self._grid[first])

    @property
    def noise(self) -> float:
        """The difference in profit that may be nothing but the solver's error."""
        return self.solver.tolerance * self.scale

    def at(self, price: float) -> ProfitPoint:
        """Returns the profit and its slope at this price, and remembers them."""
        price = float(price)
        if price not in self.points:
            state = self.states[price] = self.solver(price)
            if all(state.profit >= point.profit for point in self.points.values()):
                self.scale = max(
                    self.scale, state.turnover(price), abs(np.nan_to_num(state.profit, neginf=0))
                )
            self.points[price] = ProfitPoint.of(price, state)
        return self.points[price]

    def cover(self, above: float = -math.inf) -> None:
        """Solves enough prices to show the shape of profit wherever it might be `above` a level."""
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
        # The highest teeth come first, and may show that the lower ones earn too little to matter.
        for price in np.sort(self.teeth)[::-1]:
            if self.ceiling(price * (1 - 1e-9), price * (1 + 1e-9)) > above:
                profit = self.at(price).profit
                above = max(above, profit) if above > -math.inf else above

    def ceiling(self, low: float, high: float) -> float:
        """Returns an upper bound on the profit between two prices, which follows from H alone."""
        first, last = np.searchsorted(self._grid, [low, high])
        return self._upper_bounds[max(first - 1, 0) : last].max()


def _situations(queue: Queue) -> tuple[np.ndarray, np.ndarray]:
    """Returns the waits and the counts at which H is read, from an empty system to an endless line."""
    mean, servers = float(queue.service.mean), queue.servers
    if not queue.joining._reads_count:
        return _WAITS * mean, np.zeros(_WAITS.size)
    counts = np.union1d(np.linspace(0, servers - 1, 4).round(), typical_counts(_WAITS, 1, servers))
    counts = np.union1d(counts, servers + np.arange(4))
    waits = np.maximum(counts - servers + 1, 0) * mean / servers
    return np.append(waits[:-1], ENDLESS_WAIT * mean), counts


class ProfitCurve:
    """The profit at any number of flat prices, by Hermite cubics between a few dozen exact ones.

    Call it with prices. It is good to about 1e-5 of the peak revenue, and to 1e-7 near the best price. It
    does not use SciPy's spline, which is slow to import and cannot hold the -inf of an unstable price.
    """

    def __init__(self, survey: ProfitSurvey, best_profit: float = math.inf) -> None:
        """Solves more prices of the survey as needed. The curve never exceeds `best_profit`."""
        self.best_profit = best_profit
        survey.cover()
        for bound in survey.bounds:
            survey.at(bound)
        highest = best_profit if best_profit < math.inf else max(x.profit for x in survey.points.values())
        pending = list(itertools.pairwise(_points(survey)))
        while pending and len(survey.points) < _MOST_PRICES + survey.teeth.size:
            a, b = pending.pop()
            width, shortfall = b.price - a.price, highest - max(a.profit, b.profit)
            allowed = min(max(1e-3 * shortfall, 1e-7 * survey.scale), 1e-5 * survey.scale)
            # The last term is for prices at which holding costs dwarf the revenue.
            allowed = max(allowed, survey.noise / 10, 1e-6 * shortfall)
            misfit = max(abs(point.slope * width - (b.profit - a.profit)) for point in (a, b))
            # Away from the best price, a corner or an infinite slope is not worth chasing.
            narrowest = (1e-9 if shortfall < 1e-2 * survey.scale else 1e-4) * b.price
            if misfit <= allowed or width <= narrowest or shortfall == math.inf:
                continue
            middle = survey.at(a.price + width / 2)
            # Halving a cubic's interval divides its error by 16, if the function is smooth.
            miss = abs(middle.profit - (a.profit + b.profit) / 2 - (a.slope - b.slope) * width / 8)
            twist = abs(middle.slope * width - 1.5 * (b.profit - a.profit) + (a.slope + b.slope) * width / 4)
            if not miss + twist / 4 <= 6 * allowed:
                pending += [(a, middle), (middle, b)]

        self._prices, profits, slopes = np.array(_points(survey)).T
        self._widths = np.diff(self._prices)
        with np.errstate(invalid="ignore"):
            rises, early, late = np.diff(profits), slopes[:-1] * self._widths, slopes[1:] * self._widths
            powers = np.stack([profits[:-1], early, 3 * rises - 2 * early - late, early + late - 2 * rises])
        self._powers = np.where(np.isfinite(rises), powers, np.array([[-np.inf], [0], [0], [0]]))

    def __call__(self, prices: ArrayLike) -> np.ndarray:
        prices = np.clip(np.asarray(prices, float), self._prices[0], self._prices[-1])
        piece = np.searchsorted(self._prices[1:-1], prices, side="right")
        profits = horner(self._powers[:, piece], (prices - self._prices[piece]) / self._widths[piece])
        return np.minimum(profits, self.best_profit)


def lenient_survey(queue: Queue, bounds: tuple[float, float]) -> ProfitSurvey:
    """Returns a survey at the default tolerance, in which a price with no answer has a profit of -inf."""
    return ProfitSurvey(Solver(queue, default_tolerance(queue), lenient=True), bounds)


def profit_line(queue: Queue, bounds: tuple[float, float]) -> tuple[np.ndarray, np.ndarray] | None:
    """Returns prices and their exact profits for a figure, or None if the queue cannot be solved quickly."""
    if not (bounds[0] < bounds[1] and is_solvable(queue)):
        return None
    prices = np.linspace(*bounds, 400)
    return prices, ProfitCurve(lenient_survey(queue, bounds))(prices)


def _points(survey: ProfitSurvey) -> list[ProfitPoint]:
    """Returns a point for each solved price, in order, with its true slope, even at a peak.

    The search for the best price sets a peak's slope to exactly 0, which the curve must not take over.
    """
    states = sorted(survey.states.items())
    return [ProfitPoint.of(price, state) for price, state in states]
