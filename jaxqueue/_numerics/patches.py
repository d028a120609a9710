"""A family of functions as polynomials in two variables: a lookup's argument, and the place in the family.

The family is cut into *strips*, across which t runs from -1 to 1, and each strip into a lookup's cells.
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

_BITS, _DEGREE = 4, 5  # the degree is in both variables together
EDGES = bucket_edges(_BITS)
NODES = chebyshev.chebpts2(
    _DEGREE + 2
)  # in either variable; the terms that they have to spare tell the error
POINTS = EDGES[:-1] + np.diff(EDGES) * (1 + NODES[:, None]) / 2

_TO_MODES = np.linalg.inv(chebyshev.chebvander(NODES, _DEGREE + 1))
_IN_X, _IN_T = np.indices(_TO_MODES.shape)
_KEPT = _IN_X + _IN_T <= _DEGREE


def _to_powers(low: float) -> np.ndarray:
    """Of a variable that runs from `low` to 1."""
    modes = [Chebyshev.basis(n, [low, 1]).convert(kind=Polynomial).coef for n in range(NODES.size)]
    return np.stack([np.pad(mode, (0, NODES.size - mode.size)) for mode in modes], axis=1)


_TO_X, _TO_T = _to_powers(0), _to_powers(-1)


class Strip(NamedTuple):
    """With a row for each cell."""

    coefficients: np.ndarray
    miss: np.ndarray
    own_miss: np.ndarray  # the part that a narrower strip would have too
    slope_miss: np.ndarray  # of the derivative in t


def fitted(values: np.ndarray) -> Strip:
    """From the values at the `NODES` in t, along the first axis, and at the `POINTS`."""
    first = values[0, 0]  # fitting the change from it keeps a constant exactly constant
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
    """The polynomial in t, the constant first, that has these values at the `NODES`."""
    return _TO_T @ _TO_MODES @ (values - values[0]) + np.eye(NODES.size)[0] * values[0]


def read(coefficients: Array, strip: Array, t: Array, x: Array) -> Array:
    """From the strips' coefficients, one strip after another."""
    cell, offset = located(x, (), _BITS)
    return _polynomial(coefficients, strip.astype(cell.dtype) * (EDGES.size - 1) + cell, t, offset)


def _horner(coefficients: Array, cell: Array, t: Array, offset: Array) -> Array:
    terms = iter(row_at(coefficients, cell))
    return horner(
        [horner([next(terms) for _ in range(count)], t) for count in _KEPT.sum(axis=1)[:-1]], offset
    )


@computed_once
def _change(coefficients: Array, cell: Array, at: tuple[Array, Array], by: tuple[Array, Array]) -> Array:
    return jax.jvp(functools.partial(_horner, coefficients, cell), at, by)[1]


# The value and its change each read the table for themselves. To share, XLA would store every coefficient.
_polynomial = jax.custom_jvp(computed_once(_horner))
_polynomial.defjvp(lambda x, dx: (_polynomial(*x), _change(*x[:2], x[2:], dx[2:])))
