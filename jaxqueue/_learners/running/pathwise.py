"""Following an observed queue from event to event, with the pathwise derivatives of what it does.

An observed interarrival time gives back the unit exponential that caused it, so the simulator's own step can
be differentiated on real data. The arrival rate cancels, and is taken as 1 here.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqueue._learners.window import Event, WindowSums
from jaxqueue._model.joining.curves import WINDOW_AIM, mesh_for
from jaxqueue._model.joining.evaluation import with_price_slope
from jaxqueue._model.joining.families import Joining
from jaxqueue._model.joining.shared_table import SharedCurve
from jaxqueue._model.price import Price, entries, entry_weights, quote, with_entries
from jaxqueue._numerics.forward import push_forward
from jaxqueue._numerics.mesh import Mesh, blank_mesh
from jaxqueue._simulation.step import Demand, Path, admit, demand_at, drain, implied_exponential, step


class BelievedDemand(NamedTuple):
    """How customers join at one price according to the learner's H, and the derivative in that price."""

    demand: Demand
    d_demand: Demand
    """The derivative. Under a tariff it has a leading axis for the prices."""


class InheritedDerivatives(NamedTuple):
    """Under a timetable, the derivatives in each of the prices that come through earlier periods alone."""

    workload: Array
    exponential: Array
    """The derivative of the next customer's unit exponential."""
    time: Array
    """The derivative of the time at which the last customer joined."""
    wait: Array
    """The derivative of the sum of the waits in this period."""


class Backlog(NamedTuple):
    """Each server's work, the least first, and its derivatives if the learner has a joining function."""

    workload: Array
    d_workload: Array | None
    inherited: InheritedDerivatives | None = None


class PathwiseStep(NamedTuple):
    """The next customer according to the learner's H, with derivatives in the price."""

    exponential: Array
    interarrival: Array
    d_workload: Array
    d_terms: dict[str, Array]
    """What the customer adds to the derivatives in `WindowSums`, by the field's name."""


def empty_backlog(price: Price, servers: int, has_gradient: bool) -> Backlog:
    """Returns the backlog of an empty queue, with room for a derivative in each of the price's entries."""
    d_workload = jnp.zeros((*jnp.shape(entries(price)), servers)) if has_gradient else None
    return Backlog(jnp.zeros(servers), d_workload)


def first_mesh(joining: Joining | None, price: Price, cells: int | None = None) -> Mesh | None:
    """Returns a blank mesh for the table of H's integral, or None if H needs no table at such a price."""
    if joining is None or not joining.is_tabulated(price):
        return None
    return blank_mesh(cells or joining.table_cells)


def next_mesh(joining: Any, price: Price, last: Mesh | None) -> Mesh | None:
    """Returns the mesh on which to tabulate H at this price, which is the `last` one, refined if need be."""
    return None if last is None else mesh_for(joining, price, last, WINDOW_AIM)


def believed_demand(joining: Joining, price: Price, mesh: Mesh | None) -> BelievedDemand:
    """Returns the demand at this price and its derivative, which is NaN if H has no slope there."""

    def demand(numbers: Array, _: None) -> Demand:
        return demand_at(joining.curve(with_entries(price, numbers), mesh), 1.0)

    believed = BelievedDemand(*push_forward(demand, entries(price), None, None))
    if not (table := mesh or (isinstance(curve := believed.demand.curve, SharedCurve) and curve)):
        return believed
    # A table would smooth over a missing slope, so H itself is asked.
    waits = jnp.array([0, 0.3]) * table.scale
    slopes = jax.vmap(lambda wait: with_price_slope(joining, jnp.asarray(quote(price, wait)), wait)[1])(waits)
    d_gap = jnp.where(jnp.any(jnp.isnan(slopes)), jnp.nan, believed.d_demand.empty_gap)
    return believed._replace(d_demand=believed.d_demand._replace(empty_gap=d_gap))


def pathwise_step(
    price: Price, believed: BelievedDemand, backlog: Backlog, exponential: Array, service: Array
) -> PathwiseStep:
    """Returns the customer whom this unit exponential brings, by forward differentiation of `step`."""

    def moved(numbers: Array, state: tuple[Demand, Array]) -> tuple[Path, Array]:
        customer = step(*state, exponential, service)
        return customer, quote(with_entries(price, numbers), customer.wait)

    state, d_state = (believed.demand, backlog.workload), (believed.d_demand, backlog.d_workload)
    (customer, _), (change, d_payment) = push_forward(moved, entries(price), state, d_state)
    d_terms = {"d_time": change.interarrival, "d_payment": d_payment, "d_wait": change.wait}
    return PathwiseStep(exponential, customer.interarrival, change.workload, d_terms)


def follow_event(
    price: Price,
    believed: BelievedDemand | None,
    backlog: Backlog,
    elapsed: Array,
    service: Array,
    joined: Array,
    pathwise: PathwiseStep | None = None,
) -> tuple[Backlog, Event, WindowSums]:
    """Returns the backlog after an event, the `Event`, and what it adds to a window's sums but the tally.

    `pathwise` follows from the other arguments. A simulation that has it at hand passes it to save work.
    """

    def if_joined(terms: Any) -> Any:
        return jax.tree.map(lambda term: jnp.where(joined, term, 0), terms)

    # The values come from Lindley's recursion itself, which holds even if H is wrong about this customer.
    left = drain(backlog.workload, elapsed)
    event = Event(elapsed, backlog.workload[0], joined, *if_joined((left[0], service, quote(price, left[0]))))
    payers = if_joined(entry_weights(price, left[0]))
    workload = jnp.where(joined, admit(left, left[0] + service), left)
    terms = WindowSums(
        elapsed, jnp.asarray(joined, int), event.payment, event.wait, event.service, payers=payers
    )
    if believed is None or backlog.d_workload is None:
        return Backlog(workload, None), event, terms
    if pathwise is None:
        exponential = implied_exponential(believed.demand, backlog.workload, elapsed)
        pathwise = pathwise_step(price, believed, backlog, exponential, service)
    exponential, derivatives = pathwise.exponential, pathwise.d_terms
    d_workload = jnp.where(joined, pathwise.d_workload, jnp.where(left > 0, backlog.d_workload, 0))
    if (inherited := backlog.inherited) is not None:
        moved = _inherited_after(inherited, believed.demand, backlog.workload, exponential, service)
        inherited = jax.tree.map(lambda new, old: jnp.where(joined, new, old), moved, inherited)
        derivatives = derivatives | {"exposure": exponential}
    return Backlog(workload, d_workload, inherited), event, terms._replace(**if_joined(derivatives))


def _inherited_after(
    last: InheritedDerivatives, demand: Demand, workload: Array, exponential: Array, service: Array
) -> InheritedDerivatives:
    """Returns the derivatives from earlier periods, pushed through one more customer's `step`."""

    def along(*tangents: Array) -> Path:
        return jax.jvp(
            lambda work, drawn: step(demand, work, drawn, service), (workload, exponential), tangents
        )[1]

    change = jax.vmap(along)(last.workload, last.exponential)
    return InheritedDerivatives(
        change.workload, 0 * last.exponential, last.time + change.interarrival, last.wait + change.wait
    )


def backlog_after_closure(backlog: Backlog, gap: Array, service: Array) -> Backlog:
    """Returns the backlog after the first customer since the queue was closed, with derivatives of 0."""
    left = drain(backlog.workload, gap)
    return Backlog(admit(left, left[0] + service), jax.tree.map(jnp.zeros_like, backlog.d_workload))
