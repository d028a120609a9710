"""The load that customers put on the servers at one price, as a function of the workload that they see."""

import math
from typing import NamedTuple

import numpy as np

from jaxqueue._model.price import Price, entries, knots
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue, mean_rate

FOREVER = 2.0**40  # in mean service times: the wait at which `vet` judges stability
NOBODY = 1e-150  # a smaller load on an empty queue counts as none


class UnsolvableError(ValueError):
    """There is no steady state at this price, or none that the solver can compute."""


class Loads(NamedTuple):
    values: np.ndarray
    slopes: np.ndarray  # in the price that is quoted; NaN where there is none
    branches: np.ndarray


class Load:
    """Λ·H·E[S] / c, with workloads in units of E[S] / c: all servers together then work at rate 1.

    A flat price is a tariff with one knot.
    """

    def __init__(self, queue: Queue, price: Price) -> None:
        self.queue, self.price = queue, price
        self.unit = float(queue.service.mean) / queue.servers
        self.full = mean_rate(queue) * self.unit  # the load if everyone joined
        self.prices = np.atleast_1d(np.asarray(entries(price), float))
        self.knots = np.array(knots(price) or [0.0]) / self.unit

    def __call__(self, workloads: np.ndarray) -> Loads:
        return self.at(np.maximum(np.interp(workloads, self.knots, self.prices), 0), workloads)

    def at(self, prices: np.ndarray, workloads: np.ndarray) -> Loads:
        """At these prices, and not its own."""
        values, slopes, branches = probe(self.queue.joining, prices, workloads * self.unit)
        # An H that overflows to NaN does so at waits beyond any that `vet` has passed.
        return Loads(self.full * np.fmax(values, 0), self.full * np.where(values >= 0, slopes, 0), branches)

    def discount(self, workloads: np.ndarray | float) -> np.ndarray:
        """The price quoted with these workloads, less that of the last knot."""
        return np.asarray(np.interp(workloads, self.knots, self.prices - self.prices[-1]))

    def by_knot(self, workloads: np.ndarray, first: float, amounts: np.ndarray, final: float) -> np.ndarray:
        """Totals by the knot that sets the price, of amounts at the first workload, the next, and ∞."""
        count, amounts = self.knots.size, np.append(first, amounts)
        if count == 1:
            return np.array([amounts.sum() + final])
        position = np.interp(workloads[: amounts.size], self.knots, np.arange(count))
        below = np.minimum(position.astype(int), count - 2)
        upper = amounts * (position - below)
        totals = np.bincount(below, amounts - upper, count) + np.bincount(below + 1, upper, count)
        return totals + final * (np.arange(count) == count - 1)

    def idle_odds(self, load: float) -> tuple[float, float]:
        """Erlang's log of P(a server is free) / P(exactly one is), and minus its slope in log load."""
        if (servers := self.queue.servers) == 1:
            return 0.0, 0.0
        logs = np.append(0, np.cumsum(np.log(np.arange(servers - 1, 0, -1) / servers) - math.log(load)))
        weights = np.exp(logs - logs.max())
        return logs.max() + math.log(weights.sum()), weights @ np.arange(servers) / weights.sum()
