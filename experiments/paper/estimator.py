"""Section 5: the bias and variance of the paper's gradient estimate at the best price, by window."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxqueue as jq
from experiments.manual import cell, table
from experiments.paper.drawing import TRUTH, finish, panels
from experiments.paper.examples import Example
from experiments.paper.measures import draws, fitted_slope, mean
from experiments.paper.study import Result, Row, Size

WINDOWS = 25.0 * 2 ** np.arange(6)
_REPEATS, _SETTLING = 128, 8  # windows of each length in a replication, and how many of them are left out
_PATHS = 32


def _window(k: jax.Array) -> jax.Array:
    """Every length in turn, so that one run measures them all."""
    return WINDOWS[0] * 2 ** jnp.floor((k - 1) / _REPEATS)


def _errors(example: Example, size: Size) -> np.ndarray:
    """The paper's estimate less the exact gradient: (replications, lengths, repeats)."""
    still = {"start": example.best.price, "step": 0, "window": _window}
    estimates = example.learn(size.replications, iterations=WINDOWS.size * _REPEATS, **still).gradients
    return estimates.reshape(-1, WINDOWS.size, _REPEATS)[..., _SETTLING:] - example.best.gradient


@jax.jit
def _interarrivals(queue: jq.Queue, price: float, *drawn: np.ndarray) -> tuple[jax.Array, jax.Array]:
    return jax.jvp(lambda p: jq.replay(queue, p, *drawn).interarrival, (price,), (1.0,))


def _carried_bias(example: Example, size: Size, seed: int) -> np.ndarray:
    """One path's mean error in windows of each length, if ∇W is not set back to 0 when a window opens."""
    price, drawn = example.best.price, draws(example.queue, np.random.default_rng(seed), size.customers)
    times, d_times = np.cumsum(_interarrivals(example.queue, price, *drawn), axis=1)
    biases = []
    for window in WINDOWS:
        opens = np.searchsorted(times, np.arange(WINDOWS[-1], times[-1] - 2 * WINDOWS[-1], window))
        closes = np.searchsorted(times, times[opens] + window)
        length, d_length = times[closes] - times[opens], d_times[closes] - d_times[opens]
        biases.append(np.mean((closes - opens) / length * (1 - price * d_length / length)))
    return np.array(biases) - example.best.gradient


def run(size: Size) -> Result:
    figure, ((left, right),) = panels(1, 2, height=3.8)
    rows = []
    for example in size.examples:
        errors = _errors(example, size)
        biases = errors.mean(axis=2)
        variances = np.mean((errors - biases.mean(axis=0)[:, None]) ** 2, axis=2)
        carried = np.array([_carried_bias(example, size, seed) for seed in range(_PATHS)])
        slopes = fitted_slope("bias_slope", WINDOWS, biases)
        slopes |= fitted_slope("variance_slope", WINDOWS, variances)
        for panel, name, samples in ((left, "bias", biases), (right, "variance", variances)):
            label = f"{example.name}: slope {slopes[f'{name}_slope']:.2f}"
            panel.loglog(WINDOWS, np.abs(samples.mean(axis=0)), "o-", markersize=4, label=label)
        rows += [
            {"example": example.number, "window": window}
            | mean("bias", biases[:, i])
            | mean("carried_bias", carried[:, i])
            | mean("variance", variances[:, i])
            | slopes
            for i, window in enumerate(WINDOWS)
        ]
    left.loglog(WINDOWS, abs(rows[0]["bias"]) * (WINDOWS / WINDOWS[0]) ** -2, **TRUTH, label="claimed: −2")
    right.axhline(rows[0]["variance"], **TRUTH, label="claimed: bounded")
    for panel, title, y in ((left, "Bias", "|bias|"), (right, "Variance", "variance")):
        panel.set_xticks(WINDOWS, [f"{window:g}" for window in WINDOWS])
        panel.set_xticks([], minor=True)
        finish(panel, f"{title} of the gradient estimate", "window T*", y, loc="lower left")
    return Result(rows, figure, _tables(rows))


def _tables(rows: list[Row]) -> dict[str, str]:
    shown, lines = WINDOWS[1:4].tolist(), []
    for first in range(0, len(rows), WINDOWS.size):
        own = rows[first + 1 : first + 4]
        biases = (cell(row, name, ".3f", error=False) for name in ("bias", "carried_bias") for row in own)
        slopes = cell(own[0], "bias_slope", ".2f"), cell(own[0], "variance_slope", ".2f", error=False)
        lines.append([own[0]["example"], *slopes, *biases])
    windows = [
        f"{label * (window == shown[0])}{window:g}"
        for label in ("Bias at T = ", "Carried over: ")
        for window in shown
    ]
    return {"estimator": table(["Example", "Bias slope", "Variance slope", *windows], lines)}
