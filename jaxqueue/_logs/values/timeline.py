"""Placing clock times on one axis, across midnights, dates, weekdays and changes of the clocks."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxqueue._logs.derived.closures import SHORTEST_NIGHT
from jaxqueue._logs.log import Floats, Lines, name_lines
from jaxqueue._logs.names import is_named
from jaxqueue._logs.table import LogTable, Mask
from jaxqueue._logs.values.clock import ClockTimes, read_clock_times
from jaxqueue._logs.values.dates import WEEKDAY_COLUMN, Calendar, read_dates, read_weekdays
from jaxqueue._logs.values.quantities import floats
from jaxqueue._units import DAY, HOUR

WEEK_COLUMN = "(week|wk|semana|semaine|woche|kw|minggu)( (no|nr|number))?"


def place_on_timeline(
    table: LogTable, moments: Mapping[str, ClockTimes], date_order: str | None
) -> tuple[dict[str, Floats], Calendar, list[str]]:
    """Returns each role's times in seconds since one midnight, how the dates were read, and warnings.

    A column with no dates takes its day from one that has them, allowing for a midnight between the two.
    """
    dates = {role: moment.date for role, moment in moments.items() if moment.date is not None}
    calendar = read_dates({text for d in dates.values() for text in d.drop_nulls().unique()}, date_order)
    if dates and not calendar.days:
        example = next((text for date in dates.values() for text in date.drop_nulls()), "")
        raise ValueError(
            f"cannot read the date {example[:40]!r}; "
            "write dates as 2024-12-31, or check --date and --date-order"
        )
    times = {}
    warnings: list[str] = []
    for role, date in dates.items():
        day = floats(date.replace_strict(calendar.days, default=None, return_dtype=pl.Int64))
        times[role] = day * DAY + moments[role].time
    if not dates:
        times["arrival"], warnings = _without_dates(table, moments["arrival"].time)

    anchor = next(iter(times))
    for role in moments.keys() - times.keys():
        direction = 1 if list(moments).index(role) > list(moments).index(anchor) else -1
        lag = direction * (moments[role].time - moments[anchor].time)
        days = (lag < -12 * HOUR).astype(float) - ((lag > 23 * HOUR) & (lag < DAY))  # across midnight
        times[role] = times[anchor] - moments[anchor].time + moments[role].time + direction * days * DAY

    offsets = {role: moment.offset for role, moment in moments.items() if moment.offset is not None}
    if offsets:
        first = next(iter(offsets.values()))
        local = first[np.argmin(np.nan_to_num(times[anchor] + 0 * first, nan=np.inf))]
        for role in times:  # on the clock of the earliest row, so that differences are true
            times[role] = times[role] - np.nan_to_num(offsets.get(role, first) - local)
        shift, doubts = _wall_clock_shifts(times, first - local, table.line)
        times, warnings = {role: time + shift for role, time in times.items()}, warnings + doubts
    return times, calendar, warnings


def _wall_clock_shifts(times: Mapping[str, Floats], ahead: Floats, line: Lines) -> tuple[Floats, list[str]]:
    """Returns what to add to each row's times so that they follow the wall clock, and warnings.

    The times are on the clock of the earliest row, and each row's own clock is `ahead` of that. A change of
    the clocks is followed only if nobody was there, since it would otherwise distort a gap or a service.
    """
    arrival = times["arrival"]
    rows = np.flatnonzero(~np.isnan(arrival + ahead))
    rows = rows[np.argsort(arrival[rows], kind="stable")]
    shift = np.zeros(len(arrival))
    if not ahead[rows].any():
        return shift, []
    last = np.maximum.accumulate(np.fmax.reduce([time[rows] for time in times.values()]))
    changes = np.abs(np.diff(ahead[rows]))
    opens = np.append(
        True, (changes > 0) & (arrival[rows][1:] - last[:-1] >= np.maximum(SHORTEST_NIGHT * DAY, 2 * changes))
    )
    shift[rows] = ahead[rows][np.maximum.accumulate(np.where(opens, np.arange(len(rows)), 0))]
    if len(off := rows[shift[rows] != ahead[rows]]) == 0:
        return shift, []
    return shift, [
        f"The clocks change while the queue is open, at line {line[off[0]]}. Lengths of time are right, but "
        f"{len(off):,} arrivals keep to the earlier clock; for times of day, split the log there."
    ]


def _without_dates(table: LogTable, time: Floats) -> tuple[Floats, list[str]]:
    """Returns times of day on one axis, and warnings. A day is added where the rows pass midnight."""
    known = ~np.isnan(time)
    seen, line = time[known], table.line[known]
    if len(seen) < 2:
        return time, []
    unwrapped = seen + DAY * np.round((np.unwrap(seen, discont=18 * HOUR, period=DAY) - seen) / DAY)
    steps = np.diff(unwrapped)
    direction = 1 if (steps > 0).sum() >= (steps < 0).sum() else -1
    in_order = (direction * steps >= 0).mean() >= 0.75
    mend = "add a column of dates and name it with --date"
    warnings = []
    if np.ptp(unwrapped) >= DAY > np.ptp(seen):
        if in_order:
            warnings.append(
                f"The log has no dates, and was read as running through midnight; if not, {mend}."
            )
        else:
            unwrapped = seen
            warnings.append(f"The log has no dates, and was read as one day; if it has more, {mend}.")
    if in_order and (back := direction * steps < -HOUR / 2).any():
        warnings.append(
            f"The clock goes back at {name_lines(line[1:][back])}, which was read as the same day. "
            f"If a new day starts there, {mend}; if it is the afternoon, write pm."
        )
    time = time.copy()
    time[known] = unwrapped
    return time, warnings


@dataclass
class RowDates:
    """The date of each row, from a column that may give it only once a day or name only the weekday."""

    dates: pl.Series | None
    """The dates as text, or None if they tell no days apart."""
    warnings: list[str]
    weekday: int | None = None
    """The weekday of the first day, if `dates` are numbers made from the names of weekdays."""


def read_row_dates(table: LogTable, name: str, arrival: str, used: Mask) -> RowDates:
    """Returns the dates in the column `name`, with blanks filled and weekdays as numbered days.

    The warnings are only about the rows that are `used`.
    """
    text, warnings = table.text(name), []
    if (blank := text.is_null().to_numpy() & used).any():
        warnings.append(f"There is no date on {name_lines(table.line[blank])}; the date above was taken.")
    text = text.forward_fill()  # as under a merged cell

    values = text.drop_nulls().unique(maintain_order=True)
    named = read_weekdays(values.head(100))
    if 2 * text.is_in(list(named)).sum() > text.count():
        weekday = floats(text.replace_strict(named, default=None, return_dtype=pl.Int64))
    elif is_named(name, WEEKDAY_COLUMN) and len(values) and set(values) <= set("01234567"):
        weekday, named = floats(text) % 7, {}  # from Sunday or from Monday, so the weekday is unknown
    else:
        return RowDates(text, warnings)

    known = ~np.isnan(weekday)
    weeks = [
        week
        for other in table.names
        if is_named(other, WEEK_COLUMN) and _holds_week_numbers(week := table.text(other))
    ]
    day = weekday.copy()
    if weeks:
        day += 7 * floats(weeks[0].forward_fill())
    else:
        day[known], doubts = _days_from_weekdays(
            weekday[known], read_clock_times(table, arrival).time[known], table.line[known]
        )
        warnings += doubts
    seen = day[used & ~np.isnan(day)]
    if len(seen) == 0:
        return RowDates(text, warnings)
    if np.ptp(seen) == 0:  # the clock tells whether it runs past midnight
        return RowDates(None, [], int(seen[0] % 7) if named else None)
    first = np.nanmin(day)
    numbers = pl.Series(day - first + 1).cast(pl.Int64, strict=False).cast(pl.String).fill_null(text)
    return RowDates(numbers, warnings, int(first % 7) if named else None)


def _holds_week_numbers(text: pl.Series) -> bool:
    """Returns whether a column has entries, all of which are small whole numbers."""
    return bool(text.count() and text.str.contains(r"^\d{1,3}$").all())


def _days_from_weekdays(weekday: Floats, time: Floats, line: Lines) -> tuple[Floats, list[str]]:
    """Returns each row's day counted from a Monday, and warnings.

    If the rows are in order, forwards or backwards, each change of weekday leads to the next such day.
    Otherwise they are all taken to lie in one week.
    """
    same, steps = np.diff(weekday) == 0, np.diff(time)
    forward, back = (same & (steps > 0)).sum(), (same & (steps < 0)).sum()
    direction = 1 if forward >= back else -1
    mend = "add a column 'date' or 'week'"
    changes = (~same).sum()
    returns = changes >= len(np.unique(weekday))
    if returns and (changes > same.sum() or 3 * min(forward, back) > max(forward, back)):
        return weekday, [f"The rows are not in order, and were read as one week; if there are more, {mend}."]
    warnings = [f"The weekdays repeat, and were read as weeks in a row; if not, {mend}."] if returns else []
    if (
        3 * min(forward, back) <= max(forward, back)
        and (jumps := same & (direction * steps < -HOUR / 2)).any()
    ):
        where = name_lines(line[1:][jumps])
        warnings.append(f"The clock goes back at {where}, which was read as the same day; if not, {mend}.")
    if not returns and changes > 1 and ((direction * np.diff(weekday) % 7).sum() > 6):
        return weekday, warnings  # each day once, but in another order than the week's
    return weekday[0] + direction * np.append(0, np.cumsum(direction * np.diff(weekday) % 7)), warnings
