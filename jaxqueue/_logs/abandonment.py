"""When those who gave up came, and how long they waited."""

import contextlib
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from jaxqueue._logs.column_names import is_named, role_of
from jaxqueue._logs.columns import is_moment, kind_of
from jaxqueue._logs.log import Abandoned, Floats, Lines, Log
from jaxqueue._logs.outcomes import GAVE_UP
from jaxqueue._logs.quantities import numbers
from jaxqueue._logs.rows import RowFilter
from jaxqueue._logs.table import Mask, Table
from jaxqueue._logs.times import Times

Reader = Callable[[RowFilter, Mapping[str, str]], Times]

_LEFT_AT = rf"({GAVE_UP})\w* (time|at|date|timestamp)|(queue|q) (end|exit)( time)?"


def read_abandoned(
    whole: Table, gave_up: Lines, balked: Lines, log: Log, columns: Mapping[str, str], read: Reader
) -> Abandoned | None:
    """Those on the lines `gave_up` whose arrival can be read, or None if there are none.

    Their rows are read among those of `log`, to share its dates and units, and after them, so that
    their faults cannot change it.
    """
    table = whole.take(np.flatnonzero(np.isin(whole.line, np.concatenate([log.line, gave_up]))))
    theirs, served = np.isin(table.line, gave_up), np.searchsorted(table.line, log.line)
    dates = {role: name for role, name in columns.items() if role.endswith("date")}

    def times(extra: Mapping[str, str]) -> dict[str, Floats]:
        try:
            return read(RowFilter(table), {"arrival": columns["arrival"], **dates, **extra}).values
        except ValueError:
            return {}

    arrival = times({}).get("arrival")
    if arrival is None:
        return None
    origin = arrival[served] - log.arrival
    known = theirs & ~np.isnan(arrival)
    if not known.any() or not np.ptp(origin) < 1e-3:
        return None

    waited = np.where(np.isin(table.line, balked), 0.0, np.nan)
    for role, name in _telling_columns(table, theirs, columns):
        lacking = known & np.isnan(waited)
        if lacking.any() and (values := times({role: name})):
            told = values["wait"] if role == "wait" else values["end"] - values["arrival"]
            # A wait of 0 for every one of them stands for no value.
            if role != "wait" or (told[lacking] > 0).any():
                waited = np.where(lacking & (told >= 0), told, waited)

    rows = np.flatnonzero(known)
    rows = rows[np.argsort(arrival[rows], kind="stable")]
    price = np.full(len(rows), np.nan)
    if "price" in columns:
        with contextlib.suppress(ValueError):
            price = numbers(table, columns["price"])[rows]
    return Abandoned(
        arrival=arrival[rows] - origin[0],
        waited=waited[rows],
        price=price if "price" in columns else None,
        line=table.line[rows],
    )


def _telling_columns(table: Table, theirs: Mask, columns: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """The columns that may hold their wait or the time at which they left, as "wait" or "end", best first."""
    sample = table.take(np.flatnonzero(theirs)).sample()
    kinds = {name: kind_of(sample, name) for name in table.names}
    timed = [name for name, kind in kinds.items() if kind in ("clock", "number", "length")]
    for name in timed:
        if is_named(name, rf"(time|wait|seconds|minutes) (to|before|until) ({GAVE_UP}).*"):
            yield "wait", name
        elif kinds[name] == "clock" and is_named(name, _LEFT_AT):
            yield "end" if is_moment(sample, name, columns["arrival"], kinds) else "wait", name
    if "wait" in columns:
        yield "wait", columns["wait"]
    yield from (("wait", name) for name in timed if role_of(name) in (("wait", 1), ("wait", 2)))
    if "end" in columns:
        yield "end", columns["end"]
