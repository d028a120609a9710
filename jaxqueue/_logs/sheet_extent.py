"""Keep a stray cell, far from the table, from taking the memory of all the empty cells between them.

fastexcel allocates the whole rectangle, and aborts the interpreter if it cannot.
"""

import io
import re
import struct
import zipfile
from pathlib import PurePosixPath
from xml.etree import ElementTree

import numpy as np

from jaxqueue._logs.limits import check_sheet
from jaxqueue._logs.log import Lines

_ADDRESS = rb"""(<(?:\w+:)?c\s[^>]*?\br=["'])([A-Z]{1,3})(\d{1,9})\b"""
_FILLED = re.compile(_ADDRESS + rb"[^>]*(?<!/)>(?!</)")
_BINARY_EXTENT = re.compile(rb"(?s)\x94\x01\x10(.{16})")  # the record BrtWsDim of an .xlsb sheet
_WIDEST_GAP = 8  # between columns; narrower ones stay, so that "column 3" is the third
_FEW_CELLS = 10_000


def without_gaps(data: bytes, sheet: str) -> tuple[bytes, Lines | None]:
    """A zipped workbook in which the sheet's far cells have moved up, and the number that each row had.

    The workbook is returned as it is, with None, if that would save little.
    """
    archive = zipfile.ZipFile(io.BytesIO(data))
    part = _part(archive, sheet)
    if part is None:  # then every sheet must be small enough
        for name in archive.namelist():
            rows, columns = _in_use(archive, name)
            check_sheet(sheet, max(rows, default=0), max(columns, default=0))
        return data, None
    rows, columns = _in_use(archive, part)
    places = close_gaps(columns)
    height, width = max(rows, default=0), max(columns, default=0)
    if height * width <= max(_FEW_CELLS, 1.2 * len(rows) * max(places, default=0)):
        check_sheet(sheet, height, width)
        return data, None
    check_sheet(sheet, len(rows), max(places))

    new_rows = {b"%d" % row: b"%d" % place for place, row in enumerate(rows, 1)}
    new_columns = {_letters(column): _letters(place) for column, place in zip(columns, places, strict=True)}

    def moved(cell: re.Match[bytes]) -> bytes:  # an empty cell may go anywhere, since it is passed over
        return cell[1] + new_columns.get(cell[2], b"A") + new_rows.get(cell[3], b"1")

    closed = io.BytesIO()
    with zipfile.ZipFile(closed, "w") as copy:
        for name in archive.namelist():
            copy.writestr(
                name, re.sub(_ADDRESS, moved, archive.read(name)) if name == part else archive.read(name)
            )
    return closed.getvalue(), np.array(rows)


def close_gaps(columns: list[int]) -> list[int]:
    """New places, from 1, for columns at these ascending places, with no wide gap between them."""
    gaps = np.diff(columns, prepend=0)
    return np.cumsum(np.where(gaps > _WIDEST_GAP, 1, gaps)).tolist()


def _part(archive: zipfile.ZipFile, sheet: str) -> str | None:
    """The XML file in the archive that holds a sheet, if it has one."""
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


def _in_use(archive: zipfile.ZipFile, part: str) -> tuple[list[int], list[int]]:
    """The rows and the columns that hold anything, from 1; of a binary sheet, only the last."""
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
    return sorted(rows), sorted(map(_number, columns))


def _number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(letters[::-1]))


def _letters(number: int) -> bytes:
    return _letters((number - 1) // 26) + bytes([ord("A") + (number - 1) % 26]) if number else b""
