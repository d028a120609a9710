"""The mean of a distribution, from a quantile function with traced parameters, and which move its jumps.

The mean is the integral of the quantile function. It is taken by adaptive quadrature with a fixed number of
panels and rounds, so that it runs under `jit`, `vmap` and `grad`. As in `distribution`, the variable of
integration is the logit of the probability.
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

Function = Callable[[Array], Array]  # an elementwise quantile function of probabilities

_PANELS, _ROUNDS = 64, 30  # each round halves the worse half of the panels, and keeps the others as they are
_NODES = lobatto(9)


def _weights(nodes: np.ndarray) -> np.ndarray:
    """Returns the weights of the interpolatory quadrature rule with these nodes on [0, 1]."""
    return np.linalg.solve(np.vander(nodes, increasing=True).T, 1 / np.arange(1, nodes.size + 1))


_WEIGHTS = _weights(_NODES)
# Takes a panel's nine values to the errors, at the odd nodes, of the quartic through the even ones.
_MISSES = np.zeros((9, 4))
_MISSES[::2] = np.linalg.solve(np.vander(_NODES[::2]).T, np.vander(_NODES[1::2], 5).T)
_MISSES[1::2] = -np.eye(4)


def tail_depth() -> int:
    """Returns the n for which q = 1 - 2⁻ⁿ is the highest probability at which a quantile function is read.

    It depends on JAX's precision, which must still resolve that probability from 1.
    """
    return 44 if jnp.result_type(float) == jnp.float64 else 20


def at_logits(quantile: Function, logits: Array) -> Array:
    """Returns the quantile at the probabilities sigmoid(logits).

    Floats are too sparse near 1 to hold those, so there it interpolates between the two nearest.
    """
    spacing = jnp.finfo(logits.dtype).epsneg
    steps = jax.nn.sigmoid(-logits) / spacing
    whole = jnp.floor(steps)
    ends = jnp.where(logits > 0, 1 - jnp.stack([whole, whole + 1]) * spacing, jax.nn.sigmoid(logits))
    near, far = quantile(ends)
    return jnp.where(near == far, near, near + (far - near) * (steps - whole))


def _integrand(quantile: Function, left: Array, width: Array) -> tuple[Array, Array]:
    """Returns the quantile at each panel's nodes, and dq/ds there, where s runs from 0 to 1 over a panel."""
    logits = left[:, None] + width[:, None] * jnp.asarray(_NODES, float)
    return at_logits(quantile, logits), jax.nn.sigmoid(logits) * jax.nn.sigmoid(-logits) * width[:, None]


def _adaptive_panels(quantile: Function) -> tuple[Array, Array]:
    """Returns the left edges and widths, in logits, of panels that narrow towards kinks and jumps."""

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
    """Returns the mean of a distribution, ∫ quantile(parameters, q) dq, differentiably in the parameters.

    The far tail is taken to be a power law. The result is NaN if the quantile function is ever negative.
    """
    fixed = lax.stop_gradient(parameters)
    panels = _adaptive_panels(lambda q: quantile(fixed, q))
    values, masses = _integrand(lambda q: quantile(parameters, q), *panels)
    body = jnp.sum(values * masses * jnp.asarray(_WEIGHTS, float))
    beyond = 2.0 ** -tail_depth()
    top, before = quantile(parameters, 1 - beyond * jnp.array([1.0, 2.0**TAIL_STEP]))
    index = jnp.log(top / before) / (TAIL_STEP * math.log(2))
    mean = body + beyond * top / jnp.where(index > 0.998, 0, 1 - index)
    return mean * jnp.where(values.min() < -1e-6 * body, jnp.nan, 1)


def moves_a_jump(quantile: Callable[[Any, Array], Array], parameters: Any) -> Any:
    """Returns a pytree like the parameters, with 1 for each entry that moves a jump of the quantile function.

    The other entries are 0. A pathwise derivative in an entry that moves a jump is biased, since it misses
    the draws that leap across. Each entry is nudged by 1% both ways, to see if a jump leaves its narrow
    panel.
    """
    flat, unflatten = ravel_pytree(lax.stop_gradient(parameters))
    left, width = _adaptive_panels(lambda q: quantile(unflatten(flat), q))
    centre, eps = jax.nn.sigmoid(left + width / 2), jnp.finfo(left.dtype).eps
    reach = centre * ((1 - centre) * width + 4 * eps * (1 + (1 - centre) * jnp.abs(left)))

    def rise(entries: Array, reach: Array) -> Array:
        ends = jnp.clip(jnp.stack([centre - reach, centre + reach]), centre / 2, 1 - eps)
        low, high = quantile(unflatten(entries), ends)
        return jnp.where(high - low > 64 * eps * high, high - low, 0)

    jumps = rise(flat, reach)
    jumps *= (width < 1e-3) & (jumps > rise(flat, 16 * reach) / 2)  # a steep slope rises with reach

    def moves(index: Array) -> Array:
        nudge = 0.01 * jnp.where(flat[index] == 0, 1, flat[index]) * jnp.array([-1, 1])
        remaining = jax.vmap(lambda step: rise(flat.at[index].add(step), reach))(nudge)
        return jnp.any(remaining.max(axis=0) < jumps / 2).astype(flat.dtype)

    return unflatten(lax.map(moves, jnp.arange(flat.size)))
