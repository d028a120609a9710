"""The distribution of the wait of those who join."""

from typing import Any

import numpy as np
from numpy.polynomial import legendre

from jaxqueue._exact.load import NOBODY, Load, UnsolvableError
from jaxqueue._exact.polynomials import POINTS, TO_MODES, TO_POWERS, WEIGHTS, horner
from jaxqueue._exact.steady import Solver
from jaxqueue._model.description import description_of
from jaxqueue._model.price import Price
from jaxqueue._model.queue import Queue
from jaxqueue._model.timetable import periods_of

_TOLERANCE, _PERIODIC_TOLERANCE = 1e-6, 5e-5
_NORMS = np.sqrt(2 * np.arange(POINTS) + 1)
# From the modes of a function to those of its integral from the cell's left edge, less the very highest.
_INTEGRATE = legendre.legint(np.diag(_NORMS), lbnd=-1, scl=0.5, axis=1)[:, :POINTS] / _NORMS


class Waits:
    """An atom at no wait, then a polynomial on each cell of a mesh that resolves the density itself."""

    def __init__(self, edges: np.ndarray, unhindered: float, joiners: np.ndarray) -> None:
        """From the shares of all joiners who join at the first edge, and at each node."""
        self._edges, modes = edges, joiners / WEIGHTS @ TO_MODES
        self._below = np.maximum.accumulate(unhindered + np.append(0, np.cumsum(modes[:, 0])))
        self._powers = (modes @ _INTEGRATE @ TO_POWERS).T

    def cdf(self, waits: np.ndarray) -> np.ndarray:
        inside = np.clip(waits, self._edges[0], self._edges[-1])
        cell = np.searchsorted(self._edges[1:-1], inside, side="right")
        centred = 2 * (inside - self._edges[cell]) / np.diff(self._edges)[cell] - 1
        shares = np.clip(self._within(cell, centred), self._below[cell], self._below[cell + 1])
        return np.where(waits < self._edges[0], 0.0, np.where(waits == np.inf, 1.0, np.minimum(shares, 1)))

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        shares = np.minimum(shares, self._below[-1])
        cell = np.searchsorted(self._below[1:-1], shares)
        centred = np.zeros(shares.shape)
        for step in 0.5 ** np.arange(1, 50):
            centred += np.where(self._within(cell, centred) < shares, step, -step)
        waits = self._edges[cell] + (centred + 1) / 2 * np.diff(self._edges)[cell]
        return np.where(shares <= self._below[0], self._edges[0], waits)

    def _within(self, cell: np.ndarray, centred: np.ndarray) -> np.ndarray:
        return self._below[cell] + horner(self._powers[:, cell], centred)


class Distribution:
    """The waits of all who join at a price, and of those who join in each period of a timetable."""

    def __init__(self, queue: Queue, price: Price) -> None:
        tolerance = _PERIODIC_TOLERANCE if periods_of(queue.arrival_rate, price) else _TOLERANCE
        solver = Solver(queue, tolerance, distribution=True)
        self._state = state = solver(price, gradient=False)
        if solver.mesh is None:
            raise UnsolvableError("Nobody joins at this price, so the wait has no distribution.")
        self.error, self.is_accurate = state.error, state.error <= 10 * tolerance
        self._edges = solver.mesh.edges * Load(queue, price).unit
        self.throughput, self.overall = state.throughput, Waits(self._edges, state.unhindered, state.joiners)

    def in_period(self, period: int) -> Waits:
        cycle = self._state.cycle
        flow = cycle.flow[period]
        return Waits(self._edges, cycle.at_zero[period] / flow, cycle.joiners[period] / flow)


def exact_service_level(queue: Queue, price: Price, within: Any) -> float | None:
    """Of those who would join with no wait, if any, the share who join and wait at most `within`."""
    if (
        willing := description_of(queue, price).willing_rate()
    ) * queue.service.mean <= NOBODY * queue.servers:
        return None
    waits = Distribution(queue, price)
    level = float(waits.overall.cdf(np.asarray(within))) * waits.throughput / willing
    return 1.0 if 1 < level <= 1 + waits.error + 1e-14 else level  # more is real, if H rises with the wait
