"""The pure functions: `jit`, `vmap`, `jvp` and `grad` work in the price and in the queue's parameters."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqueue._model.guards import guarded, once_differentiable
from jaxqueue._model.parameters import Parameter, is_traced, real, whole
from jaxqueue._model.price import Tariff, as_price
from jaxqueue._model.queue import Queue
from jaxqueue._model.vetting import Case
from jaxqueue._numerics.uniforms import key_words
from jaxqueue._numerics.varying import varying_alike
from jaxqueue._simulation.long_run import Figures, constants_of, long_run
from jaxqueue._simulation.scan import BLOCK, MOST_CUSTOMERS, Span, run
from jaxqueue._simulation.step import Demand, Path, demand_at, scan_path


def replay(
    queue: Queue,
    price: ArrayLike | Tariff,
    uniforms: ArrayLike,
    services: ArrayLike,
    workload: ArrayLike = 0.0,
) -> Path:
    """The path of the customers who join, from given draws.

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
    return _replay(
        *varying_alike(
            (guarded(queue, as_price(price)), uniforms, services, starting_workload(queue, workload))
        )
    )


@jax.jit
def _replay(case: Case, uniforms: Array, services: Array, workload: Array) -> Path:
    demand = demand_of(case)
    path = scan_path(demand, workload, -jnp.log1p(-uniforms), services)
    never = Path(jnp.array(jnp.inf), jnp.zeros(()), jnp.zeros(()))
    return jax.tree.map(functools.partial(jnp.where, demand.curve.closed), never, path)


def demand_of(case: Case) -> Demand:
    return demand_at(case.queue.joining.curve(case.price, case.mesh), case.queue.arrival_rate)


def figures(
    queue: Queue,
    price: ArrayLike | Tariff,
    key: Array,
    *,
    customers: int = 10_000,
    warmup: int | None = None,
    workload: ArrayLike = 0.0,
    within: ArrayLike | None = None,
) -> Figures:
    """Every figure of one simulated path, from which to compose an objective of your own.

    If nobody joins at this price, the mean wait, the abandonment and the service level are NaN.

    Args:
        customers: How many joining customers to average over. Static under `jit`.
        warmup: How many to simulate first and leave out; a tenth of `customers` unless given. Static.
        workload: The work at the start: one number for every server, or one for each.
        within: The wait that `service_level` is about.
    """
    customers = whole("customers", customers, 1, MOST_CUSTOMERS // 2)
    warmup = whole("warmup", customers // 10 if warmup is None else warmup, 0, MOST_CUSTOMERS // 2)
    span = Span(0, -(-(warmup + customers) // BLOCK), warmup, warmup + customers)
    within = None if within is None else real("within", within, least=0)
    inputs = (guarded(queue, as_price(price)), key_words(key), starting_workload(queue, workload), within)
    return once_differentiable(_figures(*varying_alike(inputs), span))


@functools.partial(jax.jit, static_argnames="span")
def _figures(case: Case, words: Array, workload: Array, within: Array | None, span: Span) -> Figures:
    (queue, price, *_), demand, lane = case, demand_of(case), jnp.zeros(1, jnp.uint32)
    _, totals = run(demand, queue.service, price, words, lane, workload[:, None], span, within=within)
    mean = jax.tree.map(lambda total: total[0] / float(span.stop - span.first), totals)
    found = long_run(constants_of(queue, price, demand), queue.servers, mean)
    undefined = (jnp.nan, 0.0, jnp.nan, None if within is None else jnp.nan)
    nobody = Figures(0.0, 0.0 - queue.server_cost * queue.servers, 0.0, 0.0, *undefined)
    return jax.tree.map(functools.partial(jnp.where, demand.curve.closed), nobody, found)


def revenue(
    queue: Queue,
    price: ArrayLike | Tariff,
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
    price: ArrayLike | Tariff,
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
