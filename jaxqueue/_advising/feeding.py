"""Feeding a log's rows to a learner, by the same functions as `Learner.update` but a block at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._learners.contract import Learner
from jaxqueue._learners.cycles import periods_for
from jaxqueue._learners.hooks import defines
from jaxqueue._learners.live import LearnerState, charge, close_if, pass_periods, report
from jaxqueue._learners.window import Backlog, Sums
from jaxqueue._model.price import entries, with_entries
from jaxqueue._numerics.host import host_jit
from jaxqueue._simulation.step import admit, drain

_BLOCK = 1024
_SAME = 1e-9  # a price this close to the advice, relatively, followed it


class Rows(NamedTuple):
    """The events that a learner is fed, with an entry in each array for each."""

    gap: Any
    """The time since the row before."""
    service: Any
    price: Any
    """The price or a tariff's entries. Under a timetable it is only the price that was paid."""
    opens: Any
    """Whether the row opens a sitting, so that its gap says nothing about demand.

    Under a timetable it is whether the row opens a cycle, and nobody joins in such a row.
    """


class Trace(NamedTuple):
    """What each row did to the learner."""

    terms: Sums
    """What the row added to its window's sums."""
    as_advised: Any
    """Whether the row was the first of a window, at the price that the learner had set."""
    closes: Any
    """Whether the row closed its window."""
    advised: Any
    """The price that the learner had set when the row came."""


class _FeedPosition(NamedTuple):
    """How far the feeding of a block has come, and whether a window is `due` to be closed on the host."""

    state: LearnerState
    row: Array
    spent: Array
    """The part of the next row's gap that time-outs have already used."""
    due: Array
    joined: Array


def feed(learner: Learner, state: LearnerState, rows: Rows) -> tuple[LearnerState, Trace]:
    """Returns the learner's state after all the rows, and their trace."""
    count, traces, feed_block = len(rows.gap), [], _feed_cycles if state.cycle else _feed_block
    row, spent = 0, np.zeros(())
    while row < count:
        block = jax.tree.map(
            lambda x, first=row: np.resize(x[first : first + _BLOCK], (_BLOCK, *x.shape[1:])), rows
        )
        place, trace = feed_block(learner, state, block, np.int32(min(count - row, _BLOCK)), spent)
        state = (
            close_if(learner, place.state, place.due, place.joined)
            if defines(learner, "on_host")
            else place.state
        )
        done, spent = int(place.row), np.asarray(place.spent)
        traces.append(jax.tree.map(lambda x, done=done: np.array(x)[:done].copy(), trace))
        row += done
    return state, jax.tree.map(lambda *parts: np.concatenate(parts), *traces)


@host_jit
def _feed_block(
    learner: Learner, state: LearnerState, rows: Rows, count: Array, spent: Array
) -> tuple[_FeedPosition, Trace]:
    """Feeds up to `count` rows. For a learner that works on the host, it stops where a window is due."""

    def event(carry: tuple[_FeedPosition, Trace]) -> tuple[_FeedPosition, Trace]:
        place, trace = carry
        state, row = place.state, jax.tree.map(lambda x: x[place.row], rows)
        gap, advised = row.gap - place.spent, entries(state.price)
        # A time-out counts only if the operator did lower the price.
        timed_out = (
            ~row.opens & (gap >= state.timeout) & (jnp.sum(row.price) < jnp.sum(advised) * (1 - _SAME))
        )
        elapsed, joined = jnp.where(timed_out, state.timeout, gap), ~timed_out
        as_advised = (state.sums.customers == 0) & jnp.allclose(row.price, advised, rtol=_SAME, atol=0)

        state = charge(learner, state, with_entries(state.price, jnp.where(timed_out, advised, row.price)))
        before = state.sums
        state, due = lax.cond(
            row.opens,
            lambda: (_start_sitting(state, gap, row.service), jnp.array(False)),
            lambda: report(learner, state, elapsed, row.service, joined),
        )
        added = Trace(
            jax.tree.map(jnp.subtract, state.sums, before)._replace(tally=None), as_advised, due, advised
        )
        trace = jax.tree.map(lambda all, one: all.at[place.row].set(one), trace, added)
        if not defines(learner, "on_host"):
            state, due = close_if(learner, state, due, joined), jnp.array(False)
        return _FeedPosition(
            state, place.row + joined, jnp.where(joined, 0, place.spent + elapsed), due, joined
        ), trace

    return _each_row(event, state, count, spent)


@host_jit
def _feed_cycles(
    learner: Learner, state: LearnerState, rows: Rows, count: Array, spent: Array
) -> tuple[_FeedPosition, Trace]:
    """Feeds up to `count` rows under a timetable, where a row shows only the price of its own period."""
    entry = jnp.array(periods_for(learner, state.price).price_index)

    def event(carry: tuple[_FeedPosition, Trace]) -> tuple[_FeedPosition, Trace]:
        place, trace = carry
        row = jax.tree.map(lambda x: x[place.row], rows)
        before: Any = place.state
        state, due = pass_periods(learner, before._replace(quiet=before.quiet + row.gap))
        advised = jnp.asarray(entries(state.price))
        is_own = (jnp.arange(advised.size) == entry[state.cycle.period]).reshape(advised.shape) & ~row.opens
        state = charge(learner, state, with_entries(state.price, jnp.where(is_own, row.price, advised)))
        state = lax.cond(row.opens, lambda: state, lambda: report(learner, state, 0.0, row.service, True)[0])
        terms = jax.tree.map(jnp.subtract, state.cycle.sums, before.cycle.sums)._replace(tally=None)
        trace = jax.tree.map(
            lambda all, one: all.at[place.row].set(one), trace, Trace(terms, due, due, advised)
        )
        if not defines(learner, "on_host"):
            state, due = close_if(learner, state, due, False), jnp.array(False)
        return _FeedPosition(state, place.row + 1, spent, due, jnp.array(False)), trace

    return _each_row(event, state, count, spent)


def _each_row(
    event: Callable[..., Any], state: LearnerState, count: Array, spent: Array
) -> tuple[_FeedPosition, Trace]:
    """Applies `event` until `count` rows are fed or a window is due. Returns the position and trace."""
    no = jnp.array(False)
    blank = Trace((state.cycle or state).sums._replace(tally=None), no, no, entries(state.price))
    trace = jax.tree.map(lambda x: jnp.zeros((_BLOCK, *x.shape), x.dtype), blank)
    start = (_FeedPosition(state, jnp.int32(0), spent, no, no), trace)
    return lax.while_loop(lambda carry: (carry[0].row < count) & ~carry[0].due, event, start)


def _start_sitting(state: LearnerState, gap: Array, service: Array) -> LearnerState:
    """Returns the state after the first customer of a sitting, who brings work but no information."""
    left = drain(state.backlog.workload, gap)
    d_workload = jax.tree.map(jnp.zeros_like, state.backlog.d_workload)
    return state._replace(backlog=Backlog(admit(left, left[0] + service), d_workload))
