"""Queues with no waiting room, such as chargers and car parks: whether and when the places fill up."""

import numpy as np

from jaxqueue._fitting.demand_estimate import DemandEstimate
from jaxqueue._fitting.gaps import Gaps
from jaxqueue._fitting.likelihood import rescaled
from jaxqueue._logs.derived.closures import sitting_starts
from jaxqueue._logs.log import Floats, Log
from jaxqueue._logs.rounding import arrival_step
from jaxqueue._model.queue import MOST_SERVERS

_LEVEL = 1e-3
MOST_OVERFLOW = 0.02  # the share of customers who may seem to have found no place, after a mistyped end
_MOST_UNDETERRED = 0.05  # the same, as a share of those who would have come while all places were taken


def _departures(log: Log) -> Floats:
    return np.sort(log.arrival + log.service + (0 if log.wait is None else log.wait))


def in_use(log: Log) -> np.ndarray:
    """How many customers were there just after each came, that one included."""
    gone = np.searchsorted(_departures(log), log.arrival + arrival_step(log) / 2)
    return np.maximum(np.arange(1, log.rows_used + 1) - gone, 1)


def filled_places(log: Log, closed_after: float | None) -> int | None:
    """The number present at which customers stop coming altogether, if the log shows one."""
    from scipy.special import bdtr  # slow to import

    present = in_use(log)
    most = int(present.max())
    if log.rows_used < 2 or np.quantile(present, 0.9) > MOST_SERVERS:
        return None
    times = np.concatenate([log.arrival, _departures(log)])
    order = np.argsort(times, kind="stable")
    levels = np.clip(np.cumsum(np.where(order < log.rows_used, 1, -1))[:-1], 0, most)
    is_open = np.ones(log.rows_used + 1, bool)  # before each arrival, and after the last
    is_open[[*sitting_starts(log, most, closed_after), -1]] = False
    spans = np.diff(times[order]) * is_open[np.cumsum(order < log.rows_used)[:-1]]
    spent, came = np.bincount(levels, spans, most + 1), np.bincount(present - 1, minlength=most + 1)
    # If a level were like the one below it, their arrivals would be shared as their times are.
    below, at = came[:-1], came[1:]
    share = spent[1:] / (spent[1:] + spent[:-1])
    stops = (bdtr(at, below + at, share) < _LEVEL) & (at * (1 - share) <= _MOST_UNDETERRED * below * share)
    stops &= np.cumsum(at[::-1])[::-1] <= max(MOST_OVERFLOW * log.rows_used, 1)
    return int(np.argmax(stops)) + 1 if stops[:MOST_SERVERS].any() else None


def is_back_to_back(gaps: Gaps, log: Log) -> bool:
    """Whether the last free place is often taken at once, in times fine enough to show a pause."""
    idle, step = (gaps.length - gaps.quoted)[~gaps.closed & (gaps.quoted > 0)], arrival_step(log)
    pauses = idle[idle > 1.5 * step]
    return len(pauses) < 0.7 * len(idle) - 3 and (len(pauses) < 5 or bool(np.median(pauses) > 20 * step))


def hides_a_queue(demand: DemandEstimate, log: Log) -> bool:
    """Whether, in a fit with no waiting room, the last free place is taken again too soon for chance."""
    gaps = demand.gaps._replace(closed=demand.gaps.closed & ~demand.long_gaps)
    left_out, gaps = gaps.repriced.mean(), gaps.take(gaps.is_plain & gaps.is_finished)
    # Half a step is added to each gap, since rounding alone makes some of them 0.
    lengths = rescaled(
        demand.model.form, demand.point, gaps._replace(length=gaps.length + arrival_step(log) / 2)
    )
    lengths /= lengths.mean()  # as the gaps that were left out are the longer ones
    full = np.sort(lengths[gaps.quoted > 0])
    if (count := len(full)) < 10:
        return False
    if (
        np.max(np.arange(1, count + 1) / count + np.expm1(-full))
        > max(2.1 / np.sqrt(count), 0.06) + left_out / 4
    ):
        return True
    if log.wait is not None:
        return False
    # Changeovers keep those gaps from 0. They then differ from the gaps that began with places free, or one
    # rate is too high for the times with no queue.
    if (others := lengths[gaps.quoted == 0]).size >= 10:
        noise = np.sqrt(1 / count + 1 / others.size)
        if abs(np.log(others.mean() / full.mean())) > 0.2 + 3 * noise:
            return True
    return bool(others.size < count and np.sum(full > 6) > 3 + 0.01 * count)
