"""Each period's load at quadrature nodes, on pieces of a mesh's cells in which it is smooth."""

import functools
from typing import NamedTuple

import numpy as np

from jaxqueue._exact.cells import Mesh
from jaxqueue._exact.jumps import breaks_inside, jump_gradient
from jaxqueue._exact.load import Load, Loads
from jaxqueue._exact.polynomials import MODES, basis, roughness
from jaxqueue._model.price import with_entries

_ROUNDS, _MOST_PIECES = 45, 1500


class Samples(NamedTuple):
    """The load for an arrival rate of 1 at each of some prices. Slopes are in the price."""

    pieces: Mesh
    at_zero: np.ndarray  # [value or slope, price]
    values: np.ndarray  # [value or slope, price, piece, node]; a jump's motion is at the node beside it
    no_slope: float  # a wait at which H has none, or NaN
    error: float  # of the quadrature, relative


def loads_at(unit: Load, prices: np.ndarray, mesh: Mesh) -> Loads:
    """[price, point] at the mesh's points, without those beyond its end."""
    return unit.at(prices[:, None], mesh.points[: 1 + mesh.nodes.size])


def breaks_of(unit: Load, prices: np.ndarray, mesh: Mesh, loads: Loads) -> np.ndarray:
    """The workloads inside cells at which H changes branch at any of these prices."""
    branching = np.flatnonzero(np.ptp(loads.branches, axis=1))
    found = [breaks_inside(mesh, _at_price(unit, prices[i]), _row(loads, i)) for i in branching]
    return np.unique(np.concatenate([[], *found]))


def sample(unit: Load, prices: np.ndarray, pieces: Mesh, loads: Loads | None, tolerance: float) -> Samples:
    """Halve `pieces` until the load is smooth in each. `loads` are those on them, if they are known."""
    for _ in range(_ROUNDS):
        loads = loads or loads_at(unit, prices, pieces)
        values, slopes = (x[:, 1:].reshape(prices.size, *pieces.nodes.shape) for x in loads[:2])
        # Against the load on an idle server, and over the width in which the wait's density may change.
        errors = roughness(values) / np.maximum(loads.values[:, :1], 1e-300)
        errors = errors.max(axis=0) * pieces.widths / np.sqrt(1 + pieces.edges[:-1])
        rough = errors > tolerance / 100
        if not rough.any() or pieces.widths.size > _MOST_PIECES:
            break
        finer = pieces.with_edges((pieces.edges[:-1] + pieces.widths / 2)[rough])
        if finer.widths.size == pieces.widths.size:
            break
        pieces, loads = finer, None
    loads = loads or loads_at(unit, prices, pieces)
    values, slopes = (x[:, 1:].reshape(prices.size, *pieces.nodes.shape).copy() for x in loads[:2])
    for i in np.flatnonzero(np.ptp(loads.branches, axis=1)):
        slopes[i] += jump_gradient(pieces, _at_price(unit, prices[i]), _row(loads, i), 1 / pieces.weights)[0]
    unknown = pieces.points[np.nonzero(~np.isfinite(loads.slopes))[1]]
    no_slope = float(unknown[0] * unit.unit) if unknown.size else np.nan
    at_zero = np.stack([loads.values[:, 0], loads.slopes[:, 0]])
    return Samples(pieces, at_zero, np.stack([values, slopes]), no_slope, float(errors.sum()))


def _at_price(unit: Load, price: np.ndarray) -> Load:
    return Load(unit.queue, with_entries(unit.price, price))


def _row(loads: Loads, index: int | np.integer) -> Loads:
    """One price's, padded where a mesh has points beyond its end."""
    return Loads(*(np.append(x[index], [x[index, -1]] * 2) for x in loads))


class Quadrature:
    """Integrals over the cells of a mesh, from values at the nodes of pieces of those cells."""

    def __init__(self, mesh: Mesh, pieces: Mesh) -> None:
        middles = pieces.edges[:-1] + pieces.widths / 2
        self.cell = np.searchsorted(mesh.edges, middles) - 1  # of each piece
        self._first = np.searchsorted(self.cell, np.arange(mesh.widths.size))
        widths = mesh.widths[self.cell, None]
        modes = basis((pieces.nodes - mesh.edges[self.cell, None]) / widths, MODES)  # [piece, node, mode]
        self.weighted = modes * (pieces.weights / widths)[..., None]
        self._pairs = (self.weighted[..., None] * modes[:, :, None]).reshape(*modes.shape[:2], -1)

    def means(self, values: np.ndarray) -> np.ndarray:
        """[..., cell, mode]: the mean of the values, [..., piece, node], times each mode."""
        return self._by_cell(values, self.weighted)

    def products(self, values: np.ndarray) -> np.ndarray:
        """[..., cell, mode, mode]: likewise, times two modes."""
        return self._by_cell(values, self._pairs).reshape(*values.shape[:-2], -1, MODES, MODES)

    def _by_cell(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sums = values.swapaxes(-2, -3) @ weights
        is_whole = self._first.size == self.cell.size
        return (sums if is_whole else np.add.reduceat(sums, self._first, axis=-3)).swapaxes(-2, -3)


quadrature_of = functools.lru_cache(maxsize=2)(Quadrature)  # a search stays on one mesh for many prices
