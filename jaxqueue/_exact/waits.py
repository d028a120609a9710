"""The exact distribution of the wait of those who join, and the service level that follows from it."""

from typing import Any

import numpy as np
from numpy.polynomial import legendre

from jaxqueue._exact.basis.load import NEGLIGIBLE_LOAD
from jaxqueue._exact.basis.polynomials import POINTS, TO_MODES, TO_POWERS, WEIGHTS, horner
from jaxqueue._exact.solver import Solver, solver_type
from jaxqueue._exact.state import UnsolvableError
from jaxqueue._model.description import description_of
from jaxqueue._model.price import Price
from jaxqueue._model.queue import Queue
from jaxqueue._model.reward import without_objective
from jaxqueue._numerics.bracket import Bracket

_NORMS = np.sqrt(2 * np.arange(POINTS) + 1)
# From the modes of a function to those of its integral from the cell's left edge, less the very highest.
_INTEGRATE = legendre.legint(np.diag(_NORMS), lbnd=-1, scl=0.5, axis=1)[:, :POINTS] / _NORMS


class WaitDistribution:
    """The distribution of the wait: an atom at the first edge, then a polynomial on each cell of a mesh."""

    def __init__(self, edges: np.ndarray, unhindered: float, joiners: np.ndarray) -> None:
        """Takes the share of the joiners who join at the first edge, and the share at each node."""
        self._edges, modes = edges, joiners / WEIGHTS @ TO_MODES
        self._below = np.maximum.accumulate(unhindered + np.append(0, np.cumsum(modes[:, 0])))
        self._powers = (modes @ _INTEGRATE @ TO_POWERS).T

    def cdf(self, waits: np.ndarray) -> np.ndarray:
        """Returns the share of the joiners who wait at most this long."""
        inside = np.clip(waits, self._edges[0], self._edges[-1])
        cell = np.searchsorted(self._edges[1:-1], inside, side="right")
        centred = 2 * (inside - self._edges[cell]) / np.diff(self._edges)[cell] - 1
        shares = np.clip(self._within(cell, centred), self._below[cell], self._below[cell + 1])
        return np.where(waits < self._edges[0], 0.0, np.where(waits == np.inf, 1.0, np.minimum(shares, 1)))

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        """Returns the shortest wait that these shares of the joiners do not exceed, by bisection."""
        shares = np.minimum(shares, self._below[-1])
        cell = np.searchsorted(self._below[1:-1], shares)
        bracket = Bracket(-np.ones(shares.shape), np.ones(shares.shape))
        for _ in range(49):
            bracket = bracket.halved(self._within(cell, bracket.middle) < shares)
        waits = self._edges[cell] + (bracket.middle + 1) / 2 * np.diff(self._edges)[cell]
        return np.where(shares <= self._below[0], self._edges[0], waits)

    def _within(self, cell: np.ndarray, centred: np.ndarray) -> np.ndarray:
        """Returns the CDF at a position that runs from -1 to 1 across the cell."""
        return self._below[cell] + horner(self._powers[:, cell], centred)


class ExactWaits:
    """The distributions of the wait at one price: `overall`, and of those who join in each period."""

    def __init__(self, queue: Queue, price: Price) -> None:
        tolerance = solver_type(queue, price).distribution_tolerance
        self._state = state = Solver(without_objective(queue), tolerance, distribution=True)(
            price, gradient=False
        )
        if not state.edges.size:
            raise UnsolvableError("Nobody joins at this price, so the wait has no distribution.")
        self.error, self.is_accurate = state.error, state.error <= 10 * tolerance
        self.throughput = state.throughput
        self.overall = WaitDistribution(state.edges, state.unhindered, state.joiners)

    def in_period(self, index: int) -> WaitDistribution:
        """Returns the distribution of the wait of those who join in one period of the cycle."""
        period = self._state.periods[index]
        return WaitDistribution(self._state.edges, period.unhindered, period.joiners)


def exact_service_level(queue: Queue, price: Price, within: Any) -> float | None:
    """Returns the share who join and wait at most `within`, of those who would join with no wait.

    Returns None if nobody would join even then.
    """
    willing = description_of(queue, price).willing_rate()
    if willing * queue.service.mean <= NEGLIGIBLE_LOAD * queue.servers:
        return None
    waits = ExactWaits(queue, price)
    level = float(waits.overall.cdf(np.asarray(within))) * waits.throughput / willing
    return 1.0 if 1 < level <= 1 + waits.error + 1e-14 else level  # more is real, if H rises with the wait
