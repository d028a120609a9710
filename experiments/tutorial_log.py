"""Write docs/data/simulated_car_wash.csv, the tutorial's log: python experiments/tutorial_log.py

One bay is open from 8:00 to 18:00 for 24 days, at a price that changes from day to day. Potential
customers come every 4 minutes, and join with probability exp(-0.12·price - 0.04·minutes of wait).
A wash takes 8 minutes on average, with a standard deviation of 4.
"""

import csv
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

import numpy as np

PRICES, DAYS = (6, 10, 14, 18), 24
OPENS, CLOSES = 8 * 60, 18 * 60


def clock(minutes: float) -> str:
    return str(timedelta(seconds=round(60 * minutes))).zfill(8)


def washes(random: np.random.Generator, price: float) -> Iterator[list[str]]:
    """One day's arrivals, starts and ends."""
    now = free = float(OPENS)
    while (now := now + random.exponential(4)) < CLOSES:
        start = max(now, free)
        if random.random() < np.exp(-0.12 * price - 0.04 * (start - now)):
            free = start + random.gamma(4, 2)
            yield [clock(now), clock(start), clock(free)]


def main() -> None:
    random = np.random.default_rng(0)
    with (Path(__file__).parents[1] / "docs/data/simulated_car_wash.csv").open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["Date", "Arrival", "Service start", "Service end", "Price"])
        for day in range(DAYS):
            price = PRICES[day % len(PRICES)]
            writer.writerows([date(2025, 3, 1 + day), *row, price] for row in washes(random, price))


if __name__ == "__main__":
    main()
