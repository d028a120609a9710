"""`jaxqueue fit`, and what it prints: a verdict, and then the findings in units that suit the log."""

from __future__ import annotations

import dataclasses
import itertools
import math
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxqueue as jq
from jaxqueue._cli import options, reading
from jaxqueue._cli.report import Report, columns, say
from jaxqueue._errors import warn
from jaxqueue._logs.units import number, with_error
from jaxqueue._result import fields

_FIGURES = ("mean", "sd", "median", "p90", "p99", "max")
_POWERS_OF_WAIT = {"exponential": 1, "power": 2}  # the power of the wait that theta2 multiplies


def _pairs_option(help: str) -> Any:
    """Returns an option that takes NAME=VALUE, and may be given several times."""
    return typer.Option(metavar="NAME=VALUE", help=f"{help} May be repeated.")


def fit(
    source: reading.LogFile,
    joining: Annotated[
        str,
        typer.Option(
            metavar="FAMILY|FORMULA",
            help="exponential, power, or a formula in the price p, the wait v and names to fit.",
        ),
    ] = "exponential",
    servers: Annotated[int | None, typer.Option(metavar="C", help="By default inferred.")] = None,
    fix: Annotated[
        list[str] | None, _pairs_option("What is known, as in theta1=0.1 or arrival_rate=15/hour.")
    ] = None,
    guess: Annotated[list[str] | None, _pairs_option("Where to start looking for a parameter.")] = None,
    price: Annotated[
        float | None, typer.Option(metavar="P", help="What everyone paid, if the log has no prices.")
    ] = None,
    posted: Annotated[
        bool,
        typer.Option("--posted", help="Each price was on show beforehand, even if it looks like a bill."),
    ] = False,
    bounds: Annotated[
        str | None, typer.Option(metavar="LOW:HIGH", help="The prices that may be recommended and saved.")
    ] = None,
    cycle: Annotated[
        str | None,
        typer.Option(
            metavar="day|week|none|LENGTH",
            help="In which the arrival rate repeats. The scenario then holds it.",
        ),
    ] = None,
    periods: Annotated[
        str | None,
        typer.Option(metavar="8:00,11:00", help="When periods start. By default found in the log."),
    ] = None,
    save: Annotated[Path | None, options.file_option("Save the fitted scenario.")] = None,
    arrival: reading.Arrival = None,
    start: reading.Start = None,
    end: reading.End = None,
    duration: reading.Duration = None,
    wait: reading.Wait = None,
    date: reading.Date = None,
    price_column: reading.PriceColumn = None,
    sheet: reading.Sheet = None,
    keep: reading.Keep = None,
    unit: reading.Unit = None,
    date_order: reading.DateOrder = None,
    decimal: reading.Decimal = None,
    closed_after: reading.ClosedAfter = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
    out: options.Out = None,
) -> None:
    """Estimate a queue from the log of those it served, and recommend a price."""
    reading.spare(source, "--save", *[save] if save else [])
    reading.spare_from_out(source, out, "fit")
    known, guessed, limits = (
        _named_values(fix, "--fix"),
        _named_values(guess, "--guess"),
        options.bounds_from(bounds),
    )
    log = reading.read(
        source,
        arrival=arrival,
        start=start,
        end=end,
        duration=duration,
        wait=wait,
        date=date,
        price_column=price_column,
        sheet=sheet,
        keep=keep,
        unit=unit,
        date_order=date_order,
        decimal=decimal,
    )
    with warnings.catch_warnings(action="ignore", category=jq.QueueWarning):  # they follow the verdict
        result = jq.fit(
            log,
            joining=joining,
            servers=servers,
            fix=known,
            guess=guessed,
            price=price,
            posted=posted,
            bounds=limits,
            cycle=cycle,
            periods=periods,
            closed_after=closed_after,
            seed=seed,
        )
    if not as_json:
        say(_verdict(result))
    for message in result.warnings:
        if as_json or message != result.verdict:
            warn(message)
    Report(
        "fit",
        reading.facts(log)
        | fields(result, *(field.name for field in dataclasses.fields(result) if field.repr)),
        f"\n{reading.summary(source, log)}\n{_findings(result, joining, known)}",
        result,
        result.scenario,
        seed,
    ).deliver(as_json, out)
    if save is not None:
        if result.scenario is None:
            raise ValueError(f"{save} was not saved: the log gives no complete model, as said above.")
        result.scenario.save(save)
        typer.echo(f"Saved the scenario as {save}", err=True)


def _named_values(pairs: list[str] | None, flag: str) -> dict[str, float | str]:
    """Returns a flag's NAME=VALUE pairs as a dict. A value with a unit, such as 15/hour, stays as text."""
    values: dict[str, float | str] = {}
    for pair in pairs or []:
        name, _, text = pair.partition("=")
        try:
            values[name.strip()] = text if "/" in text else float(text)
        except ValueError:
            raise ValueError(
                f"{flag} must be NAME=VALUE, as in theta1=0.1 or arrival_rate=15/hour; got {pair!r}."
            ) from None
    return values


def _verdict(result: jq.Fit) -> str:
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


def _findings(result: jq.Fit, joining: str, fixed: Collection[str]) -> str:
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
