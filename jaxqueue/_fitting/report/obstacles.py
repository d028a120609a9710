"""The reasons why a log gives no price, each as a message that names the one thing to do next."""

import math

import numpy as np

from jaxqueue._fitting.cycle import CLOSED, DemandCycle, PeriodPattern
from jaxqueue._fitting.demand.estimate import DemandEstimate
from jaxqueue._fitting.demand.likelihood import rescaled_gaps
from jaxqueue._fitting.demand.model import RATE
from jaxqueue._fitting.observed.gaps import Gaps
from jaxqueue._fitting.observed.servers import MOST_OVERFLOW, Capacity, in_use, unexplained_waits
from jaxqueue._logs.log import Floats, Log
from jaxqueue._logs.rounding import arrival_step
from jaxqueue._units import PrintedUnits

_FEWEST_GAPS, _MOST_LISTED = 20, 6

HIDDEN_QUEUE = (
    "Demand was not estimated: places are taken again as soon as they are free, so customers probably queue "
    "before the log sees them. Record when each joins the queue, and name that column with --arrival."
)
ONE_CHANGE = (
    "One change of price is no trial: anything else that changed at the same time would look like its effect."
)
STEPS = "The prices never alternated, or hardly, so a drift in demand could pass for their effect."
UNSETTLED_DRIFT = "Demand changed more than the fit could follow. Fit the latest part of the log alone."
NO_FIT = (
    "Demand was not estimated: at no values of the parameters could every customer in the log have joined. "
    "Check the columns and --servers."
)


def booked(sign: str) -> str:
    """Returns the message for arrivals that were booked, given the `sign` of that."""
    return (
        f"Demand was not estimated: the arrivals look like booked appointments, as {sign}. The model's "
        "customers come at random, so only the services and waits are given. If they do walk in, note their "
        "arrivals more exactly."
    )


def shifts(servers: str) -> str:
    """Returns the message for a number of servers that changes, given the words for those numbers."""
    return (
        f"Demand was not estimated: the servers work in shifts, {servers}. The model has one number of "
        "servers, so only the services and waits are given."
    )


def is_charged(log: Log) -> bool:
    """Returns whether the log shows that anyone paid."""
    return log.price is not None and bool(log.price.any())


def not_estimable(log: Log, gaps: Gaps, capacity: Capacity, quoted: Floats) -> str | None:
    """Returns why demand cannot be estimated at all, or None if it can."""
    servers = capacity.servers
    if (usable := np.sum(~gaps.closed & (gaps.length > 0))) < _FEWEST_GAPS:
        reason = (
            f"that takes {_FEWEST_GAPS} gaps between arrivals while open, and the log has {usable}. Log a "
            "few hundred customers."
        )
    elif not log.service.any():
        reason = "no service takes any time. Check the columns."
    elif servers and not capacity.waiting_room and (extra := np.mean(in_use(log) > servers)) > MOST_OVERFLOW:
        reason = (
            f"{extra:.0%} of customers start at once while {servers:,} others are in service. Give the right "
            "--servers, or leave it out."
        )
    elif servers and capacity.waiting_room and log.wait is None and _is_overloaded(log, servers):
        reason = (
            f"the log holds {_load(log) / servers:.3g} times the work that {servers} "
            f"{'servers' if servers > 1 else 'server'} could do. Check the units, and give the right "
            "--servers."
        )
    elif (
        servers
        and capacity.waiting_room
        and _is_thinned(log)
        and unexplained_waits(log, servers, quoted).any()
    ):
        reason = (
            "the rows that --keep left out seem to have used the same servers, since the others do not "
            "explain the waits. Keep whole days or whole queues."
        )
    else:
        return None
    return f"Demand was not estimated: {reason}"


def _is_thinned(log: Log) -> bool:
    """Returns whether `--keep` left out rows from among those used, and not only whole stretches."""
    left_out = [lines for reason, lines in log.skipped.items() if "--keep" in reason]
    return bool(left_out) and np.isin(log.line + 1, np.concatenate(left_out)).mean() > 0.05


def _load(log: Log) -> float:
    """Returns the work that the log holds per unit of its time, which is the mean number of busy servers."""
    return float(log.service.sum() / np.ptp(log.arrival))


def _is_overloaded(log: Log, servers: int) -> bool:
    """Returns whether the log holds clearly more work than so many servers could have done."""
    return _load(log) / servers > 1.1 + 3 / math.sqrt(log.rows_used)


def unknown_servers(log: Log) -> str:
    """Returns the message for a log that does not show its number of servers."""
    most = int(in_use(log).max())
    if log.wait is None and not log.arrival_is_start:
        hint = f" With fewer than {most:,}, some waited." if most > 1 else ""
        return (
            "The log records no waits and cannot tell how many are served at once, so give the right "
            f"--servers.{hint}"
        )
    return (
        f"The log cannot tell how many places there are: at most {most:,} in use at once, and no sign of "
        "anyone kept out. Give their number with --servers."
    )


def no_prices(demand: DemandEstimate) -> str:
    """Returns the message for a log that records no price."""
    if not demand.unknown:
        return "The log records no price. Give what everyone paid, as --price."
    return (
        f"The log records no price, and so cannot identify {', '.join(demand.unknown)}. If customers pay, "
        "name the column with --price-column, or give what everyone paid as --price."
    )


def unidentified(demand: DemandEstimate, log: Log, units: PrintedUnits) -> str:
    """Returns the message for a log with prices that does not identify every parameter."""
    assert log.price is not None
    lacking, prices = f"The log cannot identify {', '.join(demand.unknown)}", np.unique(log.price)
    if not is_charged(log):
        return f"Nothing is charged, so the log cannot identify {', '.join(demand.unknown)}."
    if len(prices) == 1:
        return (
            f"{lacking} from one price. {trial(prices, log, units)} If you know one of them, give "
            f"{_fix_flag(demand, log)}."
        )
    if not demand.gaps.wait.any() and demand.model.form.has_waiting_room:
        return f"{lacking}, as nobody had to wait. Check --servers, or give {_fix_flag(demand, log)}."
    return (
        f"{lacking}: very different values fit as well. Try more prices beyond {units.amount(prices[0])} to "
        f"{units.price(prices[-1])}. Or else simplify --joining, or give {_fix_flag(demand, log, 0)}."
    )


def _fix_flag(demand: DemandEstimate, log: Log, index: int | None = None) -> str:
    """Returns the `--fix` flag for the unknown name at `index`, by default the first that is not the rate."""
    unknown = demand.unknown
    if index is None:
        index = 1 if unknown[0] == RATE and len(unknown) > 1 else 0
    name = unknown[index]
    form, per = demand.model.form, ""
    if log.unit and name == RATE:
        per = "/hour"
    elif log.unit and name == "theta2" and not form.formula:
        per = "/minute^2" if form.text == "power" else "/minute"
    return f"--fix {name}=VALUE{per}"


def trial(seen: Floats, log: Log, units: PrintedUnits) -> str:
    """Returns a sentence that proposes a price trial, which gives demand's elasticity to about ±0.1."""
    if not is_charged(log):
        return "Nothing is charged."
    how = " day by day, so that each weekday gets both," if log.clock else ""
    return (
        f"A price trial would settle it: alternate {_trial_prices(seen, units)}{how} until about 1,000 "
        "customers have paid each."
    )


def _trial_prices(seen: Floats, units: PrintedUnits) -> str:
    """Returns the words for two prices to try, one below and one above those `seen`, at least 50% apart."""
    low, high = 0.8 * seen.min(), 1.25 * seen.max()
    return f"{units.amount(low, 3)} and {units.price(high, 3)}" if low > 0 else "prices 50% apart"


def confounded(log: Log, periods: PeriodPattern, cycle: DemandCycle, units: PrintedUnits) -> str:
    """Returns the message for a price that the time of the cycle determines, with a trial for each period."""
    assert log.price is not None
    levels = periods.level_at(log.arrival)
    usual = np.array([np.median(log.price[levels == level]) for level in range(len(periods.weights))])
    prices = np.where(periods.levels == CLOSED, np.nan, usual[periods.levels])
    spells = np.flatnonzero(prices != np.roll(prices, 1))
    pairs = [
        f"{_trial_prices(prices[[first]], units)} from {cycle.name(periods.starts[first])} to "
        f"{cycle.name(periods.starts[after])}"
        for first, after in zip(spells, np.roll(spells, -1), strict=True)
        if periods.is_open[first]
    ]
    if len(pairs) > _MOST_LISTED:
        pairs = [
            f"{_trial_prices(price[None], units)} where it is now {units.amount(price)}"
            for price in np.unique(usual)
        ]
    plan = "; ".join(pairs) if len(pairs) <= _MOST_LISTED else "0.8 and 1.25 times each period's price"
    how = "day by day so that each weekday gets both" if cycle.has_clock else "from one cycle to the next"
    what = "time of the week" if cycle.days > 1 else "hour" if cycle.has_clock else "time of the cycle"
    is_seen_once = np.ptp(log.arrival) < periods.cycle
    otherwise = " If you know that demand was steady throughout, give --cycle none." if is_seen_once else ""
    return (
        f"The {what} determines the price, so the price's effect cannot be told from that of a rush. A price "
        f"trial within each period would settle it. Alternate, {how}, until about 1,000 customers have paid "
        f"each: {plan}.{otherwise}"
    )


def is_back_to_back(gaps: Gaps, log: Log) -> bool:
    """Returns whether the last free place is often taken at once, which betrays an unrecorded queue.

    It needs no fit, but only times that are fine enough to show a pause.
    """
    idle, step = (gaps.length - gaps.quoted)[~gaps.closed & (gaps.quoted > 0)], arrival_step(log)
    pauses = idle[idle > 1.5 * step]
    return len(pauses) < 0.7 * len(idle) - 3 and (len(pauses) < 5 or bool(np.median(pauses) > 20 * step))


def hides_a_queue(demand: DemandEstimate, log: Log) -> bool:
    """Returns whether a fit with no waiting room has the last free place taken again too soon for chance."""
    gaps = demand.gaps._replace(closed=demand.gaps.closed & ~demand.long_gaps)
    left_out, gaps = gaps.repriced.mean(), gaps.take(gaps.is_plain & gaps.is_finished)
    # Half a step is added to each gap, since rounding alone makes some of them 0.
    lengths = rescaled_gaps(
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
