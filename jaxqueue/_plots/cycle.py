"""The figure of a queue with a timetable, against the time of its cycle."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator, PercentFormatter

from jaxqueue._plots.style import TRUTH, panels

_PANELS = {
    "arrival_rate": "customers per unit time",
    "price": "price",
    "mean_wait": "mean wait of those who join",
    "abandonment": "abandonment",
}


def over_the_cycle(result: Any, cycle: float, flat_price: Any = None) -> Figure:
    """Returns panels of the arrival rate, the price, the mean wait and the abandonment in each period.

    Closed periods are shaded, and simulated figures get a 95% band. `flat_price` is drawn for comparison.
    """
    figure, axes = panels(*(("time of the cycle", label) for label in _PANELS.values()), rows=2)
    periods = result.periods if result.periods[0].start == 0 else (result.periods[-1], *result.periods)
    edges = np.array([0, *(period.start for period in periods[1:]), cycle])
    is_closed = np.array([period.arrival_rate == 0 for period in periods])

    def steps(panel: Any, name: str, label: str | None = None) -> None:
        figures = [getattr(period, name) for period in periods]
        values = np.array([getattr(x, "value", x) for x in figures], float)
        values[is_closed & (name == "price")] = np.nan
        line = panel.stairs(values, edges, baseline=None, linewidth=1.8, label=label)
        if np.any(errors := 1.96 * np.array([getattr(x, "stderr", 0) or 0 for x in figures])):
            style = {"fill": True, "color": line.get_edgecolor(), "alpha": 0.25, "linewidth": 0}
            panel.stairs(values + errors, edges, baseline=values - errors, **style)

    steps(axes[0], "arrival_rate", "come")
    steps(axes[0], "throughput", "join")
    for panel, name in zip(axes[1:], list(_PANELS)[1:], strict=True):
        steps(panel, name)
    if flat_price is not None:
        axes[1].axhline(flat_price, label="best flat price", **TRUTH)
    axes[3].yaxis.set_major_formatter(PercentFormatter(1))
    for panel in axes:
        for left, right in zip(edges[:-1][is_closed], edges[1:][is_closed], strict=True):
            panel.axvspan(left, right, color="0.92", linewidth=0, zorder=0)
        panel.set(xlim=(0, cycle), ylim=(0, 1.08 * panel.dataLim.y1 if panel.dataLim.y1 > 0 else 1))
        if cycle in (24, 168):
            panel.xaxis.set_major_locator(MultipleLocator(4 if cycle == 24 else 24))
    return figure
