"""Arrivals, waits and services in one unit, from whichever columns the log has."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from jaxqueue._logs.clock import Stamps, dates_in, stamps, timeline
from jaxqueue._logs.column_names import SECONDS
from jaxqueue._logs.contents import MOMENTS, kind_of
from jaxqueue._logs.log import DAY, Floats
from jaxqueue._logs.quantities import Lengths, lengths
from jaxqueue._logs.rows import RowFilter
from jaxqueue._logs.table import Table


@dataclass
class Times:
    """The values of each role in `unit`, NaN where a row has none, and how each column was read."""

    values: dict[str, Floats]
    clock: bool
    unit: str | None
    formats: dict[str, str]
    warnings: list[str] = field(default_factory=list)
    weekday: int | None = None  # of the day from whose midnight clock times count

    def span(self) -> Floats | None:
        """The end of each service minus its start, if the log tells both."""
        v = self.values
        if "end" in v and "start" in v:
            return v["end"] - v["start"]
        return v["end"] - v["arrival"] - v["wait"] if "end" in v and "wait" in v else None


def read_times(
    row_filter: RowFilter, columns: Mapping[str, str], unit: str | None, date_order: str | None
) -> Times:
    table = row_filter.table
    moments = {role: columns[role] for role in MOMENTS if role in columns}
    spans = {role: lengths(table, columns[role]) for role in ("wait", "duration") if role in columns}
    sample = table.sample()
    kinds = {name: kind_of(sample, name) for name in moments.values()}
    if kinds[columns["arrival"]] == "date":
        raise ValueError(
            f"column {columns['arrival']!r} holds dates with no time of day; "
            "give it as --date, and the column of times as --arrival"
        )
    if len({kind == "clock" for kind in kinds.values()}) > 1:
        found = ", ".join(f"{name!r} ({kind})" for name, kind in kinds.items())
        raise ValueError(
            f"arrival, start and end must be all clock times or all numbers, unlike {found}; "
            "check --arrival, --start and --end, and give a length of time as --duration or --wait"
        )
    if kinds[columns["arrival"]] == "clock":
        parts = {role: stamps(table, name) for role, name in moments.items()}
        row_filter.skip("not served", _never_began(parts, spans))
        times = _on_the_clock(table, parts, columns, date_order)
        if "date" in times.formats:
            day = np.where(np.isnan(parts["arrival"].time), 0, times.values["arrival"])
            row_filter.skip_unread(columns["date"], day, "check --date and --date-order")
    else:
        plain = {role: lengths(table, name) for role, name in moments.items()}
        times = _as_numbers(table, plain, spans, columns, unit, date_order)
    for role, column in spans.items():
        own = column.unit or _unit_for(times, role, column, columns[role], unit)
        times.values[role] = _converted(column.values, own, times.unit)
        form = {"minutes": "mm:ss", "hours": "h:mm"}.get(own or "") if column.sexagesimal else own
        times.formats[role] = form or "numbers"
    return times


def _never_began(moments: Mapping[str, Stamps], spans: Mapping[str, Lengths]) -> np.ndarray:
    """The rows whose service starts and ends at 0:00:00, as call centres write for no service."""
    zeros = [moments[r].time == 0 for r in ("start", "end") if r in moments and moments[r].date is None]
    if zeros and "duration" in spans:
        zeros.append(~(spans["duration"].values > 0))
    return np.all(zeros, axis=0) if len(zeros) > 1 else np.zeros(len(moments["arrival"].time), bool)


def _on_the_clock(
    table: Table, moments: Mapping[str, Stamps], columns: Mapping[str, str], date_order: str | None
) -> Times:
    dated, formats = dict(moments), {}
    for role, moment in moments.items():
        formats[role] = "time of day" if moment.date is None else "date and time"
        date_role = "date" if role == "arrival" else f"{role} date"
        if moment.date is None and date_role in columns:
            dated[role] = replace(moment, date=dates_in(table, columns[date_role]))
            formats[date_role] = "date"
    values, calendar, warnings = timeline(table, dated, date_order)
    if order := calendar.order:
        formats = {role: f"{form}, {order}" if "date" in form else form for role, form in formats.items()}
    return Times(values, True, "seconds", formats, warnings, calendar.weekday)


def _as_numbers(
    table: Table,
    moments: Mapping[str, Lengths],
    spans: Mapping[str, Lengths],
    columns: Mapping[str, str],
    unit: str | None,
    date_order: str | None,
) -> Times:
    """Times stay in the unit of the arrivals. Either no column states a unit, or each needs one."""
    arrival = moments["arrival"]
    stated = [role for role, column in {**moments, **spans}.items() if column.unit or column.sexagesimal]
    restarts = "date" in columns and _restarts_daily(table, columns["date"], arrival.values)
    common = arrival.unit or unit
    if common is None and (stated or restarts):
        common = _epoch_unit(arrival.values)
        if common is None:
            other = columns[stated[0] if stated else "date"]
            raise ValueError(
                f"column {columns['arrival']!r} holds plain numbers, whose unit is needed to use them with "
                f"{other!r}; give it with --unit seconds, minutes or hours"
            )
    units = {role: column.unit or unit or common for role, column in moments.items()}
    if restarts:
        parts = {r: Stamps(_converted(c.values, units[r], "seconds")) for r, c in moments.items()}
        times = _on_the_clock(table, parts, columns, date_order)
    else:
        times = Times(
            {r: _converted(c.values, units[r], common) for r, c in moments.items()}, False, common, {}
        )
    times.formats |= {role: own or "numbers" for role, own in units.items()}
    return times


def _restarts_daily(table: Table, date: str, arrival: Floats) -> bool:
    """Whether the numbers of different days overlap, so that they count from each day's start."""
    order = np.argsort(arrival)[: np.count_nonzero(~np.isnan(arrival))]
    days = dates_in(table, date).gather(order).drop_nulls()
    return len(days.rle()) > days.n_unique()


def _epoch_unit(values: Floats) -> str | None:
    """The unit in which numbers are Unix times of this century."""
    values = values[~np.isnan(values)]
    for unit in ("seconds", "milliseconds", "microseconds", "nanoseconds"):
        if len(values) and 11_000 * DAY < np.median(values) * SECONDS[unit] < 47_000 * DAY:
            return unit
    return None


def _unit_for(times: Times, role: str, column: Lengths, name: str, unit: str | None) -> str | None:
    """The unit of a wait or a duration that states none."""
    if times.unit is None or np.isnan(column.values).all():  # a unit would not make it readable
        return None
    units = ["minutes", "hours"] if column.sexagesimal else list(SECONDS)
    if unit in units:
        return unit
    span = times.span()
    if role == "wait":
        span = times.values["start"] - times.values["arrival"] if "start" in times.values else None
    if span is not None and (both := (span > 0) & (column.values > 0)).any():
        ratio = np.median(np.log(span[both] * SECONDS[times.unit]) - np.log(column.values[both]))
        return min(units, key=lambda candidate: abs(ratio - np.log(SECONDS[candidate])))
    if not column.sexagesimal:
        raise ValueError(f"column {name!r} states no unit; give it with --unit seconds, minutes or hours")
    if times.clock and (times.values["arrival"] % 60 > 0).any():
        times.warnings.append(
            f"Column {name!r} was read as mm:ss, since the arrivals are timed to the second; "
            "if it is h:mm, give --unit hours."
        )
        return "minutes"
    raise ValueError(f"column {name!r} may be mm:ss or h:mm; say which with --unit minutes or --unit hours")


def _converted(values: Floats, unit: str | None, target: str | None) -> Floats:
    if unit is None or target is None or unit == target:
        return values
    return values * SECONDS[unit] / SECONDS[target]
