"""Following an observed queue from event to event, with the pathwise derivatives of what it does.

An observed interarrival time gives back the unit exponential that caused it, so the simulator's own step can
be differentiated on real data. The arrival rate cancels, and is taken as 1 here.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqueue._learners.window import Event, WindowSums
from jaxqueue._model.joining.curves import WINDOW_AIM, RewardCurve, mesh_for
from jaxqueue._model.joining.evaluation import with_price_slope
from jaxqueue._model.joining.families import Joining
from jaxqueue._model.joining.shared_table import SharedCurve, unshared
from jaxqueue._model.line import Room, count_after, line_of, servers_work, with_empty_places
from jaxqueue._model.price import Price, entries, entry_weights, follows_count, quote, with_entries
from jaxqueue._numerics.forward import push_forward
from jaxqueue._numerics.mesh import Mesh, blank_mesh
from jaxqueue._simulation.step import (
    Demand,
    Path,
    admit,
    demand_at,
    drain,
    implied_exponential,
    overflow,
    rewards_over,
    step,
)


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
    room: Room | None = None
    """If customers see the line, the room of `workload`, which then holds the time to every departure."""
    overflow: Array | None = None
    """How many customers have joined a full room, if that would do harm."""

    @property
    def quoted(self) -> Array:
        """The wait on offer."""
        return servers_work(self.workload, self.room)[0]


class PathwiseStep(NamedTuple):
    """The next customer according to the learner's H, with derivatives in the price."""

    exponential: Array
    interarrival: Array
    d_workload: Array
    d_terms: dict[str, Array]
    """What the customer adds to the derivatives in `WindowSums`, by the field's name."""


def empty_backlog(learner: Any, price: Price) -> Backlog:
    """Returns the backlog of an empty queue, with any derivative in each of the price's entries."""
    room, workload = learner._room, with_empty_places(jnp.zeros(learner.servers), learner._room)
    d_workload = None if learner.joining is None else jnp.zeros((*jnp.shape(entries(price)), workload.size))
    return Backlog(workload, d_workload, None, room, overflow(room, workload, workload[0]))


def first_mesh(joining: Joining | None, price: Price, cells: int | None = None) -> Mesh | None:
    """Returns a blank mesh for the table of H's integral, or None if H needs no table at such a price."""
    if joining is None or not joining.is_tabulated(price):
        return None
    return blank_mesh(cells or joining.table_cells)


def next_mesh(joining: Any, price: Price, last: Mesh | None) -> Mesh | None:
    """Returns the mesh on which to tabulate H at this price, which is the `last` one, refined if need be."""
    return None if last is None else mesh_for(joining, price, last, WINDOW_AIM)


def unit_demand(
    joining: Joining, price: Price, mesh: Mesh | None, room: Room | None, rate: Any = 1.0
) -> Demand:
    """Returns the demand at this price, by default for an arrival rate of 1.

    A price that follows the count jumps along the path, so the demand then has its payments as a reward.
    """
    line, rewards = line_of(unshared(joining), price, room), None
    if line and follows_count(price):
        rewards = {"payment": RewardCurve(line.weights * price(jnp.arange(line.weights.size)))}
    return demand_at(joining.curve(price, mesh), rate, rewards, line)


def believed_demand(joining: Joining, price: Price, mesh: Mesh | None, room: Room | None) -> BelievedDemand:
    """Returns the demand at this price and its derivative, which is NaN if H has no slope there."""

    def demand(numbers: Array, _: None) -> Demand:
        return unit_demand(joining, with_entries(price, numbers), mesh, room)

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
        if expected := rewards_over(*state, customer.wait, customer.interarrival):
            return customer, expected["payment"]  # for an arrival rate of 1, which `profit_gradient` mends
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
    wait = servers_work(left, backlog.room)[0]
    count = count_after(backlog.workload, elapsed) if follows_count(price) else 0.0
    event = Event(elapsed, backlog.quoted, joined, *if_joined((wait, service, quote(price, wait, count))))
    payers = if_joined(entry_weights(price, wait, count))
    after = backlog._replace(workload=jnp.where(joined, admit(left, wait + service), left))
    if backlog.overflow is not None:
        after = after._replace(
            overflow=backlog.overflow + if_joined(overflow(backlog.room, backlog.workload, elapsed))
        )
    terms = WindowSums(
        elapsed, jnp.asarray(joined, int), event.payment, event.wait, event.service, payers=payers
    )
    if believed is None or backlog.d_workload is None:
        return after._replace(d_workload=None, inherited=None), event, terms
    if pathwise is None:
        exponential = implied_exponential(believed.demand, backlog.workload, elapsed)
        pathwise = pathwise_step(price, believed, backlog, exponential, service)
    exponential, derivatives = pathwise.exponential, pathwise.d_terms
    d_workload = jnp.where(joined, pathwise.d_workload, jnp.where(left > 0, backlog.d_workload, 0))
    if (inherited := backlog.inherited) is not None:
        moved = _inherited_after(inherited, believed.demand, backlog.workload, exponential, service)
        inherited = jax.tree.map(lambda new, old: jnp.where(joined, new, old), moved, inherited)
    if inherited is not None or follows_count(price):
        derivatives = derivatives | {"exposure": exponential}
    return (
        after._replace(d_workload=d_workload, inherited=inherited),
        event,
        terms._replace(**if_joined(derivatives)),
    )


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
    workload = admit(left, servers_work(left, backlog.room)[0] + service)
    return backlog._replace(workload=workload, d_workload=jax.tree.map(jnp.zeros_like, backlog.d_workload))
