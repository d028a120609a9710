"""The mean of a quantile function with traced parameters, and which of those parameters move its jumps.

This is adaptive quadrature on a fixed budget, so that it runs under `jit`, `vmap` and `grad`.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxqueue._numerics.distribution import LOWEST, TAIL_STEP, lobatto, tail_logits

Function = Callable[[Array], Array]  # elementwise, of probabilities

_PANELS, _ROUNDS = 64, 30  # each round halves the worse half of the panels, and keeps the others as they are
_NODES = lobatto(9)


def _weights(nodes: np.ndarray) -> np.ndarray:
    return np.linalg.solve(np.vander(nodes, increasing=True).T, 1 / np.arange(1, nodes.size + 1))


_WEIGHTS = _weights(_NODES)
# Misses of the quartic through every other node, at the nodes between.
_MISSES = np.zeros((9, 4))
_MISSES[::2] = np.linalg.solve(np.vander(_NODES[::2]).T, np.vander(_NODES[1::2], 5).T)
_MISSES[1::2] = -np.eye(4)


def tail_depth() -> int:
    """The quantile is asked for up to q = 1 - 2^-depth, which this precision still resolves."""
    return 44 if jnp.result_type(float) == jnp.float64 else 20


def at_logits(quantile: Function, logits: Array) -> Array:
    """The quantile at sigmoid(logits). Floats are sparse near 1, so there it is interpolated between two."""
    spacing = jnp.finfo(logits.dtype).epsneg
    steps = jax.nn.sigmoid(-logits) / spacing
    whole = jnp.floor(steps)
    ends = jnp.where(logits > 0, 1 - jnp.stack([whole, whole + 1]) * spacing, jax.nn.sigmoid(logits))
    near, far = quantile(ends)
    return jnp.where(near == far, near, near + (far - near) * (steps - whole))


def _integrand(quantile: Function, left: Array, width: Array) -> tuple[Array, Array]:
    """The quantile at each panel's nodes, and the probability that each node stands for before weighting."""
    logits = left[:, None] + width[:, None] * jnp.asarray(_NODES, float)
    return at_logits(quantile, logits), jax.nn.sigmoid(logits) * jax.nn.sigmoid(-logits) * width[:, None]


def _panels(quantile: Function) -> tuple[Array, Array]:
    """Left edges and widths, in logits. Kinks and jumps end up in narrow panels."""

    def halve(panels: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        values, masses = _integrand(quantile, *panels)
        misses = jnp.abs((values - values[:, :1]) @ jnp.asarray(_MISSES, float)).max(axis=1)
        order = jnp.argsort(misses * masses.max(axis=1))
        (kept, left), (kept_width, width) = (x[order].reshape(2, -1) for x in panels)
        return (jnp.append(left, left + width / 2), jnp.tile(width / 2, 2)), (kept, kept_width)

    edges = jnp.asarray(np.linspace(LOWEST, tail_logits(tail_depth())[0], _PANELS + 1), float)
    last, kept = lax.scan(halve, (edges[:-1], jnp.diff(edges)), length=_ROUNDS)
    return jnp.append(kept[0], last[0]), jnp.append(kept[1], last[1])


def mean_of(quantile: Callable[[Any, Array], Array], parameters: Any) -> Array:
    """∫ quantile(parameters, q) dq, with a power law for the far tail. NaN if a quantile is negative."""
    fixed = lax.stop_gradient(parameters)
    panels = _panels(lambda q: quantile(fixed, q))
    values, masses = _integrand(lambda q: quantile(parameters, q), *panels)
    body = jnp.sum(values * masses * jnp.asarray(_WEIGHTS, float))
    beyond = 2.0 ** -tail_depth()
    top, before = quantile(parameters, 1 - beyond * jnp.array([1.0, 2.0**TAIL_STEP]))
    index = jnp.log(top / before) / (TAIL_STEP * math.log(2))
    mean = body + beyond * top / jnp.where(index > 0.998, 0, 1 - index)
    return mean * jnp.where(values.min() < -1e-6 * body, jnp.nan, 1)


def moves_a_jump(quantile: Callable[[Any, Array], Array], parameters: Any) -> Any:
    """For each entry of the parameters, 1 if the q at which the quantile jumps depends on it, and else 0."""
    flat, unflatten = ravel_pytree(lax.stop_gradient(parameters))
    left, width = _panels(lambda q: quantile(unflatten(flat), q))
    centre, eps = jax.nn.sigmoid(left + width / 2), jnp.finfo(left.dtype).eps
    reach = centre * ((1 - centre) * width + 4 * eps * (1 + (1 - centre) * jnp.abs(left)))

    def rise(entries: Array, reach: Array) -> Array:
        ends = jnp.clip(jnp.stack([centre - reach, centre + reach]), centre / 2, 1 - eps)
        low, high = quantile(unflatten(entries), ends)
        return jnp.where(high - low > 64 * eps * high, high - low, 0)

    jumps = rise(flat, reach)
    jumps *= (width < 1e-3) & (jumps > rise(flat, 16 * reach) / 2)  # or else it is only steep

    def moves(index: Array) -> Array:
        nudge = 0.01 * jnp.where(flat[index] == 0, 1, flat[index]) * jnp.array([-1, 1])
        remaining = jax.vmap(lambda step: rise(flat.at[index].add(step), reach))(nudge)
        return jnp.any(remaining.max(axis=0) < jumps / 2).astype(flat.dtype)

    return unflatten(lax.map(moves, jnp.arange(flat.size)))
