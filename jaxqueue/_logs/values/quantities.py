"""Reading columns of numbers and of durations. A cell that cannot be read becomes NaN."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxqueue._logs.log import Floats
from jaxqueue._logs.names import UNIT_WORDS
from jaxqueue._logs.table import LogTable, matches
from jaxqueue._units import SECONDS

_CURRENCY = (
    r"(?i:[a-z]{0,2}\p{Sc}|usd|eur|euros?|gbp|chf|jpy|cny|inr|aud|nzd|cad|brl|mxn|idr|sek|nok|dkk|pln|czk"
    r"|huf|zar|sgd|hkd|krw|gtq|rp|rs|rm|kr|zł|kč|dollars?)\.?"
)
_DIGITS = r"[\d.,]*\d(?:[\d.,'’]|\s\d{3})*(?:[eE][-+]?\d+)?"
NUMBER = rf"^[-+−]?(?:{_CURRENCY})?\s*[-+−]?{_DIGITS}\s*(?:{_CURRENCY})?$"

_FIELDS = (
    r"^(?<sign>-)?(?:(?<d>\d+)(?: days?,? |d ?|-))?"
    r"(?<a>\d+):(?<b>[0-5]?\d)(?::(?<c>[0-5]\d))?(?<part>[.,]\d+)?$"
)
_SPELLED_UNITS = ("days", "hours", "minutes", "seconds", "milliseconds")
_SPELLED = r"(?i)^(?:PT?)?{}$".format(
    "".join(rf"(?:(?<{u}>-?{_DIGITS})\s*(?:{UNIT_WORDS[u]})\.?\s*)?" for u in _SPELLED_UNITS)
)
LENGTH = f"{_FIELDS}|{_SPELLED}"


@dataclass(frozen=True)
class Durations:
    """A column of durations in `unit`, which is None if the column does not state it."""

    values: Floats
    unit: str | None
    sexagesimal: bool = False  # "1:30" is 1.5, of minutes or of hours


def read_numbers(table: LogTable, name: str) -> Floats:
    """Reads a column of numbers, with either decimal mark, separators between thousands or a currency."""
    column = table.cells[name]
    return floats(column) if column.dtype.is_numeric() else _parse_numbers(table, name, table.text(name))


def read_durations(table: LogTable, name: str) -> Durations:
    """Reads a column of durations, written as plain numbers, "1:30", "0:01:30" or "1 min 30 s"."""
    unit = table.stated_unit(name)
    if table.cells[name].dtype.is_numeric():
        return Durations(read_numbers(table, name), unit)
    text = table.text(name).str.replace(r"^(\d+)h([0-5]\d)$", "${1}:${2}:00")
    colons, plain = matches(text, ":").sum(), matches(text, NUMBER).sum()
    if colons > plain:
        return _colon_durations(text, unit)
    values = _parse_numbers(table, name, text)
    if plain == text.count() or not matches(text, _SPELLED).any():
        return Durations(values, unit)
    parts = text.str.extract_groups(_SPELLED).struct.unnest()
    if unit is None and plain > matches(text, _SPELLED).sum():
        return Durations(values, None)
    seconds = np.array([SECONDS[part.name] * _parse_numbers(table, name, part) for part in parts])
    bare = values * SECONDS[unit] if unit else np.where(values == 0, 0.0, np.nan)
    return Durations(np.where(np.isnan(seconds).all(axis=0), bare, np.nansum(seconds, axis=0)), "seconds")


def floats(column: pl.Series) -> Floats:
    """Casts a series to a NumPy array of floats, with NaN for whatever is not a plain number."""
    values = column.cast(pl.Float64, strict=False).to_numpy()
    return np.where(np.abs(values) < 1e100, values, np.nan)  # so that no sum or change of unit overflows


def rough_floats(text: pl.Series) -> Floats:
    """Reads numbers with either decimal mark, well enough to tell what kind of column they are.

    It never refuses an ambiguous number, so the values themselves are read by `read_numbers`.
    """
    return floats(text.str.replace(",", ".", literal=True))


def _colon_durations(text: pl.Series, unit: str | None) -> Durations:
    """Reads durations such as "1:30" and "2 days, 0:01:30", in a column whose heading states `unit`."""
    sign, days, a, b, c, part = text.str.extract_groups(_FIELDS).struct.unnest()
    signs = np.where(sign.is_null().to_numpy(), 1, -1)
    fraction = np.nan_to_num(floats(part.str.replace(",", ".", literal=True)))
    pairs = floats(a) + (floats(b) + fraction) / 60
    if c.count() == 0 and part.count() == 0:
        return Durations(signs * pairs, unit if unit in ("minutes", "hours") else None, sexagesimal=True)
    # Beside "1:02:10", or with a fraction, two fields are minutes and seconds.
    whole = 60 * floats(a) + floats(b)
    seconds = np.where(c.is_null().to_numpy(), whole, 60 * whole + floats(c)) + fraction
    return Durations(signs * (seconds + SECONDS["days"] * np.nan_to_num(floats(days))), "seconds")


def _parse_numbers(table: LogTable, name: str, text: pl.Series) -> Floats:
    """Reads `text`, which comes from the column `name`, as numbers with that column's decimal mark."""
    plain = text.cast(pl.Float64, strict=False).count() == text.count()
    if plain and _decimal_mark(table, name, text, priced=False) == ".":
        return floats(text)
    text = text.str.normalize("NFKC").str.replace("−", "-", literal=True).str.replace("(?i)^free$", "0")
    priced = bool(matches(text, _CURRENCY).any())
    text = text.str.replace_all(rf"\s*{_CURRENCY}\s*", "").str.replace_all(r"[\s'’](\d{3})", "$1")
    point = _decimal_mark(table, name, text, priced)
    group = "," if point == "." else "."
    grouped = rf"^[-+]?[1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}}([{point}]\d*)?$"
    values = floats(text.str.replace_all(group, "", literal=True).str.replace(point, ".", literal=True))
    return np.where(matches(text, f"[{group}]") & ~matches(text, grouped), np.nan, values)


def _decimal_mark(table: LogTable, name: str, text: pl.Series, priced: bool) -> str:
    """Returns the decimal mark that the user gave, that the column proves, or that the file proves.

    Raises:
        ValueError: if there are numbers such as "1,234", which may be read either way, and nothing settles
            it.
    """
    if table.decimal and matches(text, f"[{table.decimal}]").any():
        return table.decimal
    if mark := _proven_mark(text) or table.decimal:  # a workbook's own numbers have points, whatever its text
        return mark
    doubtful = matches(text, r"^[-+]?\d+[.,]\d{3}$")
    if not doubtful.any():
        return "."
    commas = matches(text, ",").any()
    if table.separator is not None and (commas or table.separator != ","):
        sample = table.sample()
        cells = pl.concat([sample.text(other) for other in sample.names])
        if mark := _proven_mark(cells):
            return mark
    if commas or priced or table.separator == ";":
        raise ValueError(
            f"in column {name!r}, {table.example(name, doubtful)} may have decimals or thousands; "
            "give the decimal mark with --decimal . or --decimal ,"
        )
    return "."


def _proven_mark(text: pl.Series) -> str | None:
    """Returns the decimal mark that more cells prove, as "1,5" and "1.234,50" do, or None if none does."""

    def proofs(point: str, group: str) -> int:
        p, g = f"[{point}]", f"[{group}]"
        forms = [
            rf"\d*{p}(\d{{1,2}}|\d{{4,}})",  # not three digits after it
            rf"(0?|\d{{4,}}){p}\d{{3}}",  # no group of thousands before it
            rf"\d*{p}\d+[eE][-+]?\d+",
            rf"\d{{1,3}}({g}\d{{3}})+({p}\d+|{g}\d{{3}})",  # the other mark separates thousands
        ]
        return int(matches(text, f"^[-+]?({'|'.join(forms)})$").sum())

    points, commas = proofs(".", ","), proofs(",", ".")
    return None if points == commas == 0 else "." if points >= commas else ","
