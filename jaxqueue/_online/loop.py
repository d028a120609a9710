"""The online loop: lanes of a simulated queue, each priced by a learner of its own.

Lanes go through their windows in step. Inside a window they serve blocks of customers until the last has
closed; then all decide at once, so that deciding and tabulating cost nothing per customer. Under a
timetable they also go through each period in step.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._learners import cycles
from jaxqueue._learners.contract import Learner
from jaxqueue._learners.hooks import defines
from jaxqueue._learners.window import Event, Window
from jaxqueue._model.joining.shared_table import split_table
from jaxqueue._model.price import Price, entries
from jaxqueue._model.queue import Queue
from jaxqueue._model.timetable import Periods, periods_of
from jaxqueue._numerics.cpu import as_kernel, call_as_kernel, fits_a_kernel, scan_flat
from jaxqueue._numerics.uniforms import threefry
from jaxqueue._online.lane import (
    Events,
    Joinings,
    Lane,
    Record,
    Setting,
    Tables,
    Terms,
    first_lane,
    in_turn_if_needed,
    next_period,
    serve,
    settle,
    tables_of,
    terms_of,
    window_of,
)
from jaxqueue._simulation.steady.scan import draws

BLOCK, PERIOD_BLOCK = 16, 6  # customers served between looks at whether every window or period has ended


class Loop(NamedTuple):
    lanes: Lane  # with the lanes' axis first
    windows: Array  # closed so far
    served: Array  # draws used in this window or period
    periods: Array  # ended in this window


def window_words(words: Array, window: Array) -> Array:
    """The key of one window's draws, or from that of one period's: they do not depend on other lanes."""
    return jnp.stack(threefry(words, window, jnp.uint32(0xFFFFFFFF)))


def shared_periods(queue: Queue, learner: Learner, price: Price) -> tuple[Periods, tuple[bool, ...]] | None:
    """The periods of the queue and the learner together, and which of them end one of the learner's."""
    if not cycles.is_timed(learner, price):
        return None
    own = cycles.periods_for(learner, price)
    periods = (periods_of(queue.arrival_rate, price) or Periods(own.cycle, (0.0,), (0,), (0,))).split(
        own.starts
    )
    index = own.at(np.array(periods.starts) + periods.lengths / 2)
    return periods, (*(np.diff(index) != 0).tolist(), True)


def lane_axes(learner: Learner) -> Any:
    """For `vmap`: each lane has a learner's numbers to itself, but they share its H."""
    return eqx.tree_at(
        lambda x: x.joining, jax.tree.map(lambda _: 0, learner), None, is_leaf=lambda x: x is None
    )


def _each_lane(function: Any, learners: Learner, *arguments: Any) -> Any:
    function = in_turn_if_needed(learners, function)
    return jax.vmap(function, in_axes=(lane_axes(learners), *[0] * len(arguments)))(learners, *arguments)


def start(
    joinings: Joinings,
    learners: Learner,
    starts: Price,
    words: Array,
    replications: Array,
    horizons: Array,
    setting: Setting,
) -> tuple[Loop, Array]:
    """Each lane with an empty queue and its first window open; and its first price."""

    def one(learner: Learner, start: Price, replication: Array, horizon: Array) -> Lane:
        bits = jnp.stack(threefry(words, replication, jnp.uint32(0xFFFFFFFE)))
        return first_lane(
            joinings, setting, learner, start, jax.random.wrap_key_data(bits, impl="threefry2x32"), horizon
        )

    lanes = _each_lane(one, learners, starts, replications, horizons)
    return Loop(lanes, *jnp.zeros(3, jnp.uint32)), entries(lanes.price)


def advance(
    queue: Queue,
    joinings: Joinings,
    learners: Learner,
    words: Array,
    replications: Array,
    loop: Loop,
    count: Array,
    blocks: Array,
    setting: Setting,
) -> tuple[Loop, Record, tuple[Array, ...]]:
    """Fill and close up to `count` windows, or stop midway after so many `blocks` of customers.

    Also gives the windows closed in all, the longest time left, and whether any window is open.
    """
    sampler = queue.service.sampler()
    bare, shared = zip(*map(split_table, joinings), strict=True)
    first, last, on_host = loop.windows, loop.windows + count, defines(learners, "on_host")

    def serve_blocks(
        loop: Loop, blocks: Array, key: Array, rate: Array, length: Array | None, tables: Tables
    ) -> tuple[Loop, Array, Terms]:
        terms = _each_lane(functools.partial(terms_of, length), learners, loop.lanes, tables)
        is_plain, size = _is_plain(learners, loop.lanes), BLOCK if length is None else PERIOD_BLOCK
        serve_block = _serve_kernel if is_plain else _serve_block

        def block(carry: tuple[Events, Array, Array]) -> tuple[Events, Array, Array]:
            events, served, blocks = carry
            drawn = draws(key, sampler, replications, served + jnp.arange(size, dtype=jnp.uint32))
            return serve_block(1 / rate, shared, terms, events, drawn), served + size, blocks - 1

        # If the draws do not fit a kernel, each block's serving is still one.
        run = functools.partial(lax.while_loop, _has_work, block, (loop.lanes.events, loop.served, blocks))
        events, served, blocks = call_as_kernel(run) if is_plain else run()
        return loop._replace(lanes=loop.lanes._replace(events=events), served=served), blocks, terms

    def serve_period(tables: Tables, carry: tuple[Loop, Array]) -> tuple[Loop, Array]:
        loop, (periods, moves_on) = carry[0], setting.periods  # type: ignore[misc]
        columns = (periods.rates(queue.arrival_rate), periods.lengths, periods.price_index, moves_on)
        rate, length, entry, moves = (jnp.asarray(x)[loop.periods % len(periods)] for x in columns)
        own = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, entry, 1, keepdims=False), tables)
        loop, blocks, terms = serve_blocks(
            *carry, window_words(window_words(words, loop.windows), loop.periods), rate, length, own
        )

        def end(loop: Loop) -> Loop:
            lanes = _each_lane(
                functools.partial(next_period, shared[1], length, moves), learners, loop.lanes, terms
            )
            return Loop(lanes, loop.windows, jnp.uint32(0), loop.periods + 1)

        return lax.cond(jnp.any(loop.lanes.events.open), lambda loop: loop, end, loop), blocks

    def fill(loop: Loop, blocks: Array) -> tuple[Loop, Array]:
        meshes, tables = jax.vmap(functools.partial(tables_of, Joinings(*bare)))(loop.lanes)
        loop = loop._replace(lanes=loop.lanes._replace(meshes=meshes))
        if setting.periods is None:
            return serve_blocks(
                loop, blocks, window_words(words, loop.windows), queue.arrival_rate, None, tables
            )[:2]
        return lax.while_loop(
            lambda c: _has_work((c[0].lanes.events, c[1])),
            functools.partial(serve_period, tables),
            (loop, blocks),
        )

    def close(loop: Loop) -> tuple[Loop, Record]:
        lanes, record = _each_lane(functools.partial(settle, queue), learners, loop.lanes)
        return Loop(lanes, loop.windows + 1, jnp.uint32(0), jnp.uint32(0)), record

    def turn(carry: tuple[Loop, Record, Array]) -> tuple[Loop, Record, Array]:
        loop, records, blocks = carry
        if not on_host:
            loop, blocks = fill(loop, blocks)
        # An open window's record is not read. Writing inside the branch would copy all the records.
        row, is_open = loop.windows - first, jnp.any(loop.lanes.events.open)
        loop, record = lax.cond(is_open, lambda loop: (loop, blank), close, loop)
        records = jax.tree.map(
            lambda all, one: lax.dynamic_update_index_in_dim(all, one, row, 0), records, record
        )
        if on_host:  # that work comes between calls, so a call closes one window and fills the next
            loop, blocks = fill(loop, jnp.where(loop.windows < last, blocks, 0))
        return loop, records, blocks

    def more(carry: tuple[Loop, Record, Array]) -> Array:
        loop, _, blocks = carry
        return (loop.windows < last) & (blocks > 0) & jnp.any(loop.lanes.remaining > 0)

    price, sums = entries(loop.lanes.price), (loop.lanes.cycle or loop.lanes.events).sums
    blank = Record(price, sums.time, sums.customers, sums.time, sums.d_time)
    carry = (loop, jax.tree.map(lambda x: jnp.zeros((setting.windows, *x.shape), x.dtype), blank), blocks)
    loop, records, _ = turn(carry) if on_host else lax.while_loop(more, turn, carry)
    return loop, records, (loop.windows, jnp.max(loop.lanes.remaining), jnp.any(loop.lanes.events.open))


def _has_work(carry: tuple[Any, ...]) -> Array:
    """From the events first, and the blocks allowed last."""
    return jnp.any(carry[0].open) & (carry[-1] > 0)


def windows(learners: Learner, lanes: Lane) -> Window:
    """Each lane's window, once all have closed."""
    return _each_lane(window_of, learners, lanes)


def best_prices(learners: Learner, lanes: Lane) -> Array:
    return _each_lane(
        lambda x, lane: entries(x.project(x.best_price(lane.price, lane.memory))), learners, lanes
    )


def _serve_block(
    gap: Array, shared: tuple[Any, Any], terms: Terms, events: Events, drawn: tuple[Array, Array]
) -> Events:
    return scan_flat(functools.partial(jax.vmap(functools.partial(serve, gap, shared)), terms), events, drawn)


_serve_kernel = as_kernel(_serve_block)


def _is_plain(learners: Learner, lanes: Lane) -> bool:
    """Whether all that the learner does for each customer may go into the tuned kernel."""
    if not defines(learners, "tally"):
        return True
    time = lanes.events.sums.time
    events = Event(time, time, lanes.events.joined, time, time, time)
    has_keys = any(jnp.issubdtype(x.dtype, jax.dtypes.prng_key) for x in jax.tree.leaves(lanes.memory))
    tally = functools.partial(_each_lane, lambda learner, *arguments: learner.tally(*arguments))
    return not has_keys and fits_a_kernel(tally, learners, lanes.memory, events)
