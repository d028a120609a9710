"""The look that all figures share."""

from typing import Any

from matplotlib.figure import Figure

TRUTH: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}


def panels(*labels: tuple[str, str]) -> tuple[Figure, list[Any]]:
    """A row of panels, from each one's labels for x and y."""
    figure = Figure(figsize=(max(6.4, 4.6 * len(labels)), 3.8), dpi=130, layout="constrained")
    axes = list(figure.subplots(1, len(labels), squeeze=False)[0])
    for panel, (x, y) in zip(axes, labels, strict=True):
        panel.set(xlabel=x, ylabel=y)
        panel.locator_params(axis="x", nbins=6)
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def finished(figure: Figure) -> Figure:
    """The figure, with a legend on each panel that has something to name."""
    for panel in figure.axes:
        if panel.get_legend_handles_labels()[0] and panel.get_legend() is None:
            panel.legend(fontsize="small")
    return figure
