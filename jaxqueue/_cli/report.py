"""A command's result as text or JSON on standard output, and as files."""

from __future__ import annotations

import csv
import dataclasses
import io
import json
import platform
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jaxqueue as jq
from jaxqueue._cli import pipe
from jaxqueue._cli.cluster import is_first_process
from jaxqueue._result import Result, fields, plain, show
from jaxqueue._text import write_atomically

FORMAT = 1  # of the saved JSON


@dataclasses.dataclass(frozen=True)
class Report:
    command: str
    data: Mapping[str, Any]
    text: str
    result: Result
    scenario: jq.Scenario | None
    seed: int | None = None

    def deliver(self, as_json: bool, out: Path | None) -> None:
        if not is_first_process():
            return
        data = plain(self.data)
        say(json.dumps(data, allow_nan=False) if as_json else self.text)
        if out is not None:
            self._save(data, out)

    def _save(self, data: dict[str, Any], out: Path) -> None:
        from importlib.metadata import version

        self.result.plot().savefig(picture := io.BytesIO(), format="png")
        record = data | {
            "format": FORMAT,
            "command": self.command,
            "scenario": self.scenario and plain(self.scenario.table),
            "seed": self.seed,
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
    """Print from the first process, in whatever the output can encode."""
    encoding = sys.stdout.encoding or "utf-8"
    if encoding.lower() != "utf-8":
        text = text.replace("±", "+-").encode(encoding, "replace").decode(encoding)
    if is_first_process():
        try:
            print(text, flush=True)
        except BrokenPipeError:  # the command goes on, since it may have files to save
            pipe.give_up()


def columns(rows: Iterable[Sequence[Any]]) -> str:
    """Rows of values as aligned, indented text."""
    cells = [[show(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def listing(values: Mapping[str, Any]) -> str:
    return columns((name if " " in name else name.replace("_", " "), value) for name, value in values.items())


def labelled(figures: Mapping[str, Any], within: float | None, wrt: str = "price") -> dict[str, Any]:
    """Figures under names that say what they are about, without a service level that was not asked for."""
    names = {"service_level": f"service level within {show(within)}"}
    names |= {"gradient": f"gradient in {wrt}"} if wrt != "price" else {}
    return {
        names.get(name, name): x
        for name, x in figures.items()
        if name != "service_level" or within is not None
    }


def period_table(result: jq.Simulation | jq.Solution) -> list[str]:
    """A table of the periods, if there are any."""
    if not result.periods:
        return []
    names = (
        "start",
        "arrival_rate",
        "price",
        "revenue",
        "throughput",
        "mean_wait",
        "utilization",
        "abandonment",
    )
    rows = [labelled(fields(period, *names, "service_level"), result.within) for period in result.periods]
    for row in rows:
        row["price"] = row["price"] if row["arrival_rate"] else "closed"
    header = [name.replace("_", " ") for name in rows[0]]
    return ["In each period", columns([header, *(list(row.values()) for row in rows)])]


def _csv(result: Result) -> bytes:
    def safe(cell: Any) -> Any:  # or a spreadsheet would run it as a formula
        return (
            f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
        )

    frame, buffer = result.to_frame(), io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [frame.columns, *(map(safe, row) for row in frame.rows())]
    )
    return buffer.getvalue().encode()
