"""Excel and OpenDocument workbooks, each sheet of which is read as a grid of text and then as a table.

fastexcel reads Excel files. It allocates a sheet's whole rectangle and aborts the interpreter if it cannot,
so a stray cell far from the table is first moved close to it. OpenDocument files are parsed here, since
fastexcel loses their durations of a day or more.
"""

import io
import re
import struct
import zipfile
from collections.abc import Callable, Sequence
from pathlib import PurePosixPath
from typing import IO
from xml.etree import ElementTree

import fastexcel
import numpy as np
import polars as pl

from jaxqueue._logs.formats.grid import MOST_COLUMNS, below_header, check_sheet, find_header
from jaxqueue._logs.log import Lines
from jaxqueue._logs.table import LogTable, listing, printable

ZIP = b"PK\x03\x04"  # the first bytes of a zip archive, as of every workbook but .xls
EVERY_SHEET = "*"  # which no sheet may be called

# A time of day or a duration is stored as a moment near the start of the calendar, in 1900 or 1904.
_EPOCH_MOMENT = r"^(1899|190\d)-\d\d-\d\d \d\d:"

# The address of a cell in an .xlsx sheet, and a cell that has contents.
_ADDRESS = rb"""(<(?:\w+:)?c\s[^>]*?\br=["'])([A-Z]{1,3})(\d{1,9})\b"""
_FILLED = re.compile(_ADDRESS + rb"[^>]*(?<!/)>(?!</)")
_BINARY_EXTENT = re.compile(rb"(?s)\x94\x01\x10(.{16})")  # the record BrtWsDim of an .xlsb sheet
_WIDEST_GAP = 8  # between columns; narrower ones stay, so that "column 3" is the third
_FEW_CELLS = 10_000  # a sheet this small is never compacted

# OpenDocument's XML namespaces, and its ISO 8601 durations.
_TABLE, _OFFICE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{space}:1.0}}" for space in ("table", "office", "text")
)
_DURATION = re.compile(r"(-?)P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:(\d+)(\.\d+)?S)?")


def read_workbook(data: bytes, wanted: Sequence[str]) -> dict[str, LogTable]:
    """Returns the table on each `wanted` sheet, or on each sheet that holds data if none is named."""
    names, load = _open_workbook(data)
    if wanted and EVERY_SHEET not in wanted:
        grids = {name: load(name) for name in dict.fromkeys(_sheet_named(names, sheet) for sheet in wanted)}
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


def _open_workbook(data: bytes) -> tuple[list[str], Callable[[str], tuple[pl.DataFrame, Lines]]]:
    """Returns the sheets' names, and a function from a name to that sheet's grid and row numbers."""
    if data.startswith(ZIP) and "content.xml" in (archive := zipfile.ZipFile(io.BytesIO(data))).namelist():
        grids = _opendocument_grids(archive.open("content.xml"))
        return list(grids), grids.__getitem__
    book = _ExcelWorkbook(data)
    return book.names, book.grid


def _holds_data(grid: pl.DataFrame) -> bool:
    """Returns whether a column has digits in two rows, or a row below the first has two times."""
    times = grid.slice(1).select(pl.sum_horizontal(pl.lit(0), pl.all().str.contains(r"\d:\d\d")) > 1)
    return any(column.str.contains(r"\d").sum() > 1 for column in grid) or times.to_series().any()


def _sheet_named(names: list[str], wanted: str) -> str:
    """Returns the name of the sheet that the user means, whatever the letter case."""
    for name in names:
        if printable(name).strip().casefold() == printable(wanted).strip().casefold():
            return name
    raise ValueError(f"--sheet: there is no sheet {wanted!r}; the sheets are {listing(names)}")


class _ExcelWorkbook:
    """An .xlsx, .xlsb or .xls workbook, whose sheets are loaded only when they are asked for."""

    def __init__(self, data: bytes) -> None:
        self._data, self._book = data, fastexcel.read_excel(data)
        self.names = self._book.sheet_names

    def grid(self, name: str) -> tuple[pl.DataFrame, Lines]:
        """Returns a sheet as a grid of text, and the number of each of its rows."""
        # An .xls sheet is small whatever it holds.
        data, lines = _compact_sheet(self._data, name) if self._data.startswith(ZIP) else (self._data, None)
        book = self._book if lines is None else fastexcel.read_excel(data)

        def load(dtype: fastexcel.DType) -> pl.DataFrame:
            return book.load_sheet(name, header_row=None, skip_rows=0, dtypes=dtype).to_polars()

        grid = load("string")
        if cut := [c.name for c in grid if c.str.contains(r"^-?\d+\.\d{9}$").any()]:  # at nine decimals
            grid = _with_cells_replaced(
                grid, r"^-?\d+\.\d{5,}$", load("float")[cut].cast(pl.String).get_columns()
            )
        if early := [column.name for column in grid if column.str.contains(_EPOCH_MOMENT).any()]:
            grid = _with_cells_replaced(
                grid, _EPOCH_MOMENT, [_durations_as_text(column) for column in load("duration")[early]]
            )
        return grid, np.arange(1, grid.height + 1) if lines is None else lines[: grid.height]


def _with_cells_replaced(grid: pl.DataFrame, pattern: str, columns: list[pl.Series]) -> pl.DataFrame:
    """Returns the grid with the cells that match taken from `columns`, where those have a value."""
    return grid.with_columns(
        pl.coalesce(pl.when(pl.col(column.name).str.contains(pattern)).then(column), column.name)
        for column in columns
    )


def _durations_as_text(length: pl.Series) -> pl.Series:
    """Writes durations as "09:00:05", or as "30:00:00" for a day or more."""
    signed = pl.first().dt.total_milliseconds()
    sign, hours = pl.when(signed < 0).then(pl.lit("-")).otherwise(pl.lit("")), signed.abs() // 3_600_000
    rest = (signed.abs() % 3_600_000 * 1_000_000).cast(pl.Time).dt.to_string(":%M:%S%.f")
    text = sign + hours.cast(pl.String).str.zfill(2) + rest
    return length.to_frame().select(text.alias(length.name)).to_series()


def _compact_sheet(data: bytes, sheet: str) -> tuple[bytes, Lines | None]:
    """Returns a zipped workbook with one sheet's far cells moved close, and each row's former number.

    If that would save little, the workbook is returned as it is, with None.
    """
    archive = zipfile.ZipFile(io.BytesIO(data))
    part = _sheet_part(archive, sheet)
    if part is None:  # then every sheet must be small enough
        for name in archive.namelist():
            rows, columns = _filled_rows_and_columns(archive, name)
            check_sheet(sheet, max(rows, default=0), max(columns, default=0))
        return data, None
    rows, columns = _filled_rows_and_columns(archive, part)
    places = _close_column_gaps(columns)
    height, width = max(rows, default=0), max(columns, default=0)
    if height * width <= max(_FEW_CELLS, 1.2 * len(rows) * max(places, default=0)):
        check_sheet(sheet, height, width)
        return data, None
    check_sheet(sheet, len(rows), max(places))

    new_rows = {b"%d" % row: b"%d" % place for place, row in enumerate(rows, 1)}
    new_columns = {
        _column_letters(column): _column_letters(place) for column, place in zip(columns, places, strict=True)
    }

    def moved(cell: re.Match[bytes]) -> bytes:  # an empty cell may go anywhere, since it is passed over
        return cell[1] + new_columns.get(cell[2], b"A") + new_rows.get(cell[3], b"1")

    closed = io.BytesIO()
    with zipfile.ZipFile(closed, "w") as copy:
        for name in archive.namelist():
            copy.writestr(
                name, re.sub(_ADDRESS, moved, archive.read(name)) if name == part else archive.read(name)
            )
    return closed.getvalue(), np.array(rows)


def _close_column_gaps(columns: list[int]) -> list[int]:
    """Returns new positions from 1 for columns at these ascending ones, with no wide gap between."""
    gaps = np.diff(columns, prepend=0)
    return np.cumsum(np.where(gaps > _WIDEST_GAP, 1, gaps)).tolist()


def _sheet_part(archive: zipfile.ZipFile, sheet: str) -> str | None:
    """Returns the path of the file in the archive that holds a sheet, or None if no XML index lists it."""
    try:
        sheets, links = (
            ElementTree.fromstring(archive.read(f"xl/{part}"))
            for part in ("workbook.xml", "_rels/workbook.xml.rels")
        )
    except KeyError:
        return None
    files = {link.get("Id"): str(PurePosixPath("/xl", link.get("Target", "")))[1:] for link in links}
    for entry in sheets.iterfind(".//{*}sheet"):
        for key, link in entry.items():
            if entry.get("name") == sheet and key.endswith("}id") and files.get(link) in archive.namelist():
                return files[link]
    return None


def _filled_rows_and_columns(archive: zipfile.ZipFile, part: str) -> tuple[list[int], list[int]]:
    """Returns the numbers of a sheet's rows and columns that hold anything, from 1.

    Of an .xlsb sheet, only the last row and column that it declares are returned.
    """
    rows: set[int] = set()
    columns: set[bytes] = set()
    with archive.open(part) as file:
        if part.endswith(".bin"):
            record = _BINARY_EXTENT.search(file.read(1024)) if "sheets/" in part else None
            _, row, _, column = struct.unpack("<4I", record[1]) if record else (0, 0, 0, 0)
            return [row + 1], [column + 1]
        # The size that a sheet declares is no guide: it counts cells that have only a format.
        tail = b""
        while block := file.read(1 << 22):
            cells = _FILLED.findall(tail + block)
            rows.update(map(int, {row for _, _, row in cells}))
            columns.update(letters for _, letters, _ in cells)
            tail = block[-256:]
    return sorted(rows), sorted(map(_column_number, columns))


def _column_number(letters: bytes) -> int:
    """Returns the number of a column from its letters, such as 27 for AA."""
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(letters[::-1]))


def _column_letters(number: int) -> bytes:
    """Returns the letters of a column from its number, such as AA for 27."""
    return _column_letters((number - 1) // 26) + bytes([ord("A") + (number - 1) % 26]) if number else b""


def _opendocument_grids(content: IO[bytes]) -> dict[str, tuple[pl.DataFrame, Lines]]:
    """Returns, for each sheet in a content.xml, the grid of its filled rows and their numbers."""
    grids, name, height = {}, "", 0
    rows: list[tuple[range, dict[int, str]]] = []
    for event, element in ElementTree.iterparse(content, ("start", "end")):
        if element.tag == f"{_TABLE}table" and event == "start":
            name, height, rows = element.get(f"{_TABLE}name", ""), 0, []
        elif element.tag == f"{_TABLE}table":
            grids[name] = _opendocument_grid(name, rows)
        elif element.tag == f"{_TABLE}table-row" and event == "end":
            above, height = height, height + _repeat_count(element, "rows")
            if cells := _opendocument_cells(element):
                rows.append((range(above + 1, height + 1), cells))
            element.clear()
    return grids


def _opendocument_grid(name: str, rows: list[tuple[range, dict[int, str]]]) -> tuple[pl.DataFrame, Lines]:
    """Returns one sheet's grid and row numbers, given each row's cells and the lines that repeat it."""
    used = sorted({column for _, cells in rows for column in cells})
    places = dict(zip(used, _close_column_gaps(used), strict=True))
    span = range(min(places.values(), default=1), max(places.values(), default=0) + 1)
    check_sheet(name, sum(len(lines) for lines, _ in rows), len(span))
    columns: dict[int, list[str | None]] = {place: [None] * len(rows) for place in span}
    for row, (_, cells) in enumerate(rows):
        for column, text in cells.items():
            columns[places[column]][row] = text
    grid = pl.DataFrame([pl.Series(str(place), cells, pl.String) for place, cells in columns.items()])
    repeated = np.repeat(np.arange(len(rows)), [len(lines) for lines, _ in rows])
    return grid[repeated], np.array([line for lines, _ in rows for line in lines], np.int64)


def _opendocument_cells(row: ElementTree.Element) -> dict[int, str]:
    """Returns the text of a row's filled cells by the number of their column, from 1."""
    cells: dict[int, str] = {}
    width = 0
    for cell in row:
        before, width = width, width + _repeat_count(cell, "columns")
        if text := _opendocument_text(cell):
            cells |= dict.fromkeys(range(before + 1, min(width, before + MOST_COLUMNS) + 1), text)
    return cells


def _repeat_count(element: ElementTree.Element, what: str) -> int:
    """Returns how many "rows" or "columns" an OpenDocument element stands for."""
    count = element.get(f"{_TABLE}number-{what}-repeated", "1")
    return max(int(count), 1) if count.isdecimal() else 1


def _opendocument_text(cell: ElementTree.Element) -> str:
    """Returns a cell's stored value as text, or else the text that it shows."""
    if time := _DURATION.fullmatch(cell.get(f"{_OFFICE}time-value", "")):
        sign, *fields, fraction = time.groups("")
        days, hours, minutes, seconds = (int(field or 0) for field in fields)
        minutes, seconds = divmod(((24 * days + hours) * 60 + minutes) * 60 + seconds, 60)
        return f"{sign}{minutes // 60:02}:{minutes % 60:02}:{seconds:02}{fraction}"
    for kind in ("date-value", "boolean-value", "string-value", "value"):
        if value := cell.get(f"{_OFFICE}{kind}"):
            return value
    return " ".join("".join(paragraph.itertext()) for paragraph in cell.findall(f"{_TEXT}p"))
