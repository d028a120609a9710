"""How coarsely a log's times were noted."""

import numpy as np

from jaxqueue._logs.log import Floats, Log

_SAMPLE = 50_000


def resolution(log: Log) -> float:
    """The step to which arrivals were rounded; if they were not, a time too short to matter."""
    return max(step_of(log.arrival), 1e-6 * float(log.service.mean()))


def step_of(values: Floats) -> float:
    """The least difference between values if all are multiples of it, as rounding leaves them; else 0."""
    steps = np.diff(np.unique(values[:_SAMPLE]))
    if len(steps) < 3:
        return 0.0
    ratios = steps / steps.min()
    near = ratios[ratios < 20]
    if len(near) > 2 and np.abs(near - near.round()).max() < 0.05:
        return float(steps.min())
    # In a sparse log no two times need be one step apart.
    whole = np.abs(steps - steps.round()).max() < 1e-6 and 1 <= steps.min().round() <= steps.max() < 2**53
    return float(np.gcd.reduce(steps.round().astype(np.int64))) if whole else 0.0
