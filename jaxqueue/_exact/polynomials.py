"""Legendre polynomials on a cell, scaled to [0, 1] and orthonormal there, and the rules that go with them."""

import functools

import numpy as np
from numpy.polynomial import legendre

MODES = 8  # of the workload's density in one cell
POINTS = 2 * MODES  # at which a function is sampled in one cell
TOP = slice(-2, None)  # the highest modes, an even and an odd one, whose size tells the error


def basis(positions: np.ndarray, modes: int) -> np.ndarray:
    """The first polynomials at these positions, along a new last axis."""
    return legendre.legvander(2 * positions - 1, modes - 1) * np.sqrt(2 * np.arange(modes) + 1)


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _power_series() -> np.ndarray:
    rows = np.eye(POINTS)
    for k in range(2, POINTS):
        rows[k] = ((2 * k - 1) * np.roll(rows[k - 1], 1) - (k - 1) * rows[k - 2]) / k
    return rows * np.sqrt(2 * np.arange(POINTS) + 1)[:, None]


# Lobatto's nodes include both ends, so no jump can hide between a cell's edge and its first node.
NODES = np.concatenate([[0], (legendre.Legendre.basis(POINTS - 1).deriv().roots().real + 1) / 2, [1]])
TO_MODES = np.linalg.inv(basis(NODES, POINTS)).T  # values @ TO_MODES interpolates them
WEIGHTS = TO_MODES[:, 0].copy()
AT_NODES = basis(NODES, MODES).T.copy()  # modes @ AT_NODES evaluates them
PROJECT = WEIGHTS[:, None] * AT_NODES.T  # values @ PROJECT is the nearest polynomial of MODES modes
TO_POWERS = _power_series()  # modes @ TO_POWERS is a power series in 2·position - 1


def roughness(values: np.ndarray) -> np.ndarray:
    """About how far a function strays from the polynomial through its values at the nodes."""
    return np.abs(values @ TO_MODES[:, TOP]).sum(axis=-1)


def horner(powers: np.ndarray, centred: np.ndarray) -> np.ndarray:
    """The power series along the first axis of `powers`."""
    values = powers[-1] * centred
    for coefficient in powers[-2:0:-1]:
        values += coefficient
        values *= centred
    return values + powers[0]


@functools.cache
def overlaps() -> np.ndarray:
    """What turns a double integral over two cells into three single ones.

    Take x in a cell of width r ≤ 1 and y in one of width 1. As t = x + y grows, the line of constant t first
    lengthens, then crosses the whole narrow cell, then shortens. In each of these stages the integral along
    it of one mode in x times one in y is a polynomial in t and r. These are its coefficients:
    [mode in r, stage and mode in t, mode in x and mode in y].
    """
    (ratios, ratio_weights), (times, time_weights), (along, weights) = map(gauss, (MODES, POINTS, MODES))
    r, t, s = np.meshgrid(ratios, times, along, indexing="ij")
    x = np.stack([t * s, s, t + (1 - t) * s])
    y = np.stack([r * (t - x[0]), r * (1 - s) + (1 - r) * t, 1 + r * (t - x[2])])
    lengths = np.stack([t, np.ones_like(t), 1 - t]) * weights
    lines = (lengths[..., None] * basis(x, MODES)).swapaxes(-1, -2) @ basis(y, MODES)
    in_time = (basis(times, POINTS).T * time_weights) @ lines.reshape(3, MODES, POINTS, -1)
    in_ratio = np.tensordot(basis(ratios, MODES).T * ratio_weights, in_time, (1, 1))
    return in_ratio.reshape(MODES, -1, MODES**2)
