"""Reading columns of clock times, with or without dates and time zones.

There is one parser, `read_clock_times`, for times with colons. Other spellings, such as "09.02.35" or 945,
are first rewritten with colons, by `with_usual_times` and `with_clock_numbers`.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxqueue._logs.log import Floats
from jaxqueue._logs.names import is_named, mentions, role_of, unit_of
from jaxqueue._logs.table import LogTable, listing, matches
from jaxqueue._logs.values.dates import SERIAL_DAYS
from jaxqueue._logs.values.quantities import floats, read_numbers, rough_floats
from jaxqueue._units import DAY, HOUR

_ZONES = (
    {"Z": 0.0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
    | {"EET": 2.0, "EEST": 3, "IST": 5.5, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
    | {"EST": -5.0, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
)
CLOCK_TIME = (
    r"(?i)^(?:(?<date>[^:]*[^:\s,])(?:T|[\s,_]+))??"
    r"(?<hour>[0-9]{1,3})[:h](?<minute>[0-5][0-9])(?::(?<second>[0-6][0-9](?:[.,][0-9]+)?))?"
    r"\s*(?:(?<half>[ap])\.?\s?m\.?)?\s*"
    rf"(?<zone>(?:UTC|GMT)?[-+][0-9]{{2}}(?::?[0-9]{{2}})?|{'|'.join(_ZONES)})?$"
)

_H, _M, _HALF = r"([01]?\d|2[0-4])", r"([0-5]\d)", r"(?i:\s*[ap]\.?\s?m\b\.?)"
_DAY = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:[0-2]\d|3[01])"
_DATE = r"(\d{1,4}[-./] ?\w{1,9}[-./] ?\d{1,4}\.?|.*\p{L}.* \d{4}|\d{8})"
_DOTTED = rf"^{_H}[.-]{_M}[.-]{_M}([.,]\d+)?({_HALF})?$"
_USUAL = (
    r"^-?\d*[.,]?\d+$|^([\d./-]{6,10}[ T])?\d+:\d\d(:\d\d(\.\d+)?)?$"  # a number, or a time as it should be
)
# Each pattern is replaced in turn, in the columns that it turns into clock times.
_SPELLINGS = {
    r"(?i)\s*\b(uhr|uur|klo?|pukul|o'clock|wib|wita|wit)\b\.?\s*": " ",
    r"(?i)(^|\s)(\d+:\d\d)\s*(h|hs|hrs?)\.?$": "${1}${2}:00",
    r"(?i)(:\d\d)\s*(h|hs|hrs?)\.?$": "${1}",
    r"(\d+)\s*[時时点시]\s*(\d\d)\s*[分분](?:\s*(\d\d)\s*[秒초])?$": "${1}:${2}:${3}",
    r"(?:上午|午前|오전)\s*([\d:]+)$": "${1} am",
    r"(?:下午|午後|오후)\s*([\d:]+)$": "${1} pm",
    rf"^{_DATE}(?:T|[\s,_-]+){_H}[.-]{_M}(?:[.-]{_M})?": "${1} ${2}:${3}:${4}",  # 13.3.2025 9.02.35
    _DOTTED: "${1}:${2}:${3}${4}${5}",
    rf"^{_H}(?:\.{_M})({_HALF})$": "${1}:${2}${3}",  # 9.02 am
    rf"(^|\s){_H}({_HALF})$": "${1}${2}:00${3}",  # 9 am
    rf"^({_DAY}|\d{{4}}-\d\d-\d\d)[T _-]([0-2]\d){_M}{_M}?": "${1} ${2}:${3}:${4}",  # 20250313T090235
    r"^(\d\d/\w{3}/\d{4}):": "${1} ",  # a web server's 13/Mar/2025:09:02:35
    r"^(.*\d) (\d\d?:[\d:.]+(?: [A-Z]{3,4}| [-+]\d{4})?) (\d{4})$": "${1} ${3} ${2}",  # Mar 13 09:02:35 2025
    r"(\d:\d\d:\d\d):(\d{3})$": "${1}.${2}",
    r"(\d:\d\d):(\D|$)": "${1}${2}",  # what the patterns above leave if there are no seconds
}
# These are also ways to write a length of time, so they are for the columns of moments alone.
_MOMENT_SPELLINGS = {
    rf"^({_DAY})([0-2]\d){_M}{_M}?(\.\d+)?$": "${1} ${2}:${3}:${4}${5}",  # 20250313090235
    rf"(?i)(^|\s){_H} ?h ?{_M} ?(?:m|min|mn|') ?(?:{_M} ?s?)?$": "${1}${2}:${3}:${4}",  # 9h02m35s
    r"(\d:\d\d):$": "${1}",
}
_SERIAL = r"^[3-6]\d{4}[.,]\d+$"  # a spreadsheet's date and time, as days since 1900
_UNIX_DAY = 25_569  # the first of 1970, as such a number
_CLOCK_HINT = "hh?mm(ss)?|military"
# Levels of evidence. A plain number passes for a clock time with chance 0.6, and n of them with 0.6**n.
_SURE, _LIKELY, _POSSIBLE = 20, 8, 3


@dataclass(frozen=True)
class ClockTimes:
    """A column of clock times, split into times of day, dates and offsets from UTC."""

    time: Floats  # seconds since midnight
    date: pl.Series | None = None  # as written
    offset: Floats | None = None  # seconds ahead of UTC


def read_clock_times(table: LogTable, name: str) -> ClockTimes:
    """Reads "9:05", "9:05:30.25 pm", "21.12.2018 10:20", ISO 8601 or a spreadsheet's serial numbers."""
    text = table.text(name)
    if not matches(text, CLOCK_TIME).any():
        days, fraction = np.divmod(read_numbers(table, name), 1)
        return ClockTimes(
            np.round(fraction * DAY), pl.Series(days).cast(pl.Int32, strict=False).cast(pl.String)
        )
    date, hour, minute, second, half, zone = text.str.extract_groups(CLOCK_TIME).struct.unnest()
    hours = floats(hour)
    # Timetables go on past 24:00 and stopwatches for ever, but "45:10" is no hour and minute.
    hours[(hours >= 30) & second.is_null().to_numpy()] = np.nan
    twelve_hour = half.is_not_null().to_numpy() & (hours <= 12)
    hours = np.where(twelve_hour, hours % 12 + 12 * matches(half, "[pP]"), hours)
    seconds = np.nan_to_num(floats(second.str.replace(",", ".", literal=True)))
    time = HOUR * hours + 60 * floats(minute) + seconds
    return ClockTimes(time, date if 2 * date.count() > hour.count() else None, _utc_offsets(zone))


def are_serial_times(values: Floats) -> bool:
    """Returns whether numbers look like a spreadsheet's times: days since 1900, to a whole second."""
    values = values[~np.isnan(values)]
    if len(values) < 3 or values.min() < SERIAL_DAYS.start or values.max() >= SERIAL_DAYS.stop:
        return False
    whole_seconds = np.abs(values * DAY - np.round(values * DAY)).max() < 0.01
    return bool(whole_seconds and (np.round(values, 3) != values).any())  # 0.005 days is whole by chance


def is_dated(table: LogTable, name: str) -> bool:
    """Returns whether a column's clock times come with their dates."""
    sample = table.sample()
    text = sample.text(name)
    if matches(text, CLOCK_TIME).any():
        return read_clock_times(sample, name).date is not None
    return are_serial_times(rough_floats(text))


def dates_in(table: LogTable, name: str) -> pl.Series:
    """Returns a column of dates as text, without the times of day that spreadsheets add to them."""
    text = table.text(name)
    return text.str.extract(CLOCK_TIME, 1).fill_null(text)


def _utc_offsets(zone: pl.Series) -> Floats | None:
    """Returns the seconds ahead of UTC for zones such as "CET" or "+01:00", or None if no cell has one."""
    if zone.count() == 0:
        return None
    seconds = {}
    for text in zone.drop_nulls().unique():
        digits = "".join(filter(str.isdigit, text)).ljust(4, "0")
        seconds[text] = (-1 if "-" in text else 1) * (HOUR * int(digits[:2]) + 60 * int(digits[2:]))
        seconds[text] += HOUR * _ZONES.get(text.upper(), 0)
    return floats(zone.replace_strict(seconds, default=None, return_dtype=pl.Float64))


def with_usual_times(table: LogTable) -> LogTable:
    """Returns the table with "09.02.35", "9.02 am", "20250313T090235" and the like given colons."""
    sample = table.sample()
    for name in table.names:
        text = sample.text(name).drop_nulls()
        odd = matches(text, r"\d") & ~matches(text, _USUAL)
        if odd.any() and not _are_dotted_dates(name, text):
            table = _respelled(table, name, text, _SPELLINGS)
        if matches(text, _SERIAL).any() and matches(text, CLOCK_TIME).any():
            table = table.with_column(name, _serials_as_text(table.text(name)))
    return table


def _serials_as_text(text: pl.Series) -> pl.Series:
    """Writes a spreadsheet's serial times as dates and times, for a column in which others were typed."""
    seconds = np.where(matches(text, _SERIAL), np.round((rough_floats(text) - _UNIX_DAY) * DAY), np.nan)
    moments = pl.from_epoch(pl.Series(seconds, nan_to_null=True).cast(pl.Int64), "s")
    return moments.dt.strftime("%Y-%m-%d %H:%M:%S").fill_null(text)


def with_clock_numbers(
    table: LogTable, sample: LogTable, names: Collection[str]
) -> tuple[LogTable, list[str]]:
    """Returns the table with moments such as 945, 9.45 or 94530 given colons, and warnings.

    Plain numbers look the same. They are taken for clock times if a heading says so, or if too many of them
    have minutes and seconds under 60 for that to be chance.

    Args:
        table: The table to rewrite.
        sample: The rows that decide.
        names: The columns of moments.
    """
    for name in names:
        table = _respelled(table, name, sample.text(name).drop_nulls(), _MOMENT_SPELLINGS)
    hinted = any(mentions(table.heading(name), _CLOCK_HINT) for name in names)
    if not hinted and any(_states_a_unit(table.heading(name)) for name in names):
        return table, []
    text = pl.concat([sample.text(name) for name in names]).drop_nulls()
    text = text.filter(matches(text, r"\d"))
    values = _as_number(text)
    if not (values > 0).any() or np.isnan(values).mean() > 0.02:
        return table, []
    values = np.unique(values[values > 0])
    whole = (values % 1 == 0).all()
    scale = 10_000 if not whole else 100 if np.median(values) < 2400 else 1  # to hours, minutes and seconds
    valid = ~np.isnan(_clock_fields(values * scale)[0])
    if valid.mean() < 0.98:
        return table, []

    hours, minutes, seconds = _clock_fields(values[valid] * scale)
    evidence = _base_sixty_evidence(hours, minutes) + _base_sixty_evidence(60 * hours + minutes, seconds)
    by_day = hours.min() >= 5  # whereas plain numbers mostly start near 0
    padded = matches(text, r"^0\d{3}").any() and matches(text, r"^(\d{4}|\d{6})$").all()
    marked = hinted or (padded and by_day)
    reading = f"{values[valid][-1]:g} is {hours[-1]:.0f}:{minutes[-1]:02.0f}:{seconds[-1]:02.0f}"
    if not marked and evidence < (_LIKELY if by_day or padded else _SURE):
        doubt = f"The times in {listing(names)} were read as plain numbers; if {reading}, add hhmm to a name."
        return table, [doubt] if by_day and evidence >= _POSSIBLE else []
    for name in names:
        table = table.with_column(name, _numbers_as_clock_times(table.text(name), scale))
    doubt = (
        f"The times in {listing(names)} were read as clock times, so that {reading}; "
        "if they are plain numbers, add their unit to the names, as in 'arrival (min)'."
    )
    return table, [] if marked else [doubt]


def _respelled(table: LogTable, name: str, sample: pl.Series, spellings: dict[str, str]) -> LogTable:
    """Returns the table with a column respelled, if that makes clock times of most cells of its `sample`."""
    before, used = matches(sample, CLOCK_TIME).sum(), {}
    for pattern, replacement in spellings.items():
        if matches(sample, pattern).any():
            used[pattern] = replacement
            sample = sample.str.replace(pattern, replacement).str.strip_chars()
    if not used or matches(sample, CLOCK_TIME).sum() < max(before, matches(sample, r"\d").sum() / 2):
        return table
    text = table.text(name)
    for pattern, replacement in used.items():
        text = text.str.replace(pattern, replacement).str.strip_chars()
    return table.with_column(name, text)


def _are_dotted_dates(name: str, text: pl.Series) -> bool:
    """Returns whether cells such as 13.03.25 are dates, by the name or by spanning only a few years."""
    cells = [re.fullmatch(r"(\d\d?)[.-](\d\d?)[.-](\d\d)", cell) for cell in text.unique()]
    fields = np.array([[int(field) for field in cell.groups()] for cell in cells if cell])
    if len(fields) == 0:
        return False
    timely = mentions(name, "time|hora|zeit|uhrzeit|heure|aika|tid|jam|waktu")
    if not timely and (mentions(name, "date|datum|fecha|day|tanggal") or is_named(name, "data|dia|pvm|dato")):
        return True
    orders = [(0, 1, 2), (1, 0, 2)] if timely or role_of(name)[0] else [(0, 1, 2), (1, 0, 2), (2, 1, 0)]
    return any(
        np.mean((day >= 1) & (day <= 31) & (month >= 1) & (month <= 12)) > 0.9 and np.ptp(year) <= 3
        for day, month, year in (fields.T[list(order)] for order in orders)
    )


def _states_a_unit(name: str) -> bool:
    """Returns whether a heading says that its numbers are plain. "Hours" does not, as in "0945 hours"."""
    return unit_of(name) not in (None, "hours") or mentions(name, "decimal")


def _as_number(text: pl.Series) -> Floats:
    """Reads cells as numbers, dropping the suffix of times such as "0945 hrs"."""
    return rough_floats(text.str.replace(r"(?i)^(\d{4})\s*(h|hrs)$", "${1}"))


def _clock_fields(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Splits numbers such as 94530 into hours, minutes and seconds. The hours are NaN for no such time."""
    rounded = np.round(values)
    hours, minutes, seconds = rounded // 10_000, rounded // 100 % 100, rounded % 100
    valid = (np.abs(values - rounded) < 1e-6) & (rounded >= 0) & (rounded <= 240_000)
    return np.where(valid & (minutes < 60) & (seconds < 60), hours, np.nan), minutes, seconds


def _base_sixty_evidence(larger: Floats, smaller: Floats) -> int:
    """Returns how many values the `smaller` field of a time takes, all of which are below 60.

    That is no evidence, and 0 is returned, unless the field has carried over into the `larger` one.
    """
    return len(np.unique(smaller)) if np.ptp(larger) > 0 and smaller.any() else 0


def _numbers_as_clock_times(text: pl.Series, scale: int) -> pl.Series:
    """Writes numbers as "09:45:30", given the `scale` that brings them to the form 94530."""
    fields = pl.DataFrame(
        _clock_fields(_as_number(text) * scale), ["h", "m", "s"], orient="col", nan_to_null=True
    )
    digits = pl.all().fill_nan(None).cast(pl.Int64, strict=False).cast(pl.String).str.zfill(2)
    return fields.select(pl.concat_str(digits, separator=":")).to_series().fill_null(text)
