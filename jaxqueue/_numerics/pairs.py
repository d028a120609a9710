"""Two numbers, to six digits each, in one float64: a CPU reads a table word by word, and this halves that.

The word is the first number, with the second's leading half in place of its last digits. Its derivative is
the pair of theirs, so a pair may be moved or gathered and nothing else, and has no reverse mode.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

Pair = Array | tuple[Array, Array]  # in one word, or apart


def paired(first: Array, second: Array) -> Array:
    """The word for two float64 arrays. Only a CPU gets one: a TPU is reported to reject the bit casts."""
    return lax.platform_dependent(first, second, cpu=_word, default=lambda first, _: first)


def unpaired(pair: Pair) -> tuple[Array, Array]:
    return pair if isinstance(pair, tuple) else (pair, _second(pair))


@jax.custom_jvp
def _word(first: Array, second: Array) -> Array:
    high, low = (
        lax.bitcast_convert_type(x, jnp.uint64) >> 32 for x in (first, lax.reduce_precision(second, 11, 20))
    )
    return lax.bitcast_convert_type(high << 32 | low, jnp.float64)


@jax.custom_jvp
def _second(word: Array) -> Array:
    return lax.bitcast_convert_type(lax.bitcast_convert_type(word, jnp.uint64) << 32, jnp.float64)


_word.defjvp(lambda x, dx: (_word(*x), _word(*dx)))
_second.defjvp(lambda x, dx: (_second(*x), _second(*dx)))
