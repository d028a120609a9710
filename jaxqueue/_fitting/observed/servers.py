"""What a log shows of its servers: how many, the changeover between services, and any room to wait.

The number of servers comes from the first of these that the log shows: a number present at which nobody else
comes, as at chargers and car parks; recorded waits; the servers' names; or gaps that lengthen as one server's
work piles up.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxqueue._fitting.observed.gaps import gaps_of
from jaxqueue._logs.derived.closures import sitting_starts
from jaxqueue._logs.derived.workload import quoted_after, waits_from
from jaxqueue._logs.log import Floats, Log
from jaxqueue._logs.rounding import arrival_step, lattice_step
from jaxqueue._model.parameters import whole
from jaxqueue._model.queue import MOST_SERVERS
from jaxqueue._units import DAY

_SIGNIFICANCE = 1e-3
_ENOUGH_ROWS = 200_000  # to show the numbers of servers and places
MOST_OVERFLOW = 0.02  # the share of customers who may seem to have found no place, after a mistyped end
_MOST_UNDETERRED = 0.05  # the share who may still come while all places are taken, of those expected

_LEAST_EVIDENCE = 5.0  # in log-likelihood, for the gaps alone to show one server
_LONGEST_WAIT = 50  # in mean service times; a longer mean wait shows that there are more servers


class Capacity(NamedTuple):
    """The servers of a logged queue, and how their number was found."""

    servers: int | None
    """The number of servers, or None if the log cannot tell."""
    source: str
    """How that number was arrived at, in words for the user."""
    waiting_room: bool | None
    """Whether customers can wait. None if nobody waited or had to, or if the log cannot tell."""
    changeover: float = 0.0
    """The mean time for which a customer takes up a server beyond the service itself."""
    filled: int | None = None
    """The number in service at which nobody else came, if nobody waited and it is below `servers`."""
    places: int | None = None
    """The number in the system at which nobody else came, if there is a waiting room and it seems to fill."""


def capacity_of(log: Log, given: int | None, closed_after: float | None) -> Capacity:
    """Returns what the log shows of its servers, whose number is inferred unless it is `given`."""
    servers = None if given is None else whole("--servers", given, 1, MOST_SERVERS)
    source, filled = "given", _filled_places(log, closed_after)
    waits = log.wait if log.wait is not None and _someone_waited(log, log.wait) else None
    if filled and servers in (None, filled) and (waits is None or filled <= _servers_from_waits(log, waits)):
        delay = 0.0 if log.wait is None else float(np.median(log.wait))
        source = source if servers else "inferred from the most in use at once"
        return Capacity(filled, source, False, delay if delay > arrival_step(log) else 0.0)
    if waits is not None:
        source = source if servers else "inferred from the recorded waits"
        servers = servers or _servers_from_waits(log, waits)
        places = filled if filled and filled > servers else None
        return Capacity(servers, source, True, _changeover(log, waits, servers), places=places)
    if servers is None and log.server is not None and 0 < len(set(log.server) - {""}) <= MOST_SERVERS:
        servers, source = len(set(log.server) - {""}), "counted from the servers' names"
    if (
        servers is None
        and log.wait is None
        and not log.arrival_is_start
        and _shows_one_server(log, closed_after)
    ):
        servers, source = 1, "inferred from the gaps between arrivals"
    if servers is None:
        return Capacity(None, "not identified", None)
    if log.wait is None and not log.arrival_is_start and in_use(log).max() > servers:
        rebuilt = waits_from(log.arrival, quoted_after(log.arrival, log.service, servers))
        filled = _filled_places(dataclasses.replace(log, wait=rebuilt), closed_after)
        return Capacity(servers, source, True, places=filled if filled and filled > servers else None)
    return Capacity(servers, source, None, filled=filled if filled and filled < servers else None)


def offered_waits(log: Log, capacity: Capacity) -> Floats:
    """Returns the wait on offer just after each customer joined, or zeros if the servers are not known."""
    if capacity.servers is None:
        return np.zeros(log.rows_used)
    if not capacity.waiting_room:
        delay = np.zeros(log.rows_used) if log.wait is None else log.wait
        quoted = quoted_after(log.arrival, log.service, capacity.servers, delay)
        quoted *= in_use(log) >= capacity.servers
        return np.minimum(quoted, np.diff(log.arrival, append=np.inf))  # whoever came found a place
    # Out of order, a recorded wait depends on who came later, and cannot be what the customer expected.
    wait = log.wait if is_first_come_first_served(log, capacity.servers) else None
    return quoted_after(log.arrival, log.service + capacity.changeover, capacity.servers, wait)


def waits_of(log: Log, capacity: Capacity, quoted: Floats) -> Floats | None:
    """Returns each customer's wait, as recorded or else as rebuilt, or None if the log cannot tell."""
    if log.wait is not None:
        return log.wait
    return None if capacity.servers is None or log.arrival_is_start else waits_from(log.arrival, quoted)


def unexplained_waits(log: Log, servers: int, quoted: Floats) -> np.ndarray:
    """Returns a mask of the recorded waits that the rebuilt ones miss, if many do and mostly one way."""
    if log.wait is None:
        return np.zeros(log.rows_used, bool)
    misses, turn = waits_from(log.arrival, quoted) - log.wait, log.service.mean() / servers
    missed = np.abs(misses) > 0.1 * log.wait + max(0.25 * turn, 2 * arrival_step(log))
    return missed & (
        missed.sum() > max(0.05 * log.rows_used, 3 * servers) and abs(misses.mean()) > 0.15 * turn
    )


def _latest(log: Log) -> Log:
    """Returns the last `_ENOUGH_ROWS` customers of a log."""
    arrays: dict[str, Any] = {
        name: x[-_ENOUGH_ROWS:] for name, x in vars(log).items() if isinstance(x, np.ndarray)
    }
    return dataclasses.replace(log, **arrays)


def _someone_waited(log: Log, wait: Floats) -> bool:
    """Returns whether any recorded wait is longer than rounding could make it."""
    return bool(wait.max() > 1.01 * max(arrival_step(log), lattice_step(log.service)))


def _in_order_of_start(log: Log, wait: Floats, servers: int) -> tuple[Floats, Floats, Floats]:
    """Returns each customer's arrival, start, and the time when their server fell free, by start."""
    order = np.argsort(starts := log.arrival + wait, kind="stable")
    free = np.append(np.full(servers, -np.inf), np.sort(starts + log.service))[: log.rows_used]
    return log.arrival[order], starts[order], free


def _changeover(log: Log, wait: Floats, servers: int) -> float:
    """Returns the mean time from one service's end to the next one's start, for customers who were waiting.

    It is 0 if the usual pause is too short to matter, or too seldom seen.
    """
    arrival, start, free = _in_order_of_start(log, wait, servers)
    pauses = np.sort((start - free)[arrival < free])
    if len(pauses) < 10 or np.median(pauses) <= max(arrival_step(log) / 2, 0.002 * log.service.mean()):
        return 0.0
    # Breaks, and times that were noted late, are far out on either side.
    low, middle, high = np.quantile(pauses, [0.25, 0.5, 0.75])
    return float(max(pauses[np.abs(pauses - middle) <= 4 * (high - low) + arrival_step(log)].mean(), 0))


def _servers_from_waits(log: Log, wait: Floats) -> int:
    """Returns the least number of servers that best explains when the services started.

    The candidates are numbers that were seen in service at once.
    """
    log, wait = _latest(log), wait[-_ENOUGH_ROWS:]
    seen = np.quantile(
        _in_service_at_starts(log, wait), [0.25, 0.5, 0.75, 0.9, 0.97, 0.99, 0.999, 1], method="lower"
    )

    def miss(servers: int) -> float:
        arrival, start, free = _in_order_of_start(log, wait, servers)
        expected = np.maximum(arrival, free + _changeover(log, wait, servers))
        return float(np.abs(start - expected).sum())

    return min(np.unique(np.clip(seen, 1, MOST_SERVERS)).tolist(), key=miss)


def _in_service_at_starts(log: Log, wait: Floats) -> np.ndarray:
    """Returns how many customers were in service just after each one's service started."""
    starts = log.arrival + wait
    just_after = starts + arrival_step(log) / 2
    ends = starts + log.service
    return np.searchsorted(np.sort(starts), just_after) - np.searchsorted(np.sort(ends), just_after)


def overtaking(log: Log) -> np.ndarray:
    """Returns a mask of the customers whose recorded start is before that of someone who came earlier."""
    if log.wait is None:
        return np.zeros(log.rows_used, bool)
    starts = log.arrival + log.wait
    slack = max(1.5 * arrival_step(log), 1.5 * lattice_step(log.wait), 0.02 * float(log.service.mean()))
    return starts < np.maximum.accumulate(starts) - slack


def is_first_come_first_served(log: Log, servers: int) -> bool:
    """Returns whether few enough customers overtook others.

    A time that was noted late looks like overtaking, but also makes services overlap, so overlaps excuse
    some.
    """
    overlaps = 0 if log.wait is None else np.sum(_in_service_at_starts(log, log.wait) > servers)
    return bool(overtaking(log).sum() <= max(0.02 * log.rows_used + min(overlaps, 0.1 * log.rows_used), 2))


def _departures(log: Log) -> Floats:
    """Returns the sorted times at which customers left. A wait that was not recorded counts as 0."""
    return np.sort(log.arrival + log.service + (0 if log.wait is None else log.wait))


def in_use(log: Log) -> np.ndarray:
    """Returns how many customers were present just after each arrived, that one included."""
    gone = np.searchsorted(_departures(log), log.arrival + arrival_step(log) / 2)
    return np.maximum(np.arange(1, log.rows_used + 1) - gone, 1)


def _filled_places(log: Log, closed_after: float | None) -> int | None:
    """Returns the number present at which customers stop coming altogether, or None if there is none."""
    log = _latest(log)
    present = in_use(log)
    most = int(present.max())
    if log.rows_used < 2 or np.quantile(present, 0.9) > MOST_SERVERS:
        return None
    times = np.concatenate([log.arrival, _departures(log)])
    order = np.argsort(times, kind="stable")
    levels = np.clip(np.cumsum(np.where(order < log.rows_used, 1, -1))[:-1], 0, most)
    is_open = np.ones(log.rows_used + 1, bool)  # before each arrival, and after the last
    is_open[[*sitting_starts(log, most, closed_after), -1]] = False
    spans = np.diff(times[order]) * is_open[np.cumsum(order < log.rows_used)[:-1]]
    spent, came = np.bincount(levels, spans, most + 1), np.bincount(present - 1, minlength=most + 1)
    return int(ceiling(came, spent, _SIGNIFICANCE)) or None


def ceiling(came: np.ndarray, spent: np.ndarray, significance: float) -> np.ndarray:
    """Returns the number present at which customers stop coming, or 0 if there is none.

    A binomial test compares the arrivals at each number present with those at one fewer. If the two were
    alike, their arrivals would be shared as their times are.

    Args:
        came: How many came while each number was present, from 0 up along the last axis.
        spent: For how long each number was present.
    """
    from scipy.special import bdtr  # slow to import

    below, at = came[..., :-1], came[..., 1:]
    share = spent[..., 1:] / (spent[..., 1:] + spent[..., :-1])
    stops = (below >= 5) & (bdtr(at, below + at, share) < significance)
    stops &= at * (1 - share) <= _MOST_UNDETERRED * below * share
    at_or_above = np.cumsum(at[..., ::-1], axis=-1)[..., ::-1]
    stops &= at_or_above <= np.maximum(MOST_OVERFLOW * came.sum(axis=-1, keepdims=True), 1)
    stops = stops[..., :MOST_SERVERS]
    return np.where(stops.any(axis=-1), stops.argmax(axis=-1) + 1, 0)


def _shows_one_server(log: Log, closed_after: float | None) -> bool:
    """Returns whether a log without waits shows that it has one server.

    If it has, customers stop coming as that server's work piles up. With more servers that pile is an
    invention, and explains the gaps less well than theirs does.
    """
    one = _evidence_of_balking(log, 1, closed_after)
    return one > _LEAST_EVIDENCE and all(one > _evidence_of_balking(log, c, closed_after) for c in (2, 3))


def _evidence_of_balking(log: Log, servers: int, closed_after: float | None) -> float:
    """Returns the log-likelihood gained if customers join with chance exp(-θ·wait), at the best θ.

    The waits are those of so many `servers`, and each price and hour has its own arrival rate.
    """
    mean, prices = log.service.mean(), np.zeros(log.rows_used) if log.price is None else log.price
    quoted = quoted_after(log.arrival, log.service, servers)
    gaps = gaps_of(log.arrival, quoted, prices, sitting_starts(log, servers, closed_after))
    gaps = gaps.take(gaps.is_plain)
    if not len(gaps.length) or not 0 < quoted.mean() < _LONGEST_WAIT * mean:
        return 0.0
    groups = np.searchsorted(np.quantile(gaps.price, np.arange(1, 12) / 12), gaps.price)
    groups = 24 * groups + (gaps.start % DAY // 3600).astype(int) * log.clock
    counts, wait, idle = np.bincount(groups), gaps.wait, np.maximum(gaps.length - gaps.quoted, 0)

    def likelihood(theta: float) -> float:
        exposures = np.bincount(
            groups, idle - np.exp(-theta * wait) * np.expm1(theta * (wait - gaps.quoted)) / theta
        )
        return -theta * wait.sum() - counts[exposures > 0] @ np.log(exposures[exposures > 0])

    return max(map(likelihood, np.geomspace(0.005, 20, 25) / mean)) - likelihood(1e-9 / mean)
