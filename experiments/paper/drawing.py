"""The look that the figures share. They are 900 pixels wide."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

TRUTH: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}


def panels(rows: int, columns: int, height: float = 3.0, **options: Any) -> tuple[Figure, np.ndarray]:
    """A figure and its (rows, columns) panels, each `height` inches high."""
    figure = Figure(figsize=(9, rows * height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def finish(panel: Axes, title: str, x: str, y: str, /, **legend: Any) -> None:
    """Label a panel, with a legend if it has anything to name."""
    panel.set(xlabel=x, ylabel=y)
    panel.set_title(title, fontsize="medium", loc="left")
    panel.grid(alpha=0.25)
    panel.spines[["top", "right"]].set_visible(False)
    if panel.get_legend_handles_labels()[0]:
        panel.legend(fontsize="small", **legend)


def band(panel: Axes, x: np.ndarray, samples: np.ndarray, label: str) -> None:
    """The median over replications, within a band that holds the middle 80% of them."""
    low, median, high = np.quantile(samples, [0.1, 0.5, 0.9], axis=0)
    (line,) = panel.plot(x, median, label=label, linewidth=1.3)
    panel.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
