"""Profit at any number of flat prices, interpolated between a few dozen exact ones."""

import itertools
import math

import numpy as np
from numpy.typing import ArrayLike

from jaxqueue._exact.landscape import Landscape, Point
from jaxqueue._exact.polynomials import horner

_MOST_PRICES = 1000


class ProfitCurve:
    """Call it with prices. It is good to about 1e-5 of the peak revenue, and to 1e-7 near the best price.

    Attributes:
        best_price: The most profitable price within the bounds.
        best_profit: The profit there, which the curve never exceeds.
    """

    def __init__(self, landscape: Landscape) -> None:
        self.best_price = landscape.summit(landscape.solver.tolerance)
        self.best_profit = landscape.points[self.best_price].profit
        landscape.survey()
        for bound in landscape.bounds:
            landscape.at(bound)
        pending = list(itertools.pairwise(_points(landscape)))
        while pending and len(landscape.points) < _MOST_PRICES:
            a, b = pending.pop()
            width, shortfall = b.price - a.price, self.best_profit - max(a.profit, b.profit)
            allowed = min(max(1e-3 * shortfall, 1e-7 * landscape.scale), 1e-5 * landscape.scale)
            allowed = max(allowed, 1e-6 * shortfall)  # where holding costs dwarf the revenue
            misfit = max(abs(point.slope * width - (b.profit - a.profit)) for point in (a, b))
            # Away from the best price, a corner or an infinite slope is not worth chasing.
            narrowest = (1e-9 if shortfall < 1e-2 * landscape.scale else 1e-4) * b.price
            if misfit <= allowed or width <= narrowest or shortfall == math.inf:
                continue
            middle = landscape.at(a.price + width / 2)
            # Halving a cubic's interval divides its error by 16, if the function is smooth.
            miss = abs(middle.profit - (a.profit + b.profit) / 2 - (a.slope - b.slope) * width / 8)
            twist = abs(middle.slope * width - 1.5 * (b.profit - a.profit) + (a.slope + b.slope) * width / 4)
            if not miss + twist / 4 <= 6 * allowed:
                pending += [(a, middle), (middle, b)]

        self._prices, profits, slopes = np.array(_points(landscape)).T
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


def _points(landscape: Landscape) -> list[Point]:
    """In order, and with the true slope also at a peak that is a corner."""
    states = sorted(landscape.states.items())
    return [Point(price, state.profit, float(state.gradient[0])) for price, state in states]
