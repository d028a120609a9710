"""A function resampled into piecewise cubics, whose cell is read off the argument's bits with no search.

A float's exponent and first mantissa bits cut every octave (from x to 2x) into equal *buckets*. A *break*,
where the function has a kink or a jump, cuts its bucket in two. So the index of the cell that holds x is that
of its bucket plus the number of breaks below x.

A CPU gathers from a table one word at a time, so the higher coefficients, which need fewer digits, are packed
two to a float64.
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

_BITS = 6  # so 64 buckets an octave
_OFFSET, _END = 2.0**-16, 2.0**48  # the offset is added to the argument, so that 0 starts a bucket
ON_AN_EDGE = 1 - _OFFSET  # an argument near 1 that lies on a bucket's edge, so a kink there needs no break
_CHEBYSHEV = (1 - np.cos(np.pi * np.arange(1, 8, 2) / 8)) / 2
_TO_MONOMIALS = np.linalg.inv(np.vander(_CHEBYSHEV, increasing=True))
_NEAREST_QUADRATIC = (1 / 32, -9 / 16, 3 / 2, -1)  # the best quadratic for t³ on [0, 1], minus t³

Pair = Array | tuple[Array, Array]
"""Two arrays, either packed into one by `paired` or left as a tuple."""


class Cubics(NamedTuple):
    """The coefficients of each cell's cubic, in the distance from the cell's left edge.

    The higher the power, the fewer digits its coefficient needs, so all but the constant are held in pairs.
    """

    constant: Array
    middle: Pair
    """The linear and the quadratic coefficient."""
    rest: Pair | None
    """What packing dropped from the linear coefficient, and the cubic one. Neither has a derivative.

    A coarse table leaves them out, and so holds quadratics.
    """

    def coefficients(self) -> list[Array]:
        """Returns the coefficients unpacked, with the constant term first."""
        if self.rest is None:
            return [self.constant, *unpaired(self.middle)]
        (linear, square), (more, cube) = unpaired(self.middle), unpaired(self.rest)
        return [self.constant, linear + more, square, cube]


class Lookup(eqx.Module):
    """A piecewise cubic function on [0, 2⁴⁸], constant beyond, that is evaluated without a search.

    It supports first derivatives in forward mode only.
    """

    breaks: Array
    """The points at which the function has a kink or a jump, with `_OFFSET` added."""
    cubics: Cubics
    """The coefficients, with their pairs unpacked."""
    words: tuple[Array, Array | None] | None
    """The two pairs of coefficients, packed for a CPU, or None in float32, which has no digits to spare."""

    def __call__(self, x: Array) -> Array:
        cell, offset = located(x, self.breaks, _BITS)
        fixed = lax.stop_gradient(offset)
        value, slope = self.apply(
            lambda cubics, cell, at: _value_and_slope(_gather_cell(cubics, cell), at), cell, fixed
        )
        # The second term is 0. It supplies the derivative in x, from one slope for all entries of a gradient.
        return value + slope * (offset - fixed)

    def apply(self, function: Callable[..., Any], *arguments: Array) -> Any:
        """Returns `function(cubics, *arguments)`, with the cubics packed on a CPU and unpacked elsewhere."""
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
        """Returns the table's coefficient arrays that have no derivative, and so need no tangent stored."""
        return (
            [] if self.cubics.rest is None else [*self.cubics.rest, *(self.words[1:] if self.words else ())]
        )


def bucket_edges(bits: int) -> np.ndarray:
    """Returns the arguments, rising from 0, at which buckets meet if an octave has 2 ** `bits` of them."""
    return np.append(np.outer(2.0 ** np.arange(-16, 48), 1 + np.arange(2**bits) / 2**bits), _END) - _OFFSET


def located(x: Array, breaks: Any, bits: int) -> tuple[Array, Array]:
    """Returns the index of the cell that holds x ≥ 0, and the distance of x from that cell's left edge."""
    last = _END * (1 - float(jnp.finfo(x.dtype).eps))
    x = jnp.where(x < last, x + _OFFSET, last)
    cell, left = _locator(bits)(*lax.stop_gradient((x, breaks)))
    return cell, x - left


@functools.cache
def _locator(bits: int) -> Callable[..., Any]:
    """Returns a function that finds a point's cell, marked so that XLA runs it once for all consumers."""
    return computed_once(functools.partial(_locate, bits))


def _bucket_by_bits(bits: int, x: Array) -> tuple[Array, Array]:
    """Returns the index and the left edge of the bucket that holds x, by dropping the low bits of x."""
    limits = jnp.finfo(x.dtype)
    integer, dropped = np.dtype(f"int{limits.bits}"), limits.nmant - bits
    bucket = lax.bitcast_convert_type(x, integer) >> dropped
    left = lax.bitcast_convert_type(bucket << dropped, x.dtype)
    return bucket - (np.array(_OFFSET, x.dtype).view(integer) >> dropped), left


def _bucket_by_logarithm(bits: int, x: Array) -> tuple[Array, Array]:
    """Returns the index and the left edge of the bucket that holds x, by arithmetic alone.

    This is for accelerators, since a TPU is reported to reject bit casts of a float64.
    """
    octaves = jnp.asarray(_OFFSET * 2.0 ** np.arange(66), x.dtype)
    octave = jnp.clip(jnp.floor(jnp.log2(x / _OFFSET)), 0, 64).astype(f"int{jnp.finfo(x.dtype).bits}")
    octave = octave - (x < at(octaves, octave)) + (x >= at(octaves, octave + 1))  # the logarithm is rounded
    start = at(octaves, octave)
    part = jnp.floor((x - start) / start * 2**bits)
    return (octave << bits) + part.astype(octave.dtype), start + start * (part / 2**bits)


def _locate(bits: int, x: Array, breaks: Any) -> tuple[Array, Array]:
    """Returns the index and the left edge of the cell that holds x, to which `_OFFSET` has been added."""
    by_bits, by_logarithm = (
        functools.partial(find, bits) for find in (_bucket_by_bits, _bucket_by_logarithm)
    )
    cell, left = lax.platform_dependent(x, cpu=by_bits, default=by_logarithm)
    passed = left
    for edge in breaks:  # in rising order
        cell, passed = cell + (x >= edge), jnp.where(x >= edge, edge, passed)
    return cell.astype(jnp.int32), jnp.where(passed > left, passed, left)


@computed_once
def _gather_cell(cubics: Cubics, cell: Array) -> Cubics:
    """Returns the coefficients of the given cells, still packed.

    Gathering is a step by itself, because LLVM may fail to vectorise a loop that also unpacks.
    """
    return jax.tree.map(lambda column: at(column, cell), cubics)


@computed_once
def _value_and_slope(cubics: Cubics, offset: Array) -> tuple[Array, Array]:
    """Returns a cubic's value and slope at this distance from its cell's left edge."""
    own = cubics.coefficients()
    return horner(own, offset), lax.stop_gradient(horner([n * c for n, c in enumerate(own) if n], offset))


class Resampled(NamedTuple):
    """A `Lookup`, with the samples that it was fitted to and its errors, by which a caller can judge it."""

    lookup: Lookup
    points: Array
    """Where the function was sampled, of shape (5, cells). The last row is the middle of each cell."""
    values: Array
    misses: Array
    """The cubic minus the function in the middle of each cell, where it was not fitted."""


def resample(function: Callable[[Array], Array], breaks: Array, is_coarse: bool = False) -> Resampled:
    """Returns a `Lookup` for an elementwise function that is smooth between its rising `breaks`.

    A coarse one has about seven digits, and a word fewer to read.
    """
    breaks = lax.stop_gradient(jnp.minimum(breaks + _OFFSET, _END))
    edges = jnp.asarray(bucket_edges(_BITS) + _OFFSET, float)
    # The breaks are merged into the bucket edges without a sort: each moves the later edges along by one.
    index = jnp.arange(edges.size + breaks.size)
    places = jnp.sum(edges <= breaks[:, None], axis=1) + jnp.arange(breaks.size)
    edges = at(edges, index - jnp.sum(index >= places[:, None], axis=0))
    for place, edge in zip(places, breaks, strict=True):
        edges = jnp.where(index == place, edge, edges)

    width = jnp.diff(edges)
    points = (edges[:-1] - _OFFSET) + width * np.append(_CHEBYSHEV, 0.5)[:, None]
    values = function(points)
    cubic = combine(_TO_MONOMIALS, values[:4] - values[0])  # so that a constant has no rounding error
    # A derivative needs fewer digits than a value. So the cubic term's derivative is moved to the quadratic
    # that best approximates it (Chebyshev economisation), which leaves one column fewer to gather.
    change = cubic[3] if is_coarse else cubic[3] - lax.stop_gradient(cubic[3])
    cubic = [c + share * change for c, share in zip(cubic, _NEAREST_QUADRATIC, strict=True)]
    per = 1 / jnp.where(width > 0, width, 1)
    linear, square, cube = cubic[1] * per, cubic[2] * per * per, lax.stop_gradient(cubic[3] * per * per * per)
    words = None
    if linear.dtype == jnp.float64:
        middle = paired(linear, square)
        words = middle, None if is_coarse else paired(lax.stop_gradient(linear - middle), cube)
    lookup = Lookup(
        breaks,
        Cubics(cubic[0] + values[0], (linear, square), None if is_coarse else (jnp.zeros_like(cube), cube)),
        words,
    )
    middles = lookup.apply(lambda cubics, at: horner(cubics.coefficients(), at), width / 2)
    # The quadratic is exact in the middle of a cell, so its largest error elsewhere is added.
    return Resampled(lookup, points, values, middles - values[4] + _NEAREST_QUADRATIC[0] * change)


def paired(first: Array, second: Array) -> Array:
    """Returns two float64 arrays packed into one, which keeps six digits of each.

    The packed word is the first number, with the leading half of the second in place of its last digits. Its
    tangent is the packed pair of their tangents. So it may be moved or gathered but not computed with, and
    has no reverse mode. Only a CPU packs, since a TPU is reported to reject the bit casts. Other back ends
    get `first`.
    """
    return lax.platform_dependent(first, second, cpu=_pack, default=lambda first, _: first)


def unpaired(pair: Pair) -> tuple[Array, Array]:
    """Returns the two arrays of a pair, whether it was packed by `paired` or is a tuple."""
    return pair if isinstance(pair, tuple) else (pair, _unpack_second(pair))


@jax.custom_jvp
def _pack(first: Array, second: Array) -> Array:
    """Returns the float64 whose bits are the leading 32 of `first`, then the leading 32 of `second`."""
    high, low = (
        lax.bitcast_convert_type(x, jnp.uint64) >> 32 for x in (first, lax.reduce_precision(second, 11, 20))
    )
    return lax.bitcast_convert_type(high << 32 | low, jnp.float64)


@jax.custom_jvp
def _unpack_second(word: Array) -> Array:
    """Returns the second number of a packed pair, from the word's last 32 bits."""
    return lax.bitcast_convert_type(lax.bitcast_convert_type(word, jnp.uint64) << 32, jnp.float64)


_pack.defjvp(lambda x, dx: (_pack(*x), _pack(*dx)))
_unpack_second.defjvp(lambda x, dx: (_unpack_second(*x), _unpack_second(*dx)))
