"""The load that customers put on the servers at one price, as a function of the workload that they see."""

from typing import NamedTuple

import numpy as np

from jaxqueue._model.price import Price, Tariff, entries
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue

FOREVER = 2.0**40  # in mean service times: the wait at which `vet` judges stability


class UnsolvableError(ValueError):
    """There is no steady state at this price, or none that the solver can compute."""


class Loads(NamedTuple):
    values: np.ndarray
    slopes: np.ndarray  # in the price that is quoted


class Demand:
    """Λ·H·E[S] / c, with workloads in units of E[S] / c: all servers together then work at rate 1."""

    def __init__(self, queue: Queue, price: Price) -> None:
        self.queue, self.price = queue, price
        self.unit = float(queue.service.mean) / queue.servers
        self.full = float(queue.arrival_rate) * self.unit  # the load if everyone joined
        self.prices = np.atleast_1d(np.asarray(entries(price), float))
        self.knots = np.array(price.waits) / self.unit if isinstance(price, Tariff) else np.zeros(1)

    def quoted(self, workloads: np.ndarray) -> np.ndarray:
        return np.interp(workloads, self.knots, self.prices)

    def by_knot(self, workloads: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """Sums of `amounts`, each shared between the two knots that set the price at its workload."""
        if self.knots.size == 1:
            return np.array([amounts.sum()])
        position = np.interp(workloads, self.knots, np.arange(self.knots.size))
        below = np.minimum(position.astype(int), self.knots.size - 2)
        upper = amounts * (position - below)
        return np.bincount(below, amounts - upper, self.knots.size) + np.bincount(
            below + 1, upper, self.knots.size
        )

    def __call__(self, workloads: np.ndarray, markup: np.ndarray | float = 0.0) -> Loads:
        prices = np.maximum(self.quoted(workloads) + markup, 0)
        values, slopes = probe(self.queue.joining, prices, workloads * self.unit)
        # An H that overflows to NaN does so at waits beyond any that `vet` has passed.
        return Loads(self.full * np.fmax(values, 0), self.full * slopes)
