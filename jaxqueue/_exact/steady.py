"""The steady state to a tolerance: solve, refine the mesh where the error is, and solve again."""

import math

import numpy as np

from jaxqueue._exact.crossing import Errors, State, steady_state
from jaxqueue._exact.demand import NOBODY, Demand, Loads, UnsolvableError
from jaxqueue._exact.kernel import kernel_of
from jaxqueue._exact.mesh import Mesh
from jaxqueue._exact.placement import cuts_at_breaks, first_mesh
from jaxqueue._exact.polynomials import AT_NODES, TOP
from jaxqueue._model.price import Price, describe, entries, with_entries
from jaxqueue._model.queue import Queue, profit_rate

MOST_CELLS = 300
_ROUNDS = 60
_STEEPEST = 6.5  # the log of the most that the density may grow across one cell
_JUNK = 0.01  # with a larger error the estimate of the error is itself in doubt


class Solver:
    """Steady states of one queue. Each price first tries the mesh of the last, which saves most of the work.

    A `lenient` solver gives a price that has no answer a profit of -inf, instead of raising. One for the
    `distribution` resolves the density itself, which takes more cells than its integrals do.
    """

    def __init__(
        self, queue: Queue, tolerance: float, *, lenient: bool = False, distribution: bool = False
    ) -> None:
        self.queue, self.tolerance, self.lenient, self.distribution = queue, tolerance, lenient, distribution
        self.kernel = kernel_of(queue.service, tolerance)
        self.mesh: Mesh | None = None

    def __call__(self, price: Price, *, gradient: bool = True) -> State:
        """The state at this price. Without `gradient`, the state's gradient is not to be trusted."""
        return (self.attempt if self.lenient else self._insist)(price, gradient=gradient)

    def attempt(self, price: Price, *, gradient: bool = True) -> State:
        """The state as a lenient solver gives it."""
        try:
            return self._insist(price, gradient=gradient)
        except (UnsolvableError, np.linalg.LinAlgError):
            return _empty(Demand(self.queue, price))._replace(profit=-np.inf)

    def _insist(self, price: Price, *, gradient: bool) -> State:
        demand = Demand(self.queue, price)
        with np.errstate(all="ignore"):  # what overflows is refused, as its error is not finite
            state, jumps = self._solve(demand, gradient)
        if not state.error < _JUNK:
            raise UnsolvableError(
                f"There is no reliable exact answer at {describe(price)}: the load is too close to capacity, "
                "or joining is too rough, falls too slowly, or rises again at waits that are hardly ever "
                "reached. Estimate the figures with simulate or sweep."
            )
        return state._replace(gradient=self._differences(demand, state.throughput)) if jumps else state

    def _solve(self, demand: Demand, gradient: bool) -> tuple[State, bool]:
        if self.mesh is not None:
            loads = demand(self.mesh.points)
            if loads.values[0] > NOBODY and not _steep(self.mesh, loads).any():
                state, jumps = self._on(self.mesh, demand, loads, gradient)
                if state.error <= self.tolerance + self.kernel.error:
                    return state, jumps
        if (mesh := first_mesh(self.kernel, demand, self.tolerance)) is None:
            return _empty(demand), False
        best = _empty(demand, error=np.inf), False
        for _ in range(_ROUNDS):
            if mesh.widths.size > MOST_CELLS:
                break
            loads = demand(mesh.points)
            if (steep := _steep(mesh, loads)).any():
                cuts = [cuts_at_breaks(demand, mesh.edges[:-1][steep], mesh.edges[1:][steep])]
            else:
                state, jumps = self._on(mesh, demand, loads, gradient)
                if state.error < best[0].error:
                    best, self.mesh = (state, jumps), mesh
                allowed = max(self.tolerance - state.errors.rest, min(state.errors.rest, 1e-4) / 4)
                if state.errors.mendable <= allowed:
                    break
                cuts = _remedies(mesh, demand, state.errors, allowed)
            cells, mesh = mesh.widths.size, mesh.with_edges(*cuts)
            if mesh.widths.size == cells:
                break
        return best

    def _on(self, mesh: Mesh, demand: Demand, loads: Loads, gradient: bool) -> tuple[State, bool]:
        """The state on this mesh, and whether its gradient misses a jump that moves with the price."""
        state = steady_state(mesh, demand, loads)
        jumps = gradient and _has_moving_jump(mesh, demand, loads)
        errors = state.errors
        if jumps or not gradient:
            errors = errors._replace(slope=0 * errors.slope)
        if self.distribution:
            errors = _with_distribution(errors, state, mesh)
        return state._replace(errors=errors), jumps

    def _differences(self, demand: Demand, throughput: float) -> np.ndarray:
        """The gradient by differences, which see a jump in H move as ∂H/∂p cannot."""
        fine = Solver(self.queue, max(self.tolerance / 1000, 1e-11))
        fine.kernel, fine.mesh = self.kernel, self.mesh
        step, shape = 3e-5 * (demand.prices[-1] or 1e-3), np.shape(entries(demand.price))
        here = fine.attempt(demand.price, gradient=False).profit

        def secant(direction: np.ndarray, steps: int) -> float:
            prices = demand.prices + steps * step * direction
            if prices.min() < 0:
                return math.inf
            there = fine.attempt(with_entries(demand.price, prices.reshape(shape)), gradient=False).profit
            return (there - here) / (steps * step)

        def slope(direction: np.ndarray) -> float:
            down, up = secant(direction, -1), secant(direction, 1)
            if abs(up - down) < 1e-3 * (throughput + min(abs(up), abs(down))):
                return (up + down) / 2
            # Profit may itself have a jump or a corner close by: extrapolate from the smoothest side.
            sides = [(up, down, (up + down) / 2)]
            for near, far in ((down, secant(direction, -2)), (up, secant(direction, 2))):
                sides.append((2 * near, 2 * far, 2 * near - far))
            finite = [(abs(a - b), estimate) for a, b, estimate in sides if math.isfinite(estimate)]
            return min(finite, default=(0, 0.0))[1]

        return np.array([slope(direction) for direction in np.eye(demand.prices.size)])


def _empty(demand: Demand, error: float = 0.0) -> State:
    """The state when nobody joins an empty queue, which therefore stays empty."""
    zeros, none = np.zeros(demand.prices.size), np.zeros(0)
    profit = float(profit_rate(demand.queue, 0.0, 0.0, 0.0)) + 0.0
    return State(0.0, 0.0, 0.0, profit, zeros, zeros, none, 1.0, Errors(none, none, none, 0.0, error))


def _steep(mesh: Mesh, loads: Loads) -> np.ndarray:
    """The cells across which no polynomial can follow the density, not even well enough to show the error."""
    growth = np.maximum(mesh.kernel.growth(mesh.split(loads.values)[0]), 0)
    return (growth * mesh.weights).sum(axis=1) > _STEEPEST


def _with_distribution(errors: Errors, state: State, mesh: Mesh) -> Errors:
    """Add the errors of the share of joiners below any workload."""
    inside = np.abs(state.joiners @ AT_NODES[TOP].T).sum(axis=1)
    beyond = abs(1 - state.unhindered - state.joiners.sum())
    return errors._replace(density=errors.density + inside / 4, tail=max(errors.tail, beyond))


def _has_moving_jump(mesh: Mesh, demand: Demand, loads: Loads) -> bool:
    load = mesh.split(loads.values)[0]
    jumps = np.abs(load[1:, 0] - load[:-1, -1])
    if not (at := np.flatnonzero(jumps > 1e-9 * np.maximum(load[1:], load[:-1]).max(axis=1))).size:
        return False
    sides = np.stack([mesh.nodes[at, -1], mesh.nodes[at + 1, 0]])
    nudges = np.array([-1e-6, 1e-6])[:, None, None] * (demand.prices[-1] or 1e-3)
    return bool(np.any(np.ptp(demand(sides, nudges).values, axis=1) < jumps[at] / 2))


def _remedies(mesh: Mesh, demand: Demand, errors: Errors, allowed: float) -> list[np.ndarray]:
    """New edges: in the cells that hold all but a part of the allowed error, and beyond the last."""
    rough = errors.load + errors.slope
    total = np.nan_to_num(errors.density + rough, nan=np.inf)
    order = np.argsort(total)
    worst = order[(np.cumsum(total[order]) > allowed / 3) & (total[order] >= 1e-4 * total.max())]
    is_broken = rough[worst] > errors.density[worst] / 10
    broken, coarse = worst[is_broken], worst[~is_broken]
    cuts = [mesh.edges[coarse] + mesh.widths[coarse] / 2]
    if 0 in coarse:  # where Ḡ's singularity at 0 is passed on to the density
        cuts.append(mesh.edges[:1] + mesh.widths[0] / 8)
    if broken.size:
        cuts.append(cuts_at_breaks(demand, mesh.edges[broken], mesh.edges[broken + 1]))
    if not errors.tail <= allowed / 3:
        cuts.append(mesh.extension())
    return cuts
