"""The online loop: replications of a simulated queue, each priced by its own copy of a learner.

Replications go through their windows in step. Inside a window they serve blocks of customers until the
last has closed; then all decide at once, so that deciding and tabulating cost nothing per customer.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._model.price import Price, entries, with_entries
from jaxqueue._model.queue import Queue
from jaxqueue._numerics.cpu import as_kernel, host_jit, scan_flat
from jaxqueue._numerics.uniforms import threefry
from jaxqueue._pricing.learner import Learner, Limits
from jaxqueue._pricing.window import Offer, Window, empty_window, gradient, margin, observe
from jaxqueue._simulation.scan import draws
from jaxqueue._simulation.step import step
from jaxqueue._simulation.workers import Arrays

_BLOCK = 24  # customers served between looks at whether every window has closed
_WINDOWS = 128  # closed in one call, at most
_BUDGET = 2**23  # customers in one call, over all lanes and servers


class Run(NamedTuple):
    """Where one replication stands. Its offer and limits follow from these, and are not carried."""

    price: Price
    memory: Any
    window: Window
    notes: Any
    open: Array  # the window has not closed
    joined: Array  # its last event was a customer, and not a time-out or the horizon
    remaining: Array  # of the horizon, when the window opened


class Loop(NamedTuple):
    runs: Run  # with the replications' axis first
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
    gap: Array,
    offer: Offer,
    limits: Limits,
    remaining: Array,
    carry: tuple,
    draw: tuple,
) -> tuple:
    """The next event in one replication. In a closed window nothing happens, and no time passes."""
    (window, notes, is_open, joined), (exponential, service) = carry, draw
    exponential *= gap  # the offer's demand has an arrival rate of 1
    arrival = step(offer.demand, window.workload, exponential, service).interarrival
    deadline = jnp.minimum(window.workload[0] + limits.patience, remaining - window.time)
    joins = is_open & ~offer.demand.curve.closed & (arrival < deadline)
    elapsed = jnp.where(joins, arrival, jnp.where(is_open, deadline, 0))
    window = observe(offer, window, elapsed, service, joins, exponential)
    return window, note(notes, service, joins), joins & ~limits.reached(window), joins | (joined & ~is_open)


@functools.cache
def _serve_block(note: Callable[..., Any]) -> Callable[..., tuple[Window, Any, Array, Array]]:
    def block(gap: Array, terms: tuple[Offer, Limits, Array], carry: tuple, draws: tuple) -> tuple:
        serve = jax.vmap(functools.partial(_serve, note, gap))
        return scan_flat(functools.partial(serve, *terms), carry, draws)

    return as_kernel(block)


def advance(
    queue: Queue, learner: Learner, words: Array, lanes: Array, loop: Loop, count: Array
) -> tuple[Loop, Record]:
    """Fill and close up to `count` windows, or stop midway when the budget of customers is spent."""
    sampler, gap = queue.service.sampler(), 1 / queue.arrival_rate
    first, last = loop.windows, loop.windows + count

    def fill(loop: Loop, budget: Array) -> tuple[Loop, Array]:
        runs, key = loop.runs, window_words(words, loop.windows)
        terms = (*jax.vmap(learner._terms)(runs.price, runs.memory), runs.remaining)

        def block(carry: tuple) -> tuple:
            events, served, budget = carry
            drawn = draws(key, sampler, lanes, served + jnp.arange(_BLOCK, dtype=jnp.uint32))
            return _serve_block(type(learner)._note)(gap, terms, events, drawn), served + _BLOCK, budget - 1

        start = ((runs.window, runs.notes, runs.open, runs.joined), loop.served, budget)
        events, served, budget = lax.while_loop(lambda c: jnp.any(c[0][2]) & (c[2] > 0), block, start)
        runs = runs._replace(window=events[0], notes=events[1], open=events[2], joined=events[3])
        return Loop(runs, loop.windows, served), budget

    def settle(loop: Loop, records: Record) -> tuple[Loop, Record]:
        runs, record = jax.vmap(functools.partial(_settle, learner))(loop.runs)
        records = jax.tree.map(lambda all, one: all.at[loop.windows - first].set(one), records, record)
        return Loop(runs, loop.windows + 1, jnp.uint32(0)), records

    def turn(carry: tuple[Loop, Record, Array]) -> tuple[Loop, Record, Array]:
        before, records, budget = carry
        loop, budget = fill(before, budget)
        # A learner that consults the host does so between calls, so it fills in one and closes in the next.
        done = ~jnp.any((before if learner._consults_host else loop).runs.open)
        loop, records = lax.cond(done, settle, lambda *same: same, loop, records)
        return loop, records, budget

    def more(carry: tuple[Loop, Record, Array]) -> Array:
        loop, _, budget = carry
        return (loop.windows < last) & (budget > 0) & jnp.any(loop.runs.remaining > 0)

    price, window = entries(loop.runs.price), loop.runs.window
    like = Record(price, window.time, window.customers, window.time, price)
    records = jax.tree.map(lambda x: jnp.zeros((_WINDOWS, *x.shape), x.dtype), like)
    carry = (loop, records, jnp.int32(max(_BUDGET // (lanes.size * _BLOCK * (1 + queue.servers // 16)), 1)))
    return (turn(carry) if learner._consults_host else lax.while_loop(more, turn, carry))[:2]


def _settle(learner: Learner, run: Run) -> tuple[Run, Record]:
    """Decide and open the next window; but at the horizon, or stalled for ever, keep the price and stop."""
    window, cost = run.window, learner.holding_cost
    going = run.joined | (window.time < run.remaining * (1 - 8 * jnp.finfo(window.time.dtype).eps))
    numbers, memory = learner._decide(run.price, run.memory, window, ~run.joined)
    numbers = jnp.where(going, numbers, entries(run.price))
    remaining = jnp.where(going, run.remaining - window.time, 0)
    opened = _opened(learner, with_entries(run.price, numbers), memory, window, remaining)
    return opened, Record(
        numbers, window.time, window.customers, margin(window, cost), gradient(window, cost)
    )


def _opened(learner: Learner, price: Price, memory: Any, window: Window, remaining: Array) -> Run:
    window, notes = learner._reopen(window), learner._blank_notes(memory)
    return Run(price, memory, window, notes, remaining > 0, jnp.array(False), remaining)


def first_run(learner: Learner, price: Price, horizon: Array) -> Run:
    return _opened(learner, price, learner._remember(price), empty_window(price, learner.servers), horizon)


_first_run, _advance = host_jit(first_run, brief=True), host_jit(advance)


def run_group(
    queue: Queue,
    learner: Learner,
    price: Price,
    words: Any,
    lanes: np.ndarray,
    wanted: int,
    iterations: int,
    horizon: float,
    report: Callable[[float], None],
) -> Arrays:
    """Each window's `Record`, (replications, windows), for the first `wanted` of these replications."""
    first = jax.device_get(_first_run(learner, price, np.float64(horizon)))
    runs = jax.tree.map(lambda x: np.repeat(x[None], lanes.size, axis=0), first)
    runs.open[wanted:], runs.remaining[wanted:] = False, 0
    loop: Any = Loop(runs, np.uint32(0), np.uint32(0))  # type: ignore[arg-type]
    chunks, done = [], 0.0
    while (windows := int(loop.windows)) < iterations and np.any(loop.runs.remaining > 0):
        if learner._consults_host and not np.any(loop.runs.open):
            loop = loop._replace(runs=_consult(learner, loop.runs))
        count = np.uint32(min(iterations - windows, _WINDOWS))
        loop, records = jax.device_get(_advance(queue, learner, words, lanes, loop, count))
        chunks.append([x[: loop.windows - windows, :wanted].copy() for x in records])
        spent = 1 - loop.runs.remaining.max() / horizon if np.isfinite(horizon) else 0.0
        share = max(loop.windows / iterations, spent)
        report(share - done)
        done = share
    columns = (np.concatenate(parts).swapaxes(0, 1) for parts in zip(*chunks, strict=True))
    return dict(zip(Record._fields, columns, strict=True))


def _consult(learner: Learner, runs: Any) -> Run:
    memories = jax.tree.map(np.array, runs.memory)
    for lane in np.flatnonzero(runs.remaining > 0):
        run = jax.tree.map(operator.itemgetter(lane), runs)
        memory = learner._consult(run.price, run.memory, run.notes)
        for every, one in zip(jax.tree.leaves(memories), jax.tree.leaves(memory), strict=True):
            every[lane] = one
    return runs._replace(memory=memories)
