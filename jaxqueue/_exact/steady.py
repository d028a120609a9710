"""The steady state to a tolerance: solve, refine the mesh where the error is, and solve again."""

import math

import numpy as np

from jaxqueue._exact import periodic
from jaxqueue._exact.blas import one_thread
from jaxqueue._exact.cells import Mesh
from jaxqueue._exact.crossing import Errors, State, nobody_joins, steady_state
from jaxqueue._exact.jumps import breaks_inside
from jaxqueue._exact.kernel import Kernel, kernel_of
from jaxqueue._exact.load import NOBODY, Load, Loads, UnsolvableError
from jaxqueue._exact.placement import cuts_at_breaks, first_mesh
from jaxqueue._exact.polynomials import AT_NODES, TOP
from jaxqueue._model.price import Price, describe, entries, with_entries
from jaxqueue._model.queue import Queue, mean_rate
from jaxqueue._model.service.families import Exponential
from jaxqueue._model.support import Equation, equation_for
from jaxqueue._model.timetable import periods_of

TOLERANCE = 1e-7
MOST_CELLS = 300
_UNIT_EXPONENTIAL = Exponential(1)
_ROUNDS = 60
_STEEPEST = 6.5  # the log of the most that the density may grow across one cell
_UNRELIABLE = 0.01  # with a larger error the estimate of the error is itself in doubt


def default_tolerance(queue: Queue, price: Price = None) -> float:
    return periodic.TOLERANCE if periods_of(queue.arrival_rate, price) else TOLERANCE


def _require_sane_units(queue: Queue) -> None:
    """Beyond these limits a variance is no float, or a load is taken for none."""
    mean = float(queue.service.mean)
    if not (1e-120 < mean < 1e120 and mean_rate(queue) * mean > 1e-120):
        raise UnsolvableError(
            f"The mean service time {mean:g} or the arrival rate {mean_rate(queue):g} is too extreme for an "
            "exact answer. Check them and their unit of time."
        )


class Solver:
    """Steady states of one queue. Each price first tries the mesh of the last, which saves most of the work.

    A `lenient` solver gives a price that has no answer a profit of -inf, instead of raising. One for the
    `distribution` resolves the density itself, which takes more cells than its integrals do. One `like`
    another approximates the service law as that one does, so that their answers can be subtracted.
    """

    def __init__(
        self,
        queue: Queue,
        tolerance: float,
        *,
        lenient: bool = False,
        distribution: bool = False,
        like: "Solver | None" = None,
    ) -> None:
        self.queue, self.tolerance, self.lenient, self.distribution = queue, tolerance, lenient, distribution
        _require_sane_units(queue)
        # With no waiting room only the mean service time matters, as in Erlang's loss formula.
        self._is_loss_system = equation_for(queue) is Equation.ERLANG_LOSS
        service = _UNIT_EXPONENTIAL if self._is_loss_system else queue.service
        self.kernel: Kernel = kernel_of(service, like.tolerance if like else tolerance)
        self.mesh: Mesh | None = None
        self._periodic: periodic.PeriodicSolver | None = None
        self._like: periodic.PeriodicSolver | None = like._periodic if like else None
        self._recent: dict[object, State] = {}  # under a timetable, since a search asks again

    def __call__(self, price: Price, *, gradient: bool = True) -> State:
        """The state at this price. Without `gradient`, the state's gradient is NaN."""
        return (self.attempt if self.lenient else self._insist)(price, gradient=gradient)

    def attempt(self, price: Price, *, gradient: bool = True) -> State:
        """The state as a lenient solver gives it."""
        try:
            return self._insist(price, gradient=gradient)
        except (UnsolvableError, np.linalg.LinAlgError):
            return nobody_joins(self.queue, price)._replace(profit=-np.inf)

    def _insist(self, price: Price, *, gradient: bool) -> State:
        with np.errstate(all="ignore"):  # what overflows is refused, as its error is not finite
            state = self._solve(price, gradient)
        if not state.error < _UNRELIABLE:
            raise UnsolvableError(
                f"There is no reliable exact answer at {describe(price)}: the load is too close to capacity, "
                "or joining is too rough, falls too slowly, or rises again at waits that are hardly ever "
                "reached. Estimate the figures with simulate or sweep."
            )
        if self._is_loss_system and state.wait > 0:
            raise UnsolvableError(f"Some wait at {describe(price)}, so there is no exact answer. Use sweep.")
        return state._replace(gradient=self._gradient(price, state)) if gradient else state

    def _gradient(self, price: Price, state: State) -> np.ndarray:
        """Where H has no slope, that at a slightly higher price, by which a search can steer."""
        if math.isnan(state.no_slope):
            return state.gradient
        higher = with_entries(price, entries(price) * (1 + 1e-9) + 1e-30)
        with np.errstate(all="ignore"):
            return self._solve(higher, True).gradient

    def _solve(self, price: Price, gradient: bool) -> State:
        if (periods := periods_of(self.queue.arrival_rate, price)) is None:
            return self._steady(Load(self.queue, price), gradient)
        self._periodic = self._periodic or periodic.PeriodicSolver(
            self.queue, self.kernel, self.tolerance, self.distribution, self._like
        )
        if (key := (periods, np.asarray(entries(price), float).tobytes())) in self._recent:
            return self._recent[key]
        with one_thread():
            state = self._periodic.solve(periods, price, gradient)
        if gradient:
            self._recent = dict([*self._recent.items(), (key, state)][-4:])
        self.mesh = self._periodic.pieces
        return state

    def _steady(self, load_at: Load, gradient: bool) -> State:
        if self.mesh is not None:
            loads = load_at(self.mesh.points)
            if loads.values[0] > NOBODY and not _obvious_cuts(self.mesh, load_at, loads):
                state = self._on(self.mesh, load_at, loads, gradient)
                if state.error <= self.tolerance + self.kernel.error:
                    return state
        if (mesh := first_mesh(self.kernel, load_at, self.tolerance)) is None:
            return nobody_joins(self.queue, load_at.price)
        best = nobody_joins(self.queue, load_at.price, error=np.inf)
        for _ in range(_ROUNDS):
            if mesh.widths.size > MOST_CELLS:
                break
            loads = load_at(mesh.points)
            if not (cuts := _obvious_cuts(mesh, load_at, loads)):
                state = self._on(mesh, load_at, loads, gradient)
                if state.error < best.error:
                    best, self.mesh = state, mesh
                allowed = max(self.tolerance - state.errors.rest, min(state.errors.rest, 1e-4) / 4)
                if state.errors.mendable <= allowed:
                    break
                cuts = _remedies(mesh, load_at, state.errors, allowed)
            cells, mesh = mesh.widths.size, mesh.with_edges(*cuts)
            if mesh.widths.size == cells:
                break
        return best

    def _on(self, mesh: Mesh, load_at: Load, loads: Loads, gradient: bool) -> State:
        state = steady_state(mesh, load_at, loads, gradient)
        return (
            state._replace(errors=_with_distribution(state.errors, state, mesh))
            if self.distribution
            else state
        )


def _obvious_cuts(mesh: Mesh, load_at: Load, loads: Loads) -> list[np.ndarray]:
    """New edges that the load alone calls for, since an estimate of the error might not show the need."""
    if (breaks := breaks_inside(mesh, load_at, loads)).size:
        return [breaks]
    steep = _steep(mesh, loads)
    return [cuts_at_breaks(load_at, mesh.edges[:-1][steep], mesh.edges[1:][steep])] if steep.any() else []


def _steep(mesh: Mesh, loads: Loads) -> np.ndarray:
    """The cells across which no polynomial can follow the density, not even well enough to show the error."""
    growth = np.maximum(mesh.kernel.growth(mesh.split(loads.values)[0]), 0)
    return (growth * mesh.weights).sum(axis=1) > _STEEPEST


def _with_distribution(errors: Errors, state: State, mesh: Mesh) -> Errors:
    """Add the errors of the share of joiners below any workload."""
    inside = np.abs(state.joiners @ AT_NODES[TOP].T).sum(axis=1)
    beyond = abs(1 - state.unhindered - state.joiners.sum())
    return errors._replace(density=errors.density + inside / 4, tail=max(errors.tail, beyond))


def _remedies(mesh: Mesh, load_at: Load, errors: Errors, allowed: float) -> list[np.ndarray]:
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
        cuts.append(cuts_at_breaks(load_at, mesh.edges[broken], mesh.edges[broken + 1]))
    if not errors.tail <= allowed / 3:
        cuts.append(mesh.extension())
    return cuts
