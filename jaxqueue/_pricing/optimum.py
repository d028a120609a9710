"""The best price to measure against: exact where the solver applies, and simulated elsewhere."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqueue._errors import warn
from jaxqueue._exact.solve import is_solvable, profit_function, solve
from jaxqueue._exact.steady import Solver
from jaxqueue._model.parameters import digest, price_bounds, whole
from jaxqueue._model.price import with_entries
from jaxqueue._model.queue import MOST_SERVERS, Queue
from jaxqueue._model.vetting import Unstable
from jaxqueue._simulation.simulate import Simulation, sweep


@dataclasses.dataclass(frozen=True)
class Optimum:
    """A queue at its best price."""

    servers: int
    price: Any
    profit: float
    revenue: float
    throughput: float
    mean_wait: float | None
    utilization: float
    exact: bool
    """False if the figures come from a simulated profit curve."""
    stderr: float | None
    """Of the profit, if simulated."""


@dataclasses.dataclass(frozen=True)
class Staffing:
    rows: tuple[Optimum, ...]
    best: Optimum


Curve = Callable[[np.ndarray], np.ndarray]  # the profit at each of many prices, or of many tariffs' entries


def staff(
    queue: Queue,
    key: Array,
    *,
    servers: Iterable[int],
    bounds: tuple[float, float],
    waits: Sequence[float] | None = None,
    progress: bool = True,
) -> Staffing:
    """Compare numbers of `servers`, each at its own best price within `bounds`, or best tariff on `waits`.

    `key` is used only where there is no exact answer. A number of servers too small to keep the queue
    stable over the whole range is left out, with a warning.
    """
    rows = []
    for count in [whole("servers", count, 1, MOST_SERVERS) for count in servers]:
        try:
            rows.append(
                find_optimum(dataclasses.replace(queue, servers=count), key, bounds, waits, progress)[0]
            )
        except Unstable as error:
            warn(f"servers = {count} is left out. {error}")
    if not rows:
        raise ValueError("servers must hold a number of servers with which the queue is stable.")
    best = max(rows, key=lambda row: row.profit)
    if len(rows) > 1 and best.servers == max(row.servers for row in rows):
        warn(f"The most servers tried, {best.servers}, earn most: try more, and check the cost of a server.")
    return Staffing(tuple(rows), best)


def find_optimum(
    queue: Queue, key: Array, bounds: tuple[float, float], waits: Sequence[float] | None, progress: bool
) -> tuple[Optimum, Curve]:
    bounds = price_bounds(bounds)
    if not is_solvable(queue) and waits is None:
        return _simulated_optimum(queue, key, bounds, progress)
    if not is_solvable(queue):
        raise ValueError(
            "The best tariff is known only for one server or exponential service. Leave out waits."
        )
    best = solve(queue, bounds=bounds, waits=waits)
    figures = (best.price, best.profit, best.revenue, best.throughput, best.mean_wait, best.utilization)

    def curve(prices: np.ndarray) -> np.ndarray:
        if waits is None:
            return _exact_curve(_Problem(digest(queue), bounds, queue))(prices)
        solver = Solver(queue, 1e-5)
        return np.array([solver.attempt(with_entries(best.price, p), gradient=False).profit for p in prices])

    return Optimum(queue.servers, *figures, exact=True, stderr=None), curve


def profit_curve(queue: Queue, key: Array, bounds: tuple[float, float]) -> tuple[Curve, float]:
    """Profit against the flat price, and how much of a difference in it may be noise."""
    if is_solvable(queue):
        return _exact_curve(_Problem(digest(queue), bounds, queue)), 0.0
    best, curve = _simulated_optimum(queue, key, bounds, progress=False)
    return curve, 5 * (best.stderr or 0)


@dataclasses.dataclass(frozen=True)
class _Problem:
    digest: str
    bounds: tuple[float, float]
    queue: Queue = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=8)
def _exact_curve(problem: _Problem) -> Curve:
    """Kept, since comparing learners asks for the same curve again, and it can take longer than a run."""
    return profit_function(problem.queue, problem.bounds)


def _simulated_optimum(
    queue: Queue, key: Array, bounds: tuple[float, float], progress: bool
) -> tuple[Optimum, Curve]:
    """A coarse sweep, finer ones about the best price, and cubics through their profits and gradients."""
    from scipy.interpolate import CubicHermiteSpline

    def run(prices: Iterable[float], **size: Any) -> dict[float, Simulation]:
        rows = sweep(queue, list(prices), jax.random.fold_in(key, 1), progress=progress, **size).rows
        return {row.price: row for row in rows}

    def around_best(rows: dict[float, Simulation]) -> np.ndarray:
        known = sorted(rows)
        top = int(np.argmax([rows[p].profit.value for p in known]))
        return np.linspace(known[max(top - 1, 0)], known[min(top + 1, len(known) - 1)], 7)

    low, high = bounds
    spread = [
        *np.linspace(low, high, 13),
        *np.geomspace(max(low, 1e-4 * high), low + (high - low) / 12, 6)[1:-1],
    ]
    rows = run(spread, customers=20_000, replications=8)
    # Close prices must share their draws, and so their warm-up, or the cubics between them would wiggle.
    fine = {"customers": 5000, "replications": 64, "warmup": None}
    for _ in range(2):
        prices = around_best(rows)
        rows = {p: row for p, row in rows.items() if not prices[0] <= p <= prices[-1]} | run(prices, **fine)
        fine["warmup"] = rows[prices[0]].warmup
    known = sorted(rows)
    profits, slopes = np.array([(rows[p].profit.value, rows[p].gradient.value) for p in known]).T  # type: ignore[union-attr]
    curve = CubicHermiteSpline(known, profits, slopes)
    near = np.linspace(prices[0], prices[-1], 1001)
    price = float(near[np.argmax(curve(near))])
    best = run([price], **fine)[price]
    wait = best.mean_wait.value if best.mean_wait else None
    figures = (
        price,
        float(curve(price)),
        best.revenue.value,
        best.throughput.value,
        wait,
        best.utilization.value,
    )
    return Optimum(queue.servers, *figures, exact=False, stderr=best.profit.stderr), curve
