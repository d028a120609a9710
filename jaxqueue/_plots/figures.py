"""The figures of `solve`, `simulate`, `sweep` and `staff`, which describe a queue at fixed prices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxqueue._model.price import as_price_or_function, describe, entries, follows_count, is_function, outline
from jaxqueue._plots.style import TRUTH, panels

ProfitCurve = tuple[np.ndarray, np.ndarray] | None
"""Prices and the exact profit at each, or None if the queue has no exact solution."""
_EXACT: dict[str, Any] = {"color": "black", "linewidth": 1, "label": "exact"}


def sweep(result: Any, axis: tuple[str, Sequence[Any]], objective: str, line: ProfitCurve) -> Figure:
    """Returns a figure of simulated profit against what a sweep varies, with the exact curve if given.

    `axis` is the name and the values of what varies, and `objective` is the label of the y axis.
    """
    figure, (panel,) = panels((axis[0], objective))
    if line:
        panel.plot(*line, **_EXACT)
    estimates = [row.objective or row.profit for row in result.rows]
    values, errors = [x.value for x in estimates], [1.96 * (x.stderr or 0) for x in estimates]
    panel.errorbar(axis[1], values, errors, fmt="o", markersize=3.5, label="simulated, with 95% intervals")
    best = axis[1][int(np.argmax(values))]
    panel.axvline(best, label=f"best simulated {axis[0]}, {best:g}", **TRUTH)
    return figure


def solution(result: Any, objective: str, line: ProfitCurve, service: float) -> Figure:
    """Returns a figure of the exact distribution of the wait, beside a panel about the price.

    That panel shows the price against the wait or the count if it follows one, and otherwise the profit curve
    `line` if there is one. `service` is the mean service time, which sets the axis if nobody waits.
    """
    price, wait_labels = (
        as_price_or_function(result.price),
        ("wait", "share of joining customers who wait no longer"),
    )
    longest = (result.throughput and float(result.wait_quantile(0.995))) or service
    if drawn := outline(price, longest):
        figure, axes = panels(
            ("number in the system" if follows_count(price) else "quoted wait", "price"), wait_labels
        )
        axes[0].plot(
            *drawn, **({"label": "price"} if is_function(price) else {"marker": "o", "label": "tariff"})
        )
        if result.flat:
            axes[0].axhline(result.flat.price, label="best flat price", **TRUTH)
    elif line:
        figure, axes = panels(("price", objective), wait_labels)
        axes[0].plot(*line, **_EXACT)
        axes[0].plot(
            price,
            result.profit if result.objective is None else result.objective,
            "o",
            label=f"chosen, {describe(price)}",
        )
    else:
        figure, axes = panels(wait_labels)
    if result.throughput:
        waits = np.linspace(0, longest, 300)
        axes[-1].plot(waits, result.wait_cdf(waits), label="exact")
    if result.within is not None:
        axes[-1].axvline(result.within, label=f"within, {result.within:g}", **TRUTH)
    axes[-1].set_ylim(0, 1.02)
    return figure


def sample_path(result: Any, path: Any, first_wait: float, servers: int) -> Figure:
    """Returns a figure of the quoted wait over time along one `Path`, which is None if nobody joins.

    The wait is `first_wait` at the start. The figure ends at the result's horizon, if the path gets so far.
    """
    figure, (panel,) = panels(("time", "quoted wait"))
    panel.set_title(f"One path at {describe(as_price_or_function(result.price))}", fontsize="medium")
    if path is None:
        return figure
    times, after = np.cumsum(path.interarrival), np.asarray(path.workload[:, -servers])
    ends = np.minimum(times + after, np.append(times[1:], np.inf))
    x = np.column_stack([times, times, ends]).ravel()
    y = np.column_stack([path.wait, after, after - (ends - times)]).ravel()
    drained = min(first_wait, times[0])
    x, y = np.append([0, drained], x), np.append([first_wait, first_wait - drained], y)
    panel.plot(x, y, linewidth=1, label="on offer")
    if result.horizon and result.horizon < x[-1]:
        panel.set_xlim(0, result.horizon)
    panel.plot(times, path.wait, ".", label="a customer joins")
    panel.axhline(
        result.mean_wait.value,
        label=f"mean of those who join{' by the horizon' if result.horizon else ', in the long run'}",
        **TRUTH,
    )
    return figure


def staffing(result: Any, target: Any, prices_vary: bool) -> Figure:
    """Returns panels of profit, best price, service level and abandonment against the number of servers.

    The first three are left out if they are 0, fixed or not asked for. Abandonment is shown only if that
    leaves fewer than two panels.
    """
    rows, series = result.rows, {}
    if any(row.profit for row in rows):
        series["profit per unit time"] = [row.profit for row in rows]
    if prices_vary:
        prices = [entries(row.price) for row in rows]
        label = "lowest of the best prices" if np.ndim(prices[0]) else "best price"
        series[label] = [np.min(own) for own in prices]
    if target.within is not None:
        series[f"service level within {target.within:g}"] = [row.service_level for row in rows]
    if len(series) < 2:
        series["abandonment"] = [row.abandonment for row in rows]
    figure, axes = panels(*(("servers", name) for name in series))
    for panel, (name, values) in zip(axes, series.items(), strict=True):
        panel.plot([row.servers for row in rows], np.array(values, float), marker="o")
        panel.axvline(result.best.servers, label=f"best, {result.best.servers}", **TRUTH)
        if name.startswith("service level") and target.service_level:
            panel.axhline(target.service_level, color="C1", linewidth=1, label="target")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
