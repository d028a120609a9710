"""Prices that follow the clock: where they change, and whether the time of the cycle determines them."""

import math

import numpy as np

from jaxqueue._fitting.cycle import CLOSED, DemandCycle
from jaxqueue._fitting.observed.gaps import Gaps
from jaxqueue._fitting.observed.trial import FEW_CHANGES
from jaxqueue._fitting.periods.slots import SlotTotals
from jaxqueue._logs.log import Floats


def determines_price(groups: np.ndarray, prices: Floats, share: float = 0.9) -> bool:
    """Returns whether the groups differ in price, and at least `share` of customers paid their group's price.

    Customers in the group `CLOSED` are left out.
    """
    prices, groups = prices[groups != CLOSED], groups[groups != CLOSED]
    order = np.lexsort([prices, groups])
    _, firsts, counts = np.unique(groups[order], return_index=True, return_counts=True)
    medians = np.repeat(prices[order][firsts + counts // 2], counts)
    usual, overall = (np.isclose(prices[order], x, 0.02, 0) for x in (medians, np.median(prices)))
    # Most of what differs from the commonest price must do so by its group.
    return bool(usual.mean() >= share and np.sum(~usual) < 0.5 * np.sum(~overall))


def is_set_by_weekend(gaps: Gaps, cycle: DemandCycle) -> bool:
    """Returns whether Saturdays and Sundays have one price, and the other days another."""
    if cycle.weekday is None:
        return False
    weekdays = ((gaps.start + gaps.length) // cycle.day + cycle.weekday) % 7
    return determines_price((weekdays >= 5).astype(int), gaps.price, 0.97)


def hourly_prices(gaps: Gaps, cycle: DemandCycle) -> Floats | None:
    """Returns the price by day (rows) and hour (columns), or None unless the hour determines it.

    The price is NaN in an hour in which nobody came.
    """
    count, times = math.ceil(cycle.day / cycle.steps[0] - 1e-9), gaps.start + gaps.length + cycle.phase
    hour, changes = (times % cycle.day // cycle.steps[0]).astype(int), np.count_nonzero(np.diff(gaps.price))
    for days in sorted({1, cycle.days}):
        hours = count * (times // cycle.day % days).astype(int) + hour
        # In one cycle any price is a function of the time. Many changes in it are a trial all the same.
        is_telling = np.ptp(times) > 1.5 * days * cycle.day or (days == 1 and changes < FEW_CHANGES)
        if (
            is_telling
            and len(hours) > 4 * len(np.unique(hours))
            and determines_price(hours, gaps.price, 0.97)
        ):
            means = np.bincount(hours, gaps.price, days * count) / np.bincount(hours, None, days * count)
            return np.resize(means, (cycle.days, count))
    return None


def hourly_changes(prices: Floats) -> np.ndarray:
    """Returns the hours of one day whose price differs from that of the last hour with customers."""
    seen = np.flatnonzero(np.isfinite(prices))
    return seen[~np.isclose(prices[seen], np.roll(prices[seen], 1), 0.05, 0)]


def price_starts(totals: SlotTotals, costs: Floats, reach: int, are_few: bool) -> np.ndarray:
    """Returns a mask of the slots at which the price moves the same way on nearly every day, or on most.

    Args:
        totals: The sums for one group of days, `pooled`.
        costs: The cost of a start at each slot, which settles ties in favour of round times.
        reach: Changes within so many slots of each other cannot be told apart.
        are_few: Whether the log has so few changes of price that a single crossing counts.
    """
    crossings, rises, squares = totals.crossings, totals.rises, totals.squared_rises
    noise = 1e-9 * squares.max()
    evidence = np.where(squares > noise, rises**2 / np.maximum(squares, 1e-300), 0)
    is_regular = (evidence > 11) | ((evidence > 0.75 * crossings) & ((crossings > 1.5) | are_few))
    reach = min(reach, len(squares) // 8)
    is_regular &= squares + noise >= np.max([np.roll(squares, x) for x in range(-reach, reach + 1)], axis=0)
    # A change shows at all times between the customers around it, so its own time is where most show.
    steps = np.where(np.abs(rise := squares - np.roll(squares, 1)) > noise, np.sign(rise), 0)
    edges, forced = np.flatnonzero(steps), np.zeros(len(rises), bool)
    for first, end in zip(edges, np.roll(edges, -1), strict=True):
        if steps[first] > 0 > steps[end] and is_regular[first]:
            plateau = (first + np.arange((end - first) % len(rises))) % len(rises)
            forced[plateau[np.argmin(costs[plateau])]] = True
    return forced


def days_apart(gaps: Gaps, cycle: DemandCycle, profiles: Floats | None) -> np.ndarray:
    """Returns a matrix that says which pairs of weekdays have different prices, week after week.

    `profiles` is the result of `hourly_prices`. Without it, the days' mean prices are compared by an F test.
    """
    from scipy.special import fdtrc  # slow to import

    if profiles is not None:
        differences = np.abs(profiles - profiles[:, None])  # NaN at an hour that a day lacks
        return np.any(differences > 0.25 * np.ptp(gaps.price), axis=-1)
    if is_set_by_weekend(gaps, cycle):
        return (np.arange(7) >= 5) != (np.arange(7) >= 5)[:, None]
    dates, which = np.unique((gaps.start + gaps.length + cycle.phase) // cycle.day, return_inverse=True)
    prices, days = np.bincount(which, gaps.price) / np.bincount(which), (dates % cycle.days).astype(int)
    repeats = np.bincount(days, minlength=cycle.days)
    means = np.bincount(days, prices, cycle.days) / repeats  # NaN for a day that is never open
    between, within = np.count_nonzero(repeats) - 1, len(dates) - np.count_nonzero(repeats)
    if min(between, within) < 1 or np.ptp(prices) <= 1e-9 * np.abs(prices).max():
        return np.zeros((cycle.days, cycle.days), bool)
    ratio = np.var(means[days]) / between / (np.var(prices - means[days]) / within)
    is_habit = fdtrc(between, within, ratio) < 1e-3
    return is_habit & (np.abs(means - means[:, None]) > 0.25 * np.ptp(means[days]))
