"""The learners over long horizons and under rush hours, and `blind` in an operator's hands."""

from collections.abc import Iterator

import jax
import numpy as np
from matplotlib.axes import Axes

import jaxqueue as jq
from experiments import shopkeeper
from experiments.manual import cell, percent, table
from experiments.paper.drawing import TRUTH, finish, panels
from experiments.paper.examples import Example
from experiments.paper.measures import fitted_slope
from experiments.paper.study import Result, Row, Size

SHOP, STARTS = shopkeeper.queue_of(shopkeeper.SHOP), (8, 11, 14, 17)
_CUSTOMERS = (5000, 500_000)  # between which the regret's growth is fitted


def _growth(panel: Axes, example: Example, size: Size) -> Row:
    times = (
        np.geomspace(_CUSTOMERS[0] / 100, min(_CUSTOMERS[1], size.customers), 41) / example.best.throughput
    )
    run = example.learn(64, method="blind", horizon=times[-1])
    regrets = np.array([np.interp(times, *path) for path in zip(run.times, run.regrets, strict=True)])
    panel.loglog(customers := times * example.best.throughput, regrets.mean(axis=0), label=example.name)
    fitted = customers >= 0.999 * _CUSTOMERS[0]
    return {"example": example.number} | fitted_slope("slope", times[fitted], regrets[:, fitted])


def _losses(name: str, prices: list, best: jq.Solution) -> Row:
    losses = [1 - jq.solve(SHOP, price, tolerance=1e-3).profit / best.profit for price in prices]
    return {"who": name, "runs": len(losses), "mean_loss": np.mean(losses), "worst_loss": max(losses)}


def _rush_hours(size: Size) -> Iterator[Row]:
    best, options = (
        jq.solve(SHOP, bounds=shopkeeper.BOUNDS, starts=STARTS),
        {"replications": 21, "progress": False},
    )
    for method in ("adaptive", "blind"):
        runs = jq.study(
            SHOP,
            jax.random.key(0),
            bounds=shopkeeper.BOUNDS,
            starts=STARTS,
            start=[1, 30.5, 60],
            method=method,
            horizon=24 * size.days,
            **options,
        )
        for settings, run in zip(runs.settings, runs.rows, strict=True):
            prices = [jq.Timetable(24, STARTS, values) for values in run.final_prices]
            yield _losses(f"`{method}`, four prices from {settings['start']:g}", prices, best)


def _operators(panel: Axes, size: Size) -> Row:
    best, finals = jq.solve(SHOP, bounds=shopkeeper.BOUNDS), []
    for seed, habit in enumerate((3, 50, 8, 30)[: size.variants]):
        prices, advice = shopkeeper.keep_shop(habit, size.days, seed)
        panel.plot(prices, ".", markersize=2.5, label=f"from {habit}")
        finals.append(advice.best_price)
    panel.axhline(best.price, **TRUTH, label="best flat price")
    return _losses("The operator, one price a day", finals, best)


def run(size: Size) -> Result:
    figure, ((left, right),) = panels(1, 2, height=3.8)
    slopes = [_growth(left, example, size) for example in size.examples]
    left.loglog(_CUSTOMERS, 8 * np.sqrt(_CUSTOMERS), **TRUTH, label="slope ½")
    shops = [*_rush_hours(size), _operators(right, size)]
    finish(left, "Regret of blind", "customers, at the best price's rate", "mean regret so far")
    finish(right, "Operators who ask advise each evening", "day", "price charged", markerscale=3)
    lines = (
        [row["who"], row["runs"], percent(row["mean_loss"]), percent(row["worst_loss"])] for row in shops
    )
    tables = {
        "growth": table(
            ["Example", *(row["example"] for row in slopes)],
            [["Slope", *(cell(row, "slope", ".2f") for row in slopes)]],
        ),
        "shop": table(["Learner", "Runs", "Mean loss", "Worst"], lines),
    }
    return Result(slopes + shops, figure, tables)
