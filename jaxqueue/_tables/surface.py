"""One table over price and wait, for an H that is smooth in the wait up to where nobody joins.

Waits are measured in units of that last wait, so that its kink or jump stays on a cell's edge as the price
moves. The table is as accurate as `simulate`'s, or it is not used.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._model.joining.curves import level_of, negligible, tabulate
from jaxqueue._model.joining.families import Joining
from jaxqueue._model.joining.shared_table import SharedJoining, Strips, Surface
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue
from jaxqueue._model.timetable import values_of
from jaxqueue._model.vetting import WAITS
from jaxqueue._numerics import patches
from jaxqueue._numerics.host import host_jit
from jaxqueue._numerics.lookup import ON_AN_EDGE
from jaxqueue._numerics.mesh import Mesh
from jaxqueue._tables.single import SLOPE_SLACK, allowed_miss

_FIRST_STRIPS, _SIZES = 24, (64, 128)  # the table is padded to one of these, so that it seldom compiles
_INSET = 1e-7  # of a strip, since H may change branch at its very ends
_SECTIONS = np.linspace(0, 1, 65)


class _Piece(NamedTuple):
    """The surface over one strip of prices."""

    start: float
    span: np.ndarray
    scales: np.ndarray
    totals: np.ndarray
    forward: np.ndarray
    backward: np.ndarray


class _Unfit(Exception):
    """Raised where H is not smooth enough for a surface."""


def surface_for(queue: Queue, bounds: tuple[float, float], scale: float) -> SharedJoining | None:
    """Returns H with a surface over these prices, or None if no accurate one can be built.

    `scale` is roughly the wait over which H falls.
    """
    pending = list(itertools.pairwise(_first_edges(queue, bounds)))
    pieces: list[_Piece] = []
    try:
        while 0 < len(pending) <= _SIZES[-1] - len(pieces):
            low, high = pending.pop()
            with jax.enable_x64(), np.errstate(all="ignore"):
                piece = _piece(queue, low, high, scale)
            if piece:
                pieces.append(piece)
            else:
                pending += [(low, (low + high) / 2), ((low + high) / 2, high)]
    except _Unfit:
        return None
    if pending or not pieces:
        return None
    spare = next(size for size in _SIZES if size >= len(pieces)) - len(pieces)
    pieces = pieces[::-1] + [pieces[0]._replace(start=np.inf)] * spare
    *strips, forward, backward = (
        jnp.asarray(np.stack(column), float) for column in zip(*pieces, strict=True)
    )
    table = Surface(*(x.reshape(-1, x.shape[-1]) for x in (forward, backward)))
    return SharedJoining(queue.joining, table, Strips(*strips))


def _first_edges(queue: Queue, bounds: tuple[float, float]) -> np.ndarray:
    """Returns evenly spaced prices, and those where H changes branch at no wait or a very long one."""
    ends = WAITS[[0, -1], None, None] * float(queue.service.mean)

    def branches(prices: np.ndarray) -> np.ndarray:
        first, last = probe(queue.joining, prices, ends).branches
        return first + last / 3

    prices = np.linspace(*bounds, 1025)
    at = np.flatnonzero(np.diff(branches(prices)[0]))[: _SIZES[-1]]
    changes = _first_change(branches, prices[at], prices[at + 1])
    corners = np.unique([*bounds, *changes])
    counts = np.ceil(np.diff(corners) / np.ptp(corners) * _FIRST_STRIPS).astype(int)
    parts = (np.linspace(*pair, n + 1) for pair, n in zip(itertools.pairwise(corners), counts, strict=True))
    return np.unique(np.concatenate([corners, *parts]))


def _first_change(
    branches: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Returns the first float past each `low` that is on another branch. `branches` takes a row for each."""
    rows = np.arange(low.size)
    for _ in range(10 if low.size else 0):
        grid = low[:, None] + (high - low)[:, None] * _SECTIONS
        found = branches(grid)
        first = np.argmax(found[:, 1:] != found[:, :1], axis=1)
        low, high = grid[rows, first], grid[rows, first + 1]
    return high


def _scales(queue: Queue, prices: np.ndarray, scale: float) -> np.ndarray:
    """Returns the unit of the wait at each price: the wait from which nobody joins, if there is one."""
    waits = WAITS * float(queue.service.mean)
    values, _, branches = probe(queue.joining, prices[:, None], waits)
    changed = branches != branches[0, 0]
    if np.any(changed & (values > 0)):
        raise _Unfit
    if not (changed.any(axis=1) & ~changed[:, 0]).all():
        return np.full(prices.size, scale)
    first = np.argmax(changed, axis=1)
    last = _first_change(
        lambda v: probe(queue.joining, prices[:, None], v).branches, waits[first - 1], waits[first]
    )
    return last / ON_AN_EDGE


def _piece(queue: Queue, low: float, high: float, scale: float) -> _Piece | None:
    """Returns the surface from `low` to `high`, or None if only a narrower strip would be accurate."""
    span = np.array([low, high]) + (high - low) * _INSET * np.array([1, -1])
    prices = span[0] + (span[1] - span[0]) * (1 + patches.NODES) / 2
    scales = _scales(queue, prices, scale)
    at_zero, totals, levels, waits = jax.device_get(_sampled(queue.joining, prices, scales))
    gap = 1 / (np.max(values_of(queue.arrival_rate)) * max(at_zero.max(), negligible()))
    forward, backward = patches.fitted(levels), patches.fitted(waits)

    # A miss in the wait counts as the level that it stands for.
    given = level_of(patches.POINTS[[0, -1], None], totals[:, None], scales[:, None])
    rises = waits[:, -1] - waits[:, 0]
    heights = np.where(rises > 0, (given[1] - given[0]) / rises, 0).clip(max=1e3).max(axis=0)
    worst = 0.0
    for strip, height, wait, level in (
        (forward, 1, patches.EDGES[:-1] * scales.max(), levels[:, -1].max(axis=0)),
        (backward, heights, waits[:, 0].max(axis=0), given[1].max(axis=0)),
    ):
        share = height / np.asarray(allowed_miss(float(queue.service.mean), scale, gap, wait, level))
        if not np.all(strip.own_miss * share <= 0.8):
            raise _Unfit
        slope_miss = strip.slope_miss * 2 * high / (span[1] - span[0])
        worst = np.max(np.maximum(strip.miss, slope_miss / SLOPE_SLACK) * share, initial=worst)
    if not worst <= 1:
        return None
    scales, totals = map(patches.through_nodes, (scales, totals))
    return _Piece(low, span, scales, totals, forward.coefficients, backward.coefficients)


@host_jit
def _sampled(joining: Joining, prices: Array, scales: Array) -> tuple[Array, ...]:
    """Returns at each price H(p, 0), H's whole integral, and samples of the curve and of its inverse."""

    def one(price: Array, scale: Array) -> tuple[Array, ...]:
        curve = tabulate(joining, price, Mesh(patches.EDGES * scale, scale, scale, 0 * scale, 0 * scale))
        total = curve.table.total
        waits = curve.inverse(level_of(patches.POINTS, total, scale))
        return curve.at_zero, total, curve.cumulative(patches.POINTS * scale), waits

    return jax.vmap(one)(prices, scales)
