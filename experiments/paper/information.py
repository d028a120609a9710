"""For the same customers, what it earns to show the wait, the line or nothing.

A customer's value of the service is exponential with the mean 10, and each unit of the wait that they expect
costs them 2. So a share exp(-0.1p - 0.2w) join, where w is the wait itself, its mean given the count, or its
mean in the long run. There is one exponential server.
"""

import numpy as np
from scipy.optimize import brentq, minimize_scalar

import jaxqueue as jq
from experiments.manual import cell, table
from experiments.paper.drawing import finish, panels
from experiments.paper.study import Result, Row, Size

RATES = (2, 0.5, 5, 20, 1, 10, 50)
_BOUNDS, _SERVICE = (1, 80), jq.Exponential(1)
_SHOWN = {"the wait": "exp(-0.1*p - 0.2*v)", "the line": "exp(-0.1*p - 0.2*in_system)"}


def _unseen(rate: float) -> tuple[float, float]:
    """Returns the best price and its revenue if customers expect the M/M/1 wait that their joining causes."""

    def loss(price: float) -> float:
        return -price * brentq(lambda x: rate * np.exp(-0.1 * price - 0.2 * x / (1 - x)) - x, 0, 1 - 1e-9)

    best = minimize_scalar(loss, bounds=_BOUNDS)
    return float(best.x), -float(best.fun)


def run(size: Size) -> Result:
    rows: list[Row] = []
    for rate in sorted(RATES[: size.variants]):
        row: Row = {"arrival_rate": float(rate)}
        for shown, joining in _SHOWN.items():
            best = jq.solve(jq.Queue(rate, _SERVICE, joining), bounds=_BOUNDS)
            row |= {f"{shown}, price": best.price, f"{shown}, revenue": best.revenue}
        row["nothing, price"], row["nothing, revenue"] = _unseen(rate)
        rows.append(row)
    figure, axes = panels(1, 1, height=3.6)
    for shown in _SHOWN:
        gains = [100 * (row[f"{shown}, revenue"] / row["nothing, revenue"] - 1) for row in rows]
        axes.flat[0].semilogx([row["arrival_rate"] for row in rows], gains, "o-", label=f"showing {shown}")
    finish(axes.flat[0], "Against showing nothing", "arrival rate", "gain in revenue, %")
    header = ("Arrival rate", *(f"{shown.capitalize()}: price (revenue)" for shown in (*_SHOWN, "nothing")))
    cells = (
        [cell(row, "arrival_rate", "g")]
        + [f"{row[f'{x}, price']:.2f} ({row[f'{x}, revenue']:.3f})" for x in (*_SHOWN, "nothing")]
        for row in rows
    )
    return Result(rows, figure, {"information": table(header, cells)})
