"""A joining function with one table for all its prices, which then serves as a closed form."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqueue._model.joining.curves import Curve, odds_of
from jaxqueue._model.joining.evaluation import chance
from jaxqueue._model.joining.families import Joining
from jaxqueue._numerics import patches
from jaxqueue._numerics.elementary import horner


class SurfacePlace(NamedTuple):
    """Where one price lies on a surface: in which strip, and at which t from -1 to 1 across it."""

    strip: Array  # a float, like everything else that is differentiated
    t: Array
    rate: Array  # as in a `LookupCurve`
    total: Array


class Strips(NamedTuple):
    """How a surface cuts the range of prices into strips. In each it is a polynomial in the price."""

    starts: Array
    spans: Array  # (strips, 2): the prices at which t is -1 and 1
    scales: Array  # (strips, powers of t)
    totals: Array

    def place(self, price: Array) -> SurfacePlace:
        strip = jnp.sum(self.starts[1:] <= lax.stop_gradient(price))
        (low, high), scale, total = self.spans[strip], self.scales[strip], self.totals[strip]
        t = (2 * price - low - high) / (high - low)
        scale = horner(scale, t)
        return SurfacePlace(
            strip.astype(float), t, 1 / jnp.where(scale > 0, scale, jnp.inf), horner(total, t)
        )


class Surface(NamedTuple):
    """The coefficients of a curve and of its inverse, over a range of prices."""

    forward: Array
    backward: Array


class SharedJoining(Joining):
    """A joining function that has one table for all prices, and so acts as if it had a closed form.

    The table is a single curve if H is separable, and otherwise a `Surface` with its `strips`.
    """

    function: Joining
    table: Any
    strips: Strips | None = None

    @property
    def _reads_count(self) -> bool:
        return self.function._reads_count

    def __call__(self, price: Array, wait: Array, *count: Array) -> Array:
        return self.function(price, wait, *count)

    def closed_form(self, price: Array) -> Curve:
        place = self.strips and self.strips.place(price)
        return SharedCurve(chance(self.function, price, 0.0), jnp.zeros(()), self.table, place)


class SharedCurve(Curve):
    """The curve at one price, read from the table that all prices share."""

    table: Any
    place: SurfacePlace | None

    @property
    def scale(self) -> Array:
        """A wait over which H falls. It is 0 if H is separable, since then any wait shows H's slope."""
        rate = self.place.rate if self.place else jnp.zeros(())
        return 1 / jnp.where(rate > 0, rate, jnp.inf)

    def cumulative(self, wait: Array) -> Array:
        if self.place is None:
            return self.table.cumulative(wait)
        strip, t, rate, _ = self.place
        return jnp.where(wait > 0, patches.read(self.table.forward, strip, t, wait * rate), 0)

    def inverse(self, level: Array) -> Array:
        if self.place is None:
            return self.table.inverse(level)
        strip, t, rate, total = self.place
        return patches.read(self.table.backward, strip, t, jnp.abs(odds_of(level, total, rate)))


def unshared(joining: Any) -> Any:
    """Returns the joining function itself, without any shared table."""
    return joining.function if isinstance(joining, SharedJoining) else joining


def split_table(joining: Any) -> tuple[Any, Any]:
    """Returns H without its shared table, which `vmap` over prices would copy, and that table or None."""
    if not isinstance(joining, SharedJoining):
        return joining, None
    return SharedJoining(joining.function, None, joining.strips), joining.table


def with_table(curve: Any, table: Any) -> Curve:
    """Returns the curve with the shared table that `split_table` took off, if there was one."""
    return curve if table is None else SharedCurve(curve.at_zero, curve.origin, table, curve.place)
