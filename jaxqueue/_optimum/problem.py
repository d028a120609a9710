"""What a search for the best price is asked: the queue, the range, the kind of price, and any target."""

from typing import Any, NamedTuple

import numpy as np

from jaxqueue._model.parameters import real
from jaxqueue._model.price import Price, entries
from jaxqueue._model.queue import Queue


class ServiceTarget(NamedTuple):
    """The wait that the service level is about, and the least service level that a price must give.

    Either may be None: with `within` alone the service level is reported, but not required.
    """

    within: float | None = None
    service_level: float | None = None

    def is_met(self, level: float | None) -> bool:
        """Returns whether this service level is high enough. It is None if nobody joins."""
        return self.service_level is None or (level is not None and level >= self.service_level)

    def __str__(self) -> str:
        return f"a service level of {self.service_level:g} within {self.within:g}"


NO_TARGET = ServiceTarget()


def target_of(within: Any, service_level: Any) -> ServiceTarget:
    """Returns the target that a user's `within` and `service_level` describe, or refuses them."""
    if service_level is not None:
        service_level = float(real("service_level", service_level, above=0))
        if service_level >= 1:
            raise ValueError(f"service_level must be a share below 1, such as 0.8; got {service_level:g}.")
        if within is None:
            raise ValueError("service_level needs within, the wait that it is about.")
    return ServiceTarget(None if within is None else float(real("within", within, least=0)), service_level)


class PriceProblem(NamedTuple):
    """A queue whose most profitable price is wanted, among those within the bounds that meet the target."""

    queue: Queue
    bounds: tuple[float, float]
    form: Price
    """Any price of the kind that is wanted. Only its waits or starts matter, and not its entries."""
    target: ServiceTarget

    @property
    def is_scalar(self) -> bool:
        """Whether one number is to be chosen, and not a vector of them."""
        return not np.ndim(entries(self.form))
