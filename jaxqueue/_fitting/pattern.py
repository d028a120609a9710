"""The periods of a repeating cycle, in each of which customers come at a constant rate."""

import dataclasses
import functools
from typing import NamedTuple, Self

import numpy as np

from jaxqueue._logs.log import Floats

CLOSED = -1


class Pieces(NamedTuple):
    """Stretches of time, cut wherever a period starts. The pieces of each are consecutive."""

    stretch: np.ndarray
    """Which stretch each is part of."""
    number: np.ndarray
    """Its period, counted on through all cycles."""
    offset: Floats
    """From the start of its stretch."""
    length: Floats
    firsts: np.ndarray
    """For each stretch, its first piece."""


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """Periods that share a level have the same arrival rate, as the lunch hours of five weekdays may.

    The rates are their mean while open times `shares(contrasts)`, where the contrasts are the logs of each
    level's rate over that of level 0. A constant rate is one period, with no contrasts.
    """

    cycle: float
    starts: Floats
    levels: np.ndarray
    """For each period, counted from 0, or `CLOSED`."""
    phase: float = 0.0
    """The time of the cycle at the log's time 0."""

    @classmethod
    def merged(cls, cycle: float, starts: Floats, labels: np.ndarray, phase: float) -> Self:
        """With a level for each label but `CLOSED`, and one period for neighbours with the same label."""
        differs = labels != np.roll(labels, 1)
        differs[0] |= not differs.any()
        starts, labels = starts[differs], labels[differs]
        levels = np.searchsorted(np.unique(labels[labels != CLOSED]), labels)
        return cls(cycle, starts, np.where(labels == CLOSED, CLOSED, levels), phase)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Pattern)
            and np.array_equal(self.starts, other.starts)
            and np.array_equal(self.levels, other.levels)
        )

    @property
    def is_open(self) -> np.ndarray:
        return self.levels != CLOSED

    @property
    def lengths(self) -> Floats:
        return np.diff(self.starts, append=self.starts[0] + self.cycle)

    @functools.cached_property
    def weights(self) -> Floats:
        """Each level's part of the open time."""
        times = np.bincount(self.levels[self.is_open], self.lengths[self.is_open])
        return times / times.sum()

    def shares(self, contrasts: Floats) -> Floats:
        """Each level's rate over the mean, and then 0 for `CLOSED`, which indexes the last."""
        rates = np.exp(np.append(0, contrasts))
        return np.append(rates / (self.weights @ rates), 0)

    def scores(self, contrasts: Floats) -> Floats:
        """The gradient of the log of each share, one a column."""
        count = len(self.weights)
        return (np.eye(count, count + 1) - (self.weights * self.shares(contrasts)[:-1])[:, None])[1:]

    def number_at(self, times: Floats) -> np.ndarray:
        """The period at each of the log's times, counted on through all cycles."""
        cycles, within = np.divmod(times + self.phase, self.cycle)
        return cycles.astype(int) * len(self.starts) + np.searchsorted(self.starts, within, "right") - 1

    def level_at(self, times: Floats) -> np.ndarray:
        if len(self.starts) == 1:
            return np.zeros(len(times), int)
        return self.levels[self.number_at(times) % len(self.starts)]

    def enters(self, start: Floats, length: Floats, chosen: np.ndarray) -> np.ndarray:
        """Whether one of the chosen periods starts within each stretch of time."""
        if not chosen.any():
            return np.zeros(len(start), bool)
        counts = np.cumsum(chosen)
        (laps, first), (more, last) = (
            np.divmod(self.number_at(x), len(counts)) for x in (start, start + length)
        )
        return (more - laps) * counts[-1] + counts[last] > counts[first]

    def passes(self, start: Floats, length: Floats, weights: np.ndarray) -> Floats:
        """For each period's start, the sum of the weights of the stretches of time that pass it."""
        size = len(self.starts)
        (laps, first), (more, last) = (
            np.divmod(self.number_at(x) + 1, size) for x in (start, start + length)
        )
        steps = np.bincount(first, weights, size) - np.bincount(last, weights, size)
        return np.cumsum(steps) + weights @ (more - laps)

    def open_for(self, times: Floats) -> Floats:
        """How long it is from each time until the next closing, and at most a cycle."""
        closings = self.starts[~self.is_open] - self.phase
        return ((closings - times[:, None]) % self.cycle).min(axis=1, initial=self.cycle)

    def cut(self, start: Floats, length: Floats) -> Pieces:
        rows = np.arange(len(start))
        if len(self.starts) == 1:
            return Pieces(rows, np.zeros_like(rows), np.zeros(len(rows)), length, rows)
        first = self.number_at(start)
        counts = self.number_at(start + length) - first + 1
        stretch, firsts = np.repeat(rows, counts), np.cumsum(counts) - counts
        number = first[stretch] + np.arange(len(stretch)) - firsts[stretch]
        cycles, period = np.divmod(number, len(self.starts))
        begins = cycles * self.cycle + self.starts[period] - self.phase - start[stretch]
        offset, end = np.clip([begins, begins + self.lengths[period]], 0, length[stretch])
        return Pieces(stretch, number, offset, end - offset, firsts)


CONSTANT = Pattern(1.0, np.zeros(1), np.zeros(1, int))
