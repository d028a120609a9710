"""The distribution of the time until the next customer joins, and its inverse."""

import jax
import numpy as np

import jaxqueue as jq
from experiments.paper.drawing import finish, panels
from experiments.paper.examples import EXAMPLES
from experiments.paper.study import Result, Size

LEVELS = np.arange(0.0, 31, 5)
UNIFORMS = 1 / (1 + np.exp(-np.linspace(-9, 7, 100)))  # dense in both tails


@jax.jit
def _quantiles(queue: jq.Queue, price: float, workload: float) -> jax.Array:
    """The paper's F⁻¹, which is the first interarrival time of a replay."""
    first = jax.vmap(lambda u: jq.replay(queue, price, u[None], np.zeros(1), workload).interarrival[0])
    return first(UNIFORMS)


def run(size: Size) -> Result:
    figure, axes = panels(2, 2)
    families = {
        ("Price 20", "workload"): [(20.0, workload) for workload in LEVELS],
        ("Workload 25", "price"): [(price, 25.0) for price in LEVELS],
    }
    rows = []
    for (cdf, inverse), ((title, varied), cases) in zip(axes.T, families.items(), strict=True):
        for level, (price, workload) in zip(LEVELS, cases, strict=True):
            times = np.asarray(_quantiles(EXAMPLES[2].queue, np.float64(price), np.float64(workload)))
            cdf.plot(times, UNIFORMS, label=f"{level:g}")
            inverse.plot(UNIFORMS, times, label=f"{level:g}")
            rows += [
                {"price": price, "workload": workload, "probability": u, "interarrival": time}
                for u, time in zip(UNIFORMS, times, strict=True)
            ]
        legend = {"title": varied, "loc": "center left", "bbox_to_anchor": (1, 0.5)}
        finish(cdf, f"{title}: the CDF", "interarrival time", "probability", **legend)
        finish(inverse, f"{title}: its inverse", "uniform draw ζ", "interarrival time", **legend)
    return Result(rows, figure)
