"""Each period's load at quadrature nodes.

Different prices may break the load at different workloads. So that the equation's cells can stay few, they
are cut into *pieces* in which the load is smooth at every price, and the integrals are taken over those.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxqueue._exact.basis.load import LoadFunction, LoadValues, breaks_inside, jump_terms_by_node
from jaxqueue._exact.basis.mesh import CellMesh
from jaxqueue._exact.basis.polynomials import MODES, POINTS, basis, roughness
from jaxqueue._model.price import with_entries

_ROUNDS, _MOST_PIECES = 45, 1500


class LoadSamples(NamedTuple):
    """The load for an arrival rate of 1 at each of some prices, and its slope in the price."""

    pieces: CellMesh
    at_zero: np.ndarray  # [value or slope, price]
    values: np.ndarray  # [value or slope, price, piece, node]; a jump's motion is at the node beside it
    rewards_at_zero: np.ndarray  # the load times the reward, laid out as `at_zero`
    rewards: np.ndarray  # the same, laid out as `values`
    no_slope: float  # a wait at which H has no slope in the price, or NaN
    error: float  # of the quadrature, relative


def loads_at(per_arrival: LoadFunction, prices: np.ndarray, mesh: CellMesh) -> LoadValues:
    """Returns the load for an arrival rate of 1, [price, point], at the mesh's floor and nodes."""
    return per_arrival.at(prices[:, None], mesh.points[: 1 + mesh.nodes.size])


def breaks_of(per_arrival: LoadFunction, prices: np.ndarray, mesh: CellMesh, loads: LoadValues) -> np.ndarray:
    """Returns the workloads inside cells at which H changes branch at any of these prices."""
    branching = np.flatnonzero(np.ptp(loads.branches, axis=1))
    found = [breaks_inside(mesh, _at_price(per_arrival, prices[i]), _row(loads, i)) for i in branching]
    return np.unique(np.concatenate([[], *found]))


def sample_loads(
    per_arrival: LoadFunction,
    prices: np.ndarray,
    pieces: CellMesh,
    loads: LoadValues | None,
    tolerance: float,
) -> LoadSamples:
    """Halves `pieces` until the load is smooth in each at every price, and returns the load on them.

    `loads` are the values of `loads_at` on the given pieces, if they are already known.
    """
    for _ in range(_ROUNDS):
        loads = loads or loads_at(per_arrival, prices, pieces)
        # Errors are relative to the load at no wait, and to the width over which the density may change.
        errors = roughness(_by_piece(loads.values)) / np.maximum(loads.values[:, :1], 1e-300)
        if per_arrival.mean_reward:
            brought = loads.values * loads.rewards
            usual = np.max(np.abs(brought) / (1 + pieces.points[: brought.shape[1]]), axis=1, keepdims=True)
            errors += roughness(_by_piece(brought)) / np.maximum(usual, 1e-300) / (1 + pieces.edges[:-1])
        errors = errors.max(axis=0) * pieces.widths / np.sqrt(1 + pieces.edges[:-1])
        rough = errors > tolerance / 100
        if not rough.any() or pieces.widths.size > _MOST_PIECES:
            break
        finer = pieces.with_edges((pieces.edges[:-1] + pieces.widths / 2)[rough])
        if finer.widths.size == pieces.widths.size:
            break
        pieces, loads = finer, None
    loads = loads or loads_at(per_arrival, prices, pieces)
    load = np.stack([loads.values, loads.slopes])
    brought = load * loads.rewards
    brought[1] += loads.values * loads.reward_slopes
    values, rewards = _by_piece(load).copy(), _by_piece(brought).copy()
    for i in np.flatnonzero(np.ptp(loads.branches, axis=1)):
        terms = jump_terms_by_node(pieces, _at_price(per_arrival, prices[i]), _row(loads, i)) / pieces.weights
        values[1, i] += terms[0]
        rewards[1, i] += terms[0] * _by_piece(loads.rewards[i]) + terms[1]
    unknown = pieces.points[np.nonzero(~np.isfinite(brought[1]))[1]]
    no_slope = float(unknown[0] * per_arrival.unit) if unknown.size else np.nan
    return LoadSamples(pieces, load[..., 0], values, brought[..., 0], rewards, no_slope, float(errors.sum()))


def _by_piece(at_points: np.ndarray) -> np.ndarray:
    """Returns values along a last axis of a mesh's floor and nodes as [..., piece, node], less the floor."""
    return at_points[..., 1:].reshape(*at_points.shape[:-1], -1, POINTS)


def _at_price(per_arrival: LoadFunction, price: np.ndarray) -> LoadFunction:
    """Returns the same queue's load function at another flat price."""
    return LoadFunction(per_arrival.queue, with_entries(per_arrival.price, price))


def _row(loads: LoadValues, index: int | np.integer) -> LoadValues:
    """Returns the loads at one of the prices, padded for the points that a mesh has beyond its end."""
    return LoadValues(*(np.append(x[index], [x[index, -1]] * 2) for x in loads))


class CellQuadrature:
    """Integrates over the cells of a mesh, from values at the nodes of pieces of those cells."""

    def __init__(self, mesh: CellMesh, pieces: CellMesh) -> None:
        middles = pieces.edges[:-1] + pieces.widths / 2
        self.cell = np.searchsorted(mesh.edges, middles) - 1  # of each piece
        self._first = np.searchsorted(self.cell, np.arange(mesh.widths.size))
        widths = mesh.widths[self.cell, None]
        modes = basis((pieces.nodes - mesh.edges[self.cell, None]) / widths, MODES)  # [piece, node, mode]
        self.weighted = modes * (pieces.weights / widths)[..., None]
        self._pairs = (self.weighted[..., None] * modes[:, :, None]).reshape(*modes.shape[:2], -1)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Returns the mean of `values`, [..., piece, node], times each mode, as [..., cell, mode]."""
        return self._by_cell(values, self.weighted)

    def products(self, values: np.ndarray) -> np.ndarray:
        """Returns the mean of `values`, [..., piece, node], times two modes, as [..., cell, mode, mode]."""
        return self._by_cell(values, self._pairs).reshape(*values.shape[:-2], -1, MODES, MODES)

    def _by_cell(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Sums the values times the weights over the nodes of all the pieces of each cell."""
        sums = values.swapaxes(-2, -3) @ weights
        is_whole = self._first.size == self.cell.size
        return (sums if is_whole else np.add.reduceat(sums, self._first, axis=-3)).swapaxes(-2, -3)


quadrature_of = functools.lru_cache(maxsize=2)(CellQuadrature)  # a search stays on one mesh for many prices
