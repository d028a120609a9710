"""The part of the gradient that comes from H's jumps moving with the price."""

import numpy as np

from jaxqueue._exact.cells import Mesh
from jaxqueue._exact.load import Load, Loads
from jaxqueue._exact.polynomials import POINTS, PROJECT, TOP
from jaxqueue._model.probing import jump_slopes

_SECTIONS = np.linspace(0, 1, 129)
_MOST_BREAKS = 2000


def jump_gradient(
    mesh: Mesh, load_at: Load, loads: Loads, worth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Its terms, at the node beside each jump; and their errors, by cell.

    `worth` is what more load adds to profit at each node, for each unit of workload that it covers. A jump
    that moves by dτ adds its height over a length dτ.
    """
    if not np.ptp(loads.branches):
        return np.zeros(worth.shape), np.zeros(len(worth))
    nodes, load, branches = (
        x.ravel() for x in (mesh.nodes, *(mesh.split(y)[0] for y in (loads.values, loads.branches)))
    )
    terms = np.zeros(nodes.size)
    if (gaps := np.flatnonzero(np.diff(branches))).size:
        gaps, before, after = _locate(load_at, gaps, nodes[gaps], nodes[gaps + 1])
        slopes = jump_slopes(
            load_at.queue.joining, load_at.price, before * load_at.unit, after * load_at.unit
        )
        # The side with more load is the one that the mesh resolves better.
        np.add.at(terms, gaps + (load[gaps + 1] > load[gaps]), slopes * float(load_at.queue.arrival_rate))
    terms = terms.reshape(-1, POINTS)
    return terms * worth, np.abs(terms).sum(axis=1) * 4 * np.abs(worth @ PROJECT[:, TOP]).sum(axis=1)


def _locate(load_at: Load, gaps: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
    """A close pair of workloads about each change of branch between `low` and `high`, and its gap."""
    while (wide := high - low > 1e-12 * high).any() and gaps.size < _MOST_BREAKS:
        grid = low[wide, None] * (1 - _SECTIONS) + high[wide, None] * _SECTIONS
        row, at = np.nonzero(np.diff(load_at(grid).branches))
        gaps = np.append(gaps[~wide], gaps[wide][row])
        low, high = np.append(low[~wide], grid[row, at]), np.append(high[~wide], grid[row, at + 1])
    return gaps, low, high
