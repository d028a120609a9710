"""From a run's sums to its figures and gradient with standard errors, and whether to believe them."""

import functools
from typing import Any

import jax
import numpy as np

from jaxqueue._estimate import jackknife
from jaxqueue._simulation.estimation.controlled import ENOUGH_EVENTS
from jaxqueue._simulation.estimation.shares import Estimates, chosen
from jaxqueue._simulation.long_run import long_run
from jaxqueue._simulation.sums import RunSums

ESTIMATORS = ("controlled", "conditional", "paper")
_STEP = 1e-60  # f(x + i·step·dx) has the imaginary part step·df, with no cancellation


def estimates(sums: RunSums, servers: int, estimator: str, of: str = "objective") -> Estimates:
    """Returns an estimate of each of the `Figures`, and the `gradient` `of` one if the sums have derivatives.

    Errors are by the jackknife over batches. The gradient of a ratio of sums is by complex-step
    differentiation.
    """
    conditional, sums = estimator == "conditional", sums.without_controls()

    def statistics(implied: bool, totals: Any) -> dict[str, np.ndarray]:
        count, *parts = totals
        mean, d_mean = jax.tree.map(lambda x: (x.T / count).T, parts)
        found = long_run(sums.constants, servers, mean, conditional, implied)._asdict()
        if d_mean is not None:
            moved = jax.tree.map(
                lambda x, dx: x.reshape(x.shape + (1,) * (dx.ndim - x.ndim)) + 1j * _STEP * dx,
                (sums.constants, mean),
                (sums.d_constants, d_mean),
            )
            figures = long_run(moved[0], servers, moved[1], conditional, implied=True)
            found["gradient"] = getattr(figures, of).imag / _STEP
        return {name: x for name, x in found.items() if x is not None}

    measured = jackknife(functools.partial(statistics, False), (sums.lengths, sums.totals, sums.d_totals))
    return chosen(measured, jackknife(functools.partial(statistics, True), (sums.lengths, sums.totals, None)))


def period_estimates(sums: RunSums, servers: int, rates: np.ndarray, willing: np.ndarray) -> list[Estimates]:
    """Returns each period's estimates, given its arrival rate and the rate that joins with no wait.

    Figures that are undefined, as in a closed period, are NaN.
    """

    def statistics(implied: bool, totals: Any) -> dict[str, np.ndarray]:
        constants = sums.constants._replace(arrival_rate=rates, empty_gap=1 / willing)
        found = long_run(constants, servers, totals)
        if implied:
            found = found._replace(utilization=long_run(constants, servers, totals, implied=True).utilization)
        return {name: x for name, x in found._asdict().items() if x is not None}

    def by_period(implied: bool) -> list[Estimates]:
        found = jackknife(functools.partial(statistics, implied), sums.by_period)
        return [
            dict(zip(found, own, strict=True))
            for own in zip(*(x._entries() for x in found.values()), strict=True)
        ]

    with np.errstate(all="ignore"):
        return list(map(chosen, by_period(False), by_period(True)))


def is_idling_common(sums: RunSums) -> bool:
    """Returns whether enough customers find the server idle, and enough find it busy.

    If either is rare, the conditional estimator's error comes from events that the run has hardly seen, and
    its standard error is far too small.
    """
    if sums.totals.idle_chance is None:
        return False
    idle = np.sum(sums.totals.idle_chance)
    return bool(min(idle, np.sum(sums.lengths) - idle) >= ENOUGH_EVENTS)


def outruns_servers(sums: RunSums, servers: int) -> bool:
    """Returns whether customers clearly joined faster than a settled queue can serve them."""
    work = sums.customers * sums.constants.service / servers
    load = jackknife(lambda totals: {"load": totals[0] / totals[1]}, (work, sums.totals.time))["load"]
    return bool(load.value - 1 - 1e-3 > 6 * (load.stderr or np.inf))


def drift(sums: RunSums, replications: int) -> int:
    """Returns 1 if waits were clearly still growing during the run, -1 if falling, and else 0."""
    if sums.totals.work is not None:
        return _drift_over_cycles(sums, replications)
    sizes, waits, trends = (
        np.reshape(x, (replications, -1)) for x in (sums.lengths, sums.totals.wait, sums.totals.trend)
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


def _drift_over_cycles(sums: RunSums, replications: int) -> int:
    """Returns the drift of whole cycles, which in a settled queue end with the work they began with."""
    if replications < 8:
        return 0
    change = np.reshape(sums.totals.work, (replications, -1)).sum(axis=1)
    least = 5 * (1 + 14 / (replications - 1)) * np.std(change, ddof=1) / np.sqrt(replications)
    return int(np.sign(change.mean())) * int(abs(change.mean()) > max(least, 1e-3 * sums.constants.service))
