"""Find the header in a grid of text, below any titles and notes."""

import re

import polars as pl

from jaxqueue._logs.column_names import role_of, unit_of
from jaxqueue._logs.log import Lines
from jaxqueue._logs.table import MISSING, SAMPLE, Table, distinct_names

# A number, a date or a time, perhaps after a currency or a month; not "t1" or "tariff_0".
_VALUE = r"^(\W*\d|[A-Z]{3} ?\d|(Rp|R\$|kr)\W*\d|PT\d)|\d:\d\d|\d,? \d{4}$"


def find_header(grid: pl.DataFrame) -> int | None:
    """The row with the most names above the columns that hold values, or None if there is no such row."""
    top = grid.head(SAMPLE).select(pl.all().cast(pl.String).str.strip_chars())
    valued = [column for column in top if column.str.contains(_VALUE).any()] or top.get_columns()
    labels = pl.DataFrame(valued).select(
        pl.when(~pl.all().str.contains(_VALUE) & ~pl.all().str.contains(MISSING)).then(pl.all())
    )
    rows = [set(row) - {None} for row in labels.iter_rows()]
    scores = [len(row) + sum(role_of(name)[1] > 0 for name in row) for row in rows]
    best = max(range(len(rows)), key=scores.__getitem__, default=None)
    return best if best is not None and scores[best] >= min(2, len(valued)) else None


def below_header(grid: pl.DataFrame, line: Lines, header: int | None) -> Table:
    """The rows below the header, under its names. Without one they are "column 1", "column 2"..."""
    if header is None:
        return Table(_renamed(grid, [None] * grid.width), line)
    cells = _renamed(grid, list(grid.row(header)))
    units = _units(cells.slice(header + 1, 1))
    first = header + 1 + bool(units)
    return Table(cells.slice(first), line[first:], units)


def _renamed(grid: pl.DataFrame, names: list[str | None]) -> pl.DataFrame:
    return grid.rename(dict(zip(grid.columns, distinct_names(names), strict=True)))


def _units(row: pl.DataFrame) -> dict[str, str]:
    """The cells of a row, if they are units such as "min", "$" or "(local)" rather than values."""
    cells = {column.name: column[0] for column in row if len(column) and column[0]}
    if any(re.search(r"\d", cell) for cell in cells.values()):
        return {}
    marked = any(unit_of(cell) or re.search(r"[$€£¥(\[]|USD|EUR", cell) for cell in cells.values())
    return cells if marked else {}
