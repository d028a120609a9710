"""What H alone says about prices that a climb along the gradient would not reach: past a jump or a valley."""

from typing import NamedTuple

import numpy as np

from jaxqueue._model.joining.families import Joining
from jaxqueue._model.probing import probe

_MOST_PEAKS, _MOST_JUMPS = 12, 32


class Regimes(NamedTuple):
    lows: np.ndarray  # the ends of the ranges of price within which H does not jump
    highs: np.ndarray
    peaks: np.ndarray  # prices worth a try in any period; none if a climb from anywhere finds the best

    def around(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the range that holds each price."""
        index = np.searchsorted(self.lows, prices, side="right") - 1
        return self.lows[index], np.maximum(self.highs[index], prices)


def regimes_of(joining: Joining, bounds: tuple[float, float]) -> Regimes:
    """Congestion acts like a cost on each customer, so this looks at (price - cost)·H(price, 0)."""
    grid = np.union1d(
        np.linspace(*bounds, 257), np.geomspace(max(bounds[0], 1e-6 * bounds[1]), bounds[1], 255)
    )
    grid = np.clip(grid[np.diff(grid, prepend=-1) > 1e-9 * bounds[1]], *bounds)
    values = probe(joining, grid, 0.0).values
    below, above = _jumps(joining, grid, values)
    earned = (grid - np.append(0, grid[::16])[:, None]) * values
    padded = np.pad(earned, ((0, 0), (1, 1)), constant_values=-np.inf)
    is_peak = (earned > padded[:, :-2]) & (earned >= padded[:, 2:])
    is_peak &= (earned > 0.1 * earned.max(axis=1, keepdims=True)) & (earned > 1e-4 * earned.max())
    peaks = grid[is_peak[(is_peak.sum(axis=1) > 1) | bool(below.size)].any(axis=0)]
    spread = np.unique(np.linspace(0, peaks.size - 1, min(peaks.size, _MOST_PEAKS)).round().astype(int))
    return Regimes(np.append(bounds[0], above), np.append(below, bounds[1]), np.union1d(peaks[spread], below))


def _jumps(joining: Joining, grid: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The prices just below and just above each jump of H, by bisection where it changes most abruptly."""
    slopes = np.abs(np.diff(values)) / np.diff(grid)
    beside = np.pad(slopes, 1, "edge")
    steep = np.flatnonzero(slopes > 1.5 * np.maximum(beside[:-2], beside[2:]))[:_MOST_JUMPS]
    low, high, at_low, at_high = grid[steep], grid[steep + 1], values[steep], values[steep + 1]
    for _ in range(40 if steep.size else 0):
        value = probe(joining, middle := (low + high) / 2, 0.0).values
        is_below = np.abs(value - at_low) < np.abs(value - at_high)
        low, at_low = np.where(is_below, middle, low), np.where(is_below, value, at_low)
        high, at_high = np.where(is_below, high, middle), np.where(is_below, at_high, value)
    is_jump = np.abs(at_high - at_low) > 1e-4 * values.max()
    return low[is_jump], high[is_jump]
