"""From a log to the rows that a learner is fed: gaps, services and prices, and where the queue was closed."""

import dataclasses

import numpy as np

from jaxqueue._advising.feeding import Rows
from jaxqueue._logs.derived.closures import are_closed_cycles, may_be_over, sitting_starts
from jaxqueue._logs.log import Log, name_lines
from jaxqueue._logs.units import DAY, SECONDS, unit_of_cycle
from jaxqueue._model.parameters import real
from jaxqueue._model.price import Price, knots

_MOST_CYCLES = 10**6


def prices_of(log: Log, like: Price) -> np.ndarray:
    """Returns each row's price, or its tariff's entries if the scenario's price, `like`, is a tariff."""
    waits = knots(like)
    prices = log.tariff if waits else log.price
    if waits and (prices is None or prices.shape[1] != len(waits)):
        raise ValueError(
            f"The scenario has a tariff, so the log needs the prices in force at each arrival, in columns "
            f"tariff_0 to tariff_{len(waits) - 1}."
        )
    if not waits and log.tariff is not None:
        raise ValueError("The log has a tariff. Give the scenario its waits, under [price].")
    if prices is None:
        raise ValueError("The log has no prices. Name their column with --price-column, or give --price.")
    if np.any(wrong := (prices < 0).reshape(log.rows_used, -1).any(axis=1)):
        raise ValueError(f"The price is negative on {name_lines(log.line[wrong])}. Mend or remove it.")
    return prices


def sitting_rows(
    log: Log, prices: np.ndarray, servers: int, origin: float | None, closed_after: float | None
) -> tuple[Rows, float, list[str]]:
    """Returns the rows for a constant queue, the time at which it was taken to be empty, and warnings."""
    opens = np.zeros(log.rows_used, bool)
    opens[sitting_starts(log, servers, closed_after)] = True
    first, last = float(log.arrival[0]), float(log.arrival[-1])
    if origin is None and not log.clock and 0 <= first <= max(last - first, 100 * log.service.mean()):
        origin = 0.0
    opens[0] = origin is None
    origin = first if origin is None else float(real("origin", origin))
    if origin > first:
        raise ValueError(f"origin must not be after the first arrival, at {first:g}; got {origin:g}.")
    closures = int(opens[1:].sum())
    closed = f"{closures:,} long gaps were taken for closed hours. --closed-after sets the limit."
    return (
        Rows(np.diff(log.arrival, prepend=origin), log.service, prices, opens),
        origin,
        [closed] if closures else [],
    )


def in_cycle_units(log: Log, cycle: float) -> Log:
    """Returns a log of clock times in the unit that a scenario's cycle implies, such as hours for 24.

    If the cycle is a week, the times count from Monday. A log of plain numbers is returned as it is.
    """
    if not log.clock:
        return log
    unit = unit_of_cycle(cycle) or "seconds"
    seconds = SECONDS[unit]
    offset = DAY * (log.weekday or 0) if cycle * seconds == 7 * DAY else 0.0
    wait = None if log.wait is None else log.wait / seconds
    return dataclasses.replace(
        log, arrival=(log.arrival + offset) / seconds, service=log.service / seconds, wait=wait, unit=unit
    )


def cycle_rows(
    log: Log, prices: np.ndarray, cycle: float, origin: float | None
) -> tuple[Rows, float, list[str]]:
    """Returns the rows under a timetable, the time at which their first cycle began, and warnings.

    The end of each cycle has a row of its own. The last cycle has one if the earlier ones show that the rest
    of it could well have passed with nobody.
    """
    zero = 0.0 if origin is None else float(real("origin", origin))
    number, phase = np.divmod(log.arrival - zero, cycle)
    used, index, counts = np.unique(number, return_inverse=True, return_counts=True)
    is_shut = are_closed_cycles(used, counts)
    number = np.append(0, np.cumsum(np.where(is_shut, 1, np.diff(used))))[index]
    if number[-1] > _MOST_CYCLES:
        raise ValueError(f"The log spans {number[-1]:.3g} cycles of {cycle:g}. Are their units the same?")
    later = np.sum((phase > phase[-1]) & (number < number[-1])) / max(number[-1], 1)
    ends = cycle * np.arange(1, number[-1] + 1 + may_be_over(later))
    places = np.searchsorted(number, np.arange(1, ends.size + 1))
    times = np.insert(number * cycle + phase, places, ends)
    service, price, opens = (np.insert(x, places, 0) for x in (log.service, prices, np.ones(log.rows_used)))
    shut = int(np.sum(np.diff(used)[is_shut] - 1))
    remark = f"Nobody came in {shut:,} whole cycles, which were taken as closed."
    return (
        Rows(np.diff(times, prepend=0), service, price, opens == 0),
        zero + used[0] * cycle,
        [remark] if shut else [],
    )
