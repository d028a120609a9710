"""From a run's sums to its figures and gradient with standard errors, and whether to believe them."""

from typing import Any

import jax
import numpy as np

from jaxqueue._estimate import Estimate, jackknife
from jaxqueue._simulation.batches import Sums
from jaxqueue._simulation.long_run import long_run

ESTIMATORS = ("paper", "conditional")
_ENOUGH_EVENTS = 1000
_STEP = 1e-60  # f(x + i·step·dx) has the imaginary part step·df, with no cancellation


def estimates(sums: Sums, servers: int, estimator: str) -> dict[str, Estimate]:
    """Each of the `Figures`, and the `gradient` of profit if the sums have derivatives."""
    conditional = estimator == "conditional"

    def statistics(totals: Any) -> dict[str, np.ndarray]:
        count, *parts = totals
        mean, d_mean = jax.tree.map(lambda x: (x.T / count).T, parts)
        found = long_run(sums.constants, servers, mean, conditional)._asdict()
        if d_mean is not None:
            moved = jax.tree.map(
                lambda x, dx: x.reshape(x.shape + (1,) * (dx.ndim - x.ndim)) + 1j * _STEP * dx,
                (sums.constants, mean),
                (sums.d_constants, d_mean),
            )
            found["gradient"] = long_run(moved[0], servers, moved[1], conditional).profit.imag / _STEP
        return {name: x for name, x in found.items() if x is not None}

    return jackknife(statistics, (sums.customers, sums.totals, sums.d_totals))


def is_idling_common(sums: Sums) -> bool:
    """Whether enough customers find the server idle, and enough find it busy.

    If either is rare, the conditional estimator's error comes from events that the run has hardly seen,
    and its standard error is far too small.
    """
    if sums.totals.idle_chance is None:
        return False
    idle = np.sum(sums.totals.idle_chance)
    return bool(min(idle, np.sum(sums.customers) - idle) >= _ENOUGH_EVENTS)


def drift(sums: Sums, replications: int) -> int:
    """1 if waits were clearly still growing during the run, -1 if they were still falling, and else 0."""
    sizes, waits, trends = (
        np.reshape(x, (replications, -1)) for x in (sums.customers, sums.totals.wait, sums.totals.trend)
    )
    offsets = np.cumsum(sizes[0]) - (sizes[0] + sizes[0].sum()) / 2  # of each batch's middle from the run's
    slopes = trends.sum(axis=1) + waits @ offsets
    if replications >= 8:
        freedom, variance = replications - 1, np.var(slopes, ddof=1)
    elif (freedom := replications * (offsets.size - 1) // 2) >= 7:  # from the changes between batches
        variance = np.mean(np.diff(waits / sizes) ** 2) / 2 * np.sum((offsets * sizes[0]) ** 2)
    else:
        return 0
    # Student's t at about one in a million, and a drift that is more than rounding.
    least = max(
        5 * (1 + 14 / freedom) * np.sqrt(variance / replications), 1e-5 * waits.mean() * sizes[0].sum()
    )
    return int(np.sign(slopes.mean())) * int(abs(slopes.mean()) > least)
