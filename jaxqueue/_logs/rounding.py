"""The step to which a log's times or prices were rounded.

There are two ways to find it, and each is needed. `coarsest_step` tries the steps that people use, so it
works on a handful of values, but they must be multiples of the step. `lattice_step` needs more values, and
finds a step of any size from any origin, as for times in an unknown unit or those of a 7-second poll.
"""

from collections.abc import Iterable

import numpy as np

from jaxqueue._logs.log import Floats, Log

_SAMPLE = 50_000  # the values from which a lattice is judged

_DECIMAL_STEPS = (1, 0.1, 0.01, 0.001, 0.0001)
# In seconds. Steps such as 6, 36 and 0.6 are those of decimal minutes and hours.
_CLOCK_STEPS = (60, 6, 1, 0.6, 0.1, 0.01, 0.001)
_ALL_CLOCK_STEPS = (3600, 1800, 900, 600, 360, 300, 60, 36, 6, 3.6, 1, 0.6, 0.36, 0.1, 0.036, 0.01, 0.001)


def coarsest_step(values: Floats, steps: Iterable[float], tolerance: float = 1e-4) -> float:
    """Returns the first of the descending `steps` of which all values are multiples, or 0 if there is none.

    A value may miss its multiple by `tolerance` times the step.
    """
    return next((s for s in steps if np.abs(values / s - np.round(values / s)).max() < tolerance), 0.0)


def usual_time_step(times: Floats, unit: str | None) -> float:
    """Returns the `coarsest_step` of a column of times, among the steps that are usual in its unit."""
    if unit != "seconds":
        return coarsest_step(times, _DECIMAL_STEPS)
    rules_out_chance = len(times) >= 10 and len(np.unique(times[:1000])) >= 5
    return coarsest_step(times, _ALL_CLOCK_STEPS if rules_out_chance else _CLOCK_STEPS)


def lattice_step(values: Floats) -> float:
    """Returns the spacing of the evenly spaced grid on which the values lie, or 0 if they show none."""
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


def arrival_step(log: Log) -> float:
    """Returns the `lattice_step` of a log's arrivals, or a time too short to matter if they have none."""
    return max(lattice_step(log.arrival), 1e-6 * float(log.service.mean()))


def explains_zeros(durations: Floats) -> bool:
    """Returns whether rounding explains the durations of 0: the next four steps together are as common.

    The step is the least difference between two durations, since a warning must be decided even in a log
    that is too short for `lattice_step`.
    """
    distinct = np.unique(durations[durations > 0].round(9))
    if distinct.size < 2:
        return False
    step = np.diff(distinct).min()
    return bool(np.sum(durations == 0) <= np.sum((durations > 0) & (durations < 4.5 * step)))
