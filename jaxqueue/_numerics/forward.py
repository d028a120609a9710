"""Forward-mode derivatives in a few inputs, for loops so long that reverse mode could not store them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxqueue._numerics.varying import axes_of, varying


def push_forward(function: Callable[..., Any], value: Array, state: Any, d_state: Any) -> tuple[Any, Any]:
    """Returns `function(value, state)` and its total derivative in `value`, as in one step of a recursion.

    `d_state` is the derivative of `state` in `value`. None in it marks a part of the state that is constant,
    and costs nothing. If `value` is a vector, every derivative has a leading axis with an entry for each of
    its numbers.
    """
    varies = jax.tree.map(lambda d: d is not None, d_state, is_leaf=lambda d: d is None)
    moving, constant = eqx.partition(state, varies)

    def along(direction: Array, d_state: Any) -> tuple[Any, Any]:
        d_moving = jax.tree.unflatten(jax.tree.structure(moving), jax.tree.leaves(d_state))
        return jax.jvp(
            lambda value, moving: function(value, eqx.combine(moving, constant)),
            (value, moving),
            (direction, d_moving),
        )

    value = jnp.asarray(value, float)
    if value.ndim == 0:
        return along(jnp.ones_like(value), d_state)
    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(value.size, dtype=value.dtype), d_state)


def tangent_of(x: Array) -> Array:
    """Returns zero, with the tangent of x."""
    return x - lax.stop_gradient(x)


def linearised(function: Callable[..., Any]) -> Callable[..., Any]:
    """Returns `function(number, rows, row)` in a form that is cheap to differentiate in many directions.

    The arguments have the shapes (), (n, lanes) and (lanes,), and the lanes must not interact. The function
    is differentiated once in each of those n + 2 inputs, and every tangent that then goes through it costs
    only a product with that Jacobian. It must close over nothing that has a derivative.
    """

    def linear(number: Array, rows: Array, row: Array) -> Any:
        fixed = lax.stop_gradient((number, rows, row))
        changes = jnp.vstack(
            [jnp.broadcast_to(number - fixed[0], row.shape), rows - fixed[1], row - fixed[2]]
        )

        def along(unit: Array) -> tuple[Any, Any]:
            return jax.jvp(
                function,
                fixed,
                (unit[0], unit[1:-1, None] * jnp.ones_like(rows), unit[-1] * jnp.ones_like(row)),
            )

        found, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(changes), dtype=row.dtype))
        return jax.tree.map(lambda x, slope: x + sum(map(jnp.multiply, slope, changes)), found, slopes)

    return linear


def by_forward_mode(function: Callable[[Any, bool], Any]) -> Callable[[Any], Any]:
    """Returns a function of `inputs` that `jax.grad` can differentiate even though it holds while loops.

    Its value is `function(inputs, False)`. Its derivative comes from the Jacobian of `function(inputs,
    True)`, which forward mode builds with one pass for each input number that is being differentiated. The
    flag lets the function skip work that only a derivative needs.
    """

    @jax.custom_jvp
    def wrapped(inputs: Any) -> Any:
        return function(inputs, False)

    def rule(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        has_tangent = jax.tree.map(
            lambda x, dx: eqx.is_inexact_array(x) and not isinstance(dx, SymbolicZero),
            primals[0],
            tangents[0],
        )
        moving, constant = eqx.partition(primals[0], has_tangent)
        numbers, restore = ravel_pytree(moving)
        change = ravel_pytree(eqx.filter(tangents[0], has_tangent))[0]

        def along(unit: Array) -> tuple[Any, Any]:
            return jax.jvp(lambda x: function(eqx.combine(restore(x), constant), True), (numbers,), (unit,))

        units = varying(jnp.eye(numbers.size, dtype=numbers.dtype), axes_of(numbers))
        found, slopes = jax.vmap(along, out_axes=(None, -1))(units)
        return found, jax.tree.map(lambda slope: jnp.sum(slope * change, axis=-1), slopes)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
