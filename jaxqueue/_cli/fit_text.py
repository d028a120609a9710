"""What `jaxqueue fit` prints: what to act on, and then the estimates, in units that suit the log."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator
from typing import Any

import jaxqueue as jq
from jaxqueue._cli.report import columns
from jaxqueue._units import HOUR, PrintedUnit, clock_time, number, with_error

_FIGURES = ("mean", "sd", "median", "p90", "p99", "max")
_POWERS_OF_WAIT = {"exponential": 1, "power": 2}  # the power of the wait that theta2 multiplies
_MOST_OF_THEM = 2 / 3  # of the lost customers, whose hours are named


def conclusions(result: jq.Fit) -> str:
    """Returns the verdict on the price, the losses and the staffing. What the log does tell comes first."""
    price = [result.verdict, *_gain(result), *_timetable(result)]
    queue = [*_losses(result), *_staffing(result)]
    seen = result._evidence.log.price
    has_trial = result.recommended_price or (seen is not None and seen.min() < seen.max())
    return "\n".join([*price, *queue] if has_trial else [*queue, *price])


def _per_time(result: jq.Fit) -> tuple[PrintedUnit, str]:
    """Returns the unit of time in which to print takings and throughput, and the words that follow them."""
    cycle, unit = result._evidence.cycle, result._evidence.units.of_rate
    if result.timetable and cycle:
        unit = PrintedUnit(
            "cycle" if not cycle.has_clock else "day" if cycle.days == 1 else "week", cycle.length
        )
    return unit, unit.per + (" while open" if result.sittings > 1 and not result.timetable else "")


def _gain(result: jq.Fit) -> Iterator[str]:
    """Yields the line about what the recommended price would add to the takings at the latest one."""
    evidence, (unit, per) = result._evidence, _per_time(result)
    if (gain := result.gain_over_latest) and evidence.log.price is not None:
        value, low, high = (number(x * unit.length, 3) for x in gain)
        before = number((evidence.latest_revenue or 0) * unit.length, 3)
        yield (
            f"It would add {value} {per}, 95% interval {low} to {high}, to the {before} that the latest "
            f"price of {evidence.units.price(evidence.log.price[-1])} takes."
        )


def _losses(result: jq.Fit) -> Iterator[str]:
    """Yields the lines about how many were lost, to what, and in which hours."""
    log, lost = result._evidence.log, result.lost
    marked = 0 if log.abandoned is None else len(log.abandoned.line)
    if lost is None:
        return
    count, error, share = lost.customers.value, lost.customers.stderr, with_error(lost.share, 100)
    if marked and not error:
        yield (
            f"The log marks {marked:,} as having given up or been turned away, which is "
            f"{lost.share.value:.1%} of all.{_worst_hours(lost.by_hour)}"
        )
        return
    if count <= max(error, 0.5):
        most = f", and probably no more than {count + 2 * error:,.0f} were" if count + 2 * error >= 1 else ""
        yield f"The log shows no clear sign that anyone was lost to the wait or to a full house{most}."
    else:
        is_patient = (theta2 := result.parameters.get("theta2")) and not theta2.value
        causes = ["the wait"] * bool(result.waiting_room and not is_patient)
        causes += ["a full house"] * bool(result.places or not result.waiting_room)
        yield (
            f"Lost to {' or '.join(causes)}: {with_error(lost.customers)} customers, which is {share}% "
            f"of those who would join at once.{_worst_hours(lost.by_hour) * (count > 3 * error)}"
        )
    if marked:
        yield f"The log itself marks {marked:,} as having given up or been turned away."


def _worst_hours(by_hour: tuple[jq.Estimate, ...] | None) -> str:
    """Returns a sentence that names the fewest hours in which most of the lost customers came."""
    if by_hour is None:
        return ""
    total = sum(hour.value for hour in by_hour)
    ranked = sorted(range(24), key=lambda hour: -by_hour[hour].value)
    sums = list(itertools.accumulate(by_hour[hour].value / total for hour in ranked))
    count = next(count for count, share in enumerate(sums, 1) if share >= _MOST_OF_THEM)
    if count > 0.5 * sum(hour.value > 0.01 * total for hour in by_hour) > 1:
        return " They came at all hours."
    runs = [
        [*run] for is_bad, run in itertools.groupby(range(24), set(ranked[:count]).__contains__) if is_bad
    ]
    spans = [f"from {clock_time(HOUR * run[0])} to {clock_time(HOUR * (run[-1] + 1))}" for run in runs]
    return f" {sums[count - 1]:.0%} of them came {' and '.join(spans)}."


def _staffing(result: jq.Fit) -> Iterator[str]:
    """Yields the table of what one server more or fewer would change."""
    if not result.staffing:
        if result._evidence.staffing:
            yield "The fitted queue does not match the log's waits, so other staffing cannot be predicted."
        return
    (unit, per), time = _per_time(result), result._evidence.units.of_time
    rows = [["servers", f"served {per}", "change", f"mean wait, {time.plural}".rstrip(", "), "lost, %"]]
    for row in result.staffing:
        if row.throughput is None:
            rows.append([f"{row.servers:,}", "cannot keep up", "", "", ""])
            continue
        change = with_error(row.throughput_change, unit.length)
        change = "as now" if row.servers == result.servers else change if change[0] == "-" else f"+{change}"
        waits, lost = with_error(row.mean_wait, 1 / time.length), with_error(row.abandonment, 100)
        rows.append([f"{row.servers:,}", with_error(row.throughput, unit.length), change, waits, lost])
    seen = result._evidence.log.price
    at = ", at the latest price" if seen is not None and seen.min() < seen.max() else ""
    yield f"With one server {'more or fewer' if len(rows) > 3 else 'more'}{at}, ± one standard error:"
    yield columns(rows)


def _timetable(result: jq.Fit) -> Iterator[str]:
    """Yields the table of periods, if the fit has a timetable."""
    if (timetable := result.timetable) is None:
        return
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
    yield f"{heading}\n{columns(rows)}"


def _rate(rate: jq.Estimate | None, factor: float) -> str:
    """Returns a period's rate times `factor` as text, or says that it is closed or not identified."""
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
    elif result.places:
        found += f", with room for {result.places:,} in all"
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
