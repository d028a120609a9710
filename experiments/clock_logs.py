"""Logs with clock times from a plain simulator that shares nothing with jaxqueue.

Every potential customer comes, accepts the price with chance exp(-theta1·price), and has an exponential
patience. Times are in hours here, and noted to the second in the log.
"""

import dataclasses
import datetime
import heapq
import math
from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np
import polars as pl

MONDAY = datetime.datetime(2025, 3, 3)


def daily(*prices: float) -> Callable[[float], float]:
    return lambda time: prices[int(time // 24) % len(prices)]


def in_steps(*prices: float, days: int) -> Callable[[float], float]:
    """Each price in turn for an equal part of so many days."""
    return lambda time: prices[int(time // 24 * len(prices) // days)]


@dataclasses.dataclass(frozen=True)
class Shop:
    rates: Mapping[float, float]
    """Potential customers an hour, from each of these hours of the cycle."""
    days: int
    cycle: float = 24
    servers: int = 1
    service: float = 1 / 6
    shape: float = 1
    """Of the gamma law of the service times."""
    theta1: float = 0.12
    theta2: float = 2.4
    """Infinite if there is no waiting room."""
    price: Callable[[float], float] = dataclasses.field(default=daily(8, 14, 20))
    changeover: float = 0
    """The mean of a uniform time after each service, for which its server stays busy."""
    records: Literal["served", "reneged", "balked", "everyone"] = "served"
    """Besides the served: when the impatient left; only that they did; or those who refused the price too."""
    places: float = math.inf
    """The most in the system. Whoever finds as many is turned away."""
    growth: float = 1
    """The factor by which demand changes steadily until the last day, on which it has its `rates`."""
    walk: float = 0
    """The standard deviation of a further random change in the log of demand, from one day to the next."""

    def arrivals(self, random: np.random.Generator) -> np.ndarray:
        steps = random.normal(0, self.walk, self.days - 1) if self.walk else np.zeros(self.days - 1)
        levels = np.exp(np.append(np.cumsum(steps)[::-1], 0)) * np.geomspace(1 / self.growth, 1, self.days)
        starts, rates = np.array(sorted(self.rates.items())).T
        most = rates.max() * levels.max()
        times = np.sort(random.uniform(0, 24 * self.days, random.poisson(24 * self.days * most)))
        now = (
            rates[np.searchsorted(starts, times % self.cycle, "right") - 1]
            * levels[(times // 24).astype(int)]
        )
        return times[random.random(len(times)) * most < now]

    def log(self, seed: int) -> pl.DataFrame:
        random, free, rows = np.random.default_rng(seed), [0.0] * self.servers, []
        present: list[float] = []
        for time in self.arrivals(random).tolist():
            present = [end for end in present if end > time]
            price, start = self.price(time), max(free[0], time)
            accepts = random.random() < math.exp(-self.theta1 * price)
            patience = random.exponential() / self.theta2 if self.theta2 else math.inf
            if accepts and len(present) >= self.places:
                rows += [(time, None, None, price, "turned away")] * (self.records != "served")
            elif accepts and start - time <= patience:
                end = start + random.gamma(self.shape, self.service / self.shape)
                heapq.heapreplace(free, end + random.uniform(0, 2 * self.changeover))
                present.append(end)
                rows.append((time, start, end, price, "served"))
            elif self.records == "reneged" and accepts:
                rows.append((time, None, time + patience, price, "abandoned"))
            elif self.records == "everyone" or (self.records == "balked" and accepts):
                rows.append((time, None, None, price, "balked"))
        schema = dict.fromkeys(("arrival", "start", "end", "price"), pl.Float64) | {"outcome": pl.String}
        frame = pl.DataFrame(rows, schema, orient="row")
        return frame.with_columns(
            (MONDAY + pl.duration(seconds=(3600 * pl.col(name)).round().cast(pl.Int64))).alias(name)
            for name in ("arrival", "start", "end")
        )
