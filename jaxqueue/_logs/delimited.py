"""Text with commas, semicolons, tabs, bars or spaces between its cells."""

import csv
import re
from collections import Counter
from dataclasses import replace

import numpy as np
import polars as pl

from jaxqueue._logs.header import below_header, find_header
from jaxqueue._logs.table import SAMPLE, Table, matches

_SEPARATORS = "\t;|,"  # a tie goes to the first, since commas may be decimal marks
_MOST_COLUMNS = 2000


def read_delimited(text: str) -> Table:
    if text.lstrip()[:1] in ("{", "<"):
        raise ValueError("the file looks like JSON, XML or HTML; save the table as CSV, Excel or Parquet")
    separator = _separator(_top(text))
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$|(?<= ) +", "", text)
    elif f'{separator} "' in text:
        text = text.replace(f'{separator} "', f'{separator}"')
    top = _top(text)
    widest = max(_width(line, separator) for line in top)
    if widest > _MOST_COLUMNS:
        raise ValueError(f"the file has {widest:,} columns; a log has a row for each customer")
    grid, spans = _grid(text, separator, widest + 1)  # a spare column shows the rows that overflow
    line = np.cumsum(spans) - spans + 1

    header = find_header(grid)
    named = widest
    if header is not None and spans[header] == 1 and line[header] <= len(top):
        named = _width(top[line[header] - 1], separator)
    table = below_header(grid, line, header)
    overflowing = np.any([matches(column, r"\S") for column in table.cells[:, named:]], axis=0)
    return replace(table, cells=table.cells[:, :named], separator=separator, overflowing=overflowing)


def _top(text: str) -> list[str]:
    return text[: 1 << 20].split("\n", SAMPLE)[:SAMPLE]


def _width(line: str, separator: str) -> int:
    return len(next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator))) or 1


def _separator(lines: list[str]) -> str:
    """The separator that cuts the most lines into equally many cells."""
    lines = [line for line in lines if line.strip()]

    def agreeing(separator: str) -> int:
        widths = Counter(_width(line, separator) for line in lines)
        return max((count for width, count in widths.items() if width > 1), default=0)

    best = max(_SEPARATORS, key=agreeing)
    return " " if 2 * agreeing(best) < agreeing(" ") else best


def _grid(text: str, separator: str, width: int) -> tuple[pl.DataFrame, np.ndarray]:
    """Every row as text, and the number of lines that each takes up."""
    # A header of our own gives every row the same width, however short a title is.
    data = (separator.join(map(str, range(width))) + "\n").encode() + text.encode(errors="replace")

    def read(quote: str | None) -> pl.DataFrame:
        return pl.read_csv(
            data, separator=separator, quote_char=quote, infer_schema=False, truncate_ragged_lines=True
        )

    try:
        grid = read('"')
        breaks = grid.select(pl.sum_horizontal(pl.all().str.count_matches("\n", literal=True)))
        spans = 1 + breaks.to_series().to_numpy().astype(np.int64)
        if spans.sum() == text.count("\n") + (not text.endswith("\n")):
            return grid, spans
    except pl.exceptions.PolarsError:
        pass
    # A stray quote, as in 12" pizza, must not swallow the rows after it.
    grid = read(None).select(pl.all().str.strip_chars('"'))
    return grid, np.ones(grid.height, np.int64)
