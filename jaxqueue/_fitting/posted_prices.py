"""The prices that customers saw before they joined. A column of bills does not tell those."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxqueue._fitting.billing_rate import billing_rates
from jaxqueue._logs.derived.anomalies import price_outliers
from jaxqueue._logs.log import Floats, Log, name_lines, with_flat_price

_FEWEST_ROWS, _LAGS = 20, range(2, 17)
_MOST_DISCOUNTS = 0.05  # of all rows


class Posted(NamedTuple):
    log: Log
    """With the posted prices, or with none."""
    is_rate: bool = False
    """Whether they are per unit of time in service."""
    bill: str | None = None
    """Why the log's own prices were taken for bills and dropped."""


def posted_prices(log: Log, price: float | None, posted: bool) -> Posted:
    """The log with the `price` that everyone paid, or with its own unless they look like bills."""
    log = with_flat_price(_without_tariff(log), price)
    if log.price is None:
        return Posted(log)
    if not posted and _follows_service(log.price, log.service):
        if (rates := billing_rates(log)) is not None:
            return Posted(dataclasses.replace(log, price=rates), is_rate=True)
        return Posted(dataclasses.replace(log, price=None), bill="follows the service time")
    # A single such row would outweigh all the others, and a real price rules for more than one customer.
    outliers = price_outliers(prices := log.price)
    log = _mended(log, outliers & ~np.roll(outliers, 1) & ~np.roll(outliers, -1), "a typo")
    if posted:
        return Posted(log)
    prices = prices if log.price is None else log.price
    changed = np.diff(prices) != 0
    lone = np.pad(changed[1:] & (prices[2:] == prices[:-2]), 1)
    are_many = lone.sum() >= 3 and 2 * lone.sum() > 0.5 * changed.sum()
    if are_many and lone.mean() <= _MOST_DISCOUNTS:
        return Posted(_mended(log, lone, "a discount or an extra"))
    if len(prices) >= _FEWEST_ROWS and (are_many or _is_scattered(prices)):
        return Posted(dataclasses.replace(log, price=None), bill="changes from one customer to the next")
    return Posted(log)


def _without_tariff(log: Log) -> Log:
    if log.tariff is None:
        return log
    if np.ptp(log.tariff, axis=1).any():
        raise ValueError(
            "This log was made under a tariff, and does not say at which waits its prices apply. "
            "fit needs prices that do not depend on the wait; advise can follow a tariff."
        )
    return dataclasses.replace(log, price=log.tariff[:, 0])


def _mended(log: Log, wrong: np.ndarray, what: str) -> Log:
    if log.price is None or not wrong.any():
        return log
    right = np.flatnonzero(~wrong)
    mended = log.price[right[np.maximum(np.cumsum(~wrong) - 1, 0)]]
    note = (
        f"The price on {name_lines(log.line[wrong])} was taken for {what}, and its neighbour's used instead."
    )
    return dataclasses.replace(log, price=mended, warnings=(*log.warnings, note))


def _ranks(values: Floats) -> Floats:
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[which]


def _follows_service(prices: Floats, services: Floats) -> bool:
    """Whether, from one customer to the next, the price goes up and down with the service time."""
    ways = np.sign(np.diff(prices)) * np.sign(np.diff(services))
    agreement, count = ways.sum(), np.count_nonzero(ways)
    return bool(agreement > max(0.25 * count, 4.5 * np.sqrt(count)))


def _is_scattered(prices: Floats) -> bool:
    """Whether neighbours differ about as much as customers further apart. A learner's steps add up."""
    ranks = _ranks(prices)
    near, *far = (np.abs(ranks[lag:] - ranks[:-lag]).mean() for lag in (1, *_LAGS))
    return bool(np.count_nonzero(np.diff(prices)) > 4 and near > 0.7 * np.mean(far))
