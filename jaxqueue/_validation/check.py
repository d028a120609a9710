"""`check`: every route to the gradient side by side, and a verdict."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqueue._defaults import CHECK_CUSTOMERS, CHECK_REPLICATIONS
from jaxqueue._errors import warn
from jaxqueue._model.parameters import price_bounds, whole
from jaxqueue._model.price import Tariff, as_price, describe, entry_names, for_users
from jaxqueue._model.queue import Queue
from jaxqueue._model.service.keys import require_pathwise
from jaxqueue._model.support import Regime, regime_of
from jaxqueue._model.timetable import Timetable
from jaxqueue._model.variable import PRICE, variable_of
from jaxqueue._model.vetting import range_prices, tuned, vet
from jaxqueue._result import Result, Row, fields
from jaxqueue._simulation.estimation.tails import tail_doubts
from jaxqueue._simulation.runs import is_closed
from jaxqueue._validation.assumptions import Assumption, assess
from jaxqueue._validation.cycle_routes import compare_over_cycles
from jaxqueue._validation.path_routes import MOST_CUSTOMERS, compare_on_paths
from jaxqueue._validation.verdicts import ROUNDING, Gradient

_ROUTES = {Regime.STEADY: compare_on_paths, Regime.PERIODIC: compare_over_cycles}

Derivative = Callable[[Any, np.ndarray, np.ndarray], ArrayLike]


@dataclasses.dataclass(frozen=True, repr=False)
class Check(Result):
    """Routes to a gradient side by side, and the paper's assumptions."""

    price: Any
    passed: bool
    """Whether all gradients agree, and any closed form is right. Assumptions do not count against this."""
    gradients: dict[str, Gradient]
    assumptions: dict[str, Assumption]
    closed_form_error: float | None
    """A closed-form inverse's miss of the integral of H, in expected customers; None if there is none."""
    customers: int
    replications: int
    warmup: int
    wrt: str = "price"

    _headline: ClassVar = ("price", "wrt", "passed")

    def _rows(self) -> Iterator[Row]:
        return ({"route": name, **fields(gradient)} for name, gradient in self.gradients.items())

    def _draw(self) -> Any:
        from jaxqueue._plots.gradients import gradients

        return gradients(self, self._entry_names())

    def _entry_names(self) -> list[str]:
        """Returns a name for each entry of the gradient, or no names if it is one number."""
        value = self.gradients["forward"].value
        numbered = [f"entry {i}" for i in range(np.size(value) * np.ndim(value))]
        return entry_names(self.price) if self.wrt == PRICE.name else numbered


def check(
    queue: Queue,
    price: ArrayLike | Tariff | Timetable,
    key: Array,
    *,
    bounds: tuple[float, float] | None = None,
    derivative: Derivative | ArrayLike | None = None,
    customers: int = CHECK_CUSTOMERS,
    replications: int = CHECK_REPLICATIONS,
    wrt: str | None = None,
) -> Check:
    """Compare routes to the gradient of profit, in float64, and test the paper's assumptions.

    Args:
        bounds: The prices over which to test the assumptions.
        derivative: Your own, to be checked: the gradient that you claim, or a function
            `(price, uniforms, services)` that gives the derivative of each interarrival time on that path
            from an empty queue. A tariff or a timetable takes only the former.
        wrt: Check the gradient in this and not in the price, as for `simulate`.
    """
    with jax.enable_x64():
        price = as_price(price)
        customers = whole("customers", customers, 100, MOST_CUSTOMERS)
        replications = whole("replications", replications, 16, 10**5)
        vet(queue, [price])
        queue, variable = tuned(queue), variable_of(wrt, queue)
        if variable.section == "service":
            require_pathwise(queue.service, variable.key)
        if bounds is not None:
            vet(queue, range_prices(bounds := price_bounds(bounds)))
        if is_closed(queue, price):
            raise ValueError(f"Nobody joins at {describe(price)}, so there is no path to check. Lower it.")
        for doubt in tail_doubts(queue, price, customers * replications, averages_services=True):
            warn(f"{doubt} So right gradients may seem to disagree.")
        compare = _ROUTES[regime_of(queue.arrival_rate, price)]
        found = compare(queue, price, key, variable, derivative, customers, replications)
        assumptions = assess(queue, price, key, bounds, found.evidence, found.faults, variable == PRICE)
    all_agree = all(gradient.agrees for gradient in found.gradients.values())
    return Check(
        price=for_users(price),
        passed=all_agree and (found.closed_form_error or 0) < ROUNDING,
        gradients=found.gradients,
        assumptions=assumptions,
        closed_form_error=found.closed_form_error,
        customers=found.customers,
        replications=replications,
        warmup=found.warmup,
        wrt=variable.name,
    )
