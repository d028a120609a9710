"""A log as the likelihood sees it: the gaps from one recorded customer's arrival to the next one's."""

import enum
from typing import Any, NamedTuple

import numpy as np

from jaxqueue._fitting.cycle import CLOSED, CONSTANT, PeriodPattern, PeriodPieces
from jaxqueue._logs.log import Floats


class Recorded(enum.Enum):
    """Which of the potential customers a log holds."""

    SERVED = enum.auto()
    WILLING = enum.auto()  # all who would have joined with no wait
    EVERYONE = enum.auto()


class Departures(NamedTuple):
    """When customers left, from which the number in the system at any time follows."""

    times: Floats
    """The times in order, between -inf and inf."""

    def until(self, times: Floats) -> np.ndarray:
        """Returns how many had left by each of these times."""
        return np.searchsorted(self.times, times, "right") - 1


class Gaps(NamedTuple):
    """The gaps between successive arrivals. Each array has an entry for every customer but the first."""

    start: Floats
    length: Floats
    quoted: Floats
    """The wait on offer as the gap begins."""
    earlier_price: Floats
    """The price paid by the customer who began the gap."""
    price: Floats
    """The price paid by the customer who ended the gap."""
    closed: np.ndarray
    """Whether the queue closed at an unknown time in the gap, so that the gap's end says nothing."""
    repriced: np.ndarray
    """Whether the price changed at an unknown time in the gap.

    If not, it changed at the last of `price_starts` in the gap, or else `price` ruled throughout.
    """
    periods: PeriodPattern = CONSTANT
    """The periods by which the arrival rate changes."""
    price_starts: tuple[bool, ...] = (False,)
    """For each period, whether a price that changes around its start is taken to change just then."""
    skips_openings: bool = False
    """Whether a gap counts only until its periods close, so that each opening's first customer is a given."""
    recorded: Recorded = Recorded.SERVED
    """Which of the potential customers end a gap."""
    patience: Floats | None = None
    """If more than the served are recorded: the least and the most that each customer would have waited.
    The least is -inf for one who may have refused the price."""
    drift: Floats | None = None
    """The log of the level of demand in each gap over its level at the log's end, if that was fitted."""
    joined: np.ndarray | None = None
    """If the number in the system matters: how many had joined as each gap began."""
    departures: Departures | None = None
    """If the number in the system matters: when they left."""

    @property
    def wait(self) -> Floats:
        """The wait on offer as the gap ends."""
        return np.maximum(self.quoted - self.length, 0)

    @property
    def is_plain(self) -> np.ndarray:
        """A mask of the gaps in which neither a closing nor a change of price came at an unknown time."""
        return ~(self.closed | self.repriced)

    @property
    def level(self) -> np.ndarray:
        """The index of the arrival rate (the level) of the period in which each gap ends."""
        return self.periods.level_at(self.start + self.length)

    @property
    def spans_closed_hours(self) -> np.ndarray:
        """A mask of the gaps in which a closed period starts."""
        return self.periods.enters(self.start, self.length, ~self.periods.is_open)

    @property
    def turns(self) -> np.ndarray:
        """A mask of the gaps that contain the start of a period at which the price is taken to change."""
        return self.periods.enters(self.start, self.length, np.array(self.price_starts))

    @property
    def is_finished(self) -> np.ndarray:
        """A mask of the gaps whose last customer counts in the likelihood, unlike a stray in closed hours."""
        skipped = self.spans_closed_hours if self.skips_openings else False
        return ~(self.closed | (self.level == CLOSED) | skipped)

    def count_after(self, time: Floats | float) -> np.ndarray:
        """Returns the number in the system so long after each gap began, or 0 if that is not followed."""
        if self.joined is None or self.departures is None:
            return np.zeros(len(self.start), int)
        return np.maximum(self.joined - self.departures.until(self.start + time), 0)

    def following(self, departures: Departures | None) -> "Gaps":
        """Returns a log's gaps with the number in the system followed through these departures, or not."""
        joined = None if departures is None else np.arange(1, len(self.start) + 1)
        return self._replace(joined=joined, departures=departures)

    def cut(self) -> tuple[PeriodPieces, np.ndarray]:
        """Cuts the gaps wherever a period starts or someone leaves, and returns each piece's count too.

        The count is the number in the system. If that is not followed, it is 0 and makes no cuts.
        """
        whole = self.periods.cut(self.start, self.length)
        if self.joined is None or self.departures is None:
            return whole, np.zeros(len(whole.length), int)
        begins = self.start[whole.stretch] + whole.offset
        first = self.departures.until(begins)
        parts = self.departures.until(begins + whole.length) - first + 1
        parent, firsts = np.repeat(np.arange(len(parts)), parts), np.cumsum(parts) - parts
        gone = first[parent] + np.arange(len(parent)) - firsts[parent]
        offset, end = np.clip(
            self.departures.times[np.stack([gone, gone + 1])] - begins[parent], 0, whole.length[parent]
        )
        stretch = whole.stretch[parent]
        pieces = PeriodPieces(
            stretch, whole.number[parent], whole.offset[parent] + offset, end - offset, firsts[whole.firsts]
        )
        return pieces, np.maximum(self.joined[stretch] - gone, 0)

    def take(self, rows: Any) -> "Gaps":
        """Returns the gaps at these indices, or in this mask."""
        arrays = {name: x[rows] for name, x in self._asdict().items() if isinstance(x, np.ndarray)}
        return self._replace(**arrays)

    def reopened(self, chosen: np.ndarray) -> "Gaps":
        """Returns a copy that counts the `chosen` closed gaps as open time."""
        changed = chosen & (self.price != self.earlier_price)
        return self._replace(closed=self.closed & ~chosen, repriced=self.repriced | changed)

    def within(self, periods: PeriodPattern) -> "Gaps":
        """Returns a copy with these periods, dating a price change to a period's start where that is usual.

        An opening, the time between two closed periods, leaves no trace of its price if nobody came. Where
        many openings have just one customer, others probably had none, and the time until an opening's first
        customer would be too short for its price. The copy then sets `skips_openings`, to leave that out.
        """
        opens = periods.enters(self.start, self.length, ~periods.is_open)
        is_sparse = np.sum(opens[1:] & opens[:-1]) > 0.02 * opens.sum() and np.ptp(self.price) > 0
        turns = ~periods.is_open
        if len(turns) > 1 and (repriced := self.repriced & ~opens).any():
            passes, changes = (periods.passes(self.start, self.length, x) for x in (~self.closed, repriced))
            # Of two starts that one gap often holds, the price changes at the one that more changes pass.
            is_near = periods.lengths < np.median(self.length[repriced])
            beaten = is_near & (np.roll(changes, -1) > changes)
            beaten |= np.roll(is_near, 1) & (np.roll(changes, 1) > changes)
            turns |= (changes > np.maximum(0.5 * passes, 2)) & ~beaten
        return self._replace(
            periods=periods,
            repriced=self.repriced & ~periods.enters(self.start, self.length, turns),
            price_starts=tuple(turns.tolist()),
            skips_openings=bool(is_sparse),
        )


def gaps_of(arrival: Floats, quoted: Floats, price: Floats, sittings: np.ndarray) -> Gaps:
    """Returns the gaps between these arrivals. `sittings` are the rows of the first arrivals after closures.

    Prices are taken to change by the clock, at unknown times, unless they change with most customers.
    """
    closed = np.isin(np.arange(1, len(arrival)), sittings)
    changed = (np.diff(price) != 0) & ~closed
    by_clock = 2 * changed.sum() <= (~closed).sum()
    return Gaps(
        arrival[:-1], np.diff(arrival), quoted[:-1], price[:-1], price[1:], closed, changed & by_clock
    )


def departures_of(arrival: Floats, wait: Floats | None, service: Floats, step: float) -> Departures:
    """Returns these customers' departures, in a log whose times were rounded to this `step`.

    One who leaves as another arrives is taken to leave first, and so half a step before the time noted.
    """
    times = np.sort(arrival + (0 if wait is None else np.maximum(wait, 0)) + service) - step / 2
    return Departures(np.concatenate([[-np.inf], times, [np.inf]]))
