"""Revenue near its maximum under a timetable, as a quadratic in the logs of the prices."""

import numpy as np

from jaxqueue._estimate import Estimate
from jaxqueue._exact.steady import Solver
from jaxqueue._fitting.steady_price import solvable
from jaxqueue._logs.log import Floats
from jaxqueue._model.price import Price, entries, with_entries
from jaxqueue._model.queue import Queue

TOLERANCE = 1e-4
_STEP = 0.01  # in the log of a price


class Peak:
    """That of the `solvable` queue at a timetable of prices. Prices with the same label move together."""

    def __init__(self, queue: Queue, price: Price, labels: np.ndarray) -> None:
        self._price, self._ties = price, np.eye(labels.max() + 1)[:, labels]
        self._first = Solver(solvable(queue), TOLERANCE)
        self._first(price)  # which chooses the mesh that all others keep
        solver = self._solver(queue)
        centre, *moved = (self._gradient(solver, step) for step in (0.0, *_STEP * self._ties))
        hessian = self._ties @ (np.array(moved) - centre).T / _STEP
        self._newton = -self._ties.T @ np.linalg.solve(hessian, self._ties)  # from the gradient to the step

    def shift(self, queue: Queue) -> Floats:
        """How far the log of each price is from its best in a nearby queue."""
        return self._newton @ self._gradient(self._solver(queue), 0.0)

    def step(self, prices: Floats, gradient: Estimate) -> Estimate:
        """Newton's step in the logs of these prices, from a simulated gradient in them."""
        weights = self._newton * prices
        return Estimate(weights @ gradient.value, np.sqrt(weights**2 @ gradient.stderr**2))

    def _solver(self, queue: Queue) -> Solver:
        is_alike = queue.servers == self._first.queue.servers
        return Solver(solvable(queue), TOLERANCE, like=self._first if is_alike else None)

    def _gradient(self, solver: Solver, step: Floats | float) -> Floats:
        prices = entries(self._price) * np.exp(step)
        return solver(with_entries(self._price, prices)).gradient * prices
