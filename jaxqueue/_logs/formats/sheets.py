"""Joining the sheets of a workbook, such as one for each day, into one table."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import polars as pl

from jaxqueue._logs.formats.grid import check_shape
from jaxqueue._logs.log import Log
from jaxqueue._logs.table import LogTable, distinct_names, listing, shell_option
from jaxqueue._logs.values.clock import is_dated
from jaxqueue._logs.values.dates import are_weekdays, is_date, is_day, read_weekdays


@dataclass
class JoinedSheets:
    """A record of how sheets were joined. Row r of sheet s, from 1, is on line `s * stride + r`.

    With only one sheet, `sheets` is empty and the lines are its rows.
    """

    sheets: list[str] = field(default_factory=list)
    stride: int = 0
    date: str | None = None  # the column that was added to tell the days apart
    warnings: list[str] = field(default_factory=list)

    def description(self) -> dict[str, str]:
        """Returns an entry for `Log.columns` that explains the lines, if there are several sheets."""
        numbering = f"line {2 * self.stride + 5} is row 5 of the second"
        return {"sheets": f"{listing(self.sheets, 8)} ({numbering})"} if self.sheets else {}


def join_sheets(
    tables: Mapping[str, LogTable], find: Callable[[LogTable], dict[str, str]], chosen: bool
) -> tuple[LogTable, JoinedSheets]:
    """Puts the sheets that are logs below each other, under the first one's column names.

    Args:
        tables: The table on each sheet.
        find: Gives a table's column for each role, or raises ValueError.
        chosen: Whether the user asked for these sheets, and so says that they belong together.
    """
    if len(tables) == 1:
        return next(iter(tables.values())), JoinedSheets()
    roles, warnings = _logs_among(tables, find)
    names = list(roles)
    first = tables[names[0]]
    if len(names) == 1:
        return first, JoinedSheets(warnings=warnings)
    for name in names:
        if _stated_units(tables[name], roles[name]) != _stated_units(first, roles[names[0]]):
            raise ValueError(
                f"the sheets {names[0]!r} and {name!r} differ in their columns or units; give them the same "
                f"header, or choose one, as in {shell_option('--sheet', names[0])}"
            )

    grids = [_with_common_names(tables[name].cells, roles[name], roles[names[0]]) for name in names]
    check_shape(sum(grid.height for grid in grids), len({name for grid in grids for name in grid.columns}))
    cells = pl.concat(grids, how="diagonal_relaxed")
    stride = 10 ** max(len(str(tables[name].line[-1])) for name in names)
    line = np.concatenate([stride * place + tables[name].line for place, name in enumerate(names, 1)])
    date = None
    arrival = roles[names[0]].get("arrival") or roles[names[0]]["start"]
    if not is_dated(first, arrival) and not any("date" in found for found in roles.values()):
        date = distinct_names([*cells.columns, "sheet"])[-1]
        days = _sheet_dates(names, chosen, warnings)
        cells = cells.with_columns(pl.Series(date, days).gather(line // stride - 1))
    return replace(first, cells=cells, line=line), JoinedSheets(names, stride, date, warnings)


def overlap_warnings(joined: JoinedSheets, log: Log, chosen: bool) -> list[str]:
    """Returns a warning if sheets that the user chose overlap in time.

    Such sheets may be copies or separate queues, so if the user did not choose them, this raises ValueError.
    """
    if not joined.sheets:
        return []
    sheet = log.line // joined.stride
    spans = sorted((*log.arrival[sheet == place][[0, -1]], place) for place in np.unique(sheet))
    if all(earlier[1] < later[0] for earlier, later in pairwise(spans)):
        return []
    if not chosen:
        raise _choose_a_sheet(joined.sheets, "they overlap in time", "one queue")
    return ["The sheets overlap in time, and were read as one queue; no customer should be on two of them."]


def _logs_among(
    tables: Mapping[str, LogTable], find: Callable[[LogTable], dict[str, str]]
) -> tuple[dict[str, dict[str, str]], list[str]]:
    """Returns the columns by role of each sheet that is a log, and a warning about the other sheets."""
    by_header: dict[tuple[str, ...], dict[str, str]] = {}
    faults = {}
    for name, table in tables.items():
        try:
            if tuple(table.names) not in by_header:
                by_header[tuple(table.names)] = find(table)
        except ValueError as error:
            faults[name] = error
    roles = {
        name: by_header[key] for name, table in tables.items() if (key := tuple(table.names)) in by_header
    }
    if not roles:
        longest = max(faults, key=lambda name: len(tables[name].line))
        raise ValueError(f"on the sheet {longest!r}, {faults[longest]}")
    others = [name for name in tables if name not in roles]
    left_out = f"No log was found on {listing(others)}; to see why, give that sheet alone with --sheet."
    return roles, [left_out] if others else []


def _stated_units(table: LogTable, columns: Mapping[str, str]) -> dict[str, str | None]:
    """Returns the unit that a sheet states for each role but the server. Joined sheets must agree in it."""
    return {role: table.stated_unit(name) for role, name in columns.items() if role != "server"}


def _with_common_names(
    cells: pl.DataFrame, own: Mapping[str, str], common: Mapping[str, str]
) -> pl.DataFrame:
    """Renames a sheet's `own` columns to the `common` names for the same roles."""
    names = {own[role]: common[role] for role in own.keys() & common.keys()}
    cells = cells.drop(name for name in names.values() if name in cells.columns and name not in names)
    return cells.rename(names)


def _sheet_dates(names: list[str], chosen: bool, warnings: list[str]) -> list[str]:
    """Returns a date for each sheet: its name if that is a day, and otherwise its position.

    A warning is added to `warnings` if the positions are used.
    """
    texts = [name.strip() for name in names]
    if all(map(is_date, texts)) or (not any(map(is_date, texts)) and all(map(is_day, texts))):
        return texts
    if are_weekdays(texts) and len(read_weekdays(texts)) == len(texts):
        return texts
    if not chosen:
        raise _choose_a_sheet(names, "they have no dates", "a day each")
    warnings.append("The sheets have no dates, and were read as days in a row; if not, add a column 'date'.")
    return [str(place) for place in range(1, len(names) + 1)]


def _choose_a_sheet(names: list[str], doubt: str, together: str) -> ValueError:
    """Returns the error that asks the user to choose a sheet, or to say that they belong together."""
    return ValueError(
        f"the workbook has data on the sheets {listing(names)}; choose one with --sheet, since {doubt}. "
        f"Give, say, {shell_option('--sheet', names[0])}, or --sheet '*' if they are {together}"
    )
