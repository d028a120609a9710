"""Fitting demand that may follow the clock.

The periods are chosen given H, and H is fitted given the periods, in turn until the periods stay the same.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxqueue._fitting.cycle import CLOSED, DemandCycle, PeriodPattern
from jaxqueue._fitting.demand.estimate import DemandEstimate, fit_demand
from jaxqueue._fitting.demand.maximisation import LARGE_SAMPLE, local_maximum, sample_of_gaps, starting_points
from jaxqueue._fitting.demand.model import DemandModel
from jaxqueue._fitting.observed.gaps import Gaps
from jaxqueue._fitting.periods.choice import choose_periods
from jaxqueue._fitting.periods.closed_hours import habitual_gaps, has_irregular_hours
from jaxqueue._fitting.periods.price_schedule import determines_price, is_set_by_weekend
from jaxqueue._fitting.periods.slots import SlotTotals, slot_totals, slots_of
from jaxqueue._logs.log import Floats
from jaxqueue._logs.rounding import lattice_step

_MOST_ROUNDS = 4  # of choosing periods and fitting H in turn
_SAMPLE, _TRIALS = 10_000, 12  # the gaps and the steps for the rough fit with a rate for each hour


class HourlyDemand(NamedTuple):
    """The estimate of demand under the periods that were found."""

    demand: DemandEstimate
    is_confounded: bool = False
    """Whether the hour determines the price. The estimate is then that of a log without prices."""


def fit_hourly_demand(
    model: DemandModel, gaps: Gaps, cycle: DemandCycle | None, service: float, drop_long_gaps: bool
) -> HourlyDemand:
    """Returns the estimate of demand, whose rate is constant if there is no `cycle` or no pattern in it.

    `service` is the mean service time, and `drop_long_gaps` is passed to `fit_demand`.
    """
    starts = starting_points(model, gaps, service)

    @functools.cache
    def constant() -> DemandEstimate:
        return fit_demand(model, gaps, starts, drop_long_gaps=drop_long_gaps)

    if cycle is None:
        return HourlyDemand(constant())
    is_long = len(gaps.length) > 2 * LARGE_SAMPLE  # then a sample is enough to start the search
    rough = (
        fit_demand(model, sample_of_gaps(gaps, LARGE_SAMPLE), starts, drop_long_gaps=drop_long_gaps)
        if is_long
        else constant()
    )
    if not cycle.is_given and is_set_by_weekend(gaps, cycle):  # however short the log
        cycle = dataclasses.replace(cycle, days=7)
    finest = min(cycle.steps[cycle.steps >= 0.99 * lattice_step(gaps.start)], default=cycle.steps[0])
    search = _PeriodSearch(rough, constant, gaps, cycle, slots_of(cycle, finest), service, drop_long_gaps)
    habitual = habitual_gaps(gaps, search.slots)
    found = search.run(habitual, keeps_hours=True)
    if has_irregular_hours(found.demand, nights := gaps.closed & found.demand.gaps.spans_closed_hours):
        found = search.run(habitual & ~nights, keeps_hours=False)
    return found


class _PeriodSearch(NamedTuple):
    """What stays the same during a search for periods, including a `rough` fit with a constant rate."""

    rough: DemandEstimate
    constant: Callable[[], DemandEstimate]
    """Returns the fit with a constant rate to all the gaps."""
    gaps: Gaps
    cycle: DemandCycle
    slots: PeriodPattern
    service: float
    drop_long_gaps: bool

    def run(self, habitual: np.ndarray, *, keeps_hours: bool) -> HourlyDemand:
        """Chooses periods and fits H in turn, with the `habitual` gaps counted as open time."""
        demand, gaps, cycle, slots = self.rough, self.gaps, self.cycle, self.slots
        searched = gaps.reopened(habitual)
        point = _with_hourly_rates(demand, searched, cycle)
        for _ in range(_MOST_ROUNDS):
            totals = slot_totals(demand.model.form, point, searched, cycle, slots, keeps_hours)
            periods = choose_periods(totals, gaps, cycle, slots)
            if len(periods.starts) == 1 and cycle.starts is None:
                return HourlyDemand(self.constant())
            if periods == demand.gaps.periods and demand is not self.rough:
                break
            # Without a limit from the user, a quiet night is as open as any other time.
            is_open = habitual & (self.drop_long_gaps | gaps._replace(periods=periods).spans_closed_hours)
            timed, model = gaps.reopened(is_open).within(periods), self.rough.model
            if determines_price(timed.level, timed.price, 0.95) and self.rough.needs_prices:
                zeros = np.zeros(len(gaps.price))
                timed = timed._replace(price=zeros, earlier_price=zeros, repriced=zeros > 0)
                return HourlyDemand(self._fit(model.without_prices(), timed, periods.weights), True)
            demand = self._fit(model, timed, _exposures_by_level(periods, totals, slots))
            point = demand.point
            searched = searched._replace(closed=(gaps.closed & ~habitual) | demand.long_gaps)
        return HourlyDemand(demand)

    def _fit(self, model: DemandModel, gaps: Gaps, exposures: Floats) -> DemandEstimate:
        """Fits the demand under the gaps' periods, starting from the rates that rough `exposures` give."""
        logs = np.log((np.bincount(gaps.level[gaps.is_finished], None, len(exposures)) + 0.5) / exposures)
        starts = starting_points(model, gaps._replace(closed=self.gaps.closed), self.service)
        return fit_demand(
            model.with_contrasts(np.full(len(logs) - 1, np.nan)),
            gaps,
            [np.append(start, logs[1:] - logs[0]) for start in starts],
            drop_long_gaps=self.drop_long_gaps,
        )


def _with_hourly_rates(constant: DemandEstimate, gaps: Gaps, cycle: DemandCycle) -> Floats:
    """Returns rough parameters with a rate for each hour of the day, from which to start the search.

    The fit with a constant rate is a poor start, since its H hides much of a rush.
    """
    hours = slots_of(dataclasses.replace(cycle, days=1), cycle.steps[0])
    gaps = sample_of_gaps(gaps.take(gaps.is_plain), _SAMPLE)
    counts = np.bincount(hours.level_at(gaps.start + gaps.length), minlength=len(hours.starts))
    if np.count_nonzero(counts) < 2:
        return constant.point
    periods = PeriodPattern.merged(cycle.day, hours.starts, np.where(counts > 0, hours.levels, CLOSED), 0.0)
    contrasts = np.log(counts[counts > 0][1:] / counts[counts > 0][0])
    model = constant.model.with_contrasts(np.full(len(contrasts), np.nan))
    gaps = gaps._replace(periods=periods, price_starts=(False,) * len(periods.starts))
    found = local_maximum(model, gaps, np.append(constant.point, contrasts), _TRIALS)
    # Where the hour determines the price, this fit says nothing about it.
    is_sound = np.isfinite(found.value) and not determines_price(gaps.level, gaps.price)
    return found.point if is_sound else constant.point


def _exposures_by_level(periods: PeriodPattern, totals: SlotTotals, slots: PeriodPattern) -> Floats:
    """Returns each level's total exposure, or its share of the open time if some level has none."""
    levels = periods.level_at(slots.starts + slots.lengths / 2 - slots.phase)
    sums = np.bincount(
        levels[levels != CLOSED], totals.exposures.ravel()[levels != CLOSED], len(periods.weights)
    )
    return sums.astype(float) if sums.all() else periods.weights
