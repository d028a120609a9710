"""Recognising booked arrivals. The model cannot describe those, as its customers come at random."""

import numpy as np

from jaxqueue._fitting.observed.gaps import Gaps
from jaxqueue._logs.log import Floats, Log
from jaxqueue._logs.names import mentions
from jaxqueue._units import seconds_in

REGULAR = "the gaps between them are regular, and not exponential"

_SLOTS = (60, 45, 40, 30, 25, 20, 15, 12, 10, 5)  # the minutes between the times that may be booked
_BOOKED = "appointment|appt|scheduled?|reservation|cita|termin|rendez"
_MOST_ROWS = 20_000
_RUN = 6  # customers


def sign_of_bookings(log: Log, gaps: Gaps) -> str | None:
    """Returns words for what shows that the arrivals were booked, or None if nothing does."""
    column = log.columns.get("arrival", "").rpartition(" (")[0]
    if mentions(column, _BOOKED):
        return f"their column is {column!r}"
    if slot := _booked_slot(log):
        return f"they keep to multiples of {slot} minutes, and the ends of the services do not"
    if _are_regular(gaps.take(~gaps.closed)):
        return REGULAR
    return None


def are_too_steady(gaps: Gaps, expected: Floats) -> bool:
    """Returns whether runs of customers come far more steadily than a fit allows, though many find no wait.

    That shows bookings which are kept only roughly. `expected` has the customers whom the fit expects in each
    gap, which would be unit exponentials. Where nearly all wait, a wrong form of H could look the same.
    """
    lengths = expected[gaps.is_plain & gaps.is_finished]
    runs = lengths[: len(lengths) // _RUN * _RUN].reshape(-1, _RUN).sum(axis=1)
    if len(runs) < 20 or np.mean(gaps.wait == 0) < 0.35:
        return False
    return bool(_RUN * runs.var() / runs.mean() ** 2 < min(0.6, 1 - 4 * np.sqrt(2 / len(runs))))


def _booked_slot(log: Log) -> int | None:
    """Returns the minutes at whose multiples customers come, give or take a few, or None.

    If the services end at those multiples too, the times were only rounded.
    """
    if (seconds := seconds_in(log.unit)) is None:
        return None
    ends = log.arrival + log.service + (0 if log.wait is None else log.wait)
    arrivals, ends = (times[:_MOST_ROWS] * seconds / 60 for times in (log.arrival, ends))

    def concentration(minutes: Floats, slot: int) -> float:
        """Returns the mean resultant length: 1 if all times are at one point of a slot, and 0 if spread."""
        return float(np.abs(np.exp(2j * np.pi * (minutes % 1440) / slot).mean()))

    for slot in _SLOTS:
        found = concentration(arrivals, slot)
        is_telling = found > 0.4 and len(np.unique(arrivals // slot)) * found**2 > 10
        if is_telling and concentration(ends, slot) < 0.75 * found:
            return slot
    return None


def _are_regular(gaps: Gaps) -> bool:
    """Returns whether customers come at steadier intervals than the wait could make them.

    A full queue also spaces its customers evenly. But the time for which a server then stands free is still
    exponential, and its standard deviation no less than its mean.
    """
    idle = (gaps.length - gaps.quoted)[gaps.length > gaps.quoted]
    if len(gaps.length) < 30 or gaps.length.std() > 0.5 * gaps.length.mean():
        return False
    if len(idle) >= 30 and idle.std() < min(0.8, 1 - 3.5 / np.sqrt(len(idle))) * idle.mean():
        return True
    return bool(gaps.length.std() < 0.5 * np.diff(gaps.quoted).std())  # they take no notice of the queue
