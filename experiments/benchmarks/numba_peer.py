"""The hand-derived IPA recursion in a scalar Numba loop, as a careful user of Numba would write it.

Constants are hoisted, the branches share their work, and draws come from NumPy's fastest generator.
"""

import math

import numba
import numpy as np

import jaxqueue as jq


@numba.njit(fastmath=True, inline="always")
def _service(rng: np.random.Generator, shape: float, scale: float) -> float:
    return scale * (rng.standard_exponential() if shape == 1 else rng.standard_gamma(shape))


@numba.njit(fastmath=True, error_model="numpy")
def _exponential(rng: np.random.Generator, model: tuple, p: float, warmup: int, customers: int) -> tuple:
    rate, t1, t2, shape, scale = model
    gap, patience = t2 * math.exp(t1 * p) / rate, 1 / t2
    w = dw = time = d_time = 0.0
    for i in range(warmup + customers):
        if i == warmup:
            time = d_time = 0.0
        height, draw = math.exp(-t2 * w), gap * rng.standard_exponential()
        x, dx = height + draw, t1 * draw - t2 * height * dw
        time, d_time = time + w, d_time + dw
        if x < 1:
            w, dw = -patience * math.log(x), -patience * dx / x
            time, d_time = time - w, d_time - dw
        else:
            w = dw = 0.0
            time, d_time = time + patience * (x - 1), d_time + patience * dx
        w += _service(rng, shape, scale)
    return time, d_time


@numba.njit(fastmath=True, error_model="numpy")
def _power(rng: np.random.Generator, model: tuple, p: float, warmup: int, customers: int) -> tuple:
    rate, t1, t2, shape, scale = model
    a = 1 + t1 * p * p
    unit, growth, gap = math.sqrt(a / t2), t1 * p / a, math.sqrt(t2 * a) / rate  # growth: d log unit / dp
    per_unit = 1 / unit
    w = dw = time = d_time = 0.0
    for i in range(warmup + customers):
        if i == warmup:
            time = d_time = 0.0
        x, draw = w * per_unit, gap * rng.standard_exponential()
        angle, d_angle = math.atan(x) - draw, (dw * per_unit - growth * x) / (1 + x * x) - growth * draw
        time, d_time = time + w, d_time + dw
        if angle > 0:
            tangent = math.tan(angle)
            w, dw = unit * tangent, unit * (growth * tangent + (1 + tangent * tangent) * d_angle)
            time, d_time = time - w, d_time - dw
        else:
            w = dw = 0.0
            time, d_time = time - unit * angle, d_time - unit * (growth * angle + d_angle)
        w += _service(rng, shape, scale)
    return time, d_time


def sums(queue: jq.Queue, price: float, replications: int, warmup: int, customers: int) -> np.ndarray:
    """Each replication's total time and its derivative in the price."""
    shape = float(getattr(queue.service, "shape", 1))
    thetas = float(queue.joining.theta1), float(queue.joining.theta2)
    model = (float(queue.arrival_rate), *thetas, shape, float(queue.service.mean) / shape)
    loop = _exponential if isinstance(queue.joining, jq.ExponentialJoining) else _power
    rng = np.random.Generator(np.random.SFC64(0))
    return np.array([loop(rng, model, price, warmup, customers) for _ in range(replications)])
