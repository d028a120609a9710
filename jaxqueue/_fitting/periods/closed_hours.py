"""A log summed over the short slots of a cycle, from which its periods are chosen."""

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
    """Which closed gaps lie where hardly anyone comes in any cycle: nights and quiet hours, not holidays."""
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
    """The slots of the blocks with nobody, or only strays: at night, or in the minutes around the opening."""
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
    """Whether the queue opens and closes at other times each day.

    If it keeps its hours, the rescaled gap around a closing is the sum of two unit exponentials.
    """
    if (
        demand.gaps.skips_openings
        or (count := np.sum(nights := nights & (demand.long_gaps | ~demand.gaps.closed))) < 2
    ):
        return False
    lengths = rescaled_gaps(demand.model.form, demand.point, demand.gaps.take(nights))
    return bool(lengths.mean() > 2.1 + 2.3 * np.sqrt(2 / count))
