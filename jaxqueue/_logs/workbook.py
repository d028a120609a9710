"""A sheet of an Excel or OpenDocument workbook."""

import fastexcel
import numpy as np
import polars as pl

from jaxqueue._logs.header import below_header, find_header
from jaxqueue._logs.table import Table, listing

# A time without a date is stored as a moment on the first day of the spreadsheet's calendar.
_DAY_ZERO = r"^(1899-12-3[01]|1904-01-01) "
_PAST_DAY_ZERO = r"^1900-01-(\d\d) (\d\d)(:.*)$"


def read_workbook(data: bytes, sheet: str | int | None) -> Table:
    book = fastexcel.read_excel(data)
    name = _only_sheet(book) if sheet is None else _named_sheet(book.sheet_names, str(sheet))
    grid = _load(book, name, "string")
    if grid.is_empty():
        raise ValueError(
            f"the sheet {name!r} is empty; choose among {listing(book.sheet_names)} with --sheet"
        )
    if any(column.str.contains(r"^-?\d+\.\d{9}$").any() for column in grid):  # text is cut at nine decimals
        exact = _load(book, name, "float").cast(pl.String)
        grid = grid.with_columns(
            pl.when(column.str.contains(r"^-?\d+\.\d{5,}$")).then(exact[column.name]).otherwise(column)
            for column in grid
        )
    grid = grid.select(_without_day_zero(pl.col(name)).alias(name) for name in grid.columns)
    return below_header(grid, np.arange(1, grid.height + 1), find_header(grid))


def _load(book: fastexcel.ExcelReader, name: str, dtype: fastexcel.DType) -> pl.DataFrame:
    return book.load_sheet(name, header_row=None, skip_rows=0, dtypes=dtype).to_polars()


def _only_sheet(book: fastexcel.ExcelReader) -> str:
    """The one sheet with data: two rows or more that have digits in them."""

    def holds_data(name: str) -> bool:
        grid = _load(book, name, "string")
        return any(column.str.contains(r"\d").sum() > 1 for column in grid)

    names = book.sheet_names
    filled = list(filter(holds_data, names)) if len(names) > 1 else names
    if len(filled) > 1:
        raise ValueError(f"the workbook has data on the sheets {listing(filled)}; choose one with --sheet")
    return (filled or names)[0]


def _named_sheet(names: list[str], wanted: str) -> str:
    for name in names:
        if name.strip().casefold() == wanted.strip().casefold():
            return name
    raise ValueError(f"--sheet: there is no sheet {wanted!r}; the sheets are {listing(names)}")


def _without_day_zero(cell: pl.Expr) -> pl.Expr:
    """Write times as "12:00:05", and those of a day or more as "30:00:00"."""
    day, hour, rest = (cell.str.extract(_PAST_DAY_ZERO, group) for group in (1, 2, 3))
    hours = 24 * day.cast(pl.Int64, strict=False) + hour.cast(pl.Int64, strict=False)
    return pl.coalesce(hours.cast(pl.String) + rest, cell.str.replace(_DAY_ZERO, ""))
