"""An adaptive mesh on [0, ∞) on which a function is a quartic in each cell.

The mesh has room for a fixed number of cells, so that it can be built under `jit` and `vmap`; those that
are not needed lie empty at its far end. It starts geometric about the function's own scale, which makes
it the same in any units. Then cells are cut: where the function changes branch, or else in half.

A cell is sampled a little inside its ends, so a jump at a node lies in the *seam* between two cells.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Elementwise: values that are not negative, and integers that name their branches, or None if there is one.
Sampler = Callable[[Array], tuple[Array, Array | None]]

LOBATTO = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
_CHECKS = np.array([1 / 3, 0.93])
_TO_CHECKS = np.vander(_CHECKS, LOBATTO.size) @ np.linalg.inv(np.vander(LOBATTO))
_BEND = [-0.5, 0, 1, 0, -0.5, 0, 0]
_MISSES = np.vstack([np.hstack([_TO_CHECKS, -np.eye(2)]), _BEND])
_PROBES = 2.0 ** np.arange(-60, 61)
_FIRST_NODES = np.concatenate([[0], 2.0 ** np.arange(-3, 12), 2.0 ** np.arange(12, 49, 3)])


class Mesh(NamedTuple):
    nodes: Array  # (cells + 1,), rising from 0
    finest: Array  # where the function has made half of its change
    scale: Array  # the same, but of its last change if it stays level for long before that
    error: Array  # the worst relative error of a cell that could still be cut
    aim: Array  # the error that is good enough, or else that the cells allow

    def _seam(self, x: Array) -> Array:
        return float(jnp.finfo(self.nodes.dtype).eps) ** 0.75 * (x + self.finest / 64)

    def points(self, shares: np.ndarray) -> Array:
        """The points at these shares of each cell's width, less its seams: (shares, cells)."""
        left, right = self.nodes[:-1], self.nodes[1:]
        middle = (left + right) / 2
        first, last = (
            jnp.minimum(left + self._seam(left), middle),
            jnp.maximum(right - self._seam(right), middle),
        )
        return first * (1 - shares[:, None]) + last * shares[:, None]

    def seams(self) -> tuple[Array, Array]:
        """The points just before and just after the start of each cell."""
        first, last = self.points(np.array([0.0, 1.0]))
        return jnp.pad(last[:-1], (1, 0)), first

    @property
    def irreducible(self) -> Array:
        """Whether each cell is too small to halve. A jump that no branch explains ends up in one."""
        return jnp.diff(self.nodes) <= 8 * self._seam(self.nodes[1:])


def blank_mesh(cells: int) -> Mesh:
    """A mesh that `adapt` must build afresh."""
    return Mesh(jnp.zeros(cells + 1), *[jnp.zeros(())] * 4)


def adapt(sample: Sampler, start: Mesh, aim: float | Array, breaks: tuple[float, ...] = ()) -> Mesh:
    """A mesh whose error is at most `aim` if the cells allow, with a node at each of the known `breaks`.

    `start` is refined as far as it needs, which costs little if it was made for a similar function. If
    it is blank, on too small a scale or out of cells, the work starts afresh.
    """
    aim = jnp.maximum(aim, 16 * float(jnp.finfo(start.nodes.dtype).eps))

    early, late, last = sample(jnp.stack([start.finest / 1024, start.scale * 1024, _PROBES[-1]]))[0]
    start = start._replace(scale=jnp.where(jnp.abs(late - last) > jnp.abs(early - last) / 2, 0, start.scale))

    def afresh(mesh: Mesh) -> Mesh:
        finest, scale = _scales(sample, jnp.maximum(mesh.scale, jnp.asarray(_PROBES, float)))
        nodes = scale * jnp.asarray(_FIRST_NODES, float)
        nodes = jnp.sort(jnp.append(nodes, jnp.array(breaks))) if breaks else nodes
        padded = jnp.full_like(mesh.nodes, nodes[-1]).at[: nodes.size].set(nodes)
        return Mesh(padded, finest, scale, mesh.error, 0 * mesh.aim + aim)

    def improve(state: tuple[Mesh, Array, Array]) -> tuple[Mesh, Array, Array]:
        mesh, is_fresh, _ = state
        is_fresh |= mesh.scale == 0
        mesh = _when(mesh.scale == 0, afresh, mesh)
        error, urgency, broken = _survey(sample, mesh)
        wanting, full = jnp.max(urgency) > mesh.aim, mesh.nodes[-2] < mesh.nodes[-1]
        found = _when(wanting & ~full, lambda found: _cut(sample, *found), (mesh, urgency, broken))
        scale = jnp.where(wanting & full & ~is_fresh, 0, mesh.scale)
        allowed = jnp.where(wanting & full, 2 * jnp.max(urgency), mesh.aim)
        return (
            Mesh(found[0].nodes, mesh.finest, scale, error, allowed),
            is_fresh,
            wanting & ~(full & is_fresh),
        )

    return lax.while_loop(lambda state: state[2], improve, (start, start.scale < 0, start.scale >= 0))[0]


def combine(matrix: np.ndarray, values: Array) -> list[Array]:
    """`matrix @ values` along the first axis, spelt out so that it fuses with its neighbours."""
    return [functools.reduce(jnp.add, map(jnp.multiply, row.tolist(), values)) for row in matrix]


def _when(condition: Array, update: Callable[[Any], Any], state: Any) -> Any:
    """Like `lax.cond`, which under `vmap` would run its branch even if no lane took it.

    The barrier keeps XLA from lifting the work out of the loop.
    """

    def once(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        return jnp.zeros_like(carry[0]), update(lax.optimization_barrier(carry)[1])

    return lax.while_loop(lambda carry: carry[0], once, (condition, state))[1]


def _scales(sample: Sampler, probes: Array) -> tuple[Array, Array]:
    """A mesh's `finest` and `scale`, which are 1 if the function makes no change."""
    values, _ = sample(probes)
    left = jnp.abs(values - values[jnp.max(jnp.where(jnp.isnan(values), 0, jnp.arange(values.size)))])
    largest = jnp.nanmax(left)
    is_level = (left[12:] > 0.9 * left[:-12]) & (left[12:] > 1e-9 * largest)
    last = jnp.append(largest, left[12:])[jnp.max(jnp.where(is_level, jnp.arange(1, is_level.size + 1), 0))]
    halved = 2 * jnp.max(jnp.where(left > jnp.stack([largest, last])[:, None] / 2, probes, 0), axis=1)
    finest, scale = jnp.where(largest > 0, halved, 1.0)
    return finest, scale


def _survey(sample: Sampler, mesh: Mesh) -> tuple[Array, Array, Array | None]:
    """The worst error; how much each cell needs cutting; and whether it holds a change of branch.

    A cell's error is how badly the quartic misses, plus how hard its integral is to invert. It is measured
    between absolutely and relatively, since an overloaded queue lives in the tail.
    """
    values, branches = sample(mesh.points(np.append(LOBATTO, _CHECKS)))
    level = functools.reduce(jnp.maximum, values)
    height = jnp.where(jnp.max(level) > 0, jnp.max(level), 1)
    *misses, bend = combine(_MISSES, values)
    level, floor = level / height, level / height + 1e-8
    errors = (jnp.maximum(*map(jnp.abs, misses)) / height + 1e-3 * (bend / height) ** 2 / floor) / jnp.sqrt(
        floor
    )
    # The very first cells hold next to nothing, and the very last are hardly ever reached.
    ends = mesh.nodes[1:]
    weight = jnp.minimum(1e3 * ends / mesh.finest, 1) * jnp.sqrt(jnp.minimum(1e2 * mesh.scale / ends, 1))
    errors = jnp.where(mesh.irreducible, 0, errors * weight)
    if branches is None:
        return jnp.max(errors), errors, None
    broken = branches[0] != branches[LOBATTO.size - 1]
    unseen = jnp.where(broken, level - functools.reduce(jnp.minimum, values) / height, 0)
    urgency = jnp.where(broken, 1e3 * (errors + unseen) + 1e-4 * level, errors)
    return jnp.max(jnp.maximum(errors, unseen)), urgency, broken


def _cut(
    sample: Sampler, mesh: Mesh, urgency: Array, broken: Array | None
) -> tuple[Mesh, Array, Array | None]:
    """The same with more nodes: in every cell that needs one if there is room, and else in the worst."""
    nodes, cells = mesh.nodes, jnp.arange(urgency.size)
    room, cuts = jnp.sum(nodes[:-1] == nodes[-1]), (nodes[:-1] + nodes[1:]) / 2
    ample = 4 * jnp.sum(urgency > mesh.aim) <= room
    chosen = (urgency > mesh.aim) & (ample | (urgency >= jnp.max(urgency) / 16))
    if broken is not None:  # a few at a time, since each takes some forty samples
        rank, most = jnp.cumsum(chosen & broken), max(cells.size // 32, 2)
        which = jnp.minimum(jnp.sum(rank <= jnp.arange(most)[:, None], axis=1), cells.size - 1)
        first, last = mesh.points(np.array([0.0, 1.0]))[:, which]
        located = _bisect(sample, mesh, jnp.where(jnp.arange(most) < rank[-1], first, last), last)
        chosen &= ~broken | (rank <= most)
        cuts = jnp.where(broken, located[jnp.clip(rank - 1, 0, most - 1)], cuts)
    chosen &= jnp.cumsum(chosen) <= room
    ends = jnp.cumsum(1 + chosen)  # how many nodes there will be, up to each cell's right end
    source = jnp.searchsorted(ends, cells, side="right")
    is_cut = chosen[source] & (ends[source] == cells + 1)
    nodes = jnp.append(jnp.where(is_cut, cuts[source], nodes[source]), nodes[-1])
    return mesh._replace(nodes=nodes), urgency, broken


def _bisect(sample: Sampler, mesh: Mesh, low: Array, high: Array) -> Array:
    """A point at which the branch changes, between each pair of points, to well within a seam."""
    branch = sample(low)[1]

    def halve(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (pair[0] + pair[1]) / 2
        same = sample(middle)[1] == branch
        return jnp.where(same, middle, pair[0]), jnp.where(same, pair[1], middle)

    return lax.while_loop(
        lambda pair: jnp.any(pair[1] - pair[0] > mesh._seam(pair[0]) / 8), halve, (low, high)
    )[1]
