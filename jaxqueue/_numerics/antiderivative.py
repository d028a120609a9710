"""The integral of a black-box function from 0, and the inverse of that integral, as one table.

The nodes are constants to autodiff and the function's values are not, so both directions are
differentiable in whatever the function depends on.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._numerics.cpu import computed_once
from jaxqueue._numerics.elementary import at, horner
from jaxqueue._numerics.mesh import Mesh, combine

_GAUSS = (1 + np.polynomial.legendre.leggauss(5)[0]) / 2
_TO_MONOMIALS = np.linalg.inv(np.vander(_GAUSS, increasing=True))


class Antiderivative(eqx.Module):
    """In a cell the integral is a quintic in t = (x - left) / width, constant past the last."""

    left: Array
    width: Array
    coefficients: tuple[Array, ...]  # the constant first: the integral up to the cell

    def __call__(self, x: Array) -> Array:
        cell = _last_below(*lax.stop_gradient((self.left, x)))
        t = (x - at(self.left, cell)) / at(self.width, cell)
        return horner([at(c, cell) for c in self.coefficients], jnp.where(t > 1, 1, t))

    @property
    def total(self) -> Array:
        return functools.reduce(jnp.add, [c[-1] for c in self.coefficients])

    def inverse(self, y: Array) -> Array:
        """The least x at which the integral is y."""
        cell = _last_below(*lax.stop_gradient((self.coefficients[0], y)))
        below, *rising = (at(c, cell) for c in self.coefficients)
        # Newton's method, from the root of the parabola with the same ends and first slope. At the
        # root, autodiff of one more step is the implicit derivative, so only the last step needs it.
        rest, frozen = lax.stop_gradient((y - below, rising))
        mean = functools.reduce(jnp.add, frozen)
        share, slope = _ratio(rest, mean), _ratio(frozen[0], mean)
        t = _ratio(2 * share, slope + jnp.sqrt(jnp.abs(slope**2 + 4 * (1 - slope) * share)))
        t = jnp.clip(_newton(frozen, rest, jnp.clip(t, 0, 1)), 0, 1)
        t = _newton(rising, y - below, t)
        return at(self.left, cell) + at(self.width, cell) * jnp.where(t < 0, 0, jnp.where(t > 2, 1, t))


def integrate(function: Callable[[Array], Array], mesh: Mesh, steps: Array) -> Antiderivative:
    """The antiderivative of an elementwise function, to which `steps` are added where cells start."""
    width = jnp.diff(mesh.nodes)
    values = function(mesh.points(_GAUSS))
    # Fitting the change within the cell keeps a constant exactly constant.
    quartic = combine(_TO_MONOMIALS, values - values[0])
    quartic[0] += values[0]
    rising = [c * (width / power) for power, c in enumerate(quartic, 1)]
    below = _running_sum(jnp.pad(functools.reduce(jnp.add, rising)[:-1], (1, 0)) + steps)
    return Antiderivative(mesh.nodes[:-1], jnp.where(width > 0, width, 1), (below, *rising))


def _running_sum(terms: Array) -> Array:
    """`jnp.cumsum` by two small products of matrices, which on a CPU take a tenth of the time."""
    rows = terms.reshape(-1, 32)
    within = jnp.matmul(rows, np.triu(np.ones((32, 32))), precision="highest")
    before = jnp.matmul(within[:, -1], np.triu(np.ones((len(rows),) * 2), 1), precision="highest")
    return (within + before[:, None]).ravel()


@computed_once
def _last_below(rising: Array, x: Array) -> Array:
    """Binary search for the last entry that is below x, or else the first."""
    cell, size = jnp.zeros(x.shape, jnp.int32), rising.size
    while size > 1:
        half, size = size // 2, size - size // 2
        cell = jnp.where(at(rising, cell + half) < x, cell + half, cell)
    return cell


def _ratio(numerator: Array, denominator: Array) -> Array:
    return numerator / jnp.where(denominator > 0, denominator, jnp.inf)


def _newton(rising: list[Array], rest: Array, t: Array) -> Array:
    slope = horner([power * c for power, c in enumerate(lax.stop_gradient(rising), 1)], t)
    return t - _ratio(t * horner(rising, t) - rest, slope)
