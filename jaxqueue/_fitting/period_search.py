"""The periods that a log supports.

Each start has a cost in log-likelihood, which is lower at a rounder time, so that few arise by chance. Days
of the week share their periods and rates unless the log tells them apart. Where the price changes by the
clock a period starts too, or else the hour's effect would pass for the price's.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import numpy as np

from jaxqueue._fitting.cycle import Cycle
from jaxqueue._fitting.gaps import Gaps
from jaxqueue._fitting.partition import Partition, best_partition
from jaxqueue._fitting.pattern import CLOSED, Pattern
from jaxqueue._fitting.price_schedule import (
    FEW_CHANGES,
    days_apart,
    hourly_changes,
    hourly_prices,
    price_starts,
)
from jaxqueue._fitting.tally import Tally
from jaxqueue._logs.log import Floats
from jaxqueue._model.timetable import MOST_STARTS

_COST = 2.8  # of a start, beyond the log of the number of times that are as round
_COST_A_CUSTOMER = 1e-4  # so that a long log does not get periods that differ by less than about 7%
_COST_OF_OTHER_DAYS, _COST_OF_WEEKEND = 9.0, 6.0  # of a group of days with a timetable of its own
_WEEKENDS = ((5, 6), (5,), (6,))
_STRAYS = 0.005  # the most of all customers who may come while closed

Days = tuple[int, ...]


def choose_periods(tally: Tally, gaps: Gaps, cycle: Cycle, slots: Pattern) -> Pattern:
    """The best periods of the cycle, or of one day if the days are alike and no week was asked for."""
    for strictness in 2.0 ** np.arange(20):
        labels = _labels(tally, gaps, cycle, slots, strictness)
        if not cycle.is_given and (labels == labels[0]).all():
            found = Pattern.merged(cycle.day, slots.starts[: labels.shape[1]], labels[0], 0.0)
        else:
            found = Pattern.merged(cycle.length, slots.starts, labels.ravel(), cycle.phase)
        if len(found.starts) <= MOST_STARTS:
            return found if cycle.starts is None else _as_given(found, gaps, cycle)
    raise ValueError(
        f"The price changes by the clock at more than {MOST_STARTS} times. Give --periods, or --cycle none."
    )


def _labels(tally: Tally, gaps: Gaps, cycle: Cycle, slots: Pattern, strictness: float) -> np.ndarray:
    """For each day and slot, a number that those of one rate share, or `CLOSED`."""
    size = tally.counts.shape[1]
    ratios = slots.starts[:size, None] / cycle.steps
    roundest = cycle.steps[np.argmax(np.abs(ratios - ratios.round()) < 1e-6, axis=1)]
    changes = int(np.sum(gaps.price != gaps.earlier_price))
    profiles = hourly_prices(gaps, cycle)
    reach = int(np.median(gaps.length[gaps.repriced]) / slots.lengths[0] / 2) if gaps.repriced.any() else 0

    def partition(days: Days, costs: Floats) -> Partition:
        counts, exposures, *prices = (x[list(days)].sum(axis=0) for x in tally[:5])
        forced = price_starts(prices[0], prices[1], prices[2], costs, reach, changes < FEW_CHANGES)
        if profiles is not None:
            hours = hourly_changes(np.fmax.reduce(profiles[list(days)]))
            forced[np.round(hours * cycle.steps[0] / slots.lengths[0]).astype(int)] = True
        costs = strictness * (costs * tally.hourly_dispersion + _COST_A_CUSTOMER * counts.sum())
        return best_partition(counts, exposures, costs, forced & (2 * changes < len(gaps.price)))

    week, costs = tuple(range(cycle.days)), _COST + np.log(np.maximum(cycle.day / roundest, 24))
    groups = [week]
    if cycle.days > 1:
        # A start that the week as a whole has is no surprise on any day. Those and the hours group the days.
        usual = np.isin(np.arange(size), found if len(found := partition(week, costs).firsts) > 1 else [])
        costs = np.where(usual, _COST, costs)
        coarse = np.where(usual | (roundest == cycle.steps[0]), costs, np.inf)

        @functools.cache
        def score(days: Days) -> float:
            is_weekend = cycle.weekday is not None and days in _WEEKENDS
            cost = (_COST_OF_WEEKEND if is_weekend else _COST_OF_OTHER_DAYS) * tally.daily_dispersion
            return partition(days, coarse).score - strictness * (cost + _COST_A_CUSTOMER * tally.counts.sum())

        groups = _groups(week, score, days_apart(gaps, cycle, profiles))

    labels = np.empty(tally.counts.shape, int)
    for days in groups:
        firsts = partition(days, costs).firsts
        blocks = (np.searchsorted(firsts, np.arange(size), "right") - 1) % len(firsts)
        labels[list(days)] = days[0] * size + blocks
    return np.where(_is_closed(labels, tally, slots.lengths[0] / cycle.steps[0]), CLOSED, labels)


def _groups(week: Days, score: Callable[[Days], float], apart: np.ndarray) -> list[Days]:
    """The best of the groupings that come from merging the two most alike, again and again."""
    groupings: list[list[Days]] = [[(day,) for day in week]]
    while pairs := [
        (a, b) for a, b in itertools.combinations(groupings[-1], 2) if not apart[np.ix_(a, b)].any()
    ]:
        a, b = max(pairs, key=lambda pair: score(tuple(sorted(sum(pair, ())))) - sum(map(score, pair)))
        groupings.append([tuple(sorted(a + b)), *(days for days in groupings[-1] if days not in (a, b))])
    return max(groupings, key=lambda groups: sum(map(score, groups)))


def _is_closed(labels: np.ndarray, tally: Tally, hours_a_slot: float) -> np.ndarray:
    """The slots of the blocks with nobody, or only strays: at night, or in the minutes around the opening."""
    blocks = np.unique(labels, return_inverse=True)[1].ravel()
    counts, exposures = (np.bincount(blocks, x.ravel()) for x in (tally.counts, tally.exposures))
    rates = counts / np.maximum(exposures, 1e-300)
    relative = rates / (counts @ rates / counts.sum())
    are_few = counts <= max(_STRAYS * counts.sum(), 1)
    closed = (counts == 0) | (are_few & (relative < 0.01))
    beside = np.bincount(blocks, np.roll(closed[blocks], 1) | np.roll(closed[blocks], -1))
    brief = np.bincount(blocks) * hours_a_slot <= 0.26 * beside
    return (closed | (are_few & brief & (relative < 0.3)))[blocks].reshape(labels.shape)


def _as_given(found: Pattern, gaps: Gaps, cycle: Cycle) -> Pattern:
    """The user's periods. They are closed if nobody came, and in the closed hours that were found."""
    assert cycle.starts is not None
    given = dataclasses.replace(found, starts=cycle.starts, levels=np.arange(len(cycle.starts)))
    arrivals = (gaps.start + gaps.length)[gaps._replace(periods=found).level != CLOSED]
    counts = np.bincount(given.level_at(arrivals), minlength=len(given.starts))
    starts = np.union1d(given.starts, found.starts)
    lengths = np.diff(starts, append=starts[0] + found.cycle)
    middles = starts + lengths / 2 - found.phase
    labels = given.level_at(middles)
    closed = (counts[labels] == 0) | ((found.level_at(middles) == CLOSED) & (lengths > 0.6 * cycle.steps[0]))
    periods = Pattern.merged(found.cycle, starts, np.where(closed, CLOSED, labels), found.phase)
    if len(periods.starts) > MOST_STARTS:
        raise ValueError(f"With the closed hours, --periods makes more than {MOST_STARTS}. Give fewer.")
    return periods
