"""The most profitable tariff that never falls, searched for from a given one."""

import numpy as np

from jaxqueue._exact.steady import Solver
from jaxqueue._exact.target import NO_TARGET, Target
from jaxqueue._exact.waits import exact_service_level
from jaxqueue._model.price import Tariff, with_entries


def best_tariff(
    solver: Solver, bounds: tuple[float, float], start: Tariff, target: Target = NO_TARGET
) -> Tariff:
    """By sequential quadratic programming, afresh whenever the customers have moved to other knots."""
    tariff = _feasible(start, start.prices, bounds)
    state = solver(tariff)
    for _ in range(8):
        revenue = state.throughput * tariff.prices[-1]
        if not (revenue > 0 and np.isfinite(state.profit)):
            break
        # Profit bends in a knot's price in proportion to the customers who pay it.
        units = state.payment / np.sqrt(np.maximum(state.shares, 1e-6)) / 3
        candidate = _local_maximum(solver, bounds, tariff, units, state.profit, revenue, target)
        reached = solver(candidate)
        gain = reached.profit - state.profit if _surplus(solver, tariff, target) >= 0 else np.inf
        gain = gain if _surplus(solver, candidate, target) >= 0 else 0.0
        if gain > 0:
            tariff, state = candidate, reached
        if not gain > 10 * solver.tolerance * revenue:
            break
    return tariff


def _surplus(solver: Solver, tariff: Tariff, target: Target) -> float:
    """Of the service level over the target."""
    if target.service_level is None:
        return 0.0
    return (exact_service_level(solver.queue, tariff, target.within) or 0.0) - target.service_level


def _feasible(like: Tariff, prices: np.ndarray, bounds: tuple[float, float]) -> Tariff:
    """These prices, rid of the rounding that puts them out of order, or just off a bound or beyond it."""
    low, high = bounds
    prices = np.where(prices <= low * (1 + 1e-9), low, np.where(prices >= high * (1 - 1e-9), high, prices))
    return with_entries(like, np.maximum.accumulate(prices))


def _local_maximum(
    solver: Solver,
    bounds: tuple[float, float],
    start: Tariff,
    units: np.ndarray,
    profit: float,
    scale: float,
    target: Target,
) -> Tariff:
    from scipy.optimize import minimize  # slow to import

    def moved(steps: np.ndarray) -> Tariff:
        return _feasible(start, start.prices + units * np.nan_to_num(steps), bounds)

    def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
        state = solver.attempt(moved(steps))
        return min((profit - state.profit) / scale, 10.0), -state.gradient * units / scale

    def surplus(steps: np.ndarray) -> float:  # with a margin for the rounding of the service level
        return _surplus(solver, moved(steps), target) - 1e-6

    def surplus_slopes(steps: np.ndarray) -> np.ndarray:
        here = moved(steps)
        nudged = [with_entries(here, here.prices + 1e-4 * change) for change in np.diag(units)]
        return (
            np.array([_surplus(solver, x, target) for x in nudged]) - _surplus(solver, here, target)
        ) / 1e-4

    # The gaps from the lower bound to the first price, between the prices, and on to the upper bound.
    gaps = np.diff(start.prices, prepend=bounds[0], append=bounds[1])
    slopes = np.diff(np.diag(units), axis=0, prepend=0, append=0)
    norms = np.abs(slopes).max(axis=1)
    gaps, slopes = gaps / norms, slopes / norms[:, None]
    constraints = [{"type": "ineq", "fun": lambda steps: gaps + slopes @ steps, "jac": lambda _: slopes}]
    options = {"ftol": solver.tolerance / 100, "maxiter": 100}
    if target.service_level is not None:
        constraints.append({"type": "ineq", "fun": surplus, "jac": surplus_slopes})
        options["ftol"] = 2e-7
    result = minimize(loss, 0 * units, jac=True, method="SLSQP", constraints=constraints, options=options)
    return moved(result.x) if result.fun <= 0 or _surplus(solver, start, target) < 0 else start
