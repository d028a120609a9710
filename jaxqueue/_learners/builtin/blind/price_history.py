"""What happened at each price so far, in a fixed number of rows to which a model can be fitted afresh."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqueue._learners.builtin.blind.wait_bins import BINS

_NEAR = 0.03  # the distance in log price beyond which rows are pooled the more readily
_REACH = 0.1  # the distance at which a row says e times less about the elasticity


class PriceHistory(NamedTuple):
    """Each row pools the windows that were charged about the same price. Unused rows are all zeros."""

    logs: Array  # (rows,): the mean log price
    variances: Array  # (rows,): the variance of the log price about that mean
    counts: Array  # (rows, bins): the customers who joined, by the wait's bin
    exposures: Array  # (rows, bins): the time for which such a wait was on offer

    def with_window(self, log: Array, counts: Array, exposures: Array) -> "PriceHistory":
        """Returns the history with one more window, for which the two rows that are most alike are pooled.

        Pooling costs more the longer two prices were charged and the further apart they are, relative to
        their distance from this window's. A price at which nobody joined is kept apart from one at which
        somebody did, since the two together locate the price at which all balk.
        """
        logs, variances = jnp.append(self.logs, log), jnp.append(self.variances, 0)
        counts, exposures = jnp.vstack([self.counts, counts]), jnp.vstack([self.exposures, exposures])
        times, has_customers, rows = exposures.sum(axis=1), counts.any(axis=1), jnp.arange(logs.size)
        shares = times / jnp.maximum(times[:, None] + times, 1e-30)  # [i, j]: that of row j in the pair
        distances = _NEAR + jnp.abs(logs - log)
        costs = (
            jnp.sqrt(times[:, None] * shares) * (logs[:, None] - logs) ** 2 / (distances[:, None] * distances)
        )
        costs *= jnp.where(has_customers[:, None] == has_customers, 1, 1000)
        kept, freed = jnp.divmod(jnp.argmin(jnp.where(rows[:, None] < rows, costs, jnp.inf)), logs.size)
        share, gap = shares[kept, freed], logs[freed] - logs[kept]
        pooled = (
            logs.at[kept].add(share * gap),
            variances.at[kept].add(share * (variances[freed] - variances[kept] + (1 - share) * gap**2)),
            counts.at[kept].add(counts[freed]),
            exposures.at[kept].add(exposures[freed]),
        )
        return PriceHistory(*(x.at[freed].set(x[-1])[:-1] for x in pooled))

    def elasticity_error(self, logs: Array) -> Array:
        """Returns the standard error of a Poisson regression on the log price, near these log prices.

        The history has a leading axis with one entry for each of them.
        """
        weights = self.counts.sum(axis=-1) * jnp.exp(-jnp.abs(self.logs - logs[:, None]) / _REACH)
        means = jnp.sum(weights * self.logs, axis=1) / (weights.sum(axis=1) + 1e-9)
        return (1 + jnp.sum(weights * (self.logs - means[:, None]) ** 2)) ** -0.5


def empty_history(prices: int) -> PriceHistory:
    """Returns an empty history for each of a timetable's prices, along a leading axis."""
    shape = (prices, 16 if prices == 1 else 8)
    return PriceHistory(
        jnp.zeros(shape), jnp.zeros(shape), jnp.zeros((*shape, BINS)), jnp.zeros((*shape, BINS))
    )
