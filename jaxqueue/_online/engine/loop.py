"""The compiled online loop: lanes of a simulated queue, each priced by a learner of its own.

Lanes go through their windows in step. They serve customers until the last one's window has closed, and then
all decide at once, so that deciding and tabulating H cost nothing per customer.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqueue._learners.contract import Learner
from jaxqueue._learners.running import transition
from jaxqueue._learners.running.hooks import defines
from jaxqueue._learners.running.pathwise import first_mesh
from jaxqueue._learners.window import Window
from jaxqueue._model.joining.shared_table import split_table
from jaxqueue._model.price import Price, entries
from jaxqueue._model.queue import Queue
from jaxqueue._numerics.uniforms import threefry
from jaxqueue._online.engine.lane import (
    LearnerLane,
    TrueAndBelieved,
    WindowRecord,
    close_lane_window,
    each_lane,
    lane_at,
    window_of,
)
from jaxqueue._online.engine.pacings import LoopContext, LoopState, Pacing


class LoopPlan(NamedTuple):
    """What the online loop is compiled for."""

    cells: int | None
    """The number of cells in a table of H, if one is needed."""
    windows: int
    """The most windows that one call closes."""
    pacing: Pacing


class LoopStatus(NamedTuple):
    """The few numbers that the host reads after each call of the online loop."""

    windows: Array
    """The number of windows closed since the start."""
    remaining: Array
    """The longest time that any lane has left."""
    is_serving: Array
    """Whether any lane is still filling its window."""


def start(
    joinings: TrueAndBelieved,
    learners: Learner,
    starts: Price,
    words: Array,
    replications: Array,
    horizons: Array,
    plan: LoopPlan,
) -> tuple[LoopState, Array]:
    """Returns the lanes with empty queues and their first windows open, and each lane's first price."""

    def first_lane(learner: Learner, start: Price, replication: Array, horizon: Array) -> LearnerLane:
        bits = jnp.stack(threefry(words, replication, jnp.uint32(0xFFFFFFFE)))
        position = transition.begin(learner, start, jax.random.wrap_key_data(bits, impl="threefry2x32"))
        meshes = TrueAndBelieved(*(first_mesh(joining, position.price, plan.cells) for joining in joinings))
        return lane_at(position, plan.pacing.first_meshes(meshes, position.price), horizon)

    lanes = each_lane(first_lane, learners, starts, replications, horizons)
    return LoopState(lanes, *jnp.zeros(3, jnp.uint32)), entries(lanes.position.price)


def advance(
    queue: Queue,
    joinings: TrueAndBelieved,
    learners: Learner,
    words: Array,
    replications: Array,
    loop: LoopState,
    count: Array,
    blocks: Array,
    plan: LoopPlan,
) -> tuple[LoopState, WindowRecord, LoopStatus]:
    """Fills and closes up to `count` windows, or stops midway after so many `blocks` of customers.

    Returns the loop's new state, a row of records for each window that it closed, and its status.
    """
    bare, tables = (TrueAndBelieved(*parts) for parts in zip(*map(split_table, joinings), strict=True))
    context = LoopContext(queue, queue.service.sampler(), bare, tables, learners, words, replications)
    first, last, on_host = loop.windows, loop.windows + count, defines(learners, "on_host")
    price, sums = entries(loop.lanes.position.price), loop.lanes.position.window_sums
    blank = WindowRecord(price, sums.time, sums.customers, sums.time, sums.d_time)

    def close(loop: LoopState) -> tuple[LoopState, WindowRecord]:
        lanes, record = each_lane(functools.partial(close_lane_window, queue), learners, loop.lanes)
        return LoopState(lanes, loop.windows + 1, jnp.uint32(0), jnp.uint32(0)), record

    def turn(carry: tuple[LoopState, WindowRecord, Array]) -> tuple[LoopState, WindowRecord, Array]:
        loop, records, blocks = carry
        if not on_host:
            loop, blocks = plan.pacing.fill(context, loop, blocks)
        # An open window's record is not read. Writing inside the branch would copy all the records.
        row = loop.windows - first
        loop, record = lax.cond(jnp.any(loop.lanes.is_serving), lambda loop: (loop, blank), close, loop)
        records = jax.tree.map(
            lambda all, one: lax.dynamic_update_index_in_dim(all, one, row, 0), records, record
        )
        if on_host:  # the host's work comes between calls, so a call closes one window and fills the next
            loop, blocks = plan.pacing.fill(context, loop, jnp.where(loop.windows < last, blocks, 0))
        return loop, records, blocks

    def goes_on(carry: tuple[LoopState, WindowRecord, Array]) -> Array:
        loop, _, blocks = carry
        return (loop.windows < last) & (blocks > 0) & jnp.any(loop.lanes.remaining > 0)

    carry = (loop, jax.tree.map(lambda x: jnp.zeros((plan.windows, *x.shape), x.dtype), blank), blocks)
    loop, records, _ = turn(carry) if on_host else lax.while_loop(goes_on, turn, carry)
    status = LoopStatus(loop.windows, jnp.max(loop.lanes.remaining), jnp.any(loop.lanes.is_serving))
    return loop, records, status


def windows(learners: Learner, lanes: LearnerLane) -> Window:
    """Returns each lane's finished window, for `on_host`. No lane may still be serving."""
    return each_lane(window_of, learners, lanes)


def best_prices(learners: Learner, lanes: LearnerLane) -> Array:
    """Returns the entries of the price that each lane's learner holds to be best."""

    def best(learner: Learner, lane: LearnerLane) -> Array:
        price = learner.best_price(lane.position.price, lane.position.memory)
        return jnp.asarray(entries(learner.project(price)))

    return each_lane(best, learners, lanes)
