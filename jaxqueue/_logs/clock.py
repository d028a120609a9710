"""Clock times, with or without dates, as seconds on one axis."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxqueue._logs.dates import SERIAL_DAYS, Calendar, read_dates
from jaxqueue._logs.log import DAY, Floats, Lines, name_lines
from jaxqueue._logs.quantities import floats, numbers, rough_floats
from jaxqueue._logs.table import Table, matches

HOUR = 3600.0
_CLOSED = 3 * HOUR  # with nobody there for so long, an hour more or less matters to no one
_ZONES = (
    {"Z": 0.0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
    | {"EET": 2.0, "EEST": 3, "IST": 5.5, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
    | {"EST": -5.0, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
)
STAMP = (
    r"(?i)^(?:(?<date>[^:]*[^:\s,])(?:T|[\s,_]+))??"
    r"(?<hour>[0-9]{1,3})[:h](?<minute>[0-5][0-9])(?::(?<second>[0-6][0-9](?:[.,][0-9]+)?))?"
    r"\s*(?:(?<half>[ap])\.?\s?m\.?)?\s*"
    rf"(?<zone>(?:UTC|GMT)?[-+][0-9]{{2}}(?::?[0-9]{{2}})?|{'|'.join(_ZONES)})?$"
)


@dataclass(frozen=True)
class Stamps:
    """A column of clock times, in parts."""

    time: Floats  # seconds since midnight
    date: pl.Series | None = None  # as written
    offset: Floats | None = None  # seconds ahead of UTC


def stamps(table: Table, name: str) -> Stamps:
    """Read "9:05", "9:05:30.25 pm", "21.12.2018 10:20", ISO 8601 or a spreadsheet's serial numbers."""
    text = table.text(name)
    if not matches(text, STAMP).any():
        days, fraction = np.divmod(numbers(table, name), 1)
        return Stamps(np.round(fraction * DAY), pl.Series(days).cast(pl.Int32, strict=False).cast(pl.String))
    date, hour, minute, second, half, zone = text.str.extract_groups(STAMP).struct.unnest()
    hours = floats(hour)
    # Timetables go on past 24:00 and stopwatches for ever, but "45:10" is no hour and minute.
    hours[(hours >= 30) & second.is_null().to_numpy()] = np.nan
    twelve_hour = half.is_not_null().to_numpy() & (hours <= 12)
    hours = np.where(twelve_hour, hours % 12 + 12 * matches(half, "[pP]"), hours)
    seconds = np.nan_to_num(floats(second.str.replace(",", ".", literal=True)))
    time = HOUR * hours + 60 * floats(minute) + seconds
    return Stamps(time, date if 2 * date.count() > hour.count() else None, _offsets(zone))


def are_serial_times(values: Floats) -> bool:
    """Whether numbers are a spreadsheet's days, as shown by their all being whole seconds."""
    values = values[~np.isnan(values)]
    if len(values) < 3 or values.min() < SERIAL_DAYS.start or values.max() >= SERIAL_DAYS.stop:
        return False
    whole_seconds = np.abs(values * DAY - np.round(values * DAY)).max() < 0.01
    return bool(whole_seconds and (np.round(values, 3) != values).any())  # 0.005 days is whole by chance


def is_dated(table: Table, name: str) -> bool:
    """Whether a column's clock times come with their dates."""
    sample = table.sample()
    text = sample.text(name)
    if matches(text, STAMP).any():
        return stamps(sample, name).date is not None
    return are_serial_times(rough_floats(text))


def dates_in(table: Table, name: str) -> pl.Series:
    """A column of dates, without the times of day that spreadsheets add to them."""
    text = table.text(name)
    return text.str.extract(STAMP, 1).fill_null(text)


def timeline(
    table: Table, moments: Mapping[str, Stamps], date_order: str | None
) -> tuple[dict[str, Floats], Calendar, list[str]]:
    """Seconds since a midnight for each role, how the dates were read, and warnings."""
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
        shift, doubts = _to_the_wall(times, first - local, table.line)
        times, warnings = {role: time + shift for role, time in times.items()}, warnings + doubts
    return times, calendar, warnings


def _to_the_wall(times: Mapping[str, Floats], ahead: Floats, line: Lines) -> tuple[Floats, list[str]]:
    """What to add to each row to follow the changes of the clocks while nobody was there, and warnings."""
    arrival = times["arrival"]
    rows = np.flatnonzero(~np.isnan(arrival + ahead))
    rows = rows[np.argsort(arrival[rows], kind="stable")]
    shift = np.zeros(len(arrival))
    if not ahead[rows].any():
        return shift, []
    last = np.maximum.accumulate(np.fmax.reduce([time[rows] for time in times.values()]))
    changes = np.abs(np.diff(ahead[rows]))
    opens = np.append(
        True, (changes > 0) & (arrival[rows][1:] - last[:-1] >= np.maximum(_CLOSED, 2 * changes))
    )
    shift[rows] = ahead[rows][np.maximum.accumulate(np.where(opens, np.arange(len(rows)), 0))]
    if len(off := rows[shift[rows] != ahead[rows]]) == 0:
        return shift, []
    return shift, [
        f"The clocks change while the queue is open, at line {line[off[0]]}. Lengths of time are right, but "
        f"{len(off):,} arrivals keep to the earlier clock; for times of day, split the log there."
    ]


def _offsets(zone: pl.Series) -> Floats | None:
    if zone.count() == 0:
        return None
    seconds = {}
    for text in zone.drop_nulls().unique():
        digits = "".join(filter(str.isdigit, text)).ljust(4, "0")
        seconds[text] = (-1 if "-" in text else 1) * (HOUR * int(digits[:2]) + 60 * int(digits[2:]))
        seconds[text] += HOUR * _ZONES.get(text.upper(), 0)
    return floats(zone.replace_strict(seconds, default=None, return_dtype=pl.Float64))


def _without_dates(table: Table, time: Floats) -> tuple[Floats, list[str]]:
    """Times of day on one axis, and warnings. A day is added where the rows show that midnight passed."""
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
