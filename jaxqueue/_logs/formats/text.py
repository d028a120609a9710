"""Text files with commas, semicolons, tabs, bars or spaces between their cells, and perhaps comments.

A comment is a line that starts with #, ;, % or // and is no part of the table.
"""

import csv
import re
from collections import Counter
from dataclasses import replace

import numpy as np
import polars as pl

from jaxqueue._logs.formats.grid import (
    MOST_COLUMNS,
    MOST_ROWS,
    below_header,
    check_shape,
    check_size,
    find_header,
)
from jaxqueue._logs.log import Lines
from jaxqueue._logs.names import role_of
from jaxqueue._logs.table import SAMPLE_ROWS, LogTable, is_repetitive, matches

_SEPARATORS = "\t;|,"  # a tie goes to the first, since commas may be decimal marks
_SPARE_COLUMNS = 4  # the most columns that are read beyond the last that is in use

_COMMENT_MARK = r" *(?:#+|;+|%+|//+)"
_COMMENT_LINE = re.compile(rf"(?m)^({_COMMENT_MARK})(?![\d#;%/])(.*)$")


def read_delimited(text: str) -> LogTable:
    """Returns the table in a text file, after finding its separator, its header and its width."""
    if re.match(r"\s*[{<]", text):
        raise ValueError("the file looks like JSON, XML or HTML; save the table as CSV, Excel or Parquet")
    rows = text.count("\n")
    check_size(rows, MOST_ROWS, "rows")
    separator = _detect_separator(_uncommented(_first_lines(text)))
    text = _without_comments(text, _first_lines(text), separator)
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$|(?<= ) +", "", text)
    elif f'{separator} "' in text:
        text = text.replace(f'{separator} "', f'{separator}"')

    # The top of the file tells the width of the table, which that of a title must not set.
    top = _first_lines(text)
    written = np.array([_cell_count(line, separator) for line in top])
    filled = np.array([_cell_count(line.rstrip(f"{separator} "), separator) for line in top])
    usual = int(np.median(filled[filled > 1])) if filled.max() > 1 else 1
    check_size(usual, MOST_COLUMNS, "columns", "a log has a row for each customer")
    widest = min(written.max(), filled.max() + _SPARE_COLUMNS, MOST_COLUMNS)
    grid, line = _parse_grid("\n".join(top), separator, [False] * (widest + 1))
    header = find_header(grid[:, :widest])
    named = widest
    if header is not None and not any("\n" in (cell or "") for cell in grid.row(header)):
        named = min(written[line[header] - 1], filled[line[header] - 1 :].max() + _SPARE_COLUMNS, widest)

    width = min(named + _SPARE_COLUMNS, widest + 1)  # the spare columns show the rows that overflow
    check_shape(rows, int(named))
    grid, line = _parse_grid(
        text, separator, [rows > SAMPLE_ROWS and is_repetitive(column) for column in grid[:, :width]]
    )
    table = below_header(grid, line, find_header(grid))
    spare = [matches(column.cast(pl.String), r"\S") for column in table.cells[:, named:]]
    return replace(
        table, cells=table.cells[:, :named], separator=separator, overflowing=np.any(spare, axis=0)
    )


def _first_lines(text: str) -> list[str]:
    """Returns the lines at the top of the text, from which its layout is judged."""
    return text[: 1 << 20].split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS]


def _cell_count(line: str, separator: str) -> int:
    """Returns how many cells a line has, allowing for quotes."""
    return len(next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator))) or 1


def _detect_separator(lines: list[str]) -> str:
    """Returns the separator that cuts the most lines into equally many cells."""
    lines = [line for line in lines if line.strip()]

    def agreeing(separator: str) -> int:
        widths = Counter(_cell_count(line, separator) for line in lines)
        return max((count for width, count in widths.items() if width > 1), default=0)

    best = max(_SEPARATORS, key=agreeing)
    return " " if 2 * agreeing(best) < agreeing(" ") else best


def _parse_grid(text: str, separator: str, categorical: list[bool]) -> tuple[pl.DataFrame, Lines]:
    """Returns the text as a grid, and the line on which each of its rows starts.

    The grid has a column for each entry of `categorical`, which says how to store it. Further cells are
    dropped.
    """
    schema = {str(place): pl.Categorical if small else pl.String for place, small in enumerate(categorical)}
    # A header of our own gives every row the same width, however short a title is.
    data = (separator.join(schema) + "\n").encode() + text.encode(errors="replace")

    def read(quote: str | None) -> pl.DataFrame:
        return pl.read_csv(
            data, separator=separator, quote_char=quote, schema=schema, truncate_ragged_lines=True
        )

    try:
        grid = read('"')
        spans = np.ones(grid.height, np.int64)
        for column in grid if '"' in text else ():
            spans += column.cast(pl.String).str.count_matches("\n", literal=True).fill_null(0).to_numpy()
        if spans.sum() == text.count("\n") + (not text.endswith("\n")):
            return grid, np.cumsum(spans) - spans + 1
    except pl.exceptions.PolarsError:
        pass
    # A stray quote, as in 12" pizza, must not swallow the rows after it.
    grid = pl.DataFrame([c.cast(pl.String).str.strip_chars('"').cast(c.dtype) for c in read(None)])
    return grid, np.arange(1, grid.height + 1)


def _uncommented(lines: list[str]) -> list[str]:
    """Returns the lines that are surely not comments, or `lines` itself if none of those has a digit."""
    plain = [line for line in lines if line.strip() and not _COMMENT_LINE.match(line)]
    return plain if any(re.search(r"\d", line) for line in plain) else lines


def _without_comments(text: str, top: list[str], separator: str) -> str:
    """Returns the text with its comments as empty lines. A header written as a comment stays."""
    plain = _uncommented(top)
    if plain is top:
        return text

    def cells(line: str) -> list[str]:
        return line.split(None if separator == " " else separator)

    width = Counter(len(cells(line)) for line in plain).most_common(1)[0][0]
    table_begins = sum(len(line) + 1 for line in top[: top.index(plain[0])])

    def kept(match: re.Match[str]) -> str:
        """Returns what is left of a line that starts like a comment."""
        line, mark, rest = match[0], match[1], match[2]
        above = match.start() < table_begins
        roles = sum(role_of(cell)[1] > 0 for cell in cells(rest)) if above else 0
        if separator == " ":
            if roles and width in (len(cells(rest)), len(cells(line))):
                return rest if len(cells(rest)) == width else line
            return "" if above or rest[:1] in ("", " ") else line
        if above and separator not in mark:
            is_last = not text[match.end() : table_begins].strip()
            return line if roles > 1 or (is_last and len(cells(line)) == width) else ""
        return line if separator in line or '"' in line else ""

    return _COMMENT_LINE.sub(kept, text)
