"""`Optimum`: a queue's figures at its best price, in the same form whether they were solved or simulated."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxqueue._errors import warn
from jaxqueue._exact.solution import Solution
from jaxqueue._model.queue import Queue
from jaxqueue._optimum.problem import ServiceTarget

if TYPE_CHECKING:
    from jaxqueue._simulation.simulation import Simulation


@dataclasses.dataclass(frozen=True)
class Optimum:
    """A queue at its best price, or at the one that it was staffed for.

    If the figures were simulated, each has its standard error: `stderr` for the profit, and for any other
    its name with `_stderr`.
    """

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
    """The standard error of the profit, if it was simulated."""
    abandonment: float | None = None
    service_level: float | None = None
    service_level_stderr: float | None = None
    meets_target: bool = True
    """False if no price meets the target. The price is then the one that comes nearest."""
    revenue_stderr: float | None = None
    throughput_stderr: float | None = None
    mean_wait_stderr: float | None = None
    utilization_stderr: float | None = None
    abandonment_stderr: float | None = None
    mean_waiting: float | None = None
    mean_waiting_stderr: float | None = None


Curve = Callable[[np.ndarray], np.ndarray]  # the profit at each of many prices, or of many rows of entries
_FIGURES = (
    "profit",
    "revenue",
    "throughput",
    "mean_wait",
    "utilization",
    "abandonment",
    "service_level",
    "mean_waiting",
)


def from_solution(queue: Queue, found: Solution, target: ServiceTarget) -> Optimum:
    """Returns the `Optimum` of an exact solution, and raises its warnings unless it misses the target."""
    is_met = target.is_met(found.service_level)
    for message in found.warnings if is_met else ():
        warn(message)
    figures = {name: getattr(found, name) for name in _FIGURES}
    return Optimum(queue.servers, found.price, exact=True, stderr=None, meets_target=is_met, **figures)


def from_simulation(queue: Queue, row: "Simulation", target: ServiceTarget) -> Optimum:
    """Returns the `Optimum` of a simulation, with its standard errors, and raises its warnings."""
    for message in row.warnings:
        warn(message)
    figures: dict[str, Any] = {}
    for name in _FIGURES:
        estimate = getattr(row, name)
        figures[name] = estimate and estimate.value
        figures["stderr" if name == "profit" else f"{name}_stderr"] = estimate and estimate.stderr
    is_met = target.is_met(figures["service_level"])
    return Optimum(queue.servers, row.price, exact=False, meets_target=is_met, **figures)
