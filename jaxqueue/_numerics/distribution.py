"""The distribution of a number that is not negative, tabulated in NumPy from its quantile function.

The quantile is held as a function of z = logit(P(X ≤ x)), which gives both tails room. It is a polynomial
on each of some panels, which shrink towards its kinks and jumps, and a power law beyond the last of them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

Quantile = Callable[[np.ndarray], np.ndarray]  # elementwise, of logits

LOWEST = -30.0  # the logit at which tables start
TAIL_STEP = 4  # a tail's index comes from how the quantile grows over this many halvings of the probability
_MOST_PANELS = 2**16  # that are halved at once


class Uncertainty(NamedTuple):
    """The errors of a tabulated distribution's first two moments, in units of its mean."""

    mean: float = 0.0
    second_moment: float = 0.0
    tail_start: float = 0.0  # the value beyond which they arise


class Distribution(NamedTuple):
    logits: np.ndarray  # (panels + 1,): the edges
    series: np.ndarray  # (terms, panels): the quantile's Chebyshev coefficients
    indices: np.ndarray  # (2,): ξ in x ∝ P(X > x)^-ξ, at the last edge and a step before it

    def quantile(self, logits: np.ndarray) -> np.ndarray:
        inside = np.clip(logits, self.logits[0], self.logits[-1])
        panel = np.maximum(np.searchsorted(self.logits, inside) - 1, 0)
        position = 2 * (inside - self.logits[panel]) / np.diff(self.logits)[panel] - 1
        beyond = np.maximum(logits - self.logits[-1], 0)
        return _evaluate(self.series[:, panel], position) * np.exp(self.indices[0] * beyond)

    def survival(self, values: np.ndarray) -> np.ndarray:
        """P(X > value)."""
        values = np.asarray(values, float)
        starts, top = np.maximum.accumulate(_evaluate(self.series, -1.0)), self._top
        panel = np.searchsorted(starts, values, side="right") - 1
        position = _invert(self.series[:, panel], values)
        inside = sigmoid(-self.logits[:-1][panel] - np.diff(self.logits)[panel] * (position + 1) / 2)
        decay = (top / np.maximum(values, top)) ** (1 / self.indices[0]) if self.indices[0] > 0 else 0.0
        return np.where(panel < 0, 1.0, np.where(values < top, inside, sigmoid(-self.logits[-1]) * decay))

    def moment(self, order: int, about: float = 0.0) -> float:
        """E[(X - about)^order], which is infinite if the tail is within 0.2% of making it so."""
        if self.series.shape[0] == 1:
            body = (self.series[0] - about) ** order @ _masses(self.logits[:-1], self.logits[1:])
        else:
            nodes, weights = np.polynomial.legendre.leggauss(16)
            halves = np.diff(self.logits)[:, None] / 2
            logits = self.logits[:-1, None] + halves * (nodes + 1)
            terms = (chebyshev.chebval(nodes, self.series) - about) ** order
            body = np.sum(terms * sigmoid(logits) * sigmoid(-logits) * halves * weights)
        below = (_evaluate(self.series[:, 0], -1.0) - about) ** order * sigmoid(self.logits[0])
        return float(below + body + self._tail_moment(order, about, self.indices[0]))

    def moment_error(self, order: int) -> float:
        """Roughly how far the moment may be off because the tail's index has not settled."""
        last, before = self.indices
        if math.isinf(tail := self._tail_moment(order, 0, last)):
            limit = last - abs(before - last) * self.logits[-1] / 2  # were it to go on falling
            return 0.0 if math.isinf(self._tail_moment(order, 0, limit)) else math.inf
        return abs(tail - self._tail_moment(order, 0, last - abs(before - last)))

    def corners(self) -> np.ndarray:
        """The values at which the survival function has a kink or a jump."""
        starts, widths = _evaluate(self.series, -1.0), np.diff(self.logits)
        around = np.pad(widths, 1, constant_values=np.inf)
        narrowest = (widths > 0) & (widths < 1e-3) & (widths <= 1.5 * np.minimum(around[:-2], around[2:]))
        ends = _evaluate(self.series[:, narrowest], 1.0)
        return np.unique(np.concatenate([starts[narrowest | self._is_flat], ends, [starts[0], self._top]]))

    def atoms(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The values and their probabilities if the distribution is discrete, and else None.

        A power-law tail is cut into thin slices, each of which counts as one value at its mean.
        """
        masses, beyond = _masses(self.logits[:-1], self.logits[1:]), sigmoid(-self.logits[-1])
        if np.any(masses[~self._is_flat] > 1e-8):
            return None
        masses[0] += sigmoid(self.logits[0])
        index = self.indices[0]
        above = np.append(np.exp(-np.arange(0, 50 if index > 0 else 0.01, 0.05)), 0)  # as shares of the tail
        means = self._top * np.diff(above ** (1 - index)) / np.diff(above) / (1 - index)
        return np.append(_evaluate(self.series, -1.0), means), np.append(masses, -beyond * np.diff(above))

    def uncertainty(self) -> Uncertainty:
        """How far the moments may be off, since the tail is only taken to be a power law."""
        mean, index = self.moment(1), self.indices[0]
        # A smooth tail is also off by about a step from a lattice, and else by the rounding of its index.
        step = np.ptp(np.unique(self.series[0])[-2:]) if len(self.series) == 1 and index > 0 else 0.0
        slack = 2 * step / self._top + 1e-7
        errors = []
        for order in (1, 2):
            tail = self._tail_moment(order, 0, index)
            errors.append((self.moment_error(order) + (slack * tail if tail < math.inf else 0)) / mean**order)
        return Uncertainty(errors[0], errors[1], self._top / mean)

    def padded(self) -> "Distribution":
        """With empty panels up to a power of two, so that similar tables have one shape."""
        extra = padding(self.series.shape[1])
        empty = np.zeros((self.series.shape[0], extra))
        empty[0] = self._top
        return self._replace(
            logits=np.pad(self.logits, (0, extra), "edge"), series=np.hstack([self.series, empty])
        )

    @property
    def _top(self) -> float:
        return float(self.series[:, -1].sum())

    @property
    def _is_flat(self) -> np.ndarray:
        return np.count_nonzero(self.series[1:], axis=0) == 0

    def _tail_moment(self, order: int, about: float, index: float) -> float:
        if order * index > 0.998:
            return math.inf
        terms = (
            math.comb(order, k) * self._top**k * (-about) ** (order - k) / (1 - k * index)
            for k in range(order + 1)
        )
        return float(sigmoid(-self.logits[-1]) * sum(terms))


def sigmoid(logits: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-logits))


def padding(count: int) -> int:
    """What `count` lacks of a power of two, and of 128."""
    return max(1 << (count - 1).bit_length(), 128) - count


def tail_logits(depth: int) -> np.ndarray:
    """The logits at which the upper tail has the probability 2^-depth, and one and two steps before."""
    return np.log(2.0 ** (depth - TAIL_STEP * np.arange(3)) - 1)


def lobatto(points: int) -> np.ndarray:
    """Chebyshev's nodes on [0, 1]. They include both ends, so no jump can hide beside a panel's edge."""
    return (1 - np.cos(np.linspace(0, np.pi, points))) / 2


def tabulate(quantile: Quantile, depth: int, noise: float = 0.0) -> Distribution:
    """The distribution, from its quantiles down to an upper tail of 2^-depth.

    `noise` is the relative error that the quantile function itself may have. Raises a ValueError that
    completes the sentence "Its quantile function ..." if that is not the quantile function of such a number.
    """

    def checked(logits: np.ndarray) -> np.ndarray:
        values = quantile(logits)
        if np.any(wrong := ~np.isfinite(values)):
            raise ValueError(f"is {values[wrong][0]} at {_probability(logits[wrong][0])}. It must be finite.")
        return values

    tail = tail_logits(depth)
    edges = np.append(np.arange(LOWEST, tail[0] - 1, 2), tail[0])
    edges, values = fit_panels(checked, edges, 12, 1e-13, noise)
    _require_rising((edges[:-1, None] + np.outer(np.diff(edges), lobatto(12))).ravel(), values.ravel())
    highest = np.maximum(checked(tail), 1e-300)
    indices = np.maximum(np.log(highest[:-1] / highest[1:]), 0) / (TAIL_STEP * math.log(2))
    return Distribution(edges, _series(np.maximum(values, 0)), indices)


def discrete(
    values: np.ndarray, masses: np.ndarray, beyond: float = 0.0, indices: tuple[float, float] = (0.0, 0.0)
) -> Distribution:
    """The distribution of rising values with these probabilities, and the probability `beyond` them.

    That lies in a power-law tail, with `indices` as in a `Distribution`.
    """
    values, masses = values[masses > 1e-40], masses[masses > 1e-40]
    below, above = np.append(0, np.cumsum(masses)), np.append(np.cumsum(masses[::-1])[::-1], 0) + beyond
    logits = np.log(np.maximum(below, 1e-50) / np.maximum(above, 1e-50))
    return Distribution(logits, values[None].astype(float), np.array(indices))


def fit_panels(
    quantile: Quantile, edges: np.ndarray, points: int, tolerance: float, noise: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Edges and the values at their nodes, once no panel adds more than `tolerance` to the mean's error."""
    left, right, top = edges[:-1], edges[1:], edges[-1]
    shares = np.append(lobatto(points), [0.37, 0.9])
    to_checks = chebyshev.chebval(2 * shares[points:] - 1, _series(np.eye(points)))
    finished: list[np.ndarray] = []
    while left.size:
        sampled = quantile(np.outer(left, 1 - shares) + np.outer(right, shares))
        values, masses = sampled[:, :points], _masses(left, right)
        if not finished:
            scale = np.abs(values).mean(axis=1) @ masses + 1e-300
        misses = np.abs(values @ to_checks - sampled[:, points:]).max(axis=1)
        errors = misses * masses / np.maximum(np.abs(values).max(axis=1), scale)
        rough = errors > tolerance
        if finished:  # a kink leaves one half rough, and noise both
            rough &= ~(np.roll(rough, left.size // 2) & (errors < noise * (right - left)))
        if rough.sum() > _MOST_PANELS:
            if errors.sum() > 1e-5:
                raise ValueError("has too many jumps or wiggles to tabulate accurately. Smooth it.")
            rough[:] = False
        finished.append(np.column_stack([left, values])[~rough])
        middle = (left + right)[rough] / 2
        left, right = np.append(left[rough], middle), np.append(middle, right[rough])
    table = np.concatenate(finished)
    table = table[np.argsort(table[:, 0])]
    return np.append(table[:, 0], top), table[:, 1:]


def _require_rising(logits: np.ndarray, values: np.ndarray) -> None:
    weights = sigmoid(logits) * sigmoid(-logits)
    scale = np.abs(values) @ (weights * np.gradient(logits))
    if values.min() < -1e-12 * scale:
        at = _probability(logits[np.argmin(values)])
        raise ValueError(f"is {values.min():.6g} at {at}, but a time cannot be negative. Cut it off at 0.")
    highest = np.maximum.accumulate(values)
    falls = (highest - values) * weights / (scale + highest + 1e-300)
    if falls[worst := np.argmax(falls)] > 1e-8:
        raise ValueError(
            f"falls from {highest[worst]:.6g} to {values[worst]:.6g} by {_probability(logits[worst])}. "
            "It must rise with q, the probability of a time that is no longer."
        )


def _probability(logit: np.ndarray) -> str:
    return f"q = {sigmoid(logit):.4g}" if logit < 7 else f"q = 1 - {sigmoid(-logit):.3g}"


def _masses(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The probability between two logits, without cancellation."""
    return -np.expm1(left - right) * sigmoid(right) * sigmoid(-left)


def _series(values: np.ndarray) -> np.ndarray:
    """Chebyshev coefficients from the values at the nodes. Those of a constant are exact."""
    points = values.shape[1]
    series = np.linalg.solve(
        chebyshev.chebvander(2 * lobatto(points) - 1, points - 1), values.T - values[:, 0]
    )
    series[0] += values[:, 0]
    return series


def _evaluate(series: np.ndarray, position: np.ndarray | float) -> np.ndarray:
    return chebyshev.chebval(position, series, tensor=False)


def _invert(series: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The last position in [-1, 1] at which each series is at most its value: bisection, then a secant."""
    low, width = np.full(values.shape, -1.0), 2.0
    for _ in range(22):
        width /= 2
        low = np.where(_evaluate(series, low + width) <= values, low + width, low)
    start = _evaluate(series, low)
    rise = _evaluate(series, low + width) - start
    share = np.divide(np.clip(values - start, 0, rise), rise, out=np.ones(values.shape), where=rise > 0)
    return low + width * share
