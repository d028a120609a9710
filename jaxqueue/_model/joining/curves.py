"""A joining function at one price, in the form that the simulator's step needs.

With K the integral of H(p, v) over the wait v, a curve holds K / H(p, 0) and its inverse. That ratio is
a time: an interval in which the queue drains from w to v brings as many customers, on average, as an
empty queue does in `cumulative(w) - cumulative(v)`.
"""

import abc
import dataclasses
import functools
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxqueue._model.joining.evaluation import Function, at_waits, chance, jump_terms
from jaxqueue._model.price import Price, at_count, knots
from jaxqueue._numerics.antiderivative import Antiderivative, integrate
from jaxqueue._numerics.cpu import stored
from jaxqueue._numerics.elementary import arctan, exp, log, tan, through_zero
from jaxqueue._numerics.lookup import Lookup, resample
from jaxqueue._numerics.mesh import Mesh, adapt
from jaxqueue._numerics.switches import branch
from jaxqueue._numerics.varying import axes_of, varying

AIM = 1e-10  # the error of a table, if its cells allow
WINDOW_AIM = 1e-7  # that of the table for one window of a learner, whose integral is closer still


class Curve(eqx.Module):
    """The integral of H over the wait, at one price, and that integral's inverse.

    Its fields hold whatever does not depend on the wait, so that the step computes none of it.
    """

    at_zero: Array  # H(p, 0)
    origin: Array  # cumulative(0); only differences matter, so a curve may start anywhere

    @property
    def closed(self) -> Array:
        """Whether nobody joins: H(p, 0) is 0, or so small that the square of its inverse overflows."""
        return self.at_zero < negligible()

    def empty_gap(self, arrival_rate: Any) -> Array:
        """Returns the mean time until someone joins an empty queue. It means nothing if nobody does."""
        return 1 / (arrival_rate * jnp.where(self.closed, 1, self.at_zero))

    @abc.abstractmethod
    def cumulative(self, wait: Array) -> Array: ...

    @abc.abstractmethod
    def inverse(self, level: Array) -> Array: ...

    def exposure(self, quoted: Array, elapsed: Array) -> Array:
        """Returns the integral of H / H(p, 0) over a time in which nobody joins, from the wait `quoted`."""
        wait, idle = jnp.where(quoted > elapsed, quoted - elapsed, 0), elapsed - quoted
        return self.cumulative(quoted) - self.cumulative(wait) + jnp.where(idle > 0, idle, 0)


def negligible() -> float:
    """Returns the chance of joining below which nobody is taken to join, in the present precision."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) ** (1 / 3)


class FlatCurve(Curve):
    """The curve of an H that does not read the wait."""

    def cumulative(self, wait: Array) -> Array:
        return wait

    def inverse(self, level: Array) -> Array:
        return level

    def exposure(self, quoted: Array, elapsed: Array) -> Array:
        return elapsed


class ExponentialCurve(Curve):
    """The curve of H ∝ exp(-decay·v). It is measured from v = ∞, which keeps an overloaded queue accurate."""

    exponent: Array  # -decay, and 1 / origin

    def cumulative(self, wait: Array) -> Array:
        return self.origin * exp(self.exponent * wait)

    def inverse(self, level: Array) -> Array:
        return self.origin * log(self.exponent * level)


class PowerCurve(Curve):
    """The curve of H ∝ 1 / (1 + (decay·v)²)."""

    decay: Array
    patience: Array  # 1 / decay

    def cumulative(self, wait: Array) -> Array:
        return self.patience * arctan(self.decay * wait)

    def inverse(self, level: Array) -> Array:
        return self.patience * tan(self.decay * level)


class GentleCurve(Curve):
    """The curve of either of the paper's families, where the wait hardly matters.

    It is slower than `ExponentialCurve` and `PowerCurve`, but it and its derivatives stay accurate as the
    decay goes to 0.
    """

    decay: Array  # of the wait's power
    power: int = eqx.field(static=True)  # 1 for H ∝ exp(-decay·v), 2 for H ∝ 1 / (1 + decay·v²)

    def cumulative(self, wait: Array) -> Array:
        return wait * _SHRINK[self.power](self.decay * wait**self.power)

    def inverse(self, level: Array) -> Array:
        return level * _STRETCH[self.power](self.decay * level**self.power)


@functools.cache
def _tan_series(n: int) -> float:
    """Returns the coefficient of x^(2n+1) in tan x, from tan′ = 1 + tan²."""
    return sum(_tan_series(k) * _tan_series(n - 1 - k) for k in range(n)) / (2 * n + 1) if n else 1.0


_SHRINK = {
    1: through_zero(lambda z: (1 - exp(-z)) / z, lambda n: (-1) ** n / math.factorial(n + 1)),
    2: through_zero(lambda z: arctan(jnp.sqrt(z)) / jnp.sqrt(z), lambda n: (-1) ** n / (2 * n + 1)),
}
_STRETCH = {
    1: through_zero(lambda z: -log(jnp.maximum(1 - z, 1e-30)) / z, lambda n: 1 / (n + 1)),
    2: through_zero(lambda z: tan(jnp.sqrt(z)) / jnp.sqrt(z), _tan_series),
}


class TabulatedCurve(Curve):
    """The curve of any H, integrated numerically from its values."""

    table: Antiderivative

    def cumulative(self, wait: Array) -> Array:
        return jnp.where(wait > 0, self.table(wait), 0)  # a jump at 0 moves only what lies past it

    def inverse(self, level: Array) -> Array:
        return self.table.inverse(level)


class LookupCurve(Curve):
    """A tabulated curve, resampled in both directions: slower to build, and much faster to read.

    The inverse is read at the level's odds against the total, so its cells gather where H dies out.
    """

    rate: Array  # 1 / the mesh's scale
    total: Array
    forward: Lookup
    backward: Lookup

    def cumulative(self, wait: Array) -> Array:
        return stored(jnp.where(wait > 0, self.forward(wait * self.rate), 0))

    def inverse(self, level: Array) -> Array:
        return self.backward(odds_of(level, self.total, self.rate))


def odds_of(level: Array, total: Array, rate: Array) -> Array:
    """Returns level / (total - level), scaled so that it is about the level times `rate` near 0."""
    rest = total - level
    return level * (total * rate) / jnp.where(rest > 0, rest, negligible() / rate)


def level_of(odds: Any, total: Any, scale: Any) -> Any:
    """Returns the level that has these odds: the inverse of `odds_of`. It works on NumPy arrays too."""
    return total * (odds * scale / (total + odds * scale + (total == 0)))


def resampled(curve: TabulatedCurve, scale: Array, breaks: Array) -> tuple[LookupCurve, tuple[Array, ...]]:
    """Returns the faster form of a curve that is smooth between `breaks`, and the means to check it.

    Those are some waits, the curve's levels there, and the new form's errors in those levels.
    """
    rate, total = 1 / scale, curve.table.total
    level = functools.partial(level_of, total=total, scale=scale)
    forward = resample(lambda x: curve.cumulative(x * scale), breaks * rate)
    backward = resample(
        lambda odds: curve.inverse(level(odds)), odds_of(curve.cumulative(breaks), total, rate)
    )
    levels, waits = lax.stop_gradient((level(backward.points), backward.values))
    heights = jnp.where(waits[3] > waits[0], (levels[3] - levels[0]) / (waits[3] - waits[0]), 0)
    fast = LookupCurve(curve.at_zero, curve.origin, rate, total, forward.lookup, backward.lookup)
    checks = (
        (forward.points[4] * scale, waits[4]),
        (forward.values[4], levels[4]),
        (forward.misses, backward.misses * heights),
    )
    return fast, tuple(jnp.append(*pair) for pair in checks)


def mesh_for(joining: Function, price: Price, start: Mesh, aim: float | Array = AIM) -> Mesh:
    """Returns the mesh on which to tabulate H at this price, with as many cells as `start`."""
    joining, price = lax.stop_gradient((joining, price))

    def sample(waits: Array) -> tuple[Array, Array | None]:
        found = at_waits(joining, price, waits)
        return found.value, branch(found)

    start = varying(lax.stop_gradient(start), axes_of((joining, price)))
    return adapt(sample, start, aim, knots(price))


def tabulate(joining: Function, price: Price, mesh: Mesh) -> TabulatedCurve:
    """Returns H's curve at this price on this mesh. Autodiff through it sees how H's jumps move."""
    at_zero = chance(joining, price, 0.0)
    return TabulatedCurve(at_zero, jnp.zeros(()), _integral(joining, price, mesh, per_joiner(at_zero)))


def per_joiner(at_zero: Array) -> Array:
    """Returns 1 / H(p, 0), which means nothing if nobody joins."""
    return 1 / jnp.where(at_zero < negligible(), 1, at_zero)


def _integral(function: Function, price: Price, mesh: Mesh, scale: Array) -> Antiderivative:
    """Returns the integral over the wait of `scale` times a function of the price and the wait."""
    steps = jump_terms(function, price, *mesh.seams())[0] * scale
    return integrate(lambda waits: chance(function, price, waits) * scale, mesh, steps)


class RewardCurve(eqx.Module):
    """The integral of a reward r times H over the wait, at one price. Like a `Curve` it is over H(p, 0).

    If customers see the line, its arrays have a leading axis of counts. It then has no table unless r reads
    the wait.
    """

    at_zero: Array  # r·H with no wait
    rate: Any = None  # the table's argument for each unit of the wait
    table: Any = None  # an `Antiderivative` or a `Lookup`

    def cumulative(self, wait: Array) -> Array:
        return stored(jnp.where(wait > 0, self.table(wait * self.rate), 0))

    def moved(self, amount: Array, slopes: "RewardCurve") -> "RewardCurve":
        """Returns a curve that was not resampled, plus `slopes` times an `amount` of 0 with a tangent."""
        amounts = jnp.broadcast_to(amount, self.at_zero.shape)
        table = self.table and dataclasses.replace(self.table, change=(amounts, slopes.table.coefficients))
        return RewardCurve(self.at_zero + amount * slopes.at_zero, self.rate, table)


def tabulate_reward(
    joining: Function, mean_reward: Any, price: Price, mesh: Mesh, count: Any = 0
) -> RewardCurve:
    """Returns the curve of `mean_reward`, which is r·H, at this price and count, on this mesh."""
    scale = per_joiner(chance(joining, price, 0.0))
    mean_reward, price = mean_reward._at_count(count), at_count(price, count)
    at_zero = chance(mean_reward, price, 0.0) * scale
    return RewardCurve(at_zero, jnp.ones(()), _integral(mean_reward, price, mesh, scale))


def resampled_reward(
    curve: RewardCurve, scale: Array, breaks: Array
) -> tuple[RewardCurve, tuple[Array, ...]]:
    """Returns a reward's curve as a fast lookup; and some waits, with the levels and its errors there."""
    fast = resample(lambda x: curve.cumulative(x * scale), breaks / scale, is_coarse=True)
    checks = (fast.points[4] * scale, fast.values[4], fast.misses)
    return RewardCurve(curve.at_zero, 1 / scale, fast.lookup), checks
