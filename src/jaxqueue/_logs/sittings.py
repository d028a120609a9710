"""Where a log breaks off and resumes. Nobody joins a closed queue, and that is not balking."""

import numpy as np
from numpy.typing import NDArray

from jaxqueue._logs.log import DAY, Floats, Lines, Log
from jaxqueue._logs.workload import quoted_after
from jaxqueue._model.parameters import real

_PEERS, _FEWEST_PEERS = 31, 8
# An exponential time exceeds this many upper quartiles of 31 others once in a billion.
_QUARTILES = 25.0


def sitting_starts(log: Log, servers: int, closed_after: float | None = None) -> Lines:
    """The rows that open a sitting, starting with 0.

    The queue was closed if nobody arrived for longer than `closed_after`. Without that, it was closed
    if a server stood free far longer than the price explains, or through the hours that are always empty.
    """
    gaps = np.diff(log.arrival)
    if closed_after is not None:
        closed = gaps > real("--closed-after", closed_after, above=0)
    else:
        idle = gaps - quoted_after(log.arrival, log.service, servers, log.wait)[:-1]
        price = np.zeros(len(gaps)) if log.price is None else np.maximum(log.price[:-1], log.price[1:])
        closed = _too_long(gaps, idle, price) | (log.clock & _overnight(log.arrival))
    return np.append(0, np.flatnonzero(closed) + 1)


def _too_long(gaps: Floats, idle: Floats, price: Floats) -> NDArray[np.bool_]:
    """Judge each gap by the next ones in order of price and then time, which are no shorter by nature."""
    closed = np.zeros(len(gaps), bool)
    order = np.flatnonzero(gaps > 0)
    order = order[np.argsort(price[order], kind="stable")]
    prices, lengths = price[order], gaps[order]
    if len(order) <= _FEWEST_PEERS:
        return closed
    windows = np.lib.stride_tricks.sliding_window_view(lengths, min(_PEERS + 1, len(order)))
    rank = np.flatnonzero(idle[order] > _QUARTILES * lengths.min())
    cheapest = np.searchsorted(prices, prices[rank] - 0.01 * np.abs(prices[rank]))
    first = np.maximum(rank - _PEERS // 2, cheapest)
    usual = _upper_quartiles(windows, np.minimum(first, len(windows) - 1))
    for few in np.flatnonzero(cheapest >= len(windows)):  # the highest prices have fewer peers
        peers = lengths[cheapest[few] :]
        usual[few] = 3 * np.quantile(peers, 0.75) if len(peers) > _FEWEST_PEERS else np.inf
    closed[order[rank]] = idle[order[rank]] > _QUARTILES * usual
    return closed


def _upper_quartiles(windows: Floats, rows: Lines) -> Floats:
    parts = np.array_split(rows, len(rows) // 65_536 + 1)
    rank = 3 * (windows.shape[1] - 1) // 4
    return np.concatenate([np.partition(windows[part], rank, axis=1)[:, rank] for part in parts])


def _overnight(arrival: Floats) -> NDArray[np.bool_]:
    """The gaps that span the hours in which nobody ever comes, unless chance could have left those empty."""
    hours = np.sort(arrival % DAY)
    lulls = np.diff(hours, append=hours[0] + DAY)
    night = np.argmax(lulls)
    spans = np.diff((arrival - hours[night] - lulls[night] / 2) // DAY) > 0
    return spans & (spans.sum() >= 2) & (lulls[night] > max(DAY / 8, 25 * DAY / len(arrival)))
