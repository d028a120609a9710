"""`jaxqueue advise`, which replays a learner over a log and prints the next price."""

from __future__ import annotations

import datetime
from typing import Annotated, Any

import typer

import jaxqueue as jq
from jaxqueue._cli import options, reading
from jaxqueue._cli.report import Report, listing
from jaxqueue._result import fields, show
from jaxqueue._units import PrintedUnits, number


def advise(
    source: reading.LogFile,
    scenario_name: Annotated[
        str | None,
        typer.Option("--scenario", metavar="FILE", help="Its joining function, prices and learner."),
    ] = None,
    method: options.Method = None,
    bounds: Annotated[
        str | None, typer.Option(metavar="LOW:HIGH", help="For blind: the range of prices.")
    ] = None,
    servers: Annotated[int | None, typer.Option(metavar="C", help="For blind. By default inferred.")] = None,
    cycle: Annotated[
        str | None,
        typer.Option(metavar="day|week|none|LENGTH", help="For blind. By default a day, for clock times."),
    ] = None,
    price: Annotated[float | None, typer.Option(help="What everyone paid, if the log has no prices.")] = None,
    origin: Annotated[float | None, typer.Option(metavar="TIME", help="When the empty queue opened.")] = None,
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
    as_json: options.Json = False,
    out: options.Out = None,
) -> None:
    """Replay a learner over a log, and say what to charge next. --method blind needs no scenario."""
    reading.spare_from_out(source, out, "advise")
    scenario = None if scenario_name is None else jq.load_scenario(scenario_name)
    columns = {
        "arrival": arrival,
        "start": start,
        "end": end,
        "duration": duration,
        "wait": wait,
        "date": date,
    }
    forms = {"sheet": sheet, "unit": unit, "date_order": date_order, "decimal": decimal}
    log = reading.read(source, keep=keep, price_column=price_column, **columns, **forms)
    settings: dict[str, Any] = {"bounds": options.bounds_from(bounds), "servers": servers, "cycle": cycle}
    advice = jq.advise(
        log, scenario, method=method, price=price, origin=origin, closed_after=closed_after, **settings
    )
    is_blind = scenario is None or (method or scenario.learning.get("method")) == "blind"
    text = "\n".join([reading.summary(source, log), *(_trial_lines if is_blind else _gradient_lines)(advice)])
    Report("advise", fields(advice) | reading.facts(log), text, advice, scenario).deliver(as_json, out)


def _trial_lines(advice: jq.Advice) -> list[str]:
    """Returns the lines of text for the method "blind", whose next price is a trial."""

    def rounded(price: Any) -> str:
        return ", ".join(number(x, 3) for x in getattr(price, "values", [price]))

    best = "unknown until another price is tried" if advice.best_price is None else rounded(advice.best_price)
    shown = {"latest_price": rounded(advice.price), "best so far": best}
    if advice.best_price_range:
        shown["the best probably lies"] = "between {} and {}".format(*map(rounded, advice.best_price_range))
    why = "It is a trial." if advice.best_price is None else "It is off the best on purpose."
    return [
        listing(shown),
        f"Charge {rounded(advice.next_price)} next, or a round price near it. {why}",
    ]


def _gradient_lines(advice: jq.Advice) -> list[str]:
    """Returns the lines of text for a learner that follows the gradient."""
    log = advice._context  # in the scenario's unit
    units, slope = PrintedUnits.suiting(log.unit, float(log.service.mean())), show(advice.gradient)
    if log.unit and (found := advice.gradient):
        scaled = (None if x is None else x * units.of_rate.length for x in (found.value, found.stderr))
        slope = f"{jq.Estimate(*scaled)} {units.of_rate.per}"
    slope += f", from the last {advice.customers:,} customers"
    is_clock = log.clock and log.unit == "seconds"
    opened = datetime.timedelta(seconds=round(advice.origin)) if is_clock else f"time {advice.origin:.12g}"
    lines = [
        f"Replayed from an empty queue at {opened}",
        listing({"latest_price": advice.price, "gradient": slope, "next_price": advice.next_price}),
        "The last customer closed a window." if advice.ready else "The window is unfinished: keep the price.",
    ]
    if advice.pending_price is not None:
        lines.append(
            f"But the last finished window advised {show(advice.pending_price)}; you may move to it now."
        )
    if advice.timeout is not None:
        timeout = units.time(advice.timeout, 4)
        lines.append(f"If nobody joins within {timeout} of the last customer, cut it by a fifth.")
    return lines
