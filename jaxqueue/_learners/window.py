"""A window of time at one price, and the pathwise gradient that an operator can get from it.

An observed interarrival time gives back the exponential that caused it, so the simulator's own step can
be differentiated on real data. The arrival rate cancels, and is taken as 1 here.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._model.joining.curves import WINDOW_AIM, mesh_for
from jaxqueue._model.joining.evaluation import with_price_slope
from jaxqueue._model.joining.families import Joining
from jaxqueue._model.joining.shared_table import SharedCurve
from jaxqueue._model.price import Price, climbs, entries, knots, quote, shares, with_entries
from jaxqueue._numerics.forward import push_forward
from jaxqueue._numerics.mesh import Mesh, blank_mesh
from jaxqueue._simulation.step import Demand, Path, admit, demand_at, drain, implied_exponential, step


class Limits(NamedTuple):
    """A window closes with the first customer once it has had this much `time` and this many `customers`.

    With `customers=0` it closes on the clock, after exactly `time`. Under a timetable it closes with the
    first whole cycle after which it has had both.
    """

    time: Any = 0.0
    customers: Any = 1
    idle: Any = np.inf
    """It also closes, as a time-out, once a server has stood idle for this long with nobody joining."""


class Event(NamedTuple):
    """A stretch of time in which nobody joined, at the end of which one customer may have."""

    elapsed: Array
    quoted: Array
    """The wait on offer when the stretch began. It fell with time from there, down to 0."""
    joined: Array
    """If false, the rest are 0."""
    wait: Array
    service: Array
    payment: Array


class Window(NamedTuple):
    """What happened while one price was charged. Waits, services and payments are sums over its customers."""

    time: Array
    customers: Array
    payment: Array
    wait: Array
    service: Array
    profit: Array
    """Payments less holding costs, per unit time."""
    gradient: Array | None
    """Of that profit in the price, by IPA. None if the learner has no `joining`."""
    payers: Array | None
    """Under a tariff or a timetable, how many paid each of the prices, counting shares."""
    tally: Any
    """The sum of the learner's `tally` over the window's events; under a timetable, for each period."""
    timed_out: Array
    """Whether it closed because a server stood idle for too long."""
    expected: Array | None = None
    """Under a timetable, `payers` as the learner's `joining` expects them, given the waits on offer."""


class Offer(NamedTuple):
    """The demand at a price by the learner's H, and its derivative, with a leading axis under a tariff."""

    demand: Demand
    d_demand: Demand


class Inherited(NamedTuple):
    """Under a timetable: derivatives in each of the prices, through the earlier periods alone."""

    workload: Array
    exponential: Array  # of the next customer
    time: Array  # of the last one
    wait: Array  # summed over this period


class Backlog(NamedTuple):
    workload: Array
    d_workload: Array | None
    inherited: Inherited | None = None


class Pathwise(NamedTuple):
    """The next customer by the learner's H, with derivatives in the price."""

    exponential: Array
    interarrival: Array
    d_workload: Array
    d_terms: dict[str, Array]  # of the `Sums`


class Sums(NamedTuple):
    """Since the window opened. `d_` marks a derivative in the price."""

    time: Array
    customers: Array
    payment: Array
    wait: Array
    service: Array
    d_time: Array | None = None
    d_payment: Array | None = None
    d_wait: Array | None = None
    payers: Array | None = None
    tally: Any = None
    exposure: Array | None = None  # under a timetable, the integral of H over time
    expected: Array | None = None


def empty_backlog(price: Price, servers: int, pathwise: bool) -> Backlog:
    return Backlog(jnp.zeros(servers), jnp.zeros((*jnp.shape(entries(price)), servers)) if pathwise else None)


def no_sums(price: Price, pathwise: bool, tally: Any) -> Sums:
    zero, zeros = jnp.zeros(()), jnp.zeros(jnp.shape(entries(price)))
    slope, payers = zeros if pathwise else None, zeros if knots(price) else None
    return Sums(zero, jnp.zeros((), int), zero, zero, zero, slope, slope, slope, payers, tally)


def first_mesh(joining: Joining | None, price: Price, cells: int | None = None) -> Mesh | None:
    if joining is None or not joining.is_tabulated(price):
        return None
    return blank_mesh(cells or joining.table_cells)


def next_mesh(joining: Any, price: Price, last: Mesh | None) -> Mesh | None:
    """The last window's mesh, refined if this price needs it."""
    return last and mesh_for(joining, price, last, WINDOW_AIM)


def offer_at(joining: Joining, price: Price, mesh: Mesh | None) -> Offer:
    """The derivative is NaN if H has no slope at this price."""

    def demand(numbers: Array, _: None) -> Demand:
        return demand_at(joining.curve(with_entries(price, numbers), mesh), 1.0)

    offer = Offer(*push_forward(demand, entries(price), None, None))
    if not (table := mesh or (isinstance(curve := offer.demand.curve, SharedCurve) and curve)):
        return offer
    waits = jnp.array([0, 0.3]) * table.scale
    slopes = jax.vmap(lambda wait: with_price_slope(joining, jnp.asarray(quote(price, wait)), wait)[1])(waits)
    d_gap = jnp.where(jnp.any(jnp.isnan(slopes)), jnp.nan, offer.d_demand.empty_gap)
    return offer._replace(d_demand=offer.d_demand._replace(empty_gap=d_gap))


def pathwise_step(
    price: Price, offer: Offer, backlog: Backlog, exponential: Array, service: Array
) -> Pathwise:
    def moved(numbers: Array, state: tuple[Demand, Array]) -> tuple[Path, Array]:
        customer = step(*state, exponential, service)
        return customer, quote(with_entries(price, numbers), customer.wait)

    state, d_state = (offer.demand, backlog.workload), (offer.d_demand, backlog.d_workload)
    (customer, _), (change, d_payment) = push_forward(moved, entries(price), state, d_state)
    d_terms = {"d_time": change.interarrival, "d_payment": d_payment, "d_wait": change.wait}
    return Pathwise(exponential, customer.interarrival, change.workload, d_terms)


def observe(
    price: Price,
    offer: Offer | None,
    backlog: Backlog,
    elapsed: Array,
    service: Array,
    joined: Array,
    pathwise: Pathwise | None = None,
) -> tuple[Backlog, Event, Sums]:
    """The backlog after an event, the event, and what it adds to the sums, apart from the tally.

    `pathwise` follows from the rest. A simulation that has it at hand can save that work.
    """

    def if_joined(terms: Any) -> Any:
        return jax.tree.map(lambda term: jnp.where(joined, term, 0), terms)

    # The values come from Lindley's recursion itself, which holds even if H is wrong about this customer.
    left = drain(backlog.workload, elapsed)
    event = Event(elapsed, backlog.workload[0], joined, *if_joined((left[0], service, quote(price, left[0]))))
    payers = if_joined(shares(climbs(price, left[0]))) if knots(price) else None
    workload = jnp.where(joined, admit(left, left[0] + service), left)
    terms = Sums(elapsed, jnp.asarray(joined, int), event.payment, event.wait, event.service, payers=payers)
    if offer is None or backlog.d_workload is None:
        return Backlog(workload, None), event, terms
    if pathwise is None:
        exponential = implied_exponential(offer.demand, backlog.workload, elapsed)
        pathwise = pathwise_step(price, offer, backlog, exponential, service)
    exponential, _, d_workload, derivatives = pathwise
    d_workload = jnp.where(joined, d_workload, jnp.where(left > 0, backlog.d_workload, 0))
    if (inherited := backlog.inherited) is not None:
        moved = _inherited_after(inherited, offer.demand, backlog.workload, exponential, service)
        inherited = jax.tree.map(lambda new, old: jnp.where(joined, new, old), moved, inherited)
        derivatives = derivatives | {"exposure": exponential}
    return Backlog(workload, d_workload, inherited), event, terms._replace(**if_joined(derivatives))


def _inherited_after(
    last: Inherited, demand: Demand, workload: Array, exponential: Array, service: Array
) -> Inherited:
    def along(*tangents: Array) -> Path:
        return jax.jvp(
            lambda work, drawn: step(demand, work, drawn, service), (workload, exponential), tangents
        )[1]

    change = jax.vmap(along)(last.workload, last.exponential)
    return Inherited(
        change.workload, 0 * last.exponential, last.time + change.interarrival, last.wait + change.wait
    )


def margin(sums: Any, holding_cost: Any) -> Any:
    """What the window's customers paid, less the cost of holding them."""
    return sums.payment - holding_cost * (sums.wait + sums.service)


def gradient(sums: Any, holding_cost: Any) -> Any:
    """The paper's estimator, which with no costs is 1/Â - p·∇Â/Â². It works on NumPy arrays too."""
    d_margin = sums.d_payment - holding_cost * sums.d_wait
    return (d_margin - margin(sums, holding_cost) / sums.time * sums.d_time) / sums.time


def closed_window(sums: Sums, holding_cost: Any, timed_out: Array) -> Window:
    """A window of no length has a profit and a gradient of 0."""
    timed = sums._replace(time=jnp.where(sums.time == 0, 1, sums.time))
    slope = None if sums.d_time is None else gradient(timed, holding_cost)
    return Window(
        *sums[:5],
        margin(sums, holding_cost) / timed.time,
        slope,
        sums.payers,
        sums.tally,
        timed_out,
        sums.expected,
    )
