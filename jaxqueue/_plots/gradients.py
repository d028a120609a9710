"""The figure of `check`, which compares ways to compute the gradient."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxqueue._plots.style import TRUTH, panels


def gradients(result: Any, names: Sequence[str]) -> Figure:
    """Returns a figure of each route's gradient with its 95% interval, against the exact one if known.

    `names` labels the entries of a gradient that has several, and is empty otherwise.
    """
    figure, (panel,) = panels((f"gradient in {result.wrt}, with 95% interval", "route"))
    routes = {name: g for name, g in result.gradients.items() if name != "exact"}
    values, errors = (
        np.array([np.atleast_1d(getattr(g, x)) for g in routes.values()]) for x in ("value", "stderr")
    )
    for i, name in enumerate(names or ["simulated"]):
        rows = np.arange(len(routes)) + 0.6 * ((i + 0.5) / max(len(names), 1) - 0.5)
        label = name if len(names) <= 10 else None
        panel.errorbar(values[:, i], rows, xerr=1.96 * errors[:, i], fmt="o", markersize=4, label=label)
    if "exact" in result.gradients:
        for i, exact in enumerate(np.atleast_1d(result.gradients["exact"].value)):
            panel.axvline(exact, label=None if i else "exact", **TRUTH)
    panel.set_yticks(range(len(routes)), [name.replace("_", " ") for name in routes])
    panel.invert_yaxis()
    return figure
