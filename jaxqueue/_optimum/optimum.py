"""A queue's figures at its best price, whether solved or simulated."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqueue._errors import warn
from jaxqueue._exact.solution import Solution
from jaxqueue._exact.target import Target
from jaxqueue._model.queue import Queue
from jaxqueue._simulation.simulation import Simulation


@dataclasses.dataclass(frozen=True)
class Optimum:
    """A queue at its best price, or at the one that it was staffed for."""

    servers: int
    price: Any
    profit: float
    revenue: float
    throughput: float
    mean_wait: float | None
    utilization: float
    exact: bool
    """False if the figures were simulated."""
    stderr: float | None
    """Of the profit, if simulated."""
    abandonment: float | None = None
    service_level: float | None = None
    service_level_stderr: float | None = None
    meets_target: bool = True
    """If no price does, this is the one that comes nearest."""


Curve = Callable[[np.ndarray], np.ndarray]  # the profit at each of many prices, or of many rows of entries
_FIGURES = ("profit", "revenue", "throughput", "mean_wait", "utilization", "abandonment", "service_level")


def from_solution(queue: Queue, found: Solution, target: Target) -> Optimum:
    is_met = target.is_met(found.service_level)
    for message in found.warnings if is_met else ():
        warn(message)
    figures = {name: getattr(found, name) for name in _FIGURES}
    return Optimum(queue.servers, found.price, exact=True, stderr=None, meets_target=is_met, **figures)


def from_simulation(queue: Queue, row: Simulation, target: Target) -> Optimum:
    figures = {name: (estimate := getattr(row, name)) and estimate.value for name in _FIGURES}
    errors: Any = {
        "stderr": row.profit.stderr,
        "service_level_stderr": row.service_level and row.service_level.stderr,
    }
    is_met = target.is_met(figures["service_level"])
    return Optimum(queue.servers, row.price, exact=False, meets_target=is_met, **errors, **figures)
