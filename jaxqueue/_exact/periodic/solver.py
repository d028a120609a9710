"""The periodic state to a tolerance: solve with two numbers of modes, and refine the mesh until they agree.

The difference between the two solutions estimates the *truncation error*, which comes from too few modes.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxqueue._exact.basis.kernel import SurvivalKernel, kernel_of
from jaxqueue._exact.basis.load import NEGLIGIBLE_LOAD, LoadFunction, LoadValues
from jaxqueue._exact.basis.mesh import ENDLESS_WAIT, CellMesh
from jaxqueue._exact.basis.polynomials import MODES
from jaxqueue._exact.periodic.exponential import one_blas_thread
from jaxqueue._exact.periodic.forward import (
    CycleMeans,
    ForwardMatrices,
    PeriodDemand,
    likely_busy,
    periodic_solution,
)
from jaxqueue._exact.periodic.sampling import LoadSamples, breaks_of, loads_at, quadrature_of, sample_loads
from jaxqueue._exact.state import (
    Accuracy,
    EquationSolver,
    ErrorBudget,
    ExactState,
    PeriodState,
    UnsolvableError,
    nobody_joins,
)
from jaxqueue._model.price import Price, describe, entries
from jaxqueue._model.queue import Queue, profit_rate
from jaxqueue._model.reward import reward_of
from jaxqueue._model.support import USUAL_CELL_STATES, USUAL_WORK
from jaxqueue._model.timetable import Periods, charged_while_open, periods_over
from jaxqueue._numerics.recent import Recent, by_value

_ROUGH = 3e-3  # from this tolerance on, cells have half the modes and one error estimate serves many prices
_HEAVIER = 1.2  # the factor by which the heaviest load may grow before that estimate is stale
_ROUNDS = 40
_SAFETY = 6  # where the density is not smooth, the modes left out may add more than the last two kept
_MOST_WORK = 6e10  # the periods times the cube of the states, which takes about a minute
_MOST_ENTRIES = 4e7  # the periods times the square of the states: about 3 GB
_ENOUGH_CELLS, _MOST_CELLS = 26, 160
_FARTHEST = 1e10  # in service times: beyond, the exponential would lose the slow modes
_MOST_BREAKS = 24  # breaks of H become edges of cells only if there are no more than this


def _is_affordable(periods: int, levels: int, cell_states: int = USUAL_CELL_STATES) -> bool:
    """Returns whether matrices for this many periods, numbers of busy servers and modes are affordable.

    A mesh of many cells is allowed only the usual work, since refining it further is unlikely to help.
    """
    states = levels + cell_states
    most_work = _MOST_WORK if cell_states <= _ENOUGH_CELLS * MODES else USUAL_WORK
    return periods * states**3 <= most_work and periods * states**2 <= _MOST_ENTRIES


class _MeshSolution(NamedTuple):
    """The periodic solution on one mesh, with its errors from truncating the modes and ending the mesh."""

    mesh: CellMesh
    samples: LoadSamples
    cycle: CycleMeans
    error: float  # the truncation error
    tail: float  # the error from ending the mesh


class PeriodicSolver(EquationSolver):
    """Solves Takács's forward equation over a cycle, for one server or for exponential service.

    A solver that is `like` another keeps that one's cells unchanged and estimates no error, so that
    differences between their answers hold no error of the mesh.
    """

    default_tolerance = 3e-5
    distribution_tolerance = 5e-5
    rough_tolerance = _ROUGH
    slope_caveat = " Under a timetable a plain threshold may cause this too, and does no harm."

    def __init__(self, queue: Queue, accuracy: Accuracy, like: EquationSolver | None) -> None:
        self.queue, self.tolerance, self.distribution = queue, accuracy.tolerance, accuracy.distribution
        self.kernel = kernel_of(queue.service, accuracy.kernel_tolerance)
        self._per_arrival = LoadFunction(dataclasses.replace(queue, arrival_rate=1.0), 0.0)
        self._is_rough = self.tolerance >= _ROUGH and not self.distribution
        self._edges: np.ndarray | None = None
        self._modes: int = MODES - 4 if self._is_rough else MODES
        if isinstance(like, PeriodicSolver):
            self._edges, self._modes = like._edges, like._modes
        self._is_frozen = self._edges is not None
        self._checked = (0.0, 0.0)  # the heaviest load when the error was last estimated, and that error
        self._forward: ForwardMatrices | None = None
        self._busy = np.arange(queue.servers)  # the numbers of busy servers that the present prices need
        self._loads: LoadValues | None = None  # at the present prices, on the mesh of `_forward`
        self._states: Recent[ExactState] = Recent(32)  # a search asks for the same price again

    @property
    def has_mesh(self) -> bool:
        return self._edges is not None

    def gradient_error(self, state: ExactState) -> float:
        return self.tolerance  # since the state's own estimate leaves the gradient out

    def solve(self, price: Price, gradient: bool) -> ExactState:
        periods = periods_over(self.queue.arrival_rate, price)
        key = (periods, by_value(np.array(entries(price), float, ndmin=1)), gradient)
        with one_blas_thread():
            return self._states.get(key, lambda: self._solve(periods, price, gradient))

    def _solve(self, periods: Periods, price: Price, gradient: bool) -> ExactState:
        """Returns the state on a mesh that meets the tolerance, and refuses what is unstable or too large."""
        unit, queue = self._per_arrival.unit, self.queue
        charged = np.asarray(charged_while_open(periods, queue.arrival_rate, price), float)
        prices, index = np.unique(charged, return_inverse=True)
        rates = np.asarray(periods.rates(queue.arrival_rate), float)
        demand = PeriodDemand(periods.lengths / unit, rates, index, float(queue._borne_costs[0]) * unit)
        ends = rates[:, None] * self._end_loads(prices)[index]
        if (heaviest := ends[:, 0].max()) <= NEGLIGIBLE_LOAD:
            empty = PeriodState(0.0, 0.0, 0.0, 1.0, np.zeros(0))
            return nobody_joins(queue, price)._replace(periods=(empty,) * len(periods))
        if ends[:, 1] @ periods.shares >= 1:
            raise UnsolvableError(f"The queue is unstable over the cycle at {describe(price)}.")
        if ends[:, 1].any() and math.isinf(self.kernel.second_moment):
            raise UnsolvableError(
                f"The mean wait is infinite at {describe(price)}: the service time has infinite variance, "
                "and some join however long the wait. Estimate the other figures with simulate."
            )

        self._busy = likely_busy(queue.servers, ends[:, 0].min(), heaviest)
        if not _is_affordable(len(periods), self._busy.size):
            raise ValueError(
                f"{queue.servers:,} servers over {len(periods)} periods are too many for an exact answer at "
                f"{describe(price)}: its work grows as the periods times the cube of the servers. Merge "
                "periods, or use simulate for the figures and staff for the best prices."
            )
        best, known = None, self._cached_truncation_error(heaviest)
        if (edges := self._edges) is not None:
            best = self._solve_on(edges, prices, demand, gradient, known)
        # Cells that suited another price are tried first. If they are far off, refining would leave too many.
        if edges is None or not best or best.error + best.tail > 30 * self.tolerance:
            edges, best = _first_edges(self._per_arrival, prices, demand, self.kernel), None
        best = self._refined(edges, best, prices, demand, gradient)
        if not best:
            raise UnsolvableError(
                f"There is no exact answer at {describe(price)}: a rush builds too long a backlog for a "
                f"queue with {len(periods)} periods and {queue.servers:,} servers. Use simulate."
            )
        self._checked = self._checked if best.error == known else (heaviest, best.error)
        return self._state(periods, best)

    def _end_loads(self, prices: np.ndarray) -> np.ndarray:
        """Returns the load at no wait and at an endless one, [price, end], for an arrival rate of 1.

        The same call of H also gives the loads on the last mesh, at little cost, and they are kept in
        `_loads`.
        """
        mesh = self._forward and self._forward.mesh
        points = mesh.points[: 1 + mesh.nodes.size] if mesh else np.zeros(1)
        loads = self._per_arrival.at(prices[:, None], np.append(points, ENDLESS_WAIT * self.queue.servers))
        self._loads = LoadValues(*(x[:, :-1] for x in loads)) if mesh else None
        return loads.values[:, [0, -1]]

    def _cached_truncation_error(self, heaviest: float) -> float | None:
        """Returns the cached truncation error, or None if it is stale at this heaviest load."""
        if self._is_frozen:
            return 0.0
        load, error = self._checked
        return error if self._is_rough and heaviest <= _HEAVIER * load else None

    def _refined(
        self,
        edges: np.ndarray,
        found: _MeshSolution | None,
        prices: np.ndarray,
        demand: PeriodDemand,
        gradient: bool,
    ) -> _MeshSolution | None:
        """Refines the cells until the tolerance is met, and returns the most accurate solution.

        Returns None if no mesh is affordable. `found` is the solution on `edges`, if it is already known.
        """
        best = None
        for _ in range(_ROUNDS):
            if not (found := found or self._solve_on(edges, prices, demand, gradient)):
                break
            if not best or found.error + found.tail < best.error + best.tail:
                best, self._edges = found, edges
            if not found.error + found.tail > self.tolerance or edges[-1] > _FARTHEST:
                break
            edges, found = np.union1d(edges, _refining_cuts(found, self._modes, self.tolerance)), None
        return best

    def _solve_on(
        self,
        edges: np.ndarray,
        prices: np.ndarray,
        demand: PeriodDemand,
        gradient: bool,
        error: float | None = None,
    ) -> _MeshSolution | None:
        """Returns the solution on the cells between `edges`, or None if they are too many to afford.

        The truncation `error` is estimated by a second solution unless it is given.
        """
        forward = self._forward
        is_same = forward is not None and np.array_equal(forward.mesh.edges, edges)
        mesh = forward.mesh if forward and is_same else CellMesh(self.kernel, edges, self.queue.servers)
        loads, self._loads = (is_same and self._loads) or loads_at(self._per_arrival, prices, mesh), None
        if (breaks := breaks_of(self._per_arrival, prices, mesh, loads)).size:
            mesh = mesh.with_edges(
                _well_separated(breaks, edges) if breaks.size <= _MOST_BREAKS else breaks[:0]
            )
        if not _is_affordable(demand.lengths.size, self._busy.size, self._modes * mesh.widths.size):
            return None
        if forward is None or forward.mesh is not mesh or not np.array_equal(forward.busy, self._busy):
            forward = self._forward = ForwardMatrices(mesh, self._busy)
        pieces, known = (mesh.with_edges(breaks), None) if breaks.size else (mesh, loads)
        samples = sample_loads(self._per_arrival, prices, pieces, known, self.tolerance)
        problem = (forward, quadrature_of(mesh, samples.pieces), samples, demand)
        cycle = periodic_solution(*problem, self._modes, gradient and math.isnan(samples.no_slope))
        if self._is_frozen:
            return _MeshSolution(mesh, samples, cycle, 0.0, 0.0)
        if error is None:
            other = periodic_solution(*problem, self._modes + (2 if self._is_rough else -2), False)
            error = _SAFETY * _largest_difference(cycle, other, demand.lengths, self.distribution)
        return _MeshSolution(
            mesh, samples, cycle, error, _tail_error(mesh, samples.pieces, cycle, demand.lengths)
        )

    def _state(self, periods: Periods, found: _MeshSolution) -> ExactState:
        """Averages a solution over the cycle, in the user's units."""
        cycle, unit = found.cycle, self._per_arrival.unit
        served = np.maximum(cycle.flow, 0) * (shares := periods.shares)
        total = served.sum()
        payment, wait = cycle.rewards @ shares / total, max(cycle.waits @ shares / total * unit, 0.0)
        error = found.error + found.tail + found.samples.error + self.kernel.error
        error += self.kernel.uncertainty.mean * (1 + wait / unit)
        return ExactState(
            throughput=float(total / unit),
            payment=float(payment),
            wait=float(wait),
            profit=float(profit_rate(self.queue, total / unit, payment, wait)),
            gradient=periods.by_price(cycle.gradient) / unit,
            shares=periods.by_price(served) / total,
            edges=found.samples.pieces.edges * unit,
            joiners=shares @ cycle.joiners.swapaxes(0, 1) / total,
            unhindered=float(cycle.at_zero @ shares / total),
            errors=ErrorBudget.undivided(error if np.isfinite(error) else np.inf),
            no_slope=found.samples.no_slope,
            periods=_period_states(cycle, unit),
            reward_size=float(cycle.reward_sizes @ shares / total) if reward_of(self.queue) else None,
        )


def _period_states(cycle: CycleMeans, unit: float) -> tuple[PeriodState, ...]:
    """Returns each period's means in the user's units, rid of the rounding that takes them out of range."""
    flow = cycle.flow
    throughputs = np.maximum(flow / unit, 0.0)
    waits = np.where(throughputs != 0, np.maximum(cycle.waits / throughputs, 0.0), 0.0)
    numbers = (throughputs, waits, np.clip(cycle.busy, 0, 1), cycle.at_zero / flow)
    return tuple(map(PeriodState, *(x.tolist() for x in numbers), cycle.joiners / flow[:, None, None]))


def _first_edges(
    per_arrival: LoadFunction, prices: np.ndarray, demand: PeriodDemand, kernel: SurvivalKernel
) -> np.ndarray:
    """Guesses a mesh: cells as wide as the wait's spread up to the backlog of a rush, and then ever wider."""
    workloads = np.append(0, 2.0 ** np.arange(-1, 24, 0.5))
    loads = demand.rates[:, None] * per_arrival.at(prices[:, None], workloads).values[demand.sample]
    backlog = workloads[np.argmax(workloads > demand.lengths @ np.maximum(loads - 1, 0)) or -1]
    edges = [0.0, 1.0]
    while edges[-1] < backlog and len(edges) < _MOST_CELLS:
        edges.append(edges[-1] + min(edges[-1], 3 * math.sqrt(edges[-1] * min(kernel.second_moment, 10))))
    spread = math.sqrt(edges[-1])
    return np.append(edges, edges[-1] + spread * np.array([1, 3, 8, 20]))


def _well_separated(breaks: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Returns the breaks that are not very close to an edge or to each other.

    A very narrow cell would cost the matrix exponential its accuracy.
    """
    breaks = breaks[np.diff(breaks, prepend=-1) > 1e-4 * (1 + breaks)]
    return breaks[np.abs(breaks[:, None] - edges).min(axis=1) > 1e-4 * (1 + breaks)]


def _largest_difference(
    cycle: CycleMeans, other: CycleMeans, lengths: np.ndarray, distribution: bool
) -> float:
    """Returns the largest relative difference between two solutions in any figure of any period.

    A period's figure counts as at least a hundredth of the cycle's mean, so that tiny ones do not dominate.
    """

    def relative(ours: np.ndarray, theirs: np.ndarray, least: float) -> float:
        mean = np.average(np.abs(ours), weights=lengths)
        return float(np.max(np.abs(ours - theirs) / (np.maximum(np.abs(ours), mean / 100) + least)))

    flow = np.average(np.abs(cycle.flow), weights=lengths)
    pairs = ((cycle.flow, other.flow, 1e-300), (cycle.waits, other.waits, 1e-8 * flow))
    differences = [*(relative(*pair) for pair in pairs), np.max(np.abs(cycle.busy - other.busy))]
    differences.append(
        abs((cycle.rewards - other.rewards) @ lengths) / (cycle.reward_sizes @ lengths + 1e-300)
    )
    if distribution:
        misses = np.cumsum((cycle.joiners - other.joiners).reshape(lengths.size, -1), axis=1)
        misses = np.abs(misses + (cycle.at_zero - other.at_zero)[:, None]).max(axis=1)
        differences.append(np.max(misses / np.maximum(cycle.flow, flow / 100)))
    return float(np.fmin(np.max(differences), np.inf))


def _tail_error(mesh: CellMesh, pieces: CellMesh, cycle: CycleMeans, lengths: np.ndarray) -> float:
    """Estimates the error from ending the mesh, by the last cell's share of the time and of the waits."""
    last = pieces.edges[1:] > mesh.edges[-2]
    waits = np.abs((cycle.joiners * pieces.nodes)[:, last].sum(axis=(1, 2))) @ lengths
    share = waits / (np.abs(cycle.waits) @ lengths + 1e-8 * np.abs(cycle.flow) @ lengths)
    return float(np.fmin(np.abs(cycle.states[1, :, -1, 0]).max() + 3 * share, np.inf))


def _refining_cuts(found: _MeshSolution, modes: int, tolerance: float) -> np.ndarray:
    """Returns new edges: in the cells where the highest modes are largest, and beyond the last cell."""
    mesh, cuts = found.mesh, []
    if found.tail > tolerance / 3:
        cuts.append(mesh.edges[-1] + 3 * mesh.widths[-1:])
    if found.error > tolerance / 2:
        top = np.abs(found.cycle.states[..., modes - 2 : modes]).sum(axis=-1)
        # A kink in the state at a period's start moves on, and leaves little trace in the figures.
        roughness = (
            np.nan_to_num((top[1] + 0.03 * top[0]).max(axis=0), nan=np.inf) * (1 + mesh.edges[:-1]) ** 0.5
        )
        worst = roughness >= roughness.max() / 5
        # Off centre, since the density may be singular at 0, and in a heavy tail is a power.
        left, widths = mesh.edges[:-1][worst], mesh.widths[worst]
        cuts.append(left + widths * np.where(left == 0, 0.3, np.where(widths > 1.5 * left, 0.4, 0.5)))
    return np.concatenate(cuts)
