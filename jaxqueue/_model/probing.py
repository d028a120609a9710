"""The joining function on the host, for code that works in NumPy."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._model.joining.evaluation import branch, jump_terms, with_price_slope
from jaxqueue._model.joining.families import Joining
from jaxqueue._model.price import Price, entries, with_entries
from jaxqueue._numerics.host import host_jit


class Probe(NamedTuple):
    """H, its slope in the price, and its branch, at each of some points."""

    values: np.ndarray
    slopes: np.ndarray  # ∂H/∂p; NaN where it cannot be had
    branches: np.ndarray  # differ between two points if H may jump or kink between them


def probe(joining: Joining, prices: np.ndarray | float, waits: np.ndarray | float) -> Probe:
    """Evaluates H in float64, at `prices` and `waits` broadcast together."""
    return Probe(*_in_batches(lambda points: _probe(joining, points), 512, prices, waits))


def jump_slopes(joining: Joining, price: Price, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Returns what H's jump between each pair of close waits adds to its integral's slope in the price."""
    return _in_batches(lambda points: _jump_slopes(joining, price, points), 32, before, after)[0]


def _in_batches(function: Callable[[np.ndarray], Array], size: int, *columns: Any) -> np.ndarray:
    """Applies `function` to the columns in batches of one size, so that it compiles once for each H."""
    shape = np.broadcast(*columns).shape
    count = math.prod(shape)
    points = np.ones((len(columns), max(-(-count // size), 1) * size))
    for row, column in zip(points, columns, strict=True):
        row[:count].reshape(shape)[...] = column
    with jax.enable_x64():
        batches = [function(points[:, i : i + size]) for i in range(0, points.shape[1], size)]
    results = np.concatenate([np.asarray(batch) for batch in batches], axis=1)
    return results[:, :count].reshape(len(results), *shape)


@host_jit
def _probe(joining: Joining, points: Array) -> Array:
    found, slopes = jax.vmap(with_price_slope, in_axes=(None, 0, 0))(joining, *points)
    branches = branch(found)
    return jnp.stack([found.value, slopes, jnp.zeros_like(slopes) if branches is None else branches])


def _jumps(joining: Joining, price: Price, points: Array) -> Array:
    def terms(markup: Array) -> Array:
        return jump_terms(joining, with_entries(price, entries(price) + markup), *points)[0]

    return jax.jvp(terms, (jnp.zeros(()),), (jnp.ones(()),))[1][None]


_jump_slopes = host_jit(_jumps, brief=True)
