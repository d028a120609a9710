"""An adaptive mesh on [0, ∞), so fine that a given function is close to a quartic in each cell.

The mesh has room for a fixed number of cells, so that it can be built under `jit` and `vmap`. Cells that are
not needed lie empty at its far end. It starts with nodes in geometric progression around the function's own
length scale, which makes it the same in any units. Then the cells that fit badly are split: at the point
where the function changes *branch* (a comparison in it flips), or else in half.

A cell is sampled a little inside its ends. The sliver left out around each node is its *seam*, and a jump of
the function at a node lies in the seam, where it spoils neither cell's polynomial.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The function to be meshed. It is elementwise, and returns its values together with an
# integer that identifies the branch taken at each point, or None if the function has only one branch.
BranchSampler = Callable[[Array], tuple[Array, Array | None]]

# A cell's quartic goes through the five Gauss–Lobatto nodes, and is checked at two more points.
LOBATTO = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
_CHECKS = np.array([1 / 3, 0.93])
_TO_CHECKS = np.vander(_CHECKS, LOBATTO.size) @ np.linalg.inv(np.vander(LOBATTO))
# `_MISSES` takes those seven values to the quartic's two errors, and the middle's distance from the chord.
_BEND = [-0.5, 0, 1, 0, -0.5, 0, 0]
_MISSES = np.vstack([np.hstack([_TO_CHECKS, -np.eye(2)]), _BEND])
_PROBES = 2.0 ** np.arange(-60, 61)  # where the function is sampled to find its length scale
_FIRST_NODES = np.concatenate([[0], 2.0 ** np.arange(-3, 12), 2.0 ** np.arange(12, 49, 3)])


class Mesh(NamedTuple):
    """The cells into which [0, ∞) is cut for one function, with that function's length scales."""

    nodes: Array
    """The edges of the cells, rising from 0, of shape (cells + 1,). Unused cells repeat the last edge."""
    finest: Array
    """The x by which the function has made half of its whole change."""
    scale: Array
    """The x by which the function has made half of its change after any long plateau. 0 if blank."""
    error: Array
    """The worst relative error among the cells that are still wide enough to split."""
    aim: Array
    """The error at which refinement stops: the one asked for, or a larger one if the cells ran out."""

    def _seam_width(self, x: Array) -> Array:
        """Returns how far inside an edge at x a cell is sampled, which is well above rounding error."""
        return float(jnp.finfo(self.nodes.dtype).eps) ** 0.75 * (x + self.finest / 64)

    def points(self, shares: np.ndarray) -> Array:
        """Returns the points at these fractions of the way across each cell, of shape (shares, cells).

        The fractions 0 and 1 lie just inside the cell's edges, so they never fall on a jump.
        """
        left, right = self.nodes[:-1], self.nodes[1:]
        middle = (left + right) / 2
        first, last = (
            jnp.minimum(left + self._seam_width(left), middle),
            jnp.maximum(right - self._seam_width(right), middle),
        )
        return first * (1 - shares[:, None]) + last * shares[:, None]

    def seams(self) -> tuple[Array, Array]:
        """Returns the points just before and just after each cell's left edge, which bracket any jump."""
        first, last = self.points(np.array([0.0, 1.0]))
        return jnp.pad(last[:-1], (1, 0)), first

    @property
    def irreducible(self) -> Array:
        """Returns whether each cell is too narrow to halve.

        A jump that no change of branch explains ends up in such a cell.
        """
        return jnp.diff(self.nodes) <= 8 * self._seam_width(self.nodes[1:])


def blank_mesh(cells: int) -> Mesh:
    """Returns an empty mesh with room for this many cells, from which `adapt` starts afresh."""
    return Mesh(jnp.zeros(cells + 1), *[jnp.zeros(())] * 4)


def adapt(sample: BranchSampler, start: Mesh, aim: float | Array, breaks: tuple[float, ...] = ()) -> Mesh:
    """Returns a mesh on which quartics fit the function to the error `aim`, or as well as the cells allow.

    `start` sets the number of cells. It is refined as far as needed, which costs little if it was made for a
    similar function. If it is blank, has too small a scale or runs out of cells, a new mesh is built, which
    has a node at each of the known `breaks`.
    """
    aim = jnp.maximum(aim, 16 * float(jnp.finfo(start.nodes.dtype).eps))

    # If most of the function's change lies far beyond the old mesh's scale, that mesh is marked as blank.
    early, late, last = sample(jnp.stack([start.finest / 1024, start.scale * 1024, _PROBES[-1]]))[0]
    start = start._replace(scale=jnp.where(jnp.abs(late - last) > jnp.abs(early - last) / 2, 0, start.scale))

    def geometric_mesh(mesh: Mesh) -> Mesh:
        finest, scale = _length_scales(sample, jnp.maximum(mesh.scale, jnp.asarray(_PROBES, float)))
        nodes = scale * jnp.asarray(_FIRST_NODES, float)
        nodes = jnp.sort(jnp.append(nodes, jnp.array(breaks))) if breaks else nodes
        padded = jnp.full_like(mesh.nodes, nodes[-1]).at[: nodes.size].set(nodes)
        return Mesh(padded, finest, scale, mesh.error, 0 * mesh.aim + aim)

    def improve(state: tuple[Mesh, Array, Array]) -> tuple[Mesh, Array, Array]:
        """Refines once. The state is the mesh, whether it was built in this call, and whether to go on."""
        mesh, is_fresh, _ = state
        is_fresh |= mesh.scale == 0
        mesh = _update_if(mesh.scale == 0, geometric_mesh, mesh)
        error, urgency, has_break = _cell_errors(sample, mesh)
        is_rough, full = jnp.max(urgency) > mesh.aim, mesh.nodes[-2] < mesh.nodes[-1]
        found = _update_if(
            is_rough & ~full, lambda found: _split_cells(sample, *found), (mesh, urgency, has_break)
        )
        scale = jnp.where(is_rough & full & ~is_fresh, 0, mesh.scale)
        allowed = jnp.where(is_rough & full, 2 * jnp.max(urgency), mesh.aim)
        return (
            Mesh(found[0].nodes, mesh.finest, scale, error, allowed),
            is_fresh,
            is_rough & ~(full & is_fresh),
        )

    return lax.while_loop(lambda state: state[2], improve, (start, start.scale < 0, start.scale >= 0))[0]


def combine(matrix: np.ndarray, values: Array) -> list[Array]:
    """Returns the rows of `matrix @ values` as a list, written out as sums so that XLA can fuse them."""
    return [functools.reduce(jnp.add, map(jnp.multiply, row.tolist(), values)) for row in matrix]


def _update_if(condition: Array, update: Callable[[Any], Any], state: Any) -> Any:
    """Returns `update(state)` if the condition holds, and otherwise the state.

    It is a loop of at most one pass, because under `vmap` a `lax.cond` would run its branch even if no
    element of the batch took it. The barrier keeps XLA from lifting the work out of that loop.
    """

    def once(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        return jnp.zeros_like(carry[0]), update(lax.optimization_barrier(carry)[1])

    return lax.while_loop(lambda carry: carry[0], once, (condition, state))[1]


def _length_scales(sample: BranchSampler, probes: Array) -> tuple[Array, Array]:
    """Returns the `finest` and `scale` of a `Mesh` for the function, from its values at doubling `probes`.

    Both are 1 if the function is constant.
    """
    values, _ = sample(probes)
    # How much the function has left to change after each probe. A plateau is 12 doublings with little change.
    left = jnp.abs(values - values[jnp.max(jnp.where(jnp.isnan(values), 0, jnp.arange(values.size)))])
    largest = jnp.nanmax(left)
    is_level = (left[12:] > 0.9 * left[:-12]) & (left[12:] > 1e-9 * largest)
    last = jnp.append(largest, left[12:])[jnp.max(jnp.where(is_level, jnp.arange(1, is_level.size + 1), 0))]
    halved = 2 * jnp.max(jnp.where(left > jnp.stack([largest, last])[:, None] / 2, probes, 0), axis=1)
    finest, scale = jnp.where(largest > 0, halved, 1.0)
    return finest, scale


def _cell_errors(sample: BranchSampler, mesh: Mesh) -> tuple[Array, Array, Array | None]:
    """Returns the mesh's worst error, how urgently each cell needs splitting, and which cells change branch.

    A cell's error is how far its quartic misses the function, plus a term for curvature, which makes the
    integral harder to invert. It is the geometric mean of the absolute and the relative error, because
    callers may read the table mostly where the function is tiny. The last result is None if there is only one
    branch.
    """
    values, branches = sample(mesh.points(np.append(LOBATTO, _CHECKS)))
    level = functools.reduce(jnp.maximum, jnp.abs(values))
    height = jnp.where(jnp.max(level) > 0, jnp.max(level), 1)
    *misses, bend = combine(_MISSES, values)
    level, floor = level / height, level / height + 1e-8
    errors = (jnp.maximum(*map(jnp.abs, misses)) / height + 1e-3 * (bend / height) ** 2 / floor) / jnp.sqrt(
        floor
    )
    # The very first cells add almost nothing to the integral, and the very last are hardly ever read.
    ends = mesh.nodes[1:]
    weight = jnp.minimum(1e3 * ends / mesh.finest, 1) * jnp.sqrt(jnp.minimum(1e2 * mesh.scale / ends, 1))
    errors = jnp.where(mesh.irreducible, 0, errors * weight)
    if branches is None:
        return jnp.max(errors), errors, None
    has_break = branches[0] != branches[LOBATTO.size - 1]
    highest, lowest = (functools.reduce(pick, values) / height for pick in (jnp.maximum, jnp.minimum))
    unseen = jnp.where(has_break, highest - lowest, 0)
    urgency = jnp.where(has_break, 1e3 * (errors + unseen) + 1e-4 * level, errors)
    return jnp.max(jnp.maximum(errors, unseen)), urgency, has_break


def _split_cells(
    sample: BranchSampler, mesh: Mesh, urgency: Array, has_break: Array | None
) -> tuple[Mesh, Array, Array | None]:
    """Returns the mesh with its inaccurate cells split, followed by `urgency` and `has_break` unchanged.

    Every cell that needs it is split if there is ample room, and otherwise only the worst are. A cell is
    split where it changes branch, or else in the middle.
    """
    nodes, cells = mesh.nodes, jnp.arange(urgency.size)
    room, cuts = jnp.sum(nodes[:-1] == nodes[-1]), (nodes[:-1] + nodes[1:]) / 2
    ample = 4 * jnp.sum(urgency > mesh.aim) <= room
    chosen = (urgency > mesh.aim) & (ample | (urgency >= jnp.max(urgency) / 16))
    if has_break is not None:  # only a few breaks are located in a round, since each takes some forty samples
        rank, most = jnp.cumsum(chosen & has_break), max(cells.size // 32, 2)
        which = jnp.minimum(jnp.sum(rank <= jnp.arange(most)[:, None], axis=1), cells.size - 1)
        first, last = mesh.points(np.array([0.0, 1.0]))[:, which]
        located = _locate_branch_changes(
            sample, mesh, jnp.where(jnp.arange(most) < rank[-1], first, last), last
        )
        chosen &= ~has_break | (rank <= most)
        cuts = jnp.where(has_break, located[jnp.clip(rank - 1, 0, most - 1)], cuts)
    chosen &= jnp.cumsum(chosen) <= room
    ends = jnp.cumsum(1 + chosen)  # how many nodes there will be, up to each cell's right end
    source = jnp.searchsorted(ends, cells, side="right")
    is_cut = chosen[source] & (ends[source] == cells + 1)
    nodes = jnp.append(jnp.where(is_cut, cuts[source], nodes[source]), nodes[-1])
    return mesh._replace(nodes=nodes), urgency, has_break


def _locate_branch_changes(sample: BranchSampler, mesh: Mesh, low: Array, high: Array) -> Array:
    """Returns a point at which the branch changes between each `low` and `high`, found by bisection."""
    branch = sample(low)[1]

    def halve(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (pair[0] + pair[1]) / 2
        same = sample(middle)[1] == branch
        return jnp.where(same, middle, pair[0]), jnp.where(same, pair[1], middle)

    return lax.while_loop(
        lambda pair: jnp.any(pair[1] - pair[0] > mesh._seam_width(pair[0]) / 8), halve, (low, high)
    )[1]
