"""The record of the customers whom a queue served."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from jaxqueue._model.parameters import real

Floats = NDArray[np.float64]
Lines = NDArray[np.int64]

DAY = 86_400.0  # in seconds


@dataclass(frozen=True, eq=False, kw_only=True)
class Log:
    """Served customers in order of arrival; ties are in order of service, or else as in the file.

    Attributes:
        arrival: Seconds since midnight of the first day if `clock`, otherwise the file's own numbers.
        service: The length of each service.
        wait: From arrival to the start of service, as recorded, so possibly negative.
        price: What each customer paid.
        tariff: The prices in force at each arrival, of shape (rows, entries).
        server: The label of each customer's server, as text.
        line: Each row's line in a text file or row in a sheet. Other sources count their rows from 1.
        clock: Whether the arrivals were clock times.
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
    unit: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    skipped: Mapping[str, Lines] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @property
    def rows_used(self) -> int:
        return len(self.arrival)

    @property
    def rows_skipped(self) -> int:
        return sum(len(lines) for lines in self.skipped.values())


def priced(log: Log, price: float | None) -> Log:
    """The log in which everyone paid `price`, if that is given."""
    if price is None:
        return log
    if log.price is not None:
        raise ValueError("--price is for a log without prices, and this one has them. Leave it out.")
    return replace(log, price=np.full(log.rows_used, real("--price", price, least=0)))


def name_lines(lines: Lines, most: int = 5) -> str:
    """Line numbers for a message: "line 4", or "lines 4, 9, 12, 20, 31 and 7 more"."""
    shown = ", ".join(map(str, np.sort(lines)[:most]))
    more = f" and {len(lines) - most:,} more" if len(lines) > most else ""
    return f"line {shown}" if len(lines) == 1 else f"lines {shown}{more}"
