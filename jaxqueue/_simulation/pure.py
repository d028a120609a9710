"""The pure functions: `jit`, `vmap`, `jvp` and `grad` work in the price and in the queue's parameters."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqueue._model.parameters import Parameter, is_traced, real, whole
from jaxqueue._model.price import Price, Tariff, as_price, entries
from jaxqueue._model.queue import Queue, profit_rate
from jaxqueue._model.vetting import guarded
from jaxqueue._numerics.uniforms import key_words
from jaxqueue._simulation.scan import BLOCK, MOST_CUSTOMERS, Span, run
from jaxqueue._simulation.step import Path, demand_at, scan_path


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
    return _replay(*guarded(queue, as_price(price)), uniforms, services, starting_workload(queue, workload))


@jax.jit
def _replay(queue: Queue, price: Price, uniforms: Array, services: Array, workload: Array) -> Path:
    demand = demand_at(queue.joining, price, queue.arrival_rate)
    path = scan_path(demand, workload, -jnp.log1p(-uniforms), services)
    never = Path(jnp.array(jnp.inf), jnp.zeros(()), jnp.zeros(()))
    return jax.tree.map(functools.partial(jnp.where, demand.curve.closed), never, path)


def revenue(
    queue: Queue,
    price: ArrayLike | Tariff,
    key: Array,
    *,
    customers: int = 10_000,
    warmup: int | None = None,
    workload: ArrayLike = 0.0,
) -> Array:
    """Revenue per unit time on one simulated path, the paper's estimate of Ψ.

    Args:
        customers: How many joining customers to average over. Static under `jit`.
        warmup: How many to simulate first and leave out; a tenth of `customers` unless given. Static.
        workload: The work at the start: one number for every server, or one for each.
    """
    return _rates(queue, price, key, customers, warmup, workload)[0]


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
    return _rates(queue, price, key, customers, warmup, workload)[1]


def _rates(
    queue: Queue, price: Price, key: Array, customers: int, warmup: int | None, workload: ArrayLike
) -> tuple[Array, Array]:
    customers = whole("customers", customers, 1, MOST_CUSTOMERS // 2)
    warmup = whole("warmup", customers // 10 if warmup is None else warmup, 0, MOST_CUSTOMERS // 2)
    span = Span(0, -(-(warmup + customers) // BLOCK), warmup, warmup + customers)
    return _path_rates(
        *guarded(queue, as_price(price)), key_words(key), starting_workload(queue, workload), span
    )


@functools.partial(jax.jit, static_argnames="span")
def _path_rates(queue: Queue, price: Price, words: Array, workload: Array, span: Span) -> tuple[Array, Array]:
    _, totals = run(queue, price, words, jnp.zeros(1, jnp.uint32), workload[:, None], span)
    customers = float(span.stop - span.first)
    closed = queue.joining.curve(lax.stop_gradient(price)).closed
    throughput = jnp.where(closed, 0, customers / totals.time[0])
    payment = entries(price) if totals.payment is None else totals.payment[0] / customers
    return throughput * payment, profit_rate(queue, throughput, payment, totals.wait[0] / customers)


def starting_workload(queue: Queue, workload: ArrayLike) -> Parameter:
    """Each server's work, the least first."""
    start = real("workload", workload, least=0, ndim=min(np.ndim(workload), 1))
    if start.size not in (1, queue.servers):
        raise ValueError(f"workload must be one number, or one for each of {queue.servers} servers.")
    numpy = jnp if is_traced(start) else np
    return numpy.sort(numpy.broadcast_to(start, (queue.servers,)))
