"""Demand that may follow the clock. The periods are chosen given H, and H is fitted given the periods."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxqueue._fitting.cycle import Cycle
from jaxqueue._fitting.demand_estimate import DemandEstimate, fit_demand
from jaxqueue._fitting.demand_model import Model
from jaxqueue._fitting.gaps import Gaps
from jaxqueue._fitting.information import uncertainty_at
from jaxqueue._fitting.likelihood import rescaled
from jaxqueue._fitting.maximum_likelihood import local_maximum
from jaxqueue._fitting.pattern import CLOSED, Pattern
from jaxqueue._fitting.period_search import choose_periods
from jaxqueue._fitting.price_schedule import determines, is_set_by_weekend
from jaxqueue._fitting.starting_points import sample_of, starting_points
from jaxqueue._fitting.tally import Tally, is_habitual, slots_of, tally_of
from jaxqueue._logs.log import Floats
from jaxqueue._logs.rounding import lattice_step

_MOST_ROUNDS, _SAMPLE, _TRIALS = 4, 10_000, 12


class HourlyDemand(NamedTuple):
    demand: DemandEstimate
    is_confounded: bool = False
    """Whether the hour determines the price. The estimate is then that of a log without prices."""


def fit_hourly_demand(
    model: Model, gaps: Gaps, cycle: Cycle | None, service: float, drop_long_gaps: bool
) -> HourlyDemand:
    """With a constant rate if there is no `cycle`, or if the log shows no pattern in it."""
    starts = starting_points(model, gaps, service)
    constant = fit_demand(model, gaps, starts, drop_long_gaps=drop_long_gaps)
    if cycle is None:
        return HourlyDemand(constant)
    if not cycle.is_given and is_set_by_weekend(gaps, cycle):  # however short the log
        cycle = dataclasses.replace(cycle, days=7)
    finest = min(cycle.steps[cycle.steps >= 0.99 * lattice_step(gaps.start)], default=cycle.steps[0])
    search = _Search(constant, gaps, cycle, slots_of(cycle, finest), service, drop_long_gaps)
    habitual = is_habitual(gaps, search.slots)
    found = search.run(habitual, keeps_hours=True)
    if _are_ragged(found.demand, nights := gaps.closed & found.demand.gaps.spans_closed_hours):
        found = search.run(habitual & ~nights, keeps_hours=False)
    if cycle.has_clock:
        found = found._replace(demand=found.demand.dispersed(_daily_dispersion(found.demand, cycle.day)))
    return found


class _Search(NamedTuple):
    constant: DemandEstimate
    gaps: Gaps
    cycle: Cycle
    slots: Pattern
    service: float
    drop_long_gaps: bool

    def run(self, habitual: np.ndarray, *, keeps_hours: bool) -> HourlyDemand:
        """Periods and H in turn until the periods stay, with the `habitual` gaps no longer closed."""
        demand, gaps, cycle, slots = self.constant, self.gaps, self.cycle, self.slots
        searched = gaps.reopened(habitual)
        point = _with_hourly_rates(demand, searched, cycle)
        for _ in range(_MOST_ROUNDS):
            tally = tally_of(demand.model.form, point, searched, cycle, slots, keeps_hours)
            periods = choose_periods(tally, gaps, cycle, slots)
            if len(periods.starts) == 1 and cycle.starts is None:
                return HourlyDemand(self.constant)
            if periods == demand.gaps.periods and demand is not self.constant:
                break
            # Without a limit from the user, a quiet night is as open as any other time.
            is_open = habitual & (self.drop_long_gaps | gaps._replace(periods=periods).spans_closed_hours)
            timed, model = gaps.reopened(is_open).within(periods), self.constant.model
            if determines(timed.level, timed.price, 0.95) and _needs_prices(self.constant):
                zeros = np.zeros(len(gaps.price))
                timed = timed._replace(price=zeros, earlier_price=zeros, repriced=zeros > 0)
                return HourlyDemand(self._fit(model.without_prices(), timed, periods.weights), True)
            demand = self._fit(model, timed, _exposures_by_level(periods, tally, slots))
            point = demand.point
            searched = searched._replace(closed=(gaps.closed & ~habitual) | demand.long_gaps)
        return HourlyDemand(demand)

    def _fit(self, model: Model, gaps: Gaps, exposures: Floats) -> DemandEstimate:
        """From the rates that these rough exposures give."""
        logs = np.log((np.bincount(gaps.level[gaps.is_finished], None, len(exposures)) + 0.5) / exposures)
        starts = starting_points(model, gaps._replace(closed=self.gaps.closed), self.service)
        return fit_demand(
            model.with_contrasts(np.full(len(logs) - 1, np.nan)),
            gaps,
            [np.append(start, logs[1:] - logs[0]) for start in starts],
            drop_long_gaps=self.drop_long_gaps,
        )


def _are_ragged(demand: DemandEstimate, nights: np.ndarray) -> bool:
    """Whether the queue opens and closes at other times each day.

    If it keeps its hours, the rescaled gap around a closing is the sum of two unit exponentials.
    """
    if (
        demand.gaps.skips_openings
        or (count := np.sum(nights := nights & (demand.long_gaps | ~demand.gaps.closed))) < 2
    ):
        return False
    lengths = rescaled(demand.model.form, demand.point, demand.gaps.take(nights))
    return bool(lengths.mean() > 2.1 + 2.3 * np.sqrt(2 / count))


def _daily_dispersion(demand: DemandEstimate, day: float) -> float:
    """The variance of the days' counts over the model's, if chance hardly explains it; otherwise 1."""
    from scipy.special import chdtrc  # slow to import

    gaps = demand.gaps.take(demand.gaps.is_plain)
    days = np.unique((gaps.start + gaps.length) // day, return_inverse=True)[1]
    expected = np.bincount(days, rescaled(demand.model.form, demand.point, gaps))
    counts, enough = np.bincount(days, gaps.is_finished), expected > 2
    # Gaps with a change of price are left out, and are the longer ones.
    expected *= counts.sum() / expected.sum()
    statistic, freedom = np.sum((counts - expected)[enough] ** 2 / expected[enough]), enough.sum() - 2
    return float(statistic / freedom) if freedom > 2 and chdtrc(freedom, statistic) < 0.05 else 1.0


def _with_hourly_rates(constant: DemandEstimate, gaps: Gaps, cycle: Cycle) -> Floats:
    """The fit with a rate for each hour of the day. In one with a constant rate, H hides much of a rush."""
    hours = slots_of(dataclasses.replace(cycle, days=1), cycle.steps[0])
    gaps = sample_of(gaps.take(gaps.is_plain), _SAMPLE)
    counts = np.bincount(hours.level_at(gaps.start + gaps.length), minlength=len(hours.starts))
    if np.count_nonzero(counts) < 2:
        return constant.point
    periods = Pattern.merged(cycle.day, hours.starts, np.where(counts > 0, hours.levels, CLOSED), 0.0)
    contrasts = np.log(counts[counts > 0][1:] / counts[counts > 0][0])
    model = constant.model.with_contrasts(np.full(len(contrasts), np.nan))
    gaps = gaps._replace(periods=periods, price_starts=(False,) * len(periods.starts))
    found = local_maximum(model, gaps, np.append(constant.point, contrasts), _TRIALS)
    # Where the hour determines the price, this fit says nothing about it.
    is_sound = np.isfinite(found.value) and not determines(gaps.level, gaps.price)
    return found.point if is_sound else constant.point


def _needs_prices(demand: DemandEstimate) -> bool:
    """Whether it takes several prices to identify the arrival rate, which the user's values may spare."""
    one = np.full(len(demand.gaps.price), demand.gaps.price.min())
    gaps = demand.gaps._replace(price=one, earlier_price=one)
    found = uncertainty_at(demand.model, demand.point, gaps)
    return bool((found.unknown & (found.leverage > 0)).any())


def _exposures_by_level(periods: Pattern, tally: Tally, slots: Pattern) -> Floats:
    levels = periods.level_at(slots.starts + slots.lengths / 2 - slots.phase)
    totals = np.bincount(
        levels[levels != CLOSED], tally.exposures.ravel()[levels != CLOSED], len(periods.weights)
    )
    return totals.astype(float) if totals.all() else periods.weights
