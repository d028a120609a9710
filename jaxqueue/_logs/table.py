"""A log's cells under their column names, whatever they came from."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from jaxqueue._logs.column_names import words
from jaxqueue._logs.log import Lines

Mask = NDArray[np.bool_]

SAMPLE = 500  # rows that decide what a file or a column is
MISSING = r"(?i)^(|na|n/a|n\.a\.|<na>|nan|nat|null|none|nil|[-–—.?]+|#[a-z/0]+[!?]?)$"


@dataclass(frozen=True)
class Table:
    """Columns of text or of numbers, and where each row came from."""

    cells: pl.DataFrame
    line: Lines
    units: Mapping[str, str] = field(default_factory=dict)  # from a row of units below the header
    separator: str | None = None  # of a text file
    decimal: str | None = None  # the decimal mark, if the user stated it
    overflowing: Mask | None = None  # rows with more cells than the header

    @property
    def names(self) -> list[str]:
        return self.cells.columns

    def text(self, name: str) -> pl.Series:
        """A column as trimmed text, null where it holds nothing or a word for nothing."""
        column = self.cells[name]
        text = column.cast(pl.String).str.strip_chars()
        if column.dtype.is_float():
            text = text.str.strip_suffix(".0")
        return text.set(text.str.contains(MISSING).fill_null(False), None)

    def sample(self) -> "Table":
        """Some rows from all over the table."""
        if len(self.line) <= SAMPLE:
            return self
        # Not at even steps, which could fall in time with a pattern in the rows.
        return self.take(np.sort(np.random.default_rng(0).choice(len(self.line), SAMPLE, replace=False)))

    def take(self, rows: Lines) -> "Table":
        if len(rows) == len(self.line):
            return self
        overflowing = None if self.overflowing is None else self.overflowing[rows]
        return replace(self, cells=self.cells[rows], line=self.line[rows], overflowing=overflowing)

    def find(self, name: str, flag: str) -> str:
        """The column that the user means, in whatever letter case or punctuation."""
        if name in self.names:
            return name
        alike = [column for column in self.names if "".join(words(column)) == "".join(words(str(name)))]
        if len(alike) != 1:
            raise ValueError(f"{flag}: there is no column {name!r}; the columns are {listing(self.names)}")
        return alike[0]

    def example(self, name: str, rows: Mask) -> str:
        """The first of some cells, for a message."""
        row = int(rows.argmax())
        return f"{str(self.cells[name][row]).strip()[:60]!r} on line {self.line[row]}"


def matches(text: pl.Series, pattern: str) -> Mask:
    return text.str.contains(pattern).fill_null(False).to_numpy()


def listing(items: Iterable[object], most: int = 30) -> str:
    shown = [repr(str(item)[:60]) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def distinct_names(names: Iterable[object]) -> list[str]:
    """Name blank columns by their position and repeated ones by their count, as in "time (2)"."""
    taken: dict[str, None] = {}
    for position, given in enumerate(names, 1):
        name = base = " ".join(str("" if given is None else given).split()) or f"column {position}"
        count = 1
        while name in taken or name == "*" or (name.startswith("^") and name.endswith("$")):  # patterns
            count += 1
            name = f"{base} ({count})"
        taken[name] = None
    return list(taken)
