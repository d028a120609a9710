"""The one place that evaluates a joining function: its values, its slopes and the motion of its jumps.

A *switch* is an operation in H, such as a comparison, at which it may jump or kink. Its *margin* is how far
its operands are from making it flip. Slopes are by autodiff, with singular operations held constant, as
`_numerics.switches` explains. Where that would be wrong, `is_slope_unknown` says so, and the slope is
refused.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._model.price import Price, is_function, quote
from jaxqueue._numerics.switches import Evaluation, evaluate
from jaxqueue._numerics.varying import varying_alike

Function = Callable[[Array, Array], Array]  # a `Joining`


@jax.jit
def _evaluate(joining: Function, price: Price, wait: Array, forced: Any = None) -> Evaluation:
    if not is_function(price):  # whose own switches count too, where a tariff's kinks are known
        price = jnp.asarray(quote(price, wait), float)
    return evaluate(
        lambda joining, price, v: joining(quote(price, v), v),
        *varying_alike((joining, price, wait)),
        forced=forced,
    )


def _elementwise(function: Callable[..., Any], *waits: Any) -> Any:
    for _ in range(np.ndim(waits[0])):
        function = jax.vmap(function)
    return function(*(jnp.asarray(x, float) for x in waits))


def at_waits(joining: Function, price: Price, waits: Any) -> Evaluation:
    """Returns H and the state of its switches for customers who are quoted these waits."""
    return _elementwise(lambda wait: _evaluate(joining, price, wait), waits)


def chance(joining: Function, price: Price, waits: Any) -> Array:
    """Returns H, the chance of joining, for customers who are quoted these waits."""
    return at_waits(joining, price, waits).value


def jump_terms(joining: Function, price: Price, before: Array, after: Array) -> tuple[Array, Array]:
    """Returns what H's jumps between pairs of close waits add to its integral, and whether there is one.

    Each term is 0, and its derivative is (H(τ−) − H(τ+))·∂τ for a jump at τ, by Leibniz's rule.
    """
    return _elementwise(lambda *pair: _jump_term(joining, price, *pair), before, after)


@jax.jit
def _jump_term(joining: Function, price: Price, before: Array, after: Array) -> tuple[Array, Array]:
    """Returns what a jump of H between two close waits adds to its integral, and whether there is a jump.

    The jump lies at the wait τ where the margin m of the switch that flips is 0, so ∂τ = -∂m / (∂m/∂v).
    """
    joining, price, before, after = varying_alike((joining, price, before, after))
    margins = _evaluate(joining, price, before).margins
    if not margins.size:
        return jnp.zeros(()), jnp.array(False)
    fixed = lax.stop_gradient((joining, price))
    left, change = jax.jvp(lambda wait: _evaluate(*fixed, wait), (before,), (jnp.ones_like(before),))
    right = _evaluate(*fixed, after)
    # A switch that flips only because an earlier one has made its margin jump says nothing about τ.
    reach = jnp.abs(change.margins) * (after - before) * _eps() ** -0.375
    # Rounding moves a margin in steps of its terms' last digits, which a nudge of the numbers shows.
    reach += jnp.abs(_evaluate(*nudged(fixed, 1), before).margins - left.margins) * _eps() ** 0.6
    flips = (left.sides != right.sides) & (jnp.abs(right.margins - left.margins) < reach)
    rank, count = jnp.cumsum(flips), jnp.sum(flips)

    # Jumps that coincide may move at different speeds, so each gets its share: flip them one by one.
    def flip_one(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, value, sizes = state
        flipped = _evaluate(*fixed, before, (flips & (rank <= done + 1), right.sides)).value
        # The same comparison may be made twice, and the function need not be defined with only one flipped.
        flipped = jnp.where(jnp.isfinite(flipped), flipped, value)
        return done + 1, flipped, jnp.where(rank == done + 1, value - flipped, sizes)

    state = (jnp.zeros_like(count), left.value, jnp.zeros_like(left.margins))
    if margins.size > 1:
        state = lax.while_loop(lambda state: state[0] + 1 < count, flip_one, state)
    sizes = jnp.where(rank == count, state[1] - right.value, state[2])
    weights = jnp.where(flips, -sizes / change.margins, 0)
    return jnp.sum(weights * jnp.where(flips, margins - left.margins, 0)), count > 0


def _eps() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def nudged(tree: Any, sign: Array | float) -> Any:
    """Returns the tree with every number moved a little in the direction of `sign`, and any 0 upwards.

    Each moves by a share of its own, so that no two moves cancel.
    """
    leaves, structure = jax.tree.flatten(tree)
    size = _eps() ** 0.3

    def moved(index: int, leaf: Any) -> Any:
        step = size * (1 + np.sqrt(index + 1.0) % 1).item()
        return jnp.where(leaf == 0, 1e-3 * step * jnp.abs(sign), leaf * (1 + sign * step)).astype(leaf.dtype)

    arrays = map(jnp.asarray, leaves)
    return jax.tree.unflatten(
        structure, [moved(i, x) if eqx.is_inexact_array(x) else x for i, x in enumerate(arrays)]
    )


def is_slope_unknown(here: Evaluation, around: Evaluation) -> Array:
    """Returns whether H changes through an operation that is singular at just these numbers, as √p is at 0.

    `around` has a leading axis, for a nudge of the numbers each way.
    """
    isolated = jnp.all((around.singular < here.singular) | jnp.isnan(around.value), axis=0)
    return isolated & jnp.any(jnp.abs(around.value - here.value) > 0, axis=0)


def with_price_slope(joining: Function, price: Array, wait: Array) -> tuple[Evaluation, Array]:
    """Returns H at one price and one wait, and ∂H/∂p, which is NaN where it cannot be had."""

    def at(sign: Array) -> tuple[Evaluation, Evaluation]:
        return jax.jvp(lambda p: _evaluate(joining, p, wait), (nudged(price, sign),), (jnp.ones_like(price),))

    found, slopes = jax.vmap(at)(jnp.array([0.0, -1, 1]))
    here, around = (jax.tree.map(lambda x, rows=rows: x[rows], found) for rows in (0, slice(1, 3)))
    return here, jnp.where(is_slope_unknown(here, around), jnp.nan, slopes.value[0])
