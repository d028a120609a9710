"""How often `fit`'s 95% intervals hold the truth: python -m experiments.fit_coverage [--logs 100]

The logs come from `clock_logs`, and the true best prices from `solve`. In the first table a log that gives no
estimate counts as a miss. The second has the logs that may rightly get no price, and counts only those that
get one. The third counts the logs with a constant rate that are given a timetable.
"""

import argparse
import math
import multiprocessing
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import numpy as np

import jaxqueue as jq
from experiments import manual
from experiments.clock_logs import Shop, daily, in_steps

HOUR = 3600
RUSH = Shop({8: 12, 11: 90, 14: 20, 17: 50, 20: 0}, days=24, shape=2)
STEADY = Shop({8: 30, 18: 0}, days=12)
DESIGNS = {
    "Two rushes, 24 days": RUSH,
    "Two rushes, 6 days": replace(RUSH, days=6),
    "Rushes round the clock, 3 servers": Shop(
        {6: 16, 10: 6, 16: 24, 22: 2}, 30, servers=3, service=1, theta2=1
    ),
    "No waiting room, 3 places": replace(STEADY, days=24, servers=3, service=0.5, shape=3, theta2=math.inf),
    "Abandonment, with its times": replace(STEADY, records="reneged"),
    "The same, only the served": STEADY,
    "Balking, recorded, with rushes": replace(RUSH, days=12, records="balked"),
}
LONG = replace(STEADY, rates={8: 18, 18: 0}, days=120, service=2 / 15, shape=4)
DRIFTS = {"Up 30%": {"growth": 1.3}, "Down 30%": {"growth": 0.7}, "A random walk of 2% a day": {"walk": 0.02}}
TRIALS = {"in steps": in_steps(6, 10, 14, days=120), "alternating": daily(6, 10, 14)}
ROOM = replace(STEADY, rates={0: 12}, days=60, servers=2, service=1, theta2=0, places=4)
HARD = {
    **{
        f"{drift}, prices {trial}": replace(LONG, price=price, **changes)
        for drift, changes in DRIFTS.items()
        for trial, price in TRIALS.items()
    },
    "Three quiet days": replace(LONG, rates={8: 4, 18: 0}, days=3, price=daily(6.5, 9, 12)),
    "Three busy days": replace(RUSH, days=3),
    "Three days, prices by turns within each": replace(
        STEADY, days=3, price=lambda time: (8, 20)[int(time // 2.5 + time // 24) % 2]
    ),
    "Room for 4 at 2 servers": ROOM,
    "The same, and impatient": replace(ROOM, theta2=0.5),
}
CONSTANT = {
    "Open 10 hours, 4 days": replace(STEADY, days=4),
    "Open 10 hours, 28 days": replace(STEADY, days=28),
    "Open round the clock, 21 days": Shop({0: 20}, days=21),
    "Closed for lunch, 3 servers": replace(
        STEADY, rates={8: 30, 12: 0, 13: 30, 18: 0}, servers=3, service=0.5
    ),
}


def best_prices(shop: Shop) -> tuple[float, dict[float, float]]:
    """The flat one, and that from each hour. As in `fit`, a constant rate has its steady state's."""
    joining = jq.FormulaJoining("exp(-a*p) * (v <= 0)", {"a": shop.theta1})
    joining = joining if shop.theta2 == math.inf else jq.ExponentialJoining(shop.theta1, shop.theta2)
    if shop.places < math.inf:
        wait = f" - {shop.theta2}*v" if shop.theta2 else ""
        joining = jq.FormulaJoining(f"exp(-{shop.theta1}*p{wait}) * (in_system < {shop.places})")
    service, starts = (
        jq.Gamma(shape=shop.shape, rate=shop.shape / shop.service),
        [*filter(shop.rates.get, shop.rates)],
    )
    if len(starts) == 1:
        queue = jq.Queue(shop.rates[starts[0]], service, joining, servers=shop.servers)
        best = jq.staff(queue, jax.random.key(0), servers=[shop.servers], bounds=(1, 60), progress=False).best
        return best.price, {}
    rate = jq.Timetable(shop.cycle, list(shop.rates), list(shop.rates.values()))
    best = jq.solve(jq.Queue(rate, service, joining, servers=shop.servers), bounds=(1, 60), starts=starts)
    return best.flat.price, dict(zip(starts, best.price.values, strict=True))


def checks(shop: Shop, fit: jq.Fit, flat: float, prices: dict[float, float]) -> Iterator[tuple[str, float]]:
    """Whether each interval holds the truth. A true period is judged by the fitted one at its middle."""

    def near(estimate: jq.Estimate | None, truth: float) -> bool:
        return estimate is not None and abs(estimate.value - truth) < 1.96 * estimate.stderr

    def holds(interval: tuple[float, float, float] | None, truth: float) -> bool:
        return interval is not None and interval[1] < truth < interval[2]

    starts, rates = np.array(list(shop.rates.items())).T
    lengths = np.diff(starts, append=starts[0] + shop.cycle)
    yield "arrival_rate", near(fit.arrival_rate, rates @ lengths / lengths[rates > 0].sum() / HOUR)
    yield "theta1", near(fit.parameters["theta1"], shop.theta1)
    if shop.theta2 < math.inf:
        yield "theta2", near(theta2 := fit.parameters["theta2"], shop.theta2 / HOUR)
        yield "theta2's error", theta2.stderr * HOUR / shop.theta2 if theta2 else math.nan
    yield "flat price", holds(fit.recommended_price, flat)
    if best := fit.recommended_price:
        yield "width", (best.high - best.low) / best.value
    for start, length in zip(starts, lengths, strict=True):
        if start in prices:
            found, middle = fit.timetable, (start + length / 2) * HOUR
            period = found and np.searchsorted(found.starts, middle % found.cycle, "right") - 1
            yield (
                "periods' rates",
                bool(found) and near(found.arrival_rates[period], shop.rates[start] / HOUR),
            )
            yield "periods' prices", bool(found) and holds(found.prices[period], prices[start])


def coverage(shop: Shop, logs: int) -> dict[str, float]:
    """The mean number of rows, and the mean of each of `checks`."""
    truth, found = best_prices(shop), {}
    for seed in range(logs):
        fit = jq.fit(shop.log(seed))
        for name, value in [("rows", fit.rows_used), *checks(shop, fit, *truth)]:
            found.setdefault(name, []).append(value)
    return {name: float(np.mean(values)) for name, values in found.items()}


def among_priced(shop: Shop, logs: int) -> list[str]:
    """The mean rows, the logs that get a price, and of those the coverage and the median width."""
    truth, fits = best_prices(shop)[0], [jq.fit(shop.log(seed)) for seed in range(logs)]
    prices = [fit.recommended_price for fit in fits if fit.recommended_price]
    cells = [f"{np.mean([fit.rows_used for fit in fits]):,.0f}", f"{len(prices)} of {logs}"]
    if not prices:
        return [*cells, "", ""]
    value, low, high = np.array(prices).T
    return [
        *cells,
        f"{np.mean((low < truth) & (truth < high)):.1%}",
        f"{np.median((high - low) / value):.1%}",
    ]


def false_timetables(shop: Shop, logs: int) -> int:
    """Half of the logs have the shop's prices, and half have one."""
    shops = (shop, replace(shop, price=daily(12)))
    return sum(jq.fit(shops[seed % 2].log(seed)).timetable is not None for seed in range(logs))


def row_of(name: str, logs: int) -> tuple[str, Any]:
    """A design's name, and what its table wants to know of it."""
    warnings.simplefilter("ignore", jq.QueueWarning)
    measure = coverage if name in DESIGNS else among_priced if name in HARD else false_timetables
    return name, measure((DESIGNS | HARD | CONSTANT)[name], logs)


_HEADINGS = (
    "`arrival_rate`",
    "`theta1`",
    "`theta2`",
    "Flat price",
    "Its width",
    "Periods' rates",
    "Periods' prices",
    "Error of `theta2`",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=100, help="for each design")
    parser.add_argument("--docs", action="store_true", help="also write the manual's tables")
    logs = (options := parser.parse_args()).logs
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        jobs = [pool.submit(row_of, name, logs) for name in (*DESIGNS, *HARD, *CONSTANT)]
        found = dict(job.result() for job in jobs)

    names = (
        "arrival_rate",
        "theta1",
        "theta2",
        "flat price",
        "width",
        "periods' rates",
        "periods' prices",
        "theta2's error",
    )
    covered = (
        [name, f"{row['rows']:,.0f}", *(f"{row[key]:.1%}" if key in row else "" for key in names)]
        for name, row in found.items()
        if name in DESIGNS
    )
    false = ([name, f"{found[name]} of {logs}"] for name in CONSTANT)
    tables = {
        "coverage": manual.table(["Log", "Rows", *_HEADINGS], covered),
        "coverage among the priced": manual.table(
            ["Log", "Rows", "Given a price", "Interval holds", "Its width"],
            ([name, *found[name]] for name in HARD),
        ),
        "false timetables": manual.table(["Constant rate", "Given a timetable"], false),
    }
    print(*tables.values(), sep="\n\n")
    if options.docs:
        manual.write(tables)


if __name__ == "__main__":
    main()
