"""Cells that cover the workloads that matter, and the level-crossing operator between them."""

import functools

import numpy as np

from jaxqueue._exact.basis.kernel import FARTHEST, SurvivalKernel
from jaxqueue._exact.basis.polynomials import MODES, NODES, POINTS, TO_POWERS, WEIGHTS, overlaps

ENDLESS_WAIT = 2.0**40  # in mean service times: the wait at which `vet` judges stability


_BEYOND = np.append(
    0, 2.0 ** np.arange(-5, 48, 0.25)
)  # where the tail is sampled, in widths of the last cell
_PARITY = (-1.0) ** np.arange(MODES)
INSET = 4e-15  # relative: a node this far inside a cell is on its side of a jump at the edge


class CellMesh:
    """Cells of workload between `edges`, each with quadrature nodes and weights.

    The first edge is the *floor*. It is 0, except in overload, where it is a level below which the workload
    practically never falls.
    """

    def __init__(self, kernel: SurvivalKernel, edges: np.ndarray, servers: int) -> None:
        edges = np.sort(edges)
        edges = edges[np.append(True, np.diff(edges) > 5 * INSET * edges[1:])]
        self.kernel, self.edges, self.servers, self.widths = kernel, edges, servers, np.diff(edges)
        nodes = edges[:-1, None] + np.outer(self.widths, NODES)
        nodes[:, 0] += INSET * edges[1:]
        nodes[:, -1] -= INSET * edges[1:]
        self.nodes, self.weights = nodes, np.outer(self.widths, WEIGHTS)
        self.beyond = edges[-1] + (edges[-1] - edges[-2]) * _BEYOND
        # Everywhere that the load is needed: the floor, the nodes, the tail, and twice at the very end.
        forever = ENDLESS_WAIT * servers * np.array([0.5, 1])
        self.points = np.concatenate([edges[:1], nodes.ravel(), self.beyond, forever])

    def split(self, at_points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Splits values at `points` into those at `nodes`, [cell, node], and those `beyond` the mesh."""
        return at_points[1 : 1 + self.nodes.size].reshape(-1, POINTS), at_points[1 + self.nodes.size : -2]

    def with_edges(self, *more: np.ndarray) -> "CellMesh":
        """Returns a mesh that has these edges as well."""
        return CellMesh(self.kernel, np.concatenate([self.edges, *more]), self.servers)

    def extension(self) -> np.ndarray:
        """Returns edges that take the mesh farther out, by more cells the longer it already is."""
        floor, reach = self.edges[0], self.edges[-1] - self.edges[0]
        count = 1 + int(np.log2(1 + reach / max(self.widths[0], 1)) / 5)
        edges = floor + reach * (2.0 if count == 1 else 3.0) ** np.arange(1, count + 1)
        return edges[edges < FARTHEST]

    @functools.cached_property
    def operator(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the modes of the density that a unit flow of joiners causes: their convolution with Ḡ.

        The first array, [cell, mode], is for joiners at the floor. The second, [source cell, source mode,
        cell and mode], is for joiners who are spread like one mode of one cell.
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
        by_ratio = in_time.reshape(ratio.size, -1) @ overlaps()  # products too small for BLAS to use threads
        blocks = np.einsum("pr,rpb->pb", in_ratio, by_ratio).reshape(-1, MODES, MODES)
        narrow_source = (widths[source] <= widths[cell])[:, None, None]
        matrix = np.zeros((cells, MODES, cells, MODES))
        matrix[source, :, cell] = np.where(narrow_source, blocks, blocks.swapaxes(1, 2)) * _PARITY[:, None]
        return modes[-cells:, :MODES], matrix.reshape(cells, MODES, -1)


def log_density(
    kernel: SurvivalKernel, workloads: np.ndarray, loads: np.ndarray, pick: np.ufunc
) -> np.ndarray:
    """Estimates the log of the workload's density at rising workloads, relative to that at the first.

    Between two workloads it takes the lower rate of growth if `pick` is `np.minimum`, and the higher if it is
    `np.maximum`.
    """
    rates = kernel.growth(loads)
    return np.append(0, np.cumsum(pick(rates[1:], rates[:-1]) * np.diff(workloads)))
