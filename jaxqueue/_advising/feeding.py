"""Feeding a log's rows to a learner, by the same functions as `Learner.update` but a block at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._learners.contract import Learner
from jaxqueue._learners.running.hooks import defines
from jaxqueue._learners.running.live import LearnerState, close_if
from jaxqueue._learners.window import WindowSums
from jaxqueue._model.price import entries
from jaxqueue._numerics.host import host_jit

_BLOCK = 1024  # the rows fed in one compiled call


class FeedRows(NamedTuple):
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


class FeedTrace(NamedTuple):
    """What each row did to the learner."""

    terms: WindowSums
    """What the row added to its window's sums."""
    as_advised: Any
    """Whether the row was the first of a window, at the price that the learner had set."""
    closes: Any
    """Whether the row closed its window."""
    advised: Any
    """The price that the learner had set when the row came."""


class FedRow(NamedTuple):
    """What became of feeding a learner one row, or the part of its gap up to a time-out."""

    state: LearnerState
    """The learner's state, with its window not yet closed even if that is due."""
    trace: FeedTrace
    joined: Array
    """Whether it was a customer who made the window due, if it is."""
    is_done: Array
    """Whether the row is used up. If not, it is fed again once the window has closed."""
    spent: Array
    """The part of the row's gap that time-outs have used, or 0 if the row is done."""


FeedRow = Callable[[Learner, LearnerState, FeedRows, Array], FedRow]
"""A function that feeds a learner one row, of whose gap the last argument has been spent already."""


class _FeedPosition(NamedTuple):
    """How far the feeding of a block has come, and whether a window is `due` to be closed on the host."""

    state: LearnerState
    row: Array
    spent: Array
    due: Array
    joined: Array


def feed(
    feed_row: FeedRow, learner: Learner, state: LearnerState, rows: FeedRows
) -> tuple[LearnerState, FeedTrace]:
    """Returns the learner's state after all the rows, and their trace."""
    count, traces, row, spent = len(rows.gap), [], 0, np.zeros(())
    while row < count:
        block = jax.tree.map(
            lambda x, first=row: np.resize(x[first : first + _BLOCK], (_BLOCK, *x.shape[1:])), rows
        )
        size = np.int32(min(count - row, _BLOCK))
        place, trace = _compiled_feed_block(learner, state, block, size, spent, feed_row)
        state, done, spent = place.state, int(place.row), np.asarray(place.spent)
        if defines(learner, "on_host"):
            state = close_if(learner, state, place.due, place.joined)
        traces.append(jax.tree.map(lambda x, done=done: np.array(x)[:done].copy(), trace))
        row += done
    return state, jax.tree.map(lambda *parts: np.concatenate(parts), *traces)


def added_sums(before: LearnerState, after: LearnerState) -> WindowSums:
    """Returns what was added to the open window's sums between two states, leaving out the tally."""
    sums = (state.position.window_sums._replace(tally=None) for state in (after, before))
    return jax.tree.map(jnp.subtract, *sums)


def _feed_block(
    learner: Learner, state: LearnerState, rows: FeedRows, count: Array, spent: Array, feed_row: FeedRow
) -> tuple[_FeedPosition, FeedTrace]:
    """Feeds up to `count` rows. For a learner that works on the host, it stops where a window is due."""
    no = jnp.array(False)

    def feed_next(carry: tuple[_FeedPosition, FeedTrace]) -> tuple[_FeedPosition, FeedTrace]:
        place, trace = carry
        fed = feed_row(learner, place.state, jax.tree.map(lambda x: x[place.row], rows), place.spent)
        trace = jax.tree.map(lambda all, one: all.at[place.row].set(one), trace, fed.trace)
        state, due = fed.state, fed.trace.closes
        if not defines(learner, "on_host"):
            state, due = close_if(learner, state, due, fed.joined), no
        return _FeedPosition(state, place.row + fed.is_done, fed.spent, due, fed.joined), trace

    blank = FeedTrace(added_sums(state, state), no, no, entries(state.price))
    trace = jax.tree.map(lambda x: jnp.zeros((_BLOCK, *x.shape), x.dtype), blank)
    first = (_FeedPosition(state, jnp.int32(0), spent, no, no), trace)
    return lax.while_loop(lambda carry: (carry[0].row < count) & ~carry[0].due, feed_next, first)


_compiled_feed_block = host_jit(_feed_block, "feed_row")
