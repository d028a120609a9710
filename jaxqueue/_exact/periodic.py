"""A queue with a timetable: solve with all modes and with fewer, and refine the mesh until they agree."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxqueue._exact.cells import Mesh
from jaxqueue._exact.crossing import Errors, State, nobody_joins
from jaxqueue._exact.cycle import Cycle, Demand, periodic_solution
from jaxqueue._exact.forward import Forward, likely_busy
from jaxqueue._exact.kernel import Kernel
from jaxqueue._exact.load import FOREVER, NOBODY, Load, Loads, UnsolvableError
from jaxqueue._exact.polynomials import MODES
from jaxqueue._exact.sampling import Samples, breaks_of, loads_at, quadrature_of, sample
from jaxqueue._model.price import Price, describe
from jaxqueue._model.queue import Queue, profit_rate
from jaxqueue._model.support import USUAL_CELL_STATES, USUAL_WORK
from jaxqueue._model.timetable import Periods, charged_while_open

TOLERANCE = 3e-5
ROUGH = 3e-3  # from this tolerance on it has half the modes, and one estimate of the error serves for many
_HEAVIER = 1.2  # by how much the heaviest load may grow before it is estimated again
_ROUNDS = 40
_SAFETY = 6  # where the density is not smooth, the modes left out may add more than the last two kept
_MOST_WORK = 6e10  # the periods times the cube of the states, which takes about a minute
_MOST_ENTRIES = 4e7  # the periods times the square of the states: about 3 GB
_ENOUGH_CELLS, _MOST_CELLS = 26, 160
_FARTHEST = 1e10  # in service times: beyond, the exponential would lose the slow modes
_MOST_BREAKS = 24  # that become edges of cells


def _is_affordable(periods: int, levels: int, cell_states: int = USUAL_CELL_STATES) -> bool:
    """Whether matrices for this many periods, numbers of busy servers and modes fit in memory and time.

    Many cells are not worth more than the usual work, since refining is then unlikely to help.
    """
    states = levels + cell_states
    most_work = _MOST_WORK if cell_states <= _ENOUGH_CELLS * MODES else USUAL_WORK
    return periods * states**3 <= most_work and periods * states**2 <= _MOST_ENTRIES


class _Attempt(NamedTuple):
    mesh: Mesh
    samples: Samples
    cycle: Cycle
    error: float  # from too few modes
    tail: float  # from the mesh's end


class PeriodicSolver:
    """Each price starts from the cells of the last. One `like` another keeps that one's cells as they are."""

    def __init__(
        self,
        queue: Queue,
        kernel: Kernel,
        tolerance: float,
        distribution: bool,
        like: "PeriodicSolver | None",
    ) -> None:
        self.queue, self.kernel, self.tolerance, self.distribution = queue, kernel, tolerance, distribution
        self._unit = Load(dataclasses.replace(queue, arrival_rate=1.0), 0.0)
        self._edges: np.ndarray | None = like._edges if like else None
        self._is_frozen = self._edges is not None
        self._is_rough = tolerance >= ROUGH and not distribution
        self._modes: int = like._modes if like else MODES - 4 * self._is_rough
        self._checked = (0.0, 0.0)  # the heaviest load when the error was last estimated, and that error
        self._forward: Forward | None = None
        self._busy = np.arange(queue.servers)  # the numbers of busy servers that the present prices need
        self._loads: Loads | None = None  # at the present prices, on its mesh
        self.pieces: Mesh | None = None  # on whose nodes the last state's joiners are

    def solve(self, periods: Periods, price: Price, gradient: bool) -> State:
        unit, queue = self._unit.unit, self.queue
        charged = np.asarray(charged_while_open(periods, queue.arrival_rate, price), float)
        prices, index = np.unique(charged, return_inverse=True)
        rates = np.asarray(periods.rates(queue.arrival_rate), float)
        holding = float(queue.holding_cost) * unit
        demand = Demand(periods.lengths / unit, rates, index, charged - holding * queue.servers, holding)
        ends = rates[:, None] * self._ends(prices)[index]
        if (heaviest := ends[:, 0].max()) <= NOBODY:
            return nobody_joins(queue, price)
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
        best, known = None, self._known_error(heaviest)
        if (edges := self._edges) is not None:
            best = self._attempt(edges, prices, demand, gradient, known)
        # Cells that suited another price are worth a try, but to add to them would only ever slow it.
        if edges is None or not best or best.error + best.tail > 30 * self.tolerance:
            edges, best = _first_edges(self._unit, prices, demand, self.kernel), None
        best = self._refined(edges, best, prices, demand, gradient)
        if not best:
            raise UnsolvableError(
                f"There is no exact answer at {describe(price)}: a rush builds too long a backlog for a "
                f"queue with {len(periods)} periods and {queue.servers:,} servers. Use simulate."
            )
        self._checked = self._checked if best.error == known else (heaviest, best.error)
        self.pieces = best.samples.pieces
        return self._state(periods, charged, best)

    def _ends(self, prices: np.ndarray) -> np.ndarray:
        """The load at no wait and at the longest. The last cells' loads come with them, at little cost."""
        mesh = self._forward and self._forward.mesh
        points = mesh.points[: 1 + mesh.nodes.size] if mesh else np.zeros(1)
        loads = self._unit.at(prices[:, None], np.append(points, FOREVER * self.queue.servers))
        self._loads = Loads(*(x[:, :-1] for x in loads)) if mesh else None
        return loads.values[:, [0, -1]]

    def _known_error(self, heaviest: float) -> float | None:
        """That from too few modes, if it need not be estimated again."""
        if self._is_frozen:
            return 0.0
        load, error = self._checked
        return error if self._is_rough and heaviest <= _HEAVIER * load else None

    def _refined(
        self, edges: np.ndarray, found: _Attempt | None, prices: np.ndarray, demand: Demand, gradient: bool
    ) -> _Attempt | None:
        best = None
        for _ in range(_ROUNDS):
            if not (found := found or self._attempt(edges, prices, demand, gradient)):
                break
            if not best or found.error + found.tail < best.error + best.tail:
                best, self._edges = found, edges
            if not found.error + found.tail > self.tolerance or edges[-1] > _FARTHEST:
                break
            edges, found = np.union1d(edges, _remedies(found, self._modes, self.tolerance)), None
        return best

    def _attempt(
        self,
        edges: np.ndarray,
        prices: np.ndarray,
        demand: Demand,
        gradient: bool,
        error: float | None = None,
    ) -> _Attempt | None:
        """None if the cells are too many. The `error` from too few modes is estimated unless given."""
        forward = self._forward
        is_same = forward is not None and np.array_equal(forward.mesh.edges, edges)
        mesh = forward.mesh if forward and is_same else Mesh(self.kernel, edges, self.queue.servers)
        loads, self._loads = (is_same and self._loads) or loads_at(self._unit, prices, mesh), None
        if (breaks := breaks_of(self._unit, prices, mesh, loads)).size:
            mesh = mesh.with_edges(_apart(breaks, edges) if breaks.size <= _MOST_BREAKS else breaks[:0])
        if not _is_affordable(demand.lengths.size, self._busy.size, self._modes * mesh.widths.size):
            return None
        if forward is None or forward.mesh is not mesh or not np.array_equal(forward.busy, self._busy):
            forward = self._forward = Forward(mesh, self._busy)
        pieces, known = (mesh.with_edges(breaks), None) if breaks.size else (mesh, loads)
        samples = sample(self._unit, prices, pieces, known, self.tolerance)
        problem = (forward, quadrature_of(mesh, samples.pieces), samples, demand)
        cycle = periodic_solution(*problem, self._modes, gradient and math.isnan(samples.no_slope))
        if self._is_frozen:
            return _Attempt(mesh, samples, cycle, 0.0, 0.0)
        if error is None:
            other = periodic_solution(*problem, self._modes + (2 if self._is_rough else -2), False)
            error = _SAFETY * _difference(cycle, other, demand.lengths, self.distribution)
        return _Attempt(mesh, samples, cycle, error, _tail(mesh, samples.pieces, cycle, demand.lengths))

    def _state(self, periods: Periods, charged: np.ndarray, found: _Attempt) -> State:
        cycle, unit, none = found.cycle, self._unit.unit, np.zeros(0)
        served = np.maximum(cycle.flow, 0) * (shares := periods.shares)
        total = served.sum()
        payment, wait = served @ charged / total, max(cycle.waits @ shares / total * unit, 0.0)
        error = found.error + found.tail + found.samples.error + self.kernel.error
        error += self.kernel.uncertainty.mean * (1 + wait / unit)
        return State(
            throughput=float(total / unit),
            payment=float(payment),
            wait=float(wait),
            profit=float(profit_rate(self.queue, total / unit, payment, wait)),
            gradient=periods.by_price(cycle.gradient) / unit,
            shares=periods.by_price(served) / total,
            joiners=shares @ cycle.joiners.swapaxes(0, 1) / total,
            unhindered=float(cycle.at_zero @ shares / total),
            errors=Errors(none, none, none, 0.0, error if np.isfinite(error) else np.inf),
            no_slope=found.samples.no_slope,
            cycle=cycle,
        )


def _first_edges(unit: Load, prices: np.ndarray, demand: Demand, kernel: Kernel) -> np.ndarray:
    """Cells as wide as the wait's spread up to the backlog that a rush can build, and then ever wider."""
    workloads = np.append(0, 2.0 ** np.arange(-1, 24, 0.5))
    loads = demand.rates[:, None] * unit.at(prices[:, None], workloads).values[demand.sample]
    backlog = workloads[np.argmax(workloads > demand.lengths @ np.maximum(loads - 1, 0)) or -1]
    edges = [0.0, 1.0]
    while edges[-1] < backlog and len(edges) < _MOST_CELLS:
        edges.append(edges[-1] + min(edges[-1], 3 * math.sqrt(edges[-1] * min(kernel.second_moment, 10))))
    spread = math.sqrt(edges[-1])
    return np.append(edges, edges[-1] + spread * np.array([1, 3, 8, 20]))


def _apart(breaks: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Without those so close to another edge that the cell between them would cost the exponential digits."""
    breaks = breaks[np.diff(breaks, prepend=-1) > 1e-4 * (1 + breaks)]
    return breaks[np.abs(breaks[:, None] - edges).min(axis=1) > 1e-4 * (1 + breaks)]


def _difference(cycle: Cycle, other: Cycle, lengths: np.ndarray, distribution: bool) -> float:
    """The largest relative one in any period's figure, where a tiny figure is held against the cycle's."""

    def relative(ours: np.ndarray, theirs: np.ndarray, least: float) -> float:
        mean = np.average(np.abs(ours), weights=lengths)
        return float(np.max(np.abs(ours - theirs) / (np.maximum(np.abs(ours), mean / 100) + least)))

    flow = np.average(np.abs(cycle.flow), weights=lengths)
    pairs = ((cycle.flow, other.flow, 1e-300), (cycle.waits, other.waits, 1e-8 * flow))
    differences = [*(relative(*pair) for pair in pairs), np.max(np.abs(cycle.busy - other.busy))]
    if distribution:
        misses = np.cumsum((cycle.joiners - other.joiners).reshape(lengths.size, -1), axis=1)
        misses = np.abs(misses + (cycle.at_zero - other.at_zero)[:, None]).max(axis=1)
        differences.append(np.max(misses / np.maximum(cycle.flow, flow / 100)))
    return float(np.fmin(np.max(differences), np.inf))


def _tail(mesh: Mesh, pieces: Mesh, cycle: Cycle, lengths: np.ndarray) -> float:
    """The last cell's share of the time and of the waits, which stands for all that lies beyond it."""
    last = pieces.edges[1:] > mesh.edges[-2]
    waits = np.abs((cycle.joiners * pieces.nodes)[:, last].sum(axis=(1, 2))) @ lengths
    share = waits / (np.abs(cycle.waits) @ lengths + 1e-8 * np.abs(cycle.flow) @ lengths)
    return float(np.fmin(np.abs(cycle.states[1, :, -1, 0]).max() + 3 * share, np.inf))


def _remedies(found: _Attempt, modes: int, tolerance: float) -> np.ndarray:
    """New edges: in the cells where the highest modes are largest, and beyond the last."""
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
