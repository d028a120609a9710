"""From a run's sums to its figures and gradient with standard errors, and whether to believe them."""

from typing import Any

import jax
import numpy as np

from jaxqueue._estimate import Estimate, jackknife
from jaxqueue._simulation.long_run import long_run
from jaxqueue._simulation.sums import Sums

ESTIMATORS = ("paper", "conditional")
_ENOUGH_EVENTS = 1000
_STEP = 1e-60  # f(x + i·step·dx) has the imaginary part step·df, with no cancellation


def estimates(sums: Sums, servers: int, estimator: str, of: str = "profit") -> dict[str, Estimate]:
    """Each of the `Figures`, and the `gradient` of one if the sums have derivatives."""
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
            found["gradient"] = getattr(long_run(moved[0], servers, moved[1], conditional), of).imag / _STEP
        return {name: x for name, x in found.items() if x is not None}

    return jackknife(statistics, (sums.customers, sums.totals, sums.d_totals))


def period_estimates(
    sums: Sums, servers: int, rates: np.ndarray, willing: np.ndarray
) -> dict[str, list[Estimate]]:
    """The same for each period, from its rates of coming and of joining with no wait. NaN if nobody joins."""

    def statistics(totals: Any) -> dict[str, np.ndarray]:
        found = long_run(sums.constants._replace(arrival_rate=rates, empty_gap=1 / willing), servers, totals)
        # The servers did the work that came, less what they passed on.
        busy = (totals.joined * sums.constants.service - totals.work) / totals.time / servers
        return {name: x for name, x in found._replace(utilization=busy)._asdict().items() if x is not None}

    with np.errstate(all="ignore"):
        return {name: x._entries() for name, x in jackknife(statistics, sums.by_period).items()}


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
    if sums.totals.work is not None:
        return _drift_over_cycles(sums, replications)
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


def _drift_over_cycles(sums: Sums, replications: int) -> int:
    """Whole cycles of a settled queue end with as much work as they began with."""
    if replications < 8:
        return 0
    change = np.reshape(sums.totals.work, (replications, -1)).sum(axis=1)
    least = 5 * (1 + 14 / (replications - 1)) * np.std(change, ddof=1) / np.sqrt(replications)
    return int(np.sign(change.mean())) * int(abs(change.mean()) > max(least, 1e-3 * sums.constants.service))
