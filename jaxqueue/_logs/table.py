"""The `LogTable`, which holds a log's cells whatever they came from, and ways to quote them safely."""

import re
import shlex
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from jaxqueue._logs.log import Lines
from jaxqueue._logs.names import unit_of, words

Mask = NDArray[np.bool_]

SAMPLE_ROWS = 500  # rows that decide what a file or a column is
MISSING = r"(?i)^(|na|n/a|n\.a\.|<na>|nan|nat|null|none|nil|[-–—.?:_]+|#[a-z/0]+[!?]?)$"

# What a terminal would obey rather than show.
_COLOURS = r"\x1b\[[0-9;]*m"
_BREAKS = r"[\t-\r\x85\u2028\u2029]"
_DIRECTIONS = r"[\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069]"
_CONTROLS = r"[\x00-\x1f\x7f-\x9f]"
_REPLACEMENTS = {_COLOURS: "", _BREAKS: " ", _DIRECTIONS: "", _CONTROLS: "\ufffd"}


@dataclass(frozen=True)
class LogTable:
    """A log's cells under their column names, with the line that each row came from.

    A column holds numbers or text. Text that repeats is stored as categorical, to save memory.
    """

    cells: pl.DataFrame
    line: Lines
    units: Mapping[str, str] = field(default_factory=dict)  # from a row of units below the header
    separator: str | None = None  # of a text file
    decimal: str | None = None  # the decimal mark, if the user stated it
    overflowing: Mask | None = None  # rows with more cells than the header
    _texts: dict[str, pl.Series] = field(default_factory=dict, init=False)  # a sample's are asked for often

    @property
    def names(self) -> list[str]:
        return self.cells.columns

    def text(self, name: str) -> pl.Series:
        """Returns a column as trimmed text, null where a cell is empty or holds a word such as "NA"."""
        if name in self._texts:
            return self._texts[name]
        column = self.cells[name]
        text = column.cast(pl.String).str.strip_chars()
        if column.dtype.is_float():
            text = text.str.strip_suffix(".0")
        if (missing := text.str.contains(MISSING).fill_null(False)).any():
            text = text.set(missing, None)
        if len(text) <= SAMPLE_ROWS:
            self._texts[name] = text
        return text

    def heading(self, name: str) -> str:
        """Returns a column's name together with its cell in the row of units, if the table has that row."""
        return f"{name} {self.units.get(name, '')}"

    def stated_unit(self, name: str) -> str | None:
        """Returns the unit of time that a column's name states, or else the one in the row of units."""
        return unit_of(name) or unit_of(self.units.get(name, ""))

    def sample(self, among: Mask | None = None) -> "LogTable":
        """Returns up to `SAMPLE_ROWS` rows from all over the table, or from those in the mask `among`."""
        rows = np.arange(len(self.line)) if among is None else np.flatnonzero(among)
        if len(rows) > SAMPLE_ROWS:  # not at even steps, which could fall in time with a pattern in the rows
            rows = rows[np.sort(np.random.default_rng(0).choice(len(rows), SAMPLE_ROWS, replace=False))]
        return self.take(rows)

    def take(self, rows: Lines) -> "LogTable":
        """Returns the rows at these ascending positions."""
        if len(rows) == len(self.line):
            return self
        unbroken = len(rows) and rows[-1] - rows[0] < len(rows)
        cells = self.cells.slice(int(rows[0]), len(rows)) if unbroken else self.cells[rows]  # a slice is free
        overflowing = None if self.overflowing is None else self.overflowing[rows]
        return replace(self, cells=cells, line=self.line[rows], overflowing=overflowing)

    def on_lines(self, lines: Lines) -> "LogTable":
        """Returns the rows that came from these lines of the file."""
        return self.take(np.flatnonzero(np.isin(self.line, lines)))

    def only(self, names: Collection[str]) -> "LogTable":
        """Returns the table with only these columns."""
        return replace(self, cells=self.cells[[name for name in self.names if name in names]])

    def with_column(self, name: str, column: pl.Series) -> "LogTable":
        """Returns the table with this column added, or put in place of the one with its name."""
        return replace(self, cells=self.cells.with_columns(column.alias(name)))

    def find(self, name: str, flag: str) -> str:
        """Returns the column that the user named with `flag`, whatever the letter case or punctuation."""
        if name in self.names:
            return name
        alike = [column for column in self.names if "".join(words(column)) == "".join(words(str(name)))]
        if len(alike) != 1:
            raise ValueError(f"{flag}: there is no column {name!r}; the columns are {listing(self.names)}")
        return alike[0]

    def example(self, name: str, rows: Mask) -> str:
        """Quotes a column's cell in the first of these rows, with its line, for a message."""
        row = int(rows.argmax())
        return f"{str(self.cells[name][row]).strip()[:60]!r} on line {self.line[row]}"


def matches(text: pl.Series, pattern: str) -> Mask:
    """Returns a mask of the cells in which the pattern is found. A null cell never matches."""
    return text.str.contains(pattern).fill_null(False).to_numpy()


def printable(text: str) -> str:
    """Returns the text with its control characters removed or replaced."""
    for pattern, replacement in _REPLACEMENTS.items():
        text = re.sub(pattern, replacement, text)
    return text


def printable_cells(text: pl.Series) -> pl.Series:
    """Applies `printable` to each cell. If none needs it, the very same series is returned."""
    if text.str.contains("|".join(_REPLACEMENTS)).any():
        for pattern, replacement in _REPLACEMENTS.items():
            text = text.str.replace_all(pattern, replacement)
    return text


def is_repetitive(text: pl.Series) -> bool:
    """Returns whether a column has few enough values to be categorical, in a quarter of the memory."""
    return 2 * text.head(SAMPLE_ROWS).n_unique() < min(len(text), SAMPLE_ROWS)


def shell_option(flag: str, value: str) -> str:
    """Returns a flag and its value as they are typed in a shell, for a message."""
    return f"{flag} {shlex.quote(value)}"


def listing(items: Iterable[object], most: int = 30) -> str:
    """Returns the first few items, quoted and safe to print, for a message."""
    shown = [repr(printable(str(item))[:60]) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def distinct_names(names: Iterable[object]) -> list[str]:
    """Returns unique column names: a blank one is named as "column 3", a repeated one as "time (2)"."""
    taken: dict[str, None] = {}
    for position, given in enumerate(names, 1):
        name = base = " ".join(printable(str("" if given is None else given)).split()) or f"column {position}"
        count = 1
        while name in taken or name == "*" or (name.startswith("^") and name.endswith("$")):  # patterns
            count += 1
            name = f"{base} ({count})"
        taken[name] = None
    return list(taken)
