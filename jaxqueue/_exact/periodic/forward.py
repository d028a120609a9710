"""Takács's forward equation on one mesh, by the discontinuous Galerkin method, and its periodic solution.

In load units the density f of the quoted wait obeys ∂f/∂t = -∂(U - f)/∂x. It drains at rate 1, and joiners
carry it up across x at the rate

    U(x) = λ(0)·P(one server is free)·Ḡ(x) + ∫ λ(y)·f(y)·Ḡ(x - y) dy.

A *state* holds the probability of each likely number of busy servers short of all, and then f's integral
against each mode of each cell. The drain is taken from upwind, which keeps the scheme stable under any
overload. The equation's matrix is constant within a period, so its exponential takes a state across the whole
period. The periodic solution is the fixed point of the product of those exponentials.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from jaxqueue._exact.basis.mesh import CellMesh
from jaxqueue._exact.basis.polynomials import MODES, basis
from jaxqueue._exact.periodic.exponential import exponential
from jaxqueue._exact.periodic.sampling import CellQuadrature, LoadSamples

_AT_LEFT, _AT_RIGHT = basis(np.array([0.0, 1.0]), MODES)
# [m, n]: the integral of mode m's slope times mode n
_SLOPES = 2 * _AT_RIGHT[:, None] * np.pad(legendre.legder(np.eye(MODES)).T, ((0, 0), (0, 1))) / _AT_RIGHT


def likely_busy(servers: int, least_load: float, most_load: float) -> np.ndarray:
    """Returns the numbers of busy servers, below `servers`, that have any real probability at these loads.

    The loads are those at no wait. With unlimited servers the number would be Poisson, so those over ten
    standard deviations out have no probability to speak of. The last is always one short of all. The ends are
    rounded, so that nearby prices share a matrix.
    """
    low, high = min(least_load, 1) * servers, min(most_load, 1) * servers
    low, high = 32 * math.floor((low - 10 * low**0.5) / 32), 32 * math.ceil((high + 10 * high**0.5 + 32) / 32)
    return np.append(np.arange(max(low, 0), min(high, servers - 1)), servers - 1)


class ForwardMatrices:
    """The parts of the forward equation's matrix on one mesh that do not depend on the load."""

    def __init__(self, mesh: CellMesh, busy: np.ndarray) -> None:
        """Builds the matrices for states that hold these numbers of `busy` servers, from `likely_busy`."""
        self.mesh, self.busy, self.cells = mesh, busy, mesh.widths.size
        levels, cells, own = busy.size, self.cells, np.arange(self.cells)
        from_idle, from_modes = mesh.operator

        # U, as modes and at each cell's left edge, from one joiner a unit of time: at 0, then in each mode.
        inside = np.vstack([from_idle.ravel(), from_modes.reshape(cells * MODES, -1)]).reshape(
            -1, cells, MODES
        )
        at_edges = np.zeros((cells, MODES, cells))
        source, edge = np.nonzero(own[:, None] < own)
        left, level = mesh.edges[:-1], mesh.edges[edge]
        survival = mesh.kernel.modes(
            np.append(left, level - mesh.edges[source + 1]), np.append(left, level - left[source])
        )
        at_edges[source, :, edge] = (
            survival[cells:, :MODES] * (_AT_LEFT / _AT_RIGHT) * mesh.widths[source, None]
        )
        joining = self._change(inside, np.vstack([survival[:cells, 0], at_edges.reshape(-1, cells)]))
        self._joining = joining[1:].reshape(cells, MODES, -1) / mesh.widths[:, None, None]

        density = np.eye(cells * MODES).reshape(-1, cells, MODES) / mesh.widths[:, None]
        self._draining, self._arriving = np.zeros((2, levels + cells * MODES, levels + cells * MODES))
        self._draining[levels:] = self._change(-density, -density @ _AT_LEFT)
        self._arriving[levels - 1] = joining[0]
        self._by_modes: dict[int, tuple[np.ndarray, ...]] = {}
        self._drained: dict[tuple[int, float], np.ndarray] = {}
        level, finishing = np.arange(1, levels), busy[1:] / mesh.servers
        self._draining[level, level - 1], self._draining[level, level] = finishing, -finishing
        self._arriving[level - 1, level], self._arriving[level - 1, level - 1] = 1, -1

    def _change(self, inside: np.ndarray, at_edges: np.ndarray) -> np.ndarray:
        """Returns the state's rate of change under each of some upward flows of probability.

        A flow is given by its modes `inside` each cell and its value at each left edge. Nothing passes the
        last edge.
        """
        above = np.pad(at_edges[:, 1:], ((0, 0), (0, 1)))
        modes = inside @ _SLOPES.T + at_edges[..., None] * _AT_LEFT - above[..., None] * _AT_RIGHT
        idle = np.zeros((len(modes), self.busy.size))
        idle[:, -1] = -at_edges[:, 0]
        return np.hstack([idle, modes.reshape(len(modes), -1)])

    def mass(self, modes: int) -> np.ndarray:
        """Returns the vector whose product with a state of this many modes is its total probability."""
        return self._parts(modes)[3]

    def drained(self, modes: int, time: float) -> np.ndarray:
        """Returns the matrix exponential that crosses a closed period, and its derivative, which is 0.

        Like those of the open periods it has an extra entry for the profit, which here stays as it is.
        """
        if (modes, time) not in self._drained:
            matrix = np.pad(self._parts(modes)[0] * time, (0, 1))
            self._drained[modes, time] = np.concatenate([exponential(matrix[None]), 0 * matrix[None]])
        return self._drained[modes, time]

    def generators(self, at_zero: np.ndarray, products: np.ndarray, modes: int) -> np.ndarray:
        """Returns, for each period, the matrix A of d(state)/dt = state·A.

        `at_zero` is each period's load at no wait, and `products`, [period, cell, mode, mode], is the mean of
        its load times two modes. Both have a first axis for the value and its derivative, and so has the
        result.
        """
        draining, arriving, joining, _ = self._parts(modes)
        matrices = at_zero[..., None, None] * arriving
        matrices[0] += draining
        matrices[..., self.busy.size :, :] += (products[..., :modes, :] @ joining).reshape(
            *at_zero.shape, -1, len(arriving)
        )
        return matrices

    def _parts(self, modes: int) -> tuple[np.ndarray, ...]:
        """Returns the matrices for draining, joining at once and waiting, and the mass, cut to `modes`."""
        if modes not in self._by_modes:
            mode = np.append(np.zeros(self.busy.size), np.tile(np.arange(MODES), self.cells))
            block = np.ix_(kept := np.flatnonzero(mode < modes), kept)
            joining, mass = self._joining[:, :, kept].copy(), 1.0 * (mode[kept] == 0)
            self._by_modes[modes] = self._draining[block], self._arriving[block], joining, mass
        return self._by_modes[modes]


class PeriodDemand(NamedTuple):
    """The length, arrival rate and price of each period of a cycle, in load units."""

    lengths: np.ndarray
    rates: np.ndarray
    sample: np.ndarray  # which of the sampled prices it has
    holding: float  # what each unit of a customer's time in the system takes from profit


class CycleMeans(NamedTuple):
    """The periodic solution's means over the time of each period, in load units."""

    at_zero: np.ndarray  # the flow of those who join with no wait
    joiners: np.ndarray  # [period, piece, node]: the flow of those who join and wait
    waits: np.ndarray  # the flow of joiners, times their mean wait
    rewards: np.ndarray  # the same, times their mean reward
    reward_sizes: np.ndarray  # the same, times their mean absolute reward
    busy: np.ndarray  # the share of the servers that are busy
    states: np.ndarray  # [at the start or on average, period, cell, mode], without the idle servers
    gradient: np.ndarray  # of the whole cycle's profit per unit time, in the period's price

    @property
    def flow(self) -> np.ndarray:
        """The flow of all who join, in each period."""
        return self.at_zero + self.joiners.sum(axis=(1, 2))


def periodic_solution(
    forward: ForwardMatrices,
    quadrature: CellQuadrature,
    samples: LoadSamples,
    demand: PeriodDemand,
    modes: int,
    with_gradient: bool,
) -> CycleMeans:
    """Solves the forward equation over a cycle, with `modes` modes in each cell, and returns its means."""
    levels, count, nodes = forward.busy.size, demand.lengths.size, samples.pieces.nodes
    # A period depends on no price but its own, so one derivative, along a first axis, serves them all.
    at_zero, rewards_at_zero, load, rewards = (
        np.einsum("k,dk...->dk...", demand.rates, x[: 1 + with_gradient, demand.sample])
        for x in (samples.at_zero, samples.rewards_at_zero, samples.values, samples.rewards)
    )
    generators = forward.generators(at_zero, quadrature.products(load), modes)
    size, mass = generators.shape[-1], forward.mass(modes)

    # The state gets one more entry, which adds up the profit.
    serving = demand.holding * forward.mesh.servers
    at_once, later = rewards_at_zero - at_zero * serving, rewards - load * (serving + demand.holding * nodes)
    extended = np.zeros((*at_zero.shape, size + 1, size + 1))
    extended[..., :size, :size], extended[..., :levels, size] = generators, at_once[..., None]
    extended[..., levels:size, size] = quadrature.means(later)[..., :modes].reshape(*at_zero.shape, -1)
    money = np.abs(extended[0, ..., size]).max() or 1.0
    extended[..., size] /= money
    # Periods with the same length, rate and price share one exponential.
    settings = list(zip(demand.lengths.tolist(), demand.rates.tolist(), demand.sample.tolist(), strict=True))
    known = {
        (time, rate, sample): exponential(extended[:, k] * time) if rate else forward.drained(modes, time)
        for (time, rate, sample), k in dict(zip(settings, range(count), strict=True)).items()
    }
    across = [known[setting] for setting in settings]

    # The state at the start of the cycle is the one that the whole cycle leaves unchanged, with a mass of 1.
    steps, whole = [pair[0] for pair in across], np.eye(size + 1)
    for step in steps:
        whole = whole @ step
    empty = np.eye(size)[0]
    inverse = np.linalg.inv(np.eye(size) - whole[:size, :size] + np.outer(mass, empty))
    states = [inverse[0]]
    for step in steps:
        states.append(states[-1] @ step[:size, :size])
    starts, ends = np.array(states[:-1]), np.array(states[1:])

    gradient = np.full(count, np.nan)
    if with_gradient:
        worth = np.append(inverse @ whole[:size, size], 1)  # the adjoint: each entry's future profit
        for k in reversed(range(count)):
            gradient[k] = starts[k] @ across[k][1, :size] @ worth * (money / demand.lengths.sum())
            worth = steps[k] @ worth

    # A state's mean over a period, times the generator, is its change per unit time.
    system = generators[0] + np.outer(mass, empty)
    changes = (ends - starts) / demand.lengths[:, None] + empty
    means = np.linalg.solve(system.swapaxes(1, 2), changes[..., None])[..., 0]
    idle, by_cell = means[:, :levels], np.zeros((2, count, forward.cells, MODES))
    by_cell[..., :modes] = np.stack([starts, means])[..., levels:].reshape(2, count, -1, modes)
    mass, free = (
        np.einsum("kpm,pnm->kpn", by_cell[1][:, quadrature.cell], quadrature.weighted),
        idle.sum(axis=1),
    )
    busy = by_cell[1, :, :, 0].sum(axis=1) + idle @ forward.busy / forward.mesh.servers
    joiners, brought = (
        load[0] * mass,
        np.column_stack([rewards_at_zero[0] * free, (rewards[0] * mass).reshape(count, -1)]),
    )
    flows = (joiners * nodes).sum(axis=(1, 2)), brought.sum(axis=1), np.abs(brought).sum(axis=1)
    return CycleMeans(at_zero[0] * free, joiners, *flows, busy, by_cell, gradient)
