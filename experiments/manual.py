"""The manual's tables, as the studies write them. Each stands under a comment that names it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parents[1] / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [" | ".join(map(str, row)) for row in (header, *rows)]
    return "\n".join([f"| {lines[0]} |", "|---" * len(header) + "|", *(f"| {line} |" for line in lines[1:])])


def cell(row: Mapping[str, float], name: str, form: str, *, error: bool = True) -> str:
    """A column of a study's row, with its standard error if it has one."""
    text = format(row[name], form).replace("-", "\N{MINUS SIGN}")
    return f"{text} ± {row[f'{name}_se']:{form}}" if error and f"{name}_se" in row else text


def by_example(rows: Iterable[Mapping[str, Any]], columns: Mapping[str, tuple[str, str]]) -> str:
    """A table of the rows' examples, and under each of these headings a column in a format."""
    lines = ([row["example"], *(cell(row, *column) for column in columns.values())] for row in rows)
    return table(["Example", *map(str.strip, columns)], lines)


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share >= 1e-5 else "<0.001%"


def write(tables: Mapping[str, str], docs: Path = DOCS) -> None:
    """Put each table in place of the one under `<!-- table: NAME -->`."""
    for name, text in tables.items():
        pattern = re.compile(rf"(<!-- table: {re.escape(name)} -->\n\n)(\|.*\n)*")
        pages = [page for page in sorted(docs.glob("*.md")) if pattern.search(page.read_text("utf-8"))]
        if len(pages) != 1:
            raise ValueError(f"The table {name!r} must have one place in the manual, and has {len(pages)}.")
        pages[0].write_text(
            pattern.sub(lambda found, text=text: f"{found[1]}{text}\n", pages[0].read_text("utf-8")), "utf-8"
        )
