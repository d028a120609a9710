"""Demand that may follow the clock. The periods are chosen given H, and H is fitted given the periods."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxqueue._fitting.cycle import Cycle
from jaxqueue._fitting.demand_estimate import DemandEstimate, fit_demand
from jaxqueue._fitting.demand_model import Model
from jaxqueue._fitting.gaps import Gaps
from jaxqueue._fitting.information import uncertainty_at
from jaxqueue._fitting.maximum_likelihood import local_maximum
from jaxqueue._fitting.pattern import CLOSED, Pattern
from jaxqueue._fitting.period_search import choose_periods
from jaxqueue._fitting.rounding import step_of
from jaxqueue._fitting.starting_points import sample_of, starting_points
from jaxqueue._fitting.tally import Tally, is_habitual, slots_of, tally_of
from jaxqueue._logs.log import Floats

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
    demand = constant = fit_demand(model, gaps, starts, drop_long_gaps=drop_long_gaps)
    if cycle is None:
        return HourlyDemand(constant)
    finest = min(cycle.steps[cycle.steps >= 0.99 * step_of(gaps.start)], default=cycle.steps[0])
    slots = slots_of(cycle, finest)
    habitual = is_habitual(gaps, slots)
    searched = gaps.reopened(habitual)
    point = _with_hourly_rates(constant, searched, cycle)
    for _ in range(_MOST_ROUNDS):
        tally = tally_of(model.form, point, searched, cycle, slots)
        periods = choose_periods(tally, gaps, cycle, slots)
        if len(periods.starts) == 1 and cycle.starts is None:
            return HourlyDemand(constant)
        if periods == demand.gaps.periods and demand is not constant:
            break
        # Without a limit from the user, a quiet night is as open as any other time.
        is_open = habitual & (drop_long_gaps | periods.closes_within(gaps.start, gaps.length))
        timed = gaps.reopened(is_open).within(periods)
        if is_confounded := determines(timed.level, timed.price, 0.95) and _needs_prices(constant):
            model, zeros = model.without_prices(), np.zeros(len(gaps.price))
            gaps, timed = (
                x._replace(price=zeros, earlier_price=zeros, repriced=zeros > 0) for x in (gaps, timed)
            )
            starts = starting_points(model, gaps, service)
        contrasts = _rough_contrasts(timed, tally, slots, is_confounded)
        demand = fit_demand(
            model.with_contrasts(np.full(len(contrasts), np.nan)),
            timed,
            [np.append(start, contrasts) for start in starts],
            drop_long_gaps=drop_long_gaps,
        )
        if is_confounded:
            return HourlyDemand(demand, True)
        point, searched = demand.point, searched._replace(closed=(gaps.closed & ~habitual) | demand.long_gaps)
    return HourlyDemand(demand)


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
    gaps = gaps._replace(periods=periods)
    found = local_maximum(model, gaps, np.append(constant.point, contrasts), _TRIALS)
    # Where the hour determines the price, this fit says nothing about it.
    is_sound = np.isfinite(found.value) and not determines(gaps.level, gaps.price)
    return found.point if is_sound else constant.point


def determines(groups: np.ndarray, prices: Floats, share: float = 0.9) -> bool:
    """Whether groups differ in price, and this `share` of all who are not in `CLOSED` paid their group's."""
    prices, groups = prices[groups != CLOSED], groups[groups != CLOSED]
    order = np.lexsort([prices, groups])
    _, firsts, counts = np.unique(groups[order], return_index=True, return_counts=True)
    medians = np.repeat(prices[order][firsts + counts // 2], counts)
    usual, overall = (np.isclose(prices[order], x, 0.02, 0) for x in (medians, np.median(prices)))
    # Most of what differs from the commonest price must do so by its group.
    return bool(usual.mean() >= share and np.sum(~usual) < 0.5 * np.sum(~overall))


def _needs_prices(demand: DemandEstimate) -> bool:
    """Whether it takes several prices to identify the arrival rate, which the user's values may spare."""
    one = np.full(len(demand.gaps.price), demand.gaps.price.min())
    gaps = demand.gaps._replace(price=one, earlier_price=one)
    found = uncertainty_at(demand.model, demand.point, gaps)
    return bool((found.unknown & (found.leverage > 0)).any())


def _rough_contrasts(gaps: Gaps, tally: Tally, slots: Pattern, by_time: bool) -> Floats:
    periods, count = gaps.periods, len(gaps.periods.weights)
    joined, levels = gaps.level, periods.level_at(slots.starts + slots.lengths / 2 - slots.phase)
    counts = np.bincount(joined[joined != CLOSED], minlength=count)
    exposures = np.bincount(levels[levels != CLOSED], tally.exposures.ravel()[levels != CLOSED], count)
    logs = np.log((counts + 0.5) / (periods.weights if by_time or not exposures.all() else exposures))
    return logs[1:] - logs[0]
