"""How the lanes of the online loop are kept in step while they fill a window, for each regime of the queue.

With a steady state the lanes serve blocks of customers until the last one's window has closed. Under a
timetable they also go through each period in step, so that all of them share its rate and its length.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._learners.contract import Learner
from jaxqueue._learners.running.hooks import defines
from jaxqueue._learners.running.windowings import end_period, periods_for
from jaxqueue._learners.window import Event, Limits
from jaxqueue._model.price import Price, entries
from jaxqueue._model.queue import Queue
from jaxqueue._model.support import Regime, regime_of
from jaxqueue._model.timetable import Periods, periods_of
from jaxqueue._numerics.cpu import as_kernel, call_as_kernel, fits_a_kernel, scan_flat
from jaxqueue._numerics.uniforms import threefry
from jaxqueue._online.engine.lane import (
    LearnerLane,
    PricedDemand,
    ServingState,
    ServingTerms,
    TrueAndBelieved,
    each_lane,
    priced_demand,
    serve,
    serving_state,
    tallier_of,
    with_serving_state,
    with_shared_tables,
)
from jaxqueue._simulation.step import draws

BLOCK = 16  # the customers served between looks at whether every lane's window has closed
_PERIOD_BLOCK = 6  # the customers served between looks at whether a period, which has fewer, has ended


class LoopState(NamedTuple):
    """Where all the lanes of the online loop stand."""

    lanes: LearnerLane
    """The lanes, along a first axis."""
    windows: Array
    """The number of windows closed so far."""
    served: Array
    """The number of draws that each lane has used in this window or period."""
    periods: Array
    """The number of periods that have ended in this window."""


class LoopContext(NamedTuple):
    """What stays the same while the online loop runs."""

    queue: Queue
    sampler: Any
    """What draws the queue's service times."""
    joinings: TrueAndBelieved
    """The two H, without the tables that all lanes share."""
    tables: TrueAndBelieved
    """The tables of the two H that all lanes share."""
    learners: Learner
    words: Array
    """The words of the run's random key."""
    replications: Array
    """Each lane's replication, which picks its draws."""


class DrawnStretch(NamedTuple):
    """A stretch of one replication with one price, arrival rate and random key: a window, or a period."""

    price: Price
    rate: Any
    words: Any
    opens: float
    """When the stretch began, counted from the start of its window."""
    length: float
    customers: float
    """How many joined. It is infinite if only the clock tells."""


class Pacing(Protocol):
    """A way to keep the lanes in step. It is hashable, since the loop is compiled for it."""

    def first_meshes(self, meshes: TrueAndBelieved, price: Price) -> TrueAndBelieved:
        """Returns a copy of these blank meshes for each price that is in force at some time of a window."""

    def fill(self, context: LoopContext, loop: LoopState, blocks: Array) -> tuple[LoopState, Array]:
        """Serves customers until no lane is serving or the `blocks` run out. Returns the blocks left too."""

    def stretches(
        self, rate: Any, price: Price, words: Any, duration: float, customers: float
    ) -> Iterator[DrawnStretch]:
        """Yields the stretches in which `fill` drew the customers of a window, whose key has these words."""


@dataclasses.dataclass(frozen=True)
class WindowPacing:
    """The `Pacing` of a queue with a steady state, in which a whole window has one price and one rate."""

    @classmethod
    def of(cls, queue: Queue, learner: Learner, price: Price) -> Pacing:
        return cls()

    def first_meshes(self, meshes: TrueAndBelieved, price: Price) -> TrueAndBelieved:
        return meshes

    def fill(self, context: LoopContext, loop: LoopState, blocks: Array) -> tuple[LoopState, Array]:
        def terms_of(learner: Learner, lane: LearnerLane, demand: PricedDemand) -> ServingTerms:
            return ServingTerms(demand, lane.position.limits, lane.remaining, tallier_of(learner, lane))

        tabulate = jax.vmap(functools.partial(priced_demand, context.joinings, context.learners._room))
        meshes, demands = tabulate(loop.lanes.position.price, loop.lanes.meshes)
        loop = loop._replace(lanes=loop.lanes._replace(meshes=meshes))
        words = subkey_words(context.words, loop.windows)
        terms = each_lane(terms_of, context.learners, loop.lanes, demands)
        return _serve_blocks(context, loop, blocks, words, context.queue.arrival_rate, terms, BLOCK)

    def stretches(
        self, rate: Any, price: Price, words: Any, duration: float, customers: float
    ) -> Iterator[DrawnStretch]:
        yield DrawnStretch(price, rate, words, 0.0, duration, customers)


@dataclasses.dataclass(frozen=True)
class PeriodPacing:
    """The `Pacing` under a timetable, in which the lanes go through each period of the cycle together."""

    periods: Periods
    """The periods of the queue and of the learner together."""
    ends_learners_period: tuple[bool, ...]
    """Whether each of them also ends one of the learner's own periods."""

    @classmethod
    def of(cls, queue: Queue, learner: Learner, price: Price) -> Pacing:
        own = periods_for(learner, price)
        queues = periods_of(queue.arrival_rate, price) or Periods(own.cycle, (0.0,), (0,), (0,))
        periods = queues.split(own.starts)
        index = own.at(np.array(periods.starts) + periods.lengths / 2)
        return cls(periods, (*(np.diff(index) != 0).tolist(), True))

    def first_meshes(self, meshes: TrueAndBelieved, price: Price) -> TrueAndBelieved:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (jnp.size(entries(price)), *jnp.shape(x))), meshes)

    def fill(self, context: LoopContext, loop: LoopState, blocks: Array) -> tuple[LoopState, Array]:
        def tabulate(price: Price, meshes: TrueAndBelieved) -> tuple[TrueAndBelieved, PricedDemand]:
            each_price = jax.vmap(functools.partial(priced_demand, context.joinings, context.learners._room))
            return each_price(jnp.ravel(entries(price)), meshes)

        meshes, demands = jax.vmap(tabulate)(loop.lanes.position.price, loop.lanes.meshes)
        return lax.while_loop(
            lambda carry: _has_work(carry[0].lanes.is_serving, carry[1]),
            lambda carry: self._serve_period(context, demands, *carry),
            (loop._replace(lanes=loop.lanes._replace(meshes=meshes)), blocks),
        )

    def stretches(
        self, rate: Any, price: Price, words: Any, duration: float, customers: float
    ) -> Iterator[DrawnStretch]:
        periods = self.periods
        columns = zip(
            periods.prices(price), periods.rates(rate), periods.starts, periods.lengths, strict=True
        )
        for visit, (charged, own_rate, start, length) in enumerate(itertools.cycle(columns)):
            if (opens := visit // len(periods) * periods.cycle + start) >= duration - 1e-9 * length:
                return
            yield DrawnStretch(
                price=np.asarray(charged),
                rate=own_rate or 1.0,
                words=subkey_words_on_host(words, np.uint32(visit)),
                opens=opens,
                length=min(length, duration - opens),
                customers=np.inf if own_rate else 0,
            )

    def _serve_period(
        self, context: LoopContext, demands: PricedDemand, loop: LoopState, blocks: Array
    ) -> tuple[LoopState, Array]:
        """Serves the lanes' current period, and ends it unless the blocks run out first."""
        periods, rates = self.periods, self.periods.rates(context.queue.arrival_rate)
        columns = (rates, periods.lengths, periods.price_index, self.ends_learners_period)
        rate, length, entry, moves_on = (jnp.asarray(x)[loop.periods % len(periods)] for x in columns)
        demand = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, entry, 1, keepdims=False), demands)

        def terms_of(learner: Learner, lane: LearnerLane, demand: PricedDemand) -> ServingTerms:
            time = jnp.minimum(length, lane.remaining - lane.position.window_sums.time)
            limits = Limits(time=time, customers=0 * length, idle=length + jnp.inf)
            return ServingTerms(demand, limits, None, tallier_of(learner, lane))

        words = subkey_words(subkey_words(context.words, loop.windows), loop.periods)
        terms = each_lane(terms_of, context.learners, loop.lanes, demand)
        loop, blocks = _serve_blocks(context, loop, blocks, words, rate, terms, _PERIOD_BLOCK)

        def end(loop: LoopState) -> LoopState:
            ended = functools.partial(_lane_after_period, context.tables, length, moves_on)
            lanes = each_lane(ended, context.learners, loop.lanes, terms)
            return LoopState(lanes, loop.windows, jnp.uint32(0), loop.periods + 1)

        return lax.cond(jnp.any(loop.lanes.is_serving), lambda loop: loop, end, loop), blocks


_PACINGS: dict[Regime, Callable[[Queue, Learner, Price], Pacing]] = {
    Regime.STEADY: WindowPacing.of,
    Regime.PERIODIC: PeriodPacing.of,
}


def pacing_for(queue: Queue, learner: Learner, price: Price) -> Pacing:
    """Returns the pacing for this learner in this queue. The learner must know the queue's cycle."""
    return _PACINGS[regime_of(learner.timetable, price)](queue, learner, price)


def subkey_words(words: Array, number: Array) -> Array:
    """Returns the random key for a window, given the run's key, or for a period, given its window's key.

    So a replication's customers do not depend on how long the other lanes took to close their windows.
    """
    return jnp.stack(threefry(words, number, jnp.uint32(0xFFFFFFFF)))


subkey_words_on_host = jax.jit(subkey_words)


def _lane_after_period(
    tables: TrueAndBelieved,
    length: Array,
    moves_on: Array,
    learner: Learner,
    lane: LearnerLane,
    terms: ServingTerms,
) -> LearnerLane:
    """Returns a lane after one of the queue's periods. `moves_on` says if a learner's period ends too.

    A window that the horizon cuts short counts as timed out, so that the learner does not decide on it.
    """
    believed = with_shared_tables(terms.demand, tables).believed
    is_whole = terms.limits.time >= length * (1 - 1e-4)
    elapsed = terms.limits.time - lane.position.sums.time
    ended, due = end_period(learner, lane.position, believed, elapsed, moves_on & is_whole)
    is_cut = ~due & ~(is_whole & (ended.window_sums.time < lane.remaining))
    windowing = ended.windowing._replace(timed_out=ended.windowing.timed_out | is_cut)
    backlog, windowing = jax.tree.map(
        functools.partial(jnp.where, lane.began_serving),
        (ended.backlog, windowing),
        (lane.position.backlog, lane.position.windowing),
    )
    goes_on = lane.began_serving & ~due & ~is_cut
    position = ended._replace(backlog=backlog, windowing=windowing)
    return lane._replace(position=position, is_serving=goes_on, began_serving=goes_on)


def _serve_blocks(
    context: LoopContext,
    loop: LoopState,
    blocks: Array,
    words: Array,
    rate: Any,
    terms: ServingTerms,
    size: int,
) -> tuple[LoopState, Array]:
    """Serves blocks of `size` customers on these terms, until no lane is serving or the `blocks` run out."""
    fits = _fits_the_kernel(context.learners, loop.lanes)
    serve_block = _serve_block_as_kernel if fits else _serve_block

    def block(carry: tuple[ServingState, Array, Array]) -> tuple[ServingState, Array, Array]:
        state, served, blocks = carry
        numbers = served + jnp.arange(size, dtype=jnp.uint32)
        drawn = draws(words, context.sampler, context.replications, numbers)
        return serve_block(1 / rate, context.tables, terms, state, drawn), served + size, blocks - 1

    def run() -> tuple[ServingState, Array, Array]:
        first = (serving_state(loop.lanes), loop.served, blocks)
        return lax.while_loop(lambda carry: _has_work(carry[0].is_serving, carry[2]), block, first)

    # If the draws do not fit a kernel, each block's serving is still one.
    state, served, left = call_as_kernel(run) if fits else run()
    return loop._replace(lanes=with_serving_state(loop.lanes, state), served=served), left


def _has_work(is_serving: Array, blocks: Array) -> Array:
    """Returns True while a lane is serving and blocks remain."""
    return jnp.any(is_serving) & (blocks > 0)


def _serve_block(
    gap: Array, tables: TrueAndBelieved, terms: ServingTerms, state: ServingState, drawn: tuple[Array, Array]
) -> ServingState:
    """Returns all the lanes' states after one event for each row of the draws."""
    return scan_flat(functools.partial(jax.vmap(functools.partial(serve, gap, tables)), terms), state, drawn)


_serve_block_as_kernel = as_kernel(_serve_block)


def _fits_the_kernel(learners: Learner, lanes: LearnerLane) -> bool:
    """Returns whether all that the learner does for each customer can be compiled into one CPU kernel."""
    if not defines(learners, "tally"):
        return True
    time, memory = lanes.position.sums.time, lanes.position.memory
    events = Event(time, time, lanes.joined, time, time, time)
    has_keys = any(jnp.issubdtype(x.dtype, jax.dtypes.prng_key) for x in jax.tree.leaves(memory))
    tally = functools.partial(each_lane, lambda learner, *arguments: learner.tally(*arguments))
    return not has_keys and fits_a_kernel(tally, learners, memory, events)
