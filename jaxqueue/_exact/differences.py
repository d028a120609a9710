"""Slopes of the exact profit by finite differences.

They give the gradient in the queue's parameters, and a check on the gradient in the price that no fault in a
derivative of H can reach.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxqueue._exact.solver import Solver
from jaxqueue._exact.state import ExactState, slope_unit
from jaxqueue._model.price import Price, is_function
from jaxqueue._model.queue import Queue
from jaxqueue._model.support import equation_for
from jaxqueue._model.variable import PRICE, Variable

_STEP = 3e-5  # of a difference, relative to the variable's largest entry


class DifferenceQuotient(NamedTuple):
    """A slope of profit that was found by finite differences."""

    value: float
    doubt: float  # how far off it may be
    sides: tuple[float, float]  # from below and from above; they differ only at a corner
    scale: float  # a typical slope: the size of profit and revenue over that of the variable


def has_equation_nearby(queue: Queue, price: Price, variable: Variable) -> bool:
    """Returns whether the queue keeps an equation when the variable moves a little, as a difference needs.

    It does not if several servers have a gamma or Weibull law that is exponential only at its present shape.
    """
    if queue.servers == 1 or not variable.name.startswith("service."):
        return True
    moved = variable.put(queue, price, np.asarray(variable.value(queue, price), float) * (1 + _STEP))
    return equation_for(*moved) is not None


class Differences:
    """Finite differences of the exact profit in one variable, about one price of one queue.

    Each profit is solved a thousand times more finely than `solver` would. `here` is the state at the centre.
    """

    def __init__(self, solver: Solver, price: Price, variable: Variable = PRICE) -> None:
        if not has_equation_nearby(solver.queue, price, variable):
            raise ValueError(
                f"There is no exact answer for the gradient in {variable.name}: moving it makes the service "
                f"times other than exponential, and there are {solver.queue.servers} servers. Use simulate."
            )
        self._coarse, self._price, self._variable = solver, price, variable
        self._value = np.asarray(variable.value(solver.queue, price), float)
        if not solver.equation_at(price).has_mesh:
            solver.attempt(price, gradient=False)  # which chooses the mesh that the differences start from
        self._latest, self._error = solver, 0.0
        self.here = self._state(self._value)
        self._money = abs(self.here.profit) + self.here.turnover(self.here.payment)

    def gradient(self) -> list[DifferenceQuotient]:
        """Returns the slope of profit in each entry of the variable."""
        return [self.along(unit.reshape(self._value.shape)) for unit in np.eye(self._value.size)]

    def along(self, direction: np.ndarray) -> DifferenceQuotient:
        """Returns the slope of profit in this direction, which has the shape of the variable."""
        if self._variable.name == "arrival_rate" and not np.any(self._value * direction):
            return DifferenceQuotient(0.0, 0.0, (0.0, 0.0), 0.0)  # closed periods stay closed
        size = float(np.abs(self._value).max())
        step = _STEP * size or self._step_from_zero(direction)

        def secant(steps: int) -> float:
            value = self._value + steps * step * direction
            if value.min() < 0 <= self._value.min() and not (
                self._variable == PRICE and is_function(self._price)
            ):
                return math.inf
            return (self._profit(value) - self.here.profit) / (steps * step)

        slope = _smoothest_difference(secant, self._money * _STEP / step)
        return slope._replace(doubt=slope.doubt + max(self._error, 1e-13) * self._money / step)

    def _step_from_zero(self, direction: np.ndarray) -> float:
        """Returns the least step that changes profit noticeably, for a variable of 0, which has no scale."""
        for step in 10.0 ** np.arange(-15, 1):
            if not abs(self._profit(step * direction) - self.here.profit) < 1e-6 * self._money:
                break
        return step

    def _profit(self, value: np.ndarray) -> float:
        """Returns the profit with the variable at this value, or -inf if there is none."""
        try:
            return self._state(value).profit
        except ValueError:  # a value that the service law does not allow
            return -math.inf

    def _state(self, value: np.ndarray) -> ExactState:
        """Returns the finely solved state with the variable at this value, and notes its error."""
        queue, price = self._variable.put(self._coarse.queue, self._price, value)
        solver = Solver(queue, max(self._coarse.tolerance / 1000, 1e-11), like=self._latest)
        state = solver.attempt(price, gradient=False)
        self._latest, self._error = solver, max(self._error, state.errors.reducible)
        return state


def _smoothest_difference(secant: Callable[[int], float], scale: float) -> DifferenceQuotient:
    """Returns the central difference, or a one-sided one if profit has a jump or a corner close by.

    `secant(n)` is the slope from the centre to the point n steps away.
    """
    down, up = secant(-1), secant(1)
    central = (up + down) / 2
    if abs(up - down) < 1e-3 * (scale + min(abs(up), abs(down))):
        return DifferenceQuotient(central, 5e-3 * abs(up - down), (central, central), scale)
    sides = [(abs(near - far), 2 * near - far) for near, far in ((down, secant(-2)), (up, secant(2)))]
    finite = [side for side in [(abs(up - down) / 2, central), *sides] if math.isfinite(side[1])]
    doubt, value = min(finite, default=(math.inf, math.nan))
    below, above = (slope if error < 1e-2 * (scale + abs(slope)) else value for error, slope in sides)
    return DifferenceQuotient(value, doubt, (below, above), scale)


def agrees_with_differences(solver: Solver, price: Price, state: ExactState) -> bool:
    """Returns whether the state's gradient matches differences of profit along one arbitrary direction."""
    direction = 1 + np.sqrt(np.arange(state.gradient.size)) % 1
    slope = Differences(solver, price).along(direction.reshape(np.shape(PRICE.value(solver.queue, price))))
    ours = float(state.gradient @ direction)
    error = solver.equation_at(price).gradient_error(state)
    slack = slope.doubt + (1e-5 + 30 * error) * (
        state.throughput * slope_unit(state.reward_size, price) * direction.max() + abs(ours)
    )
    # At a corner, any slope between those of its sides will do.
    low, high = sorted(slope.sides)
    return not (ours < low - slack or ours > high + slack)


class DifferenceSolver(Solver):
    """A slower solver, for an H whose jumps or slopes autodiff cannot see: its gradients are differences."""

    def _gradient(self, price: Price, state: ExactState) -> np.ndarray:
        return np.array([slope.value for slope in Differences(self, price).gradient()])
