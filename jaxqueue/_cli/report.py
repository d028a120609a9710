"""A command's result as text or JSON on standard output, and as files."""

from __future__ import annotations

import csv
import dataclasses
import io
import json
import math
import platform
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jaxqueue as jq
from jaxqueue._cli.cluster import is_first_process
from jaxqueue._text import write_atomically

FORMAT = 1  # of the saved JSON


@dataclasses.dataclass(frozen=True)
class Report:
    command: str
    data: Mapping[str, Any]
    text: str
    table: Callable[[], Iterable[Mapping[str, Any]]]
    figure: Callable[[Any], Any]  # takes the package `_plots`, which is slow to import
    scenario: jq.Scenario | None
    seed: int | None = None

    def deliver(self, as_json: bool, out: Path | None) -> None:
        if not is_first_process():
            return
        data = plain(self.data)
        text = json.dumps(data, allow_nan=False) if as_json else self.text
        encoding = sys.stdout.encoding or "utf-8"
        if encoding.lower() != "utf-8":
            text = text.replace("±", "+-").encode(encoding, "replace").decode(encoding)
        print(text, flush=True)
        if out is not None:
            self._save(data, out)

    def _save(self, data: dict[str, Any], out: Path) -> None:
        from importlib.metadata import version

        from jaxqueue import _plots

        record = data | {
            "format": FORMAT,
            "command": self.command,
            "scenario": self.scenario and plain(self.scenario.table),
            "seed": self.seed,
            "versions": {name: version(name) for name in ("jaxqueue", "jax", "jaxlib", "optax", "numpy")}
            | {"python": platform.python_version()},
        }
        files = {
            "csv": _csv(self.table()),
            "png": _plots.png(self.figure(_plots)),
            "json": json.dumps(record, indent=2, allow_nan=False).encode() + b"\n",
        }
        out.mkdir(parents=True, exist_ok=True)
        for suffix, contents in files.items():
            write_atomically(out / f"{self.command}.{suffix}", contents)
        print(f"Saved {', '.join(f'{self.command}.{suffix}' for suffix in files)} in {out}", file=sys.stderr)


def fields(result: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names}


def plain(value: Any) -> Any:
    """What JSON can hold. A number that is not finite is undefined, and so None."""
    if isinstance(value, jq.Tariff):
        return plain(value.prices)
    if dataclasses.is_dataclass(value):
        return plain(vars(value))
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if isinstance(value, Mapping):
        return {str(key): plain(x) for key, x in value.items()}
    if hasattr(value, "tolist"):  # NumPy's arrays and numbers
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(x) for x in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def show(value: Any) -> str:
    """A value as text."""
    if isinstance(value, jq.Estimate | str):
        return str(value)
    value = plain(value)
    if isinstance(value, list):
        return f"[{', '.join(map(show, value))}]"
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:.6g}"


def columns(rows: Iterable[Sequence[Any]]) -> str:
    """Rows of values as aligned, indented text."""
    cells = [[show(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def listing(values: Mapping[str, Any]) -> str:
    return columns((name.replace("_", " "), value) for name, value in values.items())


def _csv(rows: Iterable[Mapping[str, Any]]) -> bytes:
    flat = [dict(cell for name, x in plain(row).items() for cell in _cells(name, x)) for row in rows]
    buffer = io.StringIO()
    writer = csv.DictWriter(
        buffer, list(dict.fromkeys(name for row in flat for name in row)), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows(flat)
    return buffer.getvalue().encode()


def _cells(name: str, value: Any) -> Iterable[tuple[str, Any]]:
    if isinstance(value, dict | list):
        for key, x in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _cells(name if key == "value" else f"{name}_{key}", x)
    elif isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        yield name, "'" + value  # or a spreadsheet would run it as a formula
    else:
        yield name, value
