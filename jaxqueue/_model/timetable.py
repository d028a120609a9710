"""An arrival rate or a price that follows the clock, and the periods in which both stay the same."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqueue._model.parameters import Module, Parameter, is_traced, real, refuse_own_call

MOST_STARTS = 672  # the quarter hours of a week
_ROUNDING = 1e-12  # of the cycle: times that are closer are the same


class Timetable(Module):
    """A value for each period of a repeating cycle: an arrival rate, or a price.

    Each value holds from its start until the next, and the last until the first start comes round again.
    An arrival rate of 0 means closed. The values are the pytree's only leaf; the times are fixed.

    Examples:
        >>> rush = Timetable(cycle=24, starts=[8, 11, 14, 20], values=[12, 90, 20, 0])
        >>> print(rush([7.5, 12, 24 + 15]))
        [ 0. 90. 20.]
    """

    cycle: float = eqx.field(static=True)
    starts: tuple[float, ...] = eqx.field(static=True)
    values: Parameter

    def __init__(
        self, cycle: float, starts: ArrayLike | Sequence[float], values: ArrayLike | Sequence[float]
    ) -> None:
        refuse_own_call(self, "Timetable")
        if is_traced(cycle, starts):
            raise ValueError("A timetable's cycle and starts cannot be traced. Give them as plain numbers.")
        self.cycle = float(real("cycle", cycle, above=0))
        self.starts, self.values = (
            _checked_starts(starts, self.cycle),
            real("values", values, least=0, ndim=1),
        )
        if self.values.shape != (len(self.starts),):
            raise ValueError(
                f"A timetable needs one value for each of its {len(self.starts)} starts; "
                f"got {self.values.size}."
            )

    def __call__(self, time: ArrayLike | Sequence[float]) -> Array:
        """Returns the value in force at this time, counted from the beginning of any cycle."""
        phase = jnp.asarray(time, float) % self.cycle
        value = jnp.asarray(self.values)[jnp.searchsorted(jnp.array(self.starts), phase, side="right") - 1]
        return jnp.where(jnp.isnan(phase), jnp.nan, value)


def _checked_starts(starts: Any, cycle: float) -> tuple[float, ...]:
    times = real("starts", starts, ndim=1)
    if times.size > MOST_STARTS:
        raise ValueError(f"A timetable may have at most {MOST_STARTS} starts; got {times.size}.")
    if (outside := times[(times < 0) | (times >= cycle)]).size:
        mend = f" Write {cycle:g} as 0, and put it first." if outside[0] == cycle else ""
        raise ValueError(
            f"starts must lie inside the cycle, from 0 to just before {cycle:g}; got {outside[0]:g}.{mend}"
        )
    if (wrong := np.flatnonzero(np.diff(times) <= 0)).size:
        raise ValueError(
            f"starts must be in rising order, but {times[wrong[0] + 1]:g} follows {times[wrong[0]]:g}. "
            "Sort them with their values: the last value lasts until the first start."
        )
    return tuple(times.tolist())


def values_of(amount: Any) -> Parameter:
    """Returns a timetable's values, or a constant as it is."""
    return amount.values if isinstance(amount, Timetable) else amount


@dataclasses.dataclass(frozen=True)
class Periods:
    """The stretches of a cycle in which neither the arrival rate nor the price changes."""

    cycle: float
    starts: tuple[float, ...]
    rate_index: tuple[int, ...]  # which of the rate's values holds in each
    price_index: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def lengths(self) -> np.ndarray:
        """How long each period lasts."""
        return np.subtract((*self.starts[1:], self.starts[0] + self.cycle), self.starts)

    @property
    def offsets(self) -> np.ndarray:
        """How long after the first period each one starts."""
        return np.subtract(self.starts, self.starts[0])

    @property
    def shares(self) -> np.ndarray:
        """Each period's share of the cycle."""
        return self.lengths / self.cycle

    def rates(self, rate: Any) -> Parameter:
        """Returns each period's arrival rate, from a timetable or a constant."""
        return _spread(rate, self.rate_index)

    def prices(self, price: Any) -> Parameter:
        """Returns each period's price, from a timetable or a flat price."""
        return _spread(price, self.price_index)

    def by_price(self, amounts: np.ndarray) -> np.ndarray:
        """Adds up an amount for each period into one for each of the price's entries."""
        return np.bincount(self.price_index, amounts)

    def split(self, times: Sequence[float]) -> "Periods":
        """Returns the same cycle, with periods that also start at these times."""
        starts = _distinct(np.append(self.starts, times), self.cycle)
        old = self.at(starts + _ROUNDING * self.cycle)
        rate_index, price_index = (
            tuple(np.array(x)[old].tolist()) for x in (self.rate_index, self.price_index)
        )
        return Periods(self.cycle, tuple(starts.tolist()), rate_index, price_index)

    def at(self, time: Any) -> Any:
        """Returns the number of the period in which each of these times lies, in NumPy."""
        return (np.searchsorted(self.starts, np.asarray(time) % self.cycle, side="right") - 1) % len(self)

    def time_in_each(self, time: Any, horizon: Any) -> Any:
        """Returns how much of the time from `time` to `time + horizon` falls in each period."""
        numpy: Any = jnp if is_traced(time, horizon) else np

        def until(end: Any) -> Any:
            cycles, rest = numpy.divmod(end, self.cycle)
            return cycles * self.lengths + numpy.clip(rest - self.offsets, 0, self.lengths)

        start = (time - self.starts[0]) % self.cycle
        return until(start + horizon) - until(start)


def _spread(amount: Any, index: tuple[int, ...]) -> Parameter:
    values = values_of(amount)
    return (jnp if is_traced(values) else np).ravel(values)[np.array(index)]


def periods_of(rate: Any, price: Any) -> Periods | None:
    """Returns the periods of a rate and a price together, or None if neither is a timetable.

    If both are, the longer cycle must be a whole multiple of the other.
    """
    clocks = [(x.cycle, x.starts) if isinstance(x, Timetable) else None for x in (rate, price)]
    return _merged(*clocks) if any(clocks) else None


def periods_over(rate: Any, price: Any) -> Periods:
    """Returns the periods of any queue. A constant one is a single period, whose length means nothing."""
    return periods_of(rate, price) or Periods(1.0, (0.0,), (0,), (0,))


@functools.lru_cache(maxsize=64)
def _merged(*clocks: tuple[float, tuple[float, ...]] | None) -> Periods:
    """Returns the periods of the rate's clock and the price's. Each is a cycle with its starts, or None."""
    cycle = max(clock[0] for clock in clocks if clock)
    repeated = [None if clock is None else _repeated(*clock, cycle) for clock in clocks]
    starts = _distinct(np.concatenate([times for times in repeated if times is not None]), cycle)
    rate_index, price_index = (
        np.zeros(starts.size, int)
        if clock is None or times is None
        else (np.searchsorted(times, starts + _ROUNDING * cycle, side="right") - 1) % len(clock[1])
        for clock, times in zip(clocks, repeated, strict=True)
    )
    return Periods(cycle, tuple(starts.tolist()), tuple(rate_index.tolist()), tuple(price_index.tolist()))


def _distinct(times: np.ndarray, cycle: float) -> np.ndarray:
    """Returns the times in order, without those that only rounding tells from the one before."""
    times = np.sort(times)
    return times[np.diff(times, prepend=-np.inf) > _ROUNDING * cycle]


def _repeated(own: float, starts: tuple[float, ...], cycle: float) -> np.ndarray:
    """Returns these starts, repeated over as many of their `own` cycles as fill the longer `cycle`."""
    count = round(cycle / own)
    if abs(count * own - cycle) > _ROUNDING * cycle or count * len(starts) > MOST_STARTS:
        raise ValueError(
            f"The arrival rate and the price have the cycles {own:g} and {cycle:g}. Make them the same, or "
            f"one a whole multiple of the other, with at most {MOST_STARTS} starts in the longer."
        )
    return (own * np.arange(count)[:, None] + starts).ravel()


def charged_while_open(periods: Periods, rate: Any, price: Any) -> Parameter:
    """Returns each period's price. A closed one gets an open one's, so H is read only where it is used."""
    rates, prices = periods.rates(rate), periods.prices(price)
    numpy = jnp if is_traced(rates, prices) else np
    return numpy.where(rates > 0, prices, numpy.asarray(prices)[numpy.argmax(rates)])


def mean_value(amount: Any) -> Parameter:
    """Returns a timetable's mean over its cycle, or a constant as it is."""
    periods = periods_of(amount, None)
    return amount if periods is None else amount.values @ periods.shares
