"""The cycle in which demand repeats, and its division into periods of constant arrival rate.

A `DemandCycle` says where to look for periods, as `--cycle` and `--periods` ask. A `PeriodPattern` is one
division of it into periods, such as the search finds.
"""

import dataclasses
import functools
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxqueue._logs.log import Floats, Log
from jaxqueue._model.parameters import suggest
from jaxqueue._model.timetable import MOST_STARTS
from jaxqueue._units import DAY, SECONDS, WEEKDAYS, clock_time, day_in, number, unit_of_cycle

_CYCLE_NAMES = ("day", "week", "none")
_START = re.compile(
    r"(?:(mon|tue|wed|thu|fri|sat|sun)[a-z]*\s*|day\s*([1-7])\s+)?(\d{1,2}):([0-5]\d)(?::([0-5]\d))?", re.I
)

CLOSED = -1  # the level of a period in which nobody comes


@dataclasses.dataclass(frozen=True, eq=False)
class DemandCycle:
    """A cycle of one day or of seven. A cycle of any other length counts as one day that has no clock."""

    day: float
    """The length of a day, in the log's unit."""
    days: int = 1
    has_clock: bool = True
    weekday: int | None = None
    """The weekday of the log's first day, from 0 for Monday, or None if it is not known."""
    is_given: bool = False
    """Whether the user asked for this cycle. If not, a week is kept only if its days differ."""
    starts: Floats | None = None
    """The times of the cycle at which periods start, if the user gave them."""

    @property
    def length(self) -> float:
        return self.day * self.days

    @property
    def phase(self) -> float:
        """The time of the cycle at the log's time 0. A week starts on Monday."""
        return self.day * ((self.weekday or 0) % self.days)

    @property
    def steps(self) -> Floats:
        """The steps at whose multiples a period may start, the roundest first: an hour down to 5 minutes."""
        if self.has_clock:
            return self.day / np.array([24, 48, 96, 288])
        return 10.0 ** math.floor(math.log10(self.day / 5)) / np.array([1, 2, 10])

    @property
    def flag(self) -> str:
        """The flag that asks for this cycle, for a message."""
        if not self.has_clock:
            return f"--cycle {self.day:.12g}"
        return "--cycle week" if self.days == 7 else "--cycle day"

    def day_name(self, index: int) -> str:
        """Returns the name of a day of the cycle, such as "Sat", or "day 6" if weekdays are unknown."""
        return f"day {index + 1}" if self.weekday is None else WEEKDAYS[index]

    def time_of_day(self, time: float) -> str:
        """Returns a time within a day as "8:30", or as a number if the cycle has no clock."""
        return clock_time(time / self.day * DAY) if self.has_clock else number(time, 6)

    def name(self, time: float) -> str:
        """Returns a time of the cycle as `--periods` takes it, such as "Sat 10:00"."""
        index, within = divmod(time % self.length, self.day)
        clock = self.time_of_day(within)
        return f"{self.day_name(int(index))} {clock}" if self.days > 1 else clock


def cycle_of(log: Log, cycle: str | float | None, periods: str | Sequence[Any] | None) -> DemandCycle | None:
    """Returns the cycle that the user's options ask for, or None for a constant arrival rate.

    By default a log of clock times gets a week if it holds two, and otherwise a day. Plain numbers get none.
    """
    entries = _period_entries(periods)
    name = cycle.strip().lower() if isinstance(cycle, str) else cycle
    if name == "none":
        if entries:
            raise ValueError("--cycle none has no periods. Leave out one of --cycle and --periods.")
        return None
    day = day_in(log.unit) if log.unit in SECONDS else DAY if log.clock else None
    if name is None and not entries:
        if not log.clock or day is None:
            return None
        return DemandCycle(day, 7 if _holds_two_weeks(log.arrival // day) else 1, weekday=log.weekday)
    if name is None:
        name = "week" if any(re.match(r"\s*[a-z]", str(entry), re.I) for entry in entries) else "day"
    if name in _CYCLE_NAMES:
        if day is None:
            raise ValueError(
                f"The log's times state no unit, so the length of a {name} is unknown. Give --unit, or "
                "--cycle LENGTH in the log's own unit."
            )
        length = day * (7 if name == "week" else 1)
    else:
        length = _checked_length(name, log)
    # The length may show the unit that the log does not state. A length of 1 or 7 is too common to do so.
    if day is None and (unit := unit_of_cycle(length)) and unit != "days":
        day = day_in(unit)
    if day and length in (day, 7 * day):
        found = DemandCycle(day, round(length / day), weekday=log.weekday, is_given=True)
    else:
        found = DemandCycle(length, has_clock=False, is_given=True)
    return dataclasses.replace(found, starts=_period_starts(entries, found)) if entries else found


def _holds_two_weeks(days: Floats) -> bool:
    """Returns whether these day numbers span over a week, and hold each of their weekdays about twice."""
    dates = np.unique(days)
    return bool(np.ptp(dates) > 7) and len(dates) >= 2 * len(np.unique(dates % 7)) - 1


def _period_entries(periods: Any) -> list[Any]:
    """Returns the entries of `--periods`, which may be a sequence or text with commas."""
    if periods is None:
        return []
    entries = (
        periods.split(",") if isinstance(periods, str) else list(np.atleast_1d(np.array(periods, object)))
    )
    if not entries:
        raise ValueError("--periods is empty. Give the times at which periods start, as in 8:00,11:00,14:00.")
    return entries


def _as_float(value: Any) -> float:
    """Returns an option's value as a float, or NaN if it is no number."""
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        return math.nan


def _checked_length(value: Any, log: Log) -> float:
    """Returns the length that `--cycle` gives, or raises ValueError if it does not suit the log."""
    if not 0 < (length := _as_float(value)) < math.inf:
        raise ValueError(
            f"--cycle must be day, week, none, or a length above 0 in the log's unit; got {value!r:.80}."
            + suggest(str(value), _CYCLE_NAMES)
        )
    span = float(np.ptp(log.arrival))
    if not span / log.rows_used <= length <= 4 * span:
        raise ValueError(
            f"--cycle {length:g} does not suit a log of {log.rows_used:,} arrivals in a time of "
            f"{number(span)}. Give it in {log.unit or 'the unit of the log'}, or as day or week."
        )
    return length


def _period_starts(entries: list[Any], cycle: DemandCycle) -> Floats:
    """Returns the entries of `--periods` as sorted times of the cycle.

    In a week, a time that names no day is a start on every day.
    """
    starts: list[float] = []
    for entry in entries:
        if cycle.has_clock and (found := _START.fullmatch(str(entry).strip())):
            weekday, day, hours, minutes, seconds = found.groups()
            time = (3600 * int(hours) + 60 * int(minutes) + int(seconds or 0)) * cycle.day / DAY
            if weekday and cycle.weekday is None:
                raise ValueError("The log has no dates, so give --periods as in 'day 1 8:00,day 6 10:00'.")
            if (weekday or day) and cycle.days == 1:
                raise ValueError(f"--periods names a day in {entry!r}. Give --cycle week, or leave it out.")
            named = WEEKDAYS.index(weekday.title()) if weekday else int(day) - 1 if day else None
            days = range(cycle.days) if named is None else [named]
            starts += [(i * cycle.day + time) % cycle.length if time <= cycle.day else math.nan for i in days]
        else:
            starts.append(_as_float(entry))
        if not 0 <= starts[-1] < cycle.length:
            example = "times of day, as in 8:00,11:00,14:00, or " if cycle.has_clock else ""
            raise ValueError(
                f"--periods must be {example}numbers from 0 to below the cycle's {number(cycle.length)}; "
                f"got {entry!r:.80}."
            )
    if len(set(starts)) < len(starts):
        raise ValueError("--periods has the same time twice. Leave one out.")
    if len(starts) > MOST_STARTS:
        raise ValueError(f"--periods may make at most {MOST_STARTS} periods; got {len(starts)}.")
    if cycle.day == DAY and len(starts) > 1 and max(starts) <= 24:
        raise ValueError("--periods are in seconds unless they have a colon. Write them as in 8:00,11:00.")
    return np.sort(starts)


class PeriodPieces(NamedTuple):
    """Stretches of time, cut into pieces wherever a period starts. A stretch's pieces are consecutive."""

    stretch: np.ndarray
    """For each piece, the index of the stretch that it is part of."""
    number: np.ndarray
    """For each piece, its period, counted on through all cycles."""
    offset: Floats
    """For each piece, the time from the start of its stretch to its own start."""
    length: Floats
    firsts: np.ndarray
    """For each stretch, the index of its first piece."""


@dataclasses.dataclass(frozen=True, eq=False)
class PeriodPattern:
    """The periods of a repeating cycle, in each of which customers arrive at a constant rate.

    Periods that share a level have the same rate, as the lunch hours of five weekdays may. The rates are
    their mean while open times `shares(contrasts)`, where a contrast is the log of a level's rate over that
    of level 0. A constant rate is one period, with no contrasts.
    """

    cycle: float
    starts: Floats
    levels: np.ndarray
    """Each period's level, counted from 0, or `CLOSED`."""
    phase: float = 0.0
    """The time of the cycle at the log's time 0."""

    @classmethod
    def merged(cls, cycle: float, starts: Floats, labels: np.ndarray, phase: float) -> Self:
        """Returns the pattern with one arrival rate for each label, merging neighbours of the same label."""
        differs = labels != np.roll(labels, 1)
        differs[0] |= not differs.any()
        starts, labels = starts[differs], labels[differs]
        levels = np.searchsorted(np.unique(labels[labels != CLOSED]), labels)
        return cls(cycle, starts, np.where(labels == CLOSED, CLOSED, levels), phase)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, PeriodPattern)
            and np.array_equal(self.starts, other.starts)
            and np.array_equal(self.levels, other.levels)
        )

    @property
    def is_open(self) -> np.ndarray:
        """A mask of the periods in which customers come."""
        return self.levels != CLOSED

    @property
    def lengths(self) -> Floats:
        """The length of each period. The last lasts until the first comes round."""
        return np.diff(self.starts, append=self.starts[0] + self.cycle)

    @functools.cached_property
    def weights(self) -> Floats:
        """Each level's share of the time for which the queue is open."""
        times = np.bincount(self.levels[self.is_open], self.lengths[self.is_open])
        return times / times.sum()

    def shares(self, contrasts: Floats) -> Floats:
        """Returns each level's arrival rate over the mean rate, followed by a 0 for the closed periods."""
        rates = np.exp(np.append(0, contrasts))
        return np.append(rates / (self.weights @ rates), 0)

    def scores(self, contrasts: Floats) -> Floats:
        """Returns the derivatives of the log of each level's relative rate (columns) in each contrast (rows).

        A level is a set of periods with one arrival rate, and its relative rate is that over the mean rate. A
        contrast is the log of a level's rate over the rate of level 0. The last column, for `CLOSED`, is 0.
        """
        count = len(self.weights)
        return (np.eye(count, count + 1) - (self.weights * self.shares(contrasts)[:-1])[:, None])[1:]

    def number_at(self, times: Floats) -> np.ndarray:
        """Returns the period at each of the log's times, counted on through all cycles."""
        cycles, within = np.divmod(times + self.phase, self.cycle)
        return cycles.astype(int) * len(self.starts) + np.searchsorted(self.starts, within, "right") - 1

    def level_at(self, times: Floats) -> np.ndarray:
        """Returns the index of the arrival rate in force (the level) at each time, or `CLOSED`."""
        if len(self.starts) == 1:
            return np.zeros(len(times), int)
        return self.levels[self.number_at(times) % len(self.starts)]

    def enters(self, start: Floats, length: Floats, chosen: np.ndarray) -> np.ndarray:
        """Returns whether one of the `chosen` periods starts within each stretch of time."""
        if not chosen.any():
            return np.zeros(len(start), bool)
        counts = np.cumsum(chosen)
        (laps, first), (more, last) = (
            np.divmod(self.number_at(x), len(counts)) for x in (start, start + length)
        )
        return (more - laps) * counts[-1] + counts[last] > counts[first]

    def passes(self, start: Floats, length: Floats, weights: np.ndarray) -> Floats:
        """Returns, for each period, the sum of the weights of the stretches that pass its start."""
        size = len(self.starts)
        (laps, first), (more, last) = (
            np.divmod(self.number_at(x) + 1, size) for x in (start, start + length)
        )
        steps = np.bincount(first, weights, size) - np.bincount(last, weights, size)
        return np.cumsum(steps) + weights @ (more - laps)

    def open_for(self, times: Floats) -> Floats:
        """Returns how long it is from each time until the next closing, and at most a cycle."""
        closings = self.starts[~self.is_open] - self.phase
        return ((closings - times[:, None]) % self.cycle).min(axis=1, initial=self.cycle)

    def cut(self, start: Floats, length: Floats) -> PeriodPieces:
        """Cuts stretches of time into pieces that each lie within one period."""
        rows = np.arange(len(start))
        if len(self.starts) == 1:
            return PeriodPieces(rows, np.zeros_like(rows), np.zeros(len(rows)), length, rows)
        first = self.number_at(start)
        counts = self.number_at(start + length) - first + 1
        stretch, firsts = np.repeat(rows, counts), np.cumsum(counts) - counts
        number = first[stretch] + np.arange(len(stretch)) - firsts[stretch]
        cycles, period = np.divmod(number, len(self.starts))
        begins = cycles * self.cycle + self.starts[period] - self.phase - start[stretch]
        offset, end = np.clip([begins, begins + self.lengths[period]], 0, length[stretch])
        return PeriodPieces(stretch, number, offset, end - offset, firsts)


# The pattern of a queue that never closes and has one arrival rate.
CONSTANT = PeriodPattern(1.0, np.zeros(1), np.zeros(1, int))
