"""The joining function's values on the host, for code that works in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._model.joining import Joining
from jaxqueue._model.price import Price, Tariff
from jaxqueue._numerics.cpu import host_jit

_BATCH = 4096  # always the same shape, so that it compiles once for each kind of joining function


@host_jit
def _probe(joining: Joining, points: Array) -> Array:
    def at(price: Array, wait: Array) -> Array:
        value, slope = jax.jvp(
            lambda p: jnp.asarray(joining(p, wait), float), (price,), (jnp.ones_like(price),)
        )
        return jnp.stack([value, slope])

    return jax.vmap(at, out_axes=1)(*points)


def probe(
    joining: Joining, prices: np.ndarray | float, waits: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """H and ∂H/∂p in float64, at `prices` and `waits` broadcast together.

    A slope that overflow has made NaN, as in 1 / (1 + exp(1000)), is given as 0.
    """
    prices, waits = np.broadcast_arrays(np.asarray(prices, float), np.asarray(waits, float))
    points = np.ones((2, -(-prices.size // _BATCH) * _BATCH))
    points[:, : prices.size] = prices.ravel(), waits.ravel()
    with jax.enable_x64():
        batches = [_probe(joining, points[:, i : i + _BATCH]) for i in range(0, prices.size, _BATCH)]
    values, slopes = np.concatenate(batches, axis=1)[:, : prices.size].reshape(2, *prices.shape)
    return values, np.where(np.isfinite(slopes), slopes, 0)


def at_zero(joining: Joining, price: Price) -> tuple[np.ndarray, np.ndarray]:
    """H and ∂H/∂p for a customer who would not wait."""
    return probe(joining, quoted(price, np.zeros(())), 0.0)


def quoted(price: Price, waits: np.ndarray) -> np.ndarray:
    """What customers who are quoted these waits pay."""
    if isinstance(price, Tariff):
        return np.interp(waits, price.waits, price.prices)
    return np.full(np.shape(waits), float(price))
