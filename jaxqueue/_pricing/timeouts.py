"""Lowering the price when nobody joins, with no unit of time or money built in."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._model.curves import negligible
from jaxqueue._model.joining import Joining
from jaxqueue._model.parameters import Parameter
from jaxqueue._model.price import Price, quote
from jaxqueue._model.probing import probe
from jaxqueue._pricing.learner import Learner
from jaxqueue._pricing.window import Window

CUT = 0.8  # what a time-out leaves of the price
_GAPS = 10.0  # the idle time allowed, in typical gaps between customers
_FIRST = 2.0  # before the first customer, in the customers' own patience


class Pace(NamedTuple):
    """Recent means: of the time between customers, of their services, and of their waits."""

    gap: Array
    service: Array
    wait: Array
    customers: Array  # seen in all

    def after(self, window: Window, weight: Array) -> "Pace":
        """The running means, where the earlier ones count as `weight` customers."""
        weight = jnp.minimum(weight, self.customers)
        total = jnp.maximum(weight + window.customers, 1)
        sums = (window.time, window.service, window.sojourn - window.service)
        gap, service, wait = ((weight * mean + new) / total for mean, new in zip(self, sums, strict=False))
        return Pace(gap, service, wait, self.customers + window.customers)


def no_pace() -> Pace:
    return Pace(*jnp.zeros(4))


class WatchfulLearner(Learner):
    """A learner that cuts the price when a server stands idle for too long."""

    half_life: Parameter  # the wait that puts off half of those whom a wait can put off

    def _sensitivity(self, price: Price) -> tuple[Array, Array]:
        """H(p, 0), and minus its elasticity in the price."""
        zero = jnp.zeros(())
        at_zero = quote(price, zero)
        value, slope = jax.jvp(lambda p: jnp.asarray(self.joining(p, zero), float), (at_zero,), (at_zero,))
        return value, jnp.where(value < negligible(), jnp.inf, -slope / value)

    def _patience(self, price: Price, pace: Pace) -> Array:
        """How long a server may stand idle. For ever, if a cut would not earn more from an empty queue.

        Until someone joins, the only unit of time is that of H. The further H says that this price is
        from attracting anyone, the less it is worth waiting; if H says that nobody joins, not at all.
        """
        value, sensitivity = self._sensitivity(price)
        best = self.joining(self.bounds[0], jnp.zeros(()))
        first = _FIRST * self.half_life * jnp.sqrt(value / best)
        gaps = _GAPS + 2 * jnp.log1p(pace.customers)  # so that false alarms stay finite in number
        usual = gaps * jnp.maximum(pace.gap, pace.service / self.servers)
        patience = jnp.where(value < negligible(), 0, jnp.where(pace.customers > 0, usual, first))
        can_cut = (sensitivity > 1 + 1e-9) & (quote(price, jnp.zeros(())) > self.bounds[0])
        return jnp.where(can_cut, patience, jnp.inf)


def half_life(joining: Joining, price: float) -> np.ndarray:
    """The wait by which H has made half of its change at this price, or 0 if it makes none."""
    waits = np.append(0, 2.0 ** np.arange(-60.0, 61))
    first, last = probe(joining, price, waits[[0, -1]])[0]
    if not abs(first - last) > 1e-9 * first:
        return np.zeros(())
    for _ in range(6):
        past = max(int(np.argmax(abs(probe(joining, price, waits)[0] - first) >= abs(first - last) / 2)), 1)
        waits = np.linspace(waits[past - 1], waits[past], 512)
    return np.asarray(waits[-1])
