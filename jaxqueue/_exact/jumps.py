"""Where H changes branch, and the part of the gradient that comes from its jumps moving with the price."""

import numpy as np

from jaxqueue._exact.cells import Mesh
from jaxqueue._exact.load import Load, Loads
from jaxqueue._exact.polynomials import POINTS, PROJECT, TOP
from jaxqueue._model.probing import jump_slopes
from jaxqueue._model.queue import mean_rate

_SECTIONS = np.linspace(0, 1, 129)
_MOST_BREAKS, _MOST_EDGES = 2000, 120


def jump_gradient(
    mesh: Mesh, load_at: Load, loads: Loads, worth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Its terms, at the node beside each jump; and their errors, by cell.

    `worth` is what more load adds to profit at each node, for each unit of workload that it covers. A jump
    that moves by dτ adds its height over a length dτ.
    """
    if not np.ptp(loads.branches):
        return np.zeros(worth.shape), np.zeros(len(worth))
    nodes, load, branches = (x[: 1 + worth.size] for x in (mesh.points, loads.values, loads.branches))
    terms = np.zeros(nodes.size)  # the first is the floor, which is no cell's
    if (gaps := np.flatnonzero(np.diff(branches))).size:
        gaps, before, after = _locate(load_at, gaps, nodes[gaps], nodes[gaps + 1], 1e-12)
        slopes = jump_slopes(
            load_at.queue.joining, load_at.price, before * load_at.unit, after * load_at.unit
        )
        # The side with more load is the one that the mesh resolves better.
        np.add.at(
            terms,
            gaps + ((load[gaps + 1] > load[gaps]) | (gaps == 0)),
            slopes * mean_rate(load_at.queue),
        )
    by_cell = terms[1:].reshape(-1, POINTS)
    return by_cell * worth, np.abs(by_cell).sum(axis=1) * 4 * np.abs(worth @ PROJECT[:, TOP]).sum(axis=1)


def breaks_inside(mesh: Mesh, load_at: Load, loads: Loads) -> np.ndarray:
    """The workloads within cells at which H changes branch, unless they are too many to be edges."""
    cell, node = np.nonzero(np.diff(mesh.split(loads.branches)[0]))
    if not 0 < cell.size < _MOST_EDGES - mesh.widths.size:
        return np.empty(0)
    cell, _, breaks = _locate(load_at, cell, mesh.nodes[cell, node], mesh.nodes[cell, node + 1], 1e-15)
    inside = np.minimum(breaks - mesh.edges[cell], mesh.edges[cell + 1] - breaks) > 1e-12 * (breaks + 0.01)
    return breaks[inside] if breaks.size < _MOST_EDGES else np.empty(0)


def _locate(
    load_at: Load, gaps: np.ndarray, low: np.ndarray, high: np.ndarray, precision: float
) -> tuple[np.ndarray, ...]:
    """A close pair of workloads about each change of branch between `low` and `high`, and its gap."""
    while (wide := high - low > precision * high + 1e-15).any() and gaps.size < _MOST_BREAKS:
        grid = low[wide, None] * (1 - _SECTIONS) + high[wide, None] * _SECTIONS
        row, at = np.nonzero(np.diff(load_at(grid).branches))
        gaps = np.append(gaps[~wide], gaps[wide][row])
        low, high = np.append(low[~wide], grid[row, at]), np.append(high[~wide], grid[row, at + 1])
    return gaps, low, high
