"""The best partition of a circle of slots into blocks of constant rate (Scargle's Bayesian blocks).

A block's score is its Poisson log-likelihood at its own best rate, less the cost of starting where it does.
"""

from typing import NamedTuple

import numpy as np

from jaxqueue._logs.log import Floats


class Partition(NamedTuple):
    firsts: np.ndarray
    """The first slot of each block, in order. The last block runs on into the first slots."""
    score: float


def best_partition(counts: Floats, exposures: Floats, costs: Floats, forced: np.ndarray) -> Partition:
    """Given each slot's events and exposure, the cost of a start there, and whether there must be one."""
    allowed = np.flatnonzero(forced | np.isfinite(costs))
    counts, exposures = (
        np.add.reduceat(np.roll(x, -allowed[0]), allowed - allowed[0]) for x in (counts, exposures)
    )
    firsts, score = _around_circle(counts, exposures, np.where(forced, 0, costs)[allowed], forced[allowed])
    return Partition(allowed[firsts], score)


def _around_circle(counts: Floats, exposures: Floats, costs: Floats, forced: np.ndarray) -> Partition:
    def starting_at(first: int) -> Partition:
        firsts, score = _along_line(*(np.roll(x, -first) for x in (counts, exposures, costs, forced)))
        return Partition(np.sort((firsts + first) % len(counts)), score)

    if forced.any():
        return starting_at(int(np.argmax(forced)))
    # Cutting the circle anywhere shows where the starts are, and the second cut is at one of those.
    firsts = starting_at(0).firsts
    whole = Partition(np.zeros(1, int), float(_likelihood(counts.sum(), exposures.sum())))
    return max(whole, starting_at(firsts[len(firsts) // 2]), key=lambda partition: partition.score)


def _likelihood(counts: Floats, exposures: Floats) -> Floats:
    return counts * np.log(np.maximum(counts, 1e-300) / np.maximum(exposures, 1e-300))


def _along_line(
    counts: Floats, exposures: Floats, costs: Floats, forced: np.ndarray
) -> tuple[np.ndarray, float]:
    """By dynamic programming over the start of the last block."""
    size = len(counts)
    counts, exposures = (np.append(0, np.cumsum(x)) for x in (counts, exposures))
    scores = _likelihood(counts[1:, None] - counts[:-1], exposures[1:, None] - exposures[:-1]) - costs
    earliest = np.maximum.accumulate(np.where(forced, np.arange(size), 0))
    best, last_start = np.zeros(size + 1), np.zeros(size + 1, int)
    for slot, first in enumerate(earliest):
        totals = best[first : slot + 1] + scores[slot, first : slot + 1]
        top = totals.argmax()
        last_start[slot + 1], best[slot + 1] = first + top, totals[top]
    firsts = [last_start[size]]
    while firsts[-1]:
        firsts.append(last_start[firsts[-1]])
    return np.array(firsts), float(best[size])
