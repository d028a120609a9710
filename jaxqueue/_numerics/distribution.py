"""The distribution of a non-negative random variable X, tabulated in NumPy from its quantile function.

The quantile is held as a function of z = logit(P(X ≤ x)), which stretches both tails so that they can be
resolved. The range of z is cut into *panels*, on each of which the quantile is a Chebyshev series, and the
panels are halved towards its kinks and jumps. Beyond the last panel the tail is taken to be a power law, x ∝
P(X > x)^-ξ, where ξ is the *tail index*.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

Quantile = Callable[[np.ndarray], np.ndarray]
"""A quantile function that is elementwise, and takes the logits of probabilities."""


LOWEST = -30.0  # the logit at which tables start
TAIL_STEP = 4  # the tail index comes from how the quantile grows over this many halvings of P(X > x)
_MOST_PANELS = 2**16  # the most panels that one round of refinement may halve


class MomentErrors(NamedTuple):
    """How far the first two moments of a tabulated distribution may be off, in units of its mean.

    The errors come from the far tail, which is extrapolated and not tabulated.
    """

    mean: float = 0.0
    second_moment: float = 0.0
    tail_start: float = 0.0
    """The value beyond which the tail is extrapolated."""


class TabulatedDistribution(NamedTuple):
    """A distribution, as a piecewise polynomial quantile function of the logit with a power-law tail.

    A discrete distribution has one term in each series, so that its quantile function is a staircase.
    """

    logits: np.ndarray
    """The edges of the panels, of shape (panels + 1,)."""
    series: np.ndarray
    """The quantile's Chebyshev coefficients on each panel, of shape (terms, panels)."""
    indices: np.ndarray
    """The tail index at the last edge, and `TAIL_STEP` halvings earlier to show if it has settled."""

    def quantile(self, logits: np.ndarray) -> np.ndarray:
        """Returns the values x at which logit(P(X ≤ x)) equals these logits."""
        inside = np.clip(logits, self.logits[0], self.logits[-1])
        panel = np.maximum(np.searchsorted(self.logits, inside) - 1, 0)
        position = 2 * (inside - self.logits[panel]) / np.diff(self.logits)[panel] - 1
        beyond = np.maximum(logits - self.logits[-1], 0)
        return _evaluate(self.series[:, panel], position) * np.exp(self.indices[0] * beyond)

    def survival(self, values: np.ndarray) -> np.ndarray:
        """Returns P(X > value) for each value, by inverting the quantile function."""
        values = np.asarray(values, float)
        starts, top = np.maximum.accumulate(_evaluate(self.series, -1.0)), self._last_value
        panel = np.searchsorted(starts, values, side="right") - 1
        position = _invert(self.series[:, panel], values)
        inside = sigmoid(-self.logits[:-1][panel] - np.diff(self.logits)[panel] * (position + 1) / 2)
        decay = (top / np.maximum(values, top)) ** (1 / self.indices[0]) if self.indices[0] > 0 else 0.0
        return np.where(panel < 0, 1.0, np.where(values < top, inside, sigmoid(-self.logits[-1]) * decay))

    def moment(self, order: int, about: float = 0.0) -> float:
        """Returns E[(X - about)^order]. It is infinite if the tail index is within 0.2% of making it so."""
        if self.series.shape[0] == 1:
            body = (self.series[0] - about) ** order @ _probability_between(self.logits[:-1], self.logits[1:])
        else:
            nodes, weights = np.polynomial.legendre.leggauss(16)
            halves = np.diff(self.logits)[:, None] / 2
            logits = self.logits[:-1, None] + halves * (nodes + 1)
            terms = (chebyshev.chebval(nodes, self.series) - about) ** order
            body = np.sum(terms * sigmoid(logits) * sigmoid(-logits) * halves * weights)
        below = (_evaluate(self.series[:, 0], -1.0) - about) ** order * sigmoid(self.logits[0])
        return float(below + body + self._tail_moment(order, about, self.indices[0]))

    def moment_error(self, order: int) -> float:
        """Returns roughly how far E[X^order] may be off because the tail index is still changing.

        It is infinite if the table cannot tell whether the moment is finite.
        """
        last, before = self.indices
        if math.isinf(tail := self._tail_moment(order, 0, last)):
            limit = last - abs(before - last) * self.logits[-1] / 2  # if the index went on falling
            return 0.0 if math.isinf(self._tail_moment(order, 0, limit)) else math.inf
        return abs(tail - self._tail_moment(order, 0, last - abs(before - last)))

    def corners(self) -> np.ndarray:
        """Returns the values at which the survival function has a kink or a jump, in rising order.

        They are found where refinement left its narrowest panels, and where the quantile is flat.
        """
        starts, widths = _evaluate(self.series, -1.0), np.diff(self.logits)
        around = np.pad(widths, 1, constant_values=np.inf)
        narrowest = (widths > 0) & (widths < 1e-3) & (widths <= 1.5 * np.minimum(around[:-2], around[2:]))
        ends = _evaluate(self.series[:, narrowest], 1.0)
        return np.unique(
            np.concatenate([starts[narrowest | self._is_flat], ends, [starts[0], self._last_value]])
        )

    def atoms(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Returns the values and their probabilities if the distribution is discrete, and None otherwise.

        A power-law tail is cut into thin slices, each of which counts as one value at its mean.
        """
        masses, beyond = _probability_between(self.logits[:-1], self.logits[1:]), sigmoid(-self.logits[-1])
        if np.any(masses[~self._is_flat] > 1e-8):
            return None
        masses[0] += sigmoid(self.logits[0])
        index = self.indices[0]
        above = np.append(np.exp(-np.arange(0, 50 if index > 0 else 0.01, 0.05)), 0)  # as shares of the tail
        means = self._last_value * np.diff(above ** (1 - index)) / np.diff(above) / (1 - index)
        return np.append(_evaluate(self.series, -1.0), means), np.append(masses, -beyond * np.diff(above))

    def uncertainty(self) -> MomentErrors:
        """Returns how far the first two moments may be off, given that the tail is only extrapolated."""
        mean, index = self.moment(1), self.indices[0]
        # A smooth tail misses that of a law on a lattice by about one step, and any other by rounding.
        step = np.ptp(np.unique(self.series[0])[-2:]) if len(self.series) == 1 and index > 0 else 0.0
        slack = 2 * step / self._last_value + 1e-7
        errors = []
        for order in (1, 2):
            tail = self._tail_moment(order, 0, index)
            errors.append((self.moment_error(order) + (slack * tail if tail < math.inf else 0)) / mean**order)
        return MomentErrors(errors[0], errors[1], self._last_value / mean)

    def padded(self) -> "TabulatedDistribution":
        """Returns a copy with empty panels up to a power of two, so that similar tables compile once."""
        extra = padding(self.series.shape[1])
        empty = np.zeros((self.series.shape[0], extra))
        empty[0] = self._last_value
        return self._replace(
            logits=np.pad(self.logits, (0, extra), "edge"), series=np.hstack([self.series, empty])
        )

    @property
    def _last_value(self) -> float:
        """Returns the quantile at the last edge, where the power-law tail begins."""
        return float(self.series[:, -1].sum())

    @property
    def _is_flat(self) -> np.ndarray:
        """Returns whether the quantile is constant on each panel, which is then a point mass."""
        return np.count_nonzero(self.series[1:], axis=0) == 0

    def _tail_moment(self, order: int, about: float, index: float) -> float:
        """Returns the part of E[(X - about)^order] beyond the last panel, for a tail with this index."""
        if order * index > 0.998:
            return math.inf
        terms = (
            math.comb(order, k) * self._last_value**k * (-about) ** (order - k) / (1 - k * index)
            for k in range(order + 1)
        )
        return float(sigmoid(-self.logits[-1]) * sum(terms))


def sigmoid(logits: np.ndarray) -> np.ndarray:
    """Returns the probabilities that have these logits, in NumPy."""
    return 1 / (1 + np.exp(-logits))


def padding(count: int) -> int:
    """Returns how many entries must be added to `count` to reach a power of two that is at least 128."""
    return max(1 << (count - 1).bit_length(), 128) - count


def tail_logits(depth: int) -> np.ndarray:
    """Returns the three logits from which a tail index is estimated, highest first.

    At the first P(X > x) is 2^-depth, and at each of the others it is 2^TAIL_STEP times larger.
    """
    return np.log(2.0 ** (depth - TAIL_STEP * np.arange(3)) - 1)


def lobatto(points: int) -> np.ndarray:
    """Returns the Chebyshev–Lobatto nodes on [0, 1].

    They include both ends, so no jump can hide between a panel's outermost node and its edge.
    """
    return (1 - np.cos(np.linspace(0, np.pi, points))) / 2


def tabulate(quantile: Quantile, depth: int, noise: float = 0.0) -> TabulatedDistribution:
    """Returns the distribution with this quantile function, which is read until P(X > x) is 2^-depth.

    `noise` is the relative error that the quantile function itself may have. If the function is not finite,
    is negative or falls, this raises a ValueError whose message completes "Its quantile function ...".
    """

    def checked(logits: np.ndarray) -> np.ndarray:
        values = quantile(logits)
        if np.any(wrong := ~np.isfinite(values)):
            raise ValueError(
                f"is {values[wrong][0]} at {_probability_text(logits[wrong][0])}. It must be finite."
            )
        return values

    tail = tail_logits(depth)
    edges = np.append(np.arange(LOWEST, tail[0] - 1, 2), tail[0])
    edges, values = fit_panels(checked, edges, 12, 1e-13, noise)
    _require_rising((edges[:-1, None] + np.outer(np.diff(edges), lobatto(12))).ravel(), values.ravel())
    highest = np.maximum(checked(tail), 1e-300)
    indices = np.maximum(np.log(highest[:-1] / highest[1:]), 0) / (TAIL_STEP * math.log(2))
    return TabulatedDistribution(edges, _chebyshev_series(np.maximum(values, 0)), indices)


def discrete(
    values: np.ndarray, masses: np.ndarray, beyond: float = 0.0, indices: tuple[float, float] = (0.0, 0.0)
) -> TabulatedDistribution:
    """Returns the distribution that puts the probabilities `masses` on these rising values.

    A further probability `beyond` lies in a power-law tail above them, with the tail `indices` that a
    `TabulatedDistribution` holds.
    """
    values, masses = values[masses > 1e-40], masses[masses > 1e-40]
    below, above = np.append(0, np.cumsum(masses)), np.append(np.cumsum(masses[::-1])[::-1], 0) + beyond
    logits = np.log(np.maximum(below, 1e-50) / np.maximum(above, 1e-50))
    return TabulatedDistribution(logits, values[None].astype(float), np.array(indices))


def fit_panels(
    quantile: Quantile, edges: np.ndarray, points: int, tolerance: float, noise: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Halves panels until a polynomial through `points` nodes fits the quantile function on each.

    A panel fits once it adds at most `tolerance` to the relative error of the mean. Returns the final edges,
    and the quantile at each panel's `lobatto` nodes, of shape (panels, points).
    """
    left, right, top = edges[:-1], edges[1:], edges[-1]
    shares = np.append(lobatto(points), [0.37, 0.9])
    to_checks = chebyshev.chebval(2 * shares[points:] - 1, _chebyshev_series(np.eye(points)))
    finished: list[np.ndarray] = []
    while left.size:
        sampled = quantile(np.outer(left, 1 - shares) + np.outer(right, shares))
        values, masses = sampled[:, :points], _probability_between(left, right)
        if not finished:
            scale = np.abs(values).mean(axis=1) @ masses + 1e-300
        misses = np.abs(values @ to_checks - sampled[:, points:]).max(axis=1)
        errors = misses * masses / np.maximum(np.abs(values).max(axis=1), scale)
        rough = errors > tolerance
        if finished:  # a kink leaves one half of a panel rough; if both are, it may be noise, so stop there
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
    """Raises ValueError if sampled quantiles are negative or fall, by more than rounding explains."""
    weights = sigmoid(logits) * sigmoid(-logits)
    scale = np.abs(values) @ (weights * np.gradient(logits))
    if values.min() < -1e-12 * scale:
        at = _probability_text(logits[np.argmin(values)])
        raise ValueError(f"is {values.min():.6g} at {at}, but a time cannot be negative. Cut it off at 0.")
    highest = np.maximum.accumulate(values)
    falls = (highest - values) * weights / (scale + highest + 1e-300)
    if falls[worst := np.argmax(falls)] > 1e-8:
        raise ValueError(
            f"falls from {highest[worst]:.6g} to {values[worst]:.6g} by {_probability_text(logits[worst])}. "
            "It must rise with q, the probability of a time that is no longer."
        )


def _probability_text(logit: np.ndarray) -> str:
    """Returns the probability with this logit for a message, as "q = 0.25" or "q = 1 - 1e-09"."""
    return f"q = {sigmoid(logit):.4g}" if logit < 7 else f"q = 1 - {sigmoid(-logit):.3g}"


def _probability_between(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Returns sigmoid(right) - sigmoid(left), in a form that loses no digits far out in a tail."""
    return -np.expm1(left - right) * sigmoid(right) * sigmoid(-left)


def _chebyshev_series(values: np.ndarray) -> np.ndarray:
    """Returns the Chebyshev coefficients, (terms, panels), that interpolate values at the `lobatto` nodes.

    The higher coefficients of a constant are exactly 0, which is how point masses are recognised.
    """
    points = values.shape[1]
    series = np.linalg.solve(
        chebyshev.chebvander(2 * lobatto(points) - 1, points - 1), values.T - values[:, 0]
    )
    series[0] += values[:, 0]
    return series


def _evaluate(series: np.ndarray, position: np.ndarray | float) -> np.ndarray:
    """Returns each panel's Chebyshev series at its own position in [-1, 1]."""
    return chebyshev.chebval(position, series, tensor=False)


def _invert(series: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Returns the last position in [-1, 1] at which each rising series is at most the given value.

    It bisects, and then takes one secant step.
    """
    low, width = np.full(values.shape, -1.0), 2.0
    for _ in range(22):
        width /= 2
        low = np.where(_evaluate(series, low + width) <= values, low + width, low)
    start = _evaluate(series, low)
    rise = _evaluate(series, low + width) - start
    share = np.divide(np.clip(values - start, 0, rise), rise, out=np.ones(values.shape), where=rise > 0)
    return low + width * share
