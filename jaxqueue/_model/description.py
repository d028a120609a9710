"""One description of a queue at a price, which is the same for every kind of rate and price.

A cycle is a list of periods, each with a length, an arrival rate, and a price that is a function of what a
customer sees: the quoted wait, or the number in the system. A constant queue is one period, and a flat price
is a constant function.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxqueue._model.line import sees_line, typical_counts
from jaxqueue._model.price import Price, prices_by_period
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue
from jaxqueue._model.timetable import Periods, periods_of, periods_over


class Description(NamedTuple):
    """A queue at a price, period by period, in NumPy."""

    queue: Queue
    periods: Periods
    rates: np.ndarray
    """The arrival rate in each period. It is 0 in a closed one."""
    price: Price

    @property
    def follows_clock(self) -> bool:
        """Whether the rate or the price is a timetable, even one of a single period."""
        return periods_of(self.queue.arrival_rate, self.price) is not None

    @property
    def mean_rate(self) -> float:
        """Potential customers per unit time, over the whole cycle."""
        return float(self.rates @ self.periods.shares)

    def counts_with(self, waits: Any) -> Any:
        """Returns the typical number in the system at each of these waits, or 0 if nobody looks at it."""
        if not sees_line(self.queue.joining, self.price):
            return 0.0
        return typical_counts(np.asarray(waits), float(self.queue.service.mean), self.queue.servers)

    def charged(self, waits: Any, counts: Any = None) -> np.ndarray:
        """Returns the price in each period, along a first axis, of customers who see these waits and counts.

        The counts are by default those that go with the waits.
        """
        counts = self.counts_with(waits) if counts is None else counts
        return prices_by_period(self.price, self.periods, waits, counts)

    def charged_while_open(self, waits: Any, counts: Any) -> np.ndarray:
        """Returns the distinct rows of `charged` among the periods in which anybody comes."""
        is_open = self.rates > 0
        return self.charged(waits, counts)[is_open][
            np.unique(self.charged(0.0)[is_open], return_index=True)[1]
        ]

    def chances(self, waits: Any, counts: Any = None) -> np.ndarray:
        """Returns H in each period, along a first axis, for the customers that `charged` is about."""
        counts = self.counts_with(waits) if counts is None else counts
        _, distinct, index = np.unique(self.charged(0.0), return_index=True, return_inverse=True)
        return probe(self.queue.joining, self.charged(waits, counts)[distinct], waits, counts).values[index]

    def willing_rates(self) -> np.ndarray:
        """Returns the rate, in each period, of the customers who would join an empty system."""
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
