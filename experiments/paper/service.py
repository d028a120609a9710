"""Section 7.1: how the service law moves the best price."""

import jax

import jaxqueue as jq
from experiments.manual import cell, table
from experiments.paper.drawing import TRUTH, finish, panels
from experiments.paper.grid_search import search
from experiments.paper.study import Result, Row, Size

GRID = (10, 50)
# For each family, what it varies, and the law at each value of that.
FAMILIES = {
    "Exponential": ("mean", {mean: jq.Exponential(mean=mean) for mean in (1, 2, 3, 4)}),
    "Gamma, variance 1": ("mean", {mean: jq.Gamma(mean=mean, sd=1) for mean in (1, 2, 3, 4)}),
    "Gamma, mean 1": ("variance", {v: jq.Gamma(mean=1, sd=v**0.5) for v in (0.25, 0.5, 1, 2, 4)}),
}


def run(size: Size) -> Result:
    families = list(FAMILIES.items())[: size.variants]
    figure, axes = panels(1, len(families), height=4.2)
    rows = []
    for panel, (family, (varied, laws)) in zip(axes.flat, families, strict=True):
        for value, law in laws.items():
            queue = jq.Queue(20, law, jq.ExponentialJoining(0.1, 0.2))
            found = search(queue, GRID, jax.random.key(len(rows)), size)
            panel.plot(found.prices, found.simulated, linewidth=2.5, alpha=0.7, label=f"{varied} {value:g}")
            (exact,) = panel.plot(found.prices, found.exact, **TRUTH | {"linewidth": 0.6})
            (best,) = panel.plot(found.summary["exact_price"], found.summary["exact_revenue"], "k.")
            rows.append({"family": family, "mean": float(law.mean), "variance": law.variance} | found.summary)
        exact.set_label("exact")
        best.set_label("optimum")
        legend = {"ncols": 2, "loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "columnspacing": 0.8}
        finish(panel, family, "price", "revenue per unit time", **legend)
    return Result(rows, figure, _tables(rows))


def _tables(rows: list[Row]) -> dict[str, str]:
    header = ("Service", "Mean", "Variance", "Exact best price", "Exact revenue", "Simulated revenue")
    columns = (
        ("mean", ".3g"),
        ("variance", ".3g"),
        ("exact_price", ".2f"),
        ("exact_revenue", ".3f"),
        ("simulated_revenue", ".3f"),
    )
    return {
        "service": table(
            header, ([row["family"].partition(",")[0], *(cell(row, *x) for x in columns)] for row in rows)
        )
    }
