"""Units of time: how long each is, which one a cycle implies, and how to print figures in a suitable one.

A scenario's unit is its `time_unit`. A log's is found while it is read, in `_logs/customers/times.py`, and
from then on the whole log is in `Log.unit`.
"""

import dataclasses
import math
from typing import Any, Self

HOUR, DAY = 3600.0, 86_400.0  # in seconds
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
SECONDS = {
    "nanoseconds": 1e-9,
    "microseconds": 1e-6,
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": HOUR,
    "days": DAY,
}
# The units in which people write the times of a queue as plain numbers, the likeliest first.
EVERYDAY_UNITS = ("hours", "minutes", "seconds", "days")

SECONDS_BY_SINGULAR = {
    name: SECONDS[f"{name}s"] for name in ("millisecond", "second", "minute", "hour", "day")
}


def seconds_in(unit: str | None) -> float | None:
    """Returns the length of a log's unit in seconds, or None if the log states no unit."""
    return SECONDS.get(unit or "")


def day_in(unit: str) -> float:
    """Returns the length of a day in this unit, such as 24 for "hours"."""
    return DAY / SECONDS[unit]


def unit_of_cycle(length: float) -> str | None:
    """Returns the everyday unit in which a day or a week has this length, such as "hours" for 24 or 168."""
    return next((unit for unit in EVERYDAY_UNITS if length in (day_in(unit), 7 * day_in(unit))), None)


def clock_time(seconds: float) -> str:
    """Returns a time of day, given in seconds since midnight, as "8:30"."""
    minutes = round(seconds / 60)
    return f"{minutes // 60}:{minutes % 60:02}"


def number(value: float, digits: int = 4) -> str:
    """Returns `value` with so many significant digits, or all of its whole part, and with no exponent.

    >>> number(10820.4), number(12.5), number(0.00004891)
    ('10,820', '12.5', '0.00004891')
    """
    if not 1e-9 < abs(value) < 1e15:
        return f"{value:.{digits}g}"
    text = f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def with_error(estimate: Any, factor: float = 1.0) -> str:
    """Returns an `Estimate` times `factor` as "12.61 ± 0.93", to two digits of its standard error."""
    value, error = factor * estimate.value, factor * (estimate.stderr or 0)
    if not error:
        return number(value, 6)
    if not 1e-9 < error < 1e15:
        return f"{value:.4g} ± {error:.2g}"
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:,.{decimals}f} ± {error:,.{decimals}f}"


@dataclasses.dataclass(frozen=True)
class PrintedUnit:
    """A unit of time in which to print. If the log's unit is unknown, it is that unit and has no name."""

    name: str = ""
    length: float = 1.0  # in the log's unit

    @property
    def plural(self) -> str:
        return f"{self.name}s" if self.name else ""

    @property
    def per(self) -> str:
        """The words that follow a rate, such as "an hour"."""
        return f"{'an' if self.name == 'hour' else 'a'} {self.name}" if self.name else "per unit time"


@dataclasses.dataclass(frozen=True)
class PrintedUnits:
    """The units in which one log's times, rates and prices are printed."""

    of_time: PrintedUnit = PrintedUnit()
    of_rate: PrintedUnit = PrintedUnit()
    of_price: PrintedUnit | None = None  # if the price is a rate for the time in service

    @classmethod
    def suiting(cls, unit: str | None, typical: float, *, price_is_rate: bool = False) -> Self:
        """Returns the units that suit a `typical` time, in a log whose times are in `unit`."""
        if (seconds := seconds_in(unit)) is None:
            return cls(of_price=PrintedUnit() if price_is_rate else None)
        units = {name: PrintedUnit(name, length / seconds) for name, length in SECONDS_BY_SINGULAR.items()}
        fitting = [one for one in units.values() if 2 * one.length <= typical]
        time = fitting[-1] if fitting else units["millisecond" if typical else "second"]
        rate = units[{"millisecond": "second", "day": "day"}.get(time.name, "hour")]
        return cls(time, rate, time if price_is_rate else None)

    def time(self, value: float, digits: int = 3) -> str:
        """Returns one of the log's times as text, such as "1.8 minutes"."""
        return f"{number(value / self.of_time.length, digits)} {self.of_time.plural}".rstrip()

    def rate(self, estimate: Any) -> str:
        """Returns the `Estimate` of a rate as text, such as "14.4 ± 1.5 an hour"."""
        return f"{with_error(estimate, self.of_rate.length)} {self.of_rate.per}"

    @property
    def price_factor(self) -> float:
        """The factor from the log's prices to the printed ones, which is 1 unless they are rates."""
        return self.of_price.length if self.of_price else 1.0

    def amount(self, price: float, digits: int = 4) -> str:
        """Returns a price as text, without its unit."""
        return number(price * self.price_factor, digits)

    def price(self, price: float, digits: int = 4) -> str:
        """Returns a price as text, followed by words such as "a minute" if it is a rate."""
        return self.amount(price, digits) + (f" {self.of_price.per}" if self.of_price else "")
