"""Clock times that are written without colons, rewritten with them so that there is one form to read."""

import re
from collections.abc import Collection

import numpy as np
import polars as pl

from jaxqueue._logs.clock import STAMP
from jaxqueue._logs.column_names import is_named, mentions, role_of, unit_of
from jaxqueue._logs.log import Floats
from jaxqueue._logs.quantities import rough_floats
from jaxqueue._logs.table import Table, listing, matches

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
_HINT = "hh?mm(ss)?|military"
_SURE, _LIKELY, _POSSIBLE = 20, 8, 3  # so many plain numbers pass for clock times with chance 0.6**n


def with_usual_times(table: Table) -> Table:
    """The table in which "09.02.35", "9.02 am", "20250313T090235" and their like have colons."""
    sample = table.sample()
    for name in table.names:
        text = sample.text(name).drop_nulls()
        odd = matches(text, r"\d") & ~matches(text, _USUAL)
        if odd.any() and not _are_dotted_dates(name, text):
            table = _respelled(table, name, text, _SPELLINGS)
    return table


def with_clock_numbers(table: Table, sample: Table, names: Collection[str]) -> tuple[Table, list[str]]:
    """The table in which moments such as 945, 9.45 or 94530 have colons, and warnings.

    Args:
        table: What is rewritten.
        sample: The rows that decide.
        names: The columns of moments.
    """
    for name in names:
        table = _respelled(table, name, sample.text(name).drop_nulls(), _MOMENT_SPELLINGS)
    hinted = any(mentions(f"{name} {table.units.get(name, '')}", _HINT) for name in names)
    if not hinted and any(_states_a_unit(f"{name} {table.units.get(name, '')}") for name in names):
        return table, []
    text = pl.concat([sample.text(name) for name in names]).drop_nulls()
    text = text.filter(matches(text, r"\d"))
    values = _as_number(text)
    if not (values > 0).any() or np.isnan(values).mean() > 0.02:
        return table, []
    values = np.unique(values[values > 0])
    whole = (values % 1 == 0).all()
    scale = 10_000 if not whole else 100 if np.median(values) < 2400 else 1  # to hours, minutes and seconds
    valid = ~np.isnan(_fields(values * scale)[0])
    if valid.mean() < 0.98:
        return table, []

    hours, minutes, seconds = _fields(values[valid] * scale)
    evidence = _below_sixty(hours, minutes) + _below_sixty(60 * hours + minutes, seconds)
    by_day = hours.min() >= 5  # whereas plain numbers mostly start near 0
    padded = matches(text, r"^0\d{3}").any() and matches(text, r"^(\d{4}|\d{6})$").all()
    marked = hinted or (padded and by_day)
    reading = f"{values[valid][-1]:g} is {hours[-1]:.0f}:{minutes[-1]:02.0f}:{seconds[-1]:02.0f}"
    if not marked and evidence < (_LIKELY if by_day or padded else _SURE):
        doubt = f"The times in {listing(names)} were read as plain numbers; if {reading}, add hhmm to a name."
        return table, [doubt] if by_day and evidence >= _POSSIBLE else []
    for name in names:
        table = table.with_column(name, _with_colons(table.text(name), scale))
    doubt = (
        f"The times in {listing(names)} were read as clock times, so that {reading}; "
        "if they are plain numbers, add their unit to the names, as in 'arrival (min)'."
    )
    return table, [] if marked else [doubt]


def _respelled(table: Table, name: str, sample: pl.Series, spellings: dict[str, str]) -> Table:
    """The table with the column rewritten, if that makes clock times of most cells of the sample."""
    before, used = matches(sample, STAMP).sum(), {}
    for pattern, replacement in spellings.items():
        if matches(sample, pattern).any():
            used[pattern] = replacement
            sample = sample.str.replace(pattern, replacement).str.strip_chars()
    if not used or matches(sample, STAMP).sum() < max(before, matches(sample, r"\d").sum() / 2):
        return table
    text = table.text(name)
    for pattern, replacement in used.items():
        text = text.str.replace(pattern, replacement).str.strip_chars()
    return table.with_column(name, text)


def _are_dotted_dates(name: str, text: pl.Series) -> bool:
    """Whether cells such as 13.03.25 are dates: all could be, within a few years."""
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
    """Whether a name says that its numbers are plain. "Hours" does not, as in "0945 hours"."""
    return unit_of(name) not in (None, "hours") or mentions(name, "decimal")


def _as_number(text: pl.Series) -> Floats:
    return rough_floats(text.str.replace(r"(?i)^(\d{4})\s*(h|hrs)$", "${1}"))


def _fields(values: Floats) -> tuple[Floats, Floats, Floats]:
    """The hours, minutes and seconds of numbers such as 94530; the hours are NaN if there is no such time."""
    rounded = np.round(values)
    hours, minutes, seconds = rounded // 10_000, rounded // 100 % 100, rounded % 100
    valid = (np.abs(values - rounded) < 1e-6) & (rounded >= 0) & (rounded <= 240_000)
    return np.where(valid & (minutes < 60) & (seconds < 60), hours, np.nan), minutes, seconds


def _below_sixty(larger: Floats, smaller: Floats) -> int:
    """How many values a field takes without reaching 60. That says nothing unless it carries over."""
    return len(np.unique(smaller)) if np.ptp(larger) > 0 and smaller.any() else 0


def _with_colons(text: pl.Series, scale: int) -> pl.Series:
    fields = pl.DataFrame(_fields(_as_number(text) * scale), ["h", "m", "s"], orient="col", nan_to_null=True)
    digits = pl.all().fill_nan(None).cast(pl.Int64, strict=False).cast(pl.String).str.zfill(2)
    return fields.select(pl.concat_str(digits, separator=":")).to_series().fill_null(text)
