"""The online loop: lanes of a simulated queue, each priced by a learner of its own.

Lanes go through their windows in step. Inside a window they serve blocks of customers until the last has
closed; then all decide at once, so that deciding and tabulating cost nothing per customer.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqueue._learners import contract
from jaxqueue._learners.contract import Learner, Limits, defines
from jaxqueue._learners.window import (
    Backlog,
    Event,
    Offer,
    Sums,
    Window,
    closed_window,
    empty_backlog,
    first_mesh,
    margin,
    next_mesh,
    observe,
    offer_at,
)
from jaxqueue._model.price import Price, entries
from jaxqueue._model.queue import Queue
from jaxqueue._model.separability import Separated, SharedCurve
from jaxqueue._numerics.cpu import as_kernel, fits_a_kernel, scan_flat
from jaxqueue._numerics.mesh import Mesh
from jaxqueue._numerics.uniforms import threefry
from jaxqueue._simulation.scan import draws
from jaxqueue._simulation.step import Demand, demand_at, step

BLOCK = 24  # customers served between looks at whether every window has closed


class Setting(NamedTuple):
    """What a run is compiled for."""

    knows_joining: bool  # the learner's H is the queue's, so one table serves both
    cells: int | None  # of a table
    windows: int  # closed in one call, at most


class Events(NamedTuple):
    """What changes within a window."""

    backlog: Backlog
    sums: Sums
    open: Array
    joined: Array  # the last event was a customer, and not the clock, a time-out or the horizon


class Lane(NamedTuple):
    """Where one replication stands."""

    price: Price
    memory: Any
    limits: Limits
    meshes: tuple[
        Mesh | None, Mesh | None
    ]  # of the last tables: the queue's if it has its own, the learner's
    events: Events
    remaining: Array  # of the horizon, when the window opened


class Loop(NamedTuple):
    lanes: Lane  # with the lanes' axis first
    windows: Array  # closed so far
    served: Array  # draws used in this window


class Record(NamedTuple):
    """A closed window."""

    price: Array  # the next
    duration: Array
    customers: Array
    margin: Array
    gradient: Array | None


class _Terms(NamedTuple):
    """What holds in one lane for the whole of a window."""

    price: Price
    limits: Limits
    remaining: Array
    demand: Demand | None  # the queue's, at an arrival rate of 1, if it is not the offer's
    offer: Offer | None
    tallier: tuple[Learner, Any] | None  # and its memory


def window_words(words: Array, window: Array) -> Array:
    """The key of one window's draws, so that they do not depend on when other replications close."""
    return jnp.stack(threefry(words, window, jnp.uint32(0xFFFFFFFF)))


def lane_axes(learner: Learner) -> Any:
    """For `vmap`: each lane has a learner's numbers to itself, but they share its H."""
    return eqx.tree_at(
        lambda x: x.joining, jax.tree.map(lambda _: 0, learner), None, is_leaf=lambda x: x is None
    )


def _each_lane(function: Any, learners: Learner, *arguments: Any) -> Any:
    return jax.vmap(function, in_axes=(lane_axes(learners), *[0] * len(arguments)))(learners, *arguments)


def start(
    queue: Queue,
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
        price, memory = contract.begun(learner, start, jax.random.wrap_key_data(bits, impl="threefry2x32"))
        joinings = (None if setting.knows_joining else queue.joining, learner.joining)
        meshes: Any = tuple(first_mesh(joining, price, setting.cells) for joining in joinings)
        backlog = empty_backlog(price, queue.servers, learner.joining is not None)
        return _opened(learner, price, memory, meshes, backlog, horizon)

    lanes = _each_lane(one, learners, starts, replications, horizons)
    return Loop(lanes, jnp.uint32(0), jnp.uint32(0)), entries(lanes.price)


def advance(
    queue: Queue,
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
    sampler, gap = queue.service.sampler(), 1 / queue.arrival_rate
    queue, learners, shared = _without_shared_tables(queue, learners)
    shared = (None, shared[1]) if setting.knows_joining else shared
    first, last, on_host = loop.windows, loop.windows + count, defines(learners, "on_host")

    def fill(loop: Loop, blocks: Array) -> tuple[Loop, Array]:
        key = window_words(words, loop.windows)
        meshes, terms = _each_lane(functools.partial(_terms, queue, setting), learners, loop.lanes)
        serve = _serve_kernel if _is_plain(learners, loop.lanes) else _serve_block

        def block(carry: tuple[Events, Array, Array]) -> tuple[Events, Array, Array]:
            events, served, blocks = carry
            drawn = draws(key, sampler, replications, served + jnp.arange(BLOCK, dtype=jnp.uint32))
            return serve(gap, shared, terms, events, drawn), served + BLOCK, blocks - 1

        carry = (loop.lanes.events, loop.served, blocks)
        events, served, blocks = lax.while_loop(lambda c: jnp.any(c[0].open) & (c[2] > 0), block, carry)
        return Loop(loop.lanes._replace(meshes=meshes, events=events), loop.windows, served), blocks

    def settle(loop: Loop) -> tuple[Loop, Record]:
        lanes, record = _each_lane(functools.partial(_settle, queue), learners, loop.lanes)
        return Loop(lanes, loop.windows + 1, jnp.uint32(0)), record

    def turn(carry: tuple[Loop, Record, Array]) -> tuple[Loop, Record, Array]:
        loop, records, blocks = carry
        if not on_host:
            loop, blocks = fill(loop, blocks)
        # An open window's record is not read. Writing inside the branch would copy all the records.
        row, is_open = loop.windows - first, jnp.any(loop.lanes.events.open)
        loop, record = lax.cond(is_open, lambda loop: (loop, blank), settle, loop)
        records = jax.tree.map(
            lambda all, one: lax.dynamic_update_index_in_dim(all, one, row, 0), records, record
        )
        if on_host:  # that work comes between calls, so a call closes one window and fills the next
            loop, blocks = fill(loop, jnp.where(loop.windows < last, blocks, 0))
        return loop, records, blocks

    def more(carry: tuple[Loop, Record, Array]) -> Array:
        loop, _, blocks = carry
        return (loop.windows < last) & (blocks > 0) & jnp.any(loop.lanes.remaining > 0)

    price, sums = entries(loop.lanes.price), loop.lanes.events.sums
    blank = Record(price, sums.time, sums.customers, sums.time, sums.d_time)
    carry = (loop, jax.tree.map(lambda x: jnp.zeros((setting.windows, *x.shape), x.dtype), blank), blocks)
    loop, records, _ = turn(carry) if on_host else lax.while_loop(more, turn, carry)
    return loop, records, (loop.windows, jnp.max(loop.lanes.remaining), jnp.any(loop.lanes.events.open))


def windows(learners: Learner, lanes: Lane) -> Window:
    """Each lane's window, once all have closed."""
    return _each_lane(_window, learners, lanes)


def best_prices(learners: Learner, lanes: Lane) -> Array:
    return _each_lane(
        lambda x, lane: entries(x.project(x.best_price(lane.price, lane.memory))), learners, lanes
    )


def _without_shared_tables(queue: Queue, learners: Learner) -> tuple[Queue, Learner, tuple[Any, Any]]:
    """The one table of a separable H is kept out of each lane's terms, or `vmap` would copy it for each."""

    def stripped(owner: Any) -> Any:
        is_separated = isinstance(owner.joining, Separated)
        return eqx.tree_at(lambda x: x.joining.table, owner, None) if is_separated else owner

    tables: Any = tuple(
        x.joining.table if isinstance(x.joining, Separated) else None for x in (queue, learners)
    )
    return stripped(queue), stripped(learners), tables


def _with_table(demand: Demand, table: Any) -> Demand:
    curve = demand.curve
    return demand if table is None else demand._replace(curve=SharedCurve(curve.at_zero, curve.origin, table))


def _terms(queue: Queue, setting: Setting, learner: Learner, lane: Lane) -> tuple[Any, _Terms]:
    price = lane.price
    meshes = (
        next_mesh(queue.joining, price, lane.meshes[0]),
        next_mesh(learner.joining, price, lane.meshes[1]),
    )
    demand = None if setting.knows_joining else demand_at(queue.joining.curve(price, meshes[0]), 1.0)
    offer = learner.joining and offer_at(learner.joining, price, meshes[1])
    tallier = (learner, lane.memory) if defines(learner, "tally") else None
    return meshes, _Terms(price, lane.limits, lane.remaining, demand, offer, tallier)


def _serve(
    gap: Array, shared: tuple[Any, Any], terms: _Terms, events: Events, draw: tuple[Array, Array]
) -> Events:
    """The next event in one lane. In a closed window nothing happens, and no time passes."""
    (backlog, sums, is_open, joined), offer = events, terms.offer
    offer = offer and offer._replace(demand=_with_table(offer.demand, shared[1]))
    exponential, service = draw[0] * gap, draw[1]
    demand: Any = _with_table(terms.demand, shared[0]) if terms.demand else offer and offer.demand
    arrival = step(demand, backlog.workload, exponential, service).interarrival
    deadline = jnp.minimum(contract.deadline(terms.limits, backlog, sums), terms.remaining - sums.time)
    joins = is_open & ~demand.curve.closed & (arrival < deadline)
    elapsed = jnp.where(joins, arrival, jnp.where(is_open, deadline, 0))
    known = None if terms.demand else exponential
    backlog, event, added = observe(terms.price, offer, backlog, elapsed, service, joins, known)
    tally = terms.tallier and terms.tallier[0].tally(terms.tallier[1], event)
    sums = contract.added(sums, added, tally, is_open)
    return Events(
        backlog, sums, joins & ~contract.is_complete(terms.limits, sums), joins | (joined & ~is_open)
    )


def _serve_block(
    gap: Array, shared: tuple[Any, Any], terms: _Terms, events: Events, drawn: tuple[Array, Array]
) -> Events:
    return scan_flat(
        functools.partial(jax.vmap(functools.partial(_serve, gap, shared)), terms), events, drawn
    )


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


def _window(learner: Learner, lane: Lane) -> Window:
    sums = lane.events.sums
    return closed_window(
        sums, learner.holding_cost, ~(lane.events.joined | contract.is_on_the_clock(lane.limits, sums))
    )


def _settle(queue: Queue, learner: Learner, lane: Lane) -> tuple[Lane, Record]:
    """Decide and open the next window; but at the horizon, or stalled for ever, keep the price and stop."""
    window, eps = _window(learner, lane), jnp.finfo(lane.remaining.dtype).eps
    has_time = window.time < lane.remaining * (1 - 8 * eps)
    closed = (lane.remaining > 0) & (has_time | ~window.timed_out) & (window.time >= 0)
    decision = contract.decided(learner, lane.price, lane.memory, window)
    price, memory = jax.tree.map(functools.partial(jnp.where, closed), decision, (lane.price, lane.memory))
    rest = lane.remaining - window.time
    remaining = jnp.where(has_time & (rest > 1e3 * eps * window.time), rest, 0)
    earned = margin(window, queue.holding_cost)
    record = Record(entries(price), window.time, window.customers, earned, window.gradient)
    return _opened(learner, price, memory, lane.meshes, lane.events.backlog, remaining), record


def _opened(
    learner: Learner, price: Price, memory: Any, meshes: Any, backlog: Backlog, remaining: Array
) -> Lane:
    (backlog, sums), limits = (
        contract.opened(learner, price, memory, backlog),
        contract.limits_of(learner, price, memory),
    )
    # A window that could never close gets a length of NaN, which ends the lane and is reported.
    ends = (limits.time + limits.customers < jnp.inf) | (remaining < jnp.inf)
    is_valid = (ends & (jnp.min(jnp.stack(limits)) >= 0)) | (remaining == 0)
    events = Events(
        backlog,
        sums._replace(time=jnp.where(is_valid, sums.time, jnp.nan)),
        is_valid & (remaining > 0),
        jnp.array(False),
    )
    return Lane(price, memory, limits, meshes, events, remaining)
