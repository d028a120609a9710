"""The long-run figures, from the means over a path's customers."""

from typing import Any, NamedTuple

from jaxqueue._model.price import Price, entries, knots
from jaxqueue._model.queue import Queue
from jaxqueue._simulation.step import Demand


class Figures(NamedTuple):
    """The figures of one path. Each has a first derivative that is unbiased in the long run."""

    revenue: Any
    """Payments per unit time."""
    profit: Any
    """Revenue less holding and server costs."""
    throughput: Any
    """Customers who join per unit time."""
    joining_fraction: Any
    """The share of potential customers who join."""
    mean_wait: Any
    """Of those who join."""
    utilization: Any
    """The share of the time that a server is busy."""
    abandonment: Any
    """Of those who would join at this price with no wait, the share whom the wait puts off."""
    service_level: Any
    """Of the same customers, the share who join and wait at most `within`. None without it."""


class Constants(NamedTuple):
    """What the figures need to know of the model."""

    arrival_rate: Any
    empty_gap: Any
    service: Any  # its mean
    price: Any  # None if it follows the wait or the clock
    holding_cost: Any
    server_cost: Any


def constants_of(queue: Queue, price: Price, demand: Demand) -> Constants:
    flat = None if knots(price) else entries(price)
    costs = (queue.holding_cost, queue.server_cost)
    return Constants(queue.arrival_rate, demand.empty_gap, queue.service.mean, flat, *costs)


def long_run(model: Constants, servers: int, mean: Any, conditional: bool = False) -> Figures:
    """From `Totals` per customer or per cycle, in plain arithmetic: for JAX, NumPy, and complex steps."""
    if mean.joined is not None:
        mean = type(mean)(*(None if x is None else x / mean.joined for x in mean))
    throughput = 1 / (model.service + model.empty_gap * mean.idle_chance if conditional else mean.time)
    revenue = throughput * (mean.payment if model.price is None else model.price)
    present, served = throughput * (mean.wait + model.service), throughput * model.empty_gap
    return Figures(
        revenue=revenue,
        profit=revenue - model.holding_cost * present - model.server_cost * servers,
        throughput=throughput,
        joining_fraction=throughput / model.arrival_rate,
        mean_wait=mean.wait,
        utilization=throughput * model.service / servers,
        abandonment=1 - served,
        service_level=None if mean.prompt_chance is None else served * mean.prompt_chance,
    )
