"""A table of a function of two variables, f(t, x), in polynomial patches that are found without a search.

The range of the first variable is cut into *strips*, across each of which t runs from -1 to 1. Each strip is
cut along x into the cells of `lookup`, and each cell holds one polynomial in t and x. Strips are fitted in
NumPy, and read in JAX.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from jaxqueue._numerics.cpu import computed_once
from jaxqueue._numerics.elementary import horner, row_at
from jaxqueue._numerics.lookup import bucket_edges, located

_BITS, _DEGREE = 4, 5  # 16 cells an octave, and the total degree in both variables
EDGES = bucket_edges(_BITS)
# The nodes in either variable. There is one more than the degree needs, so the extra terms measure the error.
NODES = chebyshev.chebpts2(_DEGREE + 2)
# The values of x at which to sample the function, of shape (nodes, cells).
POINTS = EDGES[:-1] + np.diff(EDGES) * (1 + NODES[:, None]) / 2

_TO_MODES = np.linalg.inv(chebyshev.chebvander(NODES, _DEGREE + 1))
_IN_X, _IN_T = np.indices(_TO_MODES.shape)
_KEPT = _IN_X + _IN_T <= _DEGREE


def _to_powers(low: float) -> np.ndarray:
    """Returns the matrix from Chebyshev coefficients on [low, 1] to the coefficients of plain powers."""
    modes = [Chebyshev.basis(n, [low, 1]).convert(kind=Polynomial).coef for n in range(NODES.size)]
    return np.stack([np.pad(mode, (0, NODES.size - mode.size)) for mode in modes], axis=1)


_TO_X, _TO_T = _to_powers(0), _to_powers(-1)


class Strip(NamedTuple):
    """The polynomials of one strip of the table and bounds on their errors, with a row for each cell."""

    coefficients: np.ndarray
    miss: np.ndarray
    """A bound on the error of the value, from the Chebyshev terms that were dropped."""
    own_miss: np.ndarray
    """The part of `miss` that comes from x alone, which a narrower strip would not reduce."""
    slope_miss: np.ndarray
    """A bound on the error of the derivative in t."""


def fitted(values: np.ndarray) -> Strip:
    """Returns the strip that fits values sampled at the `NODES` in t (first axis) and the `POINTS` in x."""
    first = values[0, 0]  # differences from this are fitted, so that a constant has no rounding error
    modes = _TO_MODES @ (values - first).T @ _TO_MODES.T  # [cell, in x, in t]
    dropped = np.abs(modes) * ~_KEPT
    powers = _TO_X @ (modes * _KEPT) @ _TO_T.T / np.diff(EDGES)[:, None, None] ** _IN_X
    powers[:, 0, 0] += first
    rounding = np.finfo(float).eps * np.abs(first)
    return Strip(
        powers[:, _KEPT],
        dropped.sum(axis=(1, 2)),
        dropped[:, :, 0].sum(axis=1),
        (dropped * _IN_T**2).sum(axis=(1, 2)) + rounding,
    )


def through_nodes(values: np.ndarray) -> np.ndarray:
    """Returns the coefficients, constant first, of the polynomial in t with these values at the `NODES`."""
    return _TO_T @ _TO_MODES @ (values - values[0]) + np.eye(NODES.size)[0] * values[0]


def read(coefficients: Array, strip: Array, t: Array, x: Array) -> Array:
    """Returns the tabulated function at x, and at the position t within the strip with this index.

    `coefficients` holds those of all the strips, concatenated in order.
    """
    cell, offset = located(x, (), _BITS)
    return _polynomial(coefficients, strip.astype(cell.dtype) * (EDGES.size - 1) + cell, t, offset)


def _evaluate(coefficients: Array, cell: Array, t: Array, offset: Array) -> Array:
    """Returns one cell's polynomial at t, and at the distance `offset` from the cell's left edge."""
    terms = iter(row_at(coefficients, cell))
    return horner(
        [horner([next(terms) for _ in range(count)], t) for count in _KEPT.sum(axis=1)[:-1]], offset
    )


@computed_once
def _tangent(coefficients: Array, cell: Array, at: tuple[Array, Array], by: tuple[Array, Array]) -> Array:
    """Returns the derivative of one cell's polynomial at the point `at`, in the direction `by`."""
    return jax.jvp(functools.partial(_evaluate, coefficients, cell), at, by)[1]


# The value and its tangent each read the table, since to share one reading XLA would store every coefficient.
_polynomial = jax.custom_jvp(computed_once(_evaluate))
_polynomial.defjvp(lambda x, dx: (_polynomial(*x), _tangent(*x[:2], x[2:], dx[2:])))
