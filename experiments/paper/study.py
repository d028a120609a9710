"""What every study is given, and what it returns."""

import dataclasses
from pathlib import Path
from typing import Any

import polars as pl
from matplotlib.figure import Figure

from experiments.paper.examples import EXAMPLES, Example

Row = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Size:
    """How much to run. The quick size keeps to one kind of queue, since compiling is most of its time."""

    examples: tuple[Example, ...]
    variants: int | None  # of each list of further cases, how many to take; None for all
    customers: int  # behind one simulated figure
    price_step: float
    replications: int
    model_replications: int  # each costs dozens of exact solves
    tuning_replications: int
    tuning_stride: int  # through SPSA's grid of settings
    iterations: int  # of the runs to which slopes are fitted
    draws: int  # of each kind of random queue
    days: int  # for which a shop is run


FULL = Size(
    examples=EXAMPLES,
    variants=None,
    customers=500_000,
    price_step=0.1,
    replications=1024,
    model_replications=64,
    tuning_replications=3,
    tuning_stride=1,
    iterations=2000,
    draws=3,
    days=365,
)
QUICK = Size(
    examples=EXAMPLES[2:3],
    variants=1,
    customers=64_000,
    price_step=2.0,
    replications=64,
    model_replications=4,
    tuning_replications=1,
    tuning_stride=7,
    iterations=300,
    draws=1,
    days=40,
)


@dataclasses.dataclass(frozen=True)
class Result:
    rows: list[Row]
    figure: Figure
    tables: dict[str, str] = dataclasses.field(default_factory=dict)  # for the manual

    def save(self, stem: Path) -> None:
        pl.DataFrame(self.rows, infer_schema_length=None).write_csv(stem.with_suffix(".csv"))
        self.figure.savefig(stem.with_suffix(".png"), dpi=100)
