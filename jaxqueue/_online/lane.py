"""One replication of the online loop: its state, its next event, and the end of a period or a window."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxqueue._learners import cycles, hooks
from jaxqueue._learners.contract import Learner
from jaxqueue._learners.cycles import Cycle
from jaxqueue._learners.hooks import defines
from jaxqueue._learners.window import (
    Backlog,
    Limits,
    Offer,
    Sums,
    Window,
    closed_window,
    first_mesh,
    margin,
    next_mesh,
    observe,
    offer_at,
    pathwise_step,
)
from jaxqueue._model.joining.shared_table import with_table
from jaxqueue._model.price import Price, entries
from jaxqueue._model.queue import Queue
from jaxqueue._model.timetable import Periods
from jaxqueue._numerics.cpu import stored
from jaxqueue._numerics.mesh import Mesh
from jaxqueue._simulation.step import Demand, demand_at, step


class Joinings(NamedTuple):
    """As `prepared` gives them. The learner itself keeps the H that it was given."""

    true: Any  # None if the learner believes in it, since one table then serves both
    believed: Any


class Setting(NamedTuple):
    """What a run is compiled for."""

    cells: int | None  # of a table
    windows: int  # closed in one call, at most
    periods: tuple[Periods, tuple[bool, ...]] | None = None  # as `shared_periods` gives them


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
    meshes: tuple[Mesh | None, Mesh | None]  # of the last tables of the `Joinings`
    events: Events
    remaining: Array  # of the horizon, when the window opened
    cycle: Cycle | None  # under a timetable, and then the events are those of the period


class Record(NamedTuple):
    """A closed window."""

    price: Array  # the next
    duration: Array
    customers: Array
    margin: Array
    gradient: Array | None


Tables = tuple[Price, Demand | None, Offer | None]  # as in `Terms`


class Terms(NamedTuple):
    """What holds in one lane for the whole of a window, or of a period."""

    price: Price
    limits: Limits
    remaining: Array | None  # None in a period, whose last stretch is left to `next_period`
    demand: Demand | None  # the queue's, at an arrival rate of 1, if it is not the offer's
    offer: Offer | None
    tallier: tuple[Learner, Any] | None  # and its memory


def in_turn_if_needed(learner: Learner, function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, which `vmap` runs lane after lane if a batch of the learner's calls could deadlock."""
    return sequential_vmap(function) if learner._rehearsal.calls_library else function


def first_lane(
    joinings: Joinings, setting: Setting, learner: Learner, start: Price, key: Array, horizon: Array
) -> Lane:
    price, memory = hooks.begun(learner, start, key)
    meshes: Any = tuple(first_mesh(joining, price, setting.cells) for joining in joinings)
    if cycles.is_timed(learner, price):
        meshes = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (jnp.size(entries(price)), *jnp.shape(x))), meshes
        )
    return _opened(learner, price, memory, meshes, *cycles.first(learner, price, memory), horizon)


def tables_of(joinings: Joinings, lane: Lane) -> tuple[Any, Tables]:
    """The window's meshes and tables; under a timetable, with a leading axis for its prices."""

    def at(price: Price, last: Any) -> tuple[Any, Tables]:
        true, believed = joinings
        meshes = (next_mesh(true, price, last[0]), next_mesh(believed, price, last[1]))
        demand = true and demand_at(true.curve(price, meshes[0]), 1.0)
        return meshes, (price, demand, believed and offer_at(believed, price, meshes[1]))

    return (
        jax.vmap(at)(jnp.ravel(entries(lane.price)), lane.meshes)
        if lane.cycle
        else at(lane.price, lane.meshes)
    )


def terms_of(length: Array | None, learner: Learner, lane: Lane, tables: Tables) -> Terms:
    """For the window; or under a timetable, for a period of this `length`."""
    (price, demand, offer), tallier = tables, (learner, lane.memory) if defines(learner, "tally") else None
    if lane.cycle is None or length is None:
        return Terms(price, lane.limits, lane.remaining, demand, offer, tallier)
    limits = Limits(jnp.minimum(length, lane.remaining - lane.cycle.sums.time), 0 * length, length + jnp.inf)
    return Terms(price, limits, None, demand, offer, tallier)


def _with_table(demand: Demand, table: Any) -> Demand:
    return demand._replace(curve=with_table(demand.curve, table))


def serve(
    gap: Array, shared: tuple[Any, Any], terms: Terms, events: Events, draw: tuple[Array, Array]
) -> Events:
    """The next event in one lane. In a closed window nothing happens, and no time passes."""
    (backlog, sums, is_open, joined), offer = events, terms.offer
    offer = offer and offer._replace(demand=_with_table(offer.demand, shared[1]))
    exponential, service = draw[0] * gap, draw[1]
    demand: Any = _with_table(terms.demand, shared[0]) if terms.demand else offer and offer.demand
    pathwise = (
        pathwise_step(terms.price, offer, backlog, exponential, service)
        if offer and not terms.demand
        else None
    )
    arrival = (pathwise or step(demand, backlog.workload, exponential, service)).interarrival
    deadline = hooks.deadline(terms.limits, backlog, sums)
    if terms.remaining is not None:
        deadline = stored(jnp.minimum(deadline, terms.remaining - sums.time))
    joins = is_open & ~demand.curve.closed & (arrival < deadline)
    counts = joins if terms.remaining is None else is_open
    elapsed = stored(jnp.where(joins, arrival, jnp.where(counts, deadline, 0)))
    backlog, event, added = observe(terms.price, offer, backlog, elapsed, service, joins, pathwise)
    tally = None
    if terms.tallier:
        learner, memory = terms.tallier
        tally = in_turn_if_needed(learner, type(learner).tally)(learner, memory, event)
    sums = hooks.added(sums, added, tally, counts)
    return Events(backlog, sums, joins & ~hooks.is_complete(terms.limits, sums), joins | (joined & ~is_open))


def next_period(
    table: Any, length: Array, moves_on: Array, learner: Learner, lane: Lane, terms: Terms
) -> Lane:
    """End a period of the queue's, which `moves_on` if it also ends one of the learner's."""
    (backlog, sums, *_), last = lane.events, lane.cycle
    assert last is not None
    offer = terms.offer and terms.offer._replace(demand=_with_table(terms.offer.demand, table))
    is_whole = terms.limits.time >= length * (1 - 1e-4)  # and not cut short by the horizon
    known = (learner, lane.price, lane.memory, lane.limits, offer, backlog, sums, last)
    backlog, cycle = cycles.period_ended(*known, terms.limits.time - sums.time, moves_on & is_whole)
    is_cut = cycle.is_open & ~(is_whole & (cycle.sums.time < lane.remaining))
    cycle = cycle._replace(is_open=cycle.is_open & ~is_cut, timed_out=cycle.timed_out | is_cut)
    backlog, cycle = jax.tree.map(
        functools.partial(jnp.where, last.is_open), (backlog, cycle), (lane.events.backlog, last)
    )
    events = Events(backlog, jax.tree.map(jnp.zeros_like, sums), cycle.is_open, lane.events.joined)
    return lane._replace(events=events, cycle=cycle)


def window_of(learner: Learner, lane: Lane) -> Window:
    if lane.cycle:
        return closed_window(lane.cycle.sums, learner.holding_cost, lane.cycle.timed_out)
    sums = lane.events.sums
    return closed_window(
        sums, learner.holding_cost, ~(lane.events.joined | hooks.is_on_the_clock(lane.limits, sums))
    )


def settle(queue: Queue, learner: Learner, lane: Lane) -> tuple[Lane, Record]:
    """Decide and open the next window; but at the horizon, or stalled for ever, keep the price and stop."""
    window, eps = window_of(learner, lane), jnp.finfo(lane.remaining.dtype).eps
    has_time = window.time < lane.remaining * (1 - 8 * eps)
    closed = (lane.remaining > 0) & (has_time | ~window.timed_out) & (window.time >= 0)
    decision = hooks.decided(learner, lane.price, lane.memory, window)
    price, memory = jax.tree.map(functools.partial(jnp.where, closed), decision, (lane.price, lane.memory))
    rest = lane.remaining - window.time
    remaining = jnp.where(has_time & (rest > 1e3 * eps * window.time), rest, 0)
    earned = margin(window, queue.holding_cost)
    record = Record(entries(price), window.time, window.customers, earned, window.gradient)
    reopened = cycles.reopened(learner, price, lane.events.backlog, lane.cycle)
    return _opened(learner, price, memory, lane.meshes, *reopened, remaining), record


def _opened(
    learner: Learner,
    price: Price,
    memory: Any,
    meshes: Any,
    backlog: Backlog,
    cycle: Cycle | None,
    remaining: Array,
) -> Lane:
    backlog, sums = hooks.opened(learner, cycles.price_now(learner, price, cycle), memory, backlog)
    limits = hooks.limits_of(learner, price, memory)
    # A window that could never close gets a length of NaN, which ends the lane and is reported.
    ends = (limits.time + limits.customers < jnp.inf) | (remaining < jnp.inf)
    is_valid = (ends & (jnp.min(jnp.stack(limits)) >= 0)) | (remaining == 0)
    is_open, time = is_valid & (remaining > 0), jnp.where(is_valid, sums.time, jnp.nan)
    events = Events(backlog, sums._replace(time=time), is_open, jnp.array(False))
    cycle = cycle and cycle._replace(sums=cycle.sums._replace(time=time), is_open=is_open)
    return Lane(price, memory, limits, meshes, events, remaining, cycle)
