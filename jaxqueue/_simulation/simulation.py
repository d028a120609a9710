"""What `simulate` and `sweep` return."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxqueue._estimate import Estimate
from jaxqueue._exact.profit_curve import profit_line
from jaxqueue._model.price import as_price_or_function, is_function, price_range
from jaxqueue._model.queue import Queue, differences
from jaxqueue._model.reward import objective_name
from jaxqueue._model.timetable import periods_over
from jaxqueue._result import (
    LATER_FIGURES,
    MAIN_FIGURES,
    Period,
    Result,
    Row,
    fields,
    if_asked,
    maximised,
    period_rows,
)
from jaxqueue._simulation.estimation.estimators import estimates
from jaxqueue._simulation.pure import replay
from jaxqueue._simulation.sums import RunSums


class Origin(NamedTuple):
    """What a result keeps of its run: enough to draw it, and to resample whatever is computed from it."""

    queue: Queue
    words: np.ndarray  # the bits of the key
    sums: RunSums | None  # in a few groups; None if nobody joins
    workload: Any  # at the start
    time: Any  # at which a timetable's cycle then stood


@dataclasses.dataclass(frozen=True, repr=False)
class Simulation(Result):
    """Figures at one price, in the long run or up to a horizon.

    A figure that is undefined, or was not asked for, is None.
    """

    price: Any
    revenue: Estimate
    profit: Estimate
    gradient: Estimate | None
    """The gradient in `wrt` of profit, or of the `objective`. It has an entry for each number of a price."""
    throughput: Estimate
    joining_fraction: Estimate
    mean_wait: Estimate | None
    """The mean wait before service of those who join."""
    utilization: Estimate
    estimator: str
    customers: int
    replications: int
    warmup: int
    """Customers left out at the start of each replication."""
    warnings: tuple[str, ...]
    abandonment: Estimate | None = None
    """Of those who would join at this price with no wait, the share whom the wait puts off."""
    service_level: Estimate | None = None
    """Of those who would join at this price with no wait, the share who join and wait at most `within`."""
    within: float | None = None
    wrt: str = "price"
    queue: int = 0
    """In a sweep over a list of queues, the place in that list of this row's queue."""
    cycles: int | None = None
    """Under a timetable, the cycles counted in each replication. `customers` and `warmup` are then means."""
    periods: tuple[Period, ...] | None = None
    """Under a timetable, each period's `start`, `arrival_rate`, `price` and figures."""
    objective: Estimate | None = None
    """What the argument `objective` names, per unit time."""
    horizon: float | None = None
    """The length of time that the figures are over, or None if they are for the long run."""
    mean_waiting: Estimate | None = None
    """The mean number waiting, over time."""
    wait_quantiles: dict[str, Estimate] | None = None
    """The `quantiles` of the wait of those who join, by their shares, as in `wait_quantiles["0.95"]`."""

    _headline: ClassVar = ("price", "profit", "objective", "gradient", "mean_wait", "service_level")

    def _without_group(self, group: int) -> "Simulation":
        """Returns the result with its profit and gradient from all but one group, for a jackknife."""
        queue, sums = self._context.queue, self._context.sums
        if sums is None:
            return self
        found = estimates(sums.without(group), queue.servers, self.estimator)
        return dataclasses.replace(self, profit=found["profit"], gradient=found.get("gradient"))

    def _rows(self) -> Iterator[Row]:
        return period_rows(self, self._summary())

    def _summary(self) -> Row:
        return (
            fields(self, "price", *MAIN_FIGURES, "estimator", *LATER_FIGURES)
            | if_asked(self, "objective")
            | if_asked(self, "wait_quantiles")
        )

    def _draw(self) -> Any:
        from jaxqueue._plots.cycle import over_the_cycle
        from jaxqueue._plots.figures import sample_path

        queue, words, _, workload, time = self._context
        periods = periods_over(queue.arrival_rate, self.price)
        if self.periods and len(self.periods) == len(periods):
            return over_the_cycle(self, periods.cycle)
        uniforms = np.random.default_rng(words).uniform(1e-9, 1, (2, 100 + 5 * queue.servers))
        services = queue.service.sampler()(uniforms[1])
        path = self.mean_wait and replay(queue, self.price, uniforms[0], services, workload, time=time)
        return sample_path(self, path, float(np.min(workload)), queue.servers)


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep(Result):
    """Simulations on common random numbers."""

    rows: tuple[Simulation, ...]
    best_price: Any
    """The price of the row with the highest estimated profit, or objective."""

    def __repr__(self) -> str:
        return f"Sweep({len(self.rows)} rows, best: {max(self.rows, key=lambda row: maximised(row).value)!r})"

    def _rows(self) -> Iterator[Row]:
        """Yields a row for each price. With several queues it also has what tells them apart."""
        own = differences(queues := self._context)
        for row in self.rows:
            yield dict(row._summary()) | ({"queue": row.queue, **own[row.queue]} if len(queues) > 1 else {})

    def _draw(self) -> Any:
        from jaxqueue._plots.figures import sweep

        queues, prices = self._context, [price_range(as_price_or_function(row.price))[1] for row in self.rows]
        if len(queues) == 1:
            is_comparable = self.rows[0].horizon is None and not is_function(
                as_price_or_function(self.rows[0].price)
            )
            line = profit_line(queues[0], (min(prices), max(prices))) if is_comparable else None
            return sweep(self, ("price", prices), objective_name(queues[0]), line)
        own = differences(queues)
        name = next(iter(own[0]), "")
        is_numeric = len(own[0]) == 1 and all(isinstance(row.get(name), int | float) for row in own)
        axis = (name, [row[name] for row in own]) if is_numeric else ("queue", range(len(queues)))
        return sweep(
            self, axis, objective_name(queues[0]) if self.rows[0].objective else "profit per unit time", None
        )
