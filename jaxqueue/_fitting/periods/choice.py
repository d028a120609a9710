"""Choosing the periods that a log supports, given the chance of joining.

The periods are Bayesian blocks (Scargle, Norris, Jackson and Chiang, 2013) on a circle of slots. A block
scores its Poisson log-likelihood at its own best rate, less a cost for its start. The cost keeps periods from
arising by chance, and is lower at a rounder time.

Days of the week share their periods and rates unless the log tells them apart. Where the price changes by the
clock a period starts too, or else the hour's effect would pass for the price's.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxqueue._fitting.cycle import CLOSED, DemandCycle, PeriodPattern
from jaxqueue._fitting.observed.gaps import Gaps
from jaxqueue._fitting.observed.trial import FEW_CHANGES
from jaxqueue._fitting.periods.closed_hours import closed_slots
from jaxqueue._fitting.periods.price_schedule import (
    days_apart,
    hourly_changes,
    hourly_prices,
    price_starts,
)
from jaxqueue._fitting.periods.slots import SlotTotals
from jaxqueue._logs.log import Floats
from jaxqueue._model.timetable import MOST_STARTS

_COST = 2.8  # of a start, beyond the log of the number of times that are as round
_COST_A_CUSTOMER = 1e-4  # so that a long log does not get periods that differ by less than about 7%
_COST_OF_OTHER_DAYS, _COST_OF_WEEKEND = 9.0, 6.0  # of a group of days with a timetable of its own
_WEEKENDS = ((5, 6), (5,), (6,))  # the groups of days that cost less

Days = tuple[int, ...]  # a group of days of the week, by their indices


def choose_periods(totals: SlotTotals, gaps: Gaps, cycle: DemandCycle, slots: PeriodPattern) -> PeriodPattern:
    """Returns the best periods of the cycle, or of one day if days are alike and no week was asked for.

    The penalties on extra periods are doubled until there are no more than a timetable may have.
    """
    for strictness in 2.0 ** np.arange(20):
        labels = _rate_labels(totals, gaps, cycle, slots, strictness)
        if not cycle.is_given and (labels == labels[0]).all():
            found = PeriodPattern.merged(cycle.day, slots.starts[: labels.shape[1]], labels[0], 0.0)
        else:
            found = PeriodPattern.merged(cycle.length, slots.starts, labels.ravel(), cycle.phase)
        if len(found.starts) <= MOST_STARTS:
            return found if cycle.starts is None else _given_periods(found, gaps, cycle)
    raise ValueError(
        f"The price changes by the clock at more than {MOST_STARTS} times. Give --periods, or --cycle none."
    )


def _rate_labels(
    totals: SlotTotals, gaps: Gaps, cycle: DemandCycle, slots: PeriodPattern, strictness: float
) -> np.ndarray:
    """Returns, for each day and slot, a label that slots with one rate share, or `CLOSED`.

    All costs are multiplied by `strictness`.
    """
    size = totals.counts.shape[1]
    ratios = slots.starts[:size, None] / cycle.steps
    roundest = cycle.steps[np.argmax(np.abs(ratios - ratios.round()) < 1e-6, axis=1)]
    changes = int(np.sum(gaps.price != gaps.earlier_price))
    profiles = hourly_prices(gaps, cycle)
    reach = int(np.median(gaps.length[gaps.repriced]) / slots.lengths[0] / 2) if gaps.repriced.any() else 0

    def partition(days: Days, costs: Floats) -> Partition:
        """Returns the best blocks for a group of days that share their rates."""
        pooled = totals.pooled(days)
        forced = price_starts(pooled, costs, reach, changes < FEW_CHANGES)
        if profiles is not None:
            hours = hourly_changes(np.fmax.reduce(profiles[list(days)]))
            forced[np.round(hours * cycle.steps[0] / slots.lengths[0]).astype(int)] = True
        costs = strictness * (costs * totals.hourly_dispersion + _COST_A_CUSTOMER * pooled.counts.sum())
        return best_partition(
            pooled.counts, pooled.exposures, costs, forced & (2 * changes < len(gaps.price))
        )

    week, costs = tuple(range(cycle.days)), _COST + np.log(np.maximum(cycle.day / roundest, 24))
    groups = [week]
    if cycle.days > 1:
        # A start that the week as a whole has is no surprise on any day. Those and the hours group the days.
        usual = np.isin(np.arange(size), found if len(found := partition(week, costs).firsts) > 1 else [])
        costs = np.where(usual, _COST, costs)
        coarse = np.where(usual | (roundest == cycle.steps[0]), costs, np.inf)

        @functools.cache
        def score(days: Days) -> float:
            """Returns the score of a group of days, less the cost of having a timetable of its own."""
            is_weekend = cycle.weekday is not None and days in _WEEKENDS
            cost = (_COST_OF_WEEKEND if is_weekend else _COST_OF_OTHER_DAYS) * totals.daily_dispersion
            return partition(days, coarse).score - strictness * (
                cost + _COST_A_CUSTOMER * totals.counts.sum()
            )

        groups = _group_days(week, score, days_apart(gaps, cycle, profiles))

    labels = np.empty(totals.counts.shape, int)
    for days in groups:
        firsts = partition(days, costs).firsts
        blocks = (np.searchsorted(firsts, np.arange(size), "right") - 1) % len(firsts)
        labels[list(days)] = days[0] * size + blocks
    return np.where(closed_slots(labels, totals, slots.lengths[0] / cycle.steps[0]), CLOSED, labels)


def _group_days(week: Days, score: Callable[[Days], float], apart: np.ndarray) -> list[Days]:
    """Returns the best grouping of the days among those that agglomerative clustering passes through.

    Each step merges the two groups that gain most by it. Days that are marked `apart` are never merged.
    """
    groupings: list[list[Days]] = [[(day,) for day in week]]
    while pairs := [
        (a, b) for a, b in itertools.combinations(groupings[-1], 2) if not apart[np.ix_(a, b)].any()
    ]:
        a, b = max(pairs, key=lambda pair: score(tuple(sorted(sum(pair, ())))) - sum(map(score, pair)))
        groupings.append([tuple(sorted(a + b)), *(days for days in groupings[-1] if days not in (a, b))])
    return max(groupings, key=lambda groups: sum(map(score, groups)))


def _given_periods(found: PeriodPattern, gaps: Gaps, cycle: DemandCycle) -> PeriodPattern:
    """Returns the user's periods, closed where nobody came and in the closed hours that were `found`."""
    assert cycle.starts is not None
    given = dataclasses.replace(found, starts=cycle.starts, levels=np.arange(len(cycle.starts)))
    arrivals = (gaps.start + gaps.length)[gaps._replace(periods=found).level != CLOSED]
    counts = np.bincount(given.level_at(arrivals), minlength=len(given.starts))
    starts = np.union1d(given.starts, found.starts)
    lengths = np.diff(starts, append=starts[0] + found.cycle)
    middles = starts + lengths / 2 - found.phase
    labels = given.level_at(middles)
    closed = (counts[labels] == 0) | ((found.level_at(middles) == CLOSED) & (lengths > 0.6 * cycle.steps[0]))
    periods = PeriodPattern.merged(found.cycle, starts, np.where(closed, CLOSED, labels), found.phase)
    if len(periods.starts) > MOST_STARTS:
        raise ValueError(f"With the closed hours, --periods makes more than {MOST_STARTS}. Give fewer.")
    return periods


class Partition(NamedTuple):
    """A division of a circle of slots into blocks, and its score."""

    firsts: np.ndarray
    """The first slot of each block, in order. The last block runs on into the first slots."""
    score: float


def best_partition(counts: Floats, exposures: Floats, costs: Floats, forced: np.ndarray) -> Partition:
    """Returns the best division of a circle of slots into blocks of constant rate.

    Args:
        counts: The number of events in each slot.
        exposures: The time at risk in each slot.
        costs: The cost of starting a block at each slot, which is infinite where none may start.
        forced: A mask of the slots at which a block must start, at no cost.
    """
    allowed = np.flatnonzero(forced | np.isfinite(costs))
    counts, exposures = (
        np.add.reduceat(np.roll(x, -allowed[0]), allowed - allowed[0]) for x in (counts, exposures)
    )
    firsts, score = _around_circle(counts, exposures, np.where(forced, 0, costs)[allowed], forced[allowed])
    return Partition(allowed[firsts], score)


def _around_circle(counts: Floats, exposures: Floats, costs: Floats, forced: np.ndarray) -> Partition:
    """Returns the best partition of a circle, by cutting it open at a slot where a block starts."""

    def starting_at(first: int) -> Partition:
        firsts, score = _along_line(*(np.roll(x, -first) for x in (counts, exposures, costs, forced)))
        return Partition(np.sort((firsts + first) % len(counts)), score)

    if forced.any():
        return starting_at(int(np.argmax(forced)))
    # Cutting the circle anywhere shows where the starts are, and the second cut is at one of those.
    firsts = starting_at(0).firsts
    whole = Partition(np.zeros(1, int), float(_block_likelihood(counts.sum(), exposures.sum())))
    return max(whole, starting_at(firsts[len(firsts) // 2]), key=lambda partition: partition.score)


def _block_likelihood(counts: Floats, exposures: Floats) -> Floats:
    """Returns the Poisson log-likelihood of blocks at their best rates, less a term common to all."""
    return counts * np.log(np.maximum(counts, 1e-300) / np.maximum(exposures, 1e-300))


def _along_line(
    counts: Floats, exposures: Floats, costs: Floats, forced: np.ndarray
) -> tuple[np.ndarray, float]:
    """Returns the starts and the score of the best partition of a line, by dynamic programming."""
    size = len(counts)
    counts, exposures = (np.append(0, np.cumsum(x)) for x in (counts, exposures))
    scores = _block_likelihood(counts[1:, None] - counts[:-1], exposures[1:, None] - exposures[:-1]) - costs
    earliest = np.maximum.accumulate(np.where(forced, np.arange(size), 0))
    best, last_start = np.zeros(size + 1), np.zeros(size + 1, int)
    for slot, first in enumerate(earliest):
        totals = best[first : slot + 1] + scores[slot, first : slot + 1]
        top = totals.argmax()
        last_start[slot + 1], best[slot + 1] = first + top, totals[top]
    firsts = [last_start[size]]
    while firsts[-1]:
        firsts.append(last_start[firsts[-1]])
    return np.array(firsts), float(best[size])
