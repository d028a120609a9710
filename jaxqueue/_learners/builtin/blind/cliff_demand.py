"""The rate of joining of customers whose values are much alike, so that it falls off a cliff.

At the price p and the wait v, a customer who values the service at R has the relative surplus

    s = 1 - p/R - cost · v^power.

Values are logistic about R, but for a few other customers whose values are exponential. The rate is

    level · (sigmoid(s / spread) + others · exp(s)) · (p/R)^elasticity · (1 + v)^wait_elasticity.

So the cliff's place in the wait moves with the price, which the model of `local_demand` cannot express. The
last two factors take up what the cliff does not explain. Waits are in the unit of `wait_bins`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._learners.builtin.blind.wait_bins import as_array
from jaxqueue._numerics import elementary

# The parameters in their order, each with the mean and the standard deviation of its normal prior.
_PRIOR = {
    "log R, whose mean is relative to the present log price": (0.3, 1),
    "log cost": (np.log(0.1), 2),
    "log spread": (np.log(0.03), 1.5),
    "log power": (0, 0.2),
    "elasticity": (0, 0.5),
    "wait_elasticity": (0, 0.2),
    "log others": (np.log(0.003), 2.5),
}
_PRIOR_MEANS, PRIOR_SDS = np.array(list(_PRIOR.values())).T
_TAIL = 1e-3  # the weight of the sigmoid's heavy tail, by which a customer far past the cliff still moves it


class CliffDemand(NamedTuple):
    """The fitted model, and what its next fit goes on from."""

    parameters: Array
    least_spread: (
        Array  # added to the fitted one in quadrature, since few customers cannot show a sharp cliff
    )
    levels: Array  # one for each of a timetable's prices
    damping: Array  # with which the last fit ended
    fits: Array  # how many there have been

    def rates(self, logs: Array, edges: Array) -> Array:
        """Returns the rate at no wait, and then its means between the `edges`, along a new last axis.

        The log prices have a leading axis with one entry for each of the `levels`. The first edge is 0.
        """
        levels = self.levels.reshape(-1, *[1] * logs.ndim)
        return levels * shape_and_slopes(self.parameters, self.least_spread, logs, edges)[0]

    @property
    def elasticity(self) -> Array:
        """The exponent of the factor (p/R)^elasticity: the price's effect on joining beyond the sigmoid's."""
        return self.parameters[4]

    def spreads(self, logs: Array) -> tuple[Array, Array]:
        """Returns the scale of the customers' values as a share of R, and as one of these prices' mean."""
        log_value, _, log_spread, *_ = self.parameters
        spread = jnp.exp(log_spread) + self.least_spread
        return spread, spread * jnp.exp(log_value - logs.mean())


def prior_cliff(logs: Array) -> CliffDemand:
    """Returns the model before any evidence, for a learner that is at these log prices."""
    return CliffDemand(
        prior_means(logs), jnp.zeros(()), jnp.zeros_like(logs), jnp.ones(()), jnp.zeros((), int)
    )


def prior_means(logs: Array) -> Array:
    """Returns the parameters' prior means, for a learner that is at these log prices."""
    return as_array(_PRIOR_MEANS).at[0].add(logs.mean())


def shape_and_slopes(
    parameters: Array, least_spread: Array, logs: Array, edges: Array
) -> tuple[Array, Array]:
    """Returns `CliffDemand.rates` for a level of 1, and their logarithms' derivatives in each parameter.

    The derivatives have the parameters' axis first. They are written out because JAX's are far slower.
    """
    log_value, log_cost, log_spread, log_power, elasticity, wait_elasticity, log_others = parameters
    x, spread = (logs - log_value)[..., None], jnp.sqrt(jnp.exp(2 * log_spread) + least_spread**2)
    # These are at the edges, with the first taken twice so that no wait is an interval of no width.
    log_powers = jnp.append(jnp.zeros(2), jnp.exp(log_power) * jnp.log(edges[1:]))
    costs = jnp.append(jnp.zeros(2), jnp.exp(log_cost + log_powers[2:]))
    surplus = 1 - jnp.exp(x) - costs

    alike, by_start, by_end = _mean_sigmoid(surplus / spread)
    others = jnp.exp(log_others + jnp.maximum((surplus[..., 1:] + surplus[..., :-1]) / 2, -40))
    joining = alike + others
    waits = jnp.log1p(jnp.append(0, (edges[1:] + edges[:-1]) / 2))

    def slope(change: Array, of_others: Array | float) -> Array:
        """Returns the change in log `joining` for this change in the surplus at each edge."""
        start, end = by_start / spread + of_others / 2, by_end / spread + of_others / 2
        return (start * change[..., :-1] + end * change[..., 1:]) / joining

    slopes = jnp.broadcast_arrays(
        ((by_start + by_end) / spread + others) / joining * jnp.exp(x) - elasticity,
        slope(-costs, others),
        slope(-surplus, 0) * (1 - (least_spread / spread) ** 2),
        slope(-costs * log_powers, others),
        x,
        waits,
        others / joining,
    )
    return joining * jnp.exp(elasticity * x) * jnp.exp(wait_elasticity * waits), jnp.stack(slopes)


def _mean_sigmoid(z: Array) -> tuple[Array, Array, Array]:
    """Returns the sigmoid's mean between neighbours in `z`, and that mean's derivatives in the two ends.

    `z` must not rise along its last axis. The sigmoid is the logistic, plus a little of (1 + z/√(1 + z²))/2.
    """
    small, root = jnp.exp(-jnp.minimum(jnp.abs(z), 40)), jnp.sqrt(1 + z * z)
    hyperbola = jnp.where(z > 0, root + z, 1 / (root + jnp.abs(z)))  # root + z, without cancellation
    integral = jnp.maximum(z, 0) + elementary.log(1 + small) + _TAIL * hyperbola / 2
    value = jnp.where(z > 0, 1, small) / (1 + small) + _TAIL * hyperbola / (2 * root)
    slope = small / (1 + small) ** 2 + _TAIL / (2 * root**3)

    # Over a short interval the differences would cancel, so the trapezium rule takes their place.
    is_wide = jnp.diff(z) < -0.1
    widths, start, end = jnp.where(is_wide, jnp.diff(z), 1), value[..., :-1], value[..., 1:]
    mean = jnp.where(is_wide, jnp.clip(jnp.diff(integral) / widths, end, start), (start + end) / 2)
    by_start = jnp.where(is_wide, (mean - start) / widths, slope[..., :-1] / 2)
    by_end = jnp.where(is_wide, (end - mean) / widths, slope[..., 1:] / 2)
    return mean, by_start, by_end
