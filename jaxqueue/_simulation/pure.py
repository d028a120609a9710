"""The pure functions: `jit`, `vmap`, `jvp` and `grad` work in the price and in the queue's parameters."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqueue._model.case import Case, Clock, clock_of
from jaxqueue._model.guards import (
    guarded,
    is_outgrown,
    once_differentiable,
    room_guard,
    warning_when_differentiated,
)
from jaxqueue._model.line import Room, servers_work, with_empty_places
from jaxqueue._model.parameters import is_traced, real, whole
from jaxqueue._model.price import GivenPrice, Price, as_price_or_function
from jaxqueue._model.queue import Queue, profit_rate, require_queue
from jaxqueue._model.reward import Objective, reward_of, with_objective
from jaxqueue._model.room import larger, room_under_trace
from jaxqueue._model.timetable import periods_over
from jaxqueue._numerics.uniforms import key_words
from jaxqueue._numerics.varying import varying_alike
from jaxqueue._simulation.driver import simulator_for
from jaxqueue._simulation.long_run import AllFigures, Figures, long_run, without_rounding
from jaxqueue._simulation.runs import MOST_CUSTOMERS, starting_workload
from jaxqueue._simulation.step import Path, overflow

_ACROSS_PERIODS = (
    "Under a timetable, the derivative of replay is that of one path, and its mean is not to be trusted: "
    "the path jumps or stretches where a customer crosses into another period. Differentiate figures, "
    "revenue or profit, which allow for that."
)


def replay(
    queue: Queue,
    price: GivenPrice,
    uniforms: ArrayLike,
    services: ArrayLike,
    workload: ArrayLike = 0.0,
    *,
    time: ArrayLike = 0.0,
    places: int | None = None,
) -> Path:
    """Returns the path of the customers who join, from draws that you give.

    Under a timetable, differentiating it raises a warning, since the mean of that derivative is biased.

    Args:
        uniforms: The paper's ζ, one in [0, 1) for each customer.
        services: Their service times.
        workload: The work at the start: one number for every server, or one for each. To go on with a
            path, give the last row of its `workload`.
        time: Where a timetable's cycle stands at the start. To go on with a path, add its interarrival times.
        places: As for `figures`.

    Returns:
        `interarrival` and `wait`, (customers,), and `workload`, (customers, servers), with more columns if
        customers see the line. If nobody joins at this price, every interarrival time is infinite.
    """
    uniforms = real("uniforms", uniforms, least=0, ndim=1)
    services = real("services", services, least=0, ndim=1)
    if uniforms.ndim != 1 or uniforms.shape != services.shape:
        raise ValueError(
            f"Give a service for each uniform; got shapes {services.shape} and {uniforms.shape}."
        )
    if not is_traced(uniforms) and uniforms.max() >= 1:
        raise ValueError(f"uniforms must be below 1; got {uniforms.max():g}.")
    require_queue(queue)
    price, clock = as_price_or_function(price), clock_of(time, None)
    room, start = room_under_trace(queue, price, None, places), None
    if room and np.size(workload) > queue.servers:  # the time to each departure, from an earlier path
        start = real("workload", workload, least=0, ndim=1)
        start = jnp.sort(start) if is_traced(start) else np.sort(start)
        room = dataclasses.replace(room, places=max(room.places, start.size))
    start = starting_workload(queue, workload) if start is None else start

    def run(case: Case) -> tuple[Path, Array | None]:
        return _replay(*varying_alike((case, uniforms, services, with_empty_places(start, case.room))))

    path = _with_room_enough(run, queue, price, clock, room)[1]
    has_boundaries = len(periods_over(queue.arrival_rate, price)) > 1
    return warning_when_differentiated(path, _ACROSS_PERIODS) if has_boundaries else path


@jax.jit
def _replay(case: Case, uniforms: Array, services: Array, workload: Array) -> tuple[Path, Array | None]:
    path, is_closed = simulator_for(case).replayed(case, workload, -jnp.log1p(-uniforms), services)
    never = Path(jnp.array(jnp.inf), jnp.zeros(()), jnp.zeros(()))
    path = jax.tree.map(functools.partial(jnp.where, is_closed), never, path)
    overflowed = overflow(case.room, jnp.vstack([workload, path.workload[:-1]]).T, path.interarrival)
    return path, None if overflowed is None else jnp.sum(overflowed)


def _with_room_enough(
    run: Callable[[Case], tuple[Any, Array | None]],
    queue: Queue,
    price: Price,
    clock: Clock,
    room: Room | None,
) -> tuple[Case, Any]:
    """Returns the guarded case and what `run` finds for it. `run` also returns the room's overflow.

    If the line outgrew its room, it runs again with more. Under `jit` it cannot, and raises at run time.
    """
    while True:
        found, overflowed = run(case := guarded(queue, price, clock, room))
        if room is None or overflowed is None:
            return case, found
        if is_traced(is_too_small := is_outgrown(*lax.stop_gradient((case, overflowed)))):
            guard = room_guard(case, is_too_small)
            return case, jax.tree.map(lambda x, guard=guard: x * guard, found)
        if not is_too_small:
            return case, found
        room = larger(room)


def figures(
    queue: Queue,
    price: GivenPrice,
    key: Array,
    *,
    customers: int = 10_000,
    warmup: int | None = None,
    workload: ArrayLike = 0.0,
    within: ArrayLike | None = None,
    horizon: ArrayLike | None = None,
    time: ArrayLike = 0.0,
    objective: Objective = None,
    places: int | None = None,
) -> Figures:
    """Returns every figure of one simulated path, from which to compose an objective of your own.

    If nobody joins at this price, the mean wait, the abandonment and the service level are NaN. Under a
    timetable the path lasts for the whole cycles that hold about this many customers.

    Args:
        price: A number, a `Tariff`, a `Timetable`, or any function of the wait in `jax.numpy`.
        customers: How many joining customers to average over. Static under `jit`.
        warmup: How many to simulate first and leave out; unless given, a tenth of `customers`, or under a
            timetable enough to settle. Static.
        workload: The work at the start: one number for every server, or one for each.
        within: The wait that `service_level` is about.
        horizon: Give figures per unit time over this long from the start, with no warm-up. `customers` is
            then ignored.
        time: Where a timetable's cycle stands at the start.
        objective: What the result's `objective` is, if not the profit: "revenue", "welfare", or what each
            customer who joins brings, as a formula in p and v or a function of price and wait.
        places: If customers see the line, how many departures the state holds. Static. It is found from H,
            and need be given only if an error under `jit` or `vmap` says that the line outgrew it.
    """
    customers = whole("customers", customers, 1, MOST_CUSTOMERS // 2)
    warmup = warmup if warmup is None else whole("warmup", warmup, 0, MOST_CUSTOMERS // 2)
    within = None if within is None else real("within", within, least=0)
    judged, clock = with_objective(queue, objective), clock_of(time, horizon, warmup)
    price = as_price_or_function(price)
    return path_figures(judged, price, key, clock, customers, warmup, workload, within, places)


def path_figures(
    queue: Queue,
    price: Price,
    key: Array,
    clock: Clock,
    customers: int,
    warmup: int | None,
    workload: Any,
    within: Any,
    places: int | None = None,
) -> Figures:
    """Returns what `figures` does, from arguments that have been checked."""

    def run(case: Case) -> tuple[Figures, Array | None]:
        inputs = (
            case._replace(rise=None),
            key_words(key),
            starting_workload(queue, workload, case.room),
            within,
        )
        return _figures(*varying_alike(inputs), customers, warmup)

    room = room_under_trace(queue, price, clock.horizon, places)
    case, found = _with_room_enough(run, queue, price, clock, room)
    found = once_differentiable(found)
    for doubt in () if is_traced(case.rise) else case.rise_doubts():
        found = warning_when_differentiated(found, doubt)
    return found


@functools.partial(jax.jit, static_argnames=("customers", "warmup"))
def _figures(
    case: Case, words: Array, workload: Array, within: Array | None, customers: int, warmup: int | None
) -> tuple[Figures, Array | None]:
    queue, horizon = case.queue, case.clock.horizon
    if horizon is not None:  # a traced horizon was not checked, and an endless one must not hang
        is_valid = (horizon > 0) & (horizon < jnp.inf) & jnp.isfinite(case.clock.start)
        case = case._replace(clock=jax.tree.map(lambda x: jnp.where(is_valid, x, 1), case.clock))
    mean, constants, is_closed = simulator_for(case).one_path(
        case, words, workload, within, customers, warmup
    )
    found = long_run(constants, queue.servers, mean)
    exact = without_rounding(lax.stop_gradient(found)._asdict())
    found = found._replace(**{name: _with_value(getattr(found, name), x) for name, x in exact.items()})
    found = found._replace(mean_wait=jnp.where(found.throughput > 0, found.mean_wait, jnp.nan))
    work = servers_work(workload, case.room)
    nobody: Any = AllFigures(  # type: ignore[call-arg]
        revenue=0.0,
        profit=0.0 - queue.server_cost * queue.servers,
        throughput=0.0,
        joining_fraction=0.0,
        mean_wait=jnp.nan,
        utilization=0.0 if horizon is None else jnp.mean(jnp.minimum(work / horizon, 1)),
        abandonment=jnp.nan,
        service_level=None if within is None else jnp.nan,
        objective=profit_rate(queue, 0.0, 0.0, 0.0),
        mean_waiting=0.0,
    )
    found = jax.tree.map(functools.partial(jnp.where, is_closed), nobody, found)
    overflowed = None if mean.overflow is None else jnp.where(is_closed, 0, mean.overflow)
    if horizon is not None:
        return jax.tree.map(lambda x: x * jnp.where(is_valid, 1, jnp.nan), found), overflowed
    return (found if reward_of(queue) else Figures(*found[: len(Figures._fields)])), overflowed


@jax.custom_jvp
def _with_value(x: Array, value: Array) -> Array:
    """Returns exactly this value, with the derivative of x.

    Adding x - stop_gradient(x) would not do, since a fused multiply-add can leave a rounding error in it.
    """
    return value


_with_value.defjvp(lambda primals, tangents: (primals[1], tangents[0]))


def revenue(
    queue: Queue,
    price: GivenPrice,
    key: Array,
    *,
    customers: int = 10_000,
    warmup: int | None = None,
    workload: ArrayLike = 0.0,
    horizon: ArrayLike | None = None,
    time: ArrayLike = 0.0,
    places: int | None = None,
) -> Array:
    """Returns the revenue per unit time on one simulated path, the paper's estimate of Ψ.

    The arguments are those of `figures`.
    """
    return figures(
        queue,
        price,
        key,
        customers=customers,
        warmup=warmup,
        workload=workload,
        horizon=horizon,
        time=time,
        places=places,
    ).revenue


def profit(
    queue: Queue,
    price: GivenPrice,
    key: Array,
    *,
    customers: int = 10_000,
    warmup: int | None = None,
    workload: ArrayLike = 0.0,
    horizon: ArrayLike | None = None,
    time: ArrayLike = 0.0,
    places: int | None = None,
) -> Array:
    """Returns the revenue per unit time on one simulated path, less the queue's holding and server costs.

    The arguments are those of `figures`.
    """
    return figures(
        queue,
        price,
        key,
        customers=customers,
        warmup=warmup,
        workload=workload,
        horizon=horizon,
        time=time,
        places=places,
    ).profit
