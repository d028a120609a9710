"""The best flat price and the best timetable of prices, for a fitted queue whose rate follows the clock.

A search is too slow to repeat for each error, so a nearby queue's best prices are one Newton step away.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqueue._exact.solve import solution_for
from jaxqueue._exact.steady import is_solvable
from jaxqueue._exact.target import NO_TARGET
from jaxqueue._fitting.demand_estimate import DemandEstimate
from jaxqueue._fitting.fitted_queue import FittedQueue, NoPrice
from jaxqueue._fitting.peak import TOLERANCE, Peak
from jaxqueue._fitting.price_errors import price_errors
from jaxqueue._fitting.steady_price import solvable
from jaxqueue._logs.log import Floats
from jaxqueue._model.price import Price, entries, in_form, price_form
from jaxqueue._model.queue import Queue
from jaxqueue._optimum.search import find_optimum
from jaxqueue._simulation.simulate import sweep

_RUN: dict[str, Any] = {"customers": 5000, "replications": 64, "progress": False}
_NEWTON_STEPS = 3

Bounds = tuple[float, float]


class BestPrices(NamedTuple):
    """Arrays have a row for the flat price and one for the timetable, and a column for each open period."""

    prices: Floats
    """One that a limit holds back is given beyond it, where it would be."""
    errors: Floats
    """The standard errors of their logs."""
    revenues: Floats


def timetable_prices(
    fitted: FittedQueue, demand: DemandEstimate, times: Floats, limits: Bounds | None, key: Array
) -> BestPrices:
    queue, periods = fitted.queue(), demand.gaps.periods
    usable, form = fitted.usable(queue), price_form(queue.arrival_rate, None, periods.starts[periods.is_open])
    levels = periods.levels[periods.is_open]
    try:
        best = _solved(queue, usable, form)
        fitted.require_peak(best.prices[0, 0], usable)
        labels = (0 * levels, levels)
        peaks = [Peak(queue, in_form(form, row), x) for row, x in zip(best.prices, labels, strict=True)]
        near = (max(best.prices.min() / 1.6, usable[0]), min(best.prices.max() * 1.6, usable[1]))
        best = best if is_solvable(queue) else _simulated(queue, near, form, best, peaks, key)
        if limits and ((clipped := np.clip(best.prices, *limits)) != best.prices).any():
            held = _solved(queue, limits, form)
            held = held if is_solvable(queue) else _simulated(queue, limits, form, held, peaks, key)
            is_held = (clipped != best.prices) & np.isclose(held.prices, clipped, 0.01, 0)
            best = BestPrices(np.where(is_held, best.prices, held.prices), best.errors, held.revenues)
    except NoPrice:
        raise
    except ValueError as error:
        raise NoPrice(f"The fitted model cannot be solved. {error}") from None
    errors = price_errors(fitted, demand, times, lambda other: np.hstack([x.shift(other) for x in peaks]))
    return best._replace(errors=np.hypot(best.errors, errors.reshape(2, -1)))


def _solved(queue: Queue, bounds: Bounds, form: Price) -> BestPrices:
    """Those of the `solvable` queue."""
    best = solution_for(solvable(queue), None, bounds, form, NO_TARGET, TOLERANCE)
    assert best.flat is not None
    prices = np.array([entries(in_form(form, best.flat.price)), entries(best.price)])
    return BestPrices(prices, 0 * prices, np.array([best.flat.revenue, best.revenue]))


def _simulated(
    queue: Queue, bounds: Bounds, form: Price, start: BestPrices, peaks: list[Peak], key: Array
) -> BestPrices:
    """The timetable by ascent. Newton's steps then settle it and the flat price, and give their errors."""
    prices = np.array([start.prices[0], entries(find_optimum(queue, key, bounds, form, False)[0].price)])
    for _ in range(_NEWTON_STEPS):
        rows = sweep(queue, [in_form(form, row) for row in prices], jax.random.fold_in(key, 1), **_RUN).rows
        steps = [
            peak.step(at, row.gradient)
            for peak, at, row in zip(peaks, prices, rows, strict=True)
            if row.gradient
        ]
        moves, noise = np.array([step.value for step in steps]), np.array([step.stderr for step in steps])
        prices = np.clip(prices * np.exp(np.clip(moves, -0.2, 0.2)), *bounds)
    return BestPrices(prices, np.hypot(moves, noise), np.array([row.revenue.value for row in rows]))
