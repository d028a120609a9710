"""The paper's hand-derived IPA recursion, in plain NumPy. It shares no code with the simulator.

Each function is the paper's two-branch inverse CDF with its derivative in the price, along which the
workload w changes by dw. `log` stands for log(1 - ζ).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqueue._model.joining.families import ExponentialJoining, PowerJoining
from jaxqueue._model.price import Price, one_for_all
from jaxqueue._model.queue import Queue

Floats = np.ndarray
Branches = tuple[Floats, tuple[Floats, Floats], tuple[Floats, Floats]]  # busy?, (A, dA) if so, and if not


def _exponential(rate: float, t1: float, t2: float, p: float, log: Floats, w: Floats, dw: Floats) -> Branches:
    """Returns both branches of the inverse CDF for the exponential family, from the paper's section 3.1."""
    empty = -np.exp(t1 * p) / rate * log
    drained = -np.expm1(-t2 * w)
    growth = np.log(t2 * empty) + t2 * w
    busy = np.logaddexp(0, growth) / t2, (t1 + t2 * dw) / (t2 * (1 + np.exp(-growth)))
    idle = w - drained / t2 + empty, drained * dw + t1 * empty
    return empty < drained / t2, busy, idle


def _power(rate: float, t1: float, t2: float, p: float, log: Floats, w: Floats, dw: Floats) -> Branches:
    """Returns both branches of the inverse CDF for the power family, from the paper's appendix B.

    The busy branch is misprinted there, and is mended here.
    """
    a = 1 + t1 * p**2
    root, total, start = np.sqrt(t2 * a), a + t2 * w**2, np.arctan(np.sqrt(t2 / a) * w)
    angle = start + root / rate * log
    inner = (a * dw - t1 * p * w) / total + t1 * p / rate * log
    busy = w - a / root * np.tan(angle), dw - t1 * p / root * np.tan(angle) - inner / np.cos(angle) ** 2
    slope = (t2 * w**2 * dw + t1 * p * w) / total - 2 * t1 * p / rate * log - t1 * p / root * start
    return angle > 0, busy, (w - a / rate * log - a / root * start, slope)


_DERIVED: dict[type, Callable[..., Branches]] = {ExponentialJoining: _exponential, PowerJoining: _power}


def is_derived(queue: Queue, price: Price) -> bool:
    """Returns whether the paper derives the recursion for this queue and price."""
    joining: Any = queue.joining
    # Both formulas divide by theta2, so the wait must matter.
    return (
        type(joining) in _DERIVED and joining.steep and queue.servers == 1 and one_for_all(price) is not None
    )


def recursion(
    queue: Queue, price: float, uniforms: Floats, services: Floats
) -> tuple[Floats, Floats, Floats]:
    """Returns each interarrival time, its derivative in the price, and that of the wait, from an empty queue.

    Customers run along the last axis of the draws and of the results.
    """
    joining: Any = queue.joining
    inverse = _DERIVED[type(joining)]
    constants = [float(x) for x in (queue.arrival_rate, joining.theta1, joining.theta2, price)]
    w = dw = np.zeros(uniforms.shape[:-1])
    rows = []
    for log, service in zip(np.log1p(-uniforms).T, services.T, strict=True):
        with np.errstate(over="ignore", divide="ignore"):
            is_busy, busy, idle = inverse(*constants, log, w, dw)
        gap, d_gap = np.where(is_busy, busy, idle)
        w, dw = np.where(is_busy, w - gap, 0) + service, np.where(is_busy, dw - d_gap, 0)
        rows.append((gap, d_gap, dw))
    gaps, d_gaps, d_waits = np.moveaxis(np.array(rows), 0, -1)
    return gaps, d_gaps, d_waits
