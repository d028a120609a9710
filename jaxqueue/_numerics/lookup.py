"""A function resampled into cubics whose cell is read off the argument's own bits, with no search.

A float's exponent and first mantissa bits cut every octave into equal buckets. A break of the function
cuts its bucket in two, so a cell's number is its bucket's plus the count of breaks below it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._numerics.cpu import computed_once
from jaxqueue._numerics.elementary import at, horner
from jaxqueue._numerics.mesh import combine
from jaxqueue._numerics.pairs import Pair, paired, unpaired

_BITS = 6  # so 64 buckets an octave
_OFFSET, _END = 2.0**-16, 2.0**48  # the argument is shifted, so that it starts on a bucket's edge
ON_AN_EDGE = 1 - _OFFSET
_CHEBYSHEV = (1 - np.cos(np.pi * np.arange(1, 8, 2) / 8)) / 2
_TO_MONOMIALS = np.linalg.inv(np.vander(_CHEBYSHEV, increasing=True))
_NEAREST_QUADRATIC = (1 / 32, -9 / 16, 3 / 2, -1)  # less t³, on [0, 1]


class Cubics(NamedTuple):
    """In the distance from a cell's left edge. The higher the power, the fewer digits it needs."""

    constant: Array
    middle: Pair  # the linear and the square term
    rest: Pair  # what that leaves of the linear term, and the cubic term; these have no derivative

    def coefficients(self) -> list[Array]:
        (linear, square), (more, cube) = unpaired(self.middle), unpaired(self.rest)
        return [self.constant, linear + more, square, cube]


class Lookup(eqx.Module):
    """A piecewise cubic from 0 to 2⁴⁸, and constant beyond. It is for first derivatives by forward mode."""

    breaks: Array  # shifted
    cubics: Cubics  # with their pairs apart
    words: (
        tuple[Array, Array] | None
    )  # the same pairs for a CPU; None in float32, which has no digits to spare

    def __call__(self, x: Array) -> Array:
        cell, offset = located(x, self.breaks, _BITS)
        fixed = lax.stop_gradient(offset)
        value, slope = self.apply(lambda cubics, cell, at: _cubic(_read(cubics, cell), at), cell, fixed)
        return value + slope * (offset - fixed)  # so that all the entries of a gradient share one slope

    def apply(self, function: Callable[..., Any], *arguments: Array) -> Any:
        """`function(cubics, *arguments)`, on the form of the cubics that this platform reads."""
        if self.words is None:
            return function(self.cubics, *arguments)
        return lax.platform_dependent(
            self.cubics,
            self.words,
            *arguments,
            cpu=lambda cubics, words, *rest: function(Cubics(cubics.constant, *words), *rest),
            default=lambda cubics, _, *rest: function(cubics, *rest),
        )

    def constant_parts(self) -> list[Any]:
        """The arrays that have no derivative."""
        return [*self.cubics.rest, *(self.words[1:] if self.words else ())]


def bucket_edges(bits: int) -> np.ndarray:
    """In the argument, with 2 ** `bits` buckets an octave."""
    return np.append(np.outer(2.0 ** np.arange(-16, 48), 1 + np.arange(2**bits) / 2**bits), _END) - _OFFSET


def located(x: Array, breaks: Any, bits: int) -> tuple[Array, Array]:
    """The cell that holds x, which must not be negative, and the distance from its left edge."""
    last = _END * (1 - float(jnp.finfo(x.dtype).eps))
    x = jnp.where(x < last, x + _OFFSET, last)
    cell, left = _locator(bits)(*lax.stop_gradient((x, breaks)))
    return cell, x - left


@functools.cache
def _locator(bits: int) -> Callable[..., Any]:
    return computed_once(functools.partial(_locate, bits))


def _bucket_by_bits(bits: int, x: Array) -> tuple[Array, Array]:
    """The number of the bucket that holds x, and its left edge."""
    limits = jnp.finfo(x.dtype)
    integer, dropped = np.dtype(f"int{limits.bits}"), limits.nmant - bits
    bucket = lax.bitcast_convert_type(x, integer) >> dropped
    left = lax.bitcast_convert_type(bucket << dropped, x.dtype)
    return bucket - (np.array(_OFFSET, x.dtype).view(integer) >> dropped), left


def _bucket_by_logarithm(bits: int, x: Array) -> tuple[Array, Array]:
    """The same as `_bucket_by_bits` with no bit cast, which a TPU is reported to reject in float64."""
    octaves = jnp.asarray(_OFFSET * 2.0 ** np.arange(66), x.dtype)
    octave = jnp.clip(jnp.floor(jnp.log2(x / _OFFSET)), 0, 64).astype(f"int{jnp.finfo(x.dtype).bits}")
    octave = octave - (x < at(octaves, octave)) + (x >= at(octaves, octave + 1))  # the logarithm is rounded
    start = at(octaves, octave)
    part = jnp.floor((x - start) / start * 2**bits)
    return (octave << bits) + part.astype(octave.dtype), start + start * (part / 2**bits)


def _locate(bits: int, x: Array, breaks: Any) -> tuple[Array, Array]:
    by_bits, by_logarithm = (
        functools.partial(find, bits) for find in (_bucket_by_bits, _bucket_by_logarithm)
    )
    cell, left = lax.platform_dependent(x, cpu=by_bits, default=by_logarithm)
    passed = left
    for edge in breaks:  # which rise
        cell, passed = cell + (x >= edge), jnp.where(x >= edge, edge, passed)
    return cell.astype(jnp.int32), jnp.where(passed > left, passed, left)


@computed_once
def _read(cubics: Cubics, cell: Array) -> Cubics:
    """By itself, since LLVM may leave a loop scalar that both gathers and unpairs."""
    return jax.tree.map(lambda column: at(column, cell), cubics)


@computed_once
def _cubic(cubics: Cubics, offset: Array) -> tuple[Array, Array]:
    own = cubics.coefficients()
    return horner(own, offset), lax.stop_gradient(horner([n * c for n, c in enumerate(own) if n], offset))


class Resampled(NamedTuple):
    lookup: Lookup
    points: Array  # (5, cells): where the function was sampled, the middle of the cell last
    values: Array
    misses: Array  # (cells,): the cubic less the function, in the middle


def resample(function: Callable[[Array], Array], breaks: Array) -> Resampled:
    """The lookup for an elementwise function that is smooth between its rising `breaks`."""
    breaks = lax.stop_gradient(jnp.minimum(breaks + _OFFSET, _END))
    edges = jnp.asarray(bucket_edges(_BITS) + _OFFSET, float)
    # A merge: each break goes in where it belongs, and moves those after it along by one.
    index = jnp.arange(edges.size + breaks.size)
    places = jnp.sum(edges <= breaks[:, None], axis=1) + jnp.arange(breaks.size)
    edges = at(edges, index - jnp.sum(index >= places[:, None], axis=0))
    for place, edge in zip(places, breaks, strict=True):
        edges = jnp.where(index == place, edge, edges)

    width = jnp.diff(edges)
    points = (edges[:-1] - _OFFSET) + width * np.append(_CHEBYSHEV, 0.5)[:, None]
    values = function(points)
    cubic = combine(_TO_MONOMIALS, values[:4] - values[0])  # which keeps a constant exactly constant
    # A derivative needs fewer digits, so that of the cubic term goes to the nearest quadratic.
    change = cubic[3] - lax.stop_gradient(cubic[3])
    cubic = [c + share * change for c, share in zip(cubic, _NEAREST_QUADRATIC, strict=True)]
    per = 1 / jnp.where(width > 0, width, 1)
    linear, square, cube = cubic[1] * per, cubic[2] * per * per, lax.stop_gradient(cubic[3] * per * per * per)
    words = None
    if linear.dtype == jnp.float64:
        middle = paired(linear, square)
        words = middle, paired(lax.stop_gradient(linear - middle), cube)
    lookup = Lookup(
        breaks, Cubics(cubic[0] + values[0], (linear, square), (jnp.zeros_like(cube), cube)), words
    )
    middles = lookup.apply(lambda cubics, at: horner(cubics.coefficients(), at), width / 2)
    return Resampled(lookup, points, values, middles - values[4] + _NEAREST_QUADRATIC[0] * change)
