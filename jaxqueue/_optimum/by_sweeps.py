"""The best flat price of a queue that has no exact solution, by simulated sweeps that close in on it."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqueue._model.case import NoGradient
from jaxqueue._model.price import Price, as_price
from jaxqueue._model.price_jumps import teeth
from jaxqueue._model.queue import Queue
from jaxqueue._model.support import Regime, regime_of
from jaxqueue._optimum.optimum import Curve, Optimum, from_simulation
from jaxqueue._optimum.problem import ServiceTarget
from jaxqueue._simulation.simulate import simulations
from jaxqueue._simulation.simulation import Simulation
from jaxqueue._simulation.sums import GROUPS

_MOST_TEETH = 64
_REPLICATIONS = 64  # in every sweep, so that one kernel is compiled


class _SweepSizes(NamedTuple):
    """How the sweeps of a search are run in one regime."""

    coarse_customers: int
    shares_warmup: bool  # whether later runs are given the warm-up that the first fine sweep chose


_SWEEP_SIZES = {
    Regime.STEADY: _SweepSizes(2500, shares_warmup=True),
    Regime.PERIODIC: _SweepSizes(1000, shares_warmup=False),
}


def rough_rows(queue: Queue, prices: Iterable[Price], key: Array, **options: Any) -> list[Simulation]:
    """Simulates these prices for a search to steer by: without warnings, and with any gradient."""
    run = functools.partial(
        simulations, [queue], list(map(as_price, prices)), key, is_patient=False, **options
    )
    try:
        return run()
    except NoGradient:
        return run(gradient=False)


def coarse_grid(bounds: tuple[float, float]) -> np.ndarray:
    """Returns the flat prices that a simulated search tries first: a grid, denser near the lowest."""
    low, high = bounds
    near_low = np.geomspace(max(low, 1e-4 * high), low + (high - low) / 12, 6)[1:-1]
    return np.union1d(np.linspace(low, high, 13), near_low)


class SimulatedCurve:
    """Profit against the flat price, by Hermite cubics through simulated profits and their slopes."""

    def __init__(self, sweeps: Sequence[Sequence[Simulation]]) -> None:
        """Takes sweeps of rising prices, each of which replaces the earlier ones within its range."""
        from scipy.interpolate import CubicHermiteSpline  # slow to import

        self._sweeps = sweeps
        known: list[tuple[Simulation, float]] = []
        for rows in sweeps:
            prices = [row.price for row in rows]
            # With no gradient, common random numbers give a slope too.
            differences = np.gradient([row.profit.value for row in rows], prices, edge_order=2)
            known = [(row, slope) for row, slope in known if not prices[0] <= row.price <= prices[-1]]
            known += [
                (row, row.gradient.value if row.gradient else x)
                for row, x in zip(rows, differences, strict=True)
            ]
        self.rows, slopes = zip(*sorted(known, key=lambda pair: pair[0].price), strict=True)
        self.prices = [row.price for row in self.rows]
        self._cubics = CubicHermiteSpline(self.prices, [row.profit.value for row in self.rows], slopes)

    def __call__(self, prices: Any) -> np.ndarray:
        return self._cubics(prices)

    def stderr_of(self, statistic: Callable[[Curve], float]) -> float:
        """Returns the jackknife's standard error of a number that is computed from the curve."""
        values = [
            statistic(SimulatedCurve([[row._without_group(group) for row in rows] for rows in self._sweeps]))
            for group in range(GROUPS)
        ]
        return float(np.std(values) * np.sqrt(GROUPS - 1))


def best_by_sweeps(
    queue: Queue, key: Array, bounds: tuple[float, float], progress: bool, target: ServiceTarget
) -> tuple[Optimum, SimulatedCurve]:
    """Returns the best flat price and the profit curve, from a coarse sweep and two finer ones."""
    from scipy.interpolate import PchipInterpolator  # slow to import

    run = functools.partial(rough_rows, queue, progress=progress, within=target.within)

    def best_of(profits: Any, levels: Any) -> int:
        """Returns the index of the highest profit that meets the target, or else of the nearest miss."""
        met = np.array([target.is_met(level) for level in levels])
        return int(np.argmax(np.where(met, profits, -np.inf) if met.any() else levels))

    def levels_on(curve: SimulatedCurve) -> list[float]:
        return [float(row.service_level or 0) for row in curve.rows]

    sizes = _SWEEP_SIZES[regime_of(queue.arrival_rate, None)]
    coarse = {"customers": sizes.coarse_customers, "replications": _REPLICATIONS}
    curve = SimulatedCurve(sweeps := [run(coarse_grid(bounds), key := jax.random.fold_in(key, 1), **coarse)])
    # Close prices must share their draws, and so their warm-up, or the cubics between them would wiggle.
    fine = {"customers": 5000, "replications": _REPLICATIONS, "warmup": None}
    for _ in range(2):
        known, top = curve.prices, best_of(curve(curve.prices), levels_on(curve))
        prices = np.linspace(known[max(top - 1, 0)], known[min(top + 1, len(known) - 1)], 7)
        curve = SimulatedCurve(sweeps := [*sweeps, run(prices, key, **fine)])
        fine["warmup"] = sweeps[-1][0].warmup if sizes.shares_warmup else None
    near = np.linspace(prices[0], prices[-1], 1001)
    # The margin covers the interpolation, so that the price's own simulation meets the target too.
    price = float(near[best_of(curve(near), PchipInterpolator(curve.prices, levels_on(curve))(near) - 1e-4)])
    if (jumps := teeth(queue, bounds)).size:  # cubics cannot follow a sawtooth unless they have its teeth
        likeliest = jumps[np.argsort(curve(jumps))[-_MOST_TEETH:]]
        curve = SimulatedCurve([run(np.union1d([*coarse_grid(bounds), price], likeliest), key, **fine)])
        return from_simulation(
            queue, curve.rows[best_of(curve(curve.prices), levels_on(curve))], target
        ), curve
    best = from_simulation(queue, run([price], key, **fine)[0], target)
    return dataclasses.replace(best, profit=float(curve(price))), curve
