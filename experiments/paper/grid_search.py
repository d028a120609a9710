"""The paper's way to the best price, a simulation at each price of a grid, beside the exact answer."""

from typing import NamedTuple

import jax
import numpy as np

import jaxqueue as jq
from experiments.paper.measures import exact_profit
from experiments.paper.study import Row, Size

_PATHS = 64  # share the customers of one price


class Search(NamedTuple):
    prices: np.ndarray
    simulated: np.ndarray
    exact: np.ndarray
    summary: Row


def search(queue: jq.Queue, grid: tuple[float, float], key: jax.Array, size: Size) -> Search:
    prices = np.linspace(*grid, round((grid[1] - grid[0]) / size.price_step) + 1)
    sweep = jq.sweep(
        queue,
        prices,
        key,
        customers=-(-size.customers // _PATHS),
        replications=_PATHS,
        estimator="paper",
        gradient=False,
        progress=False,
    )
    top, best = max(sweep.rows, key=lambda row: row.revenue.value), jq.solve(queue, bounds=grid)
    return Search(
        prices,
        simulated=np.array([row.revenue.value for row in sweep.rows]),
        exact=exact_profit(queue, prices[:: max(prices.size // 50, 1)])(prices),
        summary={
            "simulated_price": top.price,
            "exact_price": best.price,
            "simulated_revenue": top.revenue.value,
            "simulated_revenue_se": top.revenue.stderr,
            "exact_revenue": best.revenue,
        },
    )
