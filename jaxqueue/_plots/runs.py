"""A learner's prices and regret over time."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxqueue._advising.advise import Advice
from jaxqueue._logs.log import Log
from jaxqueue._model.price import Tariff, entries
from jaxqueue._plots.style import TRUTH, panels
from jaxqueue._pricing.learning import Learning

_MOST_PATHS = 2000


def learning(run: Learning) -> Figure:
    regrets = {"regret": run.regrets, "realized regret": run.realized_regrets} if run.regret else {}
    figure, axes = panels(("time", "price"), *([("time", "profit lost so far, mean")] if regrets else []))
    times = run.times[:_MOST_PATHS]
    end = np.median(np.max(np.where(np.isfinite(times), times, 0), axis=1))
    grid = np.linspace(0, 1, 600) ** 2 * (end or 1)
    prices = np.array(
        [p[np.searchsorted(t, grid, "right") - 1] for t, p in zip(times, run.prices, strict=False)]
    )
    start = run._source.start
    waits = start.waits if isinstance(start, Tariff) else [None]
    for wait, paths in zip(waits, np.moveaxis(np.atleast_3d(prices), 2, 0), strict=True):
        low, median, high = np.quantile(paths, [0.1, 0.5, 0.9], axis=0)
        (line,) = axes[0].plot(grid, median, label="median" if wait is None else f"at wait {wait:g}")
        band = "10% to 90% of replications" if wait == waits[-1] else None
        axes[0].fill_between(grid, low, high, color=line.get_color(), alpha=0.25, linewidth=0, label=band)
    if run.optimal_price is not None:
        for i, best in enumerate(np.atleast_1d(entries(run.optimal_price))):
            axes[0].axhline(best, label=None if i else f"optimum, {run.reference}", **TRUTH)
    for label, paths in regrets.items():
        mean = np.mean([np.interp(grid, t, r) for t, r in zip(times, paths, strict=False)], axis=0)  # type: ignore[arg-type]
        axes[1].plot(grid, mean, label=label)
    if len(waits) > 1:
        axes[0].legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=3)
    figure.suptitle(f"Method {run.method}, replications: {len(run.prices):,}")
    return figure


def advice(log: Log, result: Advice) -> Figure:
    figure, (panel,) = panels((f"time of arrival{f' ({log.unit})' if log.unit else ''}", "price"))
    charged: Any = log.price if log.tariff is None else log.tariff
    lines = panel.step(log.arrival, charged, where="pre", linewidth=1)
    lines[0].set_label("charged" if log.tariff is None else "charged with no wait")
    following = np.atleast_1d(entries(result.next_price))
    panel.plot(np.full(following.size, log.arrival[-1]), following, "k>", label="next")
    return figure
