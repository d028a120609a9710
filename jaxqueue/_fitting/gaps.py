"""A log as the likelihood sees it: the gaps between one customer's joining and the next one's."""

from typing import Any, NamedTuple

import numpy as np

from jaxqueue._logs.log import Floats


class Gaps(NamedTuple):
    """Each field has an entry for every customer but the first."""

    length: Floats
    quoted: Floats
    """The wait on offer as the gap begins."""
    earlier_price: Floats
    """What the customer paid who began the gap."""
    price: Floats
    """What the customer paid who ended it."""
    closed: np.ndarray
    """Whether the queue closed, at an unknown time in the gap. Its end then says nothing."""
    repriced: np.ndarray
    """Whether the price changed at an unknown time in the gap. If not, `price` ruled throughout."""

    @property
    def wait(self) -> Floats:
        """The wait on offer as the gap ends."""
        return np.maximum(self.quoted - self.length, 0)

    @property
    def is_plain(self) -> np.ndarray:
        return ~(self.closed | self.repriced)

    def take(self, rows: Any) -> "Gaps":
        return Gaps(*(field[rows] for field in self))


def gaps_of(arrival: Floats, quoted: Floats, price: Floats, sittings: np.ndarray) -> Gaps:
    """Prices are taken to change by the clock, unless they change with most customers."""
    closed = np.isin(np.arange(1, len(arrival)), sittings)
    changed = (np.diff(price) != 0) & ~closed
    by_clock = 2 * changed.sum() <= (~closed).sum()
    return Gaps(np.diff(arrival), quoted[:-1], price[:-1], price[1:], closed, changed & by_clock)
