"""Warnings about ways in which a log departs from the fitted model, and about how the estimate came about.

A departure is reported only if chance explains it about once in a thousand logs, and if it is large enough to
matter. A long log would otherwise fail on its rounding alone.
"""

import functools
from collections.abc import Iterator

import numpy as np

from jaxqueue._fitting.cycle import DemandCycle
from jaxqueue._fitting.demand.estimate import DemandEstimate
from jaxqueue._fitting.demand.likelihood import rescaled_gaps
from jaxqueue._fitting.demand.model import RATE
from jaxqueue._fitting.observed.gaps import Gaps
from jaxqueue._fitting.observed.servers import (
    MOST_OVERFLOW,
    Capacity,
    in_use,
    is_first_come_first_served,
    overtaking,
    unexplained_waits,
)
from jaxqueue._fitting.periods.price_schedule import determines_price
from jaxqueue._logs.derived.workload import waits_from
from jaxqueue._logs.log import Floats, Log, name_lines
from jaxqueue._logs.rounding import arrival_step
from jaxqueue._units import DAY, HOUR, PrintedUnits, seconds_in

_SIGNIFICANCE = 1e-3
_LEAST_GROUP = 15  # gaps, for a group's rate to be compared with the others
_RUSH = "Rushes bring many arrivals and long waits together, so the fit understates balking and its errors."


def queue_warnings(log: Log, capacity: Capacity, quoted: Floats, units: PrintedUnits) -> Iterator[str]:
    """Yields warnings if the log does not fit first come first served with this many servers."""
    if (servers := capacity.servers) is None:
        return
    if capacity.filled:
        yield (
            f"Nobody comes while {capacity.filled:,} are in service, though there are {servers:,} servers. "
            f"If the others are out of use, give --servers {capacity.filled}."
        )
    if not capacity.waiting_room:
        if 0 < (extra := in_use(log) > servers).mean() <= MOST_OVERFLOW:
            yield (
                f"More than {servers:,} are in service at once on {name_lines(log.line[extra])}. Look "
                "for a mistyped end before those."
            )
        return
    if log.wait is None:
        return
    if (missed := unexplained_waits(log, servers, quoted)).any():
        noun = "servers" if servers > 1 else "server"
        yield (
            f"The waits rebuilt for {servers} {noun} miss the recorded ones for "
            f"{missed.mean():.0%} of customers ({name_lines(log.line[missed])}); their means are "
            f"{units.time(waits_from(log.arrival, quoted).mean())} and {units.time(log.wait.mean())}. Check "
            "--servers, and look for breaks, or customers missing from the log."
        )
    if not is_first_come_first_served(log, servers):
        early = overtaking(log)
        yield (
            f"The order is not first come first served: {early.mean():.0%} of customers "
            f"({name_lines(log.line[early])}) start before someone who came earlier, or were noted so. The "
            "fit takes each to have expected the wait that first come first served would give."
        )


def drift_warnings(demand: DemandEstimate, cycle: DemandCycle | None) -> Iterator[str]:
    """Yields a warning if demand clearly drifted, since the estimates are then not the log's averages."""
    if demand.drift and demand.drift.is_evident:
        levels = np.exp(demand.drift.smooth)
        mend = " If that repeats, give its length as --cycle." if cycle is None else ""
        yield (
            f"The arrival rate varies over time: it began at {levels[0]:.2f} times its level at the log's "
            f"end, and ranged from {levels.min():.2f} to {levels.max():.2f}. The fit allows for that, and "
            f"its figures are for the end.{mend}"
        )


def count_warning(servers: int) -> str:
    """Returns the warning that the number in the system explains who joined better than the wait does."""
    seen = "in_system" if servers == 1 else f"max(in_system - {servers - 1}, 0)"
    return (
        "The count of customers in the system explains who joins clearly better than the wait does, so they "
        f"seem to go by the line. Try a formula in in_system, such as --joining 'exp(-a*p - b*{seen})'."
    )


def demand_warnings(log: Log, demand: DemandEstimate, cycle: DemandCycle | None) -> Iterator[str]:
    """Yields warnings if the rescaled gaps are not the unit exponentials that the model implies.

    Their rate is compared across hours, stretches of the log, prices and waits, and then their law is tested.
    """
    plain = demand.gaps.is_plain & demand.gaps.is_finished
    # A spell's unfinished last gap is left out, and would have added 1 on average.
    counted, gaps = np.append(plain[1:], True)[plain], demand.gaps.take(plain)
    if demand.drift and demand.prior and not (cycle or log.clock):  # what passed for noise may be a cycle
        gaps = gaps._replace(
            drift=demand.drift.smooth[np.searchsorted(demand.drift.days, demand.prior.days_of(gaps))]
        )
    lengths = rescaled_gaps(demand.model.form, demand.point, gaps)
    if (count := len(lengths)) < 2 * _LEAST_GROUP or not lengths.any():
        return
    rounding = arrival_step(log) * np.mean(lengths[gaps.length > 0] / gaps.length[gaps.length > 0])
    lengths = lengths / lengths.mean()
    order, variation = np.arange(count), functools.partial(_rate_variation, lengths, counted)

    seconds = seconds_in(log.unit) or 0
    hours, ends = (x * seconds % DAY // HOUR for x in (gaps.start, gaps.start + gaps.length))
    chosen = cycle is not None and cycle.starts is None and cycle.has_clock  # so the hours were searched
    if (
        log.clock
        and not chosen
        and np.ptp(log.arrival) > DAY
        and determines_price(ends.astype(int), gaps.price)
    ):
        yield (
            "The hour nearly determines the price, so any rush that the periods leave out is taken for the "
            "price's effect. Leave out --cycle and --periods unless you know that there is none."
        )
    if not chosen and (span := variation(hours)):
        mend = "Leave out --periods" if cycle and cycle.starts is not None else "Give --cycle day"
        yield f"The arrival rate varies with the hour of the day, {span}. {_RUSH} {mend}."
        return
    if span := next(filter(None, (variation(order // size) for size in _run_sizes(count))), None):
        mend = " If that repeats, give its length as --cycle." if cycle is None else ""
        beyond = " beyond its timetable" if demand.contrasts.size else ""
        yield f"The arrival rate varies over time{beyond}, {span}. {_RUSH}{mend}"
        return
    for name, values in (("price", gaps.price), ("wait", gaps.quoted)):
        if span := variation(np.searchsorted(np.quantile(values, np.arange(1, 8) / 8), values)):
            yield (
                f"The fit misses how joining depends on the {name}: by {name}, customers come {span}. "
                "Try another --joining."
            )
    distance = np.abs(-np.expm1(-np.sort(lengths)) - (order + 0.5) / count).max()
    # Rounding puts the gaps on a lattice, and the gaps that were left out are the longer ones.
    if distance > max(1.6 / np.sqrt(count), 0.02) + 0.6 * rounding + 0.15 * (1 - plain.mean()):
        yield (
            f"The time-rescaled gaps between arrivals are not exponential (Kolmogorov–Smirnov distance "
            f"{distance:.2f}), so the errors may be too small. Customers may come in groups or by "
            "appointment, or another --joining may fit better."
        )


def _run_sizes(count: int) -> list[int]:
    """Returns the numbers of consecutive gaps to group when looking for a drifting rate, longest first."""
    return [size for size in (count // 4, count // 16, count // 64, 320, 80, 20) if size >= _LEAST_GROUP]


def _rate_variation(lengths: Floats, counted: np.ndarray, groups: np.ndarray) -> str | None:
    """Returns words for how far the rate differs between groups of gaps, or None if it does not.

    The test is of the Poisson deviance. A gap's group must be known before the gap begins.
    """
    from scipy.special import chdtrc  # slow to import

    counts, sums = (np.bincount(groups.astype(int), weights) for weights in (counted, lengths))
    enough = (counts >= _LEAST_GROUP) & (sums > 0)
    if (freedom := enough.sum() - 1) < 1:
        return None
    counts, sums = counts[enough], sums[enough]
    rates = counts / sums * sums.sum() / counts.sum()
    # Gaps that vary more than exponentials have their own warning, and must not also raise this one.
    deviance = 2 * counts @ np.log(rates) / max(lengths.var(), 1)
    if chdtrc(freedom, deviance) > _SIGNIFICANCE / 3 or (deviance - freedom) / counts.sum() < 0.07**2:
        return None
    low, high = np.quantile(rates, [0.05, 0.95], method="nearest")
    return f"at {low:.2g} to {high:.2g} times the fitted rate"


def estimate_warnings(log: Log, demand: DemandEstimate, served: Gaps) -> Iterator[str]:
    """Yields warnings about a search that did not settle, vague or extreme estimates, and odd gaps."""
    model = demand.model
    if not demand.converged:
        yield "The search for the best fit did not settle. Simplify --joining, or give --guess."
    yield from _frequent_change_warnings(served)
    if not demand.unknown and demand.uncertainty.stderr[0] > 0.5:
        yield (
            f"The log says little about {RATE} and what trades against it, so their errors are rough. If you "
            f"can count those who walk away, give --fix {RATE}=VALUE{'' if log.unit is None else '/hour'}."
        )
    for index in np.flatnonzero(model.free & (demand.point == model.least) & ~demand.uncertainty.unknown):
        cause = "price" if model.names[index] == "theta1" else "wait"
        if cause == "price" or not model.form.places:  # patient customers are usual where a room fills
            yield f"{model.names[index]} is 0, its least value: the log shows nobody put off by the {cause}."
    if demand.long_gaps.any():
        yield (
            f"The gap before {name_lines(log.line[1:][demand.long_gaps])} is far too long for the fit, and "
            "was left out as closed, or as spent at a higher price. To count it, give --closed-after "
            f"{np.ceil(1.01 * served.length[demand.long_gaps].max()):.0f}."
        )


def _frequent_change_warnings(gaps: Gaps) -> Iterator[str]:
    """Yields a warning if prices change too often, as a log shows only those that were paid."""
    changed = (gaps.price != gaps.earlier_price) & ~gaps.closed & ~gaps.turns
    lone = np.sum(gaps.repriced[1:] & gaps.repriced[:-1])
    if changed.mean() > 0.5:
        yield (
            "The price changes with most customers. Each price is taken to have been on offer since the "
            "customer before; the fit is wrong if it depended on who came, on the wait or on the clock."
        )
    elif lone > max(2, 0.1 * changed.sum()) and changed.mean() > 0.01:
        yield (
            f"In {lone:,} spells at one price only one customer joined, so in others probably nobody did. "
            "The log cannot show those, and demand at high prices is overstated. Hold each price longer."
        )
