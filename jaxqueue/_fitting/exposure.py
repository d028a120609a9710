"""The paper's J, the integral of H while the quoted wait drains, with its gradient in the model's point.

Every gap may have its own price, so no table is shared between them. Each gets a Clenshaw–Curtis rule,
and is halved until the rule agrees with the coarser one within it. Smooth stretches pass at once, and
the halving closes in on any kink. Unlike the families' closed forms, this also holds at theta2 = 0.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._fitting.demand_model import Form
from jaxqueue._logs.log import Floats
from jaxqueue._model.evaluation import chance
from jaxqueue._numerics.forward import push_forward

_BATCH = 2048  # always the same shape, so that each form compiles once
_TOLERANCE = 1e-6  # for the coarser rule; the finer one is far better where H is smooth
_MOST_HALVINGS, _MOST_PIECES = 24, 32  # pieces for each gap, on average

_NODES = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2


def _weights(nodes: Floats) -> np.ndarray:
    return np.linalg.solve(np.vander(nodes, increasing=True).T, 1 / np.arange(1, len(nodes) + 1))


_FINE, _COARSE = _weights(_NODES), _weights(_NODES[::2])


@functools.partial(jax.jit, static_argnums=0)
def _rule(form: Form, point: Array, pieces: Array) -> tuple[Array, Array, Array]:
    """H's mean over each piece and its value at the lower end, both above their gradients; and the error."""
    price, low, high = pieces
    waits = low + (high - low) * _NODES[:, None]

    def chances(entries: Array) -> Array:
        *values, addition = entries
        at_price = functools.partial(chance, form.patient(values))
        return jnp.maximum(jax.vmap(at_price, in_axes=(0, 1), out_axes=1)(price + addition, waits), 0)

    values, slopes = push_forward(lambda entries, _: chances(entries), point[1:], None, None)
    rows = jnp.concatenate([values[None], slopes])
    means = jnp.sum(rows * _FINE[:, None], axis=1)
    return means, rows[:, 0], jnp.abs(means[0] - jnp.sum(values[::2] * _COARSE[:, None], axis=0))


def _apply(form: Form, point: Floats, pieces: Floats) -> list[Floats]:
    count = pieces.shape[1]
    padded = np.zeros((3, (count // _BATCH + (count % _BATCH > 0 or count == 0)) * _BATCH))
    padded[:, :count] = pieces
    batches = [
        _rule(form, point[: form.size], padded[:, i : i + _BATCH]) for i in range(0, padded.shape[1], _BATCH)
    ]
    return [np.concatenate(parts, axis=-1)[..., :count] for parts in zip(*batches, strict=True)]


def exposure(
    form: Form, point: Floats, price: Floats, quoted: Floats, length: Floats
) -> tuple[Floats, Floats]:
    """The integral of H over each stretch of time, from the wait `quoted`; and H at the stretch's end.

    Each has a column for every stretch. Row 0 is the value and row i its derivative in `point[i]`, so
    that Λ times the whole column is the gradient of Λ times the value.
    """
    busy = np.minimum(quoted, length)
    if not form.has_waiting_room:
        at_zero = _apply(form, point, np.stack([price, 0 * price, 0 * price]))[1]
        return at_zero * (length - busy), at_zero * (quoted <= length)
    pieces = np.stack([price, quoted - busy, quoted])
    means, at_end, errors = _apply(form, point, pieces)
    total = at_end * (length - busy)
    allowed = _TOLERANCE * (total[0] + means[0] * busy)
    owners, widths = np.arange(len(price)), busy
    for halvings in range(_MOST_HALVINGS + 1):
        rough = errors * widths > allowed[owners]
        if halvings == _MOST_HALVINGS or rough.sum() > _MOST_PIECES * len(price):
            rough[:] = False
        for row, integrals in zip(total, means * np.where(rough, 0, widths), strict=True):
            row += np.bincount(owners, integrals, len(price))
        if not rough.any():
            break
        price_of, low, high = pieces[:, rough]
        middle = (low + high) / 2
        pieces = np.hstack([[price_of, low, middle], [price_of, middle, high]])
        owners, widths = np.tile(owners[rough], 2), np.tile(widths[rough] / 2, 2)
        means, _, errors = _apply(form, point, pieces)
    return total, at_end


def chance_at(form: Form, point: Floats, price: Floats, wait: Floats) -> Floats:
    """H above its gradient, as `exposure` gives it. It is 1 at a wait of -inf, and 0 at +inf."""
    finite, chances = np.isfinite(wait), np.eye(form.size, 1) * (wait < 0)
    chances[:, finite] = exposure(form, point, price[finite], wait[finite], np.zeros(finite.sum()))[1]
    return chances
