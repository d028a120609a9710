"""Counter-based uniform random numbers: a draw depends on its key and its two indices, and nothing else.

So a result cannot depend on how the work is cut into blocks, chunks, devices or processes. The generator is
JAX's own, bit for bit: Threefry-2x32 (Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1,
2, 3", 2011). It is written out because JAX runs its rounds as a loop on a CPU, which takes three times as
long.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._numerics.cpu import computed_once

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def key_words(key: Array) -> Array:
    """Returns the two 32-bit words that seed `threefry`, from one JAX key of any implementation."""
    shape, dtype = getattr(key, "shape", None), getattr(key, "dtype", None)
    typed = shape == () and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not (typed or (shape == (2,) and dtype == np.uint32)):
        raise ValueError(f"key must be one JAX key, such as jax.random.key(0); got {key!r:.80}.")
    words = jax.random.key_data(key) if typed else key
    # A longer key is hashed down to two words here. `jax.random.bits` would not do: under `vmap` it draws
    # the bits for a whole batch of rbg keys from the first of them.
    words = jnp.pad(words.ravel(), (0, words.size % 2)) if words.shape != (2,) else words
    for first in range(2, words.size, 2):
        words = words.at[:2].set(jnp.stack(threefry(words, words[first], words[first + 1])))
    return words if words.shape == (2,) else words[:2]


@jax.jit  # so that its rounds are traced once, and not at each use
def threefry(words: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Returns 64 random bits, as two 32-bit words, for each pair of counters under the key `words`."""
    schedule = (words[0], words[1], words[0] ^ words[1] ^ np.uint32(0x1BD11BDA))
    x, y = first.astype(jnp.uint32) + schedule[0], second.astype(jnp.uint32) + schedule[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = ((y << rotation) | (y >> (32 - rotation))) ^ x
        x, y = x + schedule[group % 3], y + schedule[(group + 1) % 3] + np.uint32(group)
    return x, y


@computed_once
def _packed_threefry(words: Array, first: Array, second: Array) -> Array:
    """Returns the two words of `threefry` in one uint64 array, so that XLA runs the rounds only once."""
    x, y = threefry(words, first, second)
    return x.astype(jnp.uint64) << 32 | y.astype(jnp.uint64)


def uniform_pair(words: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Returns two independent uniforms for each pair of counters, of 32 bits and strictly inside (0, 1)."""
    if jnp.result_type(float) == jnp.float64:  # JAX has uint64 only when it has float64
        packed = _packed_threefry(words, first, second)
        x, y = (packed >> 32).astype(jnp.uint32), packed.astype(jnp.uint32)
    else:
        x, y = threefry(words, first, second)
    return _to_unit_interval(x), _to_unit_interval(y)


def _to_unit_interval(word: Array) -> Array:
    """Returns (word + ½) / 2³², which lies inside (0, 1). In float32 it is kept from rounding up to 1."""
    uniform = word.astype(float) * 2.0**-32 + 2.0**-33
    return uniform if uniform.dtype == jnp.float64 else jnp.minimum(uniform, 1 - 2.0**-24)
