"""A `Case`: a queue at a price with the meshes for its tables, and the refusals that those bring to light."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxqueue._model.description import description_of
from jaxqueue._model.joining.curves import AIM, RewardCurve, tabulate_reward
from jaxqueue._model.joining.families import MOST_CELLS, Joining
from jaxqueue._model.joining.faults import (
    GAP_IN_LINE,
    NO_PRICE,
    RANGE,
    ROUGH,
    Inspection,
    inspect,
    no_slope_in,
    rise_warning,
)
from jaxqueue._model.joining.shared_table import unshared
from jaxqueue._model.line import Line, Room, by_count, line_of, sees_line
from jaxqueue._model.parameters import real
from jaxqueue._model.price import Price, describe, follows_count, follows_wait, knots, quoted
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue
from jaxqueue._model.reward import MeanReward, Reward, not_finite
from jaxqueue._model.reward_meshes import (
    RewardMesh,
    inspect_reward,
    needs_table,
    reward_mesh,
    tabulated_rewards,
)
from jaxqueue._model.room import room_for
from jaxqueue._model.service.keys import require_pathwise
from jaxqueue._model.timetable import charged_while_open, periods_of
from jaxqueue._model.variable import PRICE, Variable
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
    """A mesh for each of `rewards` that needs one, with any axes of periods and of counts."""
    rise: Any = None
    """The wait by which a falling price has made H rise enough for a warning. If none, NaN or None."""
    room: Room | None = None
    """The size of the state, if customers see the line."""

    def with_value(self, variable: Variable, value: Any) -> "Case":
        """Returns the case with the variable at this value, on the same meshes."""
        queue, price = variable.put(self.queue, self.price, value)
        return self._replace(queue=queue, price=price)

    @property
    def width(self) -> int:
        """How many numbers the state of one replication holds."""
        return self.room.places if self.room else self.queue.servers

    def line_at(self, price: Price) -> Line | None:
        """Returns how the count changes the joining rate at this price, if customers see it."""
        return line_of(unshared(self.queue.joining), price, self.room)

    def curves_of_rewards(self, price: Price, meshes: dict[str, RewardMesh] | None) -> dict[str, RewardCurve]:
        """Returns the curve of each of the `rewards` at this price, on these of its meshes."""
        joining, room, curves = unshared(self.queue.joining), self.room, {}
        for name, reward in self.rewards.items():
            function = MeanReward(joining, reward)
            tabulated = functools.partial(tabulate_reward, joining, function, price)
            if room is None:
                curves[name] = tabulated((meshes or {})[name].mesh)
            elif meshes and name in meshes:
                curves[name] = jax.vmap(tabulated)(meshes[name].mesh, np.arange(room.places + 1))
            else:
                curves[name] = RewardCurve(by_count(function, joining, price, room))
        return curves

    @property
    def rewards(self) -> dict[str, Reward]:
        """What a run adds up from tables, by the names of its totals."""
        return tabulated_rewards(self.queue, self.price)

    def rise_doubts(self) -> list[str]:
        """Returns a warning if the price falls so fast that the gradient's error is in doubt."""
        return [] if self.rise is None or np.isnan(self.rise) else [rise_warning(float(self.rise))]


class NoGradient(ValueError):
    """Raised if the other figures can be simulated, but not the gradient."""


def vetted_case(
    queue: Queue, price: Price, variable: Variable | None, clock: Clock = LONG_RUN, room: Room | None = None
) -> Case:
    """Returns the case of a queue that has passed `vet`, with a mesh for each table that it needs.

    It refuses a queue that has no pathwise gradient in the variable. A `room` is chosen unless it is given.
    """
    if variable and variable.section == "service":
        require_pathwise(queue.service, variable.key)

    periods = periods_of(queue.arrival_rate, price)
    room = (room or room_for(queue, [price], clock.horizon)) if sees_line(queue.joining, price) else None
    if room and variable:
        _require_gradient_in_line(queue, price, variable, clock, room)

    def by_period(inspector: _Inspector, price: Price = price) -> Inspection:
        if periods:
            return inspector.at_each(charged_while_open(periods, queue.arrival_rate, price), variable)
        return inspector.at(price, variable)

    def of_reward(reward: Reward) -> Inspection:
        if room is None:
            return by_period(_reward_inspector(queue, reward))

        def one(count: int, cells: int) -> Inspection:
            charged = quoted(price, np.zeros(()), count) if follows_count(price) else price
            return by_period(_reward_inspector(queue, reward, count)._replace(cells=cells), charged)

        found: list[Inspection] = []
        cells = queue.joining.table_cells
        while len(found) <= room.places:  # all counts need equally many cells
            found.append(one(len(found), cells))
            if (needed := found[-1].breaks.shape[-1] + 1) > cells:
                found, cells = [], needed
        return jax.tree.map(lambda *leaves: np.stack(leaves, axis=int(bool(periods))), *found)

    if not queue.joining.is_tabulated(price):
        case = Case(tuned(queue), price, None)
    elif periods:
        case = Case(queue, price, by_period(_joining_inspector(queue.joining)).mesh)
    else:
        case = case_from(queue, price, by_period(_joining_inspector(queue.joining)))
    case = case._replace(clock=clock, room=room)
    meshes = {
        name: reward_mesh(of_reward(x)) for name, x in case.rewards.items() if needs_table(x, queue, price)
    }
    return case._replace(reward_meshes=meshes or None)


def _require_gradient_in_line(
    queue: Queue, price: Price, variable: Variable, clock: Clock, room: Room
) -> None:
    """Refuses a line in which H has no slope at some count, or whose paths jump."""
    description, counts = description_of(queue, price), np.arange(room.places + 1)
    found = probe(queue.joining, description.charged(0.0, counts)[description.rates > 0], 0.0, counts)
    is_open = found.values > 0
    if variable == PRICE and np.isnan(found.slopes[np.logical_and.accumulate(is_open, axis=1)]).any():
        raise NoGradient(f"At {describe(price)}, {no_slope_in(0)}")
    # From an empty system, a constant price never gets past a count at which nobody joins.
    reopens = np.any(is_open[:, 1:] & ~is_open[:, :-1], axis=0)
    if len(is_open) == 1:
        reopens &= clock.has_horizon & (counts[:-1] < queue.servers)
    if reopens.any():
        raise NoGradient(f"At {describe(price)}, with {np.argmax(reopens)} in the system, {GAP_IN_LINE}")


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


def _reward_inspector(queue: Queue, reward: Reward, count: int = 0) -> _Inspector:
    brought = MeanReward(queue.joining, reward)._at_count(count)
    function = functools.partial(_inspect_reward, brought, queue.service.mean)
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
