"""The steady state to a tolerance: guess a mesh, solve, refine the mesh where the error is, and repeat."""

import math

import numpy as np

from jaxqueue._exact.basis.kernel import SurvivalKernel, kernel_of
from jaxqueue._exact.basis.load import NEGLIGIBLE_LOAD, LoadFunction, LoadValues, breaks_inside
from jaxqueue._exact.basis.mesh import INSET, CellMesh, log_density
from jaxqueue._exact.basis.polynomials import AT_NODES, TOP_MODES
from jaxqueue._exact.state import (
    Accuracy,
    EquationSolver,
    ErrorBudget,
    ExactState,
    UnsolvableError,
    nobody_joins,
)
from jaxqueue._exact.steady.crossing import steady_state
from jaxqueue._model.price import Price, describe
from jaxqueue._model.queue import Queue
from jaxqueue._model.service.families import Exponential
from jaxqueue._model.service.law import Service

_MOST_CELLS = 300
_UNIT_EXPONENTIAL = Exponential(1)
_ROUNDS = 60
_STEEPEST = 6.5  # the log of the most that the density may grow across one cell
_OFFSETS = np.append(0, 2.0 ** np.arange(-30, 48, 0.25))  # where the load is surveyed, from the floor
_DEPTH = 36  # workloads at which the density is exp(-_DEPTH) of its peak are never visited
_ZOOM = np.linspace(0, 1, 257)


class SteadySolver(EquationSolver):
    """Solves the level-crossing equation, for one server or for exponential service.

    While all of c exponential servers are busy they act as one server that is c times as fast.
    """

    default_tolerance = 1e-7
    distribution_tolerance = 1e-6

    def __init__(self, queue: Queue, accuracy: Accuracy, like: EquationSolver | None) -> None:
        self._queue, self._accuracy = queue, accuracy
        self._kernel: SurvivalKernel = kernel_of(self._service(), accuracy.kernel_tolerance)
        self._mesh: CellMesh | None = None
        if isinstance(like, SteadySolver) and like._kernel is self._kernel:
            self._mesh = like._mesh

    @property
    def has_mesh(self) -> bool:
        return self._mesh is not None

    def gradient_error(self, state: ExactState) -> float:
        return state.error

    def solve(self, price: Price, gradient: bool) -> ExactState:
        load_at, tolerance = LoadFunction(self._queue, price), self._accuracy.tolerance
        if self._mesh is not None:
            loads = load_at(self._mesh.points)
            if loads.values[0] > NEGLIGIBLE_LOAD and not _cuts_from_load(self._mesh, load_at, loads):
                state = self._solve_on(self._mesh, load_at, loads, gradient)
                if state.error <= tolerance + self._kernel.error:
                    return state
        if (mesh := _first_mesh(self._kernel, load_at, tolerance)) is None:
            return nobody_joins(self._queue, price)
        best = nobody_joins(self._queue, price, error=np.inf)
        for _ in range(_ROUNDS):
            if mesh.widths.size > _MOST_CELLS:
                break
            loads = load_at(mesh.points)
            if not (cuts := _cuts_from_load(mesh, load_at, loads)):
                state = self._solve_on(mesh, load_at, loads, gradient)
                if state.error < best.error:
                    best, self._mesh = state, mesh
                allowed = max(tolerance - state.errors.rest, min(state.errors.rest, 1e-4) / 4)
                if state.errors.reducible <= allowed:
                    break
                cuts = _refining_cuts(mesh, load_at, state.errors, allowed)
            cells, mesh = mesh.widths.size, mesh.with_edges(*cuts)
            if mesh.widths.size == cells:
                break
        return best

    def _service(self) -> Service:
        """Returns the service law whose survival function is the equation's kernel."""
        return self._queue.service

    def _solve_on(
        self, mesh: CellMesh, load_at: LoadFunction, loads: LoadValues, gradient: bool
    ) -> ExactState:
        """Returns the state on this mesh. Its errors include the distribution's if that is wanted."""
        state = steady_state(mesh, load_at, loads, gradient)
        return (
            state._replace(errors=_with_distribution_errors(state)) if self._accuracy.distribution else state
        )


class LossSolver(SteadySolver):
    """Solves a queue with no waiting room, where only the mean service time matters, as in Erlang B."""

    def solve(self, price: Price, gradient: bool) -> ExactState:
        state = super().solve(price, gradient)
        if state.wait > 0:
            raise UnsolvableError(f"Some wait at {describe(price)}, so there is no exact answer. Use sweep.")
        return state

    def _service(self) -> Service:
        return _UNIT_EXPONENTIAL


def _first_mesh(kernel: SurvivalKernel, load_at: LoadFunction, tolerance: float) -> CellMesh | None:
    """Guesses a mesh from the load alone, or returns None if nobody joins an empty queue."""
    workloads, loads = _OFFSETS, load_at(_OFFSETS).values
    if loads[0] <= NEGLIGIBLE_LOAD:
        return None
    depth = _DEPTH + load_at.idle_odds(loads[0])[0]
    for _ in range(60):  # raise the floor, each time surveying more finely what lies just above it
        height = log_density(kernel, workloads, loads, np.minimum)
        needed = (height > height.max() - depth) | (loads < 1e-12)  # beyond, all may be out of reach
        lowest = int(np.argmax(needed)) - 1
        if lowest < 1 or height[lowest] < 6:
            break
        workloads, depth = workloads[lowest] + _OFFSETS, _DEPTH
        loads = load_at(workloads).values
    floor, peak, steps = workloads[0], int(np.argmax(height)), np.diff(workloads, prepend=workloads[0])

    # Past its peak the density falls as in heavy traffic, or else as the tail of one long service does.
    drain = np.cumsum(np.minimum(loads - 1, 0) * steps * (workloads > workloads[peak]))
    one_long = kernel.survival(np.maximum(workloads - workloads[peak], 0))
    density = np.exp(drain * 2 / min(kernel.second_moment, 20)) + one_long
    excess = np.where(workloads < load_at.flat_from, loads, np.abs(loads - loads[-1]))
    matters = np.flatnonzero(density * excess * (1 + _OFFSETS) ** 2 > 0.01 * tolerance * min(loads[0], 1))
    last = min(max(matters[-1] if matters.size else np.searchsorted(_OFFSETS, 1), peak) + 2, loads.size - 1)

    # Cells are short where the density grows fast, where the load changes, and near the floor.
    levels = np.log(np.maximum(loads, 1e-3 * min(loads[0], 1)))
    growth = np.maximum(kernel.growth(loads), 0) * steps
    change = np.minimum(np.abs(np.diff(levels, prepend=levels[0])), 1.2)
    cells = np.cumsum(growth + change) / 4 + np.log1p(_OFFSETS / max(0.5, _OFFSETS[peak] / 8))
    edges = np.interp(np.linspace(0, cells[last], int(min(cells[last], 1000)) + 2), cells, workloads)
    knots = load_at.knots[(load_at.knots > floor) & (load_at.knots < edges[-1])]
    return CellMesh(
        kernel, np.concatenate([edges, knots, edges[-1:] + (edges[-1] - floor) / 4]), load_at.queue.servers
    )


def _cuts_from_load(mesh: CellMesh, load_at: LoadFunction, loads: LoadValues) -> list[np.ndarray]:
    """Returns the new edges that the load alone calls for, as the error estimate might not show the need."""
    if (breaks := breaks_inside(mesh, load_at, loads)).size:
        return [breaks]
    steep = _is_too_steep(mesh, loads)
    return [_cuts_at_breaks(load_at, mesh.edges[:-1][steep], mesh.edges[1:][steep])] if steep.any() else []


def _is_too_steep(mesh: CellMesh, loads: LoadValues) -> np.ndarray:
    """Marks the cells in which the density grows too fast for even its error to be estimated."""
    growth = np.maximum(mesh.kernel.growth(mesh.split(loads.values)[0]), 0)
    return (growth * mesh.weights).sum(axis=1) > _STEEPEST


def _with_distribution_errors(state: ExactState) -> ErrorBudget:
    """Returns the state's errors, plus those in the distribution function of the wait."""
    errors, inside = state.errors, np.abs(state.joiners @ AT_NODES[TOP_MODES].T).sum(axis=1)
    beyond = abs(1 - state.unhindered - state.joiners.sum())
    return errors._replace(density=errors.density + inside / 4, tail=max(errors.tail, beyond))


def _refining_cuts(
    mesh: CellMesh, load_at: LoadFunction, errors: ErrorBudget, allowed: float
) -> list[np.ndarray]:
    """Returns new edges that should bring the reducible error under `allowed`.

    They cut the cells that hold most of the error, and extend the mesh if it ends too soon.
    """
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
        cuts.append(_cuts_at_breaks(load_at, mesh.edges[broken], mesh.edges[broken + 1]))
    if not errors.tail <= allowed / 3:
        cuts.append(mesh.extension())
    return cuts


def _cuts_at_breaks(load_at: LoadFunction, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Returns where to cut cells in which the load is rough: at its kink or jump, or else in the middle.

    It finds a break that no branch of H marks by zooming in on the load's largest fourth difference.
    """
    low, high = left + INSET * right, right - INSET * right
    sharp, has_any_reward = (
        np.zeros(left.size, bool),
        load_at.flat_from == math.inf,
    )  # so any reward may be rough too
    active, scales, previous = np.arange(left.size), np.empty(0), np.zeros(left.size)
    for zoom in range(10):
        grid = low[active, None] + np.outer((high - low)[active], _ZOOM)
        loads = load_at(grid)
        samples = np.stack(
            [loads.values, *([loads.values * loads.rewards] if has_any_reward else []), loads.slopes]
        )
        samples = samples[np.isfinite(samples).all(axis=(1, 2))]  # the slopes only if there are any
        if zoom == 0:
            scales = np.abs(samples).max(axis=-1, keepdims=True) + 1e-300
        bends = np.abs(np.diff(samples[: len(scales)] / scales[: len(samples), active], 4)).sum(axis=0)
        rows, at = np.arange(active.size), bends.argmax(axis=1)
        low[active], high[active] = grid[rows, at], grid[rows, at + 4]
        # Zooming in 64-fold divides a fourth difference by 64⁴, at a kink by 64 and at a jump by 1.
        persists = bends[rows, at] > np.maximum(previous[active] / 64**2.5, 1e-13)
        previous[active] = bends[rows, at]
        sharp[active] |= persists & (zoom > 0)
        active = active[persists & ((high - low)[active] > 1e-15 * high[active])]
        if not active.size:
            break
    widths, breaks = right - left, (low + high) / 2
    near_left, near_right = sharp & (breaks - left < widths / 32), sharp & (right - breaks < widths / 32)
    inside = sharp & (np.minimum(breaks - left, right - breaks) > 1e-13 * right)
    grades = 4.0 ** -np.arange(1, 4)[:, None]
    return np.concatenate(
        [
            breaks[inside],
            (left + widths / 2)[~sharp],
            (left + grades * widths)[:, near_left].ravel(),
            (right - grades * widths)[:, near_right].ravel(),
        ]
    )
