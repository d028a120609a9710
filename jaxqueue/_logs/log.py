"""The `Log`: a record of the customers whom a queue served, and of those who gave up."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from jaxqueue._model.parameters import real

Floats = NDArray[np.float64]
Lines = NDArray[np.int64]


@dataclass(frozen=True, eq=False, kw_only=True)
class Abandoned:
    """The customers who gave up or were turned away before they were served, in order of arrival.

    Attributes:
        arrival: When each arrived, from the same origin and in the same unit as `Log.arrival`.
        waited: The time until each gave up: 0 if they balked, and NaN where the log does not tell.
        price: The price in each one's row, or NaN where it has none. None if the log has no prices.
        line: Each one's line in the file, numbered as in `Log.line`.
    """

    arrival: Floats
    waited: Floats
    price: Floats | None = None
    line: Lines


@dataclass(frozen=True, eq=False, kw_only=True)
class Log:
    """The customers who were served, in order of arrival. Ties are in order of service, or else of the file.

    Attributes:
        arrival: Seconds since midnight of the first day if `clock`, otherwise the file's own numbers.
        service: The length of each service.
        wait: From arrival to the start of service, as recorded, so possibly negative.
        price: What each customer paid, or NaN where a row does not say.
        tariff: The prices in force at each arrival, of shape (rows, entries).
        server: The label of each customer's server, as text.
        line: Each row's line in a text file or row in a sheet. Other sources count their rows from 1.
        clock: Whether the arrivals were clock times.
        weekday: The weekday of the first day, from 0 for Monday to 6, or None if the log does not tell.
        arrival_is_start: Whether the log tells only when each service began. Then `wait` is None.
        abandoned: Those whom the log marks as having given up, or None. They are also in `skipped`.
        unit: The unit of `arrival`, `service` and `wait`: "seconds" for clock times, the stated unit
            of plain numbers (such as "minutes"), or None if they state none.
        columns: For each role, the column that was taken and how it was read.
        skipped: For each reason, the lines that were left out. Empty rows are not counted.
        warnings: What is suspect among the rows that were used.
    """

    arrival: Floats
    service: Floats
    wait: Floats | None = None
    price: Floats | None = None
    tariff: Floats | None = None
    server: NDArray[np.object_] | None = None
    line: Lines
    clock: bool = False
    weekday: int | None = None
    arrival_is_start: bool = False
    abandoned: Abandoned | None = None
    unit: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    skipped: Mapping[str, Lines] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @property
    def rows_used(self) -> int:
        """The number of customers who were served."""
        return len(self.arrival)

    @property
    def rows_skipped(self) -> int:
        """The number of rows that were left out, for any reason."""
        return sum(len(lines) for lines in self.skipped.values())


def with_flat_price(log: Log, price: float | None) -> Log:
    """Returns the log in which everyone paid `price`, or the log unchanged if `price` is None."""
    if price is None:
        return log
    if log.price is not None:
        raise ValueError("--price is for a log without prices, and this one has them. Leave it out.")
    price, abandoned = real("--price", price, least=0), log.abandoned
    if abandoned is not None:
        abandoned = replace(abandoned, price=np.full(len(abandoned.line), price))
    return replace(log, price=np.full(log.rows_used, price), abandoned=abandoned)


def name_lines(lines: Lines, most: int = 5) -> str:
    """Returns line numbers for a message, as "line 4" or "lines 4, 9, 12, 20, 31 and 7 more"."""
    shown = ", ".join(map(str, np.sort(lines)[:most]))
    more = f" and {len(lines) - most:,} more" if len(lines) > most else ""
    return f"line {shown}" if len(lines) == 1 else f"lines {shown}{more}"
