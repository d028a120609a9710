"""The load that customers put on the servers at one price, as a function of the workload that they see.

The load may jump or kink where H changes *branch*, that is, where a comparison inside it changes its answer.
The last functions here locate those breaks, and give the part of the gradient that comes from their motion.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxqueue._exact.basis.mesh import CellMesh
from jaxqueue._exact.basis.polynomials import POINTS, PROJECT, TOP_MODES
from jaxqueue._model.description import description_of
from jaxqueue._model.price import Price
from jaxqueue._model.probing import jump_slopes, probe
from jaxqueue._model.queue import Queue, mean_rate

NEGLIGIBLE_LOAD = 1e-150  # a smaller load on an empty queue counts as none


def workload_unit(queue: Queue) -> float:
    """Returns E[S] / c, which is one load unit of time or workload in the user's units."""
    return float(queue.service.mean) / queue.servers


class LoadValues(NamedTuple):
    """The load at some workloads, with its slope in the price."""

    values: np.ndarray
    slopes: np.ndarray  # in the price that is quoted; NaN where there is none
    branches: np.ndarray  # labels that differ between two points if H may jump or kink between them


class LoadFunction:
    """The load Λ·H·E[S] / c as a function of the workload, for a constant arrival rate and one price.

    The price is linear in the workload between `knots`. A flat price has one knot.
    """

    def __init__(self, queue: Queue, price: Price) -> None:
        self.queue, self.price = queue, price
        self.unit, description = workload_unit(queue), description_of(queue, price)
        self.full = float(description.rates[0]) * self.unit  # the load if everyone joined
        self.prices, self.knots = np.asarray(description.prices[0], float), description.knots / self.unit

    def __call__(self, workloads: np.ndarray) -> LoadValues:
        return self.at(np.maximum(np.interp(workloads, self.knots, self.prices), 0), workloads)

    def at(self, prices: np.ndarray, workloads: np.ndarray) -> LoadValues:
        """Returns the load at these workloads if these prices were quoted instead of its own."""
        values, slopes, branches = probe(self.queue.joining, prices, workloads * self.unit)
        # An H that overflows to NaN does so at waits beyond any that `vet` has passed.
        return LoadValues(
            self.full * np.fmax(values, 0), self.full * np.where(values >= 0, slopes, 0), branches
        )

    def discount(self, workloads: np.ndarray | float) -> np.ndarray:
        """Returns the price that is quoted at these workloads, less the price at the last knot."""
        return np.asarray(np.interp(workloads, self.knots, self.prices - self.prices[-1]))

    def totals_by_knot(
        self, workloads: np.ndarray, first: float, amounts: np.ndarray, final: float
    ) -> np.ndarray:
        """Shares amounts among the knots, by each knot's weight in the price at the amount's workload.

        `first` lies at `workloads[0]`, `amounts` at the workloads after it, and `final` beyond the last knot.
        """
        count, amounts = self.knots.size, np.append(first, amounts)
        if count == 1:
            return np.array([amounts.sum() + final])
        position = np.interp(workloads[: amounts.size], self.knots, np.arange(count))
        below = np.minimum(position.astype(int), count - 2)
        upper = amounts * (position - below)
        totals = np.bincount(below, amounts - upper, count) + np.bincount(below + 1, upper, count)
        return totals + final * (np.arange(count) == count - 1)

    def idle_odds(self, load: float) -> tuple[float, float]:
        """Returns log(P(some server is free) / P(exactly one is)), and minus its slope in log `load`.

        The probabilities have Erlang's weights, as in an M/M/c queue with this load.
        """
        if (servers := self.queue.servers) == 1:
            return 0.0, 0.0
        logs = np.append(0, np.cumsum(np.log(np.arange(servers - 1, 0, -1) / servers) - math.log(load)))
        weights = np.exp(logs - logs.max())
        return logs.max() + math.log(weights.sum()), weights @ np.arange(servers) / weights.sum()


_SECTIONS = np.linspace(0, 1, 129)  # one call of H costs as much for all of these as for a single midpoint
_MOST_BREAKS, _MOST_EDGES = 2000, 120


def jump_gradient(
    mesh: CellMesh, load_at: LoadFunction, loads: LoadValues, worth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the terms that the motion of H's jumps adds to the price gradient, and their errors by cell.

    Each term is put at the node beside its jump. `worth` is what more load adds to profit at each node, for
    each unit of workload that it covers. A jump that moves by dτ adds its height over a length dτ.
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
    return by_cell * worth, np.abs(by_cell).sum(axis=1) * 4 * np.abs(worth @ PROJECT[:, TOP_MODES]).sum(
        axis=1
    )


def breaks_inside(mesh: CellMesh, load_at: LoadFunction, loads: LoadValues) -> np.ndarray:
    """Returns the workloads inside cells at which H changes branch, or none if there are too many."""
    cell, node = np.nonzero(np.diff(mesh.split(loads.branches)[0]))
    if not 0 < cell.size < _MOST_EDGES - mesh.widths.size:
        return np.empty(0)
    cell, _, breaks = _locate(load_at, cell, mesh.nodes[cell, node], mesh.nodes[cell, node + 1], 1e-15)
    inside = np.minimum(breaks - mesh.edges[cell], mesh.edges[cell + 1] - breaks) > 1e-12 * (breaks + 0.01)
    return breaks[inside] if breaks.size < _MOST_EDGES else np.empty(0)


def _locate(
    load_at: LoadFunction, gaps: np.ndarray, low: np.ndarray, high: np.ndarray, precision: float
) -> tuple[np.ndarray, ...]:
    """Brackets every change of H's branch in the intervals from `low` to `high`, to a relative precision.

    `gaps` labels the intervals. Returns each change's label, and the workloads just below and just above it.
    """
    while (wide := high - low > precision * high + 1e-15).any() and gaps.size < _MOST_BREAKS:
        grid = low[wide, None] * (1 - _SECTIONS) + high[wide, None] * _SECTIONS
        row, at = np.nonzero(np.diff(load_at(grid).branches))
        gaps = np.append(gaps[~wide], gaps[wide][row])
        low, high = np.append(low[~wide], grid[row, at]), np.append(high[~wide], grid[row, at + 1])
    return gaps, low, high
