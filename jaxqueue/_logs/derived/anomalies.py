"""Warnings about outliers and impossible values in a log. Such rows are kept, and the user is told."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from jaxqueue._logs.log import Floats, Log, name_lines
from jaxqueue._logs.rounding import explains_zeros
from jaxqueue._units import DAY, day_in, seconds_in


def anomaly_warnings(log: Log) -> Iterator[str]:
    """Yields a warning for each kind of outlier or impossible value in the log, with its lines."""
    yield from _duration_warnings(log)
    if log.price is not None:
        if (blank := np.isnan(log.price)).any():
            yield f"There is no price on {name_lines(log.line[blank])}; write 0 if it was free."
        if (high := price_outliers(log.price)).any():
            yield f"The price is far above the others on {name_lines(log.line[high])}; mend it if mistyped."
        if (refund := log.price < 0).any():
            yield f"The price is negative on {name_lines(log.line[refund])}."
    if log.rows_used >= 10:
        if (far := _arrival_outliers(log.arrival)).any():
            yield f"The arrival is far from all others on {name_lines(log.line[far])}; check its date."
        if log.wait is not None and (long := _overlapped_services(log.arrival + log.wait, log.service)).any():
            yield f"Several services begin during the one on {name_lines(log.line[long])}; check its end."
        if (np.diff(log.arrival) == 0).mean() > 0.5:
            yield "Most arrivals are tied; if their column holds only the hour or the day, change --arrival."
            return
    typical, length = float(np.median(log.service)), log.arrival[-1] - log.arrival[0]
    if typical > length and (log.rows_used >= 10 or typical > _fortnight(log)):
        yield "A typical service lasts longer than the whole log; check the units and dates of the columns."


def _duration_warnings(log: Log) -> Iterator[str]:
    """Yields warnings about services and waits that are far too long, negative or zero."""
    unit = f" {log.unit}" if log.unit else ""
    typical = float(np.median(log.service))

    def longest_of(values: Floats) -> str:
        days = values.max() * (seconds_in(log.unit) or 0) / DAY
        return f"{days:,.0f} days" if days > 3 else f"{values.max():.6g}{unit}"

    for what, values in (("service", log.service), ("wait", log.wait)):
        if values is None:
            continue
        if (gross := (values >= _outlier_threshold(values, typical)) | _out_of_scale(values, log)).any():
            yield (
                f"The {what} is far longer than the others on {name_lines(log.line[gross])}, up to "
                f"{longest_of(values)}; look for a mistyped time or date, or a change of the clocks."
            )
        elif what == "wait" and (endless := values > _longest_credible_wait(log)).any():
            yield (
                f"The wait is up to {longest_of(values)} on {name_lines(log.line[endless])}; check the "
                "dates and units of the arrival and the start."
            )
    if log.wait is not None and (early := log.wait < 0).any():
        yield (
            f"The wait is negative on {name_lines(log.line[early])}, down to {log.wait.min():.6g}{unit}: "
            "the service starts before the arrival."
        )
    if (instant := log.service == 0).any() and not explains_zeros(log.service):
        yield f"The service takes no time on {name_lines(log.line[instant])}; remove any who were not served."


def _longest_credible_wait(log: Log) -> float:
    """Returns a year, or if that is less, ten times all the log's arrivals and services laid end to end."""
    return min(26 * _fortnight(log), 10 * float(np.ptp(log.arrival) + log.service.sum()) or np.inf)


def _fortnight(log: Log) -> float:
    """Returns two weeks in the log's unit, or infinity if it states none, so that nothing exceeds it."""
    return 14 * day_in(log.unit) if log.unit else np.inf


def price_outliers(price: Floats) -> NDArray[np.bool_]:
    """Returns a mask of the few prices that are far above all others, as a typo would be."""
    return price >= _outlier_threshold(price[~np.isnan(price)], 0.0)


def _outlier_threshold(values: Floats, floor: float) -> float:
    """Returns the least of a few values that stand well clear of the rest, or infinity if none do.

    A long tail has no such gap. Values below `floor` count as `floor`.
    """
    if len(values) < 5:
        return np.inf
    top = np.sort(values)[-(len(values) // 10 + 2) :]
    below = np.maximum(top[:-1], floor)
    clear = (below > 0) & (top[1:] > 4 * below) & (top[1:] > 10 * max(float(np.median(values)), floor))
    return float(top[1:][clear].min(initial=np.inf))


def _out_of_scale(values: Floats, log: Log) -> NDArray[np.bool_]:
    """Returns a mask of durations such as months in a log of hours, however many of them there are."""
    short = max(np.quantile(values, 0.25, method="lower"), np.quantile(log.service, 0.25, method="lower"))
    outlasts = 10 * (log.arrival[-1] - log.arrival[0]) or np.inf
    return values > max(100 * short, min(outlasts, _fortnight(log)))


def _arrival_outliers(arrival: Floats) -> NDArray[np.bool_]:
    """Returns a mask of the few arrivals that lie over ten times the others' span away from them."""
    few = max(len(arrival) // 200, 1)
    first, last = arrival[few], arrival[-1 - few]
    return (last > first) & (np.maximum(first - arrival, arrival - last) > 10 * (last - first))


def _overlapped_services(start: Floats, service: Floats) -> NDArray[np.bool_]:
    """Returns a mask of long services during which several others begin, if the log has one server."""
    starts = np.sort(start)
    within = np.searchsorted(starts, start + service) - np.searchsorted(starts, start, side="right")
    return (within >= 2) & (np.mean(within >= 1) < 0.02) & (service > np.quantile(service, 0.995))
