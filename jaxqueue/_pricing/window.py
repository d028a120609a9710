"""A window of time at one price, and the pathwise gradient that an operator can get from it.

An observed interarrival time gives back the exponential that caused it, so the simulator's own step can
be differentiated on real data. The arrival rate cancels, and is taken as 1 here.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqueue._model.joining import Joining
from jaxqueue._model.price import Price, entries, quote
from jaxqueue._simulation.batches import push_forward
from jaxqueue._simulation.step import Demand, admit, demand_at, drain, exponential_behind, step


class Offer(NamedTuple):
    """A price and the demand at it. Derivatives have a leading axis under a tariff."""

    price: Price
    demand: Demand
    d_demand: Demand


class Window(NamedTuple):
    """The workload now, and sums since the window opened. `d_` marks a derivative in the price."""

    workload: Array
    d_workload: Array
    customers: Array
    time: Array
    d_time: Array
    payment: Array
    d_payment: Array
    sojourn: Array  # waits and services
    d_sojourn: Array
    service: Array
    payers: Array | None  # under a tariff, how many paid each of its prices, counting shares

    def reopened(self) -> "Window":
        return Window(self.workload, self.d_workload, *jax.tree.map(jnp.zeros_like, self[2:]))


def empty_window(price: Price, servers: int) -> Window:
    zero, zeros = jnp.zeros(()), jnp.zeros(jnp.shape(entries(price)))
    workload, d_workload = jnp.zeros(servers), jnp.zeros((*zeros.shape, servers))
    sums = (zero, zeros) * 3 + (zero, zeros if zeros.ndim else None)
    return Window(workload, d_workload, jnp.zeros((), int), *sums)


def offer_at(joining: Joining, price: Price) -> Offer:
    return Offer(price, *push_forward(lambda price, _: demand_at(joining, price, 1.0), price, None, None))


def observe(
    offer: Offer,
    window: Window,
    elapsed: Array,
    service: Array,
    joined: Array,
    exponential: Array | None = None,
) -> Window:
    """The window after `elapsed` more time, at the end of which a customer may have joined.

    `exponential` follows from the rest. A simulation that has it at hand can save that work.
    """
    if exponential is None:
        exponential = exponential_behind(offer.demand, window.workload, elapsed)

    def pathwise(price: Price, state: tuple[Demand, Array]) -> tuple[Array, ...]:
        customer = step(*state, exponential, service)
        return *customer, quote(price, customer.wait)

    state, d_state = (offer.demand, window.workload), (offer.d_demand, window.d_workload)
    _, (d_time, d_wait, d_workload, d_payment) = push_forward(pathwise, offer.price, state, d_state)
    # The values come from Lindley's recursion itself, which holds even if H is wrong about this customer.
    left = drain(window.workload, elapsed)
    payers = None if window.payers is None else entries(jax.grad(quote)(offer.price, left[0]))
    terms = (d_time, quote(offer.price, left[0]), d_payment, left[0] + service, d_wait, service, payers)
    return Window(
        jnp.where(joined, admit(left, left[0] + service), left),
        jnp.where(joined, d_workload, jnp.where(left > 0, window.d_workload, 0)),
        window.customers + joined,
        window.time + elapsed,
        *jax.tree.map(lambda total, term: total + jnp.where(joined, term, 0), window[4:], terms),
    )


def margin(window: Any, holding_cost: Any) -> Any:
    """What the window's customers paid, less the cost of holding them."""
    return window.payment - holding_cost * window.sojourn


def gradient(window: Any, holding_cost: Any) -> Any:
    """The paper's estimator, which with no costs is 1/Â - p·∇Â/Â². It works on NumPy arrays too."""
    d_margin = window.d_payment - holding_cost * window.d_sojourn
    return (d_margin - margin(window, holding_cost) / window.time * window.d_time) / window.time
