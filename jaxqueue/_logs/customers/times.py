"""Each customer's arrival, wait and service time in one unit, from whichever columns the log has.

`read_times` reads the columns and settles their units. A column's unit is the one that it states, or else the
user's, or else one that the other columns imply. `service_and_wait` then derives what is left implicit.
"""

import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from jaxqueue._logs.columns import FLAGS, MOMENTS, kind_of
from jaxqueue._logs.customers.selection import RowFilter
from jaxqueue._logs.log import Floats, name_lines
from jaxqueue._logs.rounding import usual_time_step
from jaxqueue._logs.table import SAMPLE_ROWS, LogTable, Mask
from jaxqueue._logs.values.clock import ClockTimes, dates_in, read_clock_times
from jaxqueue._logs.values.quantities import Durations, read_durations
from jaxqueue._logs.values.timeline import place_on_timeline
from jaxqueue._units import DAY, EVERYDAY_UNITS, SECONDS


@dataclass
class TimeColumns:
    """The times of each role in `unit`, NaN where a row has none, and in `formats` how each was read."""

    values: dict[str, Floats]
    clock: bool
    unit: str | None
    formats: dict[str, str]
    warnings: list[str] = field(default_factory=list)
    weekday: int | None = None  # of the day from whose midnight clock times count

    def span(self) -> Floats | None:
        """Returns the end of each service minus its start, or None if the log does not tell both."""
        values = self.values
        if "end" in values and "start" in values:
            return values["end"] - values["start"]
        if "end" in values and "wait" in values:
            return values["end"] - values["arrival"] - values["wait"]
        return None


def read_times(
    row_filter: RowFilter, columns: Mapping[str, str], unit: str | None, date_order: str | None
) -> TimeColumns:
    """Reads the columns of moments and durations in one unit, which is seconds for clock times.

    Rows whose service never began, or whose date cannot be read, are skipped in `row_filter`.
    """
    table = row_filter.table
    moments = {role: columns[role] for role in MOMENTS if role in columns}
    spans = {role: read_durations(table, columns[role]) for role in ("wait", "duration") if role in columns}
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
        parts = {role: read_clock_times(table, name) for role, name in moments.items()}
        row_filter.skip("not served", _never_began(parts, spans))
        times = _from_clock_times(table, parts, columns, date_order)
        if "date" in times.formats:
            day = np.where(np.isnan(parts["arrival"].time), 0, times.values["arrival"])
            row_filter.skip_unread(columns["date"], day, "check --date and --date-order")
    else:
        plain = {role: read_durations(table, name) for role, name in moments.items()}
        times = _from_plain_numbers(table, plain, spans, columns, unit, date_order)
    settled = {} if unit else _units_from_stays(times, spans)
    for role, column in spans.items():
        own = (
            column.unit or settled.get(role) or _infer_duration_unit(times, role, column, columns[role], unit)
        )
        times.values[role] = _converted(column.values, own, times.unit)
        form = {"minutes": "mm:ss", "hours": "h:mm"}.get(own or "") if column.sexagesimal else own
        times.formats[role] = form or "numbers"
    return times


def _never_began(moments: Mapping[str, ClockTimes], spans: Mapping[str, Durations]) -> np.ndarray:
    """Returns the rows whose service starts and ends at 0:00:00, which call centres write for no service."""
    zeros = [moments[r].time == 0 for r in ("start", "end") if r in moments and moments[r].date is None]
    if zeros and "duration" in spans:
        zeros.append(~(spans["duration"].values > 0))
    return np.all(zeros, axis=0) if len(zeros) > 1 else np.zeros(len(moments["arrival"].time), bool)


def _from_clock_times(
    table: LogTable, moments: Mapping[str, ClockTimes], columns: Mapping[str, str], date_order: str | None
) -> TimeColumns:
    """Returns the moments in seconds since a midnight, dated by the columns of dates if need be."""
    dated, formats = dict(moments), {}
    for role, moment in moments.items():
        formats[role] = "time of day" if moment.date is None else "date and time"
        date_role = "date" if role == "arrival" else f"{role} date"
        if moment.date is None and date_role in columns:
            dated[role] = replace(moment, date=dates_in(table, columns[date_role]))
            formats[date_role] = "date"
    values, calendar, warnings = place_on_timeline(table, dated, date_order)
    if order := calendar.order:
        formats = {role: f"{form}, {order}" if "date" in form else form for role, form in formats.items()}
    return TimeColumns(values, True, "seconds", formats, warnings, calendar.weekday)


def _from_plain_numbers(
    table: LogTable,
    moments: Mapping[str, Durations],
    spans: Mapping[str, Durations],
    columns: Mapping[str, str],
    unit: str | None,
    date_order: str | None,
) -> TimeColumns:
    """Returns moments that are plain numbers in the unit of the arrivals.

    Either no column states a unit, or each needs one. Numbers that start again each day become clock times.
    """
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
        parts = {r: ClockTimes(_converted(c.values, units[r], "seconds")) for r, c in moments.items()}
        times = _from_clock_times(table, parts, columns, date_order)
    else:
        times = TimeColumns(
            {r: _converted(c.values, units[r], common) for r, c in moments.items()}, False, common, {}
        )
    times.formats |= {role: own or "numbers" for role, own in units.items()}
    return times


def _restarts_daily(table: LogTable, date: str, arrival: Floats) -> bool:
    """Returns whether the arrivals of different dates overlap, so that they count from each day's start."""
    order = np.argsort(arrival)[: np.count_nonzero(~np.isnan(arrival))]
    days = dates_in(table, date).gather(order).drop_nulls()
    return len(days.rle()) > days.n_unique()


def _epoch_unit(values: Floats) -> str | None:
    """Returns the unit in which these numbers are Unix times of this century, or None if there is none."""
    values = values[~np.isnan(values)]
    for unit in ("seconds", "milliseconds", "microseconds", "nanoseconds"):
        if len(values) and 11_000 * DAY < np.median(values) * SECONDS[unit] < 47_000 * DAY:
            return unit
    return None


def _units_from_stays(times: TimeColumns, spans: Mapping[str, Durations]) -> dict[str, str]:
    """Returns the units in which the wait and the duration add up to the end minus the arrival, or {}.

    With no start of service in the log, this is the only clue to a unit that a column does not state.
    """
    values = times.values
    if times.unit is None or "start" in values or "end" not in values or "duration" not in spans:
        return {}
    stay = (values["end"] - values["arrival"]) * SECONDS[times.unit]
    known = (stay > 0) & np.all([np.isfinite(column.values) for column in spans.values()], axis=0)
    rows = np.flatnonzero(known)[:SAMPLE_ROWS]
    choices = [
        [column.unit] if column.unit else ["minutes", "hours"] if column.sexagesimal else list(EVERYDAY_UNITS)
        for column in spans.values()
    ]

    def misfit(units: tuple[str, ...]) -> float:
        total = sum(x.values[rows] * SECONDS[unit] for x, unit in zip(spans.values(), units, strict=True))
        return float(np.mean(np.minimum(np.abs(total / stay[rows] - 1), 1)))

    if not len(rows) or misfit(best := min(itertools.product(*choices), key=misfit)) > 0.15:
        return {}
    return dict(zip(spans, best, strict=True))


def _infer_duration_unit(
    times: TimeColumns, role: str, column: Durations, name: str, unit: str | None
) -> str | None:
    """Returns the unit of a column of waits or durations that states none.

    It is the user's `unit`, or else the one that best agrees with the differences between the moments.

    Raises:
        ValueError: if the arrivals have a unit, and nothing shows this column's.
    """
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
    """Converts values from `unit` to `target`. They stay as they are if either is unknown."""
    if unit is None or target is None or unit == target:
        return values
    return values * SECONDS[unit] / SECONDS[target]


def service_and_wait(
    row_filter: RowFilter, times: TimeColumns, columns: Mapping[str, str], given: Collection[str]
) -> tuple[Floats, Floats | None]:
    """Returns each row's service time and wait, and skips the rows that lack what those need.

    The waits are None if the log does not tell them.
    """
    values, span = times.values, times.span()
    service = values.get("duration")
    sources = ["duration"]
    if span is not None and (service is None or not _trust_duration(row_filter, times, span, columns, given)):
        service, sources = span, ["end"]
        times.formats.pop("duration", None)
    assert service is not None
    wait = None
    if "wait" in values:
        wait, sources = values["wait"], ["wait", *sources]
    elif "start" in values:
        wait, sources = values["start"] - values["arrival"], ["start", *sources]
    elif "end" in values:
        wait, sources = _implied_wait(times, row_filter.used), [*sources, "end"]
        if len(wait) > 1 and not np.nan_to_num(wait).any():
            times.warnings.append(
                f"Column {columns['duration']!r} is always the end minus the arrival, but for rounding: "
                "either nobody waited, or it includes the wait and overstates the service."
            )
    for role in ("arrival", *sources):
        row_filter.skip_unread(columns[role], values[role], f"name another column with {FLAGS[role]}")
    row_filter.skip("the service ends before it starts", service < 0)
    return service, wait


def _implied_wait(times: TimeColumns, used: Mask) -> Floats:
    """Returns the part of each stay that was not service, or 0 where rounding alone explains that part."""
    arrival, end, service = (times.values[role] for role in ("arrival", "end", "duration"))
    wait = end - arrival - service
    wait[np.abs(wait) <= 1e-14 * np.abs(end) + 1e-6 * np.abs(service)] = 0
    known = used & ~np.isnan(wait)
    if not known.any():
        return wait
    ticks = [usual_time_step(values[known], times.unit) for values in (arrival, end)]
    rounding = usual_time_step(service[known], times.unit)
    small = np.abs(wait) < (max(ticks) + rounding) * (1 - 1e-9)
    errors = wait[known & small]
    # Rounding errs both ways, or is so coarse that it is seldom right; and its mean is within half a step.
    bias = (rounding + np.ptp(ticks)) / 2 + 2 * max(*ticks, rounding) / np.sqrt(known.sum())
    nobody_waited = (
        len(errors) >= 0.95 * known.sum()
        and ((errors < 0).any() or (len(errors) >= 5 and np.mean(errors == 0) < 0.3))
        and abs(errors.mean()) <= bias
    )
    # Otherwise all the small waits go or only the negative ones, whichever moves the mean less.
    balanced = errors.sum() < -errors[errors < 0].sum()
    return np.where(small & (nobody_waited | balanced | (wait < 0)), 0.0, wait)


def _trust_duration(
    row_filter: RowFilter,
    times: TimeColumns,
    span: Floats,
    columns: Mapping[str, str],
    given: Collection[str],
) -> bool:
    """Returns whether to take the service times from the duration, and not from the end minus the start.

    The duration is preferred unless it is more coarsely rounded. A disagreement between the two adds a
    warning to `times`, or raises ValueError if it affects most rows and the user has not chosen.
    """
    duration, name = times.values["duration"], columns["duration"]
    both = row_filter.used & ~np.isnan(duration) & ~np.isnan(span)
    if not both.any():
        return "duration" in given or bool(np.isnan(span).all())
    rounding, tick = usual_time_step(duration[both], times.unit), usual_time_step(span[both], times.unit)
    slack = 1.01 * max(rounding, tick) + 1e-3 * np.abs(span) + 1e-12 * np.abs(times.values["end"])
    differ = both & (np.abs(duration - span) > slack)
    if differ.any():
        where = (
            f"{name!r} disagrees with the end minus the start on {name_lines(row_filter.table.line[differ])}"
        )
        if 2 * differ.sum() > both.sum() and "duration" not in given:
            raise ValueError(f"column {where}; say which is the service time with --duration or with --end")
    trusted = "duration" in given or rounding <= tick
    if differ.any():
        times.warnings.append(f"Column {where}; {'it' if trusted else 'the latter'} was used.")
    return trusted
