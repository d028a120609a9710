"""A queue's figures at its best price, whether solved or simulated."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jax import Array

from jaxqueue._errors import warn
from jaxqueue._exact.solution import Solution
from jaxqueue._exact.target import Target
from jaxqueue._model.price import Price, as_price
from jaxqueue._model.queue import Queue
from jaxqueue._model.vetting import NoGradient
from jaxqueue._simulation.simulate import simulations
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
    """Of the profit, if simulated."""
    abandonment: float | None = None
    service_level: float | None = None
    service_level_stderr: float | None = None
    meets_target: bool = True
    """If no price does, this is the one that comes nearest."""
    revenue_stderr: float | None = None
    throughput_stderr: float | None = None
    mean_wait_stderr: float | None = None
    utilization_stderr: float | None = None
    abandonment_stderr: float | None = None


Curve = Callable[[np.ndarray], np.ndarray]  # the profit at each of many prices, or of many rows of entries
_FIGURES = ("profit", "revenue", "throughput", "mean_wait", "utilization", "abandonment", "service_level")


def from_solution(queue: Queue, found: Solution, target: Target) -> Optimum:
    is_met = target.is_met(found.service_level)
    for message in found.warnings if is_met else ():
        warn(message)
    figures = {name: getattr(found, name) for name in _FIGURES}
    return Optimum(queue.servers, found.price, exact=True, stderr=None, meets_target=is_met, **figures)


def from_simulation(queue: Queue, row: Simulation, target: Target) -> Optimum:
    for message in row.warnings:
        warn(message)
    figures: dict[str, Any] = {}
    for name in _FIGURES:
        estimate = getattr(row, name)
        figures[name] = estimate and estimate.value
        figures["stderr" if name == "profit" else f"{name}_stderr"] = estimate and estimate.stderr
    is_met = target.is_met(figures["service_level"])
    return Optimum(queue.servers, row.price, exact=False, meets_target=is_met, **figures)


def rough_rows(queue: Queue, prices: Iterable[Price], key: Array, **options: Any) -> list[Simulation]:
    """Simulations for a search to steer by: with no warnings, and with the gradient if there is one."""
    run = functools.partial(
        simulations, [queue], list(map(as_price, prices)), key, is_patient=False, **options
    )
    try:
        return run()
    except NoGradient:
        return run(gradient=False)
