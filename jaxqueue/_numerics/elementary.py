"""Fast `exp`, `log`, `arctan` and `tan` for a CPU, where XLA calls scalar libm for all but the first.

Each is a convergent of the function's continued fraction, good to a few units in the last place. Each
ends in a division, the one cheap operation that XLA computes once instead of in every consumer.
Other back ends, and float32, use JAX's own functions.
"""

import itertools
import math
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Polynomial

Rational = tuple[np.ndarray, np.ndarray]


def at(column: Array, index: Array) -> Array:
    """`column[index]`, without the work of handling an index that is out of range."""
    return column.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def row_at(table: Array, index: Array) -> list[Array]:
    """The entries of `table[index]`, each read by itself, which a CPU does faster than the row at once."""
    return [
        table.at[index, column].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for column in np.arange(table.shape[1], dtype=np.int32)
    ]


def horner(coefficients: Iterable, x: Array | float) -> Array:
    """The polynomial with these coefficients, the constant first."""
    *lower, total = coefficients
    for coefficient in reversed(lower):
        total = total * x + coefficient
    return total


def _estrin(coefficients: list, x: Array) -> Array:
    """`horner` as a tree of products, whose shorter chain speeds up a single path."""
    while len(coefficients) > 1:
        pairs = itertools.zip_longest(coefficients[::2], coefficients[1::2])
        coefficients, x = [low if high is None else low + high * x for low, high in pairs], x * x
    return coefficients[0]


def _convergent(terms: Iterable[tuple[float, int]]) -> Rational:
    """Numerator and denominator in z of 1 / (1 + a₁z / (b₁ + a₂z / (b₂ + ...))), from the (aᵢ, bᵢ)."""
    before, last = (Polynomial([0]), Polynomial([1])), (Polynomial([1]), Polynomial([1]))
    for a, b in terms:
        az = Polynomial([0, a])
        before, last = last, (b * last[0] + az * before[0], b * last[1] + az * before[1])
    return last[0].coef / last[1].coef[0], last[1].coef / last[1].coef[0]


_LOG = _convergent((((n + 1) // 2) ** 2, n + 1) for n in range(1, 15))  # log(1 + z) / z
_ARCTAN = _convergent((n**2, 2 * n + 1) for n in range(1, 12))  # arctan(x) / x, z = x²
_TAN = _convergent((-1, 2 * n + 1) for n in range(1, 11))  # tan(x) / x, z = x²
_TANH = _convergent((0.25, 2 * n + 1) for n in range(1, 6))  # tanh(x/2) / (x/2), z = x²
_HALF_TANH = _TANH[0] / 2, _TANH[1]
_ROUNDER = 1.5 * 2.0**52
_LOG_2_HIGH, _LOG_2_LOW = 0.693359375, -2.1219444005469057e-4  # the first times an exponent is exact


def _offset_ratio(offset: Array | float, x: Array, z: Array, rational: Rational) -> Array:
    numerator, denominator = (_estrin(part.tolist(), z) for part in rational)
    return (offset * denominator + x * numerator) / denominator


def _log(x: Array) -> Array:
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    z = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1
    # By way of int32, which processors without AVX-512 can also convert in vector lanes.
    return _offset_ratio(exponent.astype(jnp.int32).astype(x.dtype) * math.log(2), z, z, _LOG)


def _exp(x: Array) -> Array:
    x = jnp.where(x < -700, -700, x)
    shifted = x * (1 / math.log(2)) + _ROUNDER  # whose last bits are now the power of two
    power = lax.bitcast_convert_type(shifted, jnp.int64)
    whole = (power & 0xFFFFFFFF).astype(jnp.int32).astype(x.dtype)
    scale = lax.bitcast_convert_type((power + 1023) << 52, jnp.float64)
    rest = x - whole * _LOG_2_HIGH - whole * _LOG_2_LOW
    odd, even = (_estrin(part.tolist(), rest * rest) for part in _HALF_TANH)
    return (scale * even + scale * rest * odd) / (even - rest * odd)


def _arctan(x: Array) -> Array:
    middle, high = x > math.tan(math.pi / 8), x > math.tan(3 * math.pi / 8)

    def by_range(low: Array | float, between: Array | float, beyond: Array | float) -> Array:
        return jnp.where(high, beyond, jnp.where(middle, between, low))

    reduced = by_range(x, x - 1, -1.0) / by_range(1.0, x + 1, x)
    return _offset_ratio(by_range(0.0, math.pi / 4, math.pi / 2), reduced, reduced * reduced, _ARCTAN)


def _tan(x: Array) -> Array:
    numerator, denominator = (horner(part.tolist(), x * x) for part in _TAN)
    return x * numerator / jnp.maximum(denominator, 1e-17)  # rounding must not cross the pole


def _vectorised(
    on_cpu: Callable[[Array], Array],
    elsewhere: Callable[[Array], Array],
    tangent: Callable[[Array, Array, Array], Array],
) -> Callable[[Array], Array]:
    @jax.custom_jvp
    def function(x: Array) -> Array:
        if x.dtype != jnp.float64:
            return elsewhere(x)
        return lax.platform_dependent(x, cpu=on_cpu, default=elsewhere)

    function.defjvps(tangent)
    return function


exp = _vectorised(_exp, jnp.exp, lambda dx, y, x: dx * y)
"""The exponential of a number that is not positive, at least 1e-304."""

log = _vectorised(_log, jnp.log, lambda dx, y, x: dx / x)
"""The logarithm of a positive, finite number."""

arctan = _vectorised(_arctan, jnp.arctan, lambda dx, y, x: dx / (1 + x * x))
"""The arctangent of a number that is not negative."""

tan = _vectorised(_tan, lambda x: jnp.abs(jnp.tan(x)), lambda dx, y, x: dx * (1 + y * y))
"""The tangent of an angle between 0 and π/2."""


def through_zero(ratio: Callable[[Array], Array], series: Callable[[int], float]) -> Callable[[Array], Array]:
    """A function of z ≥ 0 that is 0/0 at 0, by its Taylor `series` where it or its slope would cancel."""
    coefficients = [series(n) for n in range(13)]

    def function(z: Array) -> Array:
        small = z < 0.05
        return jnp.where(small, horner(coefficients, jnp.where(small, z, 0)), ratio(jnp.where(small, 0.5, z)))

    return function
