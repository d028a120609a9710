"""The hours in which a queue is closed in every cycle, as against those in which it is only quiet.

`sitting_starts` has judged each gap alone, with no model. The search for periods revises that in three steps.
It reopens the `habitual_gaps`, so that they count as time in which nobody came. It marks as `closed_slots`
the periods that still have nobody. And if the result shows that the queue `has_irregular_hours`, it searches
again with the nights left closed.
"""

import numpy as np

from jaxqueue._fitting.cycle import PeriodPattern
from jaxqueue._fitting.demand.estimate import DemandEstimate
from jaxqueue._fitting.demand.likelihood import rescaled_gaps
from jaxqueue._fitting.observed.gaps import Gaps
from jaxqueue._fitting.periods.slots import SlotTotals
from jaxqueue._logs.derived.closures import most_expected_while_open
from jaxqueue._logs.log import Floats

_STRAYS = 0.005  # the most of all customers who may come while closed


def habitual_gaps(gaps: Gaps, slots: PeriodPattern) -> np.ndarray:
    """Returns a mask of the gaps between arrivals that look like closures but lie in always quiet hours.

    Those are nights and quiet hours, and not holidays.
    """
    size, ends = len(slots.starts), gaps.start + gaps.length
    candidate = gaps.closed & (gaps.length < slots.cycle)
    covered = ~gaps.closed | candidate
    passes = slots.passes(gaps.start, gaps.length, covered)
    counts = np.bincount(slots.number_at(ends) % size, minlength=size)
    usual = np.append(0, np.cumsum(counts / np.maximum(passes, 1)))

    def customers_until(times: Floats) -> Floats:
        cycles, within = np.divmod(times + slots.phase, slots.cycle)
        return cycles * usual[-1] + np.interp(within, np.append(slots.starts, slots.cycle), usual)

    return candidate & (
        customers_until(ends) - customers_until(gaps.start) < most_expected_while_open(len(ends))
    )


def closed_slots(labels: np.ndarray, totals: SlotTotals, hours_a_slot: float) -> np.ndarray:
    """Returns a mask of the slots in blocks with nobody or only strays, as at night or just before opening.

    A block is the set of slots that share one of the `labels`.
    """
    blocks = np.unique(labels, return_inverse=True)[1].ravel()
    counts, exposures = (np.bincount(blocks, x.ravel()) for x in (totals.counts, totals.exposures))
    rates = counts / np.maximum(exposures, 1e-300)
    relative = rates / (counts @ rates / counts.sum())
    are_few = counts <= max(_STRAYS * counts.sum(), 1)
    closed = (counts == 0) | (are_few & (relative < 0.01))
    beside = np.bincount(blocks, np.roll(closed[blocks], 1) | np.roll(closed[blocks], -1))
    brief = np.bincount(blocks) * hours_a_slot <= 0.26 * beside
    return (closed | (are_few & brief & (relative < 0.3)))[blocks].reshape(labels.shape)


def has_irregular_hours(demand: DemandEstimate, nights: np.ndarray) -> bool:
    """Returns whether the queue opens and closes at different times each day.

    If it keeps its hours, the rescaled gap around each of the `nights` is the sum of two unit exponentials.
    """
    if (
        demand.gaps.skips_openings
        or (count := np.sum(nights := nights & (demand.long_gaps | ~demand.gaps.closed))) < 2
    ):
        return False
    lengths = rescaled_gaps(demand.model.form, demand.point, demand.gaps.take(nights))
    return bool(lengths.mean() > 2.1 + 2.3 * np.sqrt(2 / count))
