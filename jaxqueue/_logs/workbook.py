"""The tables on the sheets of a workbook."""

import io
import zipfile
from collections.abc import Callable, Sequence

import polars as pl

from jaxqueue._logs.compressed import ZIP
from jaxqueue._logs.excel import Workbook
from jaxqueue._logs.header import below_header, find_header
from jaxqueue._logs.log import Lines
from jaxqueue._logs.opendocument import read_grids
from jaxqueue._logs.table import Table, listing, printable

EVERY_SHEET = "*"  # which no sheet may be called


def read_workbook(data: bytes, wanted: Sequence[str]) -> dict[str, Table]:
    """The table on each of the sheets that are wanted, or else on each that holds data."""
    names, load = _open(data)
    if wanted and EVERY_SHEET not in wanted:
        grids = {name: load(name) for name in dict.fromkeys(_named(names, sheet) for sheet in wanted)}
    else:
        grids = {name: load(name) for name in names}
        grids = (
            {name: sheet for name, sheet in grids.items() if _holds_data(sheet[0])}
            or {name: sheet for name, sheet in grids.items() if not sheet[0].is_empty()}
            or dict(list(grids.items())[:1])
        )
    for name, (grid, _) in grids.items():
        if grid.is_empty():
            others = listing(other for other in names if other != name)
            mend = f"choose among {others} with --sheet" if wanted and others else "give a workbook with rows"
            raise ValueError(f"the sheet {name!r} is empty; {mend}")
    return {
        printable(name): below_header(grid, line, find_header(grid)) for name, (grid, line) in grids.items()
    }


def _open(data: bytes) -> tuple[list[str], Callable[[str], tuple[pl.DataFrame, Lines]]]:
    """The names of the sheets, and a function from a name to that sheet's rows and their numbers."""
    if data.startswith(ZIP) and "content.xml" in (archive := zipfile.ZipFile(io.BytesIO(data))).namelist():
        grids = read_grids(archive.open("content.xml"))
        return list(grids), grids.__getitem__
    book = Workbook(data)
    return book.names, book.grid


def _holds_data(grid: pl.DataFrame) -> bool:
    """Whether a column has digits in two rows, or a row below the first has two times."""
    times = grid.slice(1).select(pl.sum_horizontal(pl.lit(0), pl.all().str.contains(r"\d:\d\d")) > 1)
    return any(column.str.contains(r"\d").sum() > 1 for column in grid) or times.to_series().any()


def _named(names: list[str], wanted: str) -> str:
    for name in names:
        if printable(name).strip().casefold() == printable(wanted).strip().casefold():
            return name
    raise ValueError(f"--sheet: there is no sheet {wanted!r}; the sheets are {listing(names)}")
