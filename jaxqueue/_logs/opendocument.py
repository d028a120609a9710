"""The sheets of an OpenDocument workbook, which fastexcel reads without its times of a day or more."""

import re
from typing import IO
from xml.etree import ElementTree

import numpy as np
import polars as pl

from jaxqueue._logs.limits import MOST_COLUMNS, check_sheet
from jaxqueue._logs.log import Lines
from jaxqueue._logs.sheet_extent import close_gaps

_TABLE, _OFFICE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{space}:1.0}}" for space in ("table", "office", "text")
)
_DURATION = re.compile(r"(-?)P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:(\d+)(\.\d+)?S)?")


def read_grids(content: IO[bytes]) -> dict[str, tuple[pl.DataFrame, Lines]]:
    """For each sheet in a content.xml, the text of the rows that hold any, and their numbers."""
    grids, name, height = {}, "", 0
    rows: list[tuple[range, dict[int, str]]] = []
    for event, element in ElementTree.iterparse(content, ("start", "end")):
        if element.tag == f"{_TABLE}table" and event == "start":
            name, height, rows = element.get(f"{_TABLE}name", ""), 0, []
        elif element.tag == f"{_TABLE}table":
            grids[name] = _grid(name, rows)
        elif element.tag == f"{_TABLE}table-row" and event == "end":
            above, height = height, height + _repeats(element, "rows")
            if cells := _cells(element):
                rows.append((range(above + 1, height + 1), cells))
            element.clear()
    return grids


def _grid(name: str, rows: list[tuple[range, dict[int, str]]]) -> tuple[pl.DataFrame, Lines]:
    used = sorted({column for _, cells in rows for column in cells})
    places = dict(zip(used, close_gaps(used), strict=True))
    span = range(min(places.values(), default=1), max(places.values(), default=0) + 1)
    check_sheet(name, sum(len(lines) for lines, _ in rows), len(span))
    columns: dict[int, list[str | None]] = {place: [None] * len(rows) for place in span}
    for row, (_, cells) in enumerate(rows):
        for column, text in cells.items():
            columns[places[column]][row] = text
    grid = pl.DataFrame([pl.Series(str(place), cells, pl.String) for place, cells in columns.items()])
    repeated = np.repeat(np.arange(len(rows)), [len(lines) for lines, _ in rows])
    return grid[repeated], np.array([line for lines, _ in rows for line in lines], np.int64)


def _cells(row: ElementTree.Element) -> dict[int, str]:
    """The text in each column, from 1, that has any."""
    cells: dict[int, str] = {}
    width = 0
    for cell in row:
        before, width = width, width + _repeats(cell, "columns")
        if text := _text(cell):
            cells |= dict.fromkeys(range(before + 1, min(width, before + MOST_COLUMNS) + 1), text)
    return cells


def _repeats(element: ElementTree.Element, what: str) -> int:
    count = element.get(f"{_TABLE}number-{what}-repeated", "1")
    return max(int(count), 1) if count.isdecimal() else 1


def _text(cell: ElementTree.Element) -> str:
    if time := _DURATION.fullmatch(cell.get(f"{_OFFICE}time-value", "")):
        sign, *fields, fraction = time.groups("")
        days, hours, minutes, seconds = (int(field or 0) for field in fields)
        minutes, seconds = divmod(((24 * days + hours) * 60 + minutes) * 60 + seconds, 60)
        return f"{sign}{minutes // 60:02}:{minutes % 60:02}:{seconds:02}{fraction}"
    for kind in ("date-value", "boolean-value", "string-value", "value"):
        if value := cell.get(f"{_OFFICE}{kind}"):
            return value
    return " ".join("".join(paragraph.itertext()) for paragraph in cell.findall(f"{_TEXT}p"))
