"""The consumer surplus that a joining function implies.

If customers join when their value of the service, net of the wait, exceeds the price, then H(·, v) is the
survival function of that value. So the mean surplus of a potential customer is the integral of H(q, v) over
all prices q above the one that is charged.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._model.joining.curves import negligible
from jaxqueue._model.joining.evaluation import Function, at_waits, jump_terms
from jaxqueue._numerics.forward import by_forward_mode
from jaxqueue._numerics.switches import unwatched
from jaxqueue._numerics.varying import axes_of, varying

_MOST_STEPS = 20_000  # enough for about 150 jumps and kinks


def _clenshaw_curtis(nodes: np.ndarray) -> np.ndarray:
    """Returns the weights that integrate the polynomial through these Chebyshev nodes over [0, 1]."""
    moments = [1 / (1 - k * k) if k % 2 == 0 else 0 for k in range(nodes.size)]
    return np.linalg.solve(np.polynomial.chebyshev.chebvander(2 * nodes - 1, nodes.size - 1).T, moments)


_NODES = (1 - np.cos(np.linspace(0, np.pi, 17))) / 2
_WEIGHTS = _clenshaw_curtis(_NODES)
_ERROR = _WEIGHTS - np.insert(
    _clenshaw_curtis(_NODES[::2]), range(1, 9), 0
)  # against every second node's rule


def surplus(joining: Function, price: Array, wait: Array, chance: Array) -> Array:
    """Returns the integral of H(q, wait) over q from `price` upwards. `chance` is H(price, wait).

    It is NaN if H rises with the price on the way, or if the integral does not converge.
    """
    fixed = lax.stop_gradient(price)
    return _integral((joining, fixed, wait)) - lax.stop_gradient(chance) * (price - fixed)


class _AlongPrice(eqx.Module):
    """H with its two arguments swapped, so that code which moves along the wait moves along the price."""

    joining: Function

    def __call__(self, wait: Array, price: Array) -> Array:
        return self.joining(price, wait)


class _Progress(NamedTuple):
    """How far the integral has come."""

    price: Array
    width: Array  # of the next step
    total: Array
    steps: Array
    is_done: Array


def _marched(inputs: Any, differentiated: bool) -> Array:
    """Returns the integral of H(q, wait) over q from a price upwards, or NaN. `inputs` is (H, price, wait).

    It goes in steps that double after each success and halve after each failure. A step fails if two
    quadrature rules disagree on it, or if H changes branch in it. So a jump ends up in a step of next to no
    width, where its motion is added to the derivative.
    """
    joining, start, wait = inputs
    along, eps = _AlongPrice(joining), float(jnp.finfo(start.dtype).eps)
    tolerance, highest = max(1e-10, 16 * eps), float(jnp.finfo(start.dtype).max) ** 0.5

    def advance(now: _Progress) -> _Progress:
        found, end = at_waits(along, wait, now.price + now.width * _NODES.copy()), now.price + now.width
        piece, values = now.width * jnp.sum(found.value * _WEIGHTS.copy()), lax.stop_gradient(found.value)
        switches = jnp.any(found.sides != found.sides[0])
        allowed = tolerance * lax.stop_gradient(now.total + piece)
        is_smooth = (now.width * jnp.abs(jnp.sum(values * _ERROR.copy())) <= allowed) & ~switches
        succeeds = is_smooth | (now.width <= eps**0.75 * now.price + negligible())
        if differentiated:
            piece += jnp.where(switches, jump_terms(along, wait, now.price, end)[0], 0)

        rises = ~jnp.all(values[1:] <= values[:-1] + tolerance**0.5 * values[0] + negligible())
        nobody_joins = (values[0] < negligible()) & (now.total == 0)
        has_converged = (succeeds & (values[-1] * end <= allowed)) | nobody_joins
        is_undefined = (succeeds & rises) | (end > highest) | (now.steps == _MOST_STEPS)
        return _Progress(
            price=jnp.where(succeeds, end, now.price),
            width=now.width * jnp.where(succeeds, 2, 0.5),
            total=jnp.where(is_undefined, jnp.nan, now.total + jnp.where(succeeds, piece, 0)),
            steps=now.steps + 1,
            is_done=has_converged | is_undefined,
        )

    first = _Progress(
        start, jnp.where(start > 0, start / 4, 1), jnp.zeros(()), jnp.int32(0), ~(start < highest)
    )
    last = lax.while_loop(lambda now: ~now.is_done, advance, varying(first, axes_of(inputs)))
    here, beyond = jnp.split(at_waits(along, wait, last.price * 2.0 ** (np.arange(48) / 4)).value, [1])
    returns = jnp.any(beyond > 2 * here + negligible())  # after H has died out
    return jnp.where(returns & (last.price < highest), jnp.nan, last.total)


_integral = unwatched(by_forward_mode(_marched))
