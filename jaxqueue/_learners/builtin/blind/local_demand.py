"""The rate of joining near the present price, by Poisson regression on the wait, the hour and the price.

Its logarithm is a smooth function of the wait, plus a level for each period, plus a cubic in the log price
whose slope varies with the wait. The unit of time is that of `wait_bins`. Each window's likelihood is kept as
a quadratic, by Laplace's approximation.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._learners.builtin.blind.linear_system import solve_positive_definite
from jaxqueue._learners.builtin.blind.wait_bins import BINS, EDGES, as_array

_KNOTS = np.append(np.arange(1, 9), np.arange(11, BINS, 3))
_BY_WAIT = np.column_stack(
    [
        np.arange(BINS) == 0,
        *(np.interp(np.arange(BINS), [0, *_KNOTS], unit) for unit in np.eye(_KNOTS.size + 1)[1:]),
    ]
)
_WAITS = np.concatenate([[0], (EDGES[1:] + EDGES[:-1]) / 2, EDGES[-1:]])
_BY_SLOPE = np.column_stack([np.ones(BINS), *(_WAITS / (_WAITS + scale) for scale in (1e-9, 0.5, 4, 32))])
_SHAPE, _SLOPES = _BY_WAIT.shape[1], _BY_SLOPE.shape[1]

# The parameters are the log rate at each knot of the wait, and then these, which start at the given indices.
_SLOPE = _SHAPE  # the terms of the first derivative in the log price
_BEND = _SLOPE + _SLOPES  # the second derivative
_TWIST = _BEND + 1  # the third
_LEVELS = _TWIST + 1  # the periods' levels

_ELASTICITY = -2.0  # of joining, before any is seen
_REACH = 0.5  # a move of the log price that makes the evidence e times less relevant
_NEWTON_STEPS = 3


class SmoothDemand(NamedTuple):
    """The likelihood of all windows so far, and the mode that it has together with the prior."""

    anchor: Array  # the log price about which the cubic is taken
    mode: Array
    information: Array  # the log likelihood is score·θ - θ·information·θ / 2
    score: Array

    @property
    def levels(self) -> Array:
        """The logarithm of each period's level of demand."""
        return self.mode[_LEVELS:]

    def log_rates(self, logs: Array) -> Array:
        """Returns the log rates of joining as (periods, ..., bins), at the log prices (periods, ...)."""
        x, mode = (logs - self.anchor)[..., None], self.mode
        levels = self.levels.reshape(-1, *[1] * (x.ndim - 1))
        slopes = as_array(_BY_SLOPE) @ mode[_SLOPE:_BEND]
        return (
            as_array(_BY_WAIT) @ mode[:_SHAPE]
            + levels
            + x * (slopes + x * (mode[_BEND] / 2 + x * mode[_TWIST] / 6))
        )

    def moved(self, anchor: Array) -> "SmoothDemand":
        """Returns the same fit about another anchor, with less weight the further away that is."""
        forth, back = (
            _shift(self.mode.size, anchor - self.anchor),
            _shift(self.mode.size, self.anchor - anchor),
        )
        weight = jnp.exp(-jnp.abs(anchor - self.anchor) / _REACH)
        return SmoothDemand(
            anchor, forth @ self.mode, weight * back.T @ self.information @ back, weight * self.score @ back
        )

    def updated(self, logs: Array, counts: Array, exposures: Array) -> tuple["SmoothDemand", Array]:
        """Returns the posterior after a window, and the covariance of its slopes in the log price.

        The window had these log prices (periods,), and these customers and times (periods, bins).
        """
        precision, pull = _prior(self.mode)
        x = logs - self.anchor

        def newton(_: int, state: tuple[SmoothDemand, Array]) -> tuple[SmoothDemand, Array]:
            now = state[0]
            expected = exposures * jnp.exp(jnp.minimum(now.log_rates(logs), 20))
            own = _information(x, expected)
            information, score = (
                self.information + own,
                self.score + _score(x, counts - expected) + own @ now.mode,
            )
            sides = jnp.column_stack([score + pull, jnp.eye(score.size)[:, _SLOPE:_BEND]])
            solved = solve_positive_definite(information + precision, sides)
            change = solved[:, 0] - now.mode
            mode = now.mode + change / jnp.maximum(jnp.abs(change).max() / 2, 1)
            return SmoothDemand(self.anchor, mode, information, score), solved[_SLOPE:_BEND, 1:]

        # Newton's method is slow to lower a rate that is far too high, so the level starts near its place.
        known, total = (
            0.3 + self.information[:_SHAPE, :_SHAPE].sum(),
            jnp.sum(exposures * jnp.exp(jnp.minimum(self.log_rates(logs), 20))),
        )
        start = self._replace(
            mode=self.mode.at[:_SHAPE].add(jnp.log((known + counts.sum()) / (known + total)))
        )
        return lax.fori_loop(0, _NEWTON_STEPS, newton, (start, jnp.eye(_SLOPES)))


def no_evidence(anchor: Array, periods: int) -> SmoothDemand:
    """Returns the posterior before any window, about this log price."""
    mode = jnp.zeros(_LEVELS + periods).at[_SLOPE].set(_ELASTICITY).at[_BEND].set(0.7 * _ELASTICITY)
    return SmoothDemand(anchor, mode, jnp.zeros((mode.size, mode.size)), 0 * mode)


def elasticity_error(covariance: Array, counts: Array) -> Array:
    """Returns the standard error of the mean slope in log price of customers with these `counts` by bin."""
    weights = (counts + 1e-9) @ as_array(_BY_SLOPE) / jnp.sum(counts + 1e-9)
    return jnp.sqrt(jnp.maximum(weights @ covariance @ weights, 0))


def _by_power() -> Array:
    """Returns the design matrix without the periods' levels, as (power of the log price, bin, parameter)."""
    design = np.zeros((4, BINS, _LEVELS))
    design[0, :, :_SHAPE], design[1, :, _SLOPE:_BEND], design[2, :, _BEND], design[3, :, _TWIST] = (
        _BY_WAIT,
        _BY_SLOPE,
        1 / 2,
        1 / 6,
    )
    return as_array(design)


def _powers(x: Array) -> Array:
    return jnp.stack([jnp.ones_like(x), x, x * x, x * x * x], axis=-1)


def _score(x: Array, residuals: Array) -> Array:
    """Returns the log likelihood's gradient, from the customers less those expected (periods, bins)."""
    return jnp.append(jnp.tensordot(_powers(x).T @ residuals, _by_power(), 2), residuals.sum(axis=1))


def _information(x: Array, expected: Array) -> Array:
    """Returns Fisher's information, from the customers expected at the log prices `x` about the anchor."""
    powers, design = _powers(x), _by_power()
    moments = jnp.einsum("ki,kj,kb->ijb", powers, powers, expected)
    shared = jnp.tensordot(design, jnp.sum(moments[..., None] * design, axis=1), ((0, 1), (0, 1)))
    mixed = jnp.tensordot(powers[:, :, None] * expected[:, None], design, 2)
    return jnp.block([[shared, mixed.T], [mixed, jnp.diag(expected.sum(axis=1))]])


def _prior(mode: Array) -> tuple[Array, Array]:
    """Returns the prior's precision, and that times its mean. It is wider where the `mode` is large."""
    unit, steps = np.eye(mode.size), np.diff(np.eye(mode.size)[1:_SHAPE], axis=0)
    size = jnp.abs(mode)
    # Each term is a combination of the parameters, its mean, and its standard deviation.
    terms: list[tuple[Any, Any, Any]] = [
        (unit[:1], 0, 4),
        (unit[1:2] - unit[:1], 0, 1 + 0.5 * jnp.abs(mode[1] - mode[0])),
        (steps, -0.1, 1.5),
        (np.diff(steps, axis=0), 0, 0.15 + 0.5 * jnp.abs(jnp.diff(mode[1:_SHAPE], 2))),
        (unit[_SLOPE : _SLOPE + 1], _ELASTICITY, jnp.maximum(-0.5 * mode[_SLOPE], 1)),
        (unit[_SLOPE + 1 : _BEND], 0, 0.7 + 0.7 * size[_SLOPE + 1 : _BEND].max()),
        (unit[_BEND : _BEND + 1] - 0.7 * unit[_SLOPE], 0, 1 + jnp.maximum(-mode[_SLOPE:_BEND].min(), 0)),
        (unit[_TWIST : _TWIST + 1] - 0.7 * unit[_BEND], 0, 2 + 2 * size[_BEND]),
        (unit[_LEVELS:], 0, 0.7 + 0.7 * size[_LEVELS:]),
    ]
    rows = jnp.asarray(np.vstack([term[0] for term in terms]), float)
    means, sds = (
        jnp.concatenate([jnp.broadcast_to(term[i], len(term[0])) for term in terms]) for i in (1, 2)
    )
    return (rows.T / sds**2) @ rows, (means / sds**2) @ rows


def _shift(size: int, step: Array) -> Array:
    """Returns the matrix that takes the parameters to an anchor this much higher."""
    once = np.zeros((size, size))  # differentiation in the log price
    once[:_SHAPE, _SLOPE:_BEND] = _BY_SLOPE[[0, *_KNOTS]]
    once[_SLOPE, _BEND] = once[_BEND, _TWIST] = 1
    twice = once @ once
    return jnp.eye(size) + step * once + step**2 / 2 * twice + step**3 / 6 * (twice @ once)
