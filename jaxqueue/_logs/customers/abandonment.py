"""Reading when the customers who gave up arrived, and how long they waited."""

import contextlib
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from jaxqueue._logs.columns import is_moment, kind_of
from jaxqueue._logs.customers.selection import GAVE_UP, RowFilter
from jaxqueue._logs.customers.times import TimeColumns
from jaxqueue._logs.log import Abandoned, Floats, Lines, Log, name_lines
from jaxqueue._logs.names import is_named, role_of
from jaxqueue._logs.table import SAMPLE_ROWS, LogTable, matches
from jaxqueue._logs.values.quantities import read_numbers

TimeReader = Callable[[RowFilter, Mapping[str, str]], TimeColumns]

_PATIENCE = rf"(time|wait|seconds|minutes) (to|before|until) ({GAVE_UP}).*"
_LEFT_AT = rf"({GAVE_UP})\w* (at|date|timestamp)|(queue|q) (end|exit)( time)?"
_EITHER = rf"({GAVE_UP})\w* time"  # when they left, or after how long


def read_abandoned(
    whole: LogTable, gave_up: Lines, balked: Lines, log: Log, columns: Mapping[str, str], read: TimeReader
) -> tuple[Abandoned | None, list[str]]:
    """Returns the customers who left the queue before service, or None if there are none, and warnings.

    Their rows are read together with those of the served, to share the same dates and units. That happens
    after `log` is finished, so that their faults cannot change it.

    Args:
        whole: The table with every row, served or not.
        gave_up: The lines whose outcome says that the customer gave up.
        balked: Those of them who did not wait at all.
        log: The customers who were served.
        columns: The column for each role.
        read: `read_times`, with the user's options.
    """
    gave_up = np.union1d(gave_up, _marked_only_by_a_time(whole, log, columns))
    if len(gave_up) == 0:
        return None, []

    def times(table: LogTable, **more: str) -> dict[str, Floats]:
        """Reads the arrivals and `more` roles, or returns {} if they cannot be read."""
        shared = {role: name for role, name in columns.items() if role == "arrival" or role.endswith("date")}
        try:
            return read(RowFilter(table), shared | more).values
        except ValueError:
            return {}

    # The served customers' arrivals show where the log's time 0 lies in this second reading.
    everyone = whole.on_lines(np.concatenate([log.line, gave_up]))
    arrival = times(everyone).get("arrival", np.full(len(everyone.line), np.nan))
    origin = arrival[np.searchsorted(everyone.line, log.line)] - log.arrival
    arrival = arrival[np.isin(everyone.line, gave_up)] - (origin[0] if np.ptp(origin) < 1e-3 else np.nan)

    # A sample of the served is enough to settle the units of durations.
    table = whole.on_lines(np.concatenate([log.line[:: log.rows_used // SAMPLE_ROWS + 1], gave_up]))
    theirs = np.isin(table.line, gave_up)
    start = (
        {"start": columns["start"]} if columns.get("start", columns["arrival"]) != columns["arrival"] else {}
    )
    # Whoever has a service of some length left during it, and did not abandon the queue.
    in_queue = np.ones(len(gave_up), bool)
    if start and "end" in columns and (service := times(table, **start, end=columns["end"])):
        in_queue = ~(service["end"] > service["start"])[theirs]

    # Each column that may tell the time waited fills in what the better ones left unknown.
    waited = np.where(np.isin(gave_up, balked), 0.0, np.nan)
    for role, name in _patience_columns(table.sample(theirs), columns):
        lacking = in_queue & np.isnan(waited)
        # The start is tried only for the unit of a wait, which it shows.
        if lacking.any() and (
            values := times(table, **{role: name}) or times(table, **start, **{role: name})
        ):
            told = (values["wait"] if role == "wait" else values["end"] - values["arrival"])[theirs]
            if role != "wait" or (told[lacking] > 0).any():  # a wait of 0 for all of them stands for none
                waited = np.where(lacking & (told >= 0), told, waited)

    price = None
    if "price" in columns:
        price = np.full(len(gave_up), np.nan)
        with contextlib.suppress(ValueError):
            price = read_numbers(table, columns["price"])[theirs]

    lost = gave_up[in_queue & np.isnan(arrival)]
    warning = f"Those who gave up on {name_lines(lost)} were left out; mend their times of arrival."
    rows = np.flatnonzero(in_queue & ~np.isnan(arrival))
    rows = rows[np.argsort(arrival[rows], kind="stable")]
    abandoned = Abandoned(
        arrival=arrival[rows],
        waited=waited[rows],
        price=None if price is None else price[rows],
        line=gave_up[rows],
    )
    return abandoned if len(rows) else None, [warning] if len(lost) else []


def _marked_only_by_a_time(table: LogTable, log: Log, columns: Mapping[str, str]) -> Lines:
    """Returns the lines with no service and an entry in a column such as "abandoned at"."""
    reasons = (f"missing {columns.get(role)}" for role in ("start", "duration"))
    rows = table.on_lines(np.concatenate([log.skipped.get(reason, log.line[:0]) for reason in reasons]))
    marked = np.zeros(len(rows.line), bool)
    for name in rows.names:
        if is_named(name, f"{_PATIENCE}|{_LEFT_AT}|{_EITHER}") and role_of(name)[0] in (None, "wait"):
            marked |= matches(rows.text(name), "[1-9]")
    return rows.line[marked]


def _patience_columns(sample: LogTable, columns: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """Yields the columns that may tell how long customers waited before giving up, the best first.

    Each comes after its role: "wait" if it holds a duration, and "end" if it holds the time of leaving.
    """
    kinds = {name: kind_of(sample, name) for name in sample.names}
    timed = [name for name, kind in kinds.items() if kind in ("clock", "number", "length")]
    for name in timed:
        if is_named(name, _PATIENCE):
            yield "wait", name
        elif is_named(name, _LEFT_AT):
            yield "end", name
        elif kinds[name] == "clock" and is_named(name, _EITHER):
            yield "end" if is_moment(sample, name, columns["arrival"], kinds) else "wait", name
    if "wait" in columns:
        yield "wait", columns["wait"]
    yield from (("wait", name) for name in timed if _is_wait(name))
    if "end" in columns:
        yield "end", columns["end"]


def may_tell_the_wait(name: str) -> bool:
    """Returns whether a column's name suggests that it times those who gave up."""
    return is_named(name, f"{_PATIENCE}|{_LEFT_AT}|{_EITHER}") or _is_wait(name)


def _is_wait(name: str) -> bool:
    """Returns whether a column's name says that it holds waits, and nothing else."""
    role, sureness = role_of(name)
    return role == "wait" and sureness > 0
