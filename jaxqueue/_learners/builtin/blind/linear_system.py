"""A solver for small linear systems that does not call LAPACK.

jaxlib's batched LAPACK calls wait on their own thread pool, and deadlock when every core has a job.
"""

import jax.numpy as jnp
from jax import Array, lax


def solve_positive_definite(matrix: Array, sides: Array) -> Array:
    """Returns the solution for each column of `sides`, by Gauss-Jordan elimination without pivoting."""

    def eliminate(i: int, rows: Array) -> Array:
        pivot = rows[i] / rows[i, i]
        return jnp.where(jnp.arange(len(rows))[:, None] == i, pivot, rows - rows[:, i, None] * pivot)

    return lax.fori_loop(0, len(matrix), eliminate, jnp.hstack([matrix, sides]))[:, len(matrix) :]
