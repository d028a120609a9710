"""One description of a queue at a price, which is the same for every kind of rate and price.

A cycle is a list of periods, each with a length, an arrival rate, and a price that is a function of the
quoted wait. A constant queue is one period, and a flat price is a constant function.
"""

from typing import NamedTuple

import numpy as np

from jaxqueue._model.price import Price, prices_by_period
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue
from jaxqueue._model.timetable import Periods, periods_over


class Description(NamedTuple):
    """A queue at a price, period by period, in NumPy."""

    queue: Queue
    periods: Periods
    rates: np.ndarray
    """The arrival rate in each period. It is 0 in a closed one."""
    price: Price

    @property
    def mean_rate(self) -> float:
        """Potential customers per unit time, over the whole cycle."""
        return float(self.rates @ self.periods.shares)

    def charged(self, waits: np.ndarray | float) -> np.ndarray:
        """Returns the price in each period, along a first axis, of customers who are quoted these waits."""
        return prices_by_period(self.price, self.periods, waits)

    def chances(self, waits: np.ndarray | float) -> np.ndarray:
        """Returns H in each period, along a first axis, for customers who are quoted these waits."""
        charged = self.charged(waits)
        _, distinct, index = np.unique(self.charged(0.0), return_index=True, return_inverse=True)
        return probe(self.queue.joining, charged[distinct], waits).values[index]

    def willing_rates(self) -> np.ndarray:
        """Returns the rate, in each period, of the customers who would join if they did not have to wait."""
        return np.where(self.rates > 0, self.rates * self.chances(0.0), 0)

    def willing_rate(self) -> float:
        """Returns the mean of `willing_rates` over the cycle."""
        return float(self.willing_rates() @ self.periods.shares)

    def mean_loads(self, waits: np.ndarray) -> np.ndarray:
        """Returns the cycle's mean rate of joining at each of these waits, over the rate of service."""
        joining = (self.rates * self.periods.shares) @ np.fmax(self.chances(waits), 0)
        return joining * float(self.queue.service.mean) / self.queue.servers


def description_of(queue: Queue, price: Price) -> Description:
    """Returns the description of a queue and a price whose numbers are not traced."""
    periods = periods_over(queue.arrival_rate, price)
    rates = np.asarray(periods.rates(queue.arrival_rate), float)
    return Description(queue, periods, rates, price)
