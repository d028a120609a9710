"""How the price was varied, which decides whether its effect can be told from a drift in demand."""

import enum

import numpy as np

from jaxqueue._fitting.observed.gaps import Gaps

FEW_CHANGES = 4  # a log with fewer changes of price than this holds no alternation
_FEWEST_TURNS = 1.5


class Trial(enum.Enum):
    """The way in which a log's prices varied."""

    NONE = enum.auto()
    """There was one price, or none."""
    ONE_CHANGE = enum.auto()
    """One price gave way to another. Anything else that changed on that day would look the same."""
    STEPS = enum.auto()
    """The prices followed one another, and never or hardly came back. A trend would look much the same."""
    ALTERNATING = enum.auto()
    """The prices took turns, so a slow drift affects them all alike."""


def trial_of(gaps: Gaps) -> Trial:
    """Returns the way in which the prices varied, apart from any difference between the cycle's periods."""
    changes = np.abs(np.diff(gaps.price))
    if not changes.any():
        return Trial.NONE
    if changes.max() > 0.9 * changes.sum():
        return Trial.ONE_CHANGE
    level = gaps.level + 1
    excess = gaps.price - (np.bincount(level, gaps.price) / np.bincount(level))[level]
    # A random walk in demand misleads in proportion to the running sum of the price's excess over its mean.
    # By this measure two equal spells, or even steps one way, are about 1 turn, and 2n such spells are n.
    turns = np.sqrt(excess.var() / 12 / np.mean(np.cumsum(excess / len(excess)) ** 2))
    came_back = changes.sum() > 1.5 * np.ptp(gaps.price) and np.count_nonzero(changes) >= FEW_CHANGES
    return Trial.ALTERNATING if came_back and turns > _FEWEST_TURNS else Trial.STEPS
