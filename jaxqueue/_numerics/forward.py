"""Forward mode in a number or a short vector, carrying the derivatives of a state along."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array


def push_forward(function: Callable[..., Any], value: Array, state: Any, d_state: Any) -> tuple[Any, Any]:
    """`function(value, state)` and its derivative in `value`, given that of `state`.

    If `value` is a vector, derivatives have a leading axis with an entry for each of its numbers. None in
    `d_state` marks a part of the state that is constant, and costs nothing.
    """
    varies = jax.tree.map(lambda d: d is not None, d_state, is_leaf=lambda d: d is None)
    varying, constant = eqx.partition(state, varies)

    def along(direction: Array, d_state: Any) -> tuple[Any, Any]:
        d_varying = jax.tree.unflatten(jax.tree.structure(varying), jax.tree.leaves(d_state))
        return jax.jvp(
            lambda value, varying: function(value, eqx.combine(varying, constant)),
            (value, varying),
            (direction, d_varying),
        )

    value = jnp.asarray(value, float)
    if value.ndim == 0:
        return along(jnp.ones_like(value), d_state)
    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(value.size, dtype=value.dtype), d_state)
