"""An adaptive mesh on [0, ∞) on which a black-box function is a quartic in each cell.

The mesh has a fixed number of cells, so that it can be built under `jit` and `vmap`. It starts
geometric about the function's own scale, which makes it the same in any units, and the worst cell is
halved until the cells are used up. Kinks and cliffs so end up in cells too small to matter.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Function = Callable[[Array], Array]  # elementwise

LOBATTO = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
_CHECKS = np.array([1 / 3, 0.93])
_TO_CHECKS = np.vander(_CHECKS, LOBATTO.size) @ np.linalg.inv(np.vander(LOBATTO))
_BEND = [-0.5, 0, 1, 0, -0.5, 0, 0]
_MISSES = np.vstack([np.hstack([_TO_CHECKS, -np.eye(2)]), _BEND])
_PILES = 4
_PROBES = 2.0 ** np.arange(-60, 61)
_FIRST_NODES = np.concatenate([[0], 2.0 ** np.arange(-3, 12), 2.0 ** np.arange(12, 49, 3)])


class Mesh(NamedTuple):
    nodes: Array  # (cells + 1,), rising from 0
    error: Array  # the worst relative error of a cell that could still be halved
    irreducible: Array  # (cells,): whether a cell is too small to halve; a jump ends up in one


def adapt(function: Function, cells: int, breaks: tuple[float, ...] = ()) -> Mesh:
    """The mesh for a function that is not negative, with a node at each of the known `breaks`."""
    scale, height = _scales(function)
    first = scale * jnp.asarray(_FIRST_NODES, float)
    if breaks:  # repeating the last evens the piles with empty cells, which do no harm
        first = jnp.sort(jnp.append(first, np.pad(breaks, (0, -len(breaks) % _PILES), "edge")))
    resolution = float(jnp.finfo(first.dtype).eps) ** 0.75

    def irreducible(left: Array, right: Array) -> Array:
        return right - left <= resolution * jnp.maximum(right, scale)

    def described(left: Array, right: Array) -> tuple[Array, Array, Array]:
        return left, right, jnp.where(irreducible(left, right), 0, _error(function, left, right, height))

    # Cells are kept in a few piles, and each round halves the worst of each pile. The right halves go
    # on top of the next pile along, which spreads the difficult cells over the piles.
    piles, depth = jnp.arange(_PILES), cells // _PILES

    def halve(top: Array, table: tuple[Array, ...]) -> tuple[Array, ...]:
        worst = jnp.argmax(table[2], axis=1)
        left, right = (x.at[piles, worst].get(mode="promise_in_bounds") for x in table[:2])
        middle = (left + right) / 2
        halves = described(jnp.stack([left, middle]), jnp.stack([middle, right]))
        places = (
            jnp.stack([piles, jnp.roll(piles, 1)]),
            jnp.stack([worst, jnp.full(_PILES, top, worst.dtype)]),
        )
        return tuple(
            old.at[places].set(new, mode="promise_in_bounds") for old, new in zip(table, halves, strict=True)
        )

    used = (first.size - 1) // _PILES
    start = described(first[:-1].reshape(used, -1).T, first[1:].reshape(used, -1).T)
    table = tuple(jnp.pad(x, ((0, 0), (0, depth - used)), constant_values=-1) for x in start)
    left, _, error = lax.fori_loop(used, depth, halve, table)
    nodes = jnp.append(jnp.sort(left.ravel()), first[-1])
    return Mesh(nodes, jnp.max(error), irreducible(nodes[:-1], nodes[1:]))


def cell_points(nodes: Array, shares: np.ndarray = LOBATTO) -> Array:
    """The points at these shares of each cell's width: (shares, cells)."""
    return nodes[:-1] * (1 - shares[:, None]) + nodes[1:] * shares[:, None]


def combine(matrix: np.ndarray, values: Array) -> list[Array]:
    """`matrix @ values` along the first axis, spelt out so that it fuses with its neighbours."""
    return [functools.reduce(jnp.add, map(jnp.multiply, row.tolist(), values)) for row in matrix]


def _scales(function: Function) -> tuple[Array, Array]:
    """Where the function has made half of its change (1 if it makes none), and its largest value."""
    probes = jnp.asarray(_PROBES, float)
    values = function(probes)
    change = jnp.abs(values - values[0])
    scale = probes[jnp.argmax(change > jnp.max(change) / 2)]
    height = jnp.max(values)
    return jnp.where(jnp.max(change) > 0, scale, 1.0), jnp.where(height > 0, height, 1.0)


def _error(function: Function, left: Array, right: Array, height: Array) -> Array:
    """How badly the quartic misses in each cell, plus how hard its integral is to invert.

    It is measured between absolutely and relatively, since an overloaded queue lives in the tail.
    """
    values = function(left + (right - left) * np.append(LOBATTO, _CHECKS)[:, None, None]) / height
    *misses, bend = combine(_MISSES, values)
    level = functools.reduce(jnp.maximum, values) + 1e-8
    return (jnp.maximum(*map(jnp.abs, misses)) + 1e-3 * bend**2 / level) / jnp.sqrt(level)
