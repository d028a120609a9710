"""The posted rates behind bills that are a rate times the length of the service."""

import numpy as np

from jaxqueue._logs.log import Floats, Log
from jaxqueue._logs.rounding import coarsest_step, lattice_step
from jaxqueue._logs.units import SECONDS

_INCREMENTS = (60, 300, 360, 600, 900, 1800, 3600)  # in seconds; a bill may count each that has begun
_SHORTEST_SPELL, _LEAST_EXPLAINED, _TRIAL_ROWS = 4, 0.93, 5000


def billing_rates(log: Log) -> Floats | None:
    """For each customer the rate in force, if rates that rule for spells explain nearly all the bills."""
    assert log.price is not None
    blur = max(lattice_step(log.service), 1e-9 * float(log.service.mean()))
    cent = coarsest_step(log.price, 10.0 ** -np.arange(7))
    for increment in (0.0, *(x / SECONDS[log.unit] for x in _INCREMENTS if log.unit in SECONDS)):
        times = log.service + np.array([[blur], [0], [-blur]])
        times = np.ceil(times / increment - 1e-9) * increment if increment else times
        # The rates that each bill allows, as it and its time were rounded.
        low, high = (log.price - 0.51 * cent) / times[0], (log.price + 0.51 * cent) / np.maximum(times[2], 0)
        high = np.nan_to_num(high, nan=np.inf, posinf=np.inf)
        if _spells(low[:_TRIAL_ROWS], high[:_TRIAL_ROWS]) and (spells := _spells(low, high)):
            return _rates(log, spells, times[1], low, high)
    return None


def _spells(low: Floats, high: Floats) -> list[slice]:
    """The runs of rows that one rate explains, without the shortest; none if they leave out too many."""
    firsts, least, most = [0], -np.inf, np.inf
    for row, (a, b) in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
        least, most = max(least, a), min(most, b)
        if least > most:
            firsts.append(row)
            least, most = a, b
    ends = [*firsts[1:], len(low)]
    spells = [slice(a, b) for a, b in zip(firsts, ends, strict=True) if b - a >= _SHORTEST_SPELL]
    return spells if sum(s.stop - s.start for s in spells) >= _LEAST_EXPLAINED * len(low) else []


def _rates(log: Log, spells: list[slice], times: Floats, low: Floats, high: Floats) -> Floats | None:
    assert log.price is not None
    bills, lengths = (np.array([x[spell].sum() for spell in spells]) for x in (log.price, times))
    found, width = bills / lengths, float(np.median(1 - low / np.maximum(high, 1e-300)) / 2)
    if not width < 0.1:
        return None
    # Rates that differ by no more than rounding could make them are one rate.
    order = np.argsort(found)
    kinds = np.empty(len(found), int)
    kinds[order] = np.cumsum(np.append(0, np.diff(found[order]) > (0.005 + width) * found[order][1:]))
    found = (np.bincount(kinds, bills) / np.bincount(kinds, lengths))[kinds]

    rates, gaps = np.full(log.rows_used, found[0]), np.diff(log.arrival)
    firsts = [spell.start for spell in spells]
    for index in np.flatnonzero(np.diff(found)) + 1:
        # Short services may fit either rate. The change is then put in the longest gap among them.
        first = earliest = firsts[index]
        while earliest > firsts[index - 1] + 1 and low[earliest - 1] <= found[index] <= high[earliest - 1]:
            earliest -= 1
        firsts[index] = earliest + int(np.argmax(gaps[earliest - 1 : first]))
    rates[firsts[0] :] = np.repeat(found, np.diff(firsts, append=log.rows_used))
    return rates
