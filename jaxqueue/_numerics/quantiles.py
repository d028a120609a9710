"""Quantile functions that have no fast closed form, as differentiable tables for inverse-CDF sampling.

A table holds the quantile as a function of z = logit(P(X ≤ x)), in cubic cells of equal width. So a draw
costs one logarithm and one lookup.
"""

from statistics import NormalDist

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._numerics.distribution import TabulatedDistribution, fit_panels, lobatto, padding
from jaxqueue._numerics.elementary import horner, log

_MAX_LOGIT, _CELLS = 23.0, 512  # a 32-bit uniform has |z| < 22.9
_LOGITS = np.linspace(-_MAX_LOGIT, _MAX_LOGIT, _CELLS + 1)
_WIDTH = 2 * _MAX_LOGIT / _CELLS


def _hermite(values: Array, slopes: Array, width: Array | float) -> tuple[Array, ...]:
    """Returns the coefficients of the cubic Hermite spline with these values and slopes at its nodes.

    Each cell's cubic is in a coordinate that runs from 0 to 1 across it, with the constant term first.
    """
    rise, left, right = jnp.diff(values), slopes[:-1] * width, slopes[1:] * width
    return values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise


class QuantileTable(eqx.Module):
    """A smooth quantile function. Called with a probability s, it returns the x at which P(X > x) = s."""

    coefficients: tuple[Array, ...]

    def __call__(self, survival: Array) -> Array:
        position, cell = _locate(survival)
        return horner([_take(c, cell) for c in self.coefficients], position - cell)


class SplitQuantileTable(eqx.Module):
    """A quantile function with kinks or jumps. Called with s, it returns the x at which P(X > x) = s.

    Its cells of equal width are cut into pieces at the kinks and jumps, and a draw finds its piece within its
    cell by bisection.
    """

    first: np.ndarray
    """The index of each cell's first piece, as floats because `jax.grad` takes no integers."""
    starts: np.ndarray
    """Where each piece starts, measured in cells."""
    coefficients: tuple[np.ndarray, ...]
    """Each piece's polynomial in the distance from its start, with the constant term first."""
    bisections: int = eqx.field(static=True)

    def __call__(self, survival: Array) -> Array:
        position, piece = _locate(survival)
        start = piece
        if self.bisections:
            piece = _take(self.first, piece).astype(jnp.int32)
            for power in reversed(range(self.bisections)):
                further = jnp.minimum(piece + 2**power, self.starts.size - 1)
                piece = jnp.where(_take(self.starts, further) <= position, further, piece)
            start = _take(self.starts, piece)
        return jnp.maximum(horner([_take(c, piece) for c in self.coefficients], position - start), 0)


def _locate(survival: Array) -> tuple[Array, Array]:
    """Returns where the probability P(X > x) lies in a table, measured in cells, and its cell's index."""
    position = (log((1 - survival) / survival) + _MAX_LOGIT) * (1 / _WIDTH)
    return position, jnp.clip(position.astype(jnp.int32), 0, _CELLS - 1)


def _take(column: Array | np.ndarray, rows: Array) -> Array:
    return jnp.asarray(column, float).at[rows].get(mode="promise_in_bounds")


def quantiles_of(distribution: TabulatedDistribution) -> SplitQuantileTable:
    """Returns a table from which JAX can sample a distribution that was tabulated in NumPy."""
    if distribution.series.shape[0] == 1:  # a discrete law, whose quantile function is a staircase
        edges = np.union1d(_LOGITS, distribution.logits.clip(-_MAX_LOGIT, _MAX_LOGIT))
        powers = distribution.quantile((edges[:-1] + edges[1:]) / 2)[None]
    else:
        edges, values = fit_panels(distribution.quantile, _LOGITS, 4, 1e-9)
        powers = np.linalg.solve(np.vander(lobatto(4), increasing=True), values.T)
        powers /= (np.diff(edges) / _WIDTH) ** np.arange(4)[:, None]
    first, extra = np.searchsorted(edges, _LOGITS), padding(edges.size - 1)
    return SplitQuantileTable(
        first[:-1].astype(float),
        np.pad((edges[:-1] + _MAX_LOGIT) / _WIDTH, (0, extra), constant_values=2 * _CELLS),
        tuple(np.pad(row, (0, extra)) for row in powers),
        int(np.diff(first).max() - 1).bit_length(),
    )


def normal_quantiles() -> QuantileTable:
    """Returns the quantile table of the standard normal distribution."""
    # This is done on the host, since JAX's own `ndtri` casts the bits of a float64, which a TPU may reject.
    tail = 1 / (1 + np.exp(np.abs(_LOGITS)))
    values = -np.sign(_LOGITS) * np.array([NormalDist().inv_cdf(chance) for chance in tail])
    slopes = tail * (1 - tail) * np.sqrt(2 * np.pi) * np.exp(values**2 / 2)
    return QuantileTable(_hermite(jnp.asarray(values, float), jnp.asarray(slopes, float), _WIDTH))


def log_gamma_quantiles(shape: Array) -> QuantileTable:
    """Returns the quantile table of t = log(X / E[X]), for a gamma variable X of this shape.

    The density of t is proportional to exp(-shape·(eᵗ - 1 - t)). It is integrated from both ends, which keeps
    both tails accurate, and the resulting CDF is inverted onto the table's grid. Autodiff passes through all
    of that, so draws have a derivative in the shape.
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
    """Returns the nodes at which to integrate the density of t = log(X / E[X]) for a gamma variable X.

    They are closest near the mode, and reach on both sides to where the density has fallen by exp(-42).
    """
    root = np.sinh(np.linspace(-3, 3, 2048)) * (9.2 / np.sinh(3))
    depth = root**2 / (2 * shape)  # solve eᵗ - 1 - t = depth by Newton's method, from outside
    near = jnp.sqrt(2 * depth)
    start = jnp.where(root < 0, -near - depth, jnp.log1p(depth + near))
    return lax.fori_loop(0, 6, lambda _, t: t - (jnp.expm1(t) - t - depth) / jnp.expm1(t), start)
