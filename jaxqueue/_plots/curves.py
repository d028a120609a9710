"""Figures of a queue at fixed prices."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxqueue._exact.solve import Solution, is_solvable, profit_function
from jaxqueue._model.price import Tariff, describe, entries
from jaxqueue._model.probing import quoted
from jaxqueue._model.queue import Queue
from jaxqueue._plots.style import TRUTH, panels
from jaxqueue._pricing.optimum import Staffing
from jaxqueue._simulation.pure import replay
from jaxqueue._simulation.simulate import Simulation, Sweep


def _objective(queue: Queue) -> str:
    return f"{'profit' if queue.holding_cost or queue.server_cost else 'revenue'} per unit time"


def _exact_curve(panel: Any, queue: Queue, low: float, high: float) -> None:
    prices = np.linspace(low, high, 400)
    panel.plot(prices, profit_function(queue, (low, high))(prices), color="black", linewidth=1, label="exact")


def sweep(queue: Queue, result: Sweep) -> Figure:
    figure, (panel,) = panels(("price", _objective(queue)))
    prices = [np.max(entries(row.price)) for row in result.rows]
    if is_solvable(queue) and prices[0] < prices[-1]:
        _exact_curve(panel, queue, prices[0], prices[-1])
    values, errors = zip(
        *((row.profit.value, 1.96 * (row.profit.stderr or 0)) for row in result.rows), strict=True
    )
    panel.errorbar(prices, values, errors, fmt="o", markersize=3.5, label="simulated, with 95% intervals")
    best = np.max(entries(result.best_price))
    panel.axvline(best, label=f"best simulated price, {best:g}", **TRUTH)
    return figure


def solution(queue: Queue, result: Solution, bounds: tuple[float, float] | None) -> Figure:
    """The wait's distribution, beside the tariff or, if there are bounds, the profit curve."""
    price = result.price
    first = (
        [("quoted wait", "price")]
        if isinstance(price, Tariff)
        else [("price", _objective(queue))] * bool(bounds)
    )
    figure, axes = panels(*first, ("wait", "share of joining customers who wait no longer"))
    if isinstance(price, Tariff):
        waits = np.union1d([0, 1.2 * price.waits[-1]], price.waits)
        axes[0].plot(waits, quoted(price, waits), marker="o", label="tariff")
        if result.flat:
            axes[0].axhline(result.flat.price, label="best flat price", **TRUTH)
    elif bounds:
        _exact_curve(axes[0], queue, *bounds)
        axes[0].plot(price, result.profit, "o", label=f"best, {describe(price)}")
    if result.throughput:
        waits = np.linspace(0, float(result.wait_quantile(0.995)) or float(queue.service.mean), 300)
        axes[-1].plot(waits, result.wait_cdf(waits), label="exact")
    axes[-1].set_ylim(0, 1.02)
    return figure


def sample_path(queue: Queue, result: Simulation, seed: int) -> Figure:
    """What the queue looks like at this price: the wait on offer to its first customers."""
    figure, (panel,) = panels(("time", "quoted wait"))
    panel.set_title(f"One path from an empty queue at {describe(result.price)}", fontsize="medium")
    if result.mean_wait is None:
        return figure
    uniforms = np.random.default_rng(seed).uniform(1e-9, 1, (2, 100 + 5 * queue.servers))
    path = replay(queue, result.price, uniforms[0], queue.service.sampler()(uniforms[1]))
    times, after = np.cumsum(path.interarrival), np.asarray(path.workload[:, 0])
    ends = np.minimum(times + after, np.append(times[1:], np.inf))
    x = np.column_stack([times, times, ends]).ravel()
    panel.plot(
        x, np.column_stack([path.wait, after, after - (ends - times)]).ravel(), linewidth=1, label="on offer"
    )
    panel.plot(times, path.wait, ".", label="a customer joins")
    panel.axhline(result.mean_wait.value, label="long-run mean of those who join", **TRUTH)
    return figure


def staffing(result: Staffing) -> Figure:
    figure, axes = panels(("servers", "profit per unit time"), ("servers", "best price with no wait"))
    servers = [row.servers for row in result.rows]
    axes[0].plot(servers, [row.profit for row in result.rows], marker="o", label="at the best price")
    axes[1].plot(servers, [np.min(entries(row.price)) for row in result.rows], marker="o")
    for panel in axes:
        panel.axvline(result.best.servers, label="most profitable", **TRUTH)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
