from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxqueue as jq
from jaxqueue._cli import options, reading
from jaxqueue._cli.report import Report, columns
from jaxqueue._result import fields, show

_FIGURES = ("mean", "sd", "median", "p90", "p99", "max")


def _pairs(help: str) -> Any:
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
    servers: Annotated[int | None, typer.Option(metavar="C", help="By default inferred, or else 1.")] = None,
    fix: Annotated[list[str] | None, _pairs("A parameter, or arrival_rate, that is known.")] = None,
    guess: Annotated[list[str] | None, _pairs("Where to start looking for a parameter.")] = None,
    price: Annotated[
        float | None, typer.Option(metavar="P", help="What everyone paid, if the log has no prices.")
    ] = None,
    bounds: Annotated[
        str | None, typer.Option(metavar="LOW:HIGH", help="The prices that may be recommended and saved.")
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
    as_json: options.Json = False,
    out: options.Out = None,
) -> None:
    """Estimate a queue from the log of those it served, and recommend a price."""
    reading.spare(source, "--save", *[save] if save else [])
    reading.spare_from_out(source, out, "fit")
    known, guessed, limits = _values(fix, "--fix"), _values(guess, "--guess"), _bounds(bounds)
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
    result = jq.fit(
        log,
        joining=joining,
        servers=servers,
        fix=known,
        guess=guessed,
        price=price,
        bounds=limits,
        closed_after=closed_after,
    )
    estimates = {"arrival_rate": result.arrival_rate, **result.parameters}
    Report(
        "fit",
        reading.facts(log)
        | fields(result, *(field.name for field in dataclasses.fields(result) if field.repr)),
        "\n".join(
            [reading.summary(source, log), _observed(result), _demand(result, joining, estimates, known)]
        ),
        result,
        result.scenario,
    ).deliver(as_json, out)
    if save is not None:
        if result.scenario is None:
            raise ValueError(f"{save} was not saved: the log gives no complete model. The warnings say why.")
        result.scenario.save(save)
        typer.echo(f"Saved the scenario as {save}", err=True)


def _values(pairs: list[str] | None, flag: str) -> dict[str, float]:
    values = {}
    for pair in pairs or []:
        name, _, number = pair.partition("=")
        try:
            values[name.strip()] = float(number)
        except ValueError:
            raise ValueError(f"{flag} must be NAME=VALUE, as in theta1=0.1; got {pair!r}.") from None
    return values


def _bounds(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise ValueError(f"--bounds must be LOW:HIGH, as in 1:20; got {text!r}.") from None
    return low, high


def _observed(result: jq.Fit) -> str:
    rows = [
        ["", *_FIGURES, ""],
        ["service", *(result.service[name] for name in _FIGURES), result.service["family"]],
        [
            "wait",
            *(result.wait[name] for name in _FIGURES),
            "recorded" if result.wait["recorded"] else "rebuilt",
        ],
    ]
    return f"Servers: {result.servers}, {result.servers_from}. Sittings: {result.sittings:,}\n{columns(rows)}"


def _demand(result: jq.Fit, joining: str, estimates: dict[str, Any], fixed: dict[str, float]) -> str:
    rows = [
        (name, f"{show(fixed[name])}, fixed" if name in fixed else estimate or "not identified")
        for name, estimate in estimates.items()
    ]
    if result.joining_rate:
        rows.append(("joining_rate", f"{result.joining_rate} with no wait, at the latest price"))
    advice = "No price is recommended"
    if best := result.recommended_price:
        advice = f"Recommended price {best.value:.4g}, 95% interval {best.low:.4g} to {best.high:.4g}"
        advice += "" if result.exact else ", by simulation"
    return f"Joining: {joining}, with standard errors\n{columns(rows)}\n{advice}"
