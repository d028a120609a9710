"""Prints a command's result as text or JSON, and saves it as CSV, PNG and JSON for `--out`."""

from __future__ import annotations

import csv
import dataclasses
import io
import json
import os
import platform
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jaxqueue as jq
from jaxqueue._cli.cluster import is_first_process
from jaxqueue._cli.time_units import FigureText
from jaxqueue._result import FIGURES, Result, fields, plain, show
from jaxqueue._text import write_atomically

FORMAT = 1  # the version of the saved JSON
CLOSED_PIPE_STATUS = 141  # as a shell reports a process that SIGPIPE ended

is_pipe_closed = False


@dataclasses.dataclass(frozen=True)
class Report:
    """What a command has to show, in each of the forms in which it may be asked for."""

    command: str
    data: Mapping[str, Any]
    """What `--json` prints."""
    text: str
    """What is printed otherwise."""
    result: Result
    """The library's result, whose table and figure `--out` saves."""
    scenario: jq.Scenario | None
    seed: int | None = None
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """The flags that the run depends on and that `data` does not show."""

    def deliver(self, as_json: bool, out: Path | None) -> None:
        """Prints the text or the JSON, and saves the files in `out` if given. Only the first process does."""
        if not is_first_process():
            return
        data = plain(self.data)
        say(json.dumps(data, allow_nan=False) if as_json else self.text)
        if out is not None:
            self._save(data, out)

    def _save(self, data: dict[str, Any], out: Path) -> None:
        """Saves the table, the figure, and the JSON with all that is needed to repeat the run."""
        from importlib.metadata import version

        self.result.plot().savefig(picture := io.BytesIO(), format="png")
        record = data | {
            "format": FORMAT,
            "command": self.command,
            "scenario": self.scenario and plain(self.scenario.table),
            "seed": self.seed,
            "options": {name: x for name, x in self.options.items() if x},
            "versions": {"jaxqueue": jq.__version__}
            | {name: version(name) for name in ("jax", "jaxlib", "optax", "numpy")}
            | {"python": platform.python_version()},
        }
        files = {
            "csv": _csv(self.result),
            "png": picture.getvalue(),
            "json": json.dumps(record, indent=2, allow_nan=False).encode() + b"\n",
        }
        out.mkdir(parents=True, exist_ok=True)
        for suffix, contents in files.items():
            write_atomically(out / f"{self.command}.{suffix}", contents)
        print(f"Saved {', '.join(f'{self.command}.{suffix}' for suffix in files)} in {out}", file=sys.stderr)


def say(text: str) -> None:
    """Prints text from the first process only, replacing any character that the output cannot encode."""
    encoding = sys.stdout.encoding or "utf-8"
    if encoding.lower() != "utf-8":
        text = text.replace("±", "+-").encode(encoding, "replace").decode(encoding)
    if is_first_process():
        try:
            print(text, flush=True)
        except BrokenPipeError:  # the command goes on, since it may have files to save
            give_up_on_pipe()


def give_up_on_pipe() -> None:
    """Notes that the reader of standard output has gone, as after `| head`, and discards further output."""
    global is_pipe_closed
    is_pipe_closed = True
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def columns(rows: Iterable[Sequence[Any]]) -> str:
    """Returns rows of values as indented text with aligned columns."""
    cells = [[show(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def listing(values: Mapping[str, Any]) -> str:
    """Returns text with a line for each value, beside its name with spaces for underscores."""
    return columns((name if " " in name else name.replace("_", " "), value) for name, value in values.items())


def label(name: str, text: FigureText, within: float | None, wrt: str = "price") -> str:
    """Returns a figure's name in words, which for the service level and the gradient say what it is about."""
    if name == "service_level":
        return f"service level within {show(text.value('within', within))}"
    return f"gradient in {wrt}" if name == "gradient" and wrt != "price" else name.replace("_", " ")


def table(rows: Sequence[Mapping[str, Any]], text: FigureText, within: float | None) -> str:
    """Returns rows of figures under their labels and units. With no `within` there is no service level."""
    names = [name for name in rows[0] if name != "service_level" or within is not None]
    headings = [text.heading(name, label(name, text, within)) for name in names]
    return columns([headings, *([text.cell(name, row[name]) for name in names] for row in rows)])


def figures_of(
    result: jq.Simulation | jq.Solution, objective: str | None, text: FigureText
) -> dict[str, Any]:
    """Returns a result's figures under their labels. Any objective comes just before its gradient."""
    figures = {
        label(name, text, result.within, result.wrt): figure
        for name, figure in text.values(fields(result, *FIGURES)).items()
        if name != "service_level" or result.within is not None
    }
    if objective is None:
        return figures
    revenue, profit, (gradient, slope), *others = figures.items()
    own = {f"objective, {objective}": text.value("objective", result.objective), f"its {gradient}": slope}
    return dict([revenue, profit]) | own | dict(others)


def quantile_labels(quantiles: Mapping[str, Any] | None, text: FigureText) -> dict[str, Any]:
    """Returns the quantiles of the wait under labels such as "95% wait at most"."""
    return {
        f"{100 * float(share):g}% wait at most": text.value("wait", wait)
        for share, wait in (quantiles or {}).items()
    }


def period_table(result: jq.Simulation | jq.Solution, text: FigureText) -> list[str]:
    """Returns a heading and a table of each period's figures, or an empty list if there is no timetable."""
    if not result.periods:
        return []
    names = ("arrival_rate", "price", "revenue", "throughput", "mean_wait", "utilization", "abandonment")
    rows = [
        {"start": text.time_of_cycle(period.start)}
        | fields(period, *names, "service_level")
        | ({} if period.arrival_rate else {"price": "closed"})
        for period in result.periods
    ]
    return ["In each period", table(rows, text, result.within)]


def run_size(result: jq.Simulation | jq.Check, text: FigureText) -> str:
    """Returns the line that gives a simulation's replications, customers and warm-up."""
    size = f"{result.replications:,} × {result.customers:,} customers"
    if result.horizon is not None:
        horizon = show(text.value("horizon", result.horizon))
        return f"{size} on average, each replication up to the horizon {horizon}"
    size += f" in {cycles:,} cycles" if (cycles := getattr(result, "cycles", None)) else ""
    return f"{size}, each replication after a warm-up of {result.warmup:,}"


def _csv(result: Result) -> bytes:
    """Returns the result's table as CSV, with any text that a spreadsheet would run as a formula escaped."""

    def safe(cell: Any) -> Any:
        return (
            f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
        )

    frame, buffer = result.to_frame(), io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [frame.columns, *(map(safe, row) for row in frame.rows())]
    )
    return buffer.getvalue().encode()
