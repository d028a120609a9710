"""The best price of a fitted queue, and how far the log's noise could have moved it.

The interval is the delta method's in the log of the price. Each independent error in the demand's
parameters, and in the service's mean and spread, is followed through the solver to the price.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqueue._exact.quick import best_price
from jaxqueue._exact.steady import is_solvable
from jaxqueue._fitting.demand_estimate import DemandEstimate
from jaxqueue._fitting.demand_model import Model
from jaxqueue._fitting.service_family import law_of
from jaxqueue._logs.log import Floats
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue
from jaxqueue._model.service import Exponential, Gamma
from jaxqueue._model.vetting import vet
from jaxqueue._optimum.search import find_optimum
from jaxqueue._simulation.simulate import simulate

_REACH = 100  # the search goes to this many times the highest price seen
_HEADROOM = 1.05  # a usable price stays stable if this many times as many customers come
_NUDGE = 0.03  # in the log of the joining rate, the mean service time or its spread


class NoPrice(ValueError):
    """The fitted model has no best price, or the log leaves it wide open."""


@dataclasses.dataclass(frozen=True)
class Pricing:
    """A fitted queue, and the same with its estimates moved."""

    model: Model
    point: Floats
    service: dict[str, Any]
    servers: int
    highest: float  # of the prices seen

    def queue(self, move: Floats | float = 0.0, slower: float = 1.0) -> Queue:
        point = self.point + move
        joining = self.model.form.joining(point[1:-1])
        return Queue(np.exp(point[0]), law_of(self.service, slower), joining, servers=self.servers)

    def usable(self, queue: Queue) -> tuple[float, float]:
        """The prices, up to far above those seen, at which H is a probability and the queue is stable."""
        busier = dataclasses.replace(queue, arrival_rate=_HEADROOM * queue.arrival_rate)
        prices = self.highest * np.array([1, 1.5, 2, 4, 8, 0.5])
        inside = next((price for price in prices if not _fault(busier, price)), None)
        if inside is None:
            raise NoPrice(f"The fitted model cannot be solved. {_fault(busier, self.highest)}")
        return _edge(busier, inside, 0.0), _edge(busier, inside, _REACH * self.highest)

    def best(self, queue: Queue, near: float | None = None) -> float:
        """The exact best price; where there is none, that of the same queue with exponential service."""
        if not is_solvable(queue):
            queue = dataclasses.replace(queue, service=Exponential(mean=queue.service.mean))
        bounds = self.usable(queue)
        price = best_price(queue, bounds, near=near)
        assert isinstance(price, float)
        if not 1e-6 * self.highest < price < 0.99 * bounds[1]:
            raise NoPrice("In the fitted model, revenue does not peak at any price.")
        return price


def _fault(queue: Queue, price: float) -> str | None:
    try:
        vet(queue, [price])
    except ValueError as error:
        return str(error)
    return None


def _edge(queue: Queue, inside: float, outside: float) -> float:
    """The usable price that is nearest to `outside`."""
    if not _fault(queue, outside):
        return outside
    for _ in range(24):
        middle = (inside + outside) / 2
        inside, outside = (inside, middle) if _fault(queue, middle) else (middle, outside)
    return float(inside)


def recommend(pricing: Pricing, demand: DemandEstimate, times: Floats) -> tuple[float, float]:
    """The best price, and the standard error of its log."""
    queue, uncertainty = pricing.queue(), demand.uncertainty
    price = pricing.best(queue)
    errors = [_demand_error(pricing, price, axis, uncertainty.leverage) for axis in uncertainty.axes]
    errors.append(_service_error(pricing, price, times))
    shifts = (
        math.log(pricing.best(pricing.queue(x - pricing.point)) / price) / z for x, z in demand.alternatives
    )
    errors.append(max(map(abs, shifts), default=0.0))
    if not is_solvable(queue):
        price, error = _simulated(queue, price, pricing.usable(queue))
        errors.append(error)
    return price, math.hypot(*errors)


def _slope(price_at: Callable[[float], float], step: float) -> float:
    """The slope of log price, by a central difference, or a one-sided one beside an impossible model."""
    logs: dict[float, float] = {}
    for at in (-step, step, 0.0):
        if len(logs) < 2:
            with contextlib.suppress(ValueError):
                logs[at] = math.log(price_at(at))
    if len(logs) < 2:
        return math.inf
    (left, low), (right, high) = logs.items()
    return (high - low) / (right - left)


def _demand_error(pricing: Pricing, price: float, axis: Floats, leverage: Floats) -> float:
    step = min(_NUDGE / np.max(np.abs(axis) * leverage), 2.0)
    return _slope(lambda at: pricing.best(pricing.queue(at * axis), price), step)


def _service_error(pricing: Pricing, price: float, times: Floats) -> float:
    """The standard error of log price that is due to the service times' mean and their spread."""
    ratios = times / times.mean()
    by_mean = _slope(lambda at: pricing.best(pricing.queue(slower=math.exp(at)), price), _NUDGE)
    influence = (ratios - 1) * by_mean
    if (spread := float(ratios.std())) > 0.1:
        queue, mean = pricing.queue(), times.mean() / pricing.servers

        def spread_out(at: float) -> float:
            """The best price at this spread for one fast gamma server, which has an exact answer."""
            law = Gamma(mean=mean, sd=mean * min(spread, 5) * math.exp(at))
            return pricing.best(dataclasses.replace(queue, service=law, servers=1), price)

        influence += ((((ratios - 1) / spread) ** 2 - 1) / 2 - (ratios - 1)) * _slope(spread_out, _NUDGE)
    error = float(influence.std() / math.sqrt(len(times)))
    return error if math.isfinite(error) else math.inf


def _simulated(queue: Queue, near: float, usable: tuple[float, float]) -> tuple[float, float]:
    """The best price by simulation, and the error that the simulation adds to its log."""
    key, bounds = jax.random.key(0), (max(near / 1.6, usable[0]), min(near * 1.6, usable[1]))
    try:
        best, curve = find_optimum(queue, key, bounds, None, False)
        slope = simulate(queue, best.price, key, customers=5000, replications=64, progress=False).gradient
    except ValueError as error:
        raise NoPrice(f"The fitted model cannot be simulated. {error}") from None
    if best.price == usable[0] or slope is None:
        return best.price, 0.0
    step = min(0.03 * best.price, best.price - bounds[0], bounds[1] - best.price)
    bend = np.diff(curve(best.price + step * np.array([-1, 0, 1])), 2)[0]
    return best.price, slope.stderr * step**2 / (-bend * best.price) if bend < 0 else math.inf


def price_range(pricing: Pricing, seen: Floats, best: float | None) -> tuple[float, float]:
    """Round usable bounds about the prices seen and the best one, short of those at which nobody joins."""
    queue = pricing.queue()
    least, most = pricing.usable(queue)
    middle = best or pricing.highest
    above = np.linspace(middle, max(pricing.highest, 2 * middle), 65)
    chances = probe(queue.joining, above, 0.0).values
    high = above[chances >= 1e-3 * chances[0]].max()
    low = min(float(seen.min()), middle / 2)
    return max(float(f"{low:.3g}"), least), min(max(float(f"{high:.3g}"), middle), most)
