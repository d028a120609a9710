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
from jaxqueue._model.joining.faults import NAMES, NO_SLOPE, Inspection
from jaxqueue._model.parameters import price_bounds, whole
from jaxqueue._model.price import Price, Tariff, as_price, describe, entry_names, for_users
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue
from jaxqueue._model.service.keys import require_pathwise
from jaxqueue._model.timetable import Timetable, periods_of
from jaxqueue._model.variable import PRICE, Variable, variable_of
from jaxqueue._model.vetting import inspected, mesh_like, range_prices, refuse, tuned, vet
from jaxqueue._numerics.uniforms import key_words
from jaxqueue._result import Result, Row, fields
from jaxqueue._simulation.estimation.tails import tail_doubts
from jaxqueue._simulation.runs import is_closed
from jaxqueue._simulation.warmup import settling_customers
from jaxqueue._tables.single import stack
from jaxqueue._validation.assumptions import Assumption, assess
from jaxqueue._validation.cycle_routes import compare_over_cycles
from jaxqueue._validation.paths import Evidence, Plan, gather, gather_briefly, trial_values
from jaxqueue._validation.routes import ROUNDING, Gradient, compare, find_routes

_MOST_CUSTOMERS = 3 * 10**7  # over all replications, since their paths are kept
_MOST_CELLS = 2 * 10**7  # customers × servers × prices that reverse mode holds at once
_BRIEF_CELLS = 5 * 10**5  # so few, over all replications, run in less time than optimising takes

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
        """What tells the entries of a gradient apart, if it has several."""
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
        price, words = as_price(price), key_words(key)
        customers = whole("customers", customers, 100, _MOST_CUSTOMERS)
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
        if periods_of(queue.arrival_rate, price):
            gradients, run = compare_over_cycles(
                queue, price, key, variable, derivative, customers, replications
            )
            assumptions = assess(queue, price, key, bounds, None, None, variable == PRICE)
            passed = all(gradient.agrees for gradient in gradients.values())
            return Check(
                for_users(price),
                passed,
                gradients,
                assumptions,
                None,
                run.customers,
                replications,
                run.warmup,
                variable.name,
            )
        warmup = -(-settling_customers(queue, price) // 500) * 500  # rounded, so that it seldom recompiles
        cells = (warmup + customers) * queue.servers * np.size(variable.value(queue, price))
        if replications * (warmup + customers) > _MOST_CUSTOMERS or cells > _MOST_CELLS:
            raise ValueError(
                f"Paths are kept whole, and {replications:,} of {customers:,} customers after a warm-up of "
                f"{warmup:,} would not fit. Ask for fewer, or check at a price with a shorter queue."
            )
        lanes = max(
            n for n in range(1, 65) if replications % n == 0 and (n == 1 or 16 * n * cells <= _MOST_CELLS)
        )
        trials = trial_values(variable.value(queue, price))
        found, meshes = _inspect(queue, price, variable, trials)
        # A score misses what a moving jump does, and the density of a service time is not known.
        moves = found and variable.in_joining is not None and found.moving_jump[variable.in_joining]
        plan = Plan(
            variable, customers, warmup, lanes, not moves and variable.section not in ("service", "costs")
        )
        numbers = np.arange(replications, dtype=np.uint32)
        gatherer = gather_briefly if replications * cells <= _BRIEF_CELLS else gather
        gathered = gatherer(queue, price, trials, meshes, words, numbers, plan)
        evidence, (exponentials, services), constants = jax.device_get(gathered)
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(evidence)):
            raise ValueError(f"At {describe(price)} a derivative in {variable.name} is not finite.")
        routes = find_routes(
            queue, price, variable, evidence, (-np.expm1(-exponentials), services), derivative
        )
        gradients = compare(queue, price, variable, evidence, constants, routes, derivative)
        assumptions = assess(queue, price, key, bounds, evidence, found and found.faults, variable == PRICE)
    miss = (
        None
        if queue.joining.is_tabulated(price)
        else _closed_form_error(queue, price, evidence, exponentials)
    )
    passed = all(gradient.agrees for gradient in gradients.values()) and (miss or 0) < ROUNDING
    shown = for_users(price)
    return Check(shown, passed, gradients, assumptions, miss, customers, replications, warmup, variable.name)


def _inspect(
    queue: Queue, price: Price, variable: Variable, trials: np.ndarray
) -> tuple[Inspection | None, Any]:
    """H at the variable's value, and a mesh for each of its trial values; neither if H has a closed form."""
    if not queue.joining.is_tabulated(price):
        return None, None
    found, which = inspected(queue.joining, price), variable.in_joining
    if which is None:
        return found, stack([found.mesh] * len(trials))
    refuse(price, [(found.faults.no_slope[which], NO_SLOPE.format(NAMES[which]))])
    moved = [variable.put(queue, price, x.reshape(np.shape(variable.value(queue, price)))) for x in trials]
    return found, stack([mesh_like(found.mesh, queue.joining, price) for queue, price in moved])


def _closed_form_error(queue: Queue, price: Price, evidence: Evidence, exponentials: np.ndarray) -> float:
    """Λ times the integral of H while the wait drains is the exponential drawn, or less if it hits 0."""
    waits, before = evidence.waits[:16, 0, 1:], evidence.waits[:16, 1, :-1]
    points, weights = np.polynomial.legendre.leggauss(12)
    edges = np.append(0, 2.0 ** np.arange(-24, 1))  # finest where H is highest
    shares = (edges[:-1, None] + np.diff(edges)[:, None] * (1 + points) / 2).ravel()
    values = probe(queue.joining, price, waits[..., None] + (before - waits)[..., None] * shares).values
    used = queue.arrival_rate * (before - waits) * (values @ np.outer(np.diff(edges), weights / 2).ravel())
    excess = used - exponentials[:16, 1 : evidence.waits.shape[-1]]
    return float(np.max(np.where(waits > 0, np.abs(excess), np.maximum(excess, 0))))
