"""Whether each route to the gradient agrees with forward-mode autodiff, and with the exact answer."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxqueue._estimate import Estimate, plain
from jaxqueue._exact.differences import Differences, has_equation_nearby
from jaxqueue._exact.solver import Solver, default_tolerance
from jaxqueue._model.joining.faults import Faults
from jaxqueue._model.parameters import real
from jaxqueue._model.price import Price, describe, is_function
from jaxqueue._model.queue import Queue
from jaxqueue._model.reward import reward_of
from jaxqueue._model.support import is_solvable
from jaxqueue._model.variable import PRICE, Variable
from jaxqueue._validation.paths import Evidence

SIGMAS = 4.5  # right routes are further apart than this less than once in 10,000 checks
ROUNDING, BIAS = 1e-6, 1e-3  # relative slack between routes on the same path, and between others


@dataclasses.dataclass(frozen=True)
class Gradient(Estimate):
    """One route's gradient of profit."""

    variance: Any
    """The variance for each customer: the squared standard error times the customers counted."""
    error: Any
    """This gradient less the exact one, or None if there is no exact one."""
    agrees: bool
    """Whether it agrees with forward-mode autodiff, which `simulate` and `learn` use."""


class Route(NamedTuple):
    """One route's estimate of the gradient, before it is judged."""

    gradient: Estimate
    agrees: bool | None = None
    """Whether it matches forward mode path by path, or None if only their means can be compared."""


class Comparison(NamedTuple):
    """The judged routes, and what the paths behind them showed."""

    gradients: dict[str, Gradient]
    customers: int
    warmup: int
    evidence: Evidence | None = None
    faults: Faults | None = None
    """The faults that were found in the table of H, or None if H has no table."""
    closed_form_error: float | None = None


def judged(
    queue: Queue,
    price: Price,
    variable: Variable,
    ours: dict[str, Estimate],
    found: dict[str, Route],
    claim: Any,
    customers: int,
    has_exact: bool = True,
) -> dict[str, Gradient]:
    """Returns the routes that were `found`, the exact gradient and the user's claim, each with its verdict.

    A route that has none yet agrees if its mean is close to that in `ours`, the figures by forward mode. Its
    profit is the objective, if there is one. `has_exact` is False if the long run is not what they are about.
    """
    value = variable.value(queue, price)
    # What counts as a small gradient: revenue over the variable, which for the price is the throughput.
    least, money = ours["throughput"].value, ours["revenue"].value
    if reward_of(queue):
        money = abs(ours["profit"].value) + ours["profit"].stderr
    if variable != PRICE or reward_of(queue) or is_function(price):
        least = np.abs(ours["gradient"].value) + (money / np.abs(value).max() if np.any(value) else 0)

    def close(theirs: Estimate, figure: str = "gradient", scale: float = least) -> bool:
        allowed = SIGMAS * np.hypot(theirs.stderr, ours[figure].stderr) + BIAS * scale
        return bool(np.all(np.abs(theirs.value - ours[figure].value) <= allowed))

    exact, zeros = None, plain(np.zeros(np.shape(value)))
    if has_exact and is_solvable(queue, price) and has_equation_nearby(queue, price, variable):
        profit, exact = _exact(queue, price, variable)
        # A wrong path can have the right slope by chance, so its profit must be right too.
        right_profit = close(Estimate(profit, 0), "profit", money)
        found["exact"] = Route(Estimate(exact, zeros), None if right_profit else False)
    if claim is not None and not callable(claim):
        claimed = real("derivative", claim, ndim=np.ndim(zeros))
        if claimed.shape != np.shape(zeros):
            raise ValueError("derivative must have one entry for each of the gradient's.")
        agrees = None if exact is None else bool(np.all(np.abs(claimed - exact) <= BIAS * least))
        found["yours"] = Route(Estimate(plain(claimed), zeros), agrees)
    return {
        name: Gradient(
            g.value,
            g.stderr,
            variance=g.stderr**2 * customers,
            error=None if exact is None else g.value - exact,
            agrees=close(g) if agrees is None else agrees,
        )
        for name, (g, agrees) in found.items()
    }


def _exact(queue: Queue, price: Price, variable: Variable) -> tuple[float, Any]:
    """Returns the exact profit, and its gradient by finite differences."""
    around = Differences(Solver(queue, default_tolerance(queue, price)), price, variable)
    slopes = [slope.value for slope in around.gradient()]
    if not np.all(np.isfinite(slopes)):
        raise ValueError(
            f"The queue has no finite long-run profit around {describe(price)}. Raise the price."
        )
    return around.here.profit, plain(np.reshape(slopes, np.shape(variable.value(queue, price))))
