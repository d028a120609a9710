"""Slopes of the exact profit by finite differences, which no fault in a derivative of H can reach."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxqueue._exact.crossing import State
from jaxqueue._exact.steady import Solver
from jaxqueue._model.price import Price
from jaxqueue._model.timetable import periods_of
from jaxqueue._model.variable import PRICE, Variable

_STEP = 3e-5  # relative


class Slope(NamedTuple):
    value: float
    doubt: float  # how far off it may be
    sides: tuple[float, float]  # from below and from above; they differ only at a corner
    scale: float  # the slope that would change profit by its own size over the variable's


class Differences:
    """Profit about one price of one queue, solved more finely than the figures themselves need."""

    def __init__(self, solver: Solver, price: Price, variable: Variable = PRICE) -> None:
        self._coarse, self._price, self._variable = solver, price, variable
        self._value = np.asarray(variable.value(solver.queue, price), float)
        if periods_of(solver.queue.arrival_rate, price) and solver.mesh is None:
            solver.attempt(price, gradient=False)  # whose cells then serve for every difference
        self._mesh, self._error = solver.mesh, 0.0
        self.here = self._state(self._value)
        self._money = abs(self.here.profit) + self.here.throughput * self.here.payment

    def gradient(self) -> list[Slope]:
        """In each of the variable's numbers."""
        return [self.along(unit.reshape(self._value.shape)) for unit in np.eye(self._value.size)]

    def along(self, direction: np.ndarray) -> Slope:
        if self._variable.name == "arrival_rate" and not np.any(self._value * direction):
            return Slope(0.0, 0.0, (0.0, 0.0), 0.0)  # closed periods stay closed
        size = float(np.abs(self._value).max())
        step = _STEP * size or self._step_from_zero(direction)

        def secant(steps: int) -> float:
            value = self._value + steps * step * direction
            if value.min() < 0 <= self._value.min():
                return math.inf
            return (self._profit(value) - self.here.profit) / (steps * step)

        slope = _smoothest(secant, self._money * _STEP / step)
        return slope._replace(doubt=slope.doubt + max(self._error, 1e-13) * self._money / step)

    def _step_from_zero(self, direction: np.ndarray) -> float:
        """0 has no scale of its own, so this is the least step that profit notices."""
        for step in 10.0 ** np.arange(-15, 1):
            if not abs(self._profit(step * direction) - self.here.profit) < 1e-6 * self._money:
                break
        return step

    def _profit(self, value: np.ndarray) -> float:
        try:
            return self._state(value).profit
        except ValueError:  # a value that the service law does not allow
            return -math.inf

    def _state(self, value: np.ndarray) -> State:
        queue, price = self._variable.put(self._coarse.queue, self._price, value)
        solver = Solver(queue, max(self._coarse.tolerance / 1000, 1e-11), like=self._coarse)
        solver.mesh = self._mesh if self._mesh and self._mesh.kernel is solver.kernel else None
        state = solver.attempt(price, gradient=False)
        self._mesh, self._error = solver.mesh, max(self._error, state.errors.mendable)
        return state


def _smoothest(secant: Callable[[int], float], scale: float) -> Slope:
    """The central difference; or, if profit has a jump or a corner close by, that of its smoothest side."""
    down, up = secant(-1), secant(1)
    central = (up + down) / 2
    if abs(up - down) < 1e-3 * (scale + min(abs(up), abs(down))):
        return Slope(central, 5e-3 * abs(up - down), (central, central), scale)
    sides = [(abs(near - far), 2 * near - far) for near, far in ((down, secant(-2)), (up, secant(2)))]
    finite = [side for side in [(abs(up - down) / 2, central), *sides] if math.isfinite(side[1])]
    doubt, value = min(finite, default=(math.inf, math.nan))
    below, above = (slope if error < 1e-2 * (scale + abs(slope)) else value for error, slope in sides)
    return Slope(value, doubt, (below, above), scale)


def agrees_with_differences(solver: Solver, price: Price, state: State) -> bool:
    """Whether the state's gradient is that of the solver's own profit, along an arbitrary direction."""
    direction = 1 + np.sqrt(np.arange(state.gradient.size)) % 1
    slope = Differences(solver, price).along(direction.reshape(np.shape(PRICE.value(solver.queue, price))))
    ours = float(state.gradient @ direction)
    error = solver.tolerance if state.cycle else state.error  # which for a cycle leaves out the gradient's
    slack = slope.doubt + (1e-5 + 30 * error) * (state.throughput * direction.max() + abs(ours))
    # At a corner, any slope between those of its sides will do.
    low, high = sorted(slope.sides)
    return not (ours < low - slack or ours > high + slack)


class DifferenceSolver(Solver):
    """A slower solver, for an H whose jumps or slopes autodiff cannot see: its gradients are differences."""

    def _gradient(self, price: Price, state: State) -> np.ndarray:
        return np.array([slope.value for slope in Differences(self, price).gradient()])
