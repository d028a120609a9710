"""The joining function on the host, for code that works in NumPy."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._model.joining.evaluation import Function, jump_terms, with_price_slope
from jaxqueue._model.price import Price, marked_up
from jaxqueue._numerics.host import host_jit, in_batches
from jaxqueue._numerics.switches import branch


class Probe(NamedTuple):
    """H, its slope in the price, and its branch, at each of some points."""

    values: np.ndarray
    slopes: np.ndarray  # ∂H/∂p; NaN where it cannot be had
    branches: np.ndarray  # differ between two points if H may jump or kink between them


def probe(joining: Any, prices: Any, waits: Any, counts: Any = 0.0) -> Probe:
    """Evaluates H or a reward times H in float64, at `prices`, `waits` and `counts` broadcast together."""
    return Probe(*in_batches(lambda points: _probe(joining, points), 512, prices, waits, counts))


def jump_slopes(joining: Function, price: Price, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Returns what H's jump between each pair of close waits adds to its integral's slope in the price."""
    return in_batches(lambda points: _jump_slopes(joining, price, points), 32, before, after)[0]


@host_jit
def _probe(joining: Any, points: Array) -> Array:
    found, slopes = jax.vmap(lambda p, v, count: with_price_slope(joining._at_count(count), p, v))(*points)
    branches = branch(found)
    return jnp.stack([found.value, slopes, jnp.zeros_like(slopes) if branches is None else branches])


def _jumps(joining: Function, price: Price, points: Array) -> Array:
    def terms(markup: Array) -> Array:
        return jump_terms(joining, marked_up(price, markup), *points)[0]

    return jax.jvp(terms, (jnp.zeros(()),), (jnp.ones(()),))[1][None]


_jump_slopes = host_jit(_jumps, brief=True)
