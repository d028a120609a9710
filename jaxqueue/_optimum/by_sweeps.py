"""The best flat price of a queue that has no exact answer, by sweeps that close in on it."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqueue._exact.target import Target
from jaxqueue._model.queue import Queue
from jaxqueue._model.timetable import periods_of
from jaxqueue._model.vetting import NoGradient
from jaxqueue._optimum.optimum import Curve, Optimum, from_simulation
from jaxqueue._simulation.simulate import sweep
from jaxqueue._simulation.simulation import Simulation


def coarse_grid(bounds: tuple[float, float]) -> np.ndarray:
    low, high = bounds
    near_low = np.geomspace(max(low, 1e-4 * high), low + (high - low) / 12, 6)[1:-1]
    return np.union1d(np.linspace(low, high, 13), near_low)


def best_by_sweeps(
    queue: Queue, key: Array, bounds: tuple[float, float], progress: bool, target: Target
) -> tuple[Optimum, Curve]:
    """A coarse sweep, finer ones about the best price, and cubics through their profits and slopes."""
    from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

    rows: dict[float, Simulation] = {}
    slopes: dict[float, float] = {}

    def run(prices: Iterable[float], **size: Any) -> tuple[Simulation, ...]:
        options = {"progress": progress, "within": target.within, **size}
        try:
            return sweep(queue, list(prices), jax.random.fold_in(key, 1), **options).rows
        except NoGradient:
            return sweep(queue, list(prices), jax.random.fold_in(key, 1), gradient=False, **options).rows

    def add(prices: np.ndarray, **size: Any) -> None:
        """These in place of those among them. With no gradient, common random numbers give a slope too."""
        for price in [price for price in rows if prices[0] <= price <= prices[-1]]:
            del rows[price]
        found = run(prices, **size)
        differences = np.gradient([row.profit.value for row in found], prices, edge_order=2)
        for row, difference in zip(found, differences, strict=True):
            rows[row.price], slopes[row.price] = row, row.gradient.value if row.gradient else difference

    def best_of(profits: Any, levels: Any) -> int:
        """The most profitable that meets the target, or else the nearest to it."""
        met = np.array([target.is_met(level) for level in levels])
        return int(np.argmax(np.where(met, profits, -np.inf) if met.any() else levels))

    def columns() -> tuple[list[float], list[float], list[float]]:
        known = [rows[price] for price in sorted(rows)]
        return (
            sorted(rows),
            [row.profit.value for row in known],
            [float(row.service_level or 0) for row in known],
        )

    is_timed = periods_of(queue.arrival_rate, None)  # and then slow on few lanes
    add(
        coarse_grid(bounds),
        **{"customers": 1000, "replications": 64} if is_timed else {"customers": 20_000, "replications": 8},
    )
    # Close prices must share their draws, and so their warm-up, or the cubics between them would wiggle.
    fine = {"customers": 5000, "replications": 64, "warmup": None}
    for _ in range(2):
        known, *figures = columns()
        top = best_of(*figures)
        add(prices := np.linspace(known[max(top - 1, 0)], known[min(top + 1, len(known) - 1)], 7), **fine)
        fine["warmup"] = None if is_timed else rows[prices[0]].warmup
    known, profits, levels = columns()
    curve = CubicHermiteSpline(known, profits, [slopes[price] for price in known])
    near = np.linspace(prices[0], prices[-1], 1001)
    # The margin covers the interpolation, so that the price's own simulation meets the target too.
    price = float(near[best_of(curve(near), PchipInterpolator(known, levels)(near) - 1e-4)])
    return dataclasses.replace(
        from_simulation(queue, run([price], **fine)[0], target), profit=float(curve(price))
    ), curve
