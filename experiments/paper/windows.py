"""Section 7.3: the paper's algorithm under other windows, against time."""

import numpy as np

from experiments.manual import cell, table
from experiments.paper.drawing import TRUTH, band, finish, panels
from experiments.paper.measures import mean, prices_at
from experiments.paper.study import Result, Row, Size

HORIZON = 30_000.0
# Each family's starting price, and its windows from the shortest to the longest.
FAMILIES = (
    (30.0, [f"{c} * log(k + 1)" for c in (10, 50, 100)]),
    (30.0, [f"{c} * sqrt(k)" for c in (10, 50, 100)]),
    (10.0, [f"50 * k**{power}" for power in (0.1, 0.3, 0.5)]),
)


def run(size: Size) -> Result:
    example, families = size.examples[0], FAMILIES[: size.variants]
    times = np.geomspace(30, HORIZON, 300)
    figure, axes = panels(len(families), 2, height=2.8)
    rows = []
    for (left, right), (start, windows) in zip(axes, families, strict=True):
        for window in windows:
            learning = example.learn(size.replications, start=start, window=window, horizon=HORIZON)
            prices = prices_at(times, learning)
            errors = np.abs(prices - example.best.price)
            band(left, times, prices, window)
            band(right, times, errors, window)
            rows.append(
                {"example": example.number, "start": start, "window": window}
                | mean("early_error", errors[:, np.searchsorted(times, HORIZON / 10)])
                | mean("final_error", errors[:, -1])
                | mean("regret", learning.regrets[:, -1])
            )
        left.axhline(example.best.price, **TRUTH, label="exact optimum")
        left.set(xscale="log")
        right.set(xscale="log", yscale="log", ylim=(0.01, 100))
        finish(left, f"{example.name} from price {start:g}", "time", "price", loc="upper right")
        finish(right, "Distance from the optimum", "time", "|p − p*|", loc="lower left")
    return Result(rows, figure, _tables(rows))


def _tables(rows: list[Row]) -> dict[str, str]:
    header = ("Window", "Start", "Price error at time 3,000", "at 30,000", "Regret at 30,000")
    columns = (("start", "g"), ("early_error", ".2f"), ("final_error", ".3f"), ("regret", ",.0f"))
    return {
        "windows": table(header, ([f"`{row['window']}`", *(cell(row, *x) for x in columns)] for row in rows))
    }
