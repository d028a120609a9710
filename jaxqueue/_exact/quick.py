"""The best price quickly and unchecked, for callers that ask again and again."""

import math
from collections.abc import Sequence

from jaxqueue._exact.price_search import Peak, PriceSearch, peak_near
from jaxqueue._exact.steady import Solver
from jaxqueue._exact.vector_search import best_entries
from jaxqueue._model.price import Price, Tariff, knots
from jaxqueue._model.queue import Queue


def best_price(
    queue: Queue, bounds: tuple[float, float], waits: Sequence[float] | None = None, near: Price = None
) -> float | Tariff:
    """Quickly, the best price or tariff; the highest if none is stable. Its error is unchecked.

    Given `near`, an earlier answer for a similar queue, it looks further only if it finds no peak close by.
    """
    if waits is not None and knots(near):
        state = (solver := Solver(queue, 1e-4, lenient=True))(near)
        if state.throughput > 0 and math.isfinite(state.profit):
            return best_entries(solver, bounds, near)
    price = best_peak(queue, bounds, None if near is None or knots(near) else Peak(float(near))).price
    if waits is None:
        return price
    return best_entries(Solver(queue, 1e-6, lenient=True), bounds, Tariff(waits, [price] * len(waits)))


def best_peak(
    queue: Queue,
    bounds: tuple[float, float],
    near: Peak | None,
    precision: float = 1e-5,
    trusts_bend: bool = True,
) -> Peak:
    """`best_price` for a flat price, with what makes the next search quicker."""
    if near and (peak := peak_near(Solver(queue, 1e-4, lenient=True), bounds, near, precision, trusts_bend)):
        return peak
    search = PriceSearch(Solver(queue, min(precision / 10, 1e-4), lenient=True), bounds)
    price = search.global_maximum(precision)
    return Peak(bounds[1]) if search.points[price].profit == -math.inf else search.peak_at(price)
