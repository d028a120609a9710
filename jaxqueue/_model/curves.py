"""A joining function at one price, in the form that the simulator's step needs.

With K the integral of H(p, v) over the wait v, a curve holds K / H(p, 0) and its inverse. That ratio is
a time: an interval in which the queue drains from w to v brings as many customers, on average, as an
empty queue does in `cumulative(w) - cumulative(v)`.
"""

import abc
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqueue._model.price import Price, Tariff, quote
from jaxqueue._numerics.antiderivative import Antiderivative, integrate, overflow_proof
from jaxqueue._numerics.elementary import arctan, exp, log, tan, through_zero
from jaxqueue._numerics.mesh import Function, Mesh, adapt


class Curve(eqx.Module):
    """Its fields hold whatever does not depend on the wait, so that the step computes none of it."""

    at_zero: Array  # H(p, 0)
    origin: Array  # cumulative(0); only differences matter, so a curve may start anywhere

    @property
    def closed(self) -> Array:
        """Whether nobody joins: H(p, 0) is 0, or so small that the square of its inverse overflows."""
        return self.at_zero < negligible()

    @abc.abstractmethod
    def cumulative(self, wait: Array) -> Array: ...

    @abc.abstractmethod
    def inverse(self, level: Array) -> Array: ...


def negligible() -> float:
    return float(jnp.finfo(jnp.result_type(float)).tiny) ** (1 / 3)


class ExponentialCurve(Curve):
    """Of H ∝ exp(-decay·v). It is measured from v = ∞, which keeps an overloaded queue accurate."""

    exponent: Array  # -decay, and 1 / origin

    def cumulative(self, wait: Array) -> Array:
        return self.origin * exp(self.exponent * wait)

    def inverse(self, level: Array) -> Array:
        return self.origin * log(self.exponent * level)


class PowerCurve(Curve):
    """Of H ∝ 1 / (1 + (decay·v)²)."""

    decay: Array
    patience: Array  # 1 / decay

    def cumulative(self, wait: Array) -> Array:
        return self.patience * arctan(self.decay * wait)

    def inverse(self, level: Array) -> Array:
        return self.patience * tan(self.decay * level)


class GentleCurve(Curve):
    """Either of those, in a slower form that stays accurate, derivatives and all, as the decay goes to 0."""

    decay: Array  # of the wait's power
    power: int = eqx.field(static=True)  # 1 for H ∝ exp(-decay·v), 2 for H ∝ 1 / (1 + decay·v²)

    def cumulative(self, wait: Array) -> Array:
        return wait * _SHRINK[self.power](self.decay * wait**self.power)

    def inverse(self, level: Array) -> Array:
        return level * _STRETCH[self.power](self.decay * level**self.power)


@functools.cache
def _tan_series(n: int) -> float:
    """The coefficient of x^(2n+1) in tan x, from tan′ = 1 + tan²."""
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
    """Of any H, from its values alone."""

    table: Antiderivative

    def cumulative(self, wait: Array) -> Array:
        return self.table(wait)

    def inverse(self, level: Array) -> Array:
        return self.table.inverse(level)


def along_waits(joining: Callable[[Array, Array], Array], price: Price) -> Function:
    """H at this price as an elementwise function of the wait. `joining` need only take scalars."""

    def at(wait: Array) -> Array:
        return jnp.asarray(joining(quote(price, wait), wait), float)

    return lambda waits: jax.vmap(at)(waits.ravel()).reshape(waits.shape)


def mesh_for(joining: Callable[[Array, Array], Array], price: Price, cells: int) -> Mesh:
    function = along_waits(joining, price)
    breaks = price.waits if isinstance(price, Tariff) else ()
    return lax.stop_gradient(adapt(lambda waits: lax.stop_gradient(function(waits)), cells, breaks))


def tabulate(joining: Callable[[Array, Array], Array], price: Price, cells: int) -> TabulatedCurve:
    function = overflow_proof(along_waits(joining, price))
    at_zero = function(jnp.zeros(()))
    unit = jnp.where(at_zero < negligible(), 1, at_zero)
    nodes = mesh_for(joining, price, cells).nodes
    return TabulatedCurve(at_zero, jnp.zeros(()), integrate(lambda waits: function(waits) / unit, nodes))
