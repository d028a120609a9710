"""The forward equation's periodic solution on one mesh, with its figures and their gradient.

The equation's matrix is constant within a period, so its exponential takes a state across the whole of one.
"""

from typing import NamedTuple

import numpy as np

from jaxqueue._exact.exponential import exponential
from jaxqueue._exact.forward import Forward
from jaxqueue._exact.polynomials import MODES
from jaxqueue._exact.sampling import Quadrature, Samples


class Demand(NamedTuple):
    """Each period's, in `Load`'s units."""

    lengths: np.ndarray
    rates: np.ndarray
    sample: np.ndarray  # which of the sampled prices it has
    margins: np.ndarray  # what a customer who does not wait adds to profit
    holding: float  # what each unit of their wait takes from that


class Cycle(NamedTuple):
    """For each period: means over its time, in `Load`'s units."""

    at_zero: np.ndarray  # the flow of those who join with no wait
    joiners: np.ndarray  # [period, piece, node]: the flow of the others
    waits: np.ndarray  # the flow of joiners, times their mean wait
    busy: np.ndarray  # the share of the servers
    states: np.ndarray  # [at the start or on average, period, cell, mode], without the idle servers
    gradient: np.ndarray  # of the whole cycle's profit per unit time, in the period's price

    @property
    def flow(self) -> np.ndarray:
        return self.at_zero + self.joiners.sum(axis=(1, 2))


def periodic_solution(
    forward: Forward,
    quadrature: Quadrature,
    samples: Samples,
    demand: Demand,
    modes: int,
    with_gradient: bool,
) -> Cycle:
    levels, count, nodes = forward.busy.size, demand.lengths.size, samples.pieces.nodes
    # A period depends on no price but its own, so one derivative, along a first axis, serves them all.
    at_zero = demand.rates * samples.at_zero[: 1 + with_gradient, demand.sample]
    load = demand.rates[:, None, None] * samples.values[: 1 + with_gradient, demand.sample]
    generators = forward.generators(at_zero, quadrature.products(load), modes)
    size, mass = generators.shape[-1], forward.mass(modes)

    # One more entry of the state adds up the profit.
    at_once, later = at_zero * demand.margins, load * (demand.margins[:, None, None] - demand.holding * nodes)
    at_once[1:] += at_zero[0]
    later[1:] += load[0]
    extended = np.zeros((*at_zero.shape, size + 1, size + 1))
    extended[..., :size, :size], extended[..., :levels, size] = generators, at_once[..., None]
    extended[..., levels:size, size] = quadrature.means(later)[..., :modes].reshape(*at_zero.shape, -1)
    money = np.abs(extended[0, ..., size]).max() or 1.0
    extended[..., size] /= money
    kinds = list(zip(demand.lengths.tolist(), demand.rates.tolist(), demand.sample.tolist(), strict=True))
    known = {
        (time, rate, sample): exponential(extended[:, k] * time) if rate else forward.drained(modes, time)
        for (time, rate, sample), k in dict(zip(kinds, range(count), strict=True)).items()
    }
    across = [known[kind] for kind in kinds]

    steps, whole = [pair[0] for pair in across], np.eye(size + 1)
    for step in steps:
        whole = whole @ step
    empty = np.eye(size)[0]
    inverse = np.linalg.inv(np.eye(size) - whole[:size, :size] + np.outer(mass, empty))
    states = [inverse[0]]
    for step in steps:
        states.append(states[-1] @ step[:size, :size])
    starts, ends = np.array(states[:-1]), np.array(states[1:])

    gradient = np.full(count, np.nan)
    if with_gradient:
        worth = np.append(inverse @ whole[:size, size], 1)  # of each entry of the state, from then on
        for k in reversed(range(count)):
            gradient[k] = starts[k] @ across[k][1, :size] @ worth * (money / demand.lengths.sum())
            worth = steps[k] @ worth

    # A state's mean over a period, times the generator, is its change per unit time.
    system = generators[0] + np.outer(mass, empty)
    changes = (ends - starts) / demand.lengths[:, None] + empty
    means = np.linalg.solve(system.swapaxes(1, 2), changes[..., None])[..., 0]
    idle, by_cell = means[:, :levels], np.zeros((2, count, forward.cells, MODES))
    by_cell[..., :modes] = np.stack([starts, means])[..., levels:].reshape(2, count, -1, modes)
    joiners = load[0] * np.einsum("kpm,pnm->kpn", by_cell[1][:, quadrature.cell], quadrature.weighted)
    busy = by_cell[1, :, :, 0].sum(axis=1) + idle @ forward.busy / forward.mesh.servers
    waits = (joiners * nodes).sum(axis=(1, 2))
    return Cycle(at_zero[0] * idle.sum(axis=1), joiners, waits, busy, by_cell, gradient)
