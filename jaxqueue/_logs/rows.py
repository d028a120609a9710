"""Which rows are customers who were served, and why each of the others was skipped."""

from collections.abc import Collection, Mapping

import numpy as np
import polars as pl

from jaxqueue._logs.column_names import is_named
from jaxqueue._logs.log import Floats, Lines, name_lines
from jaxqueue._logs.outcomes import means_served, outcome_columns, read_outcomes
from jaxqueue._logs.quantities import floats
from jaxqueue._logs.table import Mask, Table, listing, matches, option, printable

_SUMMARY = r"(?i)^\s*((grand |sub)?totals?|sum|summe|gesamt|mean|average|promedio)\s*:?\s*$"
_SEPARATE_QUEUES = "node|resource|replication"


class RowFilter:
    """The rows still in use, and the first reason for which each of the others was skipped."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.used = np.ones(len(table.line), bool)
        self.skipped: dict[str, Lines] = {}
        self.gave_up = self.balked = np.empty(0, np.int64)  # lines, among the skipped

    def skip(self, reason: str, rows: Mask) -> None:
        if (rows := rows & self.used).any():
            earlier = self.skipped.get(reason, np.empty(0, np.int64))
            self.skipped[reason] = np.sort(np.concatenate([earlier, self.table.line[rows]]))
            self.used &= ~rows
        if not self.used.any():
            reasons = "; ".join(f"{why} ({name_lines(lines)})" for why, lines in self.skipped.items())
            raise ValueError(f"every row was skipped: {reasons}. Mend those rows, or name other columns")

    def skip_unread(self, name: str, values: Floats, mend: str) -> None:
        """Skip the rows with no value in a column. Many unreadable cells mean that it is misunderstood."""
        lacking = np.isnan(values) & self.used
        if not lacking.any():
            return
        text = self.table.text(name)
        unreadable = lacking & text.is_not_null().to_numpy()
        garbled = unreadable & matches(text, r"\d")
        if garbled.sum() > max(2, self.used.sum() / 5) or (unreadable == self.used).all():
            raise ValueError(
                f"cannot read {unreadable.sum():,} cells of column {name!r}, such as "
                f"{self.table.example(name, unreadable)}; mend them, or {mend}"
            )
        self.skip(f"unreadable {name}", unreadable)
        self.skip(f"missing {name}", lacking)

    def go_on_with(self, table: Table) -> None:
        """Go on with these cells, less the skipped rows, which must not affect how the others are read."""
        self.table = table.take(np.flatnonzero(self.used))
        self.used = np.ones(len(self.table.line), bool)


def select_served(row_filter: RowFilter, keep: Mapping[str, object]) -> list[str]:
    """Skip the rows that are not customers of one queue who were served. Returns warnings."""
    table, warnings = row_filter.table, []
    if table.overflowing is not None:
        if table.overflowing.mean() > 0.2 and table.overflowing.sum() > 1:
            raise ValueError(
                f"there are more cells than column names on {name_lines(table.line[table.overflowing])}; "
                f"name every column, and put quotes around cells that contain {table.separator!r}"
            )
        row_filter.skip("more cells than column names", table.overflowing)
    for column in table.cells[:, :2]:
        if not column.dtype.is_numeric():
            row_filter.skip("a row of totals", matches(column.cast(pl.String), _SUMMARY))

    kept = {table.find(name, "--keep"): wanted for name, wanted in keep.items()}
    for name, wanted in kept.items():
        row_filter.skip(f"left out by --keep {name}", ~_holds(table, name, wanted))
    outcomes, telling = read_outcomes(table, ignored=kept), outcome_columns(table)
    row_filter.gave_up = table.line[outcomes.gave_up & row_filter.used]
    row_filter.balked = table.line[outcomes.balked & row_filter.used]
    row_filter.skip("not served", outcomes.unserved)
    for name in table.names:
        if name in kept or not (name in telling or is_named(name, _SEPARATE_QUEUES)):
            continue
        values = table.text(name).filter(row_filter.used).drop_nulls().unique(maintain_order=True)
        if len(values) < 2:
            continue
        found = f"{name!r} has the values {listing(values, 8)}"
        served = means_served(values)
        choice = option("--keep", f"{name}={values[int(served.argmax())]}")
        if is_named(name, _SEPARATE_QUEUES) and _is_simulated(table):
            raise ValueError(f"the log mixes several queues: {found}; choose one, as in {choice}")
        if not served.all():
            warnings.append(f"Column {found}, and all were used; to use only some, give {choice}")
    return warnings


def _is_simulated(table: Table) -> bool:
    return any(is_named(name, "record type|activity time|replication") for name in table.names)


def _holds(table: Table, name: str, wanted: object) -> Mask:
    """The rows with a value, or with any of several, whatever the letter case or the form of a number."""
    values = list(wanted) if isinstance(wanted, Collection) and not isinstance(wanted, str) else [wanted]

    def folded(text: pl.Series) -> pl.Series:
        text = text.str.strip_chars().str.normalize("NFKC").str.to_lowercase()
        return text.str.strip_suffix(" 00:00:00").fill_null("")  # as a spreadsheet's dates end

    text = table.cells[name].cast(pl.String)
    targets = folded(pl.Series([printable(str(value)) for value in values], dtype=pl.String))
    rows = folded(text).is_in(targets.to_list()).to_numpy() | np.isin(floats(folded(text)), floats(targets))
    if not rows.any():
        seen = table.text(name).drop_nulls().unique(maintain_order=True)
        raise ValueError(f"--keep: no row has {name}={listing(values)}; its values are {listing(seen, 12)}")
    return rows
