"""Checks that a log is one that the scenario describes, and has the prices that it needs."""

from typing import Any

import numpy as np

from jaxqueue._logs.log import Log, name_lines
from jaxqueue._model.joining.curves import negligible
from jaxqueue._model.price import Price, count_knots
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue
from jaxqueue._model.timetable import periods_over
from jaxqueue._online.report.customer_log import tariff_columns


def prices_of(log: Log, like: Price) -> np.ndarray:
    """Returns each row's price, or its tariff's entries if the scenario's price, `like`, is a tariff."""
    columns = tariff_columns(like)
    prices = log.tariff if columns else log.price
    if columns and (prices is None or prices.shape[1] != len(columns)):
        raise ValueError(
            f"The scenario has a tariff, so the log needs the prices in force at each arrival, in columns "
            f"{columns[0]} to {columns[-1]}."
        )
    if not columns and log.tariff is not None:
        raise ValueError("The log has a tariff. Give the scenario its waits or counts, under [price].")
    if prices is None:
        raise ValueError("The log has no prices. Name their column with --price-column, or give --price.")
    if np.any(wrong := (prices < 0).reshape(log.rows_used, -1).any(axis=1)):
        raise ValueError(f"The price is negative on {name_lines(log.line[wrong])}. Mend or remove it.")
    return prices


def require_possible(
    log: Log, queue: Queue, like: Price, waits: np.ndarray, counts: np.ndarray, counted: np.ndarray
) -> list[str]:
    """Raises ValueError if one of the `counted` customers could not have joined, by the scenario.

    Rounded times can put an arrival just before the departure that made room for it. So for a few who could
    have joined with one fewer in the system, it only returns a warning.
    """
    with_no_wait: Any = log.price if log.tariff is None else log.tariff[:, 0]
    paid = with_no_wait if log.price is None else log.price
    if log.price is None and log.tariff is not None and (points := count_knots(like)):
        paid = [np.interp(count, points, row) for count, row in zip(counts, log.tariff, strict=True)]
    when_empty = probe(queue.joining, with_no_wait, 0.0).values

    def impossible(counts: np.ndarray) -> np.ndarray:
        chance = np.minimum(probe(queue.joining, np.asarray(paid), waits, counts).values, when_empty)
        return counted & ~(chance >= negligible())

    if not (wrong := impossible(counts)).any():
        return []
    seen = "price, wait and count" if queue.joining._reads_count else "price and wait"
    found = f"By the scenario nobody joins at the {seen} on {name_lines(log.line[wrong])}."
    if wrong.mean() < 0.1 and not impossible(np.maximum(counts - 1, 0)).any():
        return [f"{found} That is taken for rounding of the times."]
    raise ValueError(f"{found} Check that it is in the log's units, or estimate it from the log with fit.")


def doubts_about(log: Log, queue: Queue, origin: float) -> list[str]:
    """Returns warnings about arrivals in closed hours, and about services that suggest another unit."""
    doubts = _closed_hour_doubts(log, queue.arrival_rate, origin)
    ratio = float(np.mean(log.service) / queue.service.mean)
    if log.rows_used >= 10 and not 0.1 < ratio < 10:
        doubts.append(
            f"Services in the log are {ratio:.3g} times the scenario's mean. Are their units the same?"
        )
    return doubts


def _closed_hour_doubts(log: Log, rate: Any, origin: float) -> list[str]:
    """Returns a warning about arrivals while the arrival rate is 0. Many raise ValueError."""
    periods = periods_over(rate, None)
    closed = np.asarray(periods.rates(rate))[periods.at(log.arrival - origin)] == 0
    found = f"By the scenario the queue is closed at the arrivals on {name_lines(log.line[closed])}."
    if closed.mean() > 0.1:
        raise ValueError(
            f"{found} Check the units, and give --origin if the log's time 0 is not the cycle's."
        )
    return [found] if closed.any() else []


def doubts_about_waits(log: Log, servers: int, waits: np.ndarray, counted: np.ndarray) -> list[str]:
    """Returns a warning if the recorded waits are far from the rebuilt `waits`."""
    if log.wait is None or np.abs(waits - log.wait)[counted].sum() <= 0.1 * np.sum(log.wait + log.service):
        return []
    return [
        f"The recorded waits are not those of servers = {servers}, first come first served, so the "
        "advice may be wrong. Check the number of servers."
    ]
