"""Versions of `exp`, `log`, `arctan` and `tan` that a CPU can vectorise, and fast reads from tables.

In float64, XLA calls the scalar C library for all of these but `exp`. Each function here is a ratio of
polynomials instead, good to a few units in the last place on the range that its docstring gives. Ending in a
division matters too: it is the one cheap operation that XLA computes once, and not again in every consumer.
Other back ends, and float32, use JAX's own functions.
"""

import math
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Polynomial

Rational = tuple[np.ndarray, np.ndarray]
"""The coefficients of a numerator and of a denominator, each with its constant term first."""


def at(column: Array, index: Array) -> Array:
    """Returns `column[index]` with no check of the index, which must be in range and not negative."""
    return column.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def row_at(table: Array, index: Array) -> list[Array]:
    """Returns the entries of `table[index]` as a list, with no check of the index.

    Each entry is gathered by itself, which a CPU does faster than the whole row at once.
    """
    return [
        table.at[index, column].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for column in np.arange(table.shape[1], dtype=np.int32)
    ]


def horner(coefficients: Iterable, x: Array | float) -> Array:
    """Returns the polynomial with these coefficients at x, by Horner's rule. The constant term is first."""
    *lower, total = coefficients
    for coefficient in reversed(lower):
        total = total * x + coefficient
    return total


def _continued_fraction(terms: Iterable[tuple[float, int]]) -> Rational:
    """Returns 1 / (1 + a₁z / (b₁ + a₂z / (b₂ + ...))) as a ratio of polynomials in z, from the (aᵢ, bᵢ)."""
    before, last = (Polynomial([0]), Polynomial([1])), (Polynomial([1]), Polynomial([1]))
    for a, b in terms:
        az = Polynomial([0, a])
        before, last = last, (b * last[0] + az * before[0], b * last[1] + az * before[1])
    return last[0].coef / last[1].coef[0], last[1].coef / last[1].coef[0]


_ARCTAN = _continued_fraction((n**2, 2 * n + 1) for n in range(1, 12))  # arctan(x) / x, z = x²
_TAN = _continued_fraction((-1, 2 * n + 1) for n in range(1, 11))  # tan(x) / x, z = x²
# `log` and `exp` are called most often, so theirs interpolate at Chebyshev nodes, which takes fewer terms.
_LOG = (  # log(1 + z) / z, for 1 + z from 1/√2 to √2
    np.array([1, 2.5, 2.2409979288461974, 0.8614968932692961, 0.13093600957791024, 0.005218522577405753]),
    np.array(
        [
            1,
            3,
            3.407664595512786,
            1.8153291910255722,
            0.45271240659398376,
            0.045047811081197646,
            0.0010620055352119047,
        ]
    ),
)
_HALF_TANH = (  # tanh(x/2) / x, z = x², for x up to log(2) / 2
    np.array([0.5, 0.013887383841500447, 3.304371777192465e-05]),
    np.array([1, 0.11110810101633221, 0.0009917625203728485]),
)
# Adding this to a whole number n leaves n + 1023, which is the exponent field of 2ⁿ, in the lowest bits.
_TO_BITS = 2.0**52 + 1023
# log(2) in two parts, after Cody and Waite. The first has so few bits that its multiples are exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.693359375, -2.1219444005469057e-4


def _offset_ratio(offset: Array | float, x: Array, z: Array, rational: Rational) -> Array:
    """Returns offset + x·R(z) for a rational function R, arranged so that the division comes last."""
    numerator, denominator = (horner(part.tolist(), z) for part in rational)
    return (offset * denominator + x * numerator) / denominator


def _log(x: Array) -> Array:
    """Returns n·log(2) + log(1 + z), where x = 2ⁿ·(1 + z) is split by its bits so that 1 + z is near 1."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    z = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1
    # The exponent goes through int32, because only AVX-512 can convert int64 to float in vector registers.
    return _offset_ratio(exponent.astype(jnp.int32).astype(x.dtype) * math.log(2), z, z, _LOG)


def _exp(x: Array) -> Array:
    """Returns 2ⁿ·exp(r), where x = n·log(2) + r, and exp(r) = (1 + tanh(r/2)) / (1 - tanh(r/2))."""
    x = jnp.where(x < -700, -700, x)
    power = jnp.floor(x * (1 / math.log(2)) + 0.5)
    scale = lax.bitcast_convert_type(lax.bitcast_convert_type(power + _TO_BITS, jnp.int64) << 52, jnp.float64)
    rest = x - power * _LOG_2_HIGH - power * _LOG_2_LOW
    odd, even = (horner(part.tolist(), rest * rest) for part in _HALF_TANH)
    return scale * (even + rest * odd) / (even - rest * odd)


def _arctan(x: Array) -> Array:
    """Returns arctan(x) as 0, π/4 or π/2, whichever is nearest, plus the arctangent of a small number."""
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
    """Returns a function that is `on_cpu` in float64 on a CPU, and `elsewhere` otherwise.

    Its derivative is `tangent(dx, y, x)`, where y is its value at x.
    """

    @jax.custom_jvp
    def function(x: Array) -> Array:
        if x.dtype != jnp.float64:
            return elsewhere(x)
        return lax.platform_dependent(x, cpu=on_cpu, default=elsewhere)

    function.defjvps(tangent)
    return function


exp = _vectorised(_exp, jnp.exp, lambda dx, y, x: dx * y)
"""Returns the exponential of a number that is not positive. On a CPU it never falls below about 1e-304."""

log = _vectorised(_log, jnp.log, lambda dx, y, x: dx / x)
"""Returns the logarithm of a positive, finite number."""

arctan = _vectorised(_arctan, jnp.arctan, lambda dx, y, x: dx / (1 + x * x))
"""Returns the arctangent of a number that is not negative."""

tan = _vectorised(_tan, lambda x: jnp.abs(jnp.tan(x)), lambda dx, y, x: dx * (1 + y * y))
"""Returns the tangent of an angle between 0 and π/2."""


def through_zero(ratio: Callable[[Array], Array], series: Callable[[int], float]) -> Callable[[Array], Array]:
    """Returns a version of `ratio`, a function of z ≥ 0 that is 0/0 at 0, that is accurate near 0 too.

    Below 0.05, where the ratio or its slope would lose digits, it uses the Taylor series whose nth
    coefficient is `series(n)`.
    """
    coefficients = [series(n) for n in range(13)]

    def function(z: Array) -> Array:
        small = z < 0.05
        return jnp.where(small, horner(coefficients, jnp.where(small, z, 0)), ratio(jnp.where(small, 0.5, z)))

    return function
