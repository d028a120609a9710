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
from jaxqueue._estimate import plain
from jaxqueue._model.case import Case, clock_of, tuned, vetted_case
from jaxqueue._model.parameters import price_bounds, whole
from jaxqueue._model.price import GivenPrice, as_price_or_function, describe, entry_names, for_users
from jaxqueue._model.queue import Queue
from jaxqueue._model.reward import Objective, with_objective
from jaxqueue._model.room import room_for
from jaxqueue._model.service.keys import require_pathwise
from jaxqueue._model.variable import PRICE, variable_of
from jaxqueue._model.vetting import range_prices, vet
from jaxqueue._result import Result, Row, fields
from jaxqueue._simulation.estimation.summary import sums_compensators
from jaxqueue._simulation.estimation.tails import tail_doubts
from jaxqueue._simulation.runs import Request, is_closed
from jaxqueue._validation.assumptions import Assumption, assess
from jaxqueue._validation.mean_routes import compare_means
from jaxqueue._validation.path_routes import MOST_CUSTOMERS, compare_on_paths
from jaxqueue._validation.verdicts import ROUNDING, Gradient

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
    horizon: float | None = None
    """The length of time that the gradient is over, or None if it is for the long run."""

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
        return entry_names(as_price_or_function(self.price)) if self.wrt == PRICE.name else numbered


def check(
    queue: Queue,
    price: GivenPrice,
    key: Array,
    *,
    bounds: tuple[float, float] | None = None,
    derivative: Derivative | ArrayLike | None = None,
    customers: int = CHECK_CUSTOMERS,
    replications: int = CHECK_REPLICATIONS,
    wrt: str | None = None,
    horizon: float | None = None,
    workload: ArrayLike = 0.0,
    time: float = 0.0,
    objective: Objective = None,
) -> Check:
    """Compare routes to the gradient of profit, in float64, and test the paper's assumptions.

    Args:
        bounds: The prices over which to test the assumptions.
        derivative: Your own, to be checked: the gradient that you claim, or a function
            `(price, uniforms, services)` that gives the derivative of each interarrival time on that path
            from an empty queue. The function is only for a flat price's long-run profit.
        wrt: Check the gradient in this and not in the price, as for `simulate`.
        horizon: Check the gradient up to this time, from `workload` and `time`, as for `simulate`.
        objective: Check the gradient of this and not of profit, as for `simulate`.
    """
    with jax.enable_x64():
        queue, price = with_objective(queue, objective), as_price_or_function(price)
        clock = clock_of(time, horizon)
        if horizon is None and np.any(workload):
            raise ValueError("workload needs a horizon: a check of the long run starts empty, and warms up.")
        customers = whole("customers", customers, 100, MOST_CUSTOMERS)
        replications = whole("replications", replications, 16, 10**5)
        vet(queue, [price], clock.has_horizon)
        queue, variable = tuned(queue), variable_of(wrt, queue)
        if variable.section == "service":
            require_pathwise(queue.service, variable.key)
        if bounds is not None:
            vet(queue, range_prices(bounds := price_bounds(bounds)), clock.has_horizon)
        if is_closed(queue, price):
            raise ValueError(f"Nobody joins at {describe(price)}, so there is no path to check. Lower it.")
        for doubt in tail_doubts(queue, price, customers * replications, averages_services=True):
            warn(f"{doubt} So right gradients may seem to disagree.")
        case = Case(queue, price, None, clock=clock, room=room_for(queue, [price], clock.horizon))
        if sums_compensators(case) or case.rewards:
            request = Request(customers, replications, workload=workload, variable=variable)
            found = compare_means(vetted_case(queue, price, variable, clock), key, request, derivative)
        else:
            found = compare_on_paths(case, key, variable, derivative, customers, replications)
        assumptions = assess(
            queue, price, key, bounds, found.evidence, found.faults, variable == PRICE, clock.has_horizon
        )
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
        horizon=plain(clock.horizon),
    )
