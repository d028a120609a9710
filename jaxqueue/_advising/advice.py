"""What `advise` returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

from jaxqueue._estimate import Estimate
from jaxqueue._result import Result, Row, fields, if_asked


@dataclasses.dataclass(frozen=True, repr=False)
class Advice(Result):
    """What to charge next, by a learner replayed over a log."""

    price: Any
    """The latest price in the log."""
    gradient: Estimate | None
    """The gradient of profit at that price, from the customers since it was set. None if there are none."""
    next_price: Any
    """What to charge now. While the latest window is unfinished, that is `price`."""
    ready: bool
    """Whether the log's last customer closed a window; under a timetable, whether its last cycle did."""
    pending_price: Any
    """While the window is unfinished, what the last finished one advised, if that was not charged."""
    customers: int
    """The number of customers behind the gradient."""
    timeout: float | None
    """If nobody joins for this long after the last customer, the learner would cut the price."""
    origin: float
    """When the queue was taken to be empty."""
    warnings: tuple[str, ...]
    best_price: Any = None
    """For "blind", whose next price is a trial: the best so far. None until the price has been varied."""
    best_price_range: tuple[Any, ...] | None = None
    """The prices two standard errors below and above `best_price`, between which the best probably lies."""

    _headline: ClassVar = ("price", "gradient", "next_price", "ready", "pending_price", "best_price")

    def _rows(self) -> Iterator[Row]:
        yield fields(self, *self._headline[:-1], "customers", "best_price") | if_asked(
            self, "best_price_range"
        )

    def _draw(self) -> Any:
        from jaxqueue._plots.runs import advice

        return advice(self._context, self.next_price, self.best_price)
