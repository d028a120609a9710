"""Do the learners' defaults end within 1% of the best profit, from either end of the range of prices?"""

from collections.abc import Iterator

import jax
import numpy as np
from matplotlib.axes import Axes

import jaxqueue as jq
from experiments.manual import percent, table
from experiments.paper import cases
from experiments.paper.drawing import TRUTH, finish, panels
from experiments.paper.measures import exact_profit
from experiments.paper.study import Result, Row, Size

CUSTOMERS = 20_000  # a run lasts as long as these take at the best price
TARGET = 0.01
METHODS = {"adaptive": "C1", "model": "C2", "blind": "C3"}  # with their colours


def _trials(case: cases.Case, key: jax.Array, size: Size) -> Iterator[Row]:
    queue, best = case.queue, jq.solve(case.queue, bounds=case.bounds)
    facts = {
        "case": case.name,
        "servers": queue.servers,
        "mean_service": float(queue.service.mean),
        "holding_cost": float(queue.holding_cost),
        "best_price": best.price,
        "utilization": best.utilization,
        "waiting": best.throughput * best.mean_wait,
    }
    replications = {"adaptive": 64, "model": max(size.model_replications // 16, 1), "blind": 32}  # an end
    for method in (method for method in METHODS if method != "model" or queue.servers == 1):
        options = {"bounds": case.bounds, "horizon": CUSTOMERS / best.throughput, "progress": False}
        runs = jq.study(
            queue, key, start=list(case.bounds), method=method, replications=replications[method], **options
        )
        for end, run in zip(("low", "high"), runs.rows, strict=True):
            finals = run.final_prices
            knots = np.quantile(finals, np.linspace(0, 1, 9), method="nearest")
            losses = 1 - exact_profit(queue, knots)(finals) / best.profit
            yield facts | {
                "method": method,
                "start": end,
                "replications": losses.size,
                "mean_loss": losses.mean(),
                "worst_loss": losses.max(),
                "misses": int(np.sum(losses > TARGET)),
            }


def _draw(panel: Axes, rows: list[Row], x: str) -> None:
    for method, color in METHODS.items():
        chosen = [row for row in rows if row["method"] == method]
        for figure, marker in (("mean", "o"), ("worst", "x")):
            percents = [100 * max(row[f"{figure}_loss"], 1e-7) for row in chosen]
            style = {"color": color, "markersize": 4, "alpha": 0.8, "label": f"{method}, {figure}"}
            panel.loglog([row[x] for row in chosen], percents, marker, **style)
    panel.axhline(100 * TARGET, **TRUTH, label="1%")


def run(size: Size) -> Result:
    groups = {
        "named": cases.named()[: size.variants],
        "random": cases.random(size.variants, size.draws),
        "crowded": cases.crowded() if size.variants is None else [],
    }
    labelled = [(group, case) for group, members in groups.items() for case in members]
    rows = [
        {"group": group} | row
        for seed, (group, case) in enumerate(labelled)
        for row in _trials(case, jax.random.key(seed), size)
    ]
    figure, ((left, right),) = panels(1, 2, height=4.2, sharey=True)
    _draw(left, [row for row in rows if row["group"] == "random"], "mean_service")
    _draw(right, rows, "waiting")
    y, legend = (
        "profit lost at the final price, %",
        {"loc": "upper left", "ncols": 3, "columnspacing": 0.6, "handletextpad": 0},
    )
    left.set_ylim(top=3000)
    finish(left, "Random queues, by their unit of time", "mean service time", y, **legend)
    finish(right, "All queues, by how crowded they are", "customers waiting at the best price", y, **legend)
    return Result(rows, figure, _tables(rows))


def _tables(rows: list[Row]) -> dict[str, str]:
    def losses(chosen: list[Row]) -> Iterator[str]:
        for method in METHODS:
            own = [row for row in chosen if row["method"] == method]
            means, worst = ([row[name] for row in own] or [np.nan] for name in ("mean_loss", "worst_loss"))
            yield f"{percent(max(means))}; {percent(max(worst))}" if own else "not applicable"

    def lines(group: str) -> Iterator[list[str]]:
        for name in dict.fromkeys(row["case"] for row in rows if row["group"] == group):
            chosen = [row for row in rows if row["case"] == name]
            yield [name.capitalize(), f"{chosen[0]['waiting']:.3g}", *losses(chosen)]

    random = [row for row in rows if row["group"] == "random"]
    drawn = [
        f"{len({(x['case'], x['servers']) for x in random})} at random",
        f"Up to {max(x['waiting'] for x in random):.0f}",
    ]
    header = ["Queue", "Waiting at the optimum", *(f"`{method}`" for method in METHODS)]
    return {
        "other queues": table(header, [*lines("named"), [*drawn, *losses(random)]]),
        "crowded queues": table(header, lines("crowded")),
    }
