"""The sheets of an Excel workbook."""

import fastexcel
import numpy as np
import polars as pl

from jaxqueue._logs.compressed import ZIP
from jaxqueue._logs.log import Lines
from jaxqueue._logs.sheet_extent import without_gaps

# A time of day or a duration is stored as a moment near the start of the calendar, in 1900 or 1904.
_EARLY = r"^(1899|190\d)-\d\d-\d\d \d\d:"


class Workbook:
    """Loads a sheet only when it is asked for."""

    def __init__(self, data: bytes) -> None:
        self._data, self._book = data, fastexcel.read_excel(data)
        self.names = self._book.sheet_names

    def grid(self, name: str) -> tuple[pl.DataFrame, Lines]:
        """The text of a sheet's rows, and their numbers."""
        # An .xls sheet is small whatever it holds.
        data, lines = without_gaps(self._data, name) if self._data.startswith(ZIP) else (self._data, None)
        book = self._book if lines is None else fastexcel.read_excel(data)

        def load(dtype: fastexcel.DType) -> pl.DataFrame:
            return book.load_sheet(name, header_row=None, skip_rows=0, dtypes=dtype).to_polars()

        grid = load("string")
        if cut := [c.name for c in grid if c.str.contains(r"^-?\d+\.\d{9}$").any()]:  # at nine decimals
            grid = _replaced(grid, r"^-?\d+\.\d{5,}$", load("float")[cut].cast(pl.String).get_columns())
        if early := [column.name for column in grid if column.str.contains(_EARLY).any()]:
            grid = _replaced(grid, _EARLY, [_with_colons(column) for column in load("duration")[early]])
        return grid, np.arange(1, grid.height + 1) if lines is None else lines[: grid.height]


def _replaced(grid: pl.DataFrame, pattern: str, columns: list[pl.Series]) -> pl.DataFrame:
    """The grid in which the cells that match take their values from `columns`, where those have one."""
    return grid.with_columns(
        pl.coalesce(pl.when(pl.col(column.name).str.contains(pattern)).then(column), column.name)
        for column in columns
    )


def _with_colons(length: pl.Series) -> pl.Series:
    """Durations as "09:00:05", or "30:00:00" for a day or more."""
    signed = pl.first().dt.total_milliseconds()
    sign, hours = pl.when(signed < 0).then(pl.lit("-")).otherwise(pl.lit("")), signed.abs() // 3_600_000
    rest = (signed.abs() % 3_600_000 * 1_000_000).cast(pl.Time).dt.to_string(":%M:%S%.f")
    text = sign + hours.cast(pl.String).str.zfill(2) + rest
    return length.to_frame().select(text.alias(length.name)).to_series()
