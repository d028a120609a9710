"""Time-outs, by which a learner lowers its price when nobody joins. They assume no unit of time or money."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._learners.contract import Learner
from jaxqueue._learners.window import Window
from jaxqueue._model.joining.curves import negligible
from jaxqueue._model.joining.evaluation import chance
from jaxqueue._model.joining.families import Joining
from jaxqueue._model.parameters import Parameter
from jaxqueue._model.price import Price, quote
from jaxqueue._model.probing import probe

CUT = 0.8  # a time-out multiplies the price by this
_GAPS = 10.0  # the idle time allowed, in typical gaps between customers
_FIRST = 2.0  # the idle time allowed before the first customer, in units of the `half_life`


class RecentMeans(NamedTuple):
    """Running means of the time between customers, of their service times, and of their waits."""

    gap: Array
    service: Array
    wait: Array
    customers: Array
    """The number of customers seen in all."""

    def after(self, window: Window, weight: Array) -> "RecentMeans":
        """Returns the means after one more window. The earlier ones count as `weight` customers at most."""
        weight = jnp.minimum(weight, self.customers)
        total = jnp.maximum(weight + window.customers, 1)
        return RecentMeans(
            gap=(weight * self.gap + window.time) / total,
            service=(weight * self.service + window.service) / total,
            wait=(weight * self.wait + window.wait) / total,
            customers=self.customers + window.customers,
        )


def no_means() -> RecentMeans:
    """Returns the running means before the first customer, which are all 0."""
    return RecentMeans(*jnp.zeros(4))


class TimeoutLearner(Learner):
    """A learner that cuts the price when a server stands idle for too long."""

    half_life: Parameter
    """The wait that puts off half of the customers whom a wait can put off."""

    def _sensitivity(self, price: Price) -> tuple[Array, Array]:
        """Returns H(p, 0), and minus its elasticity in the price, which is infinite where nobody joins."""
        at_zero = jnp.asarray(quote(price, jnp.zeros(())), float)
        value, slope = jax.jvp(lambda p: chance(self.joining, p, 0.0), (at_zero,), (at_zero,))
        is_open = value >= negligible()
        return value, jnp.where(is_open, -slope / jnp.where(is_open, value, 1), jnp.inf)

    def _idle_limit(self, price: Price, means: RecentMeans) -> Array:
        """Returns how long a server may stand idle: for ever, unless a cut earns more from an empty queue.

        Until someone joins, the only unit of time is that of H. The further H says that this price is
        from attracting anyone, the less it is worth waiting; if H says that nobody joins, not at all.
        """
        value, sensitivity = self._sensitivity(jax.lax.stop_gradient(price))
        best = chance(self.joining, jnp.asarray(self.bounds[0], float), 0.0)
        first = _FIRST * self.half_life * jnp.sqrt(value / best)
        gaps = _GAPS + 2 * jnp.log1p(means.customers)  # so that false alarms stay finite in number
        usual = gaps * jnp.maximum(means.gap, means.service / self.servers)
        limit = jnp.where(value < negligible(), 0, jnp.where(means.customers > 0, usual, first))
        can_cut = (sensitivity > 1 + 1e-9) & (quote(price, jnp.zeros(())) > self.bounds[0])
        return jnp.where(can_cut, limit, jnp.inf)


def half_life(joining: Joining, price: Any) -> np.ndarray:
    """Returns the wait by which H has made half of its change at this price, or 0 if it makes none."""
    waits = np.append(0, 2.0 ** np.arange(-60.0, 61))
    first, last = probe(joining, price, waits[[0, -1]]).values
    if not abs(first - last) > 1e-9 * first:
        return np.zeros(())
    for _ in range(6):
        past = max(
            int(np.argmax(abs(probe(joining, price, waits).values - first) >= abs(first - last) / 2)), 1
        )
        waits = np.linspace(waits[past - 1], waits[past], 512)
    return np.asarray(waits[-1])
