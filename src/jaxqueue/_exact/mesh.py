"""Cells that cover the workloads worth knowing about, and the level-crossing operator between them."""

import functools

import numpy as np

from jaxqueue._exact.demand import FOREVER, Demand
from jaxqueue._exact.kernel import FARTHEST, Kernel
from jaxqueue._exact.polynomials import MODES, NODES, POINTS, TO_POWERS, WEIGHTS, overlaps

_OFFSETS = np.append(0, 2.0 ** np.arange(-30, 48, 0.25))
_DEPTH = 36  # workloads at which the density is exp(-_DEPTH) of its peak are never visited
_PARITY = (-1.0) ** np.arange(MODES)
_ZOOM = np.linspace(0, 1, 257)


class Mesh:
    """Cells between `edges`. The first edge is 0, or in overload a floor that the workload never reaches."""

    def __init__(self, kernel: Kernel, edges: np.ndarray, servers: int) -> None:
        self.kernel, self.edges, self.servers, self.widths = kernel, edges, servers, np.diff(edges)
        nodes = edges[:-1, None] + np.outer(self.widths, NODES)
        nodes[:, 0] += 4e-15 * edges[1:]  # on this cell's side of a jump at its edge
        nodes[:, -1] -= 4e-15 * edges[1:]
        self.nodes, self.weights = nodes, np.outer(self.widths, WEIGHTS)
        self.beyond = edges[-1] + (edges[-1] - edges[-2]) * _OFFSETS[101::2]
        # Everywhere that the load is needed: the floor, the nodes, the tail, and twice at the very end.
        forever = FOREVER * servers * np.array([0.5, 1])
        self.points = np.concatenate([edges[:1], nodes.ravel(), self.beyond, forever])

    def split(self, at_points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the values at `points` that are at `nodes`, and those that are `beyond`."""
        return at_points[1 : 1 + self.nodes.size].reshape(-1, POINTS), at_points[1 + self.nodes.size : -2]

    def with_edges(self, *more: np.ndarray) -> "Mesh":
        edges = np.unique(np.concatenate([self.edges, *more]))
        return Mesh(self.kernel, edges[np.diff(edges, prepend=-np.inf) > 2e-14 * edges], self.servers)

    def extension(self) -> np.ndarray:
        """Edges that take the mesh farther out, by more cells the longer its tail already is."""
        floor, reach = self.edges[0], self.edges[-1] - self.edges[0]
        count = 1 + int(np.log2(1 + reach / max(self.widths[0], 1)) / 5)
        edges = floor + reach * (2.0 if count == 1 else 3.0) ** np.arange(1, count + 1)
        return edges[edges < FARTHEST]

    @functools.cached_property
    def operator(self) -> tuple[np.ndarray, np.ndarray]:
        """The modes of the density that a unit flow of joiners causes: from the floor, and from each mode.

        They are indexed [cell, mode] and [source cell, source mode, cell and mode].
        """
        left, right, widths, cells = self.edges[:-1], self.edges[1:], self.widths, self.widths.size
        gaps = left - right[:, None]
        source, cell = np.nonzero((gaps < self.kernel.longest) & (left >= left[:, None]))
        lefts, rights = left[cell] - left[source], right[cell] - right[source]
        stages = np.column_stack(
            [
                gaps[source, cell],
                np.minimum(lefts, rights),
                np.maximum(lefts, rights),
                right[cell] - left[source],
            ]
        )
        stages = np.maximum(stages, 0)
        modes = self.kernel.modes(
            np.append(stages[:, :-1], left - left[0]), np.append(stages[:, 1:], right - left[0])
        )
        ratio = np.minimum(widths[source], widths[cell]) / np.maximum(widths[source], widths[cell])
        lengths = np.column_stack([ratio * (source < cell), 1 - ratio, ratio]) * widths[source, None]
        in_time = modes[:-cells].reshape(-1, 3, POINTS) * lengths[..., None]
        in_ratio = np.vander(2 * ratio - 1, MODES, increasing=True) @ TO_POWERS[:MODES, :MODES].T
        products = np.einsum("pr,pt->prt", in_ratio, in_time.reshape(ratio.size, -1))
        blocks = (products.reshape(ratio.size, -1) @ overlaps()).reshape(-1, MODES, MODES)
        narrow_source = (widths[source] <= widths[cell])[:, None, None]
        matrix = np.zeros((cells, MODES, cells, MODES))
        matrix[source, :, cell] = np.where(narrow_source, blocks, blocks.swapaxes(1, 2)) * _PARITY[:, None]
        return modes[-cells:, :MODES], matrix.reshape(cells, MODES, -1)


def potential(kernel: Kernel, workloads: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Roughly the log of the density at rising workloads, less that at the first, erring low."""
    rates = kernel.growth(loads)
    return np.append(0, np.cumsum(np.minimum(rates[1:], rates[:-1]) * np.diff(workloads)))


def first_mesh(kernel: Kernel, demand: Demand, tolerance: float, idle_odds: float) -> Mesh:
    """A guess from the loads alone. `idle_odds` is the log of the weight that free servers add at 0."""
    floor, servers = 0.0, demand.queue.servers
    for _ in range(60):
        workloads = floor + _OFFSETS
        loads = demand(workloads).values
        height = potential(kernel, workloads, loads)
        visited = height > height.max() - _DEPTH - (idle_odds if floor == 0 else 0)
        visited |= loads == 0  # what lies beyond may be out of reach
        lowest = int(np.argmax(visited)) - 1
        if lowest < 1 or height[lowest] < 6:
            break
        floor = workloads[lowest]

    peak = int(np.argmax(height))
    steps = np.diff(workloads, prepend=floor)
    drain = np.cumsum(np.minimum(loads - 1, 0) * steps * (workloads > workloads[peak]))
    density = np.exp(drain * 2 / min(kernel.second_moment, 20)) + kernel.survival(
        np.maximum(workloads - workloads[peak], 0)
    )
    varying = np.where(workloads < demand.knots[-1], loads, np.abs(loads - loads[-1]))
    matters = density * varying * (1 + _OFFSETS) ** 2 > 0.01 * tolerance * min(loads[0], 1)
    last = min(max(np.flatnonzero(matters).max(initial=0), peak) + 2, _OFFSETS.size - 1)
    if not matters.any():
        last = max(last, int(np.searchsorted(_OFFSETS, 1)))

    # Cells are short where the density grows fast, where the load changes, and near the floor.
    relevant = np.log(np.maximum(loads, 1e-3 * min(loads[0], 1)))
    cells = np.cumsum(
        np.maximum(kernel.growth(loads), 0) * steps / 4
        + np.minimum(np.abs(np.diff(relevant, prepend=relevant[0])) / 4, 0.3)
    ) + np.log1p(_OFFSETS / max(0.5, _OFFSETS[peak] / 8))
    count = int(min(np.ceil(cells[last]), 1000))
    edges = np.interp(np.linspace(0, cells[last], count + 1), cells, workloads)
    knots = demand.knots[(demand.knots > floor) & (demand.knots < edges[-1])]
    return Mesh(kernel, edges, servers).with_edges(knots, edges[-1:] + (edges[-1] - floor) / 4)


def cuts_at_breaks(demand: Demand, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Where to cut cells in which the load is rough: at its kink, jump or cliff, else in the middle."""
    low, high = left + 4e-15 * right, right - 4e-15 * right
    sharp = np.zeros(left.size, bool)
    active, scales, previous = np.arange(left.size), np.empty(0), np.zeros(left.size)
    for zoom in range(10):
        grid = low[active, None] + np.outer((high - low)[active], _ZOOM)
        samples = np.stack(demand(grid))
        if zoom == 0:
            scales = np.abs(samples).max(axis=-1, keepdims=True) + 1e-300
        bends = np.abs(np.diff(samples / scales[:, active], 4)).sum(axis=0)
        rows, at = np.arange(active.size), bends.argmax(axis=1)
        low[active], high[active] = grid[rows, at], grid[rows, at + 4]
        # Zooming in 64-fold divides a fourth difference by 64⁴, at a kink by 64 and at a jump by 1.
        persists = bends[rows, at] > np.maximum(previous[active] / 64**2.5, 1e-13)
        previous[active] = bends[rows, at]
        sharp[active] |= persists & (zoom > 0)
        active = active[persists & ((high - low)[active] > 1e-15 * high[active])]
        if not active.size:
            break
    widths, breaks = right - left, (low + high) / 2
    near_left, near_right = sharp & (breaks - left < widths / 32), sharp & (right - breaks < widths / 32)
    inside = sharp & (np.minimum(breaks - left, right - breaks) > 1e-13 * right)
    grades = 4.0 ** -np.arange(1, 4)[:, None]
    return np.concatenate(
        [
            breaks[inside],
            (left + widths / 2)[~sharp],
            (left + grades * widths)[:, near_left].ravel(),
            (right - grades * widths)[:, near_right].ravel(),
        ]
    )
