"""The customers who would have joined with no wait, but were put off by it or found no room."""

import dataclasses

import numpy as np

from jaxqueue._estimate import Estimate
from jaxqueue._fitting.demand.estimate import DemandEstimate
from jaxqueue._fitting.demand.likelihood import expected_counts
from jaxqueue._fitting.observed.gaps import Gaps, Recorded
from jaxqueue._logs.log import Floats, Log
from jaxqueue._units import DAY, HOUR

_SAMPLE = 50_000  # gaps


@dataclasses.dataclass(frozen=True)
class Losses:
    """The customers whom the wait or a full house turned away, over the whole log and at its own prices.

    Attributes:
        customers: How many they were.
        share: Their share of all who would have joined with no wait.
        by_hour: How many of them came in each hour of the day, from midnight. None if the log has no clock.
    """

    customers: Estimate
    share: Estimate
    by_hour: tuple[Estimate, ...] | None


def marked_losses(log: Log) -> Losses | None:
    """Returns the losses that the log itself marks, which have no error, or None if it marks none."""
    if log.abandoned is None:
        return None
    count = len(log.abandoned.line)
    hours = np.bincount((log.abandoned.arrival % DAY // HOUR).astype(int), minlength=24)
    by_hour = tuple(Estimate(float(x), 0.0) for x in hours) if log.clock else None
    return Losses(Estimate(float(count), 0.0), Estimate(count / (count + log.rows_used), 0.0), by_hour)


def losses_of(demand: DemandEstimate, served: Gaps, has_clock: bool) -> Losses:
    """Returns the losses: those expected with no wait and an empty system, less those expected as it was.

    `served` are the gaps between the served. The losses are counted for each of those customers, so the
    errors in the level of demand cancel.
    """
    form, point, rows = demand.model.form, demand.point, np.flatnonzero(~served.closed)
    if (unsampled := 1 - _SAMPLE / len(rows)) > 0:
        rows = np.sort(np.random.default_rng(0).choice(rows, _SAMPLE, replace=False))
    gaps = served.take(rows)
    joined = expected_counts(form, point, gaps)[0]
    lost = expected_counts(form, point, gaps.following(None)._replace(recorded=Recorded.WILLING))[0] - joined
    lost[:, np.abs(lost[0]) < 1e-9 * joined[0]] = 0  # rounding, in a gap with no wait
    base, everyone = joined.sum(axis=1), len(served.start) + 1

    def for_each_served(chosen: Floats) -> tuple[float, float]:
        """Returns the losses in the `chosen` gaps over all who joined, and the error of that ratio."""
        total = lost @ chosen
        ratio = total[0] / base[0]
        error = np.linalg.norm(demand.uncertainty.axes @ (total - ratio * base))
        sampling = np.sqrt(max(unsampled, 0)) * np.linalg.norm(lost[0] * chosen - ratio * joined[0])
        chance = np.sqrt(abs(ratio) * (1 + ratio) / everyone)  # as the lost and the served are Poisson counts
        return float(ratio), float(np.hypot(np.hypot(error, sampling) / base[0], chance))

    ratio, error = for_each_served(np.ones(len(rows)))
    busy = np.minimum(gaps.quoted, gaps.length)  # a gap's losses come while its wait drains
    if not gaps.periods.is_open.all():
        busy = np.minimum(busy, gaps.periods.open_for(gaps.start))
    hours = (gaps.start + busy / 2) % DAY // HOUR
    by_hour = (for_each_served(1.0 * (hours == hour)) for hour in range(24))
    return Losses(
        Estimate(everyone * ratio, everyone * error),
        Estimate(ratio / (1 + ratio), error / (1 + ratio) ** 2),
        tuple(Estimate(everyone * x, everyone * e) for x, e in by_hour) if has_clock else None,
    )
