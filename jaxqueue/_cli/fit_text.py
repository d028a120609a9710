"""What `fit` prints: its verdict, and then what it found, in units that suit the log."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator
from typing import Any

import jaxqueue as jq
from jaxqueue._cli.report import columns
from jaxqueue._logs.units import number, with_error

_FIGURES = ("mean", "sd", "median", "p90", "p99", "max")
_POWERS_OF_WAIT = {"exponential": 1, "power": 2}  # by which theta2 is multiplied


def verdict(result: jq.Fit) -> str:
    """Returns the verdict, followed by the table of periods if the fit has a timetable."""
    if (timetable := result.timetable) is None:
        return result.verdict
    units, has_prices = result._evidence.units, any(timetable.prices)
    is_whole = result.arrival_rate is not None
    rows = [["", "from", "to", f"{'customers' if is_whole else 'joining with no wait,'} {units.of_rate.per}"]]
    if has_prices:
        rows[0] += [f"price {units.of_price.per}" if units.of_price else "price", "95% interval"]
    for days, *times, period in _periods(result):
        rate, price = (
            (timetable.arrival_rates if is_whole else timetable.joining_rates),
            timetable.prices[period],
        )
        rows.append([days, *times, _rate(rate[period], units.of_rate.length)])
        if has_prices:
            ends = f"{units.amount(price.low)} to {units.amount(price.high)}" if price else ""
            rows[-1] += [units.amount(price.value) if price else "-", ends]
    heading = "The arrival rate follows the clock:"
    if (gain := result._evidence.relative_gain) is not None and sum(map(bool, timetable.prices)) > 1:
        heading = f"That is the best flat price. This timetable of prices would earn {gain:.1%} more:"
    if not rows[1][0]:  # a cycle of one day needs no column of days
        rows = [row[1:] for row in rows]
    return f"{result.verdict}\n{heading}\n{columns(rows)}"


def _rate(rate: jq.Estimate | None, factor: float) -> str:
    """Returns a period's rate as a cell of that table."""
    return "not identified" if rate is None else with_error(rate, factor) if rate.value else "closed"


def _periods(result: jq.Fit) -> Iterator[tuple[str, str, str, int]]:
    """Yields each period's days, start, end and index. Days with the same rates and prices share rows."""
    timetable, cycle = result.timetable, result._evidence.cycle
    assert timetable and cycle  # noqa: PT018
    starts = timetable.starts
    if cycle.days == 1:
        for period, (start, end) in enumerate(itertools.pairwise([*starts, starts[0]])):
            yield "", cycle.name(start), cycle.name(end), period
        return
    prices = [price.value if price else 0 for price in timetable.prices]

    def are_alike(a: tuple[float, int], b: tuple[float, int]) -> bool:
        same_rate = timetable.joining_rates[a[1]] == timetable.joining_rates[b[1]]
        return (
            same_rate and math.isclose(a[0], b[0]) and math.isclose(prices[a[1]], prices[b[1]], rel_tol=0.02)
        )

    groups: list[tuple[list[int], list[tuple[float, int]]]] = []
    for day in range(cycle.days):
        midnight = day * cycle.day
        rows = [(start - midnight, i) for i, start in enumerate(starts) if 0 < start - midnight < cycle.day]
        rows.insert(0, (0.0, sum(start <= midnight for start in starts) - 1))
        for days, others in groups:
            if len(rows) == len(others) and all(map(are_alike, rows, others)):
                days.append(day)
                break
        else:
            groups.append(([day], rows))
    for days, rows in groups:
        names = [cycle.day_name(day) for day in days]
        label = f"{names[0]} to {names[-1]}" if days[-1] - days[0] == len(days) - 1 > 1 else ", ".join(names)
        for (start, period), (end, _) in itertools.pairwise([*rows, (cycle.day, 0)]):
            if len(rows) == 1 or timetable.joining_rates[period] != jq.Estimate(0, 0):
                yield label, cycle.time_of_day(start), cycle.time_of_day(end), period
                label = ""


def findings(result: jq.Fit, joining: str, fixed: Collection[str]) -> str:
    """Returns the text about the servers, the services and waits, and the demand."""
    return "\n".join([_servers(result), _times(result), *_demand(result, joining, fixed)])


def _servers(result: jq.Fit) -> str:
    """Returns the line about the servers and the sittings."""
    found = f"{result.servers:,}, {result.servers_from}" if result.servers else result.servers_from
    if result.waiting_room is False:
        found += ", with no waiting room"
    if result.changeover:
        found += f", with a changeover of {result._evidence.units.time(result.changeover)}"
    return f"Servers: {found}. Sittings: {result.sittings:,}"


def _times(result: jq.Fit) -> str:
    """Returns the table of service times and waits."""
    unit = result._evidence.units.of_time

    def row(name: str, figures: Any, remark: str | None) -> list[Any]:
        values = (figures[key] for key in _FIGURES)
        return [name, *(None if x is None else number(x / unit.length) for x in values), remark]

    source = (
        "recorded" if result.wait["recorded"] else "not recorded" if result.mean_wait is None else "rebuilt"
    )
    return columns(
        [
            [unit.plural, *_FIGURES, ""],
            row("service", result.service, result.service["family"]),
            row("wait", result.wait, source),
        ]
    )


def _demand(result: jq.Fit, joining: str, fixed: Collection[str]) -> Iterator[str]:
    """Yields the table of the estimates of demand, if there are any."""
    if (demand := result._evidence.demand) is None:
        return
    units, unit = result._evidence.units, result._evidence.log.unit
    power = _POWERS_OF_WAIT.get(joining.strip().lower())

    def text(name: str, estimate: jq.Estimate | None) -> str:
        if estimate is None:
            unused = result.waiting_room is False and name not in demand.unknown
            return "not needed with no waiting room" if unused else "not identified"
        if name == "arrival_rate":
            shown = units.rate(estimate) + (" on average while open" if result.timetable else "")
        elif name == "theta2" and power and unit:
            shown = f"{with_error(estimate, units.of_time.length**power)} per {units.of_time.name}"
            shown += " of wait" if power == 1 else "^2 of wait"
        else:
            shown = with_error(estimate)
        return f"{shown}, fixed" if name in fixed else shown

    estimates = {"arrival_rate": result.arrival_rate, **result.parameters}
    rows = [(name, text(name, estimate)) for name, estimate in estimates.items()]
    if result.joining_rate:
        at = ", at the latest price" if demand.model.is_priced else ""
        rows.append(("joining_rate", f"{units.rate(result.joining_rate)} with no wait{at}"))
    waits = f" for v in {unit}" if unit and not power else ""
    also = f", from the served and {result.abandoned_used:,} who gave up" if result.abandoned_used else ""
    yield f"Joining: {joining}{waits}, with standard errors{also}\n{columns(rows)}"
