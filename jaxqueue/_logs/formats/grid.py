"""What all formats share: the limits on a log's size, and the search for the header in a grid of text.

A grid is a frame of text with a row for each row of the file, titles and header included. Each size is
checked before the memory for it is taken.
"""

import re

import polars as pl

from jaxqueue._logs.log import Lines
from jaxqueue._logs.names import role_of, unit_of
from jaxqueue._logs.table import MISSING, SAMPLE_ROWS, LogTable, distinct_names

MOST_BYTES = 500_000_000
MOST_ROWS = 10_000_000
MOST_COLUMNS = 2000
MOST_CELLS = 200_000_000
MOST_SHEET_CELLS = 64_000_000  # fewer, since an empty one takes as much memory as any

# A number, a date or a time, perhaps after a currency or a month; not "t1" or "tariff_0".
_VALUE = r"^(\W*\d|[A-Z]{3} ?\d|(Rp|R\$|kr)\W*\d|PT\d)|\d:\d\d|\d,? \d{4}$"


def check_size(size: int, most: int, what: str, mend: str = "take a shorter period") -> None:
    """Raises ValueError, with the `mend`, if the log has more than `most` of `what`."""
    if size > most:
        raise ValueError(f"the log has {size:,} {what}, and the limit is {most:,}; {mend}")


def check_shape(rows: int, columns: int) -> None:
    """Raises ValueError if a table has too many rows or cells."""
    check_size(rows, MOST_ROWS, "rows")
    what = f"cells, in {rows:,} rows of {columns:,}"
    check_size(rows * columns, MOST_CELLS, what, "delete the columns that are not needed")


def check_sheet(name: str, rows: int, columns: int) -> None:
    """Raises ValueError if a workbook's sheet has too many cells, counting the empty ones."""
    what = f"cells, in {rows:,} rows of {columns:,} on the sheet {name!r}"
    check_size(
        rows * columns, MOST_SHEET_CELLS, what, "delete the cells that are not needed, or save it as CSV"
    )


def find_header(grid: pl.DataFrame) -> int | None:
    """Returns the index of the header row, or None if the grid has none.

    The header is the row with the most names above the columns that hold values, so titles and notes lose.
    """
    top = grid.head(SAMPLE_ROWS).select(pl.all().cast(pl.String).str.strip_chars())
    valued = [column for column in top if column.str.contains(_VALUE).any()] or top.get_columns()
    labels = pl.DataFrame(valued).select(
        pl.when(~pl.all().str.contains(_VALUE) & ~pl.all().str.contains(MISSING)).then(pl.all())
    )
    rows = [set(row) - {None} for row in labels.iter_rows()]
    scores = [len(row) + sum(role_of(name)[1] > 0 for name in row) for row in rows]
    best = max(range(len(rows)), key=scores.__getitem__, default=None)
    return best if best is not None and scores[best] >= min(2, len(valued)) else None


def below_header(grid: pl.DataFrame, line: Lines, header: int | None) -> LogTable:
    """Returns the table below the header. With no header, its columns are "column 1", "column 2"..."""
    if header is None:
        return LogTable(_renamed(grid, [None] * grid.width), line)
    cells = _renamed(grid, list(grid.row(header)))
    units = _unit_row(cells.slice(header + 1, 1))
    first = header + 1 + bool(units)
    return LogTable(cells.slice(first), line[first:], units)


def _renamed(grid: pl.DataFrame, names: list[str | None]) -> pl.DataFrame:
    """Returns the grid under these column names, made distinct."""
    return grid.rename(dict(zip(grid.columns, distinct_names(names), strict=True)))


def _unit_row(row: pl.DataFrame) -> dict[str, str]:
    """Returns a row's cells by column if they are units such as "min", "$" or "(local)", and otherwise {}."""
    cells = {column.name: column[0] for column in row if len(column) and column[0]}
    if any(re.search(r"\d", cell) for cell in cells.values()):
        return {}
    marked = any(unit_of(cell) or re.search(r"[$€£¥(\[]|USD|EUR", cell) for cell in cells.values())
    return cells if marked else {}
