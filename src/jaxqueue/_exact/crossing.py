"""The level-crossing equation on one mesh, by Galerkin's method: its figures, their gradient and its error.

With the load λ and the workload in `Demand`'s units, the density caused by one joiner at the floor is

    f(x) = Ḡ(x - floor) + ∫ λ(y)·f(y)·Ḡ(x - y) dy.

The integrals of f and x·f over all workloads follow from the flow of joiners and two moments of the service
time. So only the load's excess over its final value is integrated, and the mesh can end where that does.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxqueue._exact.demand import FOREVER, Demand, Loads, UnsolvableError
from jaxqueue._exact.mesh import Mesh, potential
from jaxqueue._exact.polynomials import AT_NODES, MODES, POINTS, PROJECT, TOP, roughness
from jaxqueue._model.price import describe
from jaxqueue._model.queue import profit_rate

_PRODUCTS = (AT_NODES.T[:, :, None] * PROJECT[:, None, :]).reshape(POINTS, -1)
_IDENTITY = np.eye(MODES)
_SAFETY = 10  # the modes left out may add up to more than the last two kept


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
    gradient: np.ndarray  # one entry a knot
    shares: np.ndarray  # of the joiners, by the knot that sets their price
    joiners: np.ndarray  # the density of their workload at the mesh's nodes
    unhindered: float  # the share that join at the floor
    errors: Errors

    @property
    def error(self) -> float:
        return self.errors.mendable + self.errors.rest


def idle_odds(load: float, servers: int) -> tuple[float, float]:
    """The log of P(a server is free) / P(exactly one is), by Erlang's weights, and minus its elasticity."""
    if servers == 1:
        return 0.0, 0.0
    logs = np.append(0, np.cumsum(np.log(np.arange(servers - 1, 0, -1) / servers) - math.log(load)))
    weights = np.exp(logs - logs.max())
    return logs.max() + math.log(weights.sum()), weights @ np.arange(servers) / weights.sum()


class _Equation:
    """A block-triangular system, solved upwards for the density and downwards for its adjoint."""

    def __init__(self, mesh: Mesh, loads: np.ndarray) -> None:
        self.source, self.operator = mesh.operator
        cells = np.arange(len(loads))
        self.joining = (loads @ _PRODUCTS).reshape(-1, MODES, MODES)
        own = self.operator.reshape(cells.size, MODES, cells.size, MODES)[cells, :, cells]
        self.diagonal = _IDENTITY - self.joining @ own
        self.inverse = np.linalg.inv(self.diagonal)
        self.onward = self.inverse @ self.joining @ self.operator

    def density(self) -> np.ndarray:
        inflow = self.source.flatten()
        for end, onward in zip(range(MODES, inflow.size, MODES), self.onward, strict=False):
            inflow[end:] += inflow[end - MODES : end] @ onward[:, end:]
        return (inflow.reshape(-1, 1, MODES) @ self.inverse)[:, 0]

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        """[cell, mode, sum]: how sums of the density's modes, with these weights, answer to an inflow."""
        worth = (self.inverse @ weights).reshape(-1, weights.shape[-1])
        for end in range(len(worth) - MODES, 0, -MODES):
            worth[end - MODES : end] += self.onward[end // MODES - 1, :, end:] @ worth[end:]
        return worth.reshape(weights.shape)


def _is_wait_finite(mesh: Mesh, demand: Demand, loads: Loads) -> bool:
    """Whether x·λ(x)·Ḡ(x) has an integral: joiners may find one very long service under way."""
    if math.isfinite(mesh.kernel.second_moment) or loads.values[-1] == 0:
        return True
    service = demand.queue.service
    before, after = loads.values[-2:] * service.survival(FOREVER * service.mean * np.array([0.5, 1]))
    return bool(4 * after < before * (1 - 1e-9))


def steady_state(mesh: Mesh, demand: Demand, loads: Loads) -> State:
    """Solve on this mesh, given the loads at its points, the first of which is above 0."""
    queue, kernel, floor = demand.queue, mesh.kernel, mesh.edges[0]
    (load, load_beyond), (slope, _) = mesh.split(loads.values), mesh.split(loads.slopes)
    first, final, final_slope = loads.values[0], loads.values[-1], loads.slopes[-1]
    if final >= 1:
        raise UnsolvableError(f"The queue is unstable at {describe(demand.price)}.")
    if abs(final - loads.values[-2]) >= 1e-6 * final:  # still falling
        final = final_slope = 0.0
    finite = _is_wait_finite(mesh, demand, loads)
    residual = kernel.second_moment / 2 if final and finite else 0.0

    equation = _Equation(mesh, load)
    modes = equation.density()
    mass = (modes @ AT_NODES) * mesh.weights
    discounts = demand.quoted(mesh.points) - demand.prices[-1]
    counted = np.stack([np.ones_like(load), mesh.nodes * finite, mesh.split(discounts)[0]], axis=-1)
    integrands = counted * (load[..., None] - np.array([final, final, 0]))
    sums = mass.ravel() @ integrands.reshape(-1, 3)

    # Each d_name is the gradient of name in the three sums, the first load and the final load.
    d_count, d_wait, d_discount, d_first, d_final = np.eye(5)
    odds, elasticity = idle_odds(first, queue.servers) if floor == 0 else (0.0, 0.0)
    last_free = math.exp(-odds)  # of those who find a free server, the share who take the last one
    starts, d_starts = first * last_free, last_free * (1 + elasticity) * d_first  # of busy periods
    served = (1 + sums[0]) / (1 - final)  # in one busy period
    d_served = (d_count + served * d_final) / (1 - final)
    waited = (floor + sums[1] + final * residual * served) / (1 - final)
    d_waited = (d_wait + final * residual * d_served + (residual * served + waited) * d_final) / (1 - final)
    busy, d_busy = starts * served, d_starts * served + starts * d_served
    flow, d_flow = first + starts * (served - 1), d_first + d_starts * (served - 1) + starts * d_served
    throughput = flow / (1 + busy) / demand.unit
    d_log_throughput = d_flow / flow - d_busy / (1 + busy)
    wait = starts * waited / flow
    d_wait = (d_starts * waited + starts * d_waited - wait * d_flow) / flow
    discount = (first * discounts[0] + starts * sums[2]) / flow
    d_discount = (
        d_first * discounts[0] + d_starts * sums[2] + starts * d_discount - discount * d_flow
    ) / flow
    payment, holding = demand.prices[-1] + discount, float(queue.holding_cost) * demand.unit
    margin = payment - holding * (wait + queue.servers)
    d_profit = throughput * (margin * d_log_throughput + d_discount - holding * d_wait)

    # The adjoint, for the logs of throughput, wait and payment and for profit: what one more joiner is worth.
    goals = np.column_stack([d_log_throughput, d_wait / (wait or 1), d_discount / (payment or 1), d_profit])
    adjoint = equation.adjoint(PROJECT.T @ (integrands @ goals[:3]) * mesh.widths[:, None, None])
    later = AT_NODES.T @ (equation.operator @ adjoint.reshape(-1, 4)) / mesh.widths[:, None, None]
    worth = (counted @ goals[:3] + later) * mass[..., None]

    joiners = mass * load * (starts / flow)
    ends = np.append(mesh.points[: 1 + load.size], np.inf)
    shares = demand.by_knot(ends, np.concatenate([[first / flow], joiners.ravel(), [0]]))
    shares[-1] = 1 - shares[:-1].sum()
    d_final_total = d_profit[4] - (mass.ravel() @ counted.reshape(-1, 3))[:2] @ d_profit[:2]
    through_loads = [
        [d_profit[3] * loads.slopes[0]],
        (worth[..., 3] * slope).ravel(),
        [d_final_total * final_slope],
    ]
    gradient = throughput * shares + demand.by_knot(ends, np.concatenate(through_loads))

    stakes = np.abs(worth).sum(axis=1)
    top = np.abs(modes[:, None, TOP]) @ np.abs(equation.diagonal[:, TOP, TOP]) @ np.abs(adjoint[:, TOP, :3])
    excess = np.where(mesh.beyond < demand.knots[-1], load_beyond, np.abs(load_beyond - final))
    regrowth = np.exp(np.clip(potential(kernel, mesh.beyond, load_beyond), 0, 500))
    end, width = mesh.edges[-1], mesh.widths[-1]
    missed = 30 * np.abs(mass[-1]).sum() * (end - floor) / width * np.max(excess * regrowth)
    fragility = (stakes[:, :3].max(axis=1) @ load.max(axis=1)) + 1 / (1 - final)
    errors = Errors(
        density=_SAFETY * top[:, 0].max(axis=1),
        load=_SAFETY * roughness(load) * stakes[:, :3].max(axis=1),
        slope=roughness(slope) * stakes[:, 3] / (throughput + np.abs(gradient).sum()),
        tail=float(missed * np.max(np.abs([1, end * finite, np.ptp(discounts)]) @ np.abs(goals[:3, :3]))),
        rest=float(kernel.error + 1e-13 * fragility + (floor > 0) * 100 * (1 + first) / flow),
    )
    wait = wait * demand.unit if finite else math.inf
    profit = profit_rate(queue, throughput, payment, wait if holding else 0.0)
    return State(
        float(throughput),
        float(payment),
        float(wait),
        float(profit),
        gradient,
        shares,
        joiners / mesh.weights,
        float(first / flow),
        errors,
    )
