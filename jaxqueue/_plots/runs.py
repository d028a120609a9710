"""The figures of `learn`, `study` and `advise`, which show a learner's prices and regret over time."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxqueue._model.price import entries
from jaxqueue._plots.style import TRUTH, panels

_MOST_PATHS, _MOST_LINES = 2000, 10
_LEGEND_WIDTH = 120  # the characters that fit across two panels


def learning(run: Any, names: Sequence[str], profit_stderr: float) -> Figure:
    """Returns panels of a learner's prices and regrets, on a logarithmic time axis since it learns early.

    `names` labels the entries of a price that has several. `profit_stderr` is the standard error of the
    optimal profit if that was simulated, which widens the band of the realized regret.
    """
    regrets = {"regret": run.regrets, "realized regret": run.realized_regrets} if run.regret else {}
    figure, axes = panels(("time", "price"), *([("time", "profit lost so far")] if regrets else []))
    grid = _time_grid([run])
    for name, paths in zip(names or ["median"], np.moveaxis(_prices_at(run, grid), 2, 0), strict=True):
        low, median, high = np.quantile(paths, [0.1, 0.5, 0.9], axis=0)
        (line,) = axes[0].plot(grid, median, label=name if len(names) <= _MOST_LINES else None)
        band = "10% to 90% of replications" if not names or name == names[-1] else None
        axes[0].fill_between(grid, low, high, color=line.get_color(), alpha=0.25, linewidth=0, label=band)
    _mark_optimum(axes[0], run)
    for name, paths in regrets.items():
        _mean_with_band(
            axes[1], grid, run, paths, f"{name}: mean, 95% interval", 0 if name == "regret" else profit_stderr
        )
    if len(names) > 1:
        axes[0].legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=3)
    for panel in axes:
        panel.set_xscale("log")
    figure.suptitle(f"Method {run.method}, replications: {len(run.prices):,}")
    return figure


def study(runs: Sequence[Any], labels: Sequence[str]) -> Figure:
    """Returns panels of the median price and the mean regret of up to ten runs, those with least regret."""
    by_regret = sorted(range(len(runs)), key=lambda i: runs[i].regret.value if runs[i].regret else np.inf)
    shown = by_regret[:_MOST_LINES]
    figure, axes = panels(("time", "median price"), ("time", "regret: mean, 95% interval"))
    grid, lines = _time_grid(runs), []
    for number, i in enumerate(sorted(shown)):
        lines += axes[0].plot(grid, np.median(_prices_at(runs[i], grid)[..., 0], axis=0), color=f"C{number}")
        if runs[i].regret:
            _mean_with_band(axes[1], grid, runs[i], runs[i].regrets, "", color=f"C{number}")
    _legend_below(figure, lines, [labels[i] for i in sorted(shown)])
    _mark_optimum(axes[0], runs[0])
    axes[0].set_xscale("log")
    axes[1].set(
        xscale="log", yscale="log" if any(run.regret and run.regret.value > 0 for run in runs) else "linear"
    )
    if len(runs) > len(shown):
        figure.suptitle(f"The {len(shown)} of least regret among {len(runs):,}")
    return figure


def _legend_below(figure: Figure, lines: Sequence[Any], labels: Sequence[str]) -> None:
    """Adds a legend under the panels, in as many columns as fit, and makes the figure that much taller."""
    labels = [textwrap.fill(label, _LEGEND_WIDTH - 10) for label in labels]
    longest = max(len(line) for label in labels for line in label.splitlines())
    columns = max(min(_LEGEND_WIDTH // (longest + 10), len(labels)), 1)
    rows = -(-sum(len(label.splitlines()) for label in labels) // columns)
    figure.set_figheight(figure.get_figheight() + 0.2 * rows)
    figure.legend(lines, labels, loc="outside lower center", ncols=columns, fontsize="small", frameon=False)


def _time_grid(runs: Sequence[Any]) -> np.ndarray:
    """Returns times, evenly spaced in their logarithm, from before the first decision to the typical end."""
    finite = [np.where(np.isfinite(run.times), run.times, 0)[:_MOST_PATHS] for run in runs]
    end = max(np.median(times.max(axis=1)) for times in finite) or 1
    first = min(np.median(np.where(times > 0, times, end).min(axis=1)) for times in finite)
    return np.geomspace(max(first / 2, 1e-6 * end), end, 400)


def _prices_at(run: Any, grid: np.ndarray) -> np.ndarray:
    """Returns each replication's price at each time of the grid, of shape (replications, times, entries)."""
    paths = zip(run.times[:_MOST_PATHS], run.prices, strict=False)
    return np.atleast_3d([prices[np.searchsorted(times, grid, "right") - 1] for times, prices in paths])


def _mark_optimum(panel: Any, run: Any) -> None:
    """Draws a horizontal line at each entry of the run's optimal price, if that is known."""
    if run.optimal_price is not None:
        for i, best in enumerate(np.atleast_1d(entries(run.optimal_price))):
            panel.axhline(best, label=None if i else f"optimum, {run.reference}", **TRUTH)


def _mean_with_band(
    panel: Any,
    grid: np.ndarray,
    run: Any,
    paths: np.ndarray,
    label: str,
    rate_stderr: float = 0.0,
    **style: Any,
) -> None:
    """Draws the mean over replications of `paths`, which are given at the run's times, with a 95% band.

    `rate_stderr` is an error per unit time that all the replications share, which is added to the band.
    """
    values = np.array([np.interp(grid, *path) for path in zip(run.times[:_MOST_PATHS], paths, strict=False)])
    mean = values.mean(axis=0)
    (line,) = panel.plot(grid, mean, label=label, **style)
    if len(values) > 1:
        error = 1.96 * np.hypot(values.std(axis=0, ddof=1) / np.sqrt(len(values)), rate_stderr * grid)
        panel.fill_between(grid, mean - error, mean + error, color=line.get_color(), alpha=0.25, linewidth=0)


def advice(log: Any, next_price: Any, best_price: Any) -> Figure:
    """Returns a figure of the prices charged in a log, with the next price and any best one so far."""
    in_days = log.unit == "seconds" and log.arrival[-1] > 2 * 86_400
    times, unit = (log.arrival / 86_400, "days") if in_days else (log.arrival, log.unit)
    figure, (panel,) = panels((f"time of arrival{f' ({unit})' if unit else ''}", "price"))
    lines = panel.step(times, log.price if log.tariff is None else log.tariff, where="pre", linewidth=1)
    lines[0].set_label("charged" if log.tariff is None else "charged with no wait")
    following = np.atleast_1d(entries(next_price))
    panel.plot(np.full(following.size, times[-1]), following, "k>", label="next")
    for i, best in enumerate([] if best_price is None else np.atleast_1d(entries(best_price))):
        panel.axhline(best, label=None if i else "best so far", **TRUTH)
    return figure
