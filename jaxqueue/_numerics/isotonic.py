"""Isotonic regression in JAX: the projection onto sequences that never fall."""

import jax.numpy as jnp
from jax import Array


def isotonic(values: Array, weights: Array) -> Array:
    """Returns the non-decreasing sequence that is nearest to `values` in weighted least squares.

    It uses the max-min formula: entry i is the largest, over j ≤ i, of the least, over k ≥ i, of the weighted
    mean of entries j to k. That needs no loop, but its work grows as the cube of the length.
    """
    index = jnp.arange(values.size)
    inside = (index[:, None, None] <= index) & (index <= index[None, :, None])  # [j, k, i]
    mass = jnp.sum(inside * weights, axis=-1)
    means = jnp.sum(inside * weights * values, axis=-1) / jnp.where(mass > 0, mass, 1)
    least = jnp.min(jnp.where(inside, means[..., None], jnp.inf), axis=1)
    return jnp.max(jnp.where(index[:, None] <= index, least, -jnp.inf), axis=0)
