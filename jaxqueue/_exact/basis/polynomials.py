"""Legendre polynomials on a cell, scaled to be orthonormal on [0, 1], and their quadrature rules.

A function's *modes* are its coefficients in these polynomials.
"""

import functools

import numpy as np
from numpy.polynomial import legendre

MODES = 8  # the polynomials that represent the workload's density in one cell
POINTS = 2 * MODES  # the nodes at which a function is sampled in one cell
TOP_MODES = slice(-2, None)  # the highest even and odd modes, whose size estimates the error


def basis(positions: np.ndarray, modes: int) -> np.ndarray:
    """Returns the first `modes` Legendre polynomials at these positions in [0, 1], along a new last axis."""
    return legendre.legvander(2 * positions - 1, modes - 1) * np.sqrt(2 * np.arange(modes) + 1)


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the nodes and weights of the Gauss–Legendre rule with `count` points on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _power_series() -> np.ndarray:
    """Returns a row for each Legendre polynomial: its coefficients in powers of 2·position - 1."""
    rows = np.eye(POINTS)
    for k in range(2, POINTS):
        rows[k] = ((2 * k - 1) * np.roll(rows[k - 1], 1) - (k - 1) * rows[k - 2]) / k
    return rows * np.sqrt(2 * np.arange(POINTS) + 1)[:, None]


# Lobatto's nodes include both ends, so no jump can hide between a cell's edge and its first node.
NODES = np.concatenate([[0], (legendre.Legendre.basis(POINTS - 1).deriv().roots().real + 1) / 2, [1]])
TO_MODES = np.linalg.inv(basis(NODES, POINTS)).T  # values @ TO_MODES gives the modes of their interpolant
WEIGHTS = TO_MODES[:, 0].copy()
AT_NODES = basis(NODES, MODES).T.copy()  # modes @ AT_NODES gives the values at the nodes
PROJECT = WEIGHTS[:, None] * AT_NODES.T  # values @ PROJECT is the nearest polynomial of MODES modes
TO_POWERS = _power_series()  # modes @ TO_POWERS is a power series in 2·position - 1


def roughness(values: np.ndarray) -> np.ndarray:
    """Estimates how far a function strays from the polynomial through its values at a cell's nodes."""
    return np.abs(values @ TO_MODES[:, TOP_MODES]).sum(axis=-1)


def horner(powers: np.ndarray, centred: np.ndarray) -> np.ndarray:
    """Evaluates at `centred` the power series whose coefficients lie along the first axis of `powers`."""
    values = powers[-1] * centred
    for coefficient in powers[-2:0:-1]:
        values += coefficient
        values *= centred
    return values + powers[0]


@functools.cache
def overlaps() -> np.ndarray:
    """Returns the coefficients that reduce a double integral over two cells to three single integrals.

    Take x in a cell of width r ≤ 1 and y in one of width 1. As t = x + y grows, the line of constant t first
    lengthens, then crosses the whole narrow cell, then shortens. In each of these stages the integral along
    the line of one mode in x times one in y is a polynomial in t and r. Its coefficients are indexed [mode in
    r, stage and mode in t, mode in x and mode in y].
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
