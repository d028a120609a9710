"""`read_log`, which takes a table through each step from its cells to a `Log`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxqueue._logs.columns import FLAGS, MOMENTS, find_columns, tariff_columns
from jaxqueue._logs.customers.abandonment import may_tell_the_wait, read_abandoned
from jaxqueue._logs.customers.menu import menu_column
from jaxqueue._logs.customers.placeholders import without_placeholders
from jaxqueue._logs.customers.selection import RowFilter, select_served
from jaxqueue._logs.customers.times import TimeColumns, read_times, service_and_wait
from jaxqueue._logs.derived.anomalies import anomaly_warnings
from jaxqueue._logs.formats.sheets import join_sheets, overlap_warnings
from jaxqueue._logs.formats.sources import load_tables
from jaxqueue._logs.log import Floats, Log
from jaxqueue._logs.names import is_named, unit_of
from jaxqueue._logs.table import LogTable, Mask
from jaxqueue._logs.values.clock import dates_in, is_dated, with_clock_numbers, with_usual_times
from jaxqueue._logs.values.dates import ORDERS, SERIAL_DAYS, is_date
from jaxqueue._logs.values.quantities import read_numbers
from jaxqueue._logs.values.timeline import WEEK_COLUMN, read_row_dates
from jaxqueue._units import DAY, SECONDS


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
    sheet: str | Sequence[str] | None = None,
    keep: Mapping[str, object] | None = None,
    unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
) -> Log:
    """Read a table with a row for each customer. Columns that are not named here are looked for.

    Args:
        source: The path of a CSV, TSV, text, Excel, OpenDocument or Parquet file, which may be
            compressed; a Polars or pandas data frame; or a list of Ciw records.
        arrival: The column of arrival times.
        start: The column of the times at which services start.
        end: The column of the times at which they end.
        duration: The column of their lengths.
        wait: The column of the waits before service.
        date: The column of dates, if the arrivals are times of day.
        price_column: The column of the prices paid.
        sheet: The name of a workbook's sheet, a list of names, or "*" for every sheet.
        keep: For each column, the value, or a list of the values, of the rows to use.
        unit: The unit of times that state none, such as "minutes"; of "1:30", that of the first field.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        decimal: "." or ",", for numbers such as 1,234.

    Raises:
        ValueError: if the log cannot be read, or could be read in two ways. The message says what to
            change, and spells these keywords as flags: `--date-order` is `date_order`.
    """
    _check_options(keep, unit, date_order, decimal)
    sheets = [] if sheet is None else sheet if isinstance(sheet, list | tuple) else [sheet]
    named = dict(zip(FLAGS, (arrival, start, end, duration, wait, date, price_column), strict=True))

    def given_in(table: LogTable) -> dict[str, str]:
        return {role: table.find(name, FLAGS[role]) for role, name in named.items() if name is not None}

    # Load one table, from however many sheets.
    table, joined = join_sheets(
        {
            name: with_usual_times(replace(table, decimal=decimal))
            for name, table in load_tables(source, [str(name) for name in sheets]).items()
        },
        lambda table: find_columns(table, given_in(table))[0],
        chosen=bool(sheets),
    )
    given = given_in(table) | ({"date": joined.date} if joined.date else {})

    # Only the rows of the served decide which column is which, and how each is read.
    row_filter = RowFilter(table)
    warnings = joined.warnings + select_served(row_filter, keep or {})
    columns, doubts = find_columns(table.sample(row_filter.used), given)
    only_starts = "arrival" not in columns
    columns = {"arrival": columns.get("arrival") or columns["start"]} | columns
    if "price" in columns:
        columns |= menu_column(table, row_filter.used, columns)
    table = row_filter.table = table.only(_needed_columns(table, columns))  # to free the memory of the others
    table, weekday, remarks = _normalised(table, columns, row_filter.used)
    warnings += doubts + remarks
    row_filter.go_on_with(table)

    read = partial(read_times, unit=unit and unit_of(unit), date_order=date_order)
    times = read(row_filter, columns)
    if times.clock and weekday is not None:
        times.weekday = weekday
    log = _log_of_served(row_filter, times, columns, given, only_starts)
    abandoned, doubts = read_abandoned(table, row_filter.gave_up, row_filter.balked, log, columns, read)
    return replace(
        log,
        abandoned=abandoned,
        columns={**joined.description(), **log.columns},
        warnings=(
            *warnings,
            *overlap_warnings(joined, log, bool(sheets)),
            *times.warnings,
            *anomaly_warnings(log),
            *doubts,
        ),
    )


def _needed_columns(table: LogTable, columns: Mapping[str, str]) -> list[str]:
    """Returns the columns that have a role, and those that may date a row or time an abandonment."""
    others = [name for name in table.names if may_tell_the_wait(name) or is_named(name, WEEK_COLUMN)]
    return [*columns.values(), *tariff_columns(table), *others]


def _normalised(
    table: LogTable, columns: dict[str, str], served: Mask
) -> tuple[LogTable, int | None, list[str]]:
    """Rewrites the table's times and dates in their usual forms, and empties the placeholders.

    The rows of those who gave up are rewritten too, but only those of the `served` decide how. A column of
    dates that tells no days apart is removed from `columns`.

    Returns:
        The new table, the weekday of its first day if it names weekdays, and warnings.
    """
    moments = list(dict.fromkeys(columns[role] for role in MOMENTS if role in columns))
    table, warnings = with_clock_numbers(table, table.sample(served), moments)
    table, placeholders = without_placeholders(table, columns, served)
    # Weekdays or numbered days cannot be set against the calendar dates of another column.
    if "date" in columns and any(is_dated(table, name) for name in moments):
        texts = dates_in(table.sample(served), columns["date"]).drop_nulls().unique()
        if not any(
            is_date(text) and not (text.isdigit() and int(text) < SERIAL_DAYS.start) for text in texts
        ):
            del columns["date"]
    if "date" not in columns:
        return table, None, warnings + placeholders
    days = read_row_dates(table, columns["date"], columns["arrival"], served)
    if days.dates is None:
        del columns["date"]
    else:
        table = table.with_column(columns["date"], days.dates)
    return table, days.weekday, warnings + placeholders + days.warnings


def _log_of_served(
    row_filter: RowFilter,
    times: TimeColumns,
    columns: Mapping[str, str],
    given: Mapping[str, str],
    only_starts: bool,
) -> Log:
    """Returns the log of the rows that have all that is needed, and skips the others in `row_filter`."""
    table, arrivals = row_filter.table, times.values["arrival"]
    service, waits = service_and_wait(row_filter, times, columns, given)
    if only_starts and "wait" in columns:
        arrivals, only_starts = arrivals - times.values["wait"], False
        times.formats["arrival"] += ", less the wait"
    elif only_starts:
        waits = None
    price = _prices(row_filter, columns["price"]) if "price" in columns else None
    entries = tariff_columns(table)
    tariff = [read_numbers(table, name) for name in entries]
    for name, values in zip(entries, tariff, strict=True):
        row_filter.skip_unread(name, values, "remove the tariff's columns")

    rows = np.flatnonzero(row_filter.used)
    rows = rows[np.lexsort([key[rows] for key in (waits, arrivals) if key is not None])]
    days = int(arrivals[rows[0]] // DAY) if times.clock else 0
    taken = {role: f"{columns[role]} ({form})" for role, form in times.formats.items()}
    taken |= {role: columns[role] for role in ("price", "menu", "server") if role in columns}
    return Log(
        arrival=arrivals[rows] - days * DAY,
        service=service[rows],
        wait=None if waits is None else waits[rows],
        price=None if price is None else price[rows],
        tariff=np.column_stack(tariff)[rows] if tariff else None,
        server=_server_labels(table, columns["server"])[rows] if "server" in columns else None,
        line=table.line[rows],
        clock=times.clock,
        weekday=None if times.weekday is None else (times.weekday + days) % 7,
        arrival_is_start=only_starts,
        unit=times.unit,
        columns=taken | ({"tariff": ", ".join(entries)} if entries else {}),
        skipped=row_filter.skipped,
    )


def _check_options(keep: object, unit: str | None, date_order: str | None, decimal: str | None) -> None:
    """Raises ValueError for an option that `read_log` does not accept."""
    if keep is not None and not isinstance(keep, Mapping):
        raise ValueError(f"keep must map columns to values, as in {{'outcome': 'served'}}, not be {keep!r}")
    if unit is not None and not (isinstance(unit, str) and unit_of(unit)):
        raise ValueError(f"--unit must be one of {', '.join(SECONDS)}, not {unit!r}")
    if date_order not in (None, *ORDERS):
        raise ValueError(f"--date-order must be one of {', '.join(ORDERS)}, not {date_order!r}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', not {decimal!r}")


def _prices(row_filter: RowFilter, name: str) -> Floats:
    """Returns a column of prices, with NaN where a row has none. Such a customer was served all the same."""
    values, mend = read_numbers(row_filter.table, name), "name another column with --price-column"
    row_filter.require_readable(name, values, mend)
    if np.isnan(values[row_filter.used]).all():
        raise ValueError(f"column {name!r} holds no price for any customer who was served; {mend}")
    return values


def _server_labels(table: LogTable, name: str) -> np.ndarray:
    """Returns each row's server as text, so that 2 and 2.0 are the same one."""
    return table.text(name).str.strip_suffix(".0").fill_null("").to_numpy()
