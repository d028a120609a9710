"""Customers who see the *line*: the number waiting or in service, which H or the price may read.

The state of such a queue is the time to each departure, in rising order. Its last entries are the servers'
work, as for any queue, and the others are the times at which those who wait will start. Between two customers
who join, the count only falls. So it multiplies the joining rate by a step function of time, whose integral
is piecewise linear and is inverted exactly. A customer who crosses a departure leaves the same state behind,
so paths stay continuous and the pathwise gradient is unbiased.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._model.joining.curves import negligible, per_joiner
from jaxqueue._model.joining.evaluation import chance
from jaxqueue._model.price import Price, at_count, follows_count
from jaxqueue._numerics.varying import axes_of, varying

UNROLLED = 16  # places up to which a walk along the line is written out, and not a loop
STRIDE = 4  # places in one turn of that loop, which is faster if they divide the room


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Room:
    """How many departures the state holds. `_model/room.py` chooses that."""

    places: int
    servers: int
    may_overflow: bool
    """False if more customers than `places` cannot come, or would change neither H nor the price."""


def sees_line(joining: Any, price: Price) -> bool:
    """Returns whether H, which may be None, or the price reads the number in the system."""
    return follows_count(price) or (joining is not None and joining._reads_count)


def servers_work(state: Any, room: Room | None) -> Any:
    """Returns each server's work, the least first, so that its first entry is the wait on offer."""
    return state if room is None else state[-room.servers :]


def with_empty_places(state: Any, room: Room | None) -> Any:
    """Returns the state that holds these departures, or one customer for each server's work."""
    numpy = np if isinstance(state, np.ndarray) else jnp
    return state if room is None else numpy.pad(state, (room.places - len(state), 0))


def count_after(departures: Array, elapsed: Array) -> Array:
    """Returns how many are still in the system after this long, as a float."""
    return fold(lambda count, time: count + (time > elapsed), jnp.zeros_like(elapsed), departures)


def typical_counts(waits: Any, service: Any, servers: int) -> np.ndarray:
    """Returns the number in the system that goes with each wait on average, and 0 with no wait."""
    ahead = np.ceil(np.minimum(waits * (servers / service), 2.0**30))
    return np.where(waits > 0, servers - 1 + ahead, 0)


def chances_in_line(function: Any, price: Price, waits: Any, counts: Any) -> Array:
    """Returns H, or a reward times H, for customers who see each of these waits and counts."""

    def one(wait: Array, count: Array) -> Array:
        return chance(function._at_count(count), at_count(price, count), wait)

    return jax.vmap(one)(*jnp.broadcast_arrays(jnp.asarray(waits, float), jnp.asarray(counts, float)))


def fold(function: Callable[..., Any], carry: Any, *rows: Array) -> Any:
    """Returns the carry after `function(carry, *entries)` has taken each entry of the rows in turn."""
    if len(rows[0]) <= UNROLLED:
        for entries in zip(*rows, strict=True):
            carry = function(carry, *entries)
        return carry
    start = varying(carry, axes_of((carry, rows)))
    return lax.scan(lambda carry, entries: (function(carry, *entries), None), start, rows, unroll=STRIDE)[0]


class Line(eqx.Module):
    """The factor by which each number in the system multiplies the joining rate, at one price.

    Its methods measure time in *exposure*, the integral of H / H(p, 0) as the wait drains, which is plain
    time if H ignores the wait. Their `marks` are the exposures from now until each departure.
    """

    weights: Array
    """The factor for each count from 0, at which it is 1, up to the room's places."""
    room: Room = eqx.field(static=True)

    def cumulative(self, marks: Array, time: Array) -> Array:
        """Returns the integral of the factor from now until this time."""

        def onward(carry: tuple[Array, Array], mark: Array, weight: Array) -> tuple[Array, Array]:
            (total, last), end = carry, jnp.where(mark < time, mark, time)
            return total + weight * (end - last), end

        zero = jnp.zeros_like(time)
        total, last = fold(onward, (zero, zero), marks, self.weights[:0:-1])
        return total + self.weights[0] * (time - last)

    def inverse(self, marks: Array, level: Array) -> Array:
        """Returns the time at which `cumulative` passes this level."""

        def onward(carry: tuple[Array, ...], mark: Array, weight: Array, gap: Array) -> tuple[Array, ...]:
            time, rest, last = carry
            after = rest - weight * (mark - last)
            return time + jnp.where(after >= 0, mark - last, jnp.where(rest > 0, rest, 0) * gap), after, mark

        weights, zero = self.weights[:0:-1], jnp.zeros_like(level)
        gaps = 1 / jnp.where(weights > negligible(), weights, 1)
        time, rest, _ = fold(onward, (zero, level, zero), marks, weights, gaps)
        return time + jnp.where(rest > 0, rest, 0)  # the system is empty by then, so the factor is 1


def by_count(function: Any, joining: Any, price: Price, room: Room) -> Array:
    """Returns H or a reward times H, with no wait, at each count of the room, over H in an empty system."""
    values = chances_in_line(function, price, 0.0, np.arange(room.places + 1))
    return values * per_joiner(chance(joining, price, 0.0))


def line_of(joining: Any, price: Price, room: Room | None) -> Line | None:
    """Returns the line of H at this price, or None if there is no room because nobody looks at it."""
    return Line(by_count(joining, joining, price, room).at[0].set(1), room) if room else None
