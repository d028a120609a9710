"""Each period's demand, in the form that the step needs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqueue._model.joining.curves import Curve, negligible
from jaxqueue._model.joining.shared_table import split_table, with_table
from jaxqueue._model.timetable import Periods, charged_while_open, periods_over
from jaxqueue._model.vetting import Case
from jaxqueue._simulation.step import Demand, demand_at
from jaxqueue._simulation.sums import QueueConstants


class PeriodDemands(NamedTuple):
    """How customers join in each period. All arrays but the shared table's have a leading axis of periods."""

    curves: Curve
    rates: Array
    prices: Array
    table: Curve | None  # that all curves share, if H is separable

    def map(self, function: Callable[..., Array], *others: "PeriodDemands") -> "PeriodDemands":
        """Maps a function over the arrays, like `jax.tree.map`, and leaves the shared table as it is."""
        trees = (demands._replace(table=None) for demands in (self, *others))
        return jax.tree.map(function, *trees)._replace(table=self.table)

    def period(self, index: Array) -> "PeriodDemands":
        """Returns the demand of the period with this index, without the leading axis of periods."""
        return self.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False))

    @property
    def is_closed(self) -> Array:
        return self.curves.closed | (self.rates < negligible())

    @property
    def demand(self) -> Demand:
        """The `Demand` of a single period. For a closed period it is a finite placeholder."""
        return demand_at(with_table(self.curves, self.table), jnp.where(self.is_closed, 1, self.rates))


def periods_in(case: Case) -> Periods:
    return periods_over(case.queue.arrival_rate, case.price)


def demands_of(case: Case) -> PeriodDemands:
    """Returns each period's demand. Closed hours stay closed: their rate and price have no derivative."""
    periods, (joining, table) = periods_in(case), split_table(case.queue.joining)
    rates = jnp.asarray(periods.rates(case.queue.arrival_rate), float)
    prices = jnp.asarray(charged_while_open(periods, case.queue.arrival_rate, case.price), float)
    curves = jax.vmap(joining.curve)(prices, case.mesh)
    return PeriodDemands(curves, jnp.where(rates > 0, rates, 0), prices, table)


def cycle_constants(case: Case, demands: PeriodDemands) -> QueueConstants:
    """Returns the constants, with the rates of coming and of joining at once as means over the cycle."""
    queue, shares = case.queue, periods_in(case).shares
    willing = jnp.sum(jnp.where(demands.is_closed, 0, demands.rates * demands.curves.at_zero) * shares)
    costs = (queue.holding_cost, queue.server_cost)
    gap = 1 / jnp.where(willing > 0, willing, 1)
    return QueueConstants(jnp.sum(demands.rates * shares), gap, queue.service.mean, None, *costs)
