"""The pure functions: `jit`, `vmap`, `jvp` and `grad` work in the price and in the queue's parameters."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqueue._model.guards import guarded, once_differentiable, warning_when_differentiated
from jaxqueue._model.parameters import Parameter, is_traced, real, whole
from jaxqueue._model.price import Tariff, as_price
from jaxqueue._model.queue import Queue
from jaxqueue._model.timetable import Timetable, periods_of
from jaxqueue._model.vetting import Case
from jaxqueue._numerics.forward import by_forward_mode
from jaxqueue._numerics.uniforms import key_words
from jaxqueue._numerics.varying import varying_alike
from jaxqueue._simulation.long_run import Figures, constants_of, long_run, without_rounding
from jaxqueue._simulation.periodic.cycles import Carried, Counted, Cycles
from jaxqueue._simulation.periodic.replay import timed_path
from jaxqueue._simulation.periodic.schedule import (
    cycle_constants,
    length_for,
    pace_of,
    periods_in,
    schedule_of,
)
from jaxqueue._simulation.periodic.stretch import FRESH
from jaxqueue._simulation.steady.scan import BLOCK, MOST_CUSTOMERS, Span, Totals, run
from jaxqueue._simulation.step import Demand, Path, demand_at, scan_path

_ACROSS_PERIODS = (
    "Under a timetable, the derivative of replay is that of one path, and its mean is not to be trusted: "
    "the path jumps or stretches where a customer crosses into another period. Differentiate figures, "
    "revenue or profit, which allow for that."
)


def replay(
    queue: Queue,
    price: ArrayLike | Tariff | Timetable,
    uniforms: ArrayLike,
    services: ArrayLike,
    workload: ArrayLike = 0.0,
) -> Path:
    """The path of the customers who join, from given draws. Under a timetable it starts at the time 0.

    Differentiating it under a timetable raises a warning, since the mean of that derivative is biased.

    Args:
        uniforms: The paper's ζ, one in [0, 1) for each customer.
        services: Their service times.
        workload: The work at the start: one number for every server, or one for each.

    Returns:
        `interarrival` and `wait`, (customers,), and `workload`, (customers, servers). If nobody joins at
        this price, every interarrival time is infinite.
    """
    uniforms = real("uniforms", uniforms, least=0, ndim=1)
    services = real("services", services, least=0, ndim=1)
    if uniforms.ndim != 1 or uniforms.shape != services.shape:
        raise ValueError(
            f"Give a service for each uniform; got shapes {services.shape} and {uniforms.shape}."
        )
    if not is_traced(uniforms) and uniforms.max() >= 1:
        raise ValueError(f"uniforms must be below 1; got {uniforms.max():g}.")
    case = guarded(queue, as_price(price))
    path = _replay(*varying_alike((case, uniforms, services, starting_workload(queue, workload))))
    periods = periods_of(queue.arrival_rate, case.price)
    return warning_when_differentiated(path, _ACROSS_PERIODS) if periods and len(periods) > 1 else path


@jax.jit
def _replay(case: Case, uniforms: Array, services: Array, workload: Array) -> Path:
    exponentials = -jnp.log1p(-uniforms)
    if periods_of(case.queue.arrival_rate, case.price):
        path, is_closed = (
            timed_path(case, workload, exponentials, services),
            jnp.all(schedule_of(case).is_closed),
        )
    else:
        demand = demand_of(case)
        path, is_closed = scan_path(demand, workload, exponentials, services), demand.curve.closed
    never = Path(jnp.array(jnp.inf), jnp.zeros(()), jnp.zeros(()))
    return jax.tree.map(functools.partial(jnp.where, is_closed), never, path)


def demand_of(case: Case) -> Demand:
    return demand_at(case.queue.joining.curve(case.price, case.mesh), case.queue.arrival_rate)


def figures(
    queue: Queue,
    price: ArrayLike | Tariff | Timetable,
    key: Array,
    *,
    customers: int = 10_000,
    warmup: int | None = None,
    workload: ArrayLike = 0.0,
    within: ArrayLike | None = None,
) -> Figures:
    """Every figure of one simulated path, from which to compose an objective of your own.

    If nobody joins at this price, the mean wait, the abandonment and the service level are NaN. Under a
    timetable the path lasts for the whole cycles that hold about this many customers.

    Args:
        customers: How many joining customers to average over. Static under `jit`.
        warmup: How many to simulate first and leave out; unless given, a tenth of `customers`, or under a
            timetable enough to settle. Static.
        workload: The work at the start: one number for every server, or one for each.
        within: The wait that `service_level` is about.
    """
    customers = whole("customers", customers, 1, MOST_CUSTOMERS // 2)
    warmup = warmup if warmup is None else whole("warmup", warmup, 0, MOST_CUSTOMERS // 2)
    within = None if within is None else real("within", within, least=0)
    inputs = (guarded(queue, as_price(price)), key_words(key), starting_workload(queue, workload), within)
    return once_differentiable(_figures(*varying_alike(inputs), customers, warmup))


@functools.partial(jax.jit, static_argnames=("customers", "warmup"))
def _figures(
    case: Case, words: Array, workload: Array, within: Array | None, customers: int, warmup: int | None
) -> Figures:
    queue, inputs = case.queue, (case, words, workload[:, None], within)
    if periods_of(queue.arrival_rate, case.price):
        schedule = schedule_of(case)
        constants, is_closed = cycle_constants(case, schedule), jnp.all(schedule.is_closed)
        mean = by_forward_mode(functools.partial(_over_cycles, customers, warmup))(inputs)
        mean = mean._replace(joined=jnp.where(is_closed, 1, mean.joined))
    else:
        demand = demand_of(case)
        constants, is_closed = constants_of(queue, case.price, demand), demand.curve.closed
        mean = _over_customers(customers, customers // 10 if warmup is None else warmup, demand, *inputs)
    found = long_run(constants, queue.servers, jax.tree.map(lambda x: x[0], mean))
    exact = without_rounding(lax.stop_gradient(found)._asdict())
    found = found._replace(**{name: _with_value(getattr(found, name), x) for name, x in exact.items()})
    undefined = (jnp.nan, 0.0, jnp.nan, None if within is None else jnp.nan)
    nobody = Figures(0.0, 0.0 - queue.server_cost * queue.servers, 0.0, 0.0, *undefined)
    return jax.tree.map(functools.partial(jnp.where, is_closed), nobody, found)


def _with_value(x: Array, value: Array) -> Array:
    """This value, with the derivative of x."""
    return value + (x - lax.stop_gradient(x))


def _over_customers(
    customers: int,
    warmup: int,
    demand: Demand,
    case: Case,
    words: Array,
    workload: Array,
    within: Array | None,
) -> Totals:
    span, lane = (
        Span(0, -(-(warmup + customers) // BLOCK), warmup, warmup + customers),
        jnp.zeros(1, jnp.uint32),
    )
    _, totals = run(demand, case.queue.service, case.price, words, lane, workload, span, within=within)
    return jax.tree.map(lambda total: total / float(customers), totals)


def _over_cycles(customers: int, warmup: int | None, inputs: Any, differentiated: bool) -> Totals:
    case, words, workload, within = inputs
    periods, pace, lane = periods_in(case), pace_of(case), jnp.zeros(1, jnp.uint32)
    model = (periods, schedule_of(case), pace, case.queue.service.sampler(), words, lane, within)
    skipped, cycles, _, drained, _ = length_for(
        pace, periods, customers, warmup, lax.stop_gradient(jnp.max(workload))
    )
    first, stretches, backlog = (
        jnp.ceil(jnp.minimum(x, 2**29 // pace.stretches)).astype(jnp.int32) * pace.stretches
        for x in (skipped, cycles, drained)
    )
    counted = Counted(first, first + stretches, backlog)
    carried = Carried(workload, jnp.full_like(workload[0], FRESH))
    return Cycles(*model, counted, differentiated).run(carried, 0 * first, counted.stop)[1]


def revenue(
    queue: Queue,
    price: ArrayLike | Tariff | Timetable,
    key: Array,
    *,
    customers: int = 10_000,
    warmup: int | None = None,
    workload: ArrayLike = 0.0,
) -> Array:
    """Revenue per unit time on one simulated path, the paper's estimate of Ψ. See `figures`."""
    return figures(queue, price, key, customers=customers, warmup=warmup, workload=workload).revenue


def profit(
    queue: Queue,
    price: ArrayLike | Tariff | Timetable,
    key: Array,
    *,
    customers: int = 10_000,
    warmup: int | None = None,
    workload: ArrayLike = 0.0,
) -> Array:
    """Like `revenue`, less the queue's holding and server costs."""
    return figures(queue, price, key, customers=customers, warmup=warmup, workload=workload).profit


def starting_workload(queue: Queue, workload: ArrayLike) -> Parameter:
    """Each server's work, the least first."""
    start = real("workload", workload, least=0, ndim=min(np.ndim(workload), 1))
    if start.size not in (1, queue.servers):
        raise ValueError(f"workload must be one number, or one for each of {queue.servers} servers.")
    numpy = jnp if is_traced(start) else np
    return numpy.sort(numpy.broadcast_to(start, (queue.servers,)))
