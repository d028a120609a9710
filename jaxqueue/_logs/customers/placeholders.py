"""Cells that look like times but stand for none: 0:00:00, 0, or a date such as 1970-01-01 or 9999-12-31.

Such a date is always a placeholder. A midnight or a 0 is only a suspect, since it may be real, and is judged
against the other times in its row or in the neighbouring rows.
"""

from collections.abc import Mapping

import numpy as np
import polars as pl

from jaxqueue._logs.columns import MOMENTS, kind_of, moment_values
from jaxqueue._logs.log import Floats, name_lines
from jaxqueue._logs.names import mentions
from jaxqueue._logs.table import SAMPLE_ROWS, LogTable, Mask, matches
from jaxqueue._logs.values.clock import is_dated, read_clock_times
from jaxqueue._units import DAY, HOUR

_ZONE = r"\s*(Z|UTC|[-+]\d\d:?\d\d)?$"
_MIDNIGHT = rf"(?i)(^|[ T])((00?|24):00(:00(\.0+)?)?|12:00(:00)? ?am|23:59:59(\.9+)?){_ZONE}"
_BARE_ZERO = r"^00?:00(:00(\.0+)?)?$"
_NO_YEAR = r"(^|[-/. ])(0000|0001|1601|1753|1899|1900|1904|1969|1970|2099|2999|9999)([-/. T,]|$)"
_NO_NUMBER = r"^(0|-1)([.,]0+)?$"
_QUEUE = "q|queued?|enqueued?|wait|waiting|hold|cola|fila|espera|attente|warte\\w*|antri\\w*"


def without_placeholders(
    table: LogTable, columns: Mapping[str, str], used: Mask
) -> tuple[LogTable, list[str]]:
    """Returns the table with the placeholders among its moments emptied, and warnings.

    The warnings are only about the rows that are `used`. A served customer with no time of joining the queue
    never had to join it, so their start is taken for their arrival.
    """
    names = list(dict.fromkeys(columns[role] for role in MOMENTS if role in columns))
    sample = table.sample(used)
    clock = kind_of(sample, names[0]) == "clock"
    queue_entry = len(names) > 1 and columns.get("start") == names[1] and mentions(names[0], _QUEUE)
    queue_entry = queue_entry and is_dated(sample, names[0]) == is_dated(sample, names[1])
    suspects = {name: _suspects(table.text(name), clock) for name in names}
    if not queue_entry and not any(rows.any() for rows in suspects.values()):
        return table, []

    mended, warnings = table, []
    for name in names:
        is_arrival, may_be_start = name == names[0], name == names[0] and queue_entry
        if not (suspects[name].any() or may_be_start):
            continue
        text = table.text(name)
        no_year = _has_no_year(text) & clock
        doubted = suspects[name] & used & ~no_year
        if len(names) > 1:  # a real time is about as far from the row's other time as in other rows
            doubted &= ~_never_began(table, names, suspects)
            pair = (names[0], names[1] if is_arrival else name)
            others = used & ~suspects[pair[0]] & ~suspects[pair[1]]
            own, usual = (_lags(table, pair, rows, clock) for rows in (doubted, others))
            # A batch of jobs may really come at midnight, or at 0. Then one of them starts at once.
            may_be_batch = is_arrival and not queue_entry and (not clock or is_dated(sample, name))
            if is_arrival and clock and len(usual) == 0:  # no wait is known, so any of hours is odd
                usual, may_be_batch = np.array([3 * HOUR]), True
            is_placeholder = _lags_stand_out(own, usual, clock, may_be_batch)
        else:  # a real time is near those of the neighbouring rows
            is_placeholder = clock and _are_out_of_sequence(table, name, doubted)
            warnings += (
                _lone_midnight_warnings(table, name, doubted, used) if clock and not is_placeholder else []
            )
        found = used & (no_year | (doubted & is_placeholder))

        # Those who were not served have no start or end to test theirs by.
        unserved = suspects[name] & ~used
        if is_arrival and not (
            queue_entry or found.any() or (clock and _are_out_of_sequence(table, name, unserved))
        ):
            unserved &= no_year
        new = text.set(pl.Series(found | unserved), None)
        if may_be_start:
            start = table.text(names[1])
            found = new.is_null().to_numpy() & used & start.is_not_null().to_numpy() & ~suspects[names[1]]
            new = start.zip_with(pl.Series(found), new)
        if found.any():
            shown = text.filter(found).fill_null("nothing")[0]
            where = f"{name!r} holds {shown} in place of a time on {name_lines(table.line[found])}"
            many = found.sum() > max(2, used.sum() / 20)
            warnings.append(_warning_or_refusal(where, may_be_start, is_arrival and many))
        if found.any() or new.count() < text.count():
            mended = mended.with_column(name, new)
    return mended, warnings


def _never_began(table: LogTable, names: list[str], suspects: Mapping[str, Mask]) -> Mask:
    """Returns the rows that start and end at 0:00:00, which are left to be counted as not served."""
    rows = suspects[names[-2]] & suspects[names[-1]]
    for name in names[-2:] if rows.any() else ():
        rows &= matches(table.text(name), _BARE_ZERO)
    return rows


def _warning_or_refusal(where: str, never_queued: bool, too_many: bool) -> str:
    """Returns the warning about a column's placeholders.

    Raises:
        ValueError: if there are `too_many`, so that skipping their rows would bias the log.
    """
    if never_queued:
        return f"Column {where}; those were taken to be served at once. If not, name another with --arrival."
    if too_many:
        raise ValueError(
            f"column {where}; replace that placeholder with the start of service if they did not wait, "
            "or with nothing to skip them, or name another column with --arrival"
        )
    return f"Column {where}; that placeholder was read as missing."


def _suspects(text: pl.Series, clock: bool) -> Mask:
    """Returns a mask of the cells that may be placeholders, in a column of clock times or of numbers."""
    return matches(text, _MIDNIGHT) | _has_no_year(text) if clock else matches(text, _NO_NUMBER)


def _has_no_year(text: pl.Series) -> Mask:
    """Returns a mask of the cells such as "1970-01-01 00:00:00", if other cells have real dates."""
    if not (odd := matches(text, _NO_YEAR)).any():
        return odd
    odd = odd & ~matches(text, r"^[\d.,]+$|:\d\d[.,]\d{4}$")
    return odd & (text.filter(odd).n_unique() <= 2 and odd.sum() < matches(text, r"\d\D\d.*\d:").sum())


def _lags(table: LogTable, pair: tuple[str, str], rows: Mask, clock: bool) -> Floats:
    """Returns the time from one column to the other in a sample of the rows, modulo a day if `clock`."""
    sample = table.sample(rows)
    earlier, later = (moment_values(sample, name, clock) for name in pair)
    lag = (later - earlier + 60) % DAY - 60 if clock else later - earlier
    return lag[~np.isnan(lag)]


def _lags_stand_out(own: Floats, usual: Floats, clock: bool, may_be_batch: bool) -> bool:
    """Returns whether the suspect rows' `own` lags are too unlike the `usual` ones to be real."""
    if len(own) == 0 or len(usual) == 0:
        return False
    long = float(np.quantile(np.abs(usual), 0.95))
    if may_be_batch and own.min() <= (long if clock else 100 * long or 1e8):
        return False
    if clock:
        return bool(np.median(own) > max(2 * long, 3 * HOUR))
    return bool(np.median(own) < 0 or ((may_be_batch or len(own) > 2) and np.median(own) > 2 * long))


def _are_out_of_sequence(table: LogTable, name: str, rows: Mask) -> bool:
    """Returns whether most of these rows lie between two that are close in time, far from midnight."""
    places, others = np.flatnonzero(rows)[:SAMPLE_ROWS], np.flatnonzero(~rows)
    after = np.unique(np.searchsorted(others, places))
    after = after[(after > 0) & (after < len(others))]
    if len(after) == 0:
        return False
    before, behind = (read_clock_times(table.take(others[at]), name).time for at in (after - 1, after))
    by_day = np.abs(before - DAY / 2) < DAY / 2 - 2 * HOUR
    return bool(np.mean(by_day & (np.abs(behind - before) < 2 * HOUR)) > 0.5)


def _lone_midnight_warnings(table: LogTable, name: str, rows: Mask, used: Mask) -> list[str]:
    """Returns a warning about arrivals at midnight if no others are near them.

    It serves logs with no second column of moments, which could prove them to be placeholders.
    """
    if not rows.any() or (used & ~rows).sum() < 10:
        return []
    time = read_clock_times(table.sample(used & ~rows), name).time
    if (np.abs(time - DAY / 2) > DAY / 2 - 2 * HOUR).any():
        return []
    return [
        f"The arrival is exactly midnight on {name_lines(table.line[rows])}, and no others are near it; "
        "if that is a placeholder, empty those cells."
    ]
