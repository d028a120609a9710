"""One lane of the online loop: a simulated queue that supplies the events for one learner's transition."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxqueue._learners.contract import Learner
from jaxqueue._learners.running import transition
from jaxqueue._learners.running.hooks import defines
from jaxqueue._learners.running.pathwise import (
    Backlog,
    BelievedDemand,
    believed_demand,
    next_mesh,
    pathwise_step,
    unit_demand,
)
from jaxqueue._learners.running.transition import LearnerPosition
from jaxqueue._learners.window import Event, Limits, Window, WindowSums, margin
from jaxqueue._model.joining.shared_table import with_table
from jaxqueue._model.line import Room
from jaxqueue._model.price import Price, entries
from jaxqueue._model.queue import Queue
from jaxqueue._numerics.cpu import stored
from jaxqueue._simulation.step import Demand, step


class TrueAndBelieved(NamedTuple):
    """Two things of one kind, such as H or its mesh: the simulated queue's, and the learner's."""

    true: Any
    """The queue's. It is None if the learner believes in the queue's own H, as one table then serves both."""
    believed: Any
    """The learner's. It is None if the learner has no joining function."""


class LearnerLane(NamedTuple):
    """Where one replication of a learner stands."""

    position: LearnerPosition
    meshes: TrueAndBelieved
    """The meshes of the last tables of H."""
    remaining: Array
    """The time that was left until the horizon when the window opened."""
    is_serving: Array
    """Whether more customers may join in this window, or under a timetable in this period."""
    began_serving: Array
    """What `is_serving` was when this window or period began. If false, the lane waits for the others."""
    joined: Array
    """Whether the last event was a customer, and not the clock, a time-out or the horizon."""
    has_bad_limits: Array
    """Whether the learner's limits are NaN or negative, or would never close the window."""


class ServingState(NamedTuple):
    """The parts of a `LearnerLane` that change from one customer to the next."""

    backlog: Backlog
    sums: WindowSums
    is_serving: Array
    joined: Array


class PricedDemand(NamedTuple):
    """A price that is in force, and how customers join at it if potential ones arrive at the rate 1."""

    price: Price
    true: Demand | None
    """The queue's demand, or None if it is the believed one."""
    believed: BelievedDemand | None


class ServingTerms(NamedTuple):
    """What stays the same in one lane for the whole of a window, or under a timetable of a period."""

    demand: PricedDemand
    limits: Limits
    remaining: Array | None
    """The time until the horizon. It is None in a period, whose last stretch is left to `end_period`."""
    tallier: tuple[Learner, Any] | None
    """The learner and its memory, if it defines `tally`."""


class WindowRecord(NamedTuple):
    """What is kept of a closed window."""

    price: Array
    """The entries of the price for the next window."""
    duration: Array
    customers: Array
    margin: Array
    """The payments less the queue's holding costs."""
    gradient: Array | None


def lane_at(position: LearnerPosition, meshes: TrueAndBelieved, remaining: Array) -> LearnerLane:
    """Returns a lane whose window has just opened, with this much time `remaining` until the horizon."""
    limits = position.limits
    ends = (limits.time + limits.customers < jnp.inf) | (remaining < jnp.inf)
    is_valid = (ends & (jnp.min(jnp.stack(limits)) >= 0)) | (remaining == 0)
    is_serving = is_valid & (remaining > 0)
    return LearnerLane(position, meshes, remaining, is_serving, is_serving, jnp.array(False), ~is_valid)


def serving_state(lane: LearnerLane) -> ServingState:
    """Returns the parts of a lane that the inner loop carries."""
    return ServingState(lane.position.backlog, lane.position.sums, lane.is_serving, lane.joined)


def with_serving_state(lane: LearnerLane, state: ServingState) -> LearnerLane:
    """Returns the lane with the parts that the inner loop has changed."""
    position = lane.position._replace(backlog=state.backlog, sums=state.sums)
    return lane._replace(position=position, is_serving=state.is_serving, joined=state.joined)


def priced_demand(
    joinings: TrueAndBelieved, room: Room | None, price: Price, last: TrueAndBelieved
) -> tuple[TrueAndBelieved, PricedDemand]:
    """Returns the meshes for this price, refined from the `last` ones, and the demand tabulated on them."""
    true, believed = joinings
    meshes = TrueAndBelieved(next_mesh(true, price, last.true), next_mesh(believed, price, last.believed))
    return meshes, PricedDemand(
        price,
        None if true is None else unit_demand(true, price, meshes.true, room),
        None if believed is None else believed_demand(believed, price, meshes.believed, room),
    )


def with_shared_tables(demand: PricedDemand, tables: TrueAndBelieved) -> PricedDemand:
    """Returns the demand with the tables of H that all lanes share, which are kept out of `vmap`'s batch."""

    def completed(demand: Demand, table: Any) -> Demand:
        return demand._replace(curve=with_table(demand.curve, table))

    true, believed = demand.true, demand.believed
    if believed is not None:
        believed = believed._replace(demand=completed(believed.demand, tables.believed))
    return PricedDemand(demand.price, None if true is None else completed(true, tables.true), believed)


def tallier_of(learner: Learner, lane: LearnerLane) -> tuple[Learner, Any] | None:
    """Returns the learner and its memory if it keeps a tally, so that otherwise neither enters the kernel."""
    return (learner, lane.position.memory) if defines(learner, "tally") else None


def serve(
    gap: Array, tables: TrueAndBelieved, terms: ServingTerms, state: ServingState, draw: tuple[Array, Array]
) -> ServingState:
    """Returns one lane's state after its next event. In a lane that is not serving, no time passes.

    Args:
        gap: The mean time between potential customers.
        tables: The tables of H that all lanes share.
        draw: A unit exponential and a service time.
    """
    backlog, sums, is_serving, joined = state
    price, true, believed = with_shared_tables(terms.demand, tables)
    exponential, service = draw[0] * gap, draw[1]
    pathwise = None
    if true is None:  # the learner is right about H, so one step gives both the customer and the gradient
        assert believed is not None
        true, pathwise = believed.demand, pathwise_step(price, believed, backlog, exponential, service)
    arrival = (pathwise or step(true, backlog.workload, exponential, service)).interarrival
    deadline = transition.deadline(terms.limits, backlog, sums)
    if terms.remaining is not None:
        deadline = stored(jnp.minimum(deadline, terms.remaining - sums.time))
    joins = is_serving & ~true.curve.closed & (arrival < deadline)
    is_event = joins if terms.remaining is None else is_serving

    def tally(event: Event) -> Any:
        if terms.tallier is None:
            return None
        learner, memory = terms.tallier
        return _in_turn_if_needed(learner, type(learner).tally)(learner, memory, event)

    backlog, sums = transition.record_event(
        price,
        believed,
        tally,
        backlog,
        sums,
        elapsed=stored(jnp.where(joins, arrival, jnp.where(is_event, deadline, 0))),
        service=service,
        joined=joins,
        is_tallied=is_event,
        pathwise=pathwise,
    )
    goes_on = joins & ~transition.is_complete(terms.limits, sums)
    return ServingState(backlog, sums, goes_on, joins | (joined & ~is_serving))


def window_of(learner: Learner, lane: LearnerLane) -> Window:
    """Returns the lane's finished window. Bad limits make its time NaN, which ends the run with an error."""
    window = transition.due_window(learner, lane.position, lane.joined)
    return window._replace(time=jnp.where(lane.has_bad_limits, jnp.nan, window.time))


def close_lane_window(queue: Queue, learner: Learner, lane: LearnerLane) -> tuple[LearnerLane, WindowRecord]:
    """Returns the lane in its next window, and the record of the one that closed.

    A lane that the horizon cut short, or that stalled for ever, keeps its price and has no time left.
    """
    window, eps = window_of(learner, lane), jnp.finfo(lane.remaining.dtype).eps
    has_time = window.time < lane.remaining * (1 - 8 * eps)
    decides = (lane.remaining > 0) & (has_time | ~window.timed_out) & (window.time >= 0)
    position = transition.close_window(learner, lane.position, window, decides)
    rest = lane.remaining - window.time
    remaining = jnp.where(has_time & (rest > 1e3 * eps * window.time), rest, 0)
    earned = margin(window, queue.holding_cost)
    record = WindowRecord(entries(position.price), window.time, window.customers, earned, window.gradient)
    return lane_at(position, lane.meshes, remaining), record


def each_lane(function: Callable[..., Any], learners: Learner, *arguments: Any) -> Any:
    """Returns `function(learner, *arguments)` for each lane. The lanes' learners share their H alone."""
    axes = eqx.tree_at(
        lambda x: x.joining, jax.tree.map(lambda _: 0, learners), None, is_leaf=lambda x: x is None
    )
    function = _in_turn_if_needed(learners, function)
    return jax.vmap(function, in_axes=(axes, *[0] * len(arguments)))(learners, *arguments)


def _in_turn_if_needed(learner: Learner, function: Callable[..., Any]) -> Callable[..., Any]:
    """Returns the function in a form that `vmap` runs lane after lane, if a batch of it could deadlock."""
    return sequential_vmap(function) if learner._rehearsal.calls_library else function
