"""The integral of a black-box function from 0, and the inverse of that integral, as one table.

The nodes are constants to autodiff and the function's values are not, so both directions are
differentiable in whatever the function depends on.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._numerics.elementary import horner
from jaxqueue._numerics.mesh import Function, cell_points, combine

# Not the mesh's points, which include the nodes: at a kink on a node autodiff gives neither side's slope.
_GAUSS = (1 + np.polynomial.legendre.leggauss(5)[0]) / 2
_TO_MONOMIALS = np.linalg.inv(np.vander(_GAUSS, increasing=True))


class Antiderivative(eqx.Module):
    """In a cell the integral is a quintic in t = (x - left) / width, constant past the last."""

    left: Array
    width: Array
    coefficients: tuple[Array, ...]  # the constant first: the integral up to the cell

    def __call__(self, x: Array) -> Array:
        cell = _last_below(self.left, x)
        t = (x - _at(self.left, cell)) / _at(self.width, cell)
        return horner([_at(c, cell) for c in self.coefficients], jnp.where(t > 1, 1, t))

    def inverse(self, y: Array) -> Array:
        """The least x at which the integral is y."""
        cell = _last_below(self.coefficients[0], y)
        below, *rising = (_at(c, cell) for c in self.coefficients)
        # Newton's method, from the root of the parabola with the same ends and first slope. At the
        # root, autodiff of one more step is the implicit derivative, so only the last step needs it.
        rest, frozen = lax.stop_gradient((y - below, rising))
        mean = functools.reduce(jnp.add, frozen)
        share, slope = _ratio(rest, mean), _ratio(frozen[0], mean)
        t = _ratio(2 * share, slope + jnp.sqrt(jnp.abs(slope**2 + 4 * (1 - slope) * share)))
        t = jnp.clip(_newton(frozen, rest, jnp.clip(t, 0, 1)), 0, 1)
        t = _newton(rising, y - below, t)
        return _at(self.left, cell) + _at(self.width, cell) * jnp.where(t < 0, 0, jnp.where(t > 2, 1, t))


def integrate(function: Function, nodes: Array) -> Antiderivative:
    """The antiderivative of `function` on the mesh with these nodes."""
    width = jnp.diff(nodes)
    values = function(cell_points(nodes, _GAUSS))
    # Fitting the change within the cell keeps a constant exactly constant.
    quartic = combine(_TO_MONOMIALS, values - values[0])
    quartic[0] += values[0]
    rising = [c * (width / power) for power, c in enumerate(quartic, 1)]
    below = jnp.cumsum(jnp.pad(functools.reduce(jnp.add, rising)[:-1], (1, 0)))
    return Antiderivative(nodes[:-1], jnp.where(width > 0, width, 1), (below, *rising))


def overflow_proof(function: Function) -> Function:
    """The same function, without the NaN derivatives that overflow gives far out.

    1 / (1 + exp(x)) is 0 at x = 1000 but its derivative is ∞/∞, and reverse mode would spread that
    NaN from a cell that is never used. Such points get no derivative; x = 0 gets that of its right.
    """

    def proofed(x: Array) -> Array:
        value, slope = lax.stop_gradient(jax.jvp(function, (x,), (jnp.ones_like(x),)))
        regular = jnp.isfinite(slope)
        safe = function(jnp.where(regular, x, jnp.finfo(x.dtype).tiny ** 0.25))
        return jnp.where(regular, safe, value + jnp.where(x > 0, 0, safe - lax.stop_gradient(safe)))

    return proofed


def _at(column: Array, cell: Array) -> Array:
    return column.at[cell].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _last_below(rising: Array, x: Array) -> Array:
    """Binary search in an array whose length is a power of two."""
    rising, x = lax.stop_gradient((rising, x))

    def narrow(depth: Array, cell: Array) -> Array:
        middle = cell + (rising.size >> depth).astype(jnp.int32)
        return jnp.where(_at(rising, middle) < x, middle, cell)

    return lax.fori_loop(1, rising.size.bit_length(), narrow, jnp.zeros(x.shape, jnp.int32))


def _ratio(numerator: Array, denominator: Array) -> Array:
    return numerator / jnp.where(denominator > 0, denominator, jnp.inf)


def _newton(rising: list[Array], rest: Array, t: Array) -> Array:
    slope = horner([power * c for power, c in enumerate(lax.stop_gradient(rising), 1)], t)
    return t - _ratio(t * horner(rising, t) - rest, slope)
