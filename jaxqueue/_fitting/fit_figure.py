"""The figure of a `Fit`: the model against the log that it came from."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxqueue._exact.profit_curve import profit_function
from jaxqueue._exact.steady import is_solvable
from jaxqueue._fitting.joining_rates import Rate, by_price, by_wait
from jaxqueue._fitting.service_family import law_of
from jaxqueue._plots.style import TRUTH, panels


def fitted(result: Any) -> Figure:
    """The service times; joining by wait and by price; and revenue. Each only if the log shows it."""
    log, _, form, point, gaps = result._evidence
    unit = f" ({log.unit})" if log.unit else ""
    per = f"per {log.unit.removesuffix('s') if log.unit else 'unit time'}"
    drawings: dict[tuple[str, str], Callable[[Any], None]] = {
        (f"service time{unit}", "share that take no longer"): lambda panel: _services(panel, result)
    }
    if form and point is not None and gaps and gaps.is_plain.any():
        plain, joining = gaps.take(gaps.is_plain), f"customers joining {per}"
        drawings[f"wait on offer{unit}", joining] = lambda x: _rates(x, by_wait(form, point, plain))
        if np.ptp(plain.price):
            drawings["price", joining] = lambda x: _rates(x, by_price(form, point, plain))
    if result.recommended_price and result.scenario and is_solvable(result.scenario.queue):
        drawings["price", f"revenue {per}"] = lambda panel: _revenue(panel, result)

    figure, axes = panels(*drawings)
    if len(axes) == 4:
        figure.set_size_inches(9.6, 7.2)
        for panel, place in zip(axes, figure.add_gridspec(2, 2), strict=False):  # type: ignore[call-overload]
            panel.set_subplotspec(place)
    for panel, draw in zip(axes, drawings.values(), strict=True):
        draw(panel)
        panel.set_ylim(0, 1.05 * panel.get_ylim()[1])
    return figure


def _services(panel: Any, result: Any) -> None:
    log, table, *_ = result._evidence
    times = np.linspace(0, 1.1 * result.service["p99"] or 1, 400)
    shares = np.searchsorted(np.sort(log.service), times, side="right") / log.rows_used
    panel.plot(times, shares, linewidth=2.5, label="log")
    if table:
        panel.plot(times, 1 - law_of(table).survival(times), label=f"fitted, {table['family']}", **TRUTH)


def _rates(panel: Any, found: list[Rate]) -> None:
    at, seen, stderr, model = np.reshape(found, (-1, 4)).T
    panel.errorbar(at, seen, 1.96 * stderr, fmt="o", markersize=4, label="log, with 95% intervals")
    panel.plot(at, model, marker="_", label="fitted, over the same times", **TRUTH)


def _revenue(panel: Any, result: Any) -> None:
    scenario, best, seen = result.scenario, result.recommended_price, result._evidence.log.price
    assert scenario and scenario.bounds and best and seen is not None  # noqa: PT018
    low, high = scenario.bounds
    prices, curve = np.linspace(low, high, 300), profit_function(scenario.queue, (low, high))
    panel.plot(prices, curve(prices), label="fitted", **TRUTH)
    panel.axvspan(seen.min(), seen.max(), color="grey", alpha=0.15, label="prices seen")
    panel.axvspan(best.low, best.high, color="C1", alpha=0.35, linewidth=0, label="95% interval")
    panel.plot(best.value, curve(best.value), "o", color="C1", label=f"recommended, {best.value:.4g}")
