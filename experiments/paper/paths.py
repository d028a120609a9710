"""Single paths: who joins and who balks, the derivatives in the price, and two coupled queues."""

import jax
import numpy as np
from matplotlib.axes import Axes

import jaxqueue as jq
from experiments.paper.drawing import TRUTH, finish, panels
from experiments.paper.examples import EXAMPLES
from experiments.paper.measures import draws
from experiments.paper.study import Result, Size

CUSTOMERS = 300
PRICE = 20.0
LIGHT_PRICE = 35.0  # at which the server often idles; at the paper's price it hardly ever does
HEAD_START = 25.0  # the work with which the second of the coupled queues starts


def run(size: Size) -> Result:
    queue, rng = EXAMPLES[2].queue, np.random.default_rng(0)
    drawn = draws(queue, rng, CUSTOMERS)
    figure, axes = panels(3, 2, height=2.7)
    _draw_balking(axes[0, 0], jq.Queue(2, queue.service, queue.joining), 5.0, drawn, rng)

    columns = {"customer": np.arange(1, CUSTOMERS + 1)}
    for price in (PRICE, LIGHT_PRICE):
        _, slope = jax.jvp(lambda p: jq.replay(queue, p, *drawn), (price,), (1.0,))
        columns[f"d_workload_at_{price:g}"] = slope.workload[:, 0]
        columns[f"d_interarrival_at_{price:g}"] = slope.interarrival
        axes[1, 0].plot(columns["customer"], slope.workload, linewidth=1, label=f"p = {price:g}")
        axes[1, 1].plot(columns["customer"], slope.interarrival, ".", markersize=3, label=f"p = {price:g}")
    bound = float(queue.joining.theta1 / queue.joining.theta2)
    axes[1, 0].axhline(-bound, **TRUTH, label="bound −θ₁/θ₂")
    axes[1, 0].set_ylim(top=0.15)
    axes[1, 1].axhline(bound, **TRUTH, label="claimed bound θ₁/θ₂")
    axes[1, 1].margins(y=0.15)
    legend = {"ncols": 3, "loc": "upper center", "columnspacing": 0.8, "handlelength": 1.4}
    finish(axes[1, 0], "The workload's derivative in the price", "customer", "∇W", **legend)
    finish(axes[1, 1], "The interarrival time's derivative", "customer", "∇A", **legend)

    empty, full = (jq.replay(queue, PRICE, *drawn, workload=work) for work in (0.0, HEAD_START))
    columns["workload_gap"] = (full.workload - empty.workload)[:, 0]
    columns["interarrival_gap"] = full.interarrival - empty.interarrival
    columns["arrival_lag"] = np.cumsum(columns["interarrival_gap"])
    _draw_coupling(axes[0, 1], axes[2], empty, full, columns)
    rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
    return Result([dict(zip(columns, row, strict=True)) for row in rows], figure)


def _sawtooth(path: jq.Path, start: float, until: float) -> tuple[np.ndarray, np.ndarray]:
    """The workload on a fine grid of times."""
    times, joined = np.linspace(0, until, 4000), np.append(0, np.cumsum(path.interarrival))
    last = np.searchsorted(joined, times, side="right") - 1
    return times, np.maximum(np.append(start, path.workload)[last] - (times - joined[last]), 0)


def _draw_balking(panel: Axes, queue: jq.Queue, price: float, drawn: tuple, rng: np.random.Generator) -> None:
    """Given the path of those who join, those who balk are a Poisson stream of rate Λ·(1 − H)."""
    until, path = 30.0, jq.replay(queue, price, *drawn)
    times, workload = _sawtooth(path, 0.0, until)
    arrivals = rng.uniform(0, until, rng.poisson(queue.arrival_rate * until))
    quoted = np.interp(arrivals, times, workload)
    balks = rng.random(arrivals.size) > queue.joining(price, quoted)
    joined = np.cumsum(path.interarrival)
    panel.plot(times, workload, color="grey", linewidth=1)
    panel.plot(joined[joined < until], path.wait[joined < until], "o", color="C2", ms=4, label="joins")
    panel.plot(arrivals[balks], quoted[balks], "x", color="C3", ms=4, label="balks")
    finish(panel, f"A sample path: Λ = {queue.arrival_rate:g}, p = {price:g}", "time", "workload")


def _draw_coupling(panel: Axes, below: np.ndarray, empty: jq.Path, full: jq.Path, columns: dict) -> None:
    for path, start in ((empty, 0.0), (full, HEAD_START)):
        panel.plot(*_sawtooth(path, start, 70.0), linewidth=1, label=f"starts with {start:g}")
    finish(panel, f"Two queues on the same draws: p = {PRICE:g}", "time", "workload")
    first = {name: column[:40] for name, column in columns.items()}
    below[0].semilogy(first["customer"], first["workload_gap"], label="in workload")
    below[0].semilogy(first["customer"], first["interarrival_gap"], label="in interarrival time")
    finish(below[0], "The coupled queues draw together", "customer", "difference")
    below[1].plot(first["customer"], first["arrival_lag"], label="lag")
    below[1].axhline(HEAD_START, **TRUTH, label="difference in work at the start")
    finish(below[1], "and keep a constant lag", "customer", "difference in joining time")
