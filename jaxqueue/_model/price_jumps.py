"""The prices at which H jumps. If customers who see the line are all alike, each is a tooth of the profit."""

from typing import NamedTuple

import numpy as np

from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue
from jaxqueue._model.room import room_for
from jaxqueue._numerics.bracket import Bracket

_MOST_JUMPS = 32  # at one count


class PriceJumps(NamedTuple):
    """The prices just below and just above each jump, in rising order."""

    below: np.ndarray
    above: np.ndarray


def price_grid(bounds: tuple[float, float]) -> np.ndarray:
    """Returns about 500 prices that span the bounds, evenly and by ratios."""
    grid = np.union1d(
        np.linspace(*bounds, 257), np.geomspace(max(bounds[0], 1e-6 * bounds[1]), bounds[1], 255)
    )
    return np.clip(grid[np.diff(grid, prepend=-1) > 1e-9 * bounds[1]], *bounds)


def price_jumps(queue: Queue, bounds: tuple[float, float]) -> PriceJumps:
    """Finds by bisection where H jumps in the price with no wait, at any count that the line may reach."""
    grid, room = price_grid(bounds), room_for(queue, [np.asarray(float(bounds[0]))])
    values = probe(queue.joining, grid, 0.0, np.arange(room.places + 1 if room else 1)[:, None]).values
    slopes = np.abs(np.diff(values)) / np.diff(grid)
    beside = np.pad(slopes, ((0, 0), (1, 1)))
    is_steep = slopes > 1.5 * np.maximum(beside[:, :-2], beside[:, 2:])
    counts, steep = np.nonzero(is_steep & (np.cumsum(is_steep, axis=1) <= _MOST_JUMPS))
    bracket = Bracket(grid[steep], grid[steep + 1])
    at_low, at_high = values[counts, steep], values[counts, steep + 1]

    def with_side(prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value = probe(queue.joining, prices, 0.0, counts).values
        return value, np.abs(value - at_low) < np.abs(value - at_high)

    for _ in range(36 if steep.size else 0):
        value, is_below = with_side(bracket.middle)
        bracket = bracket.halved(is_below)
        at_low, at_high = np.where(is_below, value, at_low), np.where(is_below, at_high, value)
    # A jump is mostly at a round price, which then belongs to one of its sides.
    rounded = np.array([float(f"{price:.11g}") for price in bracket.middle]).clip(*bounds)
    is_below = with_side(rounded)[1]
    below, above = np.where(is_below, rounded, bracket.inside), np.where(is_below, bracket.outside, rounded)
    is_jump = np.abs(at_high - at_low) > 1e-4 * values.max()
    below, first = np.unique(below[is_jump], return_index=True)
    return PriceJumps(below, above[is_jump][first])


def teeth(queue: Queue, bounds: tuple[float, float]) -> np.ndarray:
    """Returns the prices on both sides of each jump if customers see the line, and otherwise none."""
    return np.concatenate(price_jumps(queue, bounds)) if queue.joining._reads_count else np.zeros(0)


def sawtooth_doubt(queue: Queue, bounds: tuple[float, float]) -> list[str]:
    """Returns a warning for a learner that follows the gradient, if profit has teeth within the bounds."""
    if not (found := teeth(queue, bounds)).size:
        return []
    return [
        f"H jumps with the price, as at {found.min():.4g}, and a gradient does not see what a jump loses. So "
        "this learner may pass the best price. Use solve."
    ]
