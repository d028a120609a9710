"""The learners on the paper's examples, from the same start and over the same time as its algorithm."""

import numpy as np
from matplotlib.axes import Axes

from experiments.manual import cell, table
from experiments.paper.drawing import finish, panels
from experiments.paper.examples import Example
from experiments.paper.measures import mean
from experiments.paper.spsa_tuning import tune
from experiments.paper.study import Result, Row, Size

_SETTINGS = ("window", "gain", "gain_decay", "nudge", "nudge_decay", "stride")


def _compare(panel: Axes, example: Example, size: Size) -> list[Row]:
    tuned = tune(example, size)
    runs = {
        "paper": example.learn_as_printed(size.replications),
        "adaptive": example.learn(size.replications, method="adaptive", horizon=example.elapsed),
        "model": example.learn(size.model_replications, method="model", horizon=example.elapsed),
        "blind": example.learn(size.replications // 4, method="blind", horizon=example.elapsed),
        "SPSA": example.learn(size.replications, method=tuned, horizon=example.elapsed),
    }
    times, rows = np.geomspace(10, example.elapsed, 200), []
    for method, run in runs.items():
        curves = [np.interp(times, *path) for path in zip(run.times, run.regrets, strict=True)]
        panel.loglog(times, np.mean(curves, axis=0), label=method)
        rows.append(
            {"example": str(example.number), "method": method, "replications": len(curves)}
            | mean("regret", run.regrets[:, -1])
            | mean("ratio", run.regrets[:, -1] / example.regret)
            | mean("price_error", np.abs(run.final_prices - example.best.price))
            | mean("realized_regret", run.realized_regrets[:, -1])
            | ({name: getattr(tuned, name) for name in _SETTINGS} if method == "SPSA" else {})
        )
    finish(panel, f"{example.name}, from price {example.scenario.start:g}", "time", "mean regret so far")
    return rows


def _geometric_mean(method: str, rows: list[Row]) -> Row:
    ratios, errors = np.transpose([(r["ratio"], r["ratio_se"]) for r in rows if r["method"] == method])
    ratio = np.exp(np.log(ratios).mean())
    error = ratio * np.linalg.norm(errors / ratios) / ratios.size
    return {"example": "geometric mean", "method": method, "ratio": ratio, "ratio_se": error}


def run(size: Size) -> Result:
    columns = min(len(size.examples), 2)
    figure, axes = panels(len(size.examples) // columns, columns)
    rows = []
    for panel, example in zip(axes.flat, size.examples, strict=True):
        rows += _compare(panel, example, size)
    methods = dict.fromkeys(row["method"] for row in rows)
    rows += [_geometric_mean(method, rows) for method in methods]
    return Result(rows, figure, _tables(rows))


def _tables(rows: list[Row]) -> dict[str, str]:
    found: dict[str, dict[str, Row]] = {}
    for row in rows:
        found.setdefault(row["example"].capitalize(), {})[row["method"]] = row
    forms, examples = (
        {"adaptive": ".3f", "model": ".3f", "blind": ".2f", "SPSA": ".2f"},
        list(found.items())[:-1],
    )
    names = {method: method if method == "SPSA" else f"`{method}`" for method in ("paper", *forms)}
    ratios = (
        [
            name,
            *(cell(own[method], "ratio", form) for method, form in forms.items()),
            f"{own['blind']['ratio'] / own['SPSA']['ratio']:.2f}",
        ]
        for name, own in found.items()
    )
    errors = (
        [name, *(cell(own[method], "price_error", ".3f") for method in names)] for name, own in examples
    )
    tuned = ([name, *(f"{own['SPSA'][key]:.3g}" for key in _SETTINGS)] for name, own in examples)
    return {
        "regrets": table(["Example", *map(names.get, forms), "`blind` over SPSA"], ratios),
        "price errors": table(["Example", *names.values()], errors),
        "SPSA": table(["Example", "Window", "a", "α", "c", "γ", "Longest step"], tuned),
    }
