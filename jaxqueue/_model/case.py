"""A `Case`: a queue at a price with the meshes for its tables, and the refusals that those bring to light."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxqueue._model.joining.curves import AIM, RewardCurve, tabulate_reward
from jaxqueue._model.joining.families import MOST_CELLS, Joining
from jaxqueue._model.joining.faults import NO_PRICE, RANGE, ROUGH, Inspection, inspect, rise_warning
from jaxqueue._model.joining.shared_table import unshared
from jaxqueue._model.parameters import real
from jaxqueue._model.price import Price, describe, follows_wait, knots
from jaxqueue._model.queue import Queue
from jaxqueue._model.reward import MeanReward, Reward, not_finite
from jaxqueue._model.reward_meshes import RewardMesh, inspect_reward, reward_mesh, tabulated_rewards
from jaxqueue._model.service.keys import require_pathwise
from jaxqueue._model.timetable import charged_while_open, periods_of
from jaxqueue._model.variable import Variable
from jaxqueue._numerics.host import host_jit
from jaxqueue._numerics.mesh import Mesh


class Clock(NamedTuple):
    """When a run starts, and whether it ends at a given time."""

    start: Any = np.zeros(())
    """Where a timetable's cycle stands at the start."""
    horizon: Any = None
    """How long the run lasts, or None if it is a long run, counted in customers."""

    @property
    def has_horizon(self) -> bool:
        return self.horizon is not None


LONG_RUN = Clock()


def clock_of(time: Any, horizon: Any, warmup: Any = None) -> Clock:
    """Returns the clock that a user's arguments describe, or refuses them."""
    if horizon is not None and warmup:
        raise ValueError(
            "A run up to a horizon has no warm-up. Leave out warmup, or give a starting workload."
        )
    return Clock(real("time", time), None if horizon is None else real("horizon", horizon, above=0))


class Case(NamedTuple):
    """A queue at a price, vetted and ready to be simulated."""

    queue: Queue
    price: Price
    mesh: Mesh | None
    """The mesh on which to tabulate H, or None for a closed form. A timetable has one a period."""
    breaks: Any = None
    """The waits at which H changes branch or the price bends, if they were found on the host."""
    clock: Clock = LONG_RUN
    reward_meshes: dict[str, RewardMesh] | None = None
    """A mesh for each of `rewards`, and under a timetable for each period."""
    rise: Any = None
    """The wait by which a falling price has made H rise enough for a warning. If none, NaN or None."""

    def with_value(self, variable: Variable, value: Any) -> "Case":
        """Returns the case with the variable at this value, on the same meshes."""
        queue, price = variable.put(self.queue, self.price, value)
        return self._replace(queue=queue, price=price)

    def curves_of_rewards(self, price: Price, meshes: dict[str, RewardMesh] | None) -> dict[str, RewardCurve]:
        """Returns the table of each of the `rewards` at this price, on these of its meshes."""
        joining = unshared(self.queue.joining)
        return {
            name: tabulate_reward(joining, MeanReward(joining, self.rewards[name]), price, own.mesh)
            for name, own in (meshes or {}).items()
        }

    @property
    def rewards(self) -> dict[str, Reward]:
        """What a run adds up from tables, by the names of its totals."""
        return tabulated_rewards(self.queue, self.price)

    def rise_doubts(self) -> list[str]:
        """Returns a warning if the price falls so fast that the gradient's error is in doubt."""
        return [] if self.rise is None or np.isnan(self.rise) else [rise_warning(float(self.rise))]


class NoGradient(ValueError):
    """Raised if the other figures can be simulated, but not the gradient."""


def vetted_case(queue: Queue, price: Price, variable: Variable | None, clock: Clock = LONG_RUN) -> Case:
    """Returns the case of a queue that has passed `vet`, with a mesh for each table that it needs.

    It refuses a queue that has no pathwise gradient in the variable.
    """
    if variable and variable.section == "service":
        require_pathwise(queue.service, variable.key)

    def by_period(inspector: _Inspector) -> Inspection:
        if periods := periods_of(queue.arrival_rate, price):
            return inspector.at_each(charged_while_open(periods, queue.arrival_rate, price), variable)
        return inspector.at(price, variable)

    if not queue.joining.is_tabulated(price):
        case = Case(tuned(queue), price, None)
    elif periods_of(queue.arrival_rate, price):
        case = Case(queue, price, by_period(_joining_inspector(queue.joining)).mesh)
    else:
        case = case_from(queue, price, by_period(_joining_inspector(queue.joining)))
    case = case._replace(clock=clock)
    meshes = {name: reward_mesh(by_period(_reward_inspector(queue, x))) for name, x in case.rewards.items()}
    return case._replace(reward_meshes=meshes or None)


def case_from(queue: Queue, price: Price, found: Inspection) -> Case:
    """Returns the case with the mesh from this inspection, and the waits at which H or the price bends."""
    rise = found.faults.rise if follows_wait(price) else None
    return Case(queue, price, found.mesh, breaks_in(found.mesh, found.breaks, price), rise=rise)


def breaks_in(mesh: Mesh, is_break: Any, price: Price) -> np.ndarray:
    """Returns the inner nodes of a mesh that are marked as breaks, and the waits at which a tariff bends."""
    return np.union1d(mesh.nodes[1:-1][is_break], [wait for wait in knots(price) if wait])


class _Inspector(NamedTuple):
    """Inspects H, or a reward times H, on the host."""

    inspect: Callable[..., Inspection]  # of a price and a number of cells
    cells: int  # to start with
    subject: str  # what a message calls the function
    out_of_range: str  # the message for that fault

    def at(self, price: Price, variable: Variable | None = None) -> Inspection:
        """Returns the mesh and the faults at this price, with as many cells as the function needs.

        It refuses a function that is out of range, has no accurate table, or has no gradient in the variable.
        """
        cells = self.cells
        while True:
            found = jax.device_get(self.inspect(price, cells))
            if np.isnan(found.faults.rough) or cells == MOST_CELLS:
                break
            cells = min(4 * cells, MOST_CELLS)
        refuse(price, [(found.faults.price, NO_PRICE), (found.faults.range, self.out_of_range)])
        if not np.isnan(found.faults.rough):
            raise ValueError(f"At {describe(price)}, {ROUGH.format(self.subject)} Smooth it.")
        if variable:
            require_gradient(price, found.faults.against_gradient(variable.in_joining, self.subject))
        return found

    def at_each(self, prices: np.ndarray, variable: Variable | None) -> Inspection:
        """Returns the inspection at each flat price, along a leading axis, all with equally many cells."""
        found = {price: self.at(np.asarray(price), variable) for price in set(prices.tolist())}
        cells = max(own.breaks.size for own in found.values()) + 1
        for price, own in found.items():
            if own.breaks.size + 1 < cells:
                found[price] = self.inspect(np.asarray(price), cells)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *(found[price] for price in prices.tolist()))


_inspect = host_jit(inspect, "cells", brief=True)
_inspect_reward = host_jit(inspect_reward, "cells", brief=True)


def _joining_inspector(joining: Joining, aim: float = AIM) -> _Inspector:
    return _Inspector(
        lambda price, cells: _inspect(joining, price, cells, aim), joining.table_cells, "joining", RANGE
    )


def _reward_inspector(queue: Queue, reward: Reward) -> _Inspector:
    function = functools.partial(_inspect_reward, MeanReward(queue.joining, reward), queue.service.mean)
    return _Inspector(function, queue.joining.table_cells, reward.name, not_finite(reward))


def inspected(joining: Joining, price: Price, aim: float = AIM) -> Inspection:
    """Returns H's mesh and faults at this price. Refuses an H that is no probability, or is too rough."""
    return _joining_inspector(joining, aim).at(price)


def mesh_like(other: Mesh, joining: Joining, price: Price) -> Mesh:
    """Returns a mesh for H at this price with as many cells as another, unchecked."""
    return _inspect(joining, price, other.nodes.size - 1, AIM).mesh


def refuse(price: Price, faults: Sequence[tuple[Any, str]]) -> None:
    """Raises the message of the first fault that was found. Each is a wait, or NaN, and a message."""
    for wait, message in faults:
        if not np.isnan(wait):
            raise ValueError(f"At {describe(price)} and wait {wait:.6g}, {message}")


def require_gradient(price: Price, faults: Sequence[tuple[Any, str]]) -> None:
    """Raises `NoGradient` with the message of the first fault that was found."""
    try:
        refuse(price, faults)
    except ValueError as error:
        raise NoGradient(error) from None


def tuned(queue: Queue) -> Queue:
    """Returns a copy of the queue with H in the fastest form that is accurate for its mean service time."""
    return eqx.tree_at(lambda q: q.joining, queue, queue.joining.tuned(queue.service.mean))
