"""The options with which `fit` and `advise` read a log, and what they say about the reading."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxqueue as jq
from jaxqueue._cli.report import columns


def _option(metavar: str, help: str) -> Any:
    """Returns an option that `--help` lists under "Reading the log"."""
    return typer.Option(metavar=metavar, help=help, rich_help_panel="Reading the log")


LogFile = Annotated[
    Path,
    typer.Argument(metavar="LOG", help="A CSV, Excel, ODS or Parquet file with a row for each customer."),
]
Arrival = Annotated[str | None, _option("COLUMN", "Arrival times.")]
Start = Annotated[str | None, _option("COLUMN", "When services start.")]
End = Annotated[str | None, _option("COLUMN", "When services end.")]
Duration = Annotated[str | None, _option("COLUMN", "How long services take.")]
Wait = Annotated[str | None, _option("COLUMN", "Waits before service.")]
Date = Annotated[str | None, _option("COLUMN", "Dates, if the arrivals are times of day.")]
PriceColumn = Annotated[str | None, _option("COLUMN", "Prices paid.")]
Sheet = Annotated[list[str] | None, _option("NAME", "A sheet of a workbook, or * for all. May be repeated.")]
Keep = Annotated[list[str] | None, _option("COLUMN=VALUE", "Use only these rows. May be repeated.")]
Unit = Annotated[str | None, _option("NAME", "The unit of times that state none, such as minutes.")]
DateOrder = Annotated[str | None, _option("dmy|mdy|ymd", "How to read 01/02/2024.")]
Decimal = Annotated[str | None, _option(".|,", "The decimal mark, for numbers such as 1,250.")]
ClosedAfter = Annotated[
    float | None,
    _option(
        "TIME", "A longer gap between arrivals means closed. In the log's unit; seconds for clock times."
    ),
]


def read(source: Path, *, keep: list[str] | None, **options: Any) -> jq.Log:
    """Returns the log, read by `read_log` with the flags' values. Each of `keep` is a COLUMN=VALUE."""
    kept: dict[str, list[str]] = {}
    for pair in keep or []:
        column, equals, value = pair.partition("=")
        if not (equals and column.strip()):
            raise ValueError(f"--keep must be COLUMN=VALUE, as in outcome=served; got {pair!r}.")
        kept.setdefault(column.strip(), []).append(value.strip())
    return jq.read_log(source, keep=kept, **options)


def spare(source: Path, flag: str, *targets: Path) -> None:
    """Raises ValueError if a file that this flag would write is the log itself, under whatever name."""
    log = source.expanduser()
    for target in targets:
        if target.exists() and log.exists() and target.samefile(log):
            raise ValueError(f"{flag} would write over the log {source}. Name another place.")


def spare_from_out(source: Path, out: Path | None, command: str) -> None:
    """Refuses an `--out` folder in which one of the command's files would be the log."""
    if out is not None:
        spare(source, "--out", *(out / f"{command}.{suffix}" for suffix in ("csv", "png", "json")))


def summary(source: Path, log: jq.Log) -> str:
    """Returns the text about the rows and columns that were taken, the unit, and the skipped rows."""
    from jaxqueue._logs.log import name_lines

    unit = log.unit or "the log's own unit"
    rows = [*log.columns.items()]
    rows += [("skipped", f"{len(at):,} {reason}: {name_lines(at)}") for reason, at in log.skipped.items()]
    heading = f"{source}: {log.rows_used:,} rows used, {log.rows_skipped:,} skipped; times in {unit}"
    return f"{heading}\n{columns(rows)}"


def facts(log: jq.Log) -> dict[str, Any]:
    """Returns the JSON fields about how the log was read, with the line of every skipped row."""
    return {name: getattr(log, name) for name in ("rows_used", "rows_skipped", "skipped", "columns", "unit")}
