"""Quantile functions that have no fast closed form, as differentiable tables.

A table holds a smooth function of z = logit(P(X ≤ x)) in cubic Hermite cells of equal width, so a
draw costs one logarithm and one lookup.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxqueue._numerics.elementary import horner, log

_REACH, _CELLS = 23.0, 512  # a 32-bit uniform has |z| < 22.9
_LOGITS = np.linspace(-_REACH, _REACH, _CELLS + 1)
_WIDTH = 2 * _REACH / _CELLS


def _hermite(values: Array, slopes: Array, width: Array | float) -> tuple[Array, ...]:
    """Each cell's cubic in its own coordinate from 0 to 1."""
    rise, left, right = jnp.diff(values), slopes[:-1] * width, slopes[1:] * width
    return values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise


class QuantileTable(eqx.Module):
    """The value that a random variable exceeds with a given probability."""

    coefficients: tuple[Array, ...]

    def __call__(self, survival: Array) -> Array:
        position = (log((1 - survival) / survival) + _REACH) * (1 / _WIDTH)
        cell = jnp.clip(position.astype(jnp.int32), 0, _CELLS - 1)
        coefficients = [c.at[cell].get(mode="promise_in_bounds") for c in self.coefficients]
        return horner(coefficients, position - cell)


def normal_quantiles() -> QuantileTable:
    """Of the standard normal distribution."""
    logits = jnp.asarray(_LOGITS, float)
    tail = jax.nn.sigmoid(-jnp.abs(logits))
    values = -jnp.sign(logits) * ndtri(tail)
    slopes = tail * (1 - tail) * jnp.sqrt(2 * np.pi) * jnp.exp(values**2 / 2)
    return QuantileTable(_hermite(values, slopes, _WIDTH))


def log_gamma_quantiles(shape: Array) -> QuantileTable:
    """Of t = log(X / E[X]) for a gamma variable X, whose density is ∝ exp(-shape·(eᵗ - 1 - t)).

    The density is integrated from both ends, which keeps both tails accurate, and the result inverted
    onto the table's grid. Autodiff passes through, so draws have a derivative in the shape.
    """

    def density(t: Array) -> Array:
        return jnp.exp(-shape * (jnp.expm1(t) - t))

    nodes = _gamma_nodes(lax.stop_gradient(shape))
    points, weights = np.polynomial.legendre.leggauss(3)
    halves = jnp.diff(nodes) / 2
    masses = halves * (density(nodes[:-1, None] + halves[:, None] * (1 + points)) @ weights)
    below, above, nodes = jnp.cumsum(masses)[:-1], lax.cumsum(masses, reverse=True)[1:], nodes[1:-1]
    logits = jnp.log(below) - jnp.log(above)
    slopes = jnp.exp(jnp.log(below * above / (below + above)) - jnp.log(density(nodes)))

    grid = jnp.asarray(_LOGITS, float)
    cell = jnp.clip(jnp.searchsorted(logits, grid) - 1, 0, logits.size - 2)
    widths = jnp.diff(logits)
    cubic = [c[cell] for c in _hermite(nodes, slopes, widths)]
    position = (grid - logits[cell]) / widths[cell]
    values, slopes = jax.jvp(lambda x: horner(cubic, x), (position,), (1 / widths[cell],))
    return QuantileTable(_hermite(values, slopes, _WIDTH))


def _gamma_nodes(shape: Array) -> Array:
    """Values of t, closest near the mode, at which the density falls to exp(-42) on both sides."""
    root = np.sinh(np.linspace(-3, 3, 2048)) * (9.2 / np.sinh(3))
    depth = root**2 / (2 * shape)  # solve eᵗ - 1 - t = depth by Newton's method, from outside
    near = jnp.sqrt(2 * depth)
    start = jnp.where(root < 0, -near - depth, jnp.log1p(depth + near))
    return lax.fori_loop(0, 6, lambda _, t: t - (jnp.expm1(t) - t - depth) / jnp.expm1(t), start)
