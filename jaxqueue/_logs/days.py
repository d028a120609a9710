"""A day for every row, from a column that gives the date only once, or gives only the day of the week."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxqueue._logs.clock import HOUR, stamps
from jaxqueue._logs.column_names import is_named
from jaxqueue._logs.log import Floats, Lines, name_lines
from jaxqueue._logs.quantities import floats
from jaxqueue._logs.table import Mask, Table
from jaxqueue._logs.weekdays import WEEKDAY_COLUMN, read_weekdays

WEEK_COLUMN = "(week|wk|semana|semaine|woche|kw|minggu)( (no|nr|number))?"


@dataclass
class Days:
    dates: pl.Series | None  # None if they tell no days apart
    warnings: list[str]
    weekday: int | None = None  # of the first day, if `dates` are numbers made from the names of weekdays


def read_days(table: Table, name: str, arrival: str, used: Mask) -> Days:
    """The dates in the column `name`, with weekdays as numbered days. Warnings are about the rows `used`."""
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
        return Days(text, warnings)

    known = ~np.isnan(weekday)
    weeks = [
        week for other in table.names if is_named(other, WEEK_COLUMN) and _counts(week := table.text(other))
    ]
    day = weekday.copy()
    if weeks:
        day += 7 * floats(weeks[0].forward_fill())
    else:
        day[known], doubts = _in_order(weekday[known], stamps(table, arrival).time[known], table.line[known])
        warnings += doubts
    seen = day[used & ~np.isnan(day)]
    if len(seen) == 0:
        return Days(text, warnings)
    if np.ptp(seen) == 0:  # the clock tells whether it runs past midnight
        return Days(None, [], int(seen[0] % 7) if named else None)
    first = np.nanmin(day)
    numbers = pl.Series(day - first + 1).cast(pl.Int64, strict=False).cast(pl.String).fill_null(text)
    return Days(numbers, warnings, int(first % 7) if named else None)


def _counts(text: pl.Series) -> bool:
    return bool(text.count() and text.str.contains(r"^\d{1,3}$").all())


def _in_order(weekday: Floats, time: Floats, line: Lines) -> tuple[Floats, list[str]]:
    """Days from a Monday, where each change of weekday leads to the next such day; and warnings."""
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
