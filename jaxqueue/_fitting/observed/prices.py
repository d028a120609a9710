"""The posted prices, which customers saw before they joined.

A column of bills does not tell them, unless each bill is a posted rate times the length of the service. Nor
does a menu, on which each customer saw several prices and the log has only the one that they chose.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxqueue._logs.derived.anomalies import price_outliers
from jaxqueue._logs.log import Floats, Log, name_lines, with_flat_price
from jaxqueue._logs.names import CURRENCY_WORDS, is_named
from jaxqueue._logs.rounding import coarsest_step, lattice_step
from jaxqueue._units import SECONDS

OFFER_OF_POSTED = " If each price really was on show from when the customer before joined, give --posted."

_FEWEST_ROWS = 20  # for scattered prices to be called bills
_LAGS = range(2, 17)  # the distances between customers that are compared with that of neighbours
_MOST_DISCOUNTS = 0.05  # of all rows
_LONGEST_BLANK = 8  # customers in a row without a price, during whom it may have changed

_INCREMENTS = (60, 300, 360, 600, 900, 1800, 3600)  # in seconds; a bill may count each that has begun
_SHORTEST_SPELL = 4  # customers in a row at one rate
_LEAST_EXPLAINED = 0.93  # the share of the bills that must lie in such spells
_MOST_ALIKE = 0.8  # the share of the services that may count the same number of increments
_TRIAL_ROWS = 5000  # each increment is tried on so many rows before it is tried on all


class PostedPrices(NamedTuple):
    """A log with its posted prices, and what was found out about its own column of prices."""

    log: Log
    """The log with the posted prices, or with no prices if those are unknown."""
    is_rate: bool = False
    """Whether the prices are per unit of time in service."""
    obstacle: str | None = None
    """Why the log's own prices cannot be used, in words for the user, or None if they can."""


def posted_prices(log: Log, price: float | None, posted: bool) -> PostedPrices:
    """Returns the log with the `price` that everyone paid, or with its own unless they are bills or a menu.

    Blanks, lone typos and discounts get their neighbours' price. With `posted`, the user says that prices
    which look like bills were on show. They are then kept, with an obstacle unless the log bears that out.
    """
    log = with_flat_price(_without_tariff(log), price)
    if log.price is None:
        return PostedPrices(log)

    def unusable(obstacle: str) -> PostedPrices:
        return PostedPrices(dataclasses.replace(log, price=None), obstacle=obstacle)

    if "menu" in log.columns:
        return unusable(_menu(log))
    if obstacle := missing_spells(log):
        return unusable(obstacle)
    log = with_blanks_filled(log)
    assert log.price is not None
    if _follows_service(log):
        if not posted and (rates := _billing_rates(log)) is not None:
            return PostedPrices(dataclasses.replace(log, price=rates), is_rate=True)
        obstacle = _bill("follows the service time", log)
        return PostedPrices(log, obstacle=obstacle) if posted else unusable(obstacle)
    # A single such row would outweigh all the others, and a real price rules for more than one customer.
    outliers = price_outliers(log.price)
    log = _with_neighbours_prices(
        log, outliers & ~np.roll(outliers, 1) & ~np.roll(outliers, -1), "for a typo"
    )
    prices = log.price
    assert prices is not None
    changed = np.diff(prices) != 0
    # A lone price differs from its two neighbours, which agree with each other.
    lone = np.pad(changed[1:] & (prices[2:] == prices[:-2]), 1)
    are_many = lone.sum() >= 3 and 2 * lone.sum() > 0.5 * changed.sum()
    if are_many and lone.mean() <= _MOST_DISCOUNTS and not (posted and _delays_customers(log)):
        return PostedPrices(_with_neighbours_prices(log, lone, "for a discount or an extra"))
    if len(prices) < _FEWEST_ROWS or not (are_many or _is_scattered(prices)):
        return PostedPrices(log)
    obstacle, may_be_posted = _bill("changes from one customer to the next", log), _delays_customers(log)
    if posted:
        doubt = "The log does not bear out --posted: dearer customers came as soon as their neighbours."
        return PostedPrices(log, obstacle=None if may_be_posted else f"{doubt} {obstacle}")
    return unusable(obstacle + OFFER_OF_POSTED * may_be_posted)


def _bill(reason: str, log: Log) -> str:
    """Returns the message for prices that are bills, given the `reason` for thinking so."""
    assert log.price is not None
    recurs = np.any([log.price[8:] == log.price[8 - lag : -lag] for lag in range(1, 9)], axis=0)
    menu = ", or their choice from a menu," if len(recurs) and recurs.mean() > 0.8 else ""
    return (
        f"The price {reason}, so it is each customer's bill{menu} and not one price that all saw before "
        "joining. If there is such a price, log it, and name its column with --price-column."
    )


def _menu(log: Log) -> str:
    """Returns the message for a log in which a column names each customer's choice from a menu."""
    return (
        f"Column {log.columns['menu']!r} shows a menu: customers choose among services at different prices. "
        "The model has one service at one price, and cannot tell how they would choose at others."
    )


def missing_spells(log: Log) -> str | None:
    """Returns a message if the price is blank for long enough that the neighbours do not tell it."""
    if log.price is None or not (blank := np.isnan(log.price)).any():
        return None
    ends_a_spell = np.convolve(blank, np.ones(_LONGEST_BLANK))[: len(blank)] == _LONGEST_BLANK
    if ends_a_spell.mean() <= 0.01:
        return None
    return (
        f"The price is missing for spells of customers, as on {name_lines(log.line[ends_a_spell])}. Fill it "
        "in, with 0 if it was free, or remove those days."
    )


def with_blanks_filled(log: Log) -> Log:
    """Returns the log with the price before in place of each that is missing, and a warning."""
    if log.price is None:
        return log
    return _with_neighbours_prices(log, np.isnan(log.price), "to be left out by mistake")


def _without_tariff(log: Log) -> Log:
    """Returns the log with a tariff of equal entries as its price. Any other tariff raises ValueError."""
    if log.tariff is None:
        return log
    if np.ptp(log.tariff, axis=1).any():
        raise ValueError(
            "This log was made under a tariff, and does not say at which waits its prices apply. "
            "fit needs prices that do not depend on the wait; advise can follow a tariff."
        )
    return dataclasses.replace(log, price=log.tariff[:, 0])


def _with_neighbours_prices(log: Log, wrong: np.ndarray, what: str) -> Log:
    """Returns the log with each `wrong` price replaced by the one before, and a warning."""
    if log.price is None or not wrong.any():
        return log
    right = np.flatnonzero(~wrong)
    mended = log.price[right[np.maximum(np.cumsum(~wrong) - 1, 0)]]
    note = f"The price on {name_lines(log.line[wrong])} was taken {what}, and its neighbour's used instead."
    return dataclasses.replace(log, price=mended, warnings=(*log.warnings, note))


def _ranks(values: Floats) -> Floats:
    """Returns the rank of each value, with ties sharing the middle of their ranks."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[which]


def _agreement(prices: Floats, others: Floats) -> tuple[float, int]:
    """Returns how much more often both move the same way than opposite ways, and how often both move."""
    ways = np.sign(np.diff(prices)) * np.sign(np.diff(others))
    return float(ways.sum()), int(np.count_nonzero(ways))


def _follows_service(log: Log) -> bool:
    """Returns whether, from one customer to the next, the price goes up and down with the service time.

    A few rows are enough if the column is named for a sum of money, and not for a price.
    """
    assert log.price is not None
    agreement, count = _agreement(log.price, log.service)
    if is_named(log.columns.get("price", ""), CURRENCY_WORDS) and agreement == log.rows_used - 1 >= 2:
        return True
    return agreement > max(0.25 * count, 4.5 * count**0.5)


def _delays_customers(log: Log) -> bool:
    """Returns whether a customer who paid more than their neighbour also took longer to come.

    That is so if the price was on show meanwhile, and not if it depends on what the customer bought.
    """
    assert log.price is not None
    agreement, count = _agreement(log.price[1:], np.diff(log.arrival))
    return agreement > 3.5 * count**0.5


def _is_scattered(prices: Floats) -> bool:
    """Returns whether neighbours' prices differ about as much as those of customers further apart.

    A learner's prices do not, even if they change with every customer, since its steps add up.
    """
    ranks = _ranks(prices)
    near, *far = (np.abs(ranks[lag:] - ranks[:-lag]).mean() for lag in (1, *_LAGS))
    return bool(np.count_nonzero(np.diff(prices)) > 4 and near > 0.7 * np.mean(far))


def _billing_rates(log: Log) -> Floats | None:
    """Returns each customer's rate per unit of service time, or None if rates do not explain the bills.

    A rate must rule for a spell of customers. Bills may count each increment of time that has begun.
    """
    assert log.price is not None
    blur = max(lattice_step(log.service), 1e-9 * float(log.service.mean()))
    cent = coarsest_step(log.price, 10.0 ** -np.arange(7))
    for increment in (0.0, *(x / SECONDS[log.unit] for x in _INCREMENTS if log.unit in SECONDS)):
        times = log.service + np.array([[blur], [0], [-blur]])
        times = np.ceil(times / increment - 1e-9) * increment if increment else times
        if increment and np.mean(times[1] == np.median(times[1])) > _MOST_ALIKE:
            break  # any flat price would pass for a rate
        # The rates that each bill allows, as it and its time were rounded.
        low, high = (log.price - 0.51 * cent) / times[0], (log.price + 0.51 * cent) / np.maximum(times[2], 0)
        high = np.nan_to_num(high, nan=np.inf, posinf=np.inf)
        if _constant_rate_spells(low[:_TRIAL_ROWS], high[:_TRIAL_ROWS]) and (
            spells := _constant_rate_spells(low, high)
        ):
            return _rates_in_force(log, spells, times[1], low, high)
    return None


def _constant_rate_spells(low: Floats, high: Floats) -> list[slice]:
    """Returns the runs of rows in which one rate lies between each row's `low` and `high`.

    Short runs are left out. If that leaves out too many rows, no runs are returned.
    """
    firsts, least, most = [0], -np.inf, np.inf
    for row, (a, b) in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
        least, most = max(least, a), min(most, b)
        if least > most:
            firsts.append(row)
            least, most = a, b
    ends = [*firsts[1:], len(low)]
    spells = [slice(a, b) for a, b in zip(firsts, ends, strict=True) if b - a >= _SHORTEST_SPELL]
    return spells if sum(s.stop - s.start for s in spells) >= _LEAST_EXPLAINED * len(low) else []


def _rates_in_force(log: Log, spells: list[slice], times: Floats, low: Floats, high: Floats) -> Floats | None:
    """Returns each customer's rate given the `spells`, or None if rounding leaves the rates too vague."""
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
