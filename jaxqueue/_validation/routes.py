"""Routes to the gradient, each held against forward-mode autodiff."""

import dataclasses
from typing import Any

import numpy as np

from jaxqueue._estimate import Estimate, mean_of, plain
from jaxqueue._exact.differences import Differences
from jaxqueue._exact.steady import Solver, default_tolerance
from jaxqueue._model.parameters import real
from jaxqueue._model.price import Price, describe, for_users
from jaxqueue._model.queue import Queue
from jaxqueue._model.support import is_solvable
from jaxqueue._model.variable import PRICE, Variable
from jaxqueue._simulation.estimation.estimators import estimates
from jaxqueue._simulation.steady.scan import Totals
from jaxqueue._simulation.sums import Sums
from jaxqueue._validation import by_hand
from jaxqueue._validation.paths import Evidence

_SIGMAS = 4.5  # right routes are further apart than this less than once in 10,000 checks
ROUNDING, _BIAS = 1e-6, 1e-3  # relative slack between routes on the same path, and between others


@dataclasses.dataclass(frozen=True)
class Gradient(Estimate):
    """One route's gradient of profit."""

    variance: Any
    """Per customer: the squared standard error times the customers counted."""
    error: Any
    """Less the exact gradient, if there is one."""
    agrees: bool
    """With forward-mode autodiff, which `simulate` and `learn` use."""


Route = tuple[np.ndarray, bool | None]  # the sums' derivatives; whether they agree, if paths can tell


def find_routes(
    queue: Queue, price: Price, variable: Variable, evidence: Any, drawn: tuple, derivative: Any
) -> dict[str, Route]:
    forward, customers = evidence.forward, evidence.d_wait.shape[1]
    # A derivative may be all but 0, as in overload, so its term over the variable is the least scale.
    least = evidence.sums.mean(axis=0) / (np.max(np.abs(value := variable.value(queue, price))) or 1)
    scale = (np.abs(forward).mean(axis=0).max(axis=-1) + least + 1e-300)[:, None]

    def per_customer(*derivatives: np.ndarray) -> Route:
        """From the derivatives of the interarrival times, and perhaps of the waits."""
        sums, agrees = forward.copy(), True
        for term, (theirs, ours) in enumerate(
            zip(derivatives, (evidence.d_interarrival, evidence.d_wait), strict=False)
        ):
            sums[:, term, 0] = theirs[:, -customers:].sum(axis=1)
            agrees &= np.allclose(
                theirs[:, -customers:], ours, rtol=ROUNDING, atol=ROUNDING * scale[term] / customers
            )
        return sums, agrees

    miss = mean_of(evidence.difference - forward)
    routes: dict[str, Route] = {
        "forward": (forward, True),
        "reverse": (evidence.reverse, bool(np.all(np.abs(evidence.reverse - forward) <= ROUNDING * scale))),
        "finite_difference": (
            evidence.difference,
            bool(np.all(np.abs(miss.value) <= _SIGMAS * miss.stderr + _BIAS * scale)),
        ),
    }
    if evidence.score is not None:
        means = evidence.sums.mean(axis=0)[:, None] / customers
        both = evidence.weighted_score - means * evidence.score[:, :, None]
        routes["likelihood_ratio"] = (both[:, np.argmin(both[:, :, 0].var(axis=0).sum(axis=-1))], None)
    if variable == PRICE and by_hand.is_derived(queue, price):
        routes["hand_derived"] = per_customer(*by_hand.recursion(queue, price, *drawn)[1:])
    if callable(derivative):
        if np.ndim(value):
            raise ValueError(
                "Under a tariff, derivative must be the gradient that you claim, not a function."
            )
        theirs = [
            real("derivative's result", derivative(for_users(price), *path), ndim=1)
            for path in zip(*drawn, strict=True)
        ]
        if any(result.shape != drawn[0].shape[1:] for result in theirs):
            raise ValueError("derivative must return one number for each customer.")
        routes["yours"] = per_customer(np.array(theirs))
    return routes


def compare(
    queue: Queue,
    price: Price,
    variable: Variable,
    evidence: Evidence,
    constants: Any,
    routes: dict[str, Route],
    claim: Any,
) -> dict[str, Gradient]:
    (replications, customers), value = evidence.d_wait.shape, variable.value(queue, price)

    def estimates_from(derivatives: np.ndarray) -> dict[str, Estimate]:
        d_totals = Totals(*derivatives.reshape(replications, 3, *np.shape(value)).swapaxes(0, 1))
        sums = Sums(np.full(replications, float(customers)), Totals(*evidence.sums.T), d_totals, *constants)
        return estimates(sums, queue.servers, "paper")

    found = {name: (estimates_from(sums)["gradient"], agrees) for name, (sums, agrees) in routes.items()}
    return judged(
        queue, price, variable, estimates_from(routes["forward"][0]), found, claim, replications * customers
    )


def judged(
    queue: Queue,
    price: Price,
    variable: Variable,
    ours: dict[str, Estimate],
    found: dict[str, tuple[Estimate, bool | None]],
    claim: Any,
    customers: int,
) -> dict[str, Gradient]:
    """The routes `found`, the exact one and the claim, held against `ours` unless judged already."""
    value = variable.value(queue, price)
    # What counts as a small gradient: revenue over the variable, which for the price is the throughput.
    least = ours["throughput"].value
    if variable != PRICE:
        least = np.abs(ours["gradient"].value) + (
            ours["revenue"].value / np.abs(value).max() if np.any(value) else 0
        )

    def close(theirs: Estimate, figure: str = "gradient", scale: float = least) -> bool:
        allowed = _SIGMAS * np.hypot(theirs.stderr, ours[figure].stderr) + _BIAS * scale
        return bool(np.all(np.abs(theirs.value - ours[figure].value) <= allowed))

    exact, zeros = None, plain(np.zeros(np.shape(value)))
    if is_solvable(queue, price):
        profit, exact = _exact(queue, price, variable)
        # A wrong path can have the right slope by chance, so its profit must be right too.
        right_profit = close(Estimate(profit, 0), "profit", ours["revenue"].value)
        found["exact"] = (Estimate(exact, zeros), None if right_profit else False)
    if claim is not None and not callable(claim):
        claimed = real("derivative", claim, ndim=np.ndim(zeros))
        if claimed.shape != np.shape(zeros):
            raise ValueError("derivative must have one entry for each of the gradient's.")
        agrees = None if exact is None else bool(np.all(np.abs(claimed - exact) <= _BIAS * least))
        found["yours"] = (Estimate(plain(claimed), zeros), agrees)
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
    """The exact profit, and its gradient by differences."""
    around = Differences(Solver(queue, default_tolerance(queue, price)), price, variable)
    slopes = [slope.value for slope in around.gradient()]
    if not np.all(np.isfinite(slopes)):
        raise ValueError(
            f"The queue has no finite long-run profit around {describe(price)}. Raise the price."
        )
    return around.here.profit, plain(np.reshape(slopes, np.shape(variable.value(queue, price))))
