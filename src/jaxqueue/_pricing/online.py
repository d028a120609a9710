"""The online loop: replications of a simulated queue, each priced by its own copy of a learner.

Replications go through their windows in step. Inside a window they serve blocks of customers until the
last has closed; then all decide at once, so that deciding and tabulating cost nothing per customer.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._model.price import Price, entries
from jaxqueue._model.queue import Queue
from jaxqueue._numerics.cpu import as_kernel
from jaxqueue._numerics.uniforms import threefry
from jaxqueue._pricing.learner import Learner, LearnerState, Limits, begin, close
from jaxqueue._pricing.window import Offer, Window, gradient, margin, observe
from jaxqueue._simulation.scan import draws
from jaxqueue._simulation.step import step
from jaxqueue._simulation.workers import Arrays, tuned_jit

_BLOCK = 16  # customers served between looks at whether every window has closed
_WINDOWS = 128  # closed in one call, at most
_BUDGET = 2**23  # customers in one call, over all lanes and servers


class Loop(NamedTuple):
    """Where a group of replications stands. All but the last two have the replications' axis first."""

    state: LearnerState
    open: Array  # the window has not closed
    joined: Array  # its last event was a customer, and not a time-out or the horizon
    remaining: Array  # of the horizon, when the window opened
    windows: Array  # closed so far
    served: Array  # draws used in this window


class Record(NamedTuple):
    """A closed window."""

    price: Array  # the next
    duration: Array
    customers: Array
    margin: Array
    gradient: Array


def window_words(words: Array, window: Array) -> Array:
    """The key of one window's draws, so that they do not depend on when other replications close."""
    return jnp.stack(threefry(words, window, jnp.uint32(0xFFFFFFFF)))


def _serve(
    note: Callable[..., Any],
    rate: Array,
    offer: Offer,
    limits: Limits,
    remaining: Array,
    carry: tuple,
    draw: tuple,
) -> tuple:
    """The next event in one replication. In a closed window nothing happens, and no time passes."""
    (window, notes, is_open, joined), (exponential, service) = carry, draw
    arrival = step(offer.demand, window.workload, exponential * rate, service).interarrival
    deadline = jnp.minimum(window.workload[0] + limits.patience, remaining - window.time)
    joins = is_open & ~offer.demand.curve.closed & (arrival < deadline)
    window = observe(
        offer, window, jnp.where(joins, arrival, jnp.where(is_open, deadline, 0)), service, joins
    )
    return window, note(notes, service, joins), joins & ~limits.reached(window), joins | (joined & ~is_open)


@functools.cache
def _serve_block(note: Callable[..., Any]) -> Callable[..., tuple[Window, Any, Array, Array]]:
    def block(gap: Array, terms: tuple[Offer, Limits, Array], carry: tuple, draws: tuple) -> tuple:
        serve = jax.vmap(functools.partial(_serve, note, gap))
        return lax.scan(lambda carry, draw: (serve(*terms, carry, draw), None), carry, draws)[0]

    return as_kernel(block)


def advance(
    queue: Queue, learner: Learner, words: Array, lanes: Array, loop: Loop, count: Array
) -> tuple[Loop, Record]:
    """Fill and close up to `count` windows, or stop midway when the budget of customers is spent."""
    sampler, gap = queue.service.sampler(), 1 / queue.arrival_rate
    budget = max(_BUDGET // (lanes.size * _BLOCK * (1 + queue.servers // 16)), 1)
    first, last = loop.windows, loop.windows + count

    def fill(loop: Loop, budget: Array) -> tuple[Loop, Array]:
        state, key = loop.state, window_words(words, loop.windows)

        def block(carry: tuple) -> tuple:
            events, served, budget = carry
            drawn = draws(key, sampler, lanes, served + jnp.arange(_BLOCK, dtype=jnp.uint32))
            terms = (state.offer, state.limits, loop.remaining)
            return _serve_block(type(learner)._note)(gap, terms, events, drawn), served + _BLOCK, budget - 1

        start = ((state.window, state.notes, loop.open, loop.joined), loop.served, budget)
        events, served, budget = lax.while_loop(lambda c: jnp.any(c[0][2]) & (c[2] > 0), block, start)
        state = state._replace(window=events[0], notes=events[1])
        return loop._replace(state=state, open=events[2], joined=events[3], served=served), budget

    def turn(carry: tuple[Loop, Record, Array]) -> tuple[Loop, Record, Array]:
        loop, records, budget = carry
        loop, budget = fill(loop, budget)

        def settle(loop: Loop, records: Record) -> tuple[Loop, Record]:
            after, record = _settle(learner, loop)
            return after, jax.tree.map(
                lambda all, one: all.at[loop.windows - first].set(one), records, record
            )

        # A learner that consults the host gets its turn between calls, so it fills in one and closes in the next.
        done = ~jnp.any(carry[0].open if learner._consults_host else loop.open)
        return *lax.cond(done, settle, lambda *same: same, loop, records), budget

    def more(carry: tuple[Loop, Record, Array]) -> Array:
        loop, _, budget = carry
        return (loop.windows < last) & (budget > 0) & jnp.any(loop.remaining > 0)

    shapes = _record(learner, loop.state, loop.state)
    carry = (
        loop,
        jax.tree.map(lambda x: jnp.zeros((_WINDOWS, *x.shape), x.dtype), shapes),
        jnp.int32(budget),
    )
    return (turn(carry) if learner._consults_host else lax.while_loop(more, turn, carry))[:2]


def _record(learner: Learner, before: LearnerState, after: LearnerState) -> Record:
    window, cost = before.window, learner.holding_cost
    slope = jax.vmap(gradient, in_axes=(0, None))(window, cost)
    return Record(entries(after.price), window.time, window.customers, margin(window, cost), slope)


def _settle(learner: Learner, loop: Loop) -> tuple[Loop, Record]:
    """Every replication decides, except that one at its horizon, or stalled for ever, keeps its price."""
    before = loop.state
    going = (
        before.window.time < loop.remaining * (1 - 8 * jnp.finfo(loop.remaining.dtype).eps)
    ) | loop.joined

    def decide(state: LearnerState, timed_out: Array, going: Array) -> LearnerState:
        after = close(learner, state, timed_out)
        kept = jax.tree.map(functools.partial(jnp.where, going), after.price, state.price)
        return after._replace(offer=after.offer._replace(price=kept))

    after = jax.vmap(decide)(before, ~loop.joined, going)
    remaining = jnp.where(going, loop.remaining - before.window.time, 0)
    opened = Loop(after, remaining > 0, jnp.zeros_like(going), remaining, loop.windows + 1, jnp.uint32(0))
    return opened, _record(learner, before, after)


@functools.partial(jax.jit, static_argnames="lanes")
def _start(learner: Learner, price: Price, horizon: Array, lanes: int) -> Loop:
    one = (begin(learner, price), jnp.array(True), jnp.array(False), horizon)
    group = jax.tree.map(lambda x: jnp.broadcast_to(x, (lanes, *x.shape)).astype(x.dtype), one)
    return Loop(*group, jnp.uint32(0), jnp.uint32(0))


_advance = tuned_jit(advance)


def run_group(
    queue: Queue,
    learner: Learner,
    price: Price,
    words: Array,
    lanes: np.ndarray,
    wanted: int,
    iterations: int,
    horizon: float,
    report: Callable[[float], None],
) -> Arrays:
    """Each window's `Record`, (replications, windows), for the first `wanted` of these replications."""
    loop, chunks, done = _start(learner, price, np.float64(horizon), lanes.size), [], 0.0
    while (windows := int(loop.windows)) < iterations and np.any(np.asarray(loop.remaining)[:wanted] > 0):
        if learner._consults_host and not np.any(np.asarray(loop.open)):
            loop = _consult(learner, loop, wanted)
        count = np.uint32(min(iterations - windows, _WINDOWS))
        loop, records = _advance(queue, learner, words, lanes, loop, count)
        chunks.append([np.asarray(x)[: int(loop.windows) - windows, :wanted] for x in records])
        spent = 1 - np.asarray(loop.remaining).max() / horizon if np.isfinite(horizon) else 0.0
        share = max(int(loop.windows) / iterations, spent)
        report(share - done)
        done = share
    columns = (np.concatenate(parts).swapaxes(0, 1) for parts in zip(*chunks, strict=True))
    return dict(zip(Record._fields, columns, strict=True))


def _consult(learner: Learner, loop: Loop, wanted: int) -> Loop:
    state, remaining = jax.device_get((loop.state, loop.remaining))
    memory = jax.tree.map(np.array, state.memory)
    for lane in np.flatnonzero(remaining[:wanted] > 0):
        consulted = learner._consult(jax.tree.map(lambda x, lane=lane: x[lane], state))
        for every, one in zip(jax.tree.leaves(memory), jax.tree.leaves(consulted.memory), strict=True):
            every[lane] = one
    return loop._replace(state=loop.state._replace(memory=memory))
