"""Profit at any number of flat prices, interpolated between a few dozen exact ones."""

import itertools
import math

import numpy as np
from numpy.typing import ArrayLike

from jaxqueue._exact.polynomials import horner
from jaxqueue._exact.price_search import Point, PriceSearch
from jaxqueue._exact.steady import Solver, default_tolerance
from jaxqueue._model.queue import Queue
from jaxqueue._model.support import is_solvable

_MOST_PRICES = 1000


class ProfitCurve:
    """Call it with prices. It is good to about 1e-5 of the peak revenue, and to 1e-7 near the best price.

    Attributes:
        best_price: The most profitable price within the bounds.
        best_profit: The profit there, which the curve never exceeds.
    """

    def __init__(self, search: PriceSearch) -> None:
        self.best_price = search.global_maximum(search.solver.tolerance)
        self.best_profit = search.points[self.best_price].profit
        search.survey()
        for bound in search.bounds:
            search.at(bound)
        pending = list(itertools.pairwise(_points(search)))
        while pending and len(search.points) < _MOST_PRICES:
            a, b = pending.pop()
            width, shortfall = b.price - a.price, self.best_profit - max(a.profit, b.profit)
            allowed = min(max(1e-3 * shortfall, 1e-7 * search.scale), 1e-5 * search.scale)
            allowed = max(
                allowed, search.noise / 10, 1e-6 * shortfall
            )  # where holding costs dwarf the revenue
            misfit = max(abs(point.slope * width - (b.profit - a.profit)) for point in (a, b))
            # Away from the best price, a corner or an infinite slope is not worth chasing.
            narrowest = (1e-9 if shortfall < 1e-2 * search.scale else 1e-4) * b.price
            if misfit <= allowed or width <= narrowest or shortfall == math.inf:
                continue
            middle = search.at(a.price + width / 2)
            # Halving a cubic's interval divides its error by 16, if the function is smooth.
            miss = abs(middle.profit - (a.profit + b.profit) / 2 - (a.slope - b.slope) * width / 8)
            twist = abs(middle.slope * width - 1.5 * (b.profit - a.profit) + (a.slope + b.slope) * width / 4)
            if not miss + twist / 4 <= 6 * allowed:
                pending += [(a, middle), (middle, b)]

        self._prices, profits, slopes = np.array(_points(search)).T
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


def profit_function(queue: Queue, bounds: tuple[float, float]) -> ProfitCurve:
    """Profit as a vectorised function of the flat price. Unchecked."""
    return ProfitCurve(PriceSearch(Solver(queue, default_tolerance(queue), lenient=True), bounds))


def profit_line(queue: Queue, bounds: tuple[float, float]) -> tuple[np.ndarray, np.ndarray] | None:
    """Prices and their exact profits to draw, if there are any."""
    if not (bounds[0] < bounds[1] and is_solvable(queue)):
        return None
    prices = np.linspace(*bounds, 400)
    return prices, profit_function(queue, bounds)(prices)


def _points(search: PriceSearch) -> list[Point]:
    """In order, and with the true slope also at a peak that is a corner."""
    states = sorted(search.states.items())
    return [Point(price, state.profit, float(state.gradient[0])) for price, state in states]
