"""Refusals: models that have no long run, or that the simulator would get wrong.

`vet` is for every host function. `inspected` adds what tabulating and differentiating need.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxqueue._model.description import Description, description_of
from jaxqueue._model.joining.curves import AIM
from jaxqueue._model.joining.families import MOST_CELLS, Joining
from jaxqueue._model.joining.faults import RANGE, ROUGH, SLACK, Inspection, inspect
from jaxqueue._model.parameters import is_traced
from jaxqueue._model.price import Price, describe, entries, knots, with_entries
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue, mean_rate
from jaxqueue._model.service.keys import require_pathwise
from jaxqueue._model.support import require_supported
from jaxqueue._model.timetable import Timetable, charged_while_open, periods_of
from jaxqueue._model.variable import Variable
from jaxqueue._numerics.host import host_jit
from jaxqueue._numerics.mesh import Mesh

WAITS = np.append(0, 2.0 ** np.arange(-40, 40.1, 0.25))  # at which H is vetted, in mean service times
_RAISE_PRICES = "Charge more, add servers, or let H fall with the wait."


class Case(NamedTuple):
    """A queue at a price, vetted and ready to be simulated."""

    queue: Queue
    price: Price
    mesh: Mesh | None
    """The mesh on which to tabulate H, or None for a closed form. A timetable has one a period."""
    breaks: Any = None
    """The waits at which H changes branch or the price bends, if they were found on the host."""


class Unstable(ValueError):
    """Raised if work comes in faster than it can be done, however long the wait."""


class NoGradient(ValueError):
    """Raised if the other figures can be simulated, but not the gradient."""


def vet(queue: Queue, prices: Sequence[Price]) -> None:
    """Refuses the queue unless H is a probability and the queue is stable at each of these prices."""
    require_queue(queue)
    if is_traced(queue, prices):
        raise ValueError("This is a host function: use replay, revenue or profit under jit, vmap or grad.")
    if np.ndim(entries(queue.arrival_rate)) > isinstance(queue.arrival_rate, Timetable):
        raise ValueError("This is a batch of queues: give sweep a list of queues, or vmap revenue over it.")
    for price in prices:
        require_supported("any", queue.arrival_rate, price)
    if queue.joining._always_stable:
        return
    waits = WAITS * float(queue.service.mean)
    descriptions = [description_of(queue, price) for price in prices]
    # One call evaluates H for all prices, which a sweep may have thousands of.
    charged = [
        np.unique(description.charged(waits), axis=0, return_inverse=True) for description in descriptions
    ]
    rows = np.concatenate([distinct for distinct, _ in charged])
    values = probe(queue.joining, rows, waits).values
    _require_probabilities(values, rows, waits)
    by_price = np.split(values, np.cumsum([len(distinct) for distinct, _ in charged])[:-1])
    chances = [own[index] for own, (_, index) in zip(by_price, charged, strict=True)]

    loads = list(map(_final_mean_load, descriptions, chances))
    if unstable := [(price, load) for price, load in zip(prices, loads, strict=True) if load >= 1]:
        raise _instability(queue, *max(unstable, key=lambda pair: np.max(entries(pair[0]))))
    for price, description, own in zip(prices, descriptions, chances, strict=True):
        only_waiting = (own[:, 0] <= 0) & own.any(axis=1)
        if only_waiting.any() and periods_of(queue.arrival_rate, price):
            raise ValueError(
                f"At price {description.prices[only_waiting][0, 0]:.6g} some customers join a queue but none "
                "an idle server. A timetable does not allow that: keep H above 0 at no wait."
            )


def _require_probabilities(values: np.ndarray, charged: np.ndarray, waits: np.ndarray) -> None:
    """Refuses values of H outside [0, 1]. They and the prices charged have a column for each wait."""
    if not (wrong := np.argwhere(~((values >= -SLACK) & (values <= 1 + SLACK)))).size:
        return
    i, j = wrong[0]
    message = f"H is {values[i, j]:.6g} at price {charged[i, j]:.6g} and wait {waits[j]:.6g}, but {RANGE}"
    if j == 0 and np.isnan(values[i, j]):
        message += " If it is 0/0 there, give its limit: where(v > 0, ..., limit)."
    raise ValueError(message)


def _final_mean_load(description: Description, chances: np.ndarray) -> float:
    """Returns the mean load of those whom no wait deters, from H by period (rows) and wait (columns)."""
    final = np.where(chances[:, 0] > 0, chances[:, -1], 0)  # a queue that nobody starts stays empty
    joining = (description.rates * description.periods.shares) @ final
    return float(joining * description.queue.service.mean / description.queue.servers)


def _instability(queue: Queue, price: Price, load: float) -> Unstable:
    over = " over the cycle" if periods_of(queue.arrival_rate, price) else ""
    mend = _RAISE_PRICES if isinstance(price, Timetable) else _mend_instability(queue, np.max(entries(price)))
    return Unstable(
        f"The queue is unstable{over} at {describe(price)}: however long the wait, customers join at "
        f"{load:.4g} times the rate at which they can be served. {mend}"
    )


def require_queue(queue: Any) -> None:
    if not isinstance(queue, Queue):
        raise ValueError(f"queue must be a jaxqueue.Queue, such as a scenario's .queue; got {queue!r:.80}.")


def range_prices(bounds: tuple[float, float], like: Price = 0.0, count: int = 33) -> list[Price]:
    """Returns prices that span the bounds, to vet them by. Each is shaped as `like`, with equal entries."""
    return [with_entries(like, np.full(np.shape(entries(like)), p)) for p in np.linspace(*bounds, count)]


def _final_load(queue: Queue, prices: Any) -> np.ndarray:
    """Returns the load at each of these flat prices of the customers whom no wait deters."""
    values = probe(queue.joining, prices, WAITS[-1] * float(queue.service.mean)).values
    return values * mean_rate(queue) * float(queue.service.mean / queue.servers)


def _mend_instability(queue: Queue, unstable: float) -> str:
    """Returns a sentence that names the lowest stable price above this one, if there is any."""
    candidates = unstable + max(unstable, 1.0) * 2.0 ** np.arange(-40, 40)
    for _ in range(4):
        stable = _final_load(queue, candidates) < 1
        if not stable.any():
            return "No higher price is stable: make joining fall with the wait, or add servers."
        first = int(np.argmax(stable))
        lowest = candidates[first]
        candidates = np.linspace(candidates[first - 1] if first else unstable, lowest, 256)
    return f"The lowest stable price is just above {lowest:.6g}: charge more, or let H fall with the wait."


_inspect = host_jit(inspect, "cells", brief=True)


def inspected(joining: Joining, price: Price, aim: float = AIM) -> Inspection:
    """Returns H's mesh and faults at this price, with as many cells as it needs.

    It refuses an H that is no probability there, or that has no accurate table.
    """
    cells = joining.table_cells
    while True:
        found = jax.device_get(_inspect(joining, price, cells, aim))
        if np.isnan(found.faults.rough) or cells == MOST_CELLS:
            break
        cells = min(4 * cells, MOST_CELLS)
    refuse(price, [(found.faults.range, RANGE)])
    if not np.isnan(found.faults.rough):
        raise ValueError(f"At {describe(price)}, {ROUGH} Smooth it.")
    return found


def mesh_like(other: Mesh, joining: Joining, price: Price) -> Mesh:
    """Returns a mesh for H at this price with as many cells as another, unchecked."""
    return _inspect(joining, price, other.nodes.size - 1, AIM).mesh


def refuse(price: Price, faults: Sequence[tuple[Any, str]]) -> None:
    """Raises the message of the first fault that was found. Each is a wait, or NaN, and a message."""
    for wait, message in faults:
        if not np.isnan(wait):
            raise ValueError(f"At {describe(price)} and wait {wait:.6g}, {message}")


def vetted_case(queue: Queue, price: Price, variable: Variable | None) -> Case:
    """Returns the case of a queue that has passed `vet`, with a mesh if H needs a table.

    It refuses a queue that has no pathwise gradient in the variable.
    """
    if variable and variable.section == "service":
        require_pathwise(queue.service, variable.key)
    if not queue.joining.is_tabulated(price):
        return Case(tuned(queue), price, None)
    if periods := periods_of(queue.arrival_rate, price):
        return Case(
            queue, price, _meshes(queue, charged_while_open(periods, queue.arrival_rate, price), variable)
        )
    return case_from(queue, price, _inspected_for(queue, price, variable))


def _inspected_for(queue: Queue, price: Price, variable: Variable | None) -> Inspection:
    found = inspected(queue.joining, price)
    if variable:
        require_gradient(price, found.faults.against_gradient(variable.in_joining))
    return found


def _meshes(queue: Queue, prices: np.ndarray, variable: Variable | None) -> Mesh:
    """Returns a mesh for each of these prices, along a leading axis, all with the same number of cells."""
    meshes = {
        price: _inspected_for(queue, np.asarray(price), variable).mesh for price in set(prices.tolist())
    }
    finest = max(meshes.values(), key=lambda mesh: mesh.nodes.size)
    for price, mesh in meshes.items():
        if mesh.nodes.size < finest.nodes.size:
            meshes[price] = mesh_like(finest, queue.joining, np.asarray(price))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(meshes[price] for price in prices.tolist()))


def case_from(queue: Queue, price: Price, found: Inspection) -> Case:
    """Returns the case with the mesh from this inspection, and the waits at which H or the price bends."""
    breaks = np.union1d(found.mesh.nodes[1:-1][found.breaks], [wait for wait in knots(price) if wait])
    return Case(queue, price, found.mesh, breaks)


def require_gradient(price: Price, faults: Sequence[tuple[Any, str]]) -> None:
    """Raises `NoGradient` with the message of the first fault that was found."""
    try:
        refuse(price, faults)
    except ValueError as error:
        raise NoGradient(error) from None


def tuned(queue: Queue) -> Queue:
    """Returns a copy of the queue with H in the fastest form that is accurate for its mean service time."""
    return eqx.tree_at(lambda q: q.joining, queue, queue.joining.tuned(queue.service.mean))
