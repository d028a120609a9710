"""The look that all figures share."""

from typing import Any

from matplotlib.figure import Figure

TRUTH: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
"""The style of a reference line, such as the exact optimum."""


def panels(*labels: tuple[str, str], rows: int = 1) -> tuple[Figure, list[Any]]:
    """Returns a new figure and its panels, one for each pair of labels for the x and y axes."""
    columns = len(labels) // rows
    figure = Figure(figsize=(max(6.4, 4.6 * columns), 1.4 + 2.4 * rows), dpi=130, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel, (x, y) in zip(axes, labels, strict=True):
        panel.set(xlabel=x, ylabel=y)
        panel.locator_params(axis="x", nbins=6)
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def finished(figure: Figure) -> Figure:
    """Returns the figure, after adding a legend to each panel that has labelled lines and no legend yet."""
    for panel in figure.axes:
        if panel.get_legend_handles_labels()[0] and panel.get_legend() is None:
            panel.legend(fontsize="small")
    return figure
