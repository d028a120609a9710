"""The long-run figures, from the means over a path's customers."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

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


def long_run(
    model: Constants, servers: int, mean: Any, conditional: bool = False, implied: bool = False
) -> Figures:
    """The figures from `Totals` per customer or per cycle, in arithmetic that JAX and NumPy both take.

    The shares are measured on the path if it has what that takes. With `implied` they follow from the
    throughput. `shares.py` compares the two.
    """
    if mean.joined is not None:
        mean = type(mean)(*(None if x is None else x / mean.joined for x in mean))
    throughput = 1 / (model.service + model.empty_gap * mean.idle_chance if conditional else mean.time)
    revenue = throughput * (mean.payment if model.price is None else model.price)
    present = throughput * (mean.wait + model.service)
    if implied or mean.busy is None:
        abandonment, utilization = 1 - throughput * model.empty_gap, throughput * model.service / servers
    else:
        deterred = mean.time - model.empty_gap if mean.deterred is None else mean.deterred
        watched = mean.time if mean.watched is None else mean.watched
        abandonment, utilization = deterred / mean.time, mean.busy / watched / servers
    served = 1 - abandonment
    return Figures(
        revenue=revenue,
        profit=revenue - model.holding_cost * present - model.server_cost * servers,
        throughput=throughput,
        joining_fraction=served / (model.empty_gap * model.arrival_rate),
        mean_wait=mean.wait,
        utilization=utilization,
        abandonment=abandonment,
        service_level=None if mean.prompt_chance is None else served * mean.prompt_chance,
    )


def without_rounding(figures: Mapping[str, Any]) -> dict[str, Any]:
    """The shares among these figures, with any that only rounding keeps from 0 or 1 put exactly there.

    Rounding includes the error of a table of H. So where nobody can be put off, the abandonment is 0 and
    not -1e-12.
    """
    noise = max(1e-9, 10 * float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps))
    ends = {"abandonment": 0, "joining_fraction": 1, "service_level": 1, "utilization": 1}
    return {
        name: share - (share - end) * (abs(share - end) <= noise)
        for name, end in ends.items()
        if (share := figures.get(name)) is not None
    }
