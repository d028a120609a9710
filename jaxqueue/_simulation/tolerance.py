"""Simulating until the standard error is small enough.

Each run says how long the next must be, with some to spare, as in Stein's two-stage rule (1945). So it seldom
stops on an error that is small by luck, and the intervals cover as those of a fixed length do.
"""

import math
from collections.abc import Callable
from typing import Any

from jaxqueue._model.parameters import real
from jaxqueue._result import maximised
from jaxqueue._simulation.simulation import Simulation

MOST_CUSTOMERS = 2e10  # in all: some minutes on one core
_MOST_REPLICATIONS = 2**22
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
        error = max(map(_relative_error, rows))
        if error <= tolerance:
            return rows, (customers, replications), ()
        done = sum(max(row.customers, 1) + row.warmup for row in rows) * replications
        needed = min(error / tolerance, 1e100) ** 2 if error < math.inf else _MOST_GROWTH
        growth, has_horizon = min(max(_SPARE * needed, 2), _MOST_GROWTH), rows[0].horizon is not None
        is_too_wide = has_horizon and replications * growth * len(rows) > _MOST_REPLICATIONS
        if done * max(needed, growth) > MOST_CUSTOMERS / (20 if error == math.inf else 1) or is_too_wide:
            doubt = (
                f"The relative error is {error:.2g}, above the tolerance of {tolerance:g}. Meeting that "
                f"would take at least {done * needed:.1g} customers, which is beyond the limit. Loosen it."
            )
            return rows, (customers, replications), (doubt,)
        if has_horizon:
            replications = math.ceil(replications * growth)
        else:
            customers = math.ceil(customers * growth)
            if customers > 10**9:
                customers, replications = 10**9, math.ceil(replications * customers / 10**9)


def _relative_error(row: Simulation) -> float:
    """Returns that of the objective, or of the mean wait if nothing is earned. It is infinite if unknown."""
    earns = row.objective is not None or row.revenue.value != 0
    if (estimate := maximised(row) if earns else row.mean_wait) is None or estimate.stderr == 0:
        return 0.0
    return (
        math.inf if estimate.stderr is None or estimate.value == 0 else estimate.stderr / abs(estimate.value)
    )
