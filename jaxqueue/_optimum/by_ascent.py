"""The best timetable of a queue that has no exact solution, by Adam on the simulated gradient."""

import functools
import zlib
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqueue._model.case import vetted_case
from jaxqueue._model.price import Price, entries, in_form, with_entries
from jaxqueue._model.queue import Queue
from jaxqueue._model.variable import PRICE
from jaxqueue._model.vetting import range_prices, vet
from jaxqueue._numerics.uniforms import key_words
from jaxqueue._optimum.by_sweeps import coarse_grid, rough_rows
from jaxqueue._optimum.optimum import Curve, Optimum, from_simulation
from jaxqueue._optimum.problem import ServiceTarget
from jaxqueue._simulation.driver import run_cases
from jaxqueue._simulation.estimation.estimators import estimates
from jaxqueue._simulation.runs import Request
from jaxqueue._simulation.simulation import Simulation

_STEPS, _AVERAGED = 60, 20  # the answer is the mean of the last steps
_RATES = (0.12, 0.006)  # Adam's learning rate at the first step and the last, in the log of the price
_REPLICATIONS, _CUSTOMERS = 64, (300, 2500)  # the customers are those of the first step and the last
_NEAR = 0.2  # the relative distance from the best prices within which a loss is found from the gradient
_PENALTY = 10.0  # the weight of the squared shortfall in the service level, in units of the revenue


def best_by_ascent(
    queue: Queue, key: Array, bounds: tuple[float, float], form: Price, target: ServiceTarget
) -> tuple[Optimum, Curve]:
    """Returns the best timetable, climbed to from the best of a few flat prices, and the profit curve.

    The curve simulates each timetable that it is asked about.
    """
    vet(queue, range_prices(bounds, form))

    def rows(prices: Any, stream: int, customers: int) -> list[Simulation]:
        """Simulates each price, given as one number or one for each start, on the draws of one `stream`."""
        options: dict[str, Any] = {"replications": _REPLICATIONS, "within": target.within, "progress": False}
        timetables = [in_form(form, np.clip(price, *bounds)) for price in prices]
        return rough_rows(queue, timetables, jax.random.fold_in(key, stream), customers=customers, **options)

    def best_of(rows: list[Simulation]) -> Simulation:
        """Returns the most profitable row that meets the target, or else the nearest miss."""
        met = [row for row in rows if target.is_met(float(row.service_level or 0))]
        return (
            max(met, key=lambda row: row.profit.value)
            if met
            else max(rows, key=lambda row: float(row.service_level or 0))
        )

    flat = best_of(rows(coarse_grid(bounds), 1, _CUSTOMERS[0]))
    prices = entries(flat.price)
    if flat.revenue.value > 0:
        prices = _ascend(queue, jax.random.fold_in(key, 2), bounds, flat, target)
    # A target is met only roughly so far, so all prices are then moved together until it is.
    factors = [1.0] if target.service_level is None else 1 + np.array([-2, -1, 0, 1, 2, 4, 8, 16, 32]) / 400
    found = best_of(rows([factor * prices for factor in factors], 3, 4 * _CUSTOMERS[1]))

    def profit_at(stream: int, prices: np.ndarray) -> float:
        """Returns the best profit less what these prices lose, which is estimated on common random numbers.

        Near the best prices the loss comes from the gradient half-way there, whose noise shrinks with the
        distance.
        """
        best = entries(found.price)
        if found.gradient and np.allclose(prices, best, rtol=_NEAR, atol=0):
            (halfway,) = rows([(prices + best) / 2], stream, _CUSTOMERS[0])
            return found.profit.value + (halfway.gradient or found.gradient).value @ (prices - best)
        there, here = rows([prices, best], stream, _CUSTOMERS[0])
        return found.profit.value + there.profit.value - here.profit.value

    def curve(many: np.ndarray) -> np.ndarray:
        first = zlib.crc32(many.tobytes()) // 2  # so that no two calls share their draws
        return np.array([profit_at(first + i, prices) for i, prices in enumerate(many)])

    return from_simulation(queue, found, target), curve


def _ascend(
    queue: Queue, key: Array, bounds: tuple[float, float], start: Simulation, target: ServiceTarget
) -> np.ndarray:
    """Returns the prices that Adam reaches from `start`. A target enters by an augmented Lagrangian."""
    import optax  # slow to import

    lowest = max(bounds[0], 1e-9 * bounds[1])  # 0 has no logarithm
    logs, path, multiplier = np.log(np.maximum(entries(start.price), lowest)), [], 0.0
    optimizer = optax.adam(optax.exponential_decay(_RATES[0], _STEPS, _RATES[1] / _RATES[0]), b1=0.5, b2=0.9)
    state, update = optimizer.init(logs), jax.jit(optimizer.update)
    for step, customers in enumerate(np.geomspace(*_CUSTOMERS, _STEPS).astype(int)):
        case = vetted_case(queue, with_entries(start.price, np.exp(logs)), PRICE)
        request = Request(customers, _REPLICATIONS, within=target.within, variable=PRICE, is_patient=False)
        sums = run_cases([case], request, np.asarray(key_words(jax.random.fold_in(key, step))))[0].sums
        slope = -np.ones_like(logs)  # if nobody joins
        if sums:
            figures = functools.partial(estimates, sums, queue.servers, "paper")
            slope = figures()["gradient"].value / start.revenue.value
            if target.service_level is not None:
                level = figures("service_level")
                shortfall = target.service_level - level["service_level"].value
                slope += max(multiplier + _PENALTY * shortfall, 0) * level["gradient"].value
                multiplier = max(multiplier + _PENALTY * shortfall / 3, 0)
        change, state = update(-slope * np.exp(logs), state)  # optax minimises
        path.append(logs := np.clip(logs + np.asarray(change, float), np.log(lowest), np.log(bounds[1])))
    return np.exp(np.mean(path[-_AVERAGED:], axis=0))
