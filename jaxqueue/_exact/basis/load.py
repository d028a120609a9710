"""The load that customers put on the servers at one price, as a function of the workload that they see.

The load may jump or kink where H changes *branch*, that is, where a comparison inside it changes its answer.
The last functions here locate those breaks, and give the part of the gradient that comes from their motion.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxqueue._exact.basis.mesh import CellMesh
from jaxqueue._exact.basis.polynomials import POINTS
from jaxqueue._model.price import Price, entries, is_function, knots
from jaxqueue._model.probing import jump_slopes, probe
from jaxqueue._model.queue import Queue, mean_rate
from jaxqueue._model.reward import MeanReward, reward_of

NEGLIGIBLE_LOAD = 1e-150  # a smaller load on an empty queue counts as none


def workload_unit(queue: Queue) -> float:
    """Returns E[S] / c, which is one load unit of time or workload in the user's units."""
    return float(queue.service.mean) / queue.servers


class LoadValues(NamedTuple):
    """The load at some workloads, and what each customer who joins there brings, with slopes in the price."""

    values: np.ndarray
    slopes: np.ndarray  # in the price that is quoted; NaN where there is none
    branches: np.ndarray  # labels that differ between two points if anything may jump or kink between them
    rewards: np.ndarray  # the price, unless the queue has another reward
    reward_slopes: np.ndarray


class LoadFunction:
    """The load Λ·H·E[S] / c as a function of the workload, for a constant arrival rate and one price.

    The price's entries lie at the `knots`. A flat price has one knot. So has a function, in whose markup the
    gradient is then taken.
    """

    def __init__(self, queue: Queue, price: Price) -> None:
        self.queue, self.price, self.unit = queue, price, workload_unit(queue)
        self.full = mean_rate(queue) * self.unit  # the load if everyone joined
        self.knots, reward = np.array(knots(price) or [0.0]) / self.unit, reward_of(queue)
        self.mean_reward = reward and MeanReward(queue.joining, reward)
        # From this workload on, all who join bring the same.
        self.flat_from = math.inf if reward or is_function(price) else float(self.knots[-1])

    def __call__(self, workloads: np.ndarray) -> LoadValues:
        if not is_function(self.price):
            return self.at(
                np.maximum(np.interp(workloads, self.knots, np.ravel(entries(self.price))), 0), workloads
            )
        prices, branches = self.price.on_host(workloads * self.unit)
        loads = self.at(prices, workloads)
        return loads._replace(branches=loads.branches + math.pi * branches)

    def at(self, prices: np.ndarray, workloads: np.ndarray) -> LoadValues:
        """Returns the load at these workloads if these prices were quoted instead of its own."""
        values, slopes, branches = probe(self.queue.joining, prices, workloads * self.unit)
        # An H that overflows to NaN does so at waits beyond any that `vet` has passed.
        values, slopes = np.fmax(values, 0), np.where(values >= 0, slopes, 0)
        anyone = values > 1e-200
        rewards, reward_slopes = prices * np.ones_like(values), np.ones_like(values)
        if self.mean_reward:
            brought, brought_slopes, branches = probe(self.mean_reward, prices, workloads * self.unit)
            rewards = np.divide(brought, values, out=np.zeros_like(values), where=anyone)
            reward_slopes = np.divide(brought_slopes - rewards * slopes, values, out=0 * values, where=anyone)
        elif is_function(self.price):  # which may be infinite where nobody joins
            rewards = np.where(anyone, rewards, 0)
        return LoadValues(self.full * values, self.full * slopes, branches, rewards, reward_slopes)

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


def jump_terms_by_node(mesh: CellMesh, load_at: LoadFunction, loads: LoadValues) -> np.ndarray:
    """Returns what the motion of jumps adds to the slope in the price of two integrals over the workload.

    A jump that moves by dτ adds its height over a length dτ. Each such term is put at the node beside its
    jump, and the result is [integral, cell, node]. The first integral is the load's. The second is that of
    the load times the reward, less what the first accounts for at the node's own reward.
    """
    terms = np.zeros((2, 1 + mesh.nodes.size))  # the first column is the floor, which is no cell's
    nodes, load, branches = (x[: terms.shape[1]] for x in (mesh.points, loads.values, loads.branches))
    if (gaps := np.flatnonzero(np.diff(branches))).size:
        gaps, *sides = _locate(load_at, gaps, nodes[gaps], nodes[gaps + 1], 1e-12)
        # The side with more load is the one that the mesh resolves better.
        beside, waits = gaps + ((load[gaps + 1] > load[gaps]) | (gaps == 0)), np.multiply(sides, load_at.unit)
        of_load = jump_slopes(load_at.queue.joining, load_at.price, *waits)
        np.add.at(terms[0], beside, of_load)
        if load_at.mean_reward:
            of_both = jump_slopes(load_at.mean_reward, load_at.price, *waits)
            np.add.at(terms[1], beside, of_both - loads.rewards[beside] * of_load)
    return terms[:, 1:].reshape(2, -1, POINTS) * mean_rate(load_at.queue)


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
