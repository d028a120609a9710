"""A log summed over the short slots of a cycle, such as five minutes each, from which periods are chosen."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxqueue._fitting.cycle import DemandCycle, PeriodPattern
from jaxqueue._fitting.demand.exposure import exposure
from jaxqueue._fitting.demand.likelihood import chunks
from jaxqueue._fitting.demand.model import JoiningForm
from jaxqueue._fitting.observed.gaps import Gaps
from jaxqueue._logs.log import Floats


class SlotTotals(NamedTuple):
    """A log's sums over all its cycles. Each array has a row for each day and a column for each slot."""

    counts: Floats
    """The number of customers who joined in the slot."""
    exposures: Floats
    """The integral over the slot of the chance of joining."""
    crossings: Floats
    """How often the log passed the slot's start."""
    rises: Floats
    """The sum of the changes in price from the customer before each crossing to the one after."""
    squared_rises: Floats
    """The sum of the squares of those changes in price."""
    hourly_dispersion: float
    """The variance of an hour's count between cycles over a Poisson's, and at least 1."""
    daily_dispersion: float
    """The variance of a day's count between cycles over a Poisson's, and at least 1."""

    def pooled(self, days: Sequence[int]) -> Self:
        """Returns the totals of these days added together, so that each array has one entry for each slot."""
        arrays = {name: x for name, x in self._asdict().items() if isinstance(x, np.ndarray)}
        return self._replace(**{name: x[list(days)].sum(axis=0) for name, x in arrays.items()})


def slots_of(cycle: DemandCycle, step: float) -> PeriodPattern:
    """Returns the pattern in which a period with its own level starts at every `step` of each day."""
    within = step * np.arange(np.ceil(cycle.day / step - 1e-9))
    starts = (cycle.day * np.arange(cycle.days)[:, None] + within.round(12)).ravel()
    return PeriodPattern(cycle.length, starts, np.arange(len(starts)), cycle.phase)


def slot_totals(
    form: JoiningForm,
    point: Floats,
    gaps: Gaps,
    cycle: DemandCycle,
    slots: PeriodPattern,
    keeps_hours: bool = True,
) -> SlotTotals:
    """Returns the sums over the gaps that are not closed, with the chance of joining at `point`.

    `keeps_hours` says whether the queue opens and closes at the same times each day.
    """
    size, gaps = len(slots.starts), gaps._replace(periods=slots)
    # The time after a sitting's last customer is not counted, so that customer must not be either.
    counted = ~gaps.closed & ~np.append(gaps.closed[1:], False)
    joined = slots.number_at((gaps.start + gaps.length)[counted])
    brief = gaps.take(gaps.length < slots.cycle)
    rises = brief.price - brief.earlier_price
    prices = [
        slots.passes(brief.start, brief.length, weights) for weights in (np.ones(len(rises)), rises, rises**2)
    ]
    # Price changes are clearest at the time of day with the largest sum of their squares.
    clarity = np.tile(prices[2].reshape(cycle.days, -1).sum(axis=0), cycle.days)
    parts = [_slot_exposures(form, point, part, clarity) for part in chunks(gaps, ~gaps.closed, 4)]
    numbers, exposures = map(np.concatenate, zip(*parts, strict=True))

    totals = np.bincount(numbers % size, exposures, size)
    seen = np.bincount(numbers % size, minlength=size) > 0
    if not keeps_hours:  # then chance alone leaves an hour unseen on some days of the week
        by_day = seen.reshape(cycle.days, -1)
        seen = np.outer(by_day.any(axis=1), by_day.any(axis=0)).ravel()
    totals[~seen] = totals[seen].mean()  # so that what the log never saw is taken for closed

    def dispersion(cell: float) -> tuple[float, int]:
        cell_of = (slots.starts / cell + 1e-9).astype(int)
        count = cell_of[-1] + 1
        cells = (x // size * count + cell_of[x % size] for x in (joined, numbers))
        return _dispersion(next(cells), next(cells), exposures, count)

    (hourly, freedom), (daily, _) = dispersion(cycle.steps[0]), dispersion(cycle.day)
    sums: list[np.ndarray] = [np.bincount(joined % size, minlength=size), totals, *prices]
    counts, totals, crossings, rises, squares = np.reshape(sums, (len(sums), cycle.days, -1))
    hourly /= 1 + 2 * np.sqrt(2 / max(freedom, 1))  # only what chance cannot explain
    return SlotTotals(counts, totals, crossings, rises, squares, max(hourly, 1), max(daily, 1))


def _slot_exposures(
    form: JoiningForm, point: Floats, gaps: Gaps, clarity: Floats
) -> tuple[np.ndarray, Floats]:
    """Returns the slots that these gaps pass through, counted over all cycles, and each one's exposure.

    A price is taken to change at the slot with the greatest `clarity`, and among equals in the middle of the
    gap.
    """
    pieces, counts = gaps.cut()
    parts = gaps.take(pieces.stretch)
    off_centre = np.abs(pieces.offset / np.maximum(parts.length, 1e-300) - 0.5)
    merit = np.where(pieces.offset > 0, clarity[pieces.number % len(clarity)], 0) / (clarity.max() or 1)
    merit -= 1e-6 * off_centre
    is_best = merit == np.maximum.reduceat(merit, pieces.firsts)[pieces.stretch]
    change = np.maximum.reduceat(pieces.offset * is_best, pieces.firsts)[pieces.stretch]
    price = np.where(parts.repriced & (pieces.offset < change), parts.earlier_price, parts.price)
    quoted = parts.quoted - pieces.offset
    found = exposure(form, point, price, np.maximum(quoted, 0), pieces.length, counts)[0][0]
    found *= 1 if parts.drift is None else np.exp(parts.drift)
    numbers, which = np.unique(pieces.number, return_inverse=True)
    return numbers, np.bincount(which, found).astype(float)


def _dispersion(joined: np.ndarray, passed: np.ndarray, exposures: Floats, count: int) -> tuple[float, int]:
    """Returns the variance of the cells' counts over a Poisson's, and its degrees of freedom.

    Cells are numbered on through all cycles, `count` to each, and have the rate of their place in it.
    """
    cells, which = np.unique(passed, return_inverse=True)
    exposure, place = np.bincount(which, exposures), cells % count
    counts = np.bincount(np.searchsorted(cells, joined), minlength=len(cells))
    share = exposure / np.maximum(np.bincount(place, exposure)[place], 1e-300)
    expected = share * np.bincount(place, counts)[place]
    freedom = int(np.sum(expected > 0) - np.sum(np.bincount(place, counts) > 0))
    return (np.sum((counts - expected) ** 2) / (expected @ (1 - share)) if freedom > 0 else 1.0), freedom
