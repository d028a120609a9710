"""Section 6: how fast the squared price error falls and the regret grows, beside the paper's bounds."""

import numpy as np

from experiments.manual import by_example, cell
from experiments.paper.drawing import TRUTH, finish, panels
from experiments.paper.measures import fitted_slope, log_slope, mean
from experiments.paper.study import Result, Row, Size

ALPHA = 0.75  # the step size falls as k**-ALPHA


def run(size: Size) -> Result:
    k = np.arange(1, size.iterations + 1)
    fitted = np.unique(np.geomspace(size.iterations / 10, size.iterations, 40).astype(int)) - 1
    bounds = {"error": k**-ALPHA, "regret": np.cumsum(np.log(k + 1) * k ** (-ALPHA / 2))}
    claimed = {name: log_slope(k[fitted], bound[fitted]) for name, bound in bounds.items()}
    figure, axes = panels(1, 2, height=4.2)
    panel = dict(zip(bounds, axes.flat, strict=True))
    rows = []
    for example in size.examples:
        learning = example.learn(max(size.replications // 4, 64), method="paper", iterations=size.iterations)
        misses = learning.prices[:, 1:] - example.best.price
        row = {"example": example.number} | mean("final_miss", misses[:, -1])
        row["bias_share"] = row["final_miss"] ** 2 / np.mean(misses[:, -1] ** 2)
        row |= fitted_slope("spread_slope", k[fitted], (misses - misses.mean(axis=0))[:, fitted] ** 2)
        for name, samples in (("error", misses**2), ("regret", learning.regrets[:, 1:])):
            row |= fitted_slope(f"{name}_slope", k[fitted], samples[:, fitted])
            row[f"claimed_{name}_slope"] = claimed[name]
            label = f"{example.name}: slope {row[f'{name}_slope']:.2f}"
            panel[name].loglog(k, samples.mean(axis=0), linewidth=1.2, label=label)
        rows.append(row)
    for name, y in (("error", "mean of (p − p*)²"), ("regret", "mean regret so far")):
        anchor = max(line.get_ydata()[fitted[0]] for line in panel[name].lines)
        guide = 1.3 * anchor * bounds[name][fitted] / bounds[name][fitted[0]]
        panel[name].loglog(k[fitted], guide, **TRUTH, label=f"claimed: at most {claimed[name]:.2f}")
        finish(panel[name], "Squared price error" if name == "error" else "Regret", "iteration k", y)
    return Result(rows, figure, _tables(rows))


def _tables(rows: list[Row]) -> dict[str, str]:
    columns = {
        f"Squared error (claimed {cell(rows[0], 'claimed_error_slope', '.2f')})": ("error_slope", ".2f"),
        "Its variance alone": ("spread_slope", ".2f"),
        "Share of it that is bias, at the end": ("bias_share", ".0%"),
        f"Regret (claimed {rows[0]['claimed_regret_slope']:.2f})": ("regret_slope", ".3f"),
    }
    return {"rates": by_example(rows, columns)}
