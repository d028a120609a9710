"""Where a log breaks off and resumes. Nobody joins a closed queue, and that is not balking."""

import numpy as np
from numpy.typing import NDArray

from jaxqueue._logs.derived.workload import quoted_after
from jaxqueue._logs.log import DAY, Floats, Lines, Log
from jaxqueue._model.parameters import real

_PEERS, _FEWEST_PEERS, _CHUNK = 32, 9, 65_536
# An exponential time exceeds this many upper quartiles of its peers about once in a billion.
_QUARTILES = 25.0


def sitting_starts(
    log: Log, servers: int, closed_after: float | None = None, quoted: Floats | None = None
) -> Lines:
    """The rows that open a sitting, starting with 0.

    The queue was closed if nobody arrived for longer than `closed_after`. Without that, it was closed
    if a server stood free far longer than the price explains, or through the hours that are always empty.
    A caller that has the wait on offer after each customer may give it as `quoted`.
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
    """For each gap, the upper quartile of its peers, or infinity if it has too few.

    The peers are the nearest in time at the same price, and else at the next higher prices.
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
    """The gaps that span the hours in which nobody ever comes, unless chance could have left those empty."""
    hours = np.sort(arrival % DAY)
    long_gaps = np.diff(hours, append=hours[0] + DAY)
    night = np.argmax(long_gaps)
    spans = np.diff((arrival - hours[night] - long_gaps[night] / 2) // DAY) > 0
    return spans & (spans.sum() >= 2) & (long_gaps[night] > max(DAY / 8, 25 * DAY / len(arrival)))
