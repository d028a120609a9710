"""From the workload's density on one mesh to the long-run figures, their gradient and their error.

The integrals of f and x·f over all workloads follow from the flow of joiners and two moments of the service
time. So only the load's excess over its final value is integrated, and the mesh can end where that does.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxqueue._exact.cells import Mesh, potential
from jaxqueue._exact.equation import Equation
from jaxqueue._exact.jumps import jump_gradient
from jaxqueue._exact.kernel import Kernel
from jaxqueue._exact.load import FOREVER, Load, Loads, UnsolvableError
from jaxqueue._exact.polynomials import roughness
from jaxqueue._model.price import Price, describe, entries
from jaxqueue._model.queue import Queue, profit_rate

_SAFETY = 10  # the modes left out may add up to more than the last two kept
_FIGURES, _PROFIT, _SERVED = slice(3), 3, 4  # the columns of `_LongRun.slopes`


class Errors(NamedTuple):
    """Relative errors, by their remedy."""

    density: np.ndarray  # by cell: too few modes for the density
    load: np.ndarray  # by cell: the load is not smooth there
    slope: np.ndarray  # by cell: nor is its slope in the price
    tail: float  # the mesh ends too soon
    rest: float  # rounding, the kernel and the floor, which no finer mesh would mend

    @property
    def mendable(self) -> float:
        return float((self.density + self.load + self.slope).sum()) + self.tail


class State(NamedTuple):
    """The steady state at one price, in the user's units."""

    throughput: float
    payment: float
    wait: float  # possibly infinite
    profit: float
    gradient: np.ndarray  # one for each of the price's entries
    shares: np.ndarray  # of the joiners, by the entry that sets their price
    joiners: np.ndarray  # the share of them that each of the mesh's nodes stands for
    unhindered: float  # the share that join at the floor
    errors: Errors
    no_slope: float = math.nan  # a wait at which H has none in the price, so that the gradient is unknown
    cycle: Any = None  # under a timetable, each period's figures

    @property
    def error(self) -> float:
        return self.errors.mendable + self.errors.rest


def nobody_joins(queue: Queue, price: Price, error: float = 0.0) -> State:
    """The state when nobody joins an empty queue, which therefore stays empty."""
    zeros, none = np.zeros(np.size(entries(price))), np.zeros(0)
    profit = float(profit_rate(queue, 0.0, 0.0, 0.0)) + 0.0
    return State(0.0, 0.0, 0.0, profit, zeros, zeros, none, 1.0, Errors(none, none, none, 0.0, error))


class _LongRun(NamedTuple):
    throughput: float
    wait: float  # in `Load`'s units
    payment: float
    unhindered: float  # the share of joiners who join at the floor
    starters: float  # the share who start a busy period
    # Of log throughput, log wait, log payment, profit and the log of the number served in a busy period;
    # in the three sums, the first load and the final load.
    slopes: np.ndarray


def _long_run(
    load_at: Load, floor: float, sums: np.ndarray, first: float, final: float, residual: float
) -> _LongRun:
    """Averages over time, from the `sums` over a busy period of its joiners, waits and discounts.

    A discount is a price less the last knot's, and `residual` is E[S²] / 2. Each d_name is name's gradient.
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
    at_floor = load_at.discount(floor)
    discount = (first * at_floor + starts * sums[2]) / flow
    d_discount = (d_first * at_floor + d_starts * sums[2] + starts * d_discounts - discount * d_flow) / flow

    payment, holding = load_at.prices[-1] + discount, float(load_at.queue.holding_cost) * load_at.unit
    margin = payment - holding * (wait + load_at.queue.servers)
    d_profit = throughput * (margin * d_log_throughput + d_discount - holding * d_wait)
    slopes = d_log_throughput, d_wait / (wait or 1), d_discount / (payment or 1), d_profit, d_served / served
    return _LongRun(throughput, wait, payment, first / flow, starts / flow, np.array(slopes).T)


def _final_load(load_at: Load, loads: Loads) -> tuple[float, float]:
    """The load that no wait deters, and its slope."""
    before, final = loads.values[-2:]
    if final >= 1:
        raise UnsolvableError(f"The queue is unstable at {describe(load_at.price)}.")
    return (final, loads.slopes[-1]) if abs(final - before) < 1e-6 * final else (0.0, 0.0)


def _is_wait_finite(mesh: Mesh, load_at: Load, loads: Loads) -> bool:
    """Whether x·λ(x)·Ḡ(x) has an integral: joiners may find one very long service under way."""
    if math.isfinite(mesh.kernel.second_moment) or loads.values[-1] == 0:
        return True
    service = load_at.queue.service
    before, after = loads.values[-2:] * service.survival(FOREVER * service.mean * np.array([0.5, 1]))
    return bool(4 * after < before * (1 - 1e-9))


def _missed(mesh: Mesh, load_at: Load, loads: Loads, final: float, last_mass: float) -> float:
    """Generously, the joiners beyond the mesh that the final load does not account for."""
    load = mesh.split(loads.values)[1]
    excess = np.where(mesh.beyond < load_at.knots[-1], load, np.abs(load - final))
    regrowth = np.exp(np.clip(potential(mesh.kernel, mesh.beyond, load, np.maximum), 0, 500))
    return 30 * last_mass * (mesh.edges[-1] - mesh.edges[0]) / mesh.widths[-1] * np.max(excess * regrowth)


def law_error(kernel: Kernel, load_at: Load, wait: float, final: float) -> float:
    """The relative error of the mean wait that comes from that of a tabulated law's second moment.

    As in the Pollaczek–Khinchine formula, but with the load of those who join behind so long a service.
    """
    _, second_moment, tail_start = kernel.uncertainty
    if not (second_moment > 1e-13 and wait > 0):
        return 0.0
    load = float(load_at(np.array([tail_start / 2])).values[0])
    return load * min(second_moment, 1e300) / (1 - final) / wait


def _leaked(mesh: Mesh, load: np.ndarray, mass: np.ndarray, each: np.ndarray) -> float:
    """The effect of services too rare for the kernel to hold, if they lead to an overload at long waits."""
    overloaded_again = (load > 1) & np.logical_or.accumulate(load.ravel() < 1).reshape(load.shape)
    if not overloaded_again.any():
        return 0.0
    joiners = np.append(1, (np.abs(mass) * load).sum(axis=1))  # at the floor, then by cell
    workloads = mesh.nodes[overloaded_again][:, None]
    in_reach, below = workloads - mesh.edges < mesh.kernel.longest, workloads >= np.append(0, mesh.edges[:-1])
    slack = np.where(in_reach, 1e-14, mesh.kernel.dropped) * below  # in Ḡ
    effects = mesh.weights * load * np.abs(each[..., _FIGURES]).max(axis=-1)
    return float(effects[overloaded_again] @ slack @ joiners)


def steady_state(mesh: Mesh, load_at: Load, loads: Loads, with_gradient: bool) -> State:
    """Solve on this mesh, given the loads at its points, the first of which is above 0."""
    unknown = mesh.points[~np.isfinite(loads.slopes)]
    no_slope = float(unknown[0] * load_at.unit) if unknown.size else math.nan
    if not (with_gradient := with_gradient and not unknown.size):
        loads = loads._replace(slopes=np.zeros(mesh.points.size), branches=np.zeros(mesh.points.size))
    load, slope = mesh.split(loads.values)[0], mesh.split(loads.slopes)[0]
    (final, final_slope), finite = _final_load(load_at, loads), _is_wait_finite(mesh, load_at, loads)
    equation = Equation(mesh, load)
    mass = equation.density * mesh.weights
    counted = np.stack([np.ones_like(load), mesh.nodes * finite, load_at.discount(mesh.nodes)], axis=-1)
    integrands = counted * (load[..., None] - np.array([final, final, 0]))
    residual = mesh.kernel.second_moment / 2 if final and finite else 0.0
    sums = mass.ravel() @ integrands.reshape(-1, 3)
    run = _long_run(load_at, mesh.edges[0], sums, loads.values[0], final, residual)
    joiners = mass * load * run.starters

    # What more load at each node is worth: its own joiners, and those who come because they did.
    in_sums, (in_first, in_final) = run.slopes[:3], run.slopes[3:, _PROFIT]
    later, highest = equation.adjoint(integrands @ in_sums)
    each = counted @ in_sums + later
    worth = each * mass[..., None]
    in_final -= (mass.ravel() @ counted.reshape(-1, 3))[:2] @ in_sums[:2, _PROFIT]
    shares = load_at.by_knot(mesh.points, run.unhindered, joiners, 1 - run.unhindered - joiners.sum())
    jumps, jump_errors = jump_gradient(mesh, load_at, loads, each[..., _PROFIT] * equation.density)
    gradient = run.throughput * shares + load_at.by_knot(
        mesh.points, in_first * loads.slopes[0], worth[..., _PROFIT] * slope + jumps, in_final * final_slope
    )
    slope_scale = run.throughput + np.abs(gradient).sum()

    stakes = np.abs(worth).sum(axis=1)
    furthest = np.array([1, mesh.edges[-1] * finite, np.ptp(load_at.prices)])
    missed = _missed(mesh, load_at, loads, final, np.abs(mass[-1]).sum()) * furthest
    fragility = stakes[:, _FIGURES].max(axis=1) @ load.max(axis=1) + 1 / (1 - final)
    at_floor = 100 * run.unhindered if mesh.edges[0] > 0 else 0.0
    of_the_law = (
        law_error(mesh.kernel, load_at, run.wait * finite, final) + mesh.kernel.uncertainty.mean * fragility
    )
    errors = Errors(
        density=_worst(_SAFETY * highest) + jump_errors / slope_scale,
        load=_worst(_SAFETY * roughness(load)[:, None] * stakes),
        slope=roughness(slope) * stakes[:, _PROFIT] / slope_scale,
        tail=float(np.max(missed @ np.abs(in_sums[:, _FIGURES]))),
        rest=float(
            mesh.kernel.error + 1e-13 * fragility + of_the_law + at_floor + _leaked(mesh, load, mass, each)
        ),
    )
    wait = float(run.wait * load_at.unit) if finite else math.inf
    profit = profit_rate(
        load_at.queue, run.throughput, run.payment, wait if load_at.queue.holding_cost else 0
    )
    throughput, payment = float(run.throughput), float(run.payment)
    gradient = gradient if with_gradient else np.full(gradient.size, np.nan)
    details = (shares, joiners, run.unhindered, errors, no_slope)
    return State(throughput, payment, wait, float(profit), gradient, *details)


def _worst(errors: np.ndarray) -> np.ndarray:
    """By cell, the largest error of any figure, or a gross one in the length of a busy period.

    Where that is long, the figures no longer answer to it. But it may be long only because an error has
    carried the workload across a range in which few join, to one in which many do.
    """
    return np.maximum(errors[:, _FIGURES].max(axis=1), errors[:, _SERVED] * (errors[:, _SERVED] > 0.1))
