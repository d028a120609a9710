"""The most profitable price among those at which the service level is high enough."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxqueue._exact.price_search import PriceSearch
from jaxqueue._exact.steady import Solver
from jaxqueue._exact.waits import exact_service_level
from jaxqueue._model.parameters import real


class Target(NamedTuple):
    within: float | None = None
    service_level: float | None = None

    def is_met(self, level: float | None) -> bool:
        return self.service_level is None or (level is not None and level >= self.service_level)

    def __str__(self) -> str:
        return f"a service level of {self.service_level:g} within {self.within:g}"


NO_TARGET = Target()


def target_of(within: Any, service_level: Any) -> Target:
    if service_level is not None:
        service_level = float(real("service_level", service_level, above=0))
        if service_level >= 1:
            raise ValueError(f"service_level must be a share below 1, such as 0.8; got {service_level:g}.")
        if within is None:
            raise ValueError("service_level needs within, the wait that it is about.")
    return Target(None if within is None else float(real("within", within, least=0)), service_level)


def best_price_meeting(solver: Solver, search: PriceSearch, best: float, target: Target) -> float:
    """The best price that meets the target, given the `best` of all; if none does, the nearest to it.

    The service level need not rise with the price, since those who pay more may be less patient.
    """
    from scipy.optimize import minimize_scalar  # slow to import

    @functools.cache
    def level(price: float) -> float:
        return exact_service_level(solver.queue, price, target.within) or 0.0

    def edge(inside: float, outside: float) -> float:
        while not math.isclose(inside, outside, rel_tol=1e-8, abs_tol=1e-12 * search.bounds[1]):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if target.is_met(level(middle)) else (inside, middle)
        return inside

    if target.is_met(level(best)):
        return best
    search.survey()
    prices = np.union1d(list(search.points), np.linspace(*search.bounds, 9)).tolist()
    top = int(np.argmax([level(price) for price in prices]))
    if not target.is_met(level(prices[top])):
        around = (prices[max(top - 1, 0)], prices[min(top + 1, len(prices) - 1)])
        options = {"xatol": 1e-7 * around[1]}
        peak = float(minimize_scalar(lambda p: -level(p), bounds=around, options=options).x)
        if not target.is_met(level(peak)):
            return max(prices[top], peak, key=level)
        prices = sorted([*prices, peak])

    met, candidates = np.array([False, *(target.is_met(level(price)) for price in prices), False]), []
    for first, stop in np.flatnonzero(np.diff(met)).reshape(-1, 2):
        low = edge(prices[first], prices[max(first - 1, 0)])
        high = edge(prices[stop - 1], prices[min(stop, len(prices) - 1)])
        inner = PriceSearch(solver, (low, high)).global_maximum(solver.tolerance) if low < high else low
        candidates += [price for price in (low, inner, high) if target.is_met(level(price))]
    return max(candidates, key=lambda price: search.at(price).profit)
