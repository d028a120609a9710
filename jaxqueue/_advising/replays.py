"""The two ways to replay a log to a learner, and the table that picks one for the queue's regime.

A queue with a steady state is replayed in sittings, between which it was closed. One under a timetable is
replayed in whole cycles.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._advising.feeding import FedRow, FeedRows, FeedTrace, added_sums
from jaxqueue._learners.contract import Learner
from jaxqueue._learners.running.live import LearnerState, charge, report
from jaxqueue._learners.running.pathwise import backlog_after_closure
from jaxqueue._learners.running.windowings import pass_periods, periods_for
from jaxqueue._logs.derived.closures import are_closed_cycles, may_be_over, sitting_starts
from jaxqueue._logs.log import Log
from jaxqueue._model.parameters import real
from jaxqueue._model.price import Price, entries, with_entries
from jaxqueue._model.support import Regime, regime_of
from jaxqueue._model.timetable import Periods
from jaxqueue._units import DAY, SECONDS, unit_of_cycle

_MOST_CYCLES = 10**6
_SAME = 1e-9  # two prices that are relatively this close are the same


class PreparedLog(NamedTuple):
    """A log made ready for a learner."""

    log: Log
    """The log in the learner's unit of time."""
    rows: FeedRows
    origin: float
    """The time at which the queue is taken to have been empty, and any first cycle to have begun."""
    is_informative: np.ndarray
    """Whether each customer's arrival says something about demand, as one who opens a sitting does not."""
    warnings: list[str]


class LatestPrice(NamedTuple):
    """The latest price in a replay, and what was seen and advised since it was set."""

    price: np.ndarray
    """The entries of the latest price."""
    terms: Any
    """The terms of the window's sums, for each customer or whole cycle since that price was set."""
    pending: np.ndarray | None
    """The entries of a price that was advised since then but not charged, or None."""


class LogReplay(Protocol):
    """A way to turn a log into a learner's events, and to read the end of the replay."""

    reports_timeout: bool
    """Whether the learner's `timeout` is a time after which it would cut the price."""

    def prepare(
        self, log: Log, prices: np.ndarray, origin: float | None, closed_after: float | None
    ) -> PreparedLog:
        """Returns the rows to feed a learner, from a log and each customer's price.

        `origin` and `closed_after` mean what they do in `advise`.
        """

    @staticmethod
    def feed_row(learner: Learner, state: LearnerState, row: FeedRows, spent: Array) -> FedRow:
        """Feeds the learner one row. Time-outs have already used the time `spent` of the row's gap."""

    def latest(self, rows: FeedRows, trace: FeedTrace) -> LatestPrice:
        """Returns the latest price of a finished replay, and what was seen and advised since it was set."""


class SittingReplay:
    """The `LogReplay` of a queue with a steady state. Each row is a customer, and long gaps are closures."""

    reports_timeout = True

    def __init__(self, learner: Learner, start: Price) -> None:
        self.servers = learner.servers

    def prepare(
        self, log: Log, prices: np.ndarray, origin: float | None, closed_after: float | None
    ) -> PreparedLog:
        opens = np.zeros(log.rows_used, bool)
        opens[sitting_starts(log, self.servers, closed_after)] = True
        first, last = float(log.arrival[0]), float(log.arrival[-1])
        if origin is None and not log.clock and 0 <= first <= max(last - first, 100 * log.service.mean()):
            origin = 0.0
        opens[0] = origin is None
        origin = first if origin is None else float(real("origin", origin))
        if origin > first:
            raise ValueError(f"origin must not be after the first arrival, at {first:g}; got {origin:g}.")
        closures = int(opens[1:].sum())
        closed = f"{closures:,} long gaps were taken for closed hours. --closed-after sets the limit."
        rows = FeedRows(np.diff(log.arrival, prepend=origin), log.service, prices, opens)
        return PreparedLog(log, rows, origin, ~opens, [closed] if closures else [])

    @staticmethod
    def feed_row(learner: Learner, state: LearnerState, row: FeedRows, spent: Array) -> FedRow:
        gap, advised = row.gap - spent, entries(state.price)
        # A time-out counts only if the operator did lower the price.
        was_lowered = jnp.sum(row.price) < jnp.sum(advised) * (1 - _SAME)
        timed_out = ~row.opens & (gap >= state.timeout) & was_lowered
        elapsed, joined = jnp.where(timed_out, state.timeout, gap), ~timed_out
        as_advised = (state.position.sums.customers == 0) & jnp.allclose(
            row.price, advised, rtol=_SAME, atol=0
        )
        state = charge(learner, state, with_entries(state.price, jnp.where(timed_out, advised, row.price)))

        def open_sitting() -> tuple[LearnerState, Array]:
            backlog = backlog_after_closure(state.position.backlog, gap, row.service)
            return state._replace(position=state.position._replace(backlog=backlog)), jnp.array(False)

        after, due = lax.cond(
            row.opens, open_sitting, lambda: report(learner, state, elapsed, row.service, joined)
        )
        trace = FeedTrace(added_sums(state, after), as_advised, due, advised)
        return FedRow(after, trace, joined, is_done=joined, spent=jnp.where(joined, 0, spent + elapsed))

    def latest(self, rows: FeedRows, trace: FeedTrace) -> LatestPrice:
        changed = np.append(True, np.diff(rows.price.reshape(len(rows.gap), -1), axis=0).any(axis=1))
        first = np.flatnonzero(changed | trace.as_advised)[-1]
        ignored = [] if trace.closes[-1] else first + 1 + np.flatnonzero(trace.closes[first:-1])
        pending = trace.advised[ignored[-1]] if len(ignored) else None
        return LatestPrice(
            np.asarray(rows.price[-1]), jax.tree.map(lambda x: x[first:], trace.terms), pending
        )


class CycleReplay:
    """The `LogReplay` under a timetable. The end of each cycle has a row of its own among the customers'."""

    reports_timeout = False

    def __init__(self, learner: Learner, start: Price) -> None:
        self.periods: Periods = periods_for(learner, start)

    def prepare(
        self, log: Log, prices: np.ndarray, origin: float | None, closed_after: float | None
    ) -> PreparedLog:
        """Returns the learner's rows: one for each customer, and one for the end of each cycle.

        Empty cycles between busy ones are skipped as closed. The last cycle gets an end row only if the
        earlier ones suggest that nobody else would have come in it.
        """
        cycle = self.periods.cycle
        log = _in_cycle_units(log, cycle)
        zero = 0.0 if origin is None else float(real("origin", origin))
        number, phase = np.divmod(log.arrival - zero, cycle)
        used, index, counts = np.unique(number, return_inverse=True, return_counts=True)
        is_shut = are_closed_cycles(used, counts)
        number = np.append(0, np.cumsum(np.where(is_shut, 1, np.diff(used))))[index]
        if number[-1] > _MOST_CYCLES:
            raise ValueError(f"The log spans {number[-1]:.3g} cycles of {cycle:g}. Are their units the same?")
        later = np.sum((phase > phase[-1]) & (number < number[-1])) / max(number[-1], 1)
        ends = cycle * np.arange(1, number[-1] + 1 + may_be_over(later))
        places = np.searchsorted(number, np.arange(1, ends.size + 1))
        times = np.insert(number * cycle + phase, places, ends)
        service, price, opens = (
            np.insert(x, places, 0) for x in (log.service, prices, np.ones(log.rows_used))
        )
        shut = int(np.sum(np.diff(used)[is_shut] - 1))
        remark = f"Nobody came in {shut:,} whole cycles, which were taken as closed."
        rows = FeedRows(np.diff(times, prepend=0), service, price, opens == 0)
        everyone = np.ones(log.rows_used, bool)
        return PreparedLog(log, rows, zero + used[0] * cycle, everyone, [remark] if shut else [])

    @staticmethod
    def feed_row(learner: Learner, state: LearnerState, row: FeedRows, spent: Array) -> FedRow:
        """Feeds the learner one row, which sets the price of its own period and leaves the other prices."""
        passed, due = pass_periods(learner, state._replace(quiet=state.quiet + row.gap))
        advised = jnp.asarray(entries(passed.price))
        entry = jnp.array(periods_for(learner, state.price).price_index)[passed.position.windowing.period]
        is_own = (jnp.arange(advised.size) == entry).reshape(advised.shape) & ~row.opens
        charged = charge(learner, passed, with_entries(passed.price, jnp.where(is_own, row.price, advised)))
        after = lax.cond(
            row.opens, lambda: charged, lambda: report(learner, charged, 0.0, row.service, True)[0]
        )
        trace = FeedTrace(added_sums(state, after), due, due, advised)
        return FedRow(after, trace, joined=jnp.array(False), is_done=jnp.array(True), spent=spent)

    def latest(self, rows: FeedRows, trace: FeedTrace) -> LatestPrice:
        """Returns the latest prices, with the learner's advice for any period that nobody paid in lately."""
        periods = self.periods
        entry, paid = (
            np.array(periods.price_index)[periods.at(np.cumsum(rows.gap))],
            np.flatnonzero(~rows.opens),
        )
        latest = np.array(trace.advised[-1]).reshape(-1)
        if not rows.opens[-1]:
            latest[entry[-1]] = rows.price[-1]
        differs = paid[~np.isclose(rows.price[paid], latest[entry[paid]], rtol=_SAME, atol=0)]
        begins = np.append(0, np.flatnonzero(rows.opens) + 1)  # each cycle's first row
        whole = begins[begins > differs.max(initial=-1)]
        terms = jax.tree.map(
            lambda x: np.add.reduceat(x[: whole[-1]], whole[:-1]) if whole.size > 1 else x[:0], trace.terms
        )
        closed = np.flatnonzero(trace.closes[:-1])
        pending = trace.advised[closed[-1] + 1] if closed.size and not trace.closes[-1] else None
        is_taken = pending is None or np.allclose(np.ravel(pending), latest, rtol=_SAME, atol=0)
        return LatestPrice(latest.reshape(trace.advised.shape[1:]), terms, None if is_taken else pending)


_REPLAYS: dict[Regime, type[SittingReplay | CycleReplay]] = {
    Regime.STEADY: SittingReplay,
    Regime.PERIODIC: CycleReplay,
}


def replay_for(learner: Learner, start: Price) -> LogReplay:
    """Returns the way to replay a log to this learner, which starts from this price."""
    return _REPLAYS[regime_of(learner.timetable, start)](learner, start)


def _in_cycle_units(log: Log, cycle: float) -> Log:
    """Returns a log of clock times in the unit that a scenario's cycle implies, such as hours for 24.

    If the cycle is a week, the times count from Monday. A log of plain numbers is returned as it is.
    """
    if not log.clock:
        return log
    unit = unit_of_cycle(cycle) or "seconds"
    seconds = SECONDS[unit]
    offset = DAY * (log.weekday or 0) if cycle * seconds == 7 * DAY else 0.0
    wait = None if log.wait is None else log.wait / seconds
    return dataclasses.replace(
        log, arrival=(log.arrival + offset) / seconds, service=log.service / seconds, wait=wait, unit=unit
    )
