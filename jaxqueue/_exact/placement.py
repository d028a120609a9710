"""Where to put the edges of cells, judging by the load alone."""

import numpy as np

from jaxqueue._exact.cells import INSET, Mesh, potential
from jaxqueue._exact.kernel import Kernel
from jaxqueue._exact.load import NOBODY, Load

_OFFSETS = np.append(0, 2.0 ** np.arange(-30, 48, 0.25))  # from the floor, at which the load is surveyed
_DEPTH = 36  # workloads at which the density is exp(-_DEPTH) of its peak are never visited
_ZOOM = np.linspace(0, 1, 257)


def first_mesh(kernel: Kernel, load_at: Load, tolerance: float) -> Mesh | None:
    """A guess that is usually good enough, or None if nobody joins an empty queue."""
    workloads, loads = _OFFSETS, load_at(_OFFSETS).values
    if loads[0] <= NOBODY:
        return None
    depth = _DEPTH + load_at.idle_odds(loads[0])[0]
    for _ in range(60):  # raise the floor, each time surveying more finely what lies just above it
        height = potential(kernel, workloads, loads, np.minimum)
        needed = (height > height.max() - depth) | (loads < 1e-12)  # beyond, all may be out of reach
        lowest = int(np.argmax(needed)) - 1
        if lowest < 1 or height[lowest] < 6:
            break
        workloads, depth = workloads[lowest] + _OFFSETS, _DEPTH
        loads = load_at(workloads).values
    floor, peak, steps = workloads[0], int(np.argmax(height)), np.diff(workloads, prepend=workloads[0])

    # Past its peak the density falls as in heavy traffic, or else as the tail of one long service does.
    drain = np.cumsum(np.minimum(loads - 1, 0) * steps * (workloads > workloads[peak]))
    one_long = kernel.survival(np.maximum(workloads - workloads[peak], 0))
    density = np.exp(drain * 2 / min(kernel.second_moment, 20)) + one_long
    excess = np.where(workloads < load_at.knots[-1], loads, np.abs(loads - loads[-1]))
    matters = np.flatnonzero(density * excess * (1 + _OFFSETS) ** 2 > 0.01 * tolerance * min(loads[0], 1))
    last = min(max(matters[-1] if matters.size else np.searchsorted(_OFFSETS, 1), peak) + 2, loads.size - 1)

    # Cells are short where the density grows fast, where the load changes, and near the floor.
    levels = np.log(np.maximum(loads, 1e-3 * min(loads[0], 1)))
    growth = np.maximum(kernel.growth(loads), 0) * steps
    change = np.minimum(np.abs(np.diff(levels, prepend=levels[0])), 1.2)
    cells = np.cumsum(growth + change) / 4 + np.log1p(_OFFSETS / max(0.5, _OFFSETS[peak] / 8))
    edges = np.interp(np.linspace(0, cells[last], int(min(cells[last], 1000)) + 2), cells, workloads)
    knots = load_at.knots[(load_at.knots > floor) & (load_at.knots < edges[-1])]
    return Mesh(
        kernel, np.concatenate([edges, knots, edges[-1:] + (edges[-1] - floor) / 4]), load_at.queue.servers
    )


def cuts_at_breaks(load_at: Load, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Where to cut cells in which the load is rough: at its kink, jump or cliff, else in the middle."""
    low, high = left + INSET * right, right - INSET * right
    sharp = np.zeros(left.size, bool)
    active, scales, previous = np.arange(left.size), np.empty(0), np.zeros(left.size)
    for zoom in range(10):
        grid = low[active, None] + np.outer((high - low)[active], _ZOOM)
        samples = np.stack(load_at(grid)[:2])
        samples = samples[np.isfinite(samples).all(axis=(1, 2))]  # the slopes only if there are any
        if zoom == 0:
            scales = np.abs(samples).max(axis=-1, keepdims=True) + 1e-300
        bends = np.abs(np.diff(samples[: len(scales)] / scales[: len(samples), active], 4)).sum(axis=0)
        rows, at = np.arange(active.size), bends.argmax(axis=1)
        low[active], high[active] = grid[rows, at], grid[rows, at + 4]
        # Zooming in 64-fold divides a fourth difference by 64⁴, at a kink by 64 and at a jump by 1.
        persists = bends[rows, at] > np.maximum(previous[active] / 64**2.5, 1e-13)
        previous[active] = bends[rows, at]
        sharp[active] |= persists & (zoom > 0)
        active = active[persists & ((high - low)[active] > 1e-15 * high[active])]
        if not active.size:
            break
    widths, breaks = right - left, (low + high) / 2
    near_left, near_right = sharp & (breaks - left < widths / 32), sharp & (right - breaks < widths / 32)
    inside = sharp & (np.minimum(breaks - left, right - breaks) > 1e-13 * right)
    grades = 4.0 ** -np.arange(1, 4)[:, None]
    return np.concatenate(
        [
            breaks[inside],
            (left + widths / 2)[~sharp],
            (left + grades * widths)[:, near_left].ravel(),
            (right - grades * widths)[:, near_right].ravel(),
        ]
    )
