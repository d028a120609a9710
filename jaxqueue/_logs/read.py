"""Read the log of a real queue."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxqueue._logs.abandonment import read_abandoned
from jaxqueue._logs.anomalies import anomalies
from jaxqueue._logs.column_names import SECONDS, role_of, unit_of
from jaxqueue._logs.columns import FLAGS, find_columns, tariff_columns
from jaxqueue._logs.dates import ORDERS
from jaxqueue._logs.log import DAY, Floats, Log, name_lines
from jaxqueue._logs.quantities import numbers
from jaxqueue._logs.rows import RowFilter, select_served
from jaxqueue._logs.sources import load_table
from jaxqueue._logs.table import Table
from jaxqueue._logs.times import read_times, service_and_wait


def read_log(
    source: Any,
    *,
    arrival: str | None = None,
    start: str | None = None,
    end: str | None = None,
    duration: str | None = None,
    wait: str | None = None,
    date: str | None = None,
    price_column: str | None = None,
    sheet: str | None = None,
    keep: Mapping[str, object] | None = None,
    unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
) -> Log:
    """Read a table with a row for each customer. Columns that are not named here are looked for.

    Args:
        source: The path of a CSV, TSV, text, Excel or Parquet file, a Polars or pandas data frame,
            or a list of Ciw records.
        arrival: The column of arrival times.
        start: The column of the times at which services start.
        end: The column of the times at which they end.
        duration: The column of their lengths.
        wait: The column of the waits before service.
        date: The column of dates, if the arrivals are times of day.
        price_column: The column of the prices paid.
        sheet: The name of a workbook's sheet.
        keep: For each column, the value, or a list of the values, of the rows to use.
        unit: The unit of times that state none, such as "minutes"; of "1:30", that of the first field.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        decimal: "." or ",", for numbers such as 1,234.

    Raises:
        ValueError: if the log cannot be read, or could be read in two ways. The message says what to
            change, and spells these keywords as flags: `--date-order` is `date_order`.
    """
    _check_options(keep, unit, date_order, decimal)
    table = replace(load_table(source, sheet), decimal=decimal)
    named = zip(FLAGS, (arrival, start, end, duration, wait, date, price_column), strict=True)
    given = {role: table.find(name, FLAGS[role]) for role, name in named if name is not None}

    row_filter = RowFilter(table)
    warnings = select_served(row_filter, keep or {})
    columns, remarks = find_columns(row_filter.narrow(), given)
    warnings += remarks
    if "date" in columns:
        warnings += _fill_dates(row_filter, table, columns["date"])
    whole, table = table, row_filter.table

    read = partial(read_times, unit=unit and unit_of(unit), date_order=date_order)
    times = read(row_filter, columns)
    service, waits = service_and_wait(row_filter, times, columns, given)
    price = _prices(row_filter, columns["price"]) if "price" in columns else None
    entries = tariff_columns(table)
    tariff = [_prices(row_filter, name) for name in entries]

    arrivals = times.values["arrival"]
    rows = np.flatnonzero(row_filter.used)
    rows = rows[np.lexsort([key[rows] for key in (waits, arrivals) if key is not None])]
    midnight = arrivals[rows[0]] // DAY * DAY if times.clock else 0.0
    taken = {role: f"{columns[role]} ({form})" for role, form in times.formats.items()}
    taken |= {role: columns[role] for role in ("price", "server") if role in columns}
    log = Log(
        arrival=arrivals[rows] - midnight,
        service=service[rows],
        wait=None if waits is None else waits[rows],
        price=None if price is None else price[rows],
        tariff=np.column_stack(tariff)[rows] if tariff else None,
        server=_labels(table, columns["server"])[rows] if "server" in columns else None,
        line=table.line[rows],
        clock=times.clock,
        weekday=None if times.weekday is None else (times.weekday + int(midnight // DAY)) % 7,
        arrival_is_start=waits is None and ("end" in columns or role_of(columns["arrival"])[0] == "start"),
        unit=times.unit,
        columns=taken | ({"tariff": ", ".join(entries)} if entries else {}),
        skipped=row_filter.skipped,
    )
    if len(row_filter.gave_up):
        if "date" in columns:
            whole = replace(whole, cells=whole.cells.with_columns(whole.text(columns["date"]).forward_fill()))
        abandoned = read_abandoned(whole, row_filter.gave_up, row_filter.balked, log, columns, read)
        log = replace(log, abandoned=abandoned)
    return replace(log, warnings=(*warnings, *times.warnings, *anomalies(log)))


def _check_options(keep: object, unit: str | None, date_order: str | None, decimal: str | None) -> None:
    if keep is not None and not isinstance(keep, Mapping):
        raise ValueError(f"keep must map columns to values, as in {{'outcome': 'served'}}, not be {keep!r}")
    if unit is not None and not (isinstance(unit, str) and unit_of(unit)):
        raise ValueError(f"--unit must be one of {', '.join(SECONDS)}, not {unit!r}")
    if date_order not in (None, *ORDERS):
        raise ValueError(f"--date-order must be one of {', '.join(ORDERS)}, not {date_order!r}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', not {decimal!r}")


def _fill_dates(row_filter: RowFilter, whole: Table, name: str) -> list[str]:
    """A date that is written once, or in a merged cell, holds for the rows below, kept or not."""
    table = row_filter.table
    blank = table.text(name).is_null().to_numpy()
    if not blank.any():
        return []
    dates = whole.text(name).forward_fill().gather(np.searchsorted(whole.line, table.line))
    row_filter.table = replace(table, cells=table.cells.with_columns(dates))
    return [f"There is no date on {name_lines(table.line[blank])}; the date above was taken."]


def _prices(row_filter: RowFilter, name: str) -> Floats:
    values = numbers(row_filter.table, name)
    row_filter.skip_unread(name, values, "name another column with --price-column")
    return values


def _labels(table: Table, name: str) -> np.ndarray:
    return table.text(name).str.strip_suffix(".0").fill_null("").to_numpy()
