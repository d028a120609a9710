"""Recognising shifts: a number of servers that changes with the hour, the weekday or the date.

The model has one number of servers. Where no service starts while some number are under way, that number is
how many servers are on duty. If that ceiling is lower at some times than what is usual at others, there are
shifts.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxqueue._fitting.cycle import DemandCycle
from jaxqueue._fitting.observed.servers import MOST_OVERFLOW, ceiling
from jaxqueue._logs.log import Floats, Log
from jaxqueue._logs.rounding import arrival_step
from jaxqueue._model.queue import MOST_SERVERS
from jaxqueue._units import DAY, EVERYDAY_UNITS, HOUR, WEEKDAYS, day_in

_SIGNIFICANCE = 1e-4  # of each ceiling
_LEAST_SHARE = 0.025  # of the customers must start above a ceiling, and twice as many while it holds
_MOST_NAMED = 8  # changes of shift
_MOST_ROWS = 100_000  # that are looked at
_PARTS = 16  # of the log, in which a change that does not repeat is sought unless it has only a few days


class _Division(NamedTuple):
    """A division of time into slots, each of which may have its own number of servers."""

    slot_at: Callable[[Floats], np.ndarray]
    slots: int
    name: Callable[[int], str]
    """Gives the words for when a slot begins."""


class _Spans(NamedTuple):
    """The times from each start or end of a service to the next, cut at each half hour."""

    middle: Floats
    length: Floats
    busy: np.ndarray
    """The number of services under way."""
    ends_in_start: np.ndarray
    ends_a_wait: np.ndarray
    """Whether the service that then starts is of someone who had to wait."""


def shifts_of(log: Log, cycle: DemandCycle | None) -> str | None:
    """Returns words for the shifts, such as "2 from 8:00 and 4 from 12:00", or None if there are none.

    Plain numbers are read as times of the `cycle`, or else of a day in any unit that they may have.
    """
    days = [cycle.day] if cycle else [day_in(unit) for unit in ([log.unit] if log.unit else EVERYDAY_UNITS)]
    days = [day for day in days if 2 < np.ptp(log.arrival) / day < log.rows_used / 5]
    if log.clock or not days:
        return _shifts_by_clock(log, DemandCycle(DAY))
    found = (_shifts_by_clock(_as_clock_times(log, day), cycle or DemandCycle(day)) for day in days)
    return next(filter(None, found), None)


def _as_clock_times(log: Log, day: float) -> Log:
    """Returns a log of plain numbers in seconds, if a day has this length in its own unit."""
    wait = None if log.wait is None else log.wait * (DAY / day)
    arrival, service = log.arrival * (DAY / day), log.service * (DAY / day)
    return dataclasses.replace(log, arrival=arrival, service=service, wait=wait, clock=True)


def _shifts_by_clock(log: Log, cycle: DemandCycle) -> str | None:
    """Returns the shifts as text, or None if it finds none, for a log whose times are in seconds.

    The `cycle` writes the times of day.
    """
    # A long log is judged by runs of rows from all over it.
    every = -(-log.rows_used // _MOST_ROWS)
    spans = _spans(log, np.flatnonzero(np.arange(log.rows_used) // (_MOST_ROWS // _PARTS // 2) % every == 0))
    words, best, seen = None, -1.0, spans.busy[spans.ends_a_wait] + 1  # in service as each wait ended
    for division in _divisions(log, cycle) if spans.busy.max() > 1 else ():
        if (servers := _servers_by_slot(division, spans)) is None:
            continue
        # A wait ends when one of the servers falls free. A later division must explain clearly more of those.
        on_duty = servers[division.slot_at(spans.middle[spans.ends_a_wait])]
        explained = np.mean(np.abs(seen - on_duty) <= 0.12 * on_duty) if len(seen) else 1.0
        if explained > best + 0.08:
            words, best = _in_words(servers, division.name), explained
    if words and best < 0.7 and np.ptp(usual := np.quantile(seen, [0.1, 0.9], method="nearest")):
        return _range_in_words(usual)
    return words


def _spans(log: Log, rows: np.ndarray) -> _Spans:
    """Returns the spans between the starts and ends of the services in these rows."""
    wait, service = np.zeros(len(rows)) if log.wait is None else log.wait[rows], log.service[rows]
    starts, step = log.arrival[rows] + wait, arrival_step(log)
    # A mistyped end would pass for another server at work.
    ends = starts + np.minimum(service, 3 * np.quantile(service, 0.98, method="lower"))
    marks = np.unique(np.concatenate([starts, ends]) // (HOUR / 2)) if log.clock else np.empty(0)
    marks = np.union1d(marks, marks + 1) * (HOUR / 2)
    times = np.concatenate([starts + step / 2, ends, marks])
    order = np.argsort(times, kind="stable")
    changes = np.repeat([1, -1, 0], [len(rows), len(rows), len(marks)])[order]
    waited = np.append(wait > 2 * step, np.zeros(len(rows) + len(marks), bool))[order]
    times, busy = times[order], np.clip(np.cumsum(changes)[:-1], 0, MOST_SERVERS)
    return _Spans((times[1:] + times[:-1]) / 2, np.diff(times), busy, changes[1:] == 1, waited[1:])


def _divisions(log: Log, cycle: DemandCycle) -> Iterator[_Division]:
    """Yields the divisions of time to try: those of a day, then of a week, and then of the whole log."""

    def time_of_day(time: float) -> str:
        return cycle.time_of_day(time * cycle.day / DAY)

    def repeating(length: float, step: float, name: Callable[[float], str]) -> _Division:
        def slot_at(times: Floats) -> np.ndarray:
            return ((times + DAY * (log.weekday or 0)) % length // step).astype(int)

        return _Division(slot_at, round(length / step), lambda slot: name(slot * step))

    def time_of_week(time: float) -> str:
        day = int(time // DAY)
        return f"{f'day {day + 1}' if log.weekday is None else WEEKDAYS[day]} {time_of_day(time % DAY)}"

    if log.clock:
        yield from (repeating(DAY, step, time_of_day) for step in (HOUR / 2, HOUR, 2 * HOUR))
        if np.ptp(log.arrival) > 13 * DAY:
            yield from (repeating(7 * DAY, step, time_of_week) for step in (DAY, HOUR))
    firsts = np.unique(log.arrival // DAY, return_index=True)[1]
    if not (log.clock and 2 < len(firsts) <= 2 * _PARTS):
        firsts = np.arange(_PARTS) * log.rows_used // _PARTS
    yield _Division(
        lambda times: np.searchsorted(log.arrival[firsts[1:]], times, "right"),
        len(firsts),
        lambda part: f"about line {log.line[firsts[part]]}",
    )


def _servers_by_slot(division: _Division, spans: _Spans) -> np.ndarray | None:
    """Returns the servers on duty in each slot, with 0 where few start, or None if they do not differ."""
    width = int(spans.busy.max()) + 1
    cells = division.slot_at(spans.middle) * width + spans.busy
    came, waited, spent = (
        np.bincount(cells, weights, division.slots * width).reshape(-1, width)
        for weights in (spans.ends_in_start, spans.ends_a_wait, spans.length)
    )
    limits, totals = ceiling(came.astype(int), spent, _SIGNIFICANCE), came.sum(axis=1)
    # The most that a slot surely had in service, as more than a few of its starts made it so many.
    at_or_above = np.cumsum(came[:, ::-1], axis=1)[:, ::-1]
    most = np.maximum(np.sum(at_or_above > np.maximum(2 * MOST_OVERFLOW * totals, 2)[:, None], axis=1), 1)

    def is_passed(level: int) -> bool:
        """Returns whether many start under this ceiling, and at other times many start above it.

        Times that were noted wrongly also put some starts above it, but at a far lower rate than below it.
        """
        fewer, more = (limits > 0) & (limits <= level), most > 1.04 * level
        below, at = (came[more, n].sum() / spent[more, n].sum() for n in (level - 1, level))
        shares = totals[fewer].sum() / 2, at_or_above[more, level].sum()
        return min(shares) >= max(_LEAST_SHARE * totals.sum(), 10) and at > 0.3 * below

    if not any(map(is_passed, np.unique(limits[limits > 0]))):
        return None
    # While one shift finishes beside the next, the usual number as a wait ends tells more than the ceiling.
    servers = np.where(waited.sum(axis=1) >= 10, waited.argmax(axis=1) + 1, limits)
    if division.slots == 2 * DAY / HOUR:
        before, after = np.roll(servers, 1), np.roll(servers, -1)
        servers = np.where((servers > before) & (before > after) & (after > 0), after, servers)
    # A slot that was never full has the servers of the one before or after it, if those are enough.
    known = np.flatnonzero(servers)
    for slot in np.flatnonzero((servers == 0) & (totals > 0.2 * totals[totals > 0].mean())):
        place = int(np.searchsorted(known, slot))
        neighbours = servers[known[[place - 1, place % len(known)]]]
        servers[slot] = min(neighbours[neighbours >= most[slot]], default=most.max())
    return servers if len(np.unique(servers[servers > 0])) > 1 else None


def _in_words(servers: np.ndarray, name: Callable[[int], str]) -> str:
    """Returns the servers from each slot at which their number changes, or their range if those are many."""
    slots = np.flatnonzero(servers)
    changes = slots[np.diff(servers[slots], prepend=0) != 0]
    if len(changes) > _MOST_NAMED:
        return _range_in_words(servers[slots])
    *earlier, last = (f"{servers[slot]:,} from {name(slot)}" for slot in changes)
    return f"{', '.join(earlier)} and {last}"


def _range_in_words(servers: np.ndarray) -> str:
    """Returns the words for shifts of which only the fewest and the most servers can be told."""
    return f"between {servers.min():,} and {servers.max():,} at a time"
