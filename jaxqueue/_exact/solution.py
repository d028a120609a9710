"""What `solve` returns."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from jaxqueue._errors import warn
from jaxqueue._exact.profit_curve import profit_line
from jaxqueue._exact.waits import Distribution, Waits
from jaxqueue._model.price import Tariff
from jaxqueue._model.queue import Queue, objective_name
from jaxqueue._model.timetable import Timetable, periods_of
from jaxqueue._result import FIGURES, Period, Result, Row, fields, period_rows

_SHARES = (0.5, 0.9, 0.95, 0.99)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution(Result):
    """A queue's long-run figures at one price.

    Attributes:
        price: The price, tariff or timetable that was given, or else the most profitable one.
        revenue: Payments per unit time.
        profit: Revenue less holding and server costs.
        gradient: Of profit in `wrt`; in a tariff or a timetable, in each of its numbers.
        throughput: Customers who join per unit time.
        joining_fraction: The share of potential customers who join.
        mean_wait: Of those who join. None if nobody does, or if it is infinite.
        utilization: The share of the time that a server is busy.
        error: An estimate, meant to err high, of the largest relative error in revenue, throughput,
            joining fraction, mean wait and utilization.
        on_bound: "min" or "max" if the best price, or one of the best prices, lies on that bound.
        flat: For a best tariff or timetable, the solution at the best flat price.
        gain: For a best tariff or timetable, its profit less that of `flat`.
        warnings: The messages of the warnings that were raised.
        abandonment: Of those who would join at this price with no wait, the share whom the wait puts off.
        service_level: Of the same customers, the share who join and wait at most `within`.
        periods: Under a timetable, each period's `start`, `arrival_rate`, `price` and figures.
    """

    price: float | Tariff | Timetable
    revenue: float
    profit: float
    gradient: float | np.ndarray
    throughput: float
    joining_fraction: float
    mean_wait: float | None
    utilization: float
    error: float
    on_bound: str | None
    flat: "Solution | None"
    gain: float | None
    warnings: tuple[str, ...]
    _queue: Queue = dataclasses.field(repr=False)
    abandonment: float | None = None
    service_level: float | None = None
    within: float | None = None
    wrt: str = "price"
    periods: tuple[Period, ...] | None = None

    _headline: ClassVar = ("price", "profit", "gradient", "mean_wait", "service_level")

    def wait_cdf(self, wait: ArrayLike) -> np.ndarray:
        """The share of those who join that wait at most this long, to 1e-5 or with a warning."""
        waits = np.asarray(wait, float)
        if np.isnan(waits).any():
            raise ValueError("wait must be a number; got NaN.")
        return self._waits.cdf(waits)[()]

    def wait_quantile(self, share: ArrayLike) -> np.ndarray:
        """The shortest wait that this share of those who join do not exceed: the inverse of `wait_cdf`."""
        shares = np.asarray(share, float)
        if not np.all((shares >= 0) & (shares < 1)):
            raise ValueError(f"share must be at least 0 and below 1; got {share!r:.80}.")
        return self._waits.quantile(shares)[()]

    @functools.cached_property
    def _waits(self) -> Waits:
        waits = Distribution(self._queue, self.price)
        if not waits.is_accurate:
            warn(f"The distribution of the wait is only good to about {waits.error:.1g}.")
        return waits.overall

    def _rows(self) -> Iterator[Row]:
        return period_rows(self, self._summary())

    def _summary(self) -> Row:
        gain = self.flat and {
            "flat_price": self.flat.price,
            "flat_profit": self.flat.profit,
            "gain": self.gain,
        }
        waits = {f"{q:g}": float(self.wait_quantile(q)) for q in _SHARES} if self.throughput else None
        first = fields(self, "price", *FIGURES[:-2], "error")
        return first | (gain or {}) | {"wait_quantiles": waits} | fields(self, *FIGURES[-2:])

    def _draw(self) -> Any:
        from jaxqueue._plots.cycle import over_the_cycle
        from jaxqueue._plots.figures import solution

        if periods := periods_of(self._queue.arrival_rate, self.price):
            return over_the_cycle(self, periods.cycle, self.flat.price if self.flat else None)
        line = profit_line(self._queue, self._context) if self._context and not self.flat else None
        return solution(self, objective_name(self._queue), line, float(self._queue.service.mean))
