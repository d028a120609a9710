"""`jaxqueue fit`, which estimates a queue from its log. `fit_text.py` has what it prints."""

from __future__ import annotations

import dataclasses
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxqueue as jq
from jaxqueue._cli import fit_text, options, reading
from jaxqueue._cli.report import Report, say
from jaxqueue._errors import warn
from jaxqueue._result import fields


def _pairs_option(help: str) -> Any:
    """Returns an option that takes NAME=VALUE, and may be given several times."""
    return typer.Option(metavar="NAME=VALUE", help=f"{help} May be repeated.")


def fit(
    source: reading.LogFile,
    joining: Annotated[
        str,
        typer.Option(
            metavar="FAMILY|FORMULA",
            help="exponential, power, or a formula in the price p, the wait v, in_system and names to fit.",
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
    """Estimate a queue from the log of those it served: whom it loses, and what price would earn most."""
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
        say(fit_text.conclusions(result))
    for message in result.warnings:
        if as_json or message != result.verdict:
            warn(message)
    Report(
        "fit",
        reading.facts(log)
        | fields(result, *(field.name for field in dataclasses.fields(result) if field.repr), "staffing"),
        f"\n{reading.summary(source, log)}\n{fit_text.findings(result, joining, known)}",
        result,
        result.scenario,
        seed,
    ).deliver(as_json, out)
    if save is not None:
        if result.scenario is None:
            raise ValueError(f"{save} was not saved: the log gives no complete model, as said above.")
        result.scenario.save(save)
        if result.recommended_price is None and result.scenario.bounds:
            warn("The scenario's best price is not to be trusted, for the reason that none was recommended.")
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
