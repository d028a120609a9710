"""An operator who adds each day's customers to a spreadsheet, and asks `advise` for tomorrow's price."""

import dataclasses
import warnings

import numpy as np
import polars as pl

import jaxqueue as jq
from experiments.clock_logs import Shop, daily

SHOP = Shop({8: 12, 11: 90, 14: 20, 17: 50, 20: 0}, days=1, shape=2)
BOUNDS, HABIT = (1, 60), 10  # the days for which one price has been charged


def queue_of(shop: Shop) -> jq.Queue:
    rates = jq.Timetable(shop.cycle, list(shop.rates), list(shop.rates.values()))
    service = jq.Gamma(shop.shape, shop.shape / shop.service)
    return jq.Queue(rates, service, jq.ExponentialJoining(shop.theta1, shop.theta2), servers=shop.servers)


def keep_shop(price: float, days: int, seed: int, heed: float = 0.7) -> tuple[list[float], jq.Advice]:
    """The prices charged, in whole units and as advised on only some evenings; and the last advice."""
    random, sheet, prices = np.random.default_rng(seed), [], []

    def ask() -> jq.Advice:
        with warnings.catch_warnings(action="ignore", category=jq.QueueWarning):
            return jq.advise(pl.concat(sheet), method="blind", bounds=BOUNDS)

    for day in range(days):
        if day >= HABIT and random.random() < heed:
            price = max(round(ask().next_price), 1)
        today = dataclasses.replace(SHOP, price=daily(price)).log(int(random.integers(2**32)))
        sheet.append(today.with_columns(pl.col("arrival", "start", "end") + pl.duration(days=day)))
        prices.append(price)
    return prices, ask()
