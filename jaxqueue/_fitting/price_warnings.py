"""Warnings about a recommended price."""

from collections.abc import Iterator

import numpy as np

from jaxqueue._fitting.fit_result import Fit
from jaxqueue._fitting.fitted_queue import FittedQueue
from jaxqueue._fitting.pattern import Pattern
from jaxqueue._logs.log import Floats

_FEWEST_SERVICES = 8  # in the time of one opening, for the steady state to describe it


def recommended_values(result: Fit) -> Floats:
    """The recommended flat price and then the timetable's, as far as there are any."""
    prices = (result.recommended_price, *(result.timetable.prices if result.timetable else ()))
    return np.array([price.value for price in prices if price])


def price_warnings(
    result: Fit, fitted: FittedQueue, periods: Pattern, limits: tuple[float, float] | None
) -> Iterator[str]:
    units, seen, values = result._evidence.units, result._evidence.log.price, recommended_values(result)
    assert seen is not None
    if limits and np.isclose(values[:, None], limits, 1e-6, 0).any():
        what = "price lies" if np.isclose(values[0], limits, 1e-6, 0).any() else "price of some periods lies"
        yield f"The best {what} outside --bounds, so the nearest one is given."
    margin = np.where(np.arange(len(values)), 1.1, 1)  # some period is nearly always a little outside
    if (outside := (values * margin < seen.min()) | (values > margin * seen.max())).any():
        span = f"{units.amount(seen.min())} to " if np.ptp(seen) else "only "
        which = units.price(values[outside][0]) + " for a period" * (not outside[0])
        yield (
            f"The recommended price {which} lies outside the prices seen, {span}{units.amount(seen.max())}. "
            "It is an extrapolation, only as good as --joining: move part of the way, and fit again."
        )
    if values[0] <= 1.001 * fitted.usable(fitted.queue())[0]:
        yield (
            "The recommended price is about the lowest at which the fitted queue is stable and its joining "
            "function holds. Expect long waits there."
        )
    if (cycle := result._evidence.cycle) and not result.timetable and not periods.is_open.all():
        opening = periods.lengths[periods.is_open].mean()
        if opening < _FEWEST_SERVICES * result.mean_service:
            yield (
                f"The price is for a queue that never closes, but this one starts empty and stays open for "
                f"only {units.time(opening)}. To allow for that, give {cycle.flag}."
            )
    if result.waiting_room is False and result._evidence.log.arrival_is_start:
        yield (
            "The log has no arrivals, and shows no sign of a queue. If customers do wait for a place, the "
            "price is wrong: record when they arrive."
        )
    if result.waiting_room is None and outside.any():
        yield "Nobody in the log had to wait, so whoever finds every server busy is taken to go away."
