"""Each customer's service and wait, from whichever times the log has."""

from collections.abc import Collection, Mapping

import numpy as np

from jaxqueue._logs.columns import FLAGS
from jaxqueue._logs.log import Floats, name_lines
from jaxqueue._logs.rows import RowFilter
from jaxqueue._logs.table import Mask
from jaxqueue._logs.times import Times


def service_and_wait(
    row_filter: RowFilter, times: Times, columns: Mapping[str, str], given: Collection[str]
) -> tuple[Floats, Floats | None]:
    """Derive what the log leaves implicit, and skip the rows that lack what that takes."""
    v, span = times.values, times.span()
    service = v.get("duration")
    sources = ["duration"]
    if span is not None and (service is None or not _trust_duration(row_filter, times, span, columns, given)):
        service, sources = span, ["end"]
        times.formats.pop("duration", None)
    assert service is not None
    wait = None
    if "wait" in v:
        wait, sources = v["wait"], ["wait", *sources]
    elif "start" in v:
        wait, sources = v["start"] - v["arrival"], ["start", *sources]
    elif "end" in v:
        wait, sources = _implied_wait(times, row_filter.used), [*sources, "end"]
        if len(wait) > 1 and not np.nan_to_num(wait).any():
            times.warnings.append(
                f"Column {columns['duration']!r} is always the end minus the arrival, but for rounding: "
                "either nobody waited, or it includes the wait and overstates the service."
            )
    for role in ("arrival", *sources):
        row_filter.skip_unread(columns[role], v[role], f"name another column with {FLAGS[role]}")
    row_filter.skip("the service ends before it starts", service < 0)
    return service, wait


def _implied_wait(times: Times, used: Mask) -> Floats:
    """The part of each stay that was not service, without what is only the rounding of the columns."""
    arrival, end, service = (times.values[role] for role in ("arrival", "end", "duration"))
    wait = end - arrival - service
    wait[np.abs(wait) <= 1e-14 * np.abs(end) + 1e-6 * np.abs(service)] = 0
    known = used & ~np.isnan(wait)
    if not known.any():
        return wait
    ticks = [_resolution(values[known], times) for values in (arrival, end)]
    rounding = _resolution(service[known], times)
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
    row_filter: RowFilter, times: Times, span: Floats, columns: Mapping[str, str], given: Collection[str]
) -> bool:
    """Compare the duration with the end minus the start, and prefer it unless it is coarser."""
    duration, name = times.values["duration"], columns["duration"]
    both = row_filter.used & ~np.isnan(duration) & ~np.isnan(span)
    if not both.any():
        return "duration" in given or bool(np.isnan(span).all())
    rounding, tick = _resolution(duration[both], times), _resolution(span[both], times)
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


def _resolution(values: Floats, times: Times) -> float:
    """The largest usual step to which all the values are rounded."""
    steps: tuple[float, ...] = (1, 0.1, 0.01, 0.001, 0.0001)
    if times.unit == "seconds":
        steps = (60, 6, 1, 0.6, 0.1, 0.01, 0.001)
        if len(values) >= 10 and len(np.unique(values[:1000])) >= 5:  # enough to rule out chance
            steps = (3600, 1800, 900, 600, 360, 300, 60, 36, 6, 3.6, 1, 0.6, 0.36, 0.1, 0.036, 0.01, 0.001)
    return next((s for s in steps if np.abs(values / s - np.round(values / s)).max() < 1e-4), 0.0)
