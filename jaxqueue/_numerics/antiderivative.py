"""The integral of a black-box function from 0, and the inverse of that integral, as one table.

Autodiff treats the table's nodes as constants and follows the function's values at them. So the integral and
its inverse are both differentiable in whatever the function depends on.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._numerics.cpu import computed_once
from jaxqueue._numerics.elementary import at, horner
from jaxqueue._numerics.mesh import Mesh, combine

_GAUSS = (1 + np.polynomial.legendre.leggauss(5)[0]) / 2
_TO_MONOMIALS = np.linalg.inv(np.vander(_GAUSS, increasing=True))
_PARTS = 16  # into which the first step of a search cuts the cells


class Antiderivative(eqx.Module):
    """The integral of a function from 0 to x, as a piecewise polynomial that can be called and inverted.

    In each cell it is a quintic in t = (x - left) / width. Beyond the last cell it is constant.
    """

    left: Array
    width: Array
    coefficients: tuple[Array, ...]
    """One array over the cells for each power of t. The first is the integral up to the cell's left edge."""
    change: tuple[Array, tuple[Array, ...]] | None = None
    """An amount and other coefficients, whose product a call adds to these. The inverse ignores it.

    The amount is 0, and its tangents stand for the table's own. That is far cheaper than a table for each.
    """

    @jax.jit  # so that it is traced and differentiated once, and not at each use
    def __call__(self, x: Array) -> Array:
        cell = _search_cell(*lax.stop_gradient((self.left, x)))
        if self.change is None:
            t = (x - at(self.left, cell)) / at(self.width, cell)
            return horner([at(c, cell) for c in self.coefficients], jnp.where(t > 1, 1, t))
        (amount, others), fixed = self.change, lax.stop_gradient(x)
        value, slope, change = _read_cell(
            *lax.stop_gradient((self.left, self.width, self.coefficients, others)), cell, fixed
        )
        return value + slope * (x - fixed) + amount * change

    @property
    def total(self) -> Array:
        """Returns the integral over the whole table, from 0 to the end of its last cell."""
        return functools.reduce(jnp.add, [c[-1] for c in self.coefficients])

    @jax.jit
    def inverse(self, y: Array) -> Array:
        """Returns the least x at which the integral reaches y. It is differentiable in y and in the table."""
        cell = _search_cell(*lax.stop_gradient((self.coefficients[0], y)))
        below, *rising = (at(c, cell) for c in self.coefficients)
        # Two steps of Newton's method, started at the root of the parabola that shares the quintic's end
        # values and its slope at the left edge. Differentiating a Newton step that starts at the root gives
        # the implicit derivative, so everything before the last step is hidden from autodiff.
        rest, frozen = lax.stop_gradient((y - below, rising))
        mean = functools.reduce(jnp.add, frozen)
        share, slope = _safe_ratio(rest, mean), _safe_ratio(frozen[0], mean)
        t = _safe_ratio(2 * share, slope + jnp.sqrt(jnp.abs(slope**2 + 4 * (1 - slope) * share)))
        t = jnp.clip(_newton_step(frozen, rest, jnp.clip(t, 0, 1)), 0, 1)
        t = _newton_step(rising, y - below, t)
        return at(self.left, cell) + at(self.width, cell) * jnp.where(t < 0, 0, jnp.where(t > 2, 1, t))


def integrate(function: Callable[[Array], Array], mesh: Mesh, steps: Array) -> Antiderivative:
    """Returns the antiderivative of an elementwise function, by Gauss quadrature in each cell of the mesh.

    `steps` has an amount for each cell, which is added to the integral at that cell's left edge. A caller
    uses it to supply the derivative of a jump whose position moves, which the fixed nodes would miss.
    """
    width = jnp.diff(mesh.nodes)
    values = function(mesh.points(_GAUSS))
    # The quartic is fitted to differences from the first value, so that a constant has no rounding error.
    quartic = combine(_TO_MONOMIALS, values - values[0])
    quartic[0] += values[0]
    rising = [c * (width / power) for power, c in enumerate(quartic, 1)]
    below = _running_sum(jnp.pad(functools.reduce(jnp.add, rising)[:-1], (1, 0)) + steps)
    return Antiderivative(mesh.nodes[:-1], jnp.where(width > 0, width, 1), (below, *rising))


def _running_sum(terms: Array) -> Array:
    """Returns `jnp.cumsum(terms)` by two small matrix products, which on a CPU take a tenth of the time.

    The number of terms must be a multiple of 32.
    """
    rows = terms.reshape(-1, 32)
    within = jnp.matmul(rows, np.triu(np.ones((32, 32))), precision="highest")
    before = jnp.matmul(within[:, -1], np.triu(np.ones((len(rows),) * 2), 1), precision="highest")
    return (within + before[:, None]).ravel()


@computed_once
def _search_cell(rising: Array, x: Array) -> Array:
    """Returns the index of the last entry of the sorted array `rising` that is below x, or 0 if none is."""
    cell, size = jnp.zeros(x.shape, jnp.int32), rising.size
    if size % _PARTS == 0:  # comparisons with the same few entries in every lane are cheaper than reads
        size //= _PARTS
        cell += size * sum((rising[k * size] < x).astype(jnp.int32) for k in range(1, _PARTS))
    while size > 1:
        half, size = size // 2, size - size // 2
        cell = jnp.where(at(rising, cell + half) < x, cell + half, cell)
    return cell


@computed_once
def _read_cell(
    left: Array,
    width: Array,
    coefficients: tuple[Array, ...],
    others: tuple[Array, ...],
    cell: Array,
    x: Array,
) -> tuple[Array, Array, Array]:
    """Returns the value and the slope at x of its cell's polynomial, and the value of the `others`'."""
    per = 1 / at(width, cell)
    t, own = (x - at(left, cell)) * per, [at(c, cell) for c in coefficients]
    slope = jnp.where(t > 1, 0, horner([n * c for n, c in enumerate(own) if n], t) * per)
    t = jnp.where(t > 1, 1, t)
    return horner(own, t), slope, horner([at(c, cell) for c in others], t)


def _safe_ratio(numerator: Array, denominator: Array) -> Array:
    """Returns the quotient, or 0 where the denominator is not positive."""
    return numerator / jnp.where(denominator > 0, denominator, jnp.inf)


def _newton_step(rising: list[Array], rest: Array, t: Array) -> Array:
    """Returns t after one Newton step on t·P(t) = rest, where P has the coefficients `rising`."""
    slope = horner([power * c for power, c in enumerate(lax.stop_gradient(rising), 1)], t)
    return t - _safe_ratio(t * horner(rising, t) - rest, slope)
