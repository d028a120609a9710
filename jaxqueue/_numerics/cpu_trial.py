"""A script that tests whether the installed XLA takes the hints in `cpu` and still computes the same.

It exits with 0 if so. `cpu.takes_tuning` runs it in a subprocess, because a failure may abort the process.
"""

import contextlib
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._numerics import cpu
from jaxqueue._numerics.elementary import at, log
from jaxqueue._numerics.host import host_jit

_POSITIVE = (jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jnp.sqrt, lax.rsqrt, jnp.tanh, jax.nn.sigmoid, log)
_ANY = (jnp.tan, jnp.arctan, jnp.square, jnp.negative, jnp.abs, jnp.sign, jnp.floor, jnp.ceil, jnp.copy)


def _arithmetic(table: Array, x: Array) -> Array:
    """Returns a meaningless function of x that uses each elementwise operation that a kernel may hold."""
    bits = lax.bitcast_convert_type(table[: x.size], jnp.int64)
    cell = ((bits >> 40) ^ lax.shift_right_logical(bits << 9, np.int64(44))) % table.size
    chosen = ((x < 0.3) | ~(x <= 0.9) | (x == 0.5)) & jnp.isfinite(x) & (x != 0.6)
    y = jnp.where(chosen, jnp.minimum(x, 0.7) ** 3, jnp.maximum(x, 0.4) ** x) / (2 + x) - at(table, cell)
    return cpu.stored(lax.clamp(-1.0, y, 1.0)) + sum(function(x) for function in _POSITIVE + _ANY)


def sample(tuned: Callable[..., Any], table: Array, draws: Array) -> Any:
    """Runs nested loops of the simulator's sizes that use every operation that a kernel may hold.

    `tuned` wraps the inner loop. It is `cpu.as_kernel`, or the identity for a result to compare with.
    """

    def serve(table: Array, lanes: Array, draws: Array, unread: Array) -> Array:
        def step(lanes: Array, row: Array) -> tuple[Array, None]:
            moved = jax.jvp(lambda x: cpu.computed_once(_arithmetic)(table, x), (row,), (lanes[1],))
            return (jnp.stack(list(lanes)) + jnp.stack(moved)) / 64, None

        return lax.scan(step, lanes, draws)[0]

    def block(index: Array, lanes: Array) -> Array:
        lanes = tuned(serve)(table, lanes, jnp.exp(-draws * (index + 1)), draws)
        first, second = jnp.split(jnp.pad(lanes, 1)[1:-1, 2:], 2)
        lanes = jnp.concatenate([second, jnp.tile(first[:, :32], 2)]).T.reshape(lanes.shape)
        is_odd = jnp.any(lanes > index) & jnp.all(lanes >= -9)
        lanes = lax.cond(is_odd, jnp.negative, lambda x: x + jnp.arange(64) * 1e-3, lanes)
        reduced = jnp.sum(table * index) / table.size + jnp.max(table)
        return lax.dynamic_update_index_in_dim(lanes, lanes[index % 2] + reduced, index % 2, 0)

    return lax.fori_loop(0, jnp.asarray(3), block, jnp.ones((2, 64)))


def sample_inputs() -> tuple[np.ndarray, np.ndarray]:
    """Returns the table and the draws for `sample`. The table is the largest that a kernel may sum."""
    rng = np.random.default_rng(0)
    return rng.random(cpu.MOST_REDUCED), rng.random((256, 64))


def _passes() -> bool:
    """Returns whether `sample` gives the same numbers with the hints as without them."""
    cpu.takes_tuning = lambda: False
    plain = jax.jit(lambda *x: sample(lambda function: function, *x))(*sample_inputs())
    jax.clear_caches()
    cpu.takes_tuning = lambda: True
    tuned = host_jit(cpu.as_kernel(lambda *x: sample(cpu.as_kernel, *x)))(*sample_inputs())
    return bool(np.allclose(tuned, plain, rtol=1e-9))


if __name__ == "__main__":
    with contextlib.suppress(ImportError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # an abort is expected, so dump no core
    jax.config.update("jax_enable_x64", True)
    sys.exit(not _passes())
