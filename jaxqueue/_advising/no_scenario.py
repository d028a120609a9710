"""What the method "blind" needs to know, taken from the log where there is no scenario."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxqueue._fitting.cycle import cycle_of
from jaxqueue._fitting.observed.prices import OFFER_OF_POSTED, posted_prices
from jaxqueue._fitting.observed.servers import capacity_of, in_use
from jaxqueue._fitting.report.obstacles import unknown_servers
from jaxqueue._learners.contract import Learner
from jaxqueue._learners.methods import make_learner
from jaxqueue._logs.derived.closures import SHORTEST_NIGHT, daily_lull
from jaxqueue._logs.log import Log
from jaxqueue._model.parameters import price_bounds
from jaxqueue._units import EVERYDAY_UNITS, day_in


def blind_setting(
    log: Log,
    method: str | None,
    bounds: Sequence[float] | None,
    servers: int | None,
    cycle: str | float | None,
    origin: float | None,
) -> tuple[Log, Learner, Any, float | None]:
    """Returns what to replay: the log, the learner, its first price, and a time at which a cycle begins.

    The log that is returned has the posted prices, and services that include any changeover.
    """
    if method not in (None, "blind"):
        raise ValueError(f"The method {method!r} needs a scenario. Give --scenario, or use --method blind.")
    if bounds is None:
        raise ValueError(
            "Give --scenario FILE, or else --method blind and the range of prices, as --bounds LOW:HIGH."
        )
    low, high = price_bounds(bounds)
    with np.errstate(all="ignore"):
        log, servers = _with_servers(_with_posted_prices(log), servers)
    found = cycle_of(log, _evident_day(log) if cycle is None and not log.clock else cycle, None)
    length = (found.length if found.is_given else found.day) if found else None
    learner = make_learner(None, bounds=(low, high), method="blind", servers=servers, cycle=length)
    if length and origin is None:
        origin = _quiet_time(log.arrival, found.day) if found and found.has_clock else None
    assert log.price is not None
    return log, learner, np.clip(log.price[0], low, high), origin


def _with_posted_prices(log: Log) -> Log:
    """Returns the log with its posted prices, or raises ValueError if it has none or only bills."""
    if log.price is None:
        raise ValueError("The log has no prices. Name their column with --price-column, or give --price.")
    posted = posted_prices(log, None, posted=False)
    if posted.obstacle:
        raise ValueError(posted.obstacle.removesuffix(OFFER_OF_POSTED))
    if posted.is_rate:
        raise ValueError(
            "The price follows the service time, so it is each customer's bill and not a price that they saw "
            "before joining. Log the posted rate, and name its column with --price-column."
        )
    return posted.log


def _with_servers(log: Log, given: int | None) -> tuple[Log, int]:
    """Returns the log with any changeover added to its services, and the number of servers.

    A young log may not show their number yet. A trial is worth making all the same, so the fewest are
    assumed.
    """
    capacity = capacity_of(log, given, None)
    if capacity.servers:
        return dataclasses.replace(log, service=log.service + capacity.changeover), capacity.servers
    has_overlaps = log.wait is not None or log.arrival_is_start
    fewest = int(in_use(log).max()) if has_overlaps else 1
    if not has_overlaps and log.service.sum() > (1 + 3 / np.sqrt(log.rows_used)) * (
        np.ptp(log.arrival) + log.service.max()
    ):
        raise ValueError(unknown_servers(log))
    guess = (
        f"The log does not show how many are served at once; {fewest} was assumed. If not, give --servers."
    )
    return dataclasses.replace(log, warnings=(*log.warnings, guess)), fewest


def _evident_day(log: Log) -> float | None:
    """Returns a day's length in the everyday unit in which plain arrival times clearly repeat, or None."""

    def strength(day: float) -> float:
        """Returns Rayleigh's statistic for the strongest of the first harmonics. By chance it is about 1."""
        turns = np.exp(2j * np.pi * log.arrival / day)
        return max(abs(np.sum(turns**harmonic)) ** 2 for harmonic in (1, 2, 3)) / log.rows_used

    days = [day for day in map(day_in, EVERYDAY_UNITS) if 1 < np.ptp(log.arrival) / day < log.rows_used / 2]
    return next((day for day in sorted(days, key=strength, reverse=True) if strength(day) > 12), None)


def _quiet_time(arrivals: np.ndarray, day: float) -> float:
    """Returns the time of day at which a business day begins.

    That is midnight, unless business goes on past it. It is then the whole hour amid the `daily_lull`.
    """
    lull = daily_lull(arrivals, day)
    if lull.spans_midnight or lull.length < SHORTEST_NIGHT * day:
        return 0.0
    return float(np.round(lull.middle / day * 24) * day / 24)
