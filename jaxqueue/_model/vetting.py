"""Refusals: models that have no long run, or that the simulator would get wrong.

`vet` is for every host function. `vet_for_simulation` adds what tabulating and differentiating need.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._model.curves import along_waits, mesh_for, negligible
from jaxqueue._model.joining import MOST_CELLS, CustomJoining, Joining
from jaxqueue._model.parameters import is_traced
from jaxqueue._model.price import Price, describe, entries, with_entries
from jaxqueue._model.probing import probe, quoted
from jaxqueue._model.queue import Queue
from jaxqueue._numerics.cpu import host_jit
from jaxqueue._numerics.mesh import cell_points

_WAITS = np.append(0, 2.0 ** np.arange(-40, 40.1, 0.25))  # in mean service times
_SLACK = 1e-12  # rounding may put a probability this far outside [0, 1]

_RANGE = "joining must give a probability from 0 to 1. Clip it, as in max(0, ...), or use sigmoid."
_ROUGH = "joining has too many kinks or wiggles to tabulate accurately."
_JUMP = (
    "joining jumps at a wait that depends on what is being differentiated, and the pathwise gradient "
    "would miss that. Smooth the jump, with a steep sigmoid for instance."
)
_GAP = (
    "joining falls to 0 and rises again at longer waits, so paths jump and have no pathwise gradient. "
    "Keep it above 0 there, or at 0 from there on."
)


class Unstable(ValueError):
    """Work comes in faster than it can be done, however long the wait."""


def vet(queue: Queue, prices: Sequence[Price]) -> None:
    """Refuse unless H is a probability and the queue is stable at each of these prices."""
    _require_queue(queue)
    if is_traced(queue, prices):
        raise ValueError("This is a host function: use replay, revenue or profit under jit, vmap or grad.")
    if np.ndim(queue.arrival_rate):
        raise ValueError("This is a batch of queues: give sweep a list of queues, or vmap revenue over it.")
    if getattr(queue.joining, "theta2", 0) > 0:
        return  # the paper's families are probabilities, and fall to 0
    waits = _WAITS * float(queue.service.mean)
    charged = np.stack([quoted(price, waits) for price in prices])
    values, _ = probe(queue.joining, charged, waits)
    if (wrong := np.argwhere(~((values >= -_SLACK) & (values <= 1 + _SLACK)))).size:
        i, j = wrong[0]
        raise ValueError(
            f"H is {values[i, j]:.6g} at price {charged[i, j]:.6g} and wait {waits[j]:.6g}, but {_RANGE}"
        )
    loads = _final_load(queue, charged[:, -1])
    if (unstable := np.flatnonzero((loads >= 1) & (values[:, 0] > 0))).size:
        worst = unstable[np.argmax(charged[unstable, -1])]
        raise Unstable(
            f"The queue is unstable at {describe(prices[worst])}: however long the wait, customers join at "
            f"{loads[worst]:.4g} times the rate at which they can be served. "
            + _mend_instability(queue, charged[worst, -1])
        )


def _require_queue(queue: Any) -> None:
    if not isinstance(queue, Queue):
        raise ValueError(f"queue must be a jaxqueue.Queue, such as a scenario's .queue; got {queue!r:.80}.")


def range_prices(bounds: tuple[float, float], like: Price = 0.0, count: int = 33) -> list[Price]:
    """Prices that span the bounds, to vet them by; flat tariffs if `like` is a tariff."""
    return [with_entries(like, np.full(np.shape(entries(like)), p)) for p in np.linspace(*bounds, count)]


def _final_load(queue: Queue, prices: Any) -> np.ndarray:
    values, _ = probe(queue.joining, prices, _WAITS[-1] * float(queue.service.mean))
    return values * float(queue.arrival_rate * queue.service.mean / queue.servers)


def _mend_instability(queue: Queue, unstable: float) -> str:
    candidates = unstable + max(unstable, 1.0) * 2.0 ** np.arange(-40, 40)
    for _ in range(4):
        stable = _final_load(queue, candidates) < 1
        if not stable.any():
            return "No higher price is stable: make joining fall with the wait, or add servers."
        first = int(np.argmax(stable))
        lowest = candidates[first]
        candidates = np.linspace(candidates[first - 1] if first else unstable, lowest, 256)
    return f"The lowest stable price is just above {lowest:.6g}: charge more, or let H fall with the wait."


class Faults(NamedTuple):
    """What tabulating H at one price has found."""

    range: Array
    rough: Array
    jumps: Array
    moving_jump: Array
    gap: Array


def _faults(joining: Joining, price: Price) -> Faults:
    mesh = mesh_for(joining, price, joining.table_cells)
    points = cell_points(mesh.nodes)
    values = along_waits(joining, price)(points)
    eps = jnp.finfo(values.dtype).eps
    tolerance, height = max(1e-5, 1e5 * eps), jnp.max(values)
    anyone = values[0, 0] >= negligible()

    def steps(nudge: float) -> Array:
        nudged = jax.tree.map(lambda p: p + nudge * (p + 1e-3), price)
        return jnp.ptp(along_waits(joining, nudged)(points), axis=0)

    jump = mesh.irreducible & (steps(0) > tolerance * height)
    moved = jnp.minimum(steps(eps**0.3), steps(-(eps**0.3))) < steps(0) / 2
    ordered = values.T.ravel()
    return Faults(
        range=~jnp.all((values >= -64 * eps - _SLACK) & (values <= 1 + 64 * eps + _SLACK)),
        rough=anyone & (mesh.error > tolerance),
        jumps=anyone & jnp.any(jump & (mesh.nodes[:-1] > 0)),
        moving_jump=anyone & jnp.any(jump & moved),
        gap=anyone & jnp.any((ordered > tolerance * height) & (ordered > 1e6 * lax.cummin(ordered))),
    )


find_faults, _find_faults_anywhere = host_jit(_faults, brief=True), jax.jit(_faults)


def vet_for_simulation(queue: Queue, prices: Sequence[Price], *, gradient: bool, mend: str = "") -> Queue:
    """`vet`, then the same queue with a table of H that is fine enough at each of these prices."""
    vet(queue, prices)
    joining = queue.joining.tuned(queue.service.mean)
    for price in filter(joining.is_tabulated, prices):
        while (
            faults := jax.device_get(find_faults(joining, price))
        ).rough and joining.table_cells < MOST_CELLS:
            joining = CustomJoining(joining, min(4 * joining.table_cells, MOST_CELLS))
        for found, message in (
            (faults.range, _RANGE),
            (faults.rough, f"{_ROUGH} Smooth it."),
            (
                gradient and faults.moving_jump,
                _JUMP.replace("what is being differentiated", "the price") + mend,
            ),
            (gradient and faults.gap, _GAP + mend),
        ):
            if found:
                raise ValueError(f"At {describe(price)}, {message}")
    return eqx.tree_at(lambda q: q.joining, queue, joining)


def guarded(queue: Queue, price: Price) -> tuple[Queue, Price]:
    """The same queue and price for a pure function, refusing what it would get wrong.

    Values are refused at once and derivatives when they are taken. Under `jit` the refusal can only come
    at run time, as JAX's runtime error on a CPU and as NaN on an accelerator, which it would stall.
    """
    _require_queue(queue)
    # Copies, because a trace would reuse an array's conversion to an earlier precision.
    queue, price = jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, (queue, price))
    if not queue.joining.is_tabulated(price):
        return eqx.tree_at(lambda q: q.joining, queue, queue.joining.tuned(queue.service.mean)), price
    faults = _find_faults_anywhere(*lax.stop_gradient((queue.joining, price)))
    more = f"{_ROUGH} Pass jaxqueue.CustomJoining(function, cells={MOST_CELLS})."
    rate = _refuse(_refuse(queue.arrival_rate, faults.range, _RANGE), faults.rough, more)
    queue = eqx.tree_at(lambda q: q.arrival_rate, queue, rate)
    queue, price = _without_derivative((queue, price), faults.gap, _GAP)
    joining = _without_derivative(queue.joining, faults.jumps, _JUMP)
    return eqx.tree_at(lambda q: q.joining, queue, joining), _without_derivative(
        price, faults.moving_jump, _JUMP
    )


def _refuse(value: Any, fault: Array, message: str) -> Array:
    if not is_traced(fault):
        if fault:
            raise ValueError(message)
        return value
    return value * lax.platform_dependent(
        fault,
        cpu=lambda fault: eqx.error_if(jnp.ones(()), fault, message),
        default=lambda fault: jnp.where(fault, jnp.nan, jnp.ones(())),
    )


def _without_derivative(tree: Any, fault: Array, message: str) -> Any:
    @jax.custom_jvp
    def identity(leaf: Array, fault: Array) -> Array:
        return leaf

    @identity.defjvp
    def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        return primals[0], _refuse(tangents[0], primals[1], message)

    return jax.tree.map(
        lambda leaf: identity(leaf, fault) if is_traced(leaf) and eqx.is_inexact_array(leaf) else leaf, tree
    )
