"""The most profitable tariff that never falls, climbed to from a given one."""

import numpy as np

from jaxqueue._exact.steady import Solver
from jaxqueue._model.price import Tariff, with_entries


def best_tariff(solver: Solver, bounds: tuple[float, float], start: Tariff) -> Tariff:
    """Climb by sequential quadratic programming, afresh whenever the customers have moved to other knots."""
    tariff = _feasible(start, start.prices, bounds)
    state = solver(tariff)
    for _ in range(8):
        revenue = state.throughput * tariff.prices[-1]
        if not (revenue > 0 and np.isfinite(state.profit)):
            break
        # Profit bends in a knot's price in proportion to the customers who pay it.
        units = state.payment / np.sqrt(np.maximum(state.shares, 1e-6)) / 3
        candidate = _climb(solver, bounds, tariff, units, state.profit, revenue)
        reached = solver(candidate)
        gain = reached.profit - state.profit
        if gain > 0:
            tariff, state = candidate, reached
        if not gain > 10 * solver.tolerance * revenue:
            break
    return tariff


def _feasible(like: Tariff, prices: np.ndarray, bounds: tuple[float, float]) -> Tariff:
    """These prices, rid of the rounding that puts them out of order, or just off a bound or beyond it."""
    low, high = bounds
    prices = np.where(prices <= low * (1 + 1e-9), low, np.where(prices >= high * (1 - 1e-9), high, prices))
    return with_entries(like, np.maximum.accumulate(prices))


def _climb(
    solver: Solver, bounds: tuple[float, float], start: Tariff, units: np.ndarray, profit: float, scale: float
) -> Tariff:
    from scipy.optimize import minimize  # slow to import

    def moved(steps: np.ndarray) -> Tariff:
        return _feasible(start, start.prices + units * np.nan_to_num(steps), bounds)

    def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
        state = solver.attempt(moved(steps))
        return min((profit - state.profit) / scale, 10.0), -state.gradient * units / scale

    # The gaps from the lower bound to the first price, between the prices, and on to the upper bound.
    gaps = np.diff(start.prices, prepend=bounds[0], append=bounds[1])
    slopes = np.diff(np.diag(units), axis=0, prepend=0, append=0)
    norms = np.abs(slopes).max(axis=1)
    gaps, slopes = gaps / norms, slopes / norms[:, None]
    ordered = {"type": "ineq", "fun": lambda steps: gaps + slopes @ steps, "jac": lambda _: slopes}
    options = {"ftol": solver.tolerance / 100, "maxiter": 100}
    result = minimize(loss, 0 * units, jac=True, method="SLSQP", constraints=ordered, options=options)
    return moved(result.x) if result.fun <= 0 else start
