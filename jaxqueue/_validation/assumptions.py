"""The paper's assumptions, tested on a grid and on simulated paths. A test is evidence, not proof."""

import dataclasses

import numpy as np
from jax import Array

from jaxqueue._model.joining.faults import Faults
from jaxqueue._model.line import typical_counts
from jaxqueue._model.price import Price, price_range
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue
from jaxqueue._model.reward import reward_of
from jaxqueue._optimum.best_price import profit_curve
from jaxqueue._validation.paths import Evidence


@dataclasses.dataclass(frozen=True)
class Assumption:
    """Whether one of the paper's assumptions holds for a model."""

    holds: bool | None
    """None if it could not be tested."""
    detail: str
    """What was seen and, if it fails, what follows."""


def assess(
    queue: Queue,
    price: Price,
    key: Array,
    bounds: tuple[float, float] | None,
    evidence: Evidence | None,
    faults: Faults | None,
    in_price: bool,
    has_horizon: bool,
) -> dict[str, Assumption]:
    """Returns each assumption by name. Those about paths are tested only if there is `evidence` from some."""
    low, high = bounds or (price_range(price)[0] / 2, 2 * price_range(price)[1] or 1.0)
    prices = np.linspace(low, high, 65)
    waits = np.append(0, 2.0 ** np.arange(-12, 30, 0.125)) * float(queue.service.mean)
    counts = typical_counts(waits, float(queue.service.mean), queue.servers)  # a longer wait is a longer line
    values = probe(queue.joining, prices[:, None], waits, counts).values
    untested = Assumption(
        None, "Not tested: the paper is about long-run profit at a constant rate and price."
    )
    contracts = bounded = untested
    if evidence:
        contracts = _contracts(evidence.distance, queue.servers)
        bounded = Assumption(None, "Not tested: it is about the derivative in the price.")
    if evidence and in_price:
        bounded = _bounded(evidence.d_wait, queue.servers, bool(np.ptp(values, axis=1).any()))
    return {
        "falls_in_price": _falls_in_price(values, prices, waits),
        "falls_in_wait": _falls_in_wait(values, prices, waits),
        "continuous_paths": _continuous(faults),
        "coupling_contracts": contracts,
        "workload_derivative_bounded": bounded,
        "single_peak": untested if has_horizon or reward_of(queue) else _single_peak(queue, key, bounds),
    }


def _rise(values: np.ndarray, axis: int, prices: np.ndarray, waits: np.ndarray) -> str | None:
    """Returns words for where H rises most along an axis of prices or waits, or None if it never does."""
    change = np.diff(values, axis=axis)
    i, j = np.unravel_index(np.argmax(change), change.shape)
    return (
        f"near price {prices[i]:.4g} and wait {waits[j]:.4g}" if change[i, j] > 1e-12 * values.max() else None
    )


def _falls_in_price(values: np.ndarray, prices: np.ndarray, waits: np.ndarray) -> Assumption:
    span = f"from {prices[0]:g} to {prices[-1]:g}"
    if where := _rise(values, 0, prices, waits):
        return Assumption(
            False, f"H rises with the price {where}. Gradients stay right, but check that you mean this."
        )
    if not np.ptp(values, axis=0).any():
        return Assumption(
            False, f"H does not change with the price {span}, so the highest price is always best."
        )
    return Assumption(True, f"H never rises with the price {span}.")


def _falls_in_wait(values: np.ndarray, prices: np.ndarray, waits: np.ndarray) -> Assumption:
    if where := _rise(values, 1, prices, waits):
        return Assumption(
            False,
            f"H rises with the wait {where}. The gradient can have heavy tails: distrust its standard error.",
        )
    if (last := values[:, -1].max()) > 1e-2 * values.max():
        return Assumption(
            False,
            f"H stays at {last:.3g} however long the wait. Low prices may be unstable or slow to settle.",
        )
    return Assumption(True, "H never rises with the wait, and falls towards 0.")


def _continuous(faults: Faults | None) -> Assumption:
    """Tests that paths move continuously with the price, which IPA needs to be unbiased."""
    if faults and not np.isnan([faults.gap, *faults.hidden_jump]).all():
        cause = (
            "has a moving jump that no comparison shows"
            if np.isnan(faults.gap)
            else "falls to 0 and rises again"
        )
        return Assumption(
            False, f"H {cause}. Pathwise gradients miss that, and simulate refuses them: use solve."
        )
    return Assumption(True, "H has no gap, so paths are continuous even where H jumps.")


def _contracts(distance: np.ndarray, servers: int) -> Assumption:
    """Tests that two queues on the same draws approach each other, as the paper's bound on bias needs.

    `distance` is the gap between them, (replications, customers), as a share of what it was at the start.
    """
    widest = np.max(np.diff(distance, prepend=1, axis=1))
    left = distance[:, -1].mean()
    seen = f"In {distance.shape[1]:,} customers two coupled queues close {1 - left:.1%} of their gap."
    if servers == 1 and widest > 1e-6:
        return Assumption(
            False, f"{seen} But some steps move them apart, so the paper's bound on bias does not apply."
        )
    if left > 0.1:
        return Assumption(False, f"{seen} The queue forgets slowly: use long windows and a long warm-up.")
    return Assumption(True, seen + ("" if servers == 1 else " The paper proves this for one server only."))


def _bounded(d_wait: np.ndarray, servers: int, depends_on_wait: bool) -> Assumption:
    """Tests that each wait's derivative in the price is bounded, and never positive for one server."""
    seen = f"The wait's derivative in the price lay between {d_wait.min():.4g} and {d_wait.max() + 0.0:.4g}."
    size = np.abs(d_wait[d_wait != 0])
    if size.size and (not depends_on_wait or size.max() > 4 * np.quantile(size, 0.999)):
        return Assumption(
            False, f"{seen} Nothing bounds it, so gradients are noisy: use longer runs and windows."
        )
    if servers == 1 and d_wait.max() > 1e-6 * size.max(initial=0):
        return Assumption(
            False, f"{seen} A higher price can lengthen a wait, which the paper's proofs exclude."
        )
    return Assumption(True, seen)


def _single_peak(queue: Queue, key: Array, bounds: tuple[float, float] | None) -> Assumption:
    """Tests that profit has one peak within the bounds, so that a gradient learner finds the best price."""
    if bounds is None:
        return Assumption(None, "Not tested: it needs a range of prices.")
    prices = np.union1d(
        np.linspace(*bounds, 1001), np.geomspace(max(bounds[0], 1e-6 * bounds[1]), bounds[1], 1001)
    )
    curve, noise = profit_curve(queue, key, bounds)
    profits = curve(prices)
    # A valley is a price that earns clearly less than some price on each side of it.
    depth = np.minimum(np.maximum.accumulate(profits), np.maximum.accumulate(profits[::-1])[::-1]) - profits
    best = prices[np.argmax(profits)]
    if depth.max() > noise + 1e-4 * np.ptp(profits):
        return Assumption(
            False,
            f"Profit peaks on both sides of {prices[np.argmax(depth)]:.4g}, and most near price {best:.4g}. "
            "A gradient learner may stop at the wrong one: start near the best, or use solve.",
        )
    return Assumption(
        True, f"Profit has one peak from {bounds[0]:g} to {bounds[1]:g}, near price {best:.4g}."
    )
