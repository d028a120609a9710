"""Section 7.2: table 1, and the paper's algorithm on its four examples."""

import numpy as np

from experiments.manual import by_example
from experiments.paper.drawing import TRUTH, band, finish, panels
from experiments.paper.grid_search import search
from experiments.paper.measures import mean
from experiments.paper.study import Result, Row, Size


def run(size: Size) -> Result:
    figure, axes = panels(len(size.examples), 2, height=2.4)
    rows = []
    for (left, right), example in zip(axes, size.examples, strict=True):
        found = search(example.queue, example.grid, example.key, size)
        left.plot(found.prices, found.simulated, linewidth=2.5, alpha=0.7, label="simulated")
        left.plot(found.prices, found.exact, **TRUTH, label="exact")
        left.plot(example.printed_price, example.printed_revenue, "o", color="C3", label="paper's optimum")
        finish(left, example.name, "price", "revenue per unit time")

        learning = example.learn_as_printed(size.replications)
        iterations = np.arange(learning.prices.shape[1])
        band(right, iterations, learning.prices, "median and middle 80%")
        right.plot(iterations, learning.prices[0], linewidth=0.8, label="one run")
        right.axhline(example.best.price, **TRUTH, label="exact optimum")
        finish(right, f"{example.name}: learning", "iteration", "price")

        rows.append(
            {"example": example.number, "iterations": int(iterations[-1])}
            | {"printed_price": example.printed_price, "printed_revenue": example.printed_revenue}
            | found.summary
            | mean("final_price", learning.prices[:, -1])
            | {"final_price_sd": learning.final_price.sd, "reference_final_price": example.final_price}
            | mean("regret", learning.regrets[:, -1])
            | {"reference_regret": example.regret}
        )
    return Result(rows, figure, _tables(rows))


def _tables(rows: list[Row]) -> dict[str, str]:
    optima = {
        "Price: paper": ("printed_price", ".1f"),
        "simulated": ("simulated_price", ".1f"),
        "exact": ("exact_price", ".3f"),
        "Revenue: paper": ("printed_revenue", ".1f"),
        "simulated ": ("simulated_revenue", ".2f"),
        "exact ": ("exact_revenue", ".3f"),
    }
    runs = {
        "Iterations": ("iterations", "d"),
        "Final price": ("final_price", ".3f"),
        "reference": ("reference_final_price", ".3f"),
        "Its standard deviation": ("final_price_sd", ".2f"),
        "Regret": ("regret", ",.0f"),
        "reference ": ("reference_regret", ",.0f"),
    }
    return {"optima": by_example(rows, optima), "learning runs": by_example(rows, runs)}
