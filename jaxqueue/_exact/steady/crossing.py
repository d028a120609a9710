"""The level-crossing equation on one mesh, and the long-run figures, gradient and error that it gives.

In the steady state each workload is crossed upwards as often as downwards (Brill and Posner, 1977). In load
units, with the load λ, the density f over a busy period that one joiner starts at the floor therefore obeys

    f(x) = Ḡ(x - floor) + ∫ λ(y)·f(y)·Ḡ(x - y) dy.

The integrals of f and x·f over all workloads follow from the flow of joiners and two moments of the service
time. So only the load's excess over its *final* value, which no wait deters, is integrated, and the mesh can
end where that excess does.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxqueue._exact.basis.kernel import SurvivalKernel
from jaxqueue._exact.basis.load import LoadFunction, LoadValues, jump_terms_by_node
from jaxqueue._exact.basis.mesh import ENDLESS_WAIT, CellMesh, log_density
from jaxqueue._exact.basis.polynomials import AT_NODES, MODES, POINTS, PROJECT, TOP_MODES, roughness
from jaxqueue._exact.state import ErrorBudget, ExactState, UnsolvableError, slope_unit
from jaxqueue._model.price import describe
from jaxqueue._model.queue import profit_rate

_PRODUCTS = (AT_NODES.T[:, :, None] * PROJECT[:, None, :]).reshape(POINTS, -1)

_REMOTE = 1e8  # in load units
_SAFETY = 10  # the modes left out may add up to more than the last two kept
_FIGURES, _PAYMENT, _PROFIT, _SERVED = slice(3), 2, 3, 4  # the columns of `_TimeAverages.slopes`


class CrossingSystem:
    """The level-crossing equation on one mesh, discretised by Galerkin's method and solved for `density`.

    Joiners only raise the workload, so the system is block triangular. It is solved upwards for the density,
    and downwards for the adjoint.
    """

    def __init__(self, mesh: CellMesh, load: np.ndarray) -> None:
        source, self._operator = mesh.operator
        self._widths, cells = mesh.widths[:, None, None], np.arange(len(load))
        joining = (load @ _PRODUCTS).reshape(-1, MODES, MODES)
        within = self._operator.reshape(cells.size, MODES, cells.size, MODES)[cells, :, cells]
        self._diagonal = np.eye(MODES) - joining @ within
        self._inverse = np.linalg.inv(self._diagonal)
        self._onward = self._inverse @ joining @ self._operator  # from the inflow of a cell to all above it

        inflow = source.flatten()
        for cell, end in enumerate(range(MODES, inflow.size, MODES)):
            inflow[end:] += inflow[end - MODES : end] @ self._onward[cell, :, end:]
        self._modes = (inflow.reshape(-1, 1, MODES) @ self._inverse)[:, 0]
        self.density = self._modes @ AT_NODES

    def adjoint(self, integrands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solves the adjoint equation for the integrals of the density times `integrands`.

        Those are indexed [cell, node, integral]. Returns two arrays. The first is what one more joiner at
        each node adds to each integral, by lengthening the busy period. The second estimates each cell's
        error in it, as the density's highest modes times the adjoint's.
        """
        adjoint = self._inverse @ (PROJECT.T @ integrands * self._widths)
        flat = adjoint.reshape(-1, integrands.shape[-1])
        for cell in range(len(adjoint) - 2, -1, -1):
            end = (cell + 1) * MODES
            adjoint[cell] += self._onward[cell, :, end:] @ flat[end:]
        residual = np.abs(self._modes[:, None, TOP_MODES]) @ np.abs(self._diagonal[:, TOP_MODES, TOP_MODES])
        return AT_NODES.T @ (self._operator @ flat) / self._widths, (
            residual @ np.abs(adjoint[:, TOP_MODES])
        )[:, 0]


class _TimeAverages(NamedTuple):
    """The long-run averages that follow from the totals over one busy period, with their derivatives."""

    throughput: float
    wait: float  # in load units
    payment: float
    unhindered: float  # the share of joiners who join at the floor
    starters: float  # the share who start a busy period
    # A Jacobian. Its columns are log throughput, log wait, log payment, profit, and the log of the number
    # served in a busy period. Its rows are the three sums, the load at the floor, and the final load.
    slopes: np.ndarray


class _Rewards(NamedTuple):
    """What customers bring, which is the price unless the queue has another reward."""

    at_floor: float
    last: float  # of those who join beyond the mesh
    last_slope: float
    size: float | None  # the mean absolute reward, if it is not the price and so may have any sign


def _rewards(mesh: CellMesh, load_at: LoadFunction, loads: LoadValues, joiners: np.ndarray) -> _Rewards:
    """Returns the rewards, given the `joiners` at each node for each one at the floor."""
    # A reward that never levels off gets a mesh that leaves hardly anyone out. Its value at the end of that
    # may be huge, and would magnify the rounding in their number. So they count as if they did not wait.
    last, size = -1 if load_at.flat_from < math.inf else 0, None
    if load_at.mean_reward:
        weights = np.append(1, np.abs(joiners))
        size = float(np.average(np.abs(loads.rewards[: weights.size]), weights=weights))
    return _Rewards(loads.rewards[0], loads.rewards[last], loads.reward_slopes[last], size)


def _time_averages(
    load_at: LoadFunction,
    floor: float,
    sums: np.ndarray,
    first: float,
    final: float,
    residual: float,
    rewards: _Rewards,
) -> _TimeAverages:
    """Returns the long-run averages, from the `sums` over a busy period of its joiners, waits and discounts.

    A discount is a reward less the last of the `rewards`. `first` and `final` are the loads at the floor and
    at an endless wait, and `residual` is E[S²] / 2. Below, `d_x` is the gradient of `x` in the sums and the
    two loads.
    """
    d_count, d_waits, d_discounts, d_first, d_final = np.eye(5)
    served = (1 + sums[0]) / (1 - final)
    d_served = (d_count + served * d_final) / (1 - final)
    waited = (floor + sums[1] + final * residual * served) / (1 - final)
    d_waited = (d_waits + final * residual * d_served + (residual * served + waited) * d_final) / (1 - final)

    # Flows of joiners, for each unit of time with a free server: a busy period starts when the last is taken.
    odds, elasticity = load_at.idle_odds(first) if floor == 0 else (0.0, 0.0)
    starts, d_starts = first * math.exp(-odds), math.exp(-odds) * (1 + elasticity) * d_first
    busy, d_busy = starts * served, d_starts * served + starts * d_served
    spare, d_spare = first - starts, d_first - d_starts
    flow, d_flow = spare + busy, d_spare + d_busy

    throughput = flow / (1 + busy) / load_at.unit
    d_log_throughput = (d_flow + busy * d_spare - spare * d_busy) / flow / (1 + busy)
    wait = starts * waited / flow
    d_wait = (d_starts * waited + starts * d_waited - wait * d_flow) / flow
    at_floor = rewards.at_floor - rewards.last
    discount = (first * at_floor + starts * sums[2]) / flow
    d_discount = (d_first * at_floor + d_starts * sums[2] + starts * d_discounts - discount * d_flow) / flow

    payment, holding = rewards.last + discount, float(load_at.queue._borne_costs[0]) * load_at.unit
    margin = payment - holding * (wait + load_at.queue.servers)
    d_profit = throughput * (margin * d_log_throughput + d_discount - holding * d_wait)
    slopes = (
        d_log_throughput,
        d_wait / (wait or 1),
        d_discount / (rewards.size or payment or 1),
        d_profit,
        d_served / served,
    )
    return _TimeAverages(throughput, wait, payment, first / flow, starts / flow, np.array(slopes).T)


def _final_load(load_at: LoadFunction, loads: LoadValues) -> tuple[float, float]:
    """Returns the load that no wait deters, and its slope in the price. Refuses an unstable queue."""
    before, final = loads.values[-2:]
    if final >= 1:
        raise UnsolvableError(f"The queue is unstable at {describe(load_at.price)}.")
    return (final, loads.slopes[-1]) if abs(final - before) < 1e-6 * final else (0.0, 0.0)


def _is_wait_finite(mesh: CellMesh, load_at: LoadFunction, loads: LoadValues) -> bool:
    """Returns whether the mean wait is finite, which it is if x·λ(x)·Ḡ(x) has an integral.

    It may not be when the service time has infinite variance, since joiners may find a very long service
    under way.
    """
    if math.isfinite(mesh.kernel.second_moment) or loads.values[-1] == 0:
        return True
    service = load_at.queue.service
    before, after = loads.values[-2:] * service.survival(ENDLESS_WAIT * service.mean * np.array([0.5, 1]))
    return bool(4 * after < before * (1 - 1e-9))


def _joiners_beyond_mesh(
    mesh: CellMesh, load_at: LoadFunction, loads: LoadValues, final: float, last_mass: float
) -> float:
    """Returns a generous estimate of the joiners beyond the mesh whom the final load does not account for."""
    load = mesh.split(loads.values)[1]
    excess = np.where(mesh.beyond < load_at.flat_from, load, np.abs(load - final))
    regrowth = np.exp(np.clip(log_density(mesh.kernel, mesh.beyond, load, np.maximum), 0, 500))
    return 30 * last_mass * (mesh.edges[-1] - mesh.edges[0]) / mesh.widths[-1] * np.max(excess * regrowth)


def _law_error(kernel: SurvivalKernel, load_at: LoadFunction, wait: float, final: float) -> float:
    """Returns the relative error of the mean wait that comes from a tabulated law's second moment.

    It follows the Pollaczek–Khinchine formula, but with the load of those who join behind so long a service.
    """
    _, second_moment, tail_start = kernel.uncertainty
    if not (second_moment > 1e-13 and wait > 0):
        return 0.0
    load = float(load_at(np.array([tail_start / 2])).values[0])
    return load * min(second_moment, 1e300) / (1 - final) / wait


def _rare_overload_error(mesh: CellMesh, load: np.ndarray, mass: np.ndarray, each: np.ndarray) -> float:
    """Returns the error from services so rare and long that the kernel leaves them out.

    They matter only if the load exceeds 1 again at long waits. `mass` is the density's mass at each node, and
    `each` is what one more joiner there adds to each figure.
    """
    overloaded_again = (load > 1) & np.logical_or.accumulate(load.ravel() < 1).reshape(load.shape)
    if not overloaded_again.any():
        return 0.0
    joiners = np.append(1, (np.abs(mass) * load).sum(axis=1))  # at the floor, then by cell
    workloads = mesh.nodes[overloaded_again][:, None]
    in_reach, below = workloads - mesh.edges < mesh.kernel.longest, workloads >= np.append(0, mesh.edges[:-1])
    slack = np.where(in_reach, 1e-14, mesh.kernel.dropped) * below  # in Ḡ
    effects = mesh.weights * load * np.abs(each[..., _FIGURES]).max(axis=-1)
    return float(effects[overloaded_again] @ slack @ joiners)


def steady_state(mesh: CellMesh, load_at: LoadFunction, loads: LoadValues, with_gradient: bool) -> ExactState:
    """Returns the steady state from the loads at the mesh's points. The first load must be positive."""
    unknown = mesh.points[~np.isfinite(loads.slopes + loads.reward_slopes)]
    no_slope = float(unknown[0] * load_at.unit) if unknown.size else math.nan
    if not (with_gradient := with_gradient and not unknown.size):
        none = np.zeros(mesh.points.size)
        loads = loads._replace(slopes=none, branches=none, reward_slopes=none)
    load, slope, _, reward, reward_slope = (mesh.split(x)[0] for x in loads)
    (final, final_slope), finite = _final_load(load_at, loads), _is_wait_finite(mesh, load_at, loads)
    equation = CrossingSystem(mesh, load)
    mass = equation.density * mesh.weights
    rewards = _rewards(mesh, load_at, loads, mass * load)
    counted = np.stack([np.ones_like(load), mesh.nodes * finite, reward - rewards.last], axis=-1)
    integrands = counted * (load[..., None] - np.array([final, final, 0]))
    residual = mesh.kernel.second_moment / 2 if final and finite else 0.0
    sums = mass.ravel() @ integrands.reshape(-1, 3)
    run = _time_averages(load_at, mesh.edges[0], sums, loads.values[0], final, residual, rewards)
    joiners = mass * load * run.starters

    # What more load at each node is worth: its own joiners, and those who come because they did.
    in_sums, (in_first, in_final) = run.slopes[:3], run.slopes[3:, _PROFIT]
    later, highest = equation.adjoint(integrands @ in_sums)
    each = counted @ in_sums + later
    worth = each * mass[..., None]
    in_final -= (mass.ravel() @ counted.reshape(-1, 3))[:2] @ in_sums[:2, _PROFIT]
    beyond = 1 - run.unhindered - joiners.sum()
    shares = load_at.totals_by_knot(mesh.points, run.unhindered, joiners, beyond)
    jumps, jump_errors = _jump_gradient(mesh, load_at, loads, equation.density, each, in_sums[2, _PROFIT])
    gradient = load_at.totals_by_knot(
        mesh.points,
        in_first * loads.slopes[0] + run.throughput * run.unhindered * loads.reward_slopes[0],
        worth[..., _PROFIT] * slope + jumps + run.throughput * joiners * reward_slope,
        in_final * final_slope + run.throughput * beyond * rewards.last_slope,
    )
    slope_scale = run.throughput * slope_unit(rewards.size, load_at.price) + np.abs(gradient).sum()

    # Each source of error is weighted by how much the figures depend on the place where it arises.
    stakes = np.abs(worth).sum(axis=1)
    furthest = np.array([1, mesh.edges[-1] * finite, _spread_of_rewards(mesh, load_at, loads)])
    missed = _joiners_beyond_mesh(mesh, load_at, loads, final, np.abs(mass[-1]).sum()) * furthest
    fragility = stakes[:, _FIGURES].max(axis=1) @ load.max(axis=1) + 1 / (1 - final)
    at_floor = 100 * run.unhindered if mesh.edges[0] > 0 else 0.0
    of_the_law = (
        _law_error(mesh.kernel, load_at, run.wait * finite, final) + mesh.kernel.uncertainty.mean * fragility
    )
    (of_rewards, of_reward_slopes), remote = np.zeros((2, len(load))), 0.0
    if load_at.flat_from == math.inf:  # otherwise the reward is linear in each cell
        reach = np.abs(mass).sum(axis=1)
        remote = _remote_share(mesh, joiners, reward - rewards.last, rewards.size or run.payment)
        of_rewards = _SAFETY * roughness(load * reward) * reach * abs(in_sums[2, _PAYMENT])
        of_reward_slopes = roughness(load * reward_slope + slope * reward) * reach * abs(in_sums[2, _PROFIT])
    errors = ErrorBudget(
        density=_worst_by_cell(_SAFETY * highest) + jump_errors / slope_scale,
        load=_worst_by_cell(_SAFETY * roughness(load)[:, None] * stakes) + of_rewards,
        slope=(roughness(slope) * stakes[:, _PROFIT] + of_reward_slopes) / slope_scale,
        tail=float(np.max(missed @ np.abs(in_sums[:, _FIGURES]))),
        rest=float(
            mesh.kernel.error
            + 1e-13 * fragility
            + of_the_law
            + at_floor
            + remote
            + _rare_overload_error(mesh, load, mass, each)
        ),
    )
    wait = float(run.wait * load_at.unit) if finite else math.inf
    profit = profit_rate(
        load_at.queue, run.throughput, run.payment, wait if load_at.queue._borne_costs[0] else 0
    )
    return ExactState(
        throughput=float(run.throughput),
        payment=float(run.payment),
        wait=wait,
        profit=float(profit),
        gradient=gradient if with_gradient else np.full(gradient.size, np.nan),
        shares=shares,
        edges=mesh.edges * load_at.unit,
        unhindered=run.unhindered,
        joiners=joiners,
        errors=errors,
        no_slope=no_slope,
        reward_size=rewards.size,
    )


def _jump_gradient(
    mesh: CellMesh,
    load_at: LoadFunction,
    loads: LoadValues,
    density: np.ndarray,
    each: np.ndarray,
    of_reward: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Returns what the motion of jumps adds to the price gradient at each node, and its error by cell.

    `each` is what one more joiner at each node adds to each figure, and `of_reward` what one more unit of
    reward in a busy period adds to profit.
    """
    if not np.ptp(loads.branches):
        return np.zeros(density.shape), np.zeros(len(density))
    terms, worth = (
        jump_terms_by_node(mesh, load_at, loads),
        np.stack([each[..., _PROFIT] * density, of_reward * density]),
    )
    errors = np.abs(terms).sum(axis=-1) * 4 * np.abs(worth @ PROJECT[:, TOP_MODES]).sum(axis=-1)
    return (terms * worth).sum(axis=0), errors.sum(axis=0)


def _remote_share(mesh: CellMesh, joiners: np.ndarray, rewards: np.ndarray, size: float) -> float:
    """Returns the share of the mean reward that comes from waits so remote that their density is unsure.

    It is large if the reward grows with the wait and the service time has a long tail. The mean may then be
    infinite.
    """
    return float(np.sum(np.abs(joiners * rewards)[mesh.nodes > _REMOTE * (1 + mesh.edges[0])]) / (size or 1))


def _spread_of_rewards(mesh: CellMesh, load_at: LoadFunction, loads: LoadValues) -> float:
    """Returns how far rewards differ, out to some times the mesh's reach."""
    is_near = (mesh.points <= 8 * mesh.edges[-1]) | (load_at.flat_from < math.inf)
    return float(np.ptp(loads.rewards[is_near]))


def _worst_by_cell(errors: np.ndarray) -> np.ndarray:
    """Returns each cell's largest error in any figure, or in the length of a busy period if that is gross.

    The figures hardly depend on the length of a long busy period. But it may be long only because an error
    has carried the workload across a range in which few join, to one in which many do.
    """
    return np.maximum(errors[:, _FIGURES].max(axis=1), errors[:, _SERVED] * (errors[:, _SERVED] > 0.1))
