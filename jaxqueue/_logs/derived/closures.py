"""When the queue was closed. Nobody joins a closed queue, and that must not be taken for balking.

A time counts as closed if too many customers should have come in it for chance to have brought none. The
rules differ in what says how many should have come:

- With no model yet, `sitting_starts` compares each gap with its neighbours, and with the other days.
- With a model of demand, `most_expected_while_open` is the limit on what it may expect in a gap.
- For a learner that works in cycles, `are_closed_cycles` compares whole cycles.

Hours that are closed every day are periods of the fitted timetable: see `_fitting/periods/closed_hours.py`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxqueue._logs.derived.workload import quoted_after
from jaxqueue._logs.log import Floats, Lines, Log
from jaxqueue._model.parameters import real
from jaxqueue._units import DAY

SHORTEST_NIGHT = 1 / 8  # of a day; a shorter time with nobody there is not taken for the night

_MOST_EXPECTED_IN_A_CYCLE = 10  # customers; a cycle that should have had as many, and had none, was closed
_PEERS, _FEWEST_PEERS = 32, 9  # the gaps with which each gap is compared
_CHUNK = 65_536  # gaps whose peers are sorted at once, which bounds the memory
# An exponential time exceeds this many upper quartiles of its peers about once in a billion.
_QUARTILES = 25.0


def sitting_starts(
    log: Log, servers: int, closed_after: float | None = None, quoted: Floats | None = None
) -> Lines:
    """Returns the rows that open a sitting, a stretch in which the queue was open. The first is row 0.

    The queue was closed if nobody arrived for longer than `closed_after`. Without that, it was closed if a
    server stood free far longer than the price explains, or through the hours that are always empty. A caller
    that has the wait on offer after each customer may give it as `quoted`.
    """
    gaps = np.diff(log.arrival)
    if closed_after is not None:
        closed = gaps > real("--closed-after", closed_after, above=0)
    else:
        quoted = quoted_after(log.arrival, log.service, servers, log.wait) if quoted is None else quoted
        idle = gaps - quoted[:-1]
        usual = _usual_gaps(gaps, np.zeros(log.rows_used) if log.price is None else log.price)
        closed = (idle > _QUARTILES * usual) | (log.clock & _spans_the_night(log.arrival))
    return np.append(0, np.flatnonzero(closed) + 1)


def _usual_gaps(gaps: Floats, price: Floats) -> Floats:
    """Returns for each gap between arrivals the upper quartile of its peers, or infinity with too few peers.

    The peers are the nearest gaps in time at the same price, and then those at the next higher prices.
    """
    order = np.flatnonzero(gaps > 0)
    order = order[np.argsort(price[1:][order], kind="stable")]
    prices, lengths = price[1:][order], gaps[order]
    quartiles = np.full(len(order) + 1, np.inf)  # of the peers from each rank on
    for first in range(0, len(order) - _PEERS + 1, _CHUNK):
        windows = np.lib.stride_tricks.sliding_window_view(
            lengths[first : first + _CHUNK + _PEERS - 1], _PEERS
        )
        quartiles[first : first + len(windows)] = np.sort(windows, axis=1)[:, 3 * _PEERS // 4]
    for first in range(max(len(order) - _PEERS + 1, 0), len(order) - _FEWEST_PEERS + 1):
        quartiles[first] = 3 * np.quantile(lengths[first:], 0.75)  # few peers, so a wider margin

    dearer = np.maximum(price[:-1], price[1:])  # either may have ruled
    rank = np.zeros(len(gaps), int)
    rank[order] = np.minimum(np.arange(len(order)) - _PEERS // 2, len(order) - _PEERS)
    return quartiles[np.maximum(rank, np.searchsorted(prices, dearer - 0.01 * np.abs(dearer)))]


def _spans_the_night(arrival: Floats) -> NDArray[np.bool_]:
    """Returns which gaps between clock times span the `daily_lull`, unless that is empty by chance."""
    lull = daily_lull(arrival, DAY)
    spans = np.diff((arrival - lull.middle) // DAY) > 0
    return spans & (spans.sum() >= 2) & (lull.length > max(SHORTEST_NIGHT * DAY, 25 * DAY / len(arrival)))


class Lull(NamedTuple):
    """A stretch of the day in which nobody arrives on any day."""

    start: float
    length: float
    spans_midnight: bool

    @property
    def middle(self) -> float:
        return self.start + self.length / 2


def daily_lull(arrival: Floats, day: float) -> Lull:
    """Returns the longest stretch of the day in which nobody ever arrives, for a `day` in the log's unit."""
    times = np.sort(arrival % day)
    gaps = np.diff(times, append=times[0] + day)
    longest = int(np.argmax(gaps))
    return Lull(times[longest], gaps[longest], spans_midnight=longest == len(gaps) - 1)


def most_expected_while_open(gaps: int, margin: float = 6.0) -> float:
    """Returns how many customers may be expected in a gap that had none, before it counts as closed.

    While the queue is open, the number expected in each gap is a unit exponential. The largest of so many
    `gaps` exceeds log(gaps) + `margin` with a chance of about exp(-margin).
    """
    return np.log(gaps) + margin


def are_closed_cycles(cycles: Floats, counts: np.ndarray) -> NDArray[np.bool_]:
    """Returns, for each two successive cycles with customers, whether the queue closed for cycles between.

    The threshold is fixed, unlike `most_expected_while_open`. A learner is replayed over a log that grows,
    and its past must not change when rows are added.

    Args:
        cycles: The ascending numbers of the cycles in which someone came.
        counts: How many came in each.
    """
    return (np.diff(cycles) > 1) & (np.minimum(counts[1:], counts[:-1]) >= _MOST_EXPECTED_IN_A_CYCLE)


def may_be_over(still_expected: float) -> bool:
    """Returns whether a log's last cycle may have ended, given how many usually come in the rest of one."""
    return still_expected < 0.7 * _MOST_EXPECTED_IN_A_CYCLE
