"""An adaptive mesh on [0, ∞) on which a black-box function is a quartic in each cell.

The mesh has a fixed number of cells, so that it can be built under `jit` and `vmap`. It starts
geometric about the function's own scale, which makes it the same in any units, and the worst cell is
halved until the cells are used up. Kinks and cliffs so end up in cells too small to matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Function = Callable[[Array], Array]  # elementwise

LOBATTO = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
TO_MONOMIALS = np.linalg.inv(np.vander(LOBATTO, increasing=True))
_CHECKS = np.array([1 / 3, 0.93])
_TO_CHECKS = np.vander(_CHECKS, LOBATTO.size, increasing=True) @ TO_MONOMIALS
_PROBES = 2.0 ** np.arange(-60, 61)
_FIRST_NODES = np.concatenate([[0], 2.0 ** np.arange(-3, 12), 2.0 ** np.arange(12, 49, 3)])


class Mesh(NamedTuple):
    nodes: Array  # (cells + 1,), rising from 0
    error: Array  # the worst relative error of a cell that could still be halved
    irreducible: Array  # (cells,): whether a cell is too small to halve; a jump ends up in one


def adapt(function: Function, cells: int, breaks: tuple[float, ...] = ()) -> Mesh:
    """The mesh for a function that is not negative, with a node at each of the known `breaks`."""
    scale, height = _scales(function)
    first = jnp.sort(jnp.concatenate([scale * _FIRST_NODES, jnp.asarray(breaks, float)]))
    resolution = 64 * jnp.finfo(first.dtype).eps

    def irreducible(left: Array, right: Array) -> Array:
        return right - left <= resolution * jnp.maximum(right, scale)

    def described(left: Array, right: Array) -> Array:
        error = jnp.where(irreducible(left, right), 0, _cell_error(function, left, right, height))
        return jnp.stack([left, right, error], axis=-1)

    def halve_worst(free: int, table: Array) -> Array:
        worst = jnp.argmax(table[:, 2])
        left, right, _ = table[worst]
        middle = (left + right) / 2
        halves = described(jnp.stack([left, middle]), jnp.stack([middle, right]))
        return table.at[worst].set(halves[0]).at[free].set(halves[1])

    used = first.size - 1
    table = jnp.full((cells, 3), -1.0).at[:used].set(described(first[:-1], first[1:]))
    table = lax.fori_loop(used, cells, halve_worst, table)
    nodes = jnp.append(jnp.sort(table[:, 0]), first[-1])
    return Mesh(nodes, jnp.max(table[:, 2]), irreducible(nodes[:-1], nodes[1:]))


def _scales(function: Function) -> tuple[Array, Array]:
    """Where the function has made half of its change (1 if it makes none), and its largest value."""
    values = function(jnp.asarray(_PROBES))
    change = jnp.abs(values - values[0])
    scale = jnp.asarray(_PROBES)[jnp.argmax(change > jnp.max(change) / 2)]
    height = jnp.max(values)
    return jnp.where(jnp.max(change) > 0, scale, 1.0), jnp.where(height > 0, height, 1.0)


def _cell_error(function: Function, left: Array, right: Array, height: Array) -> Array:
    """How badly the quartic misses, plus how hard its integral is to invert.

    It is measured between absolutely and relatively, since an overloaded queue lives in the tail.
    """
    points = left[:, None] + (right - left)[:, None] * np.concatenate([LOBATTO, _CHECKS])
    values = function(points) / height
    fitted, checked = values[:, : LOBATTO.size], values[:, LOBATTO.size :]
    miss = jnp.max(jnp.abs(jnp.sum(fitted[:, None] * _TO_CHECKS, axis=-1) - checked), axis=-1)
    level = jnp.max(values, axis=-1) + 1e-8
    bend = fitted[:, 2] - (fitted[:, 0] + fitted[:, -1]) / 2
    return (miss + 1e-3 * bend**2 / level) / jnp.sqrt(level)
