"""Takács's forward equation on one mesh, by the discontinuous Galerkin method.

In `Load`'s units the density f of the quoted wait obeys ∂f/∂t = -∂(U - f)/∂x. It drains at rate 1, and
joiners carry it up across x at the rate

    U(x) = λ(0)·P(one server is free)·Ḡ(x) + ∫ λ(y)·f(y)·Ḡ(x - y) dy.

A *state* holds the probability of each likely number of busy servers short of all, and then f's integral
against each mode of each cell. The drain is taken from upwind, which keeps the scheme stable under any
overload.
"""

import math

import numpy as np
from numpy.polynomial import legendre

from jaxqueue._exact.cells import Mesh
from jaxqueue._exact.exponential import exponential
from jaxqueue._exact.polynomials import MODES, basis

_AT_LEFT, _AT_RIGHT = basis(np.array([0.0, 1.0]), MODES)
# [m, n]: the integral of mode m's slope times mode n
_SLOPES = 2 * _AT_RIGHT[:, None] * np.pad(legendre.legder(np.eye(MODES)).T, ((0, 0), (0, 1))) / _AT_RIGHT


def likely_busy(servers: int, least_load: float, most_load: float) -> np.ndarray:
    """The numbers of busy servers short of all that a state holds, given the range of the load at no wait.

    With unlimited servers the number would be Poisson, so those over ten standard deviations out have no
    probability to speak of. The last is always one short of all. The ends are rounded, so that nearby prices
    share a matrix.
    """
    low, high = min(least_load, 1) * servers, min(most_load, 1) * servers
    low, high = 32 * math.floor((low - 10 * low**0.5) / 32), 32 * math.ceil((high + 10 * high**0.5 + 32) / 32)
    return np.append(np.arange(max(low, 0), min(high, servers - 1)), servers - 1)


class Forward:
    """The parts of the equation's matrix that do not depend on the load."""

    def __init__(self, mesh: Mesh, busy: np.ndarray) -> None:
        """`busy` is from `likely_busy`."""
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
        """The state's rate of change under each of these upward flows. Nothing passes the last edge."""
        above = np.pad(at_edges[:, 1:], ((0, 0), (0, 1)))
        modes = inside @ _SLOPES.T + at_edges[..., None] * _AT_LEFT - above[..., None] * _AT_RIGHT
        idle = np.zeros((len(modes), self.busy.size))
        idle[:, -1] = -at_edges[:, 0]
        return np.hstack([idle, modes.reshape(len(modes), -1)])

    def mass(self, modes: int) -> np.ndarray:
        """A state with this many modes in a cell, times this, is its total probability."""
        return self._parts(modes)[3]

    def drained(self, modes: int, time: float) -> np.ndarray:
        """The `exponential` for a closed period, with one more entry of the state that stays as it is."""
        if (modes, time) not in self._drained:
            matrix = np.pad(self._parts(modes)[0] * time, (0, 1))
            self._drained[modes, time] = np.concatenate([exponential(matrix[None]), 0 * matrix[None]])
        return self._drained[modes, time]

    def generators(self, at_zero: np.ndarray, products: np.ndarray, modes: int) -> np.ndarray:
        """For each period, the matrix A of d(state)/dt = state·A.

        `at_zero` is each period's load on an idle server, and `products` [period, cell, mode, mode] the mean
        of its load times two modes. All have a first axis for the value and its derivative.
        """
        draining, arriving, joining, _ = self._parts(modes)
        matrices = at_zero[..., None, None] * arriving
        matrices[0] += draining
        matrices[..., self.busy.size :, :] += (products[..., :modes, :] @ joining).reshape(
            *at_zero.shape, -1, len(arriving)
        )
        return matrices

    def _parts(self, modes: int) -> tuple[np.ndarray, ...]:
        if modes not in self._by_modes:
            mode = np.append(np.zeros(self.busy.size), np.tile(np.arange(MODES), self.cells))
            block = np.ix_(kept := np.flatnonzero(mode < modes), kept)
            joining, mass = self._joining[:, :, kept].copy(), 1.0 * (mode[kept] == 0)
            self._by_modes[modes] = self._draining[block], self._arriving[block], joining, mass
        return self._by_modes[modes]
