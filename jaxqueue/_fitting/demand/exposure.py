"""The exposure J: the integral of the chance of joining H over a stretch of time, as the wait drains.

The results are "stacked on their gradients": row 0 holds the values, and row i their derivatives in entry i
of the point, which is the vector of the model's parameters.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._fitting.demand.model import JoiningForm
from jaxqueue._logs.log import Floats
from jaxqueue._model.joining.evaluation import chance
from jaxqueue._numerics.forward import push_forward

_BATCH = 2048  # always the same shape, so that each form compiles once
_TOLERANCE = 1e-6  # for the coarser rule; the finer one is far better where H is smooth
_MOST_HALVINGS = 24
_MOST_PIECES = 32  # for each gap, on average

# The nine Clenshaw–Curtis nodes on [0, 1]. Every other one gives the coarser rule.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2


def _quadrature_weights(nodes: Floats) -> np.ndarray:
    """Returns the weights on [0, 1] with which these nodes integrate polynomials exactly."""
    return np.linalg.solve(np.vander(nodes, increasing=True).T, 1 / np.arange(1, len(nodes) + 1))


_FINE, _COARSE = _quadrature_weights(_NODES), _quadrature_weights(_NODES[::2])


@functools.partial(jax.jit, static_argnums=0)
def _quadrature(form: JoiningForm, point: Array, pieces: Array) -> tuple[Array, Array, Array]:
    """Returns H's mean over each piece of waits, H at the piece's lowest wait, and the mean's error.

    The first two are stacked on their gradients. The rows of `pieces` are the price, the two ends and
    the number in the system.
    """
    price, low, high, count = pieces
    waits = low + (high - low) * _NODES[:, None]

    def chances(entries: Array) -> Array:
        *values, addition = entries
        joining = form.patient(values)
        by_piece = jax.vmap(lambda p, v, count: chance(joining._at_count(count), p, v), (0, 1, 0), 1)
        return jnp.maximum(by_piece(price + addition, waits, count), 0)

    values, slopes = push_forward(lambda entries, _: chances(entries), point[1:], None, None)
    rows = jnp.concatenate([values[None], slopes])
    means = jnp.sum(rows * _FINE[:, None], axis=1)
    return means, rows[:, 0], jnp.abs(means[0] - jnp.sum(values[::2] * _COARSE[:, None], axis=0))


def _quadrature_in_batches(form: JoiningForm, point: Floats, pieces: Floats) -> list[Floats]:
    """Applies `_quadrature` to any number of pieces, padded to batches of one shape."""
    count = pieces.shape[1]
    padded = np.zeros((4, (count // _BATCH + (count % _BATCH > 0 or count == 0)) * _BATCH))
    padded[:, :count] = pieces
    form, point = form.unlimited, point[: form.size]
    batches = [_quadrature(form, point, padded[:, i : i + _BATCH]) for i in range(0, padded.shape[1], _BATCH)]
    return [np.concatenate(parts, axis=-1)[..., :count] for parts in zip(*batches, strict=True)]


def exposure(
    form: JoiningForm, point: Floats, price: Floats, quoted: Floats, length: Floats, count: Any = 0
) -> tuple[Floats, Floats]:
    """Returns J, the integral of H over each stretch of time from the wait `quoted`, and H at its end.

    Both are stacked on their gradients, with a column for each stretch. The `count` in the system is constant
    over a stretch. A full waiting room makes J 0 but not H, since whoever joined must have found a place.

    Every stretch may have its own price, so they share no table of H. Each gets a Clenshaw–Curtis rule, and
    is halved until the rule agrees with the coarser one within it. Smooth stretches pass at once, and the
    halving closes in on any kink. Unlike the families' closed forms, this also holds at theta2 = 0.
    """
    busy, count = np.minimum(quoted, length), np.broadcast_to(count, len(price))
    if form.places:
        total, at_end = exposure(
            form.unlimited, point, price, quoted, length, np.minimum(count, form.places - 1)
        )
        return total * (count < form.places), at_end
    if not form.has_waiting_room:
        at_zero = _quadrature_in_batches(form, point, np.stack([price, 0 * price, 0 * price, count]))[1]
        return at_zero * (length - busy), at_zero * (quoted <= length)
    pieces = np.stack([price, quoted - busy, quoted, count])
    means, at_end, errors = _quadrature_in_batches(form, point, pieces)
    total = at_end * (length - busy)
    allowed = _TOLERANCE * (total[0] + means[0] * busy)
    owners, widths = np.arange(len(price)), busy
    for halvings in range(_MOST_HALVINGS + 1):
        rough = errors * widths > allowed[owners]
        if not (halvings or rough.any()):
            return total + means * busy, at_end
        if halvings == _MOST_HALVINGS or rough.sum() > _MOST_PIECES * len(price):
            rough[:] = False
        for row, integrals in zip(total, means * np.where(rough, 0, widths), strict=True):
            row += np.bincount(owners, integrals, len(price))
        if not rough.any():
            break
        price_of, low, high, count_of = pieces[:, rough]
        middle = (low + high) / 2
        pieces = np.hstack([[price_of, low, middle, count_of], [price_of, middle, high, count_of]])
        owners, widths = np.tile(owners[rough], 2), np.tile(widths[rough] / 2, 2)
        means, _, errors = _quadrature_in_batches(form, point, pieces)
    return total, at_end


def chance_at(form: JoiningForm, point: Floats, price: Floats, wait: Floats) -> Floats:
    """Returns H at each price and wait, with a count of 0. It is 1 at a wait of -inf, and 0 at +inf."""
    finite, chances = np.isfinite(wait), np.eye(form.size, 1) * (wait < 0)
    chances[:, finite] = exposure(form, point, price[finite], wait[finite], np.zeros(finite.sum()))[1]
    return chances
