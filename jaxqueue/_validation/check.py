"""`check`: every route to the gradient side by side, and a verdict."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqueue._model.parameters import price_bounds, whole
from jaxqueue._model.price import Price, Tariff, as_price, describe, entries, for_users
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue
from jaxqueue._model.vetting import range_prices, vet, vet_for_simulation
from jaxqueue._numerics.uniforms import key_words
from jaxqueue._simulation.simulate import is_closed
from jaxqueue._simulation.warmup import settling_customers
from jaxqueue._validation.assumptions import Assumption, assess
from jaxqueue._validation.paths import Evidence, gather
from jaxqueue._validation.routes import ROUNDING, Gradient, compare, find_routes

CUSTOMERS, REPLICATIONS = 5000, 64
_MOST_CUSTOMERS = 3 * 10**7  # over all replications, since their paths are kept
_MOST_CELLS = 2 * 10**7  # customers × servers × prices that reverse mode holds at once

Derivative = Callable[[Any, np.ndarray, np.ndarray], ArrayLike]


@dataclasses.dataclass(frozen=True)
class Check:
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


def check(
    queue: Queue,
    price: ArrayLike | Tariff,
    key: Array,
    *,
    bounds: tuple[float, float] | None = None,
    derivative: Derivative | ArrayLike | None = None,
    customers: int = CUSTOMERS,
    replications: int = REPLICATIONS,
) -> Check:
    """Compare routes to the gradient of profit, in float64, and test the paper's assumptions.

    Args:
        bounds: The prices over which to test the assumptions.
        derivative: Your own, to be checked: the gradient that you claim, or a function
            `(price, uniforms, services)` that gives the derivative in the price of each interarrival
            time on that path from an empty queue.
    """
    with jax.enable_x64():
        price, words = as_price(price), key_words(key)
        customers = whole("customers", customers, 100, _MOST_CUSTOMERS)
        replications = whole("replications", replications, 16, 10**5)
        queue = vet_for_simulation(queue, [price], gradient=False)
        if bounds is not None:
            vet(queue, range_prices(bounds := price_bounds(bounds)))
        if is_closed(queue, price):
            raise ValueError(f"Nobody joins at {describe(price)}, so there is no path to check. Lower it.")
        warmup = -(-settling_customers(queue, price) // 500) * 500  # rounded, so that it seldom recompiles
        cells = (warmup + customers) * queue.servers * np.size(entries(price))
        if replications * (warmup + customers) > _MOST_CUSTOMERS or cells > _MOST_CELLS:
            raise ValueError(
                f"Paths are kept whole, and {replications:,} of {customers:,} customers after a warm-up of "
                f"{warmup:,} would not fit. Ask for fewer, or check at a price with a shorter queue."
            )
        lanes = max(
            n for n in range(1, 65) if replications % n == 0 and (n == 1 or 16 * n * cells <= _MOST_CELLS)
        )
        numbers = np.arange(replications, dtype=np.uint32)
        evidence, (exponentials, services) = jax.device_get(
            gather(queue, price, words, numbers, customers, warmup, lanes)
        )
        if not all(np.isfinite(x).all() for x in evidence):
            raise ValueError(
                f"At {describe(price)} a derivative is not finite. Check the slope of joining in p."
            )
        routes = find_routes(queue, price, evidence, (-np.expm1(-exponentials), services), derivative)
        gradients = compare(queue, price, evidence, routes, derivative)
        assumptions = assess(queue, price, key, bounds, evidence)
    miss = (
        None
        if queue.joining.is_tabulated(price)
        else _closed_form_error(queue, price, evidence, exponentials)
    )
    passed = all(gradient.agrees for gradient in gradients.values()) and (miss or 0) < ROUNDING
    shown = for_users(price)
    return Check(shown, passed, gradients, assumptions, miss, customers, replications, warmup)


def _closed_form_error(queue: Queue, price: Price, evidence: Evidence, exponentials: np.ndarray) -> float:
    """Λ times the integral of H while the wait drains is the exponential drawn, or less if it hits 0."""
    waits, before = evidence.waits[:16, 0, 1:], evidence.waits[:16, 1, :-1]
    points, weights = np.polynomial.legendre.leggauss(12)
    edges = np.append(0, 2.0 ** np.arange(-24, 1))  # finest where H is highest
    shares = (edges[:-1, None] + np.diff(edges)[:, None] * (1 + points) / 2).ravel()
    values, _ = probe(queue.joining, price, waits[..., None] + (before - waits)[..., None] * shares)
    used = queue.arrival_rate * (before - waits) * (values @ np.outer(np.diff(edges), weights / 2).ravel())
    excess = used - exponentials[:16, 1 : evidence.waits.shape[-1]]
    return float(np.max(np.where(waits > 0, np.abs(excess), np.maximum(excess, 0))))
