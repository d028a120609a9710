"""Simulating until the standard error is small enough.

Each run says how long the next must be, with some to spare, as in Stein's two-stage rule (1945). So it seldom
stops on an error that is small by luck, and the intervals cover as those of a fixed length do.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqueue._model.parameters import real
from jaxqueue._result import maximised
from jaxqueue._simulation.estimation.controlled import rounding_share
from jaxqueue._simulation.simulation import Simulation

MOST_CUSTOMERS = 2e10  # in all: some minutes on one core
_MOST_KEPT = 5e6  # replications times the results that each keeps
_SMALL = 200  # a run that is within the limit by this factor takes about a second
_SPARE, _MOST_GROWTH = (
    1.3,
    100,
)  # a run's error is itself uncertain, and a longer one may use a better estimator


def until_precise(
    run: Callable[[int, int], list[Simulation]], customers: int, replications: int, tolerance: Any
) -> tuple[list[Simulation], tuple[int, int], tuple[str, ...]]:
    """Calls `run(customers, replications)` with larger sizes until every row meets the tolerance.

    Returns the last rows, their size, and a warning if the tolerance is out of reach. A long run gets more
    customers, which takes no more memory. One up to a horizon gets more replications.
    """
    tolerance = float(real("tolerance", tolerance, above=0))
    while True:
        rows = run(customers, replications)
        errors, has_horizon = np.array([_relative_error(row) for row in rows]), rows[0].horizon is not None
        most = MOST_CUSTOMERS / (sum(max(row.customers, 1) + row.warmup for row in rows) * replications)
        if has_horizon:
            kept = sum(np.size(row.gradient.value) if row.gradient else 1 for row in rows) + 4 * len(
                rows[0].periods or ()
            )
            most = min(most, _MOST_KEPT / (kept + len(rows)) / replications)
        # A small run may be too small for control variates, or to have an error at all.
        is_small = most > _SMALL * _MOST_GROWTH
        needed = np.minimum(errors / tolerance, 1e100) ** 2
        can_meet = (errors > tolerance) & (is_small | (needed <= most)) & (tolerance > rounding_share())
        if not can_meet.any() or most < 2:
            return rows, (customers, replications), _doubts(errors.max(), tolerance)
        growth = float(np.clip(_SPARE * needed[can_meet].max(), 2, min(_MOST_GROWTH, most)))
        if has_horizon:
            replications = math.ceil(replications * growth)
        else:
            customers = math.ceil(customers * growth)
            if customers > 10**9:
                customers, replications = 10**9, math.ceil(replications * customers / 10**9)


def _doubts(error: float, tolerance: float) -> tuple[str, ...]:
    """Returns a warning if the last run's relative error misses the tolerance."""
    if error <= tolerance:
        return ()
    cause = "Meeting that would take a run beyond the limit. Loosen it."
    if tolerance <= rounding_share():
        cause = "Rounding allows no less in this precision. Loosen it, or turn on jax_enable_x64."
    return (f"The relative error is {error:.2g}, above the tolerance of {tolerance:g}. {cause}",)


def _relative_error(row: Simulation) -> float:
    """Returns that of the objective, or of the mean wait if nothing is earned. It is infinite if unknown."""
    earns = row.objective is not None or row.revenue.value != 0
    if (estimate := maximised(row) if earns else row.mean_wait) is None or estimate.stderr == 0:
        return 0.0
    return (
        math.inf if estimate.stderr is None or estimate.value == 0 else estimate.stderr / abs(estimate.value)
    )
