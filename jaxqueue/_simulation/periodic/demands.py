"""Each period's demand, in the form that the step needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqueue._model.case import Case
from jaxqueue._model.joining.curves import Curve, RewardCurve, negligible
from jaxqueue._model.joining.shared_table import split_table, with_table
from jaxqueue._model.line import Line
from jaxqueue._model.timetable import Periods, charged_while_open, periods_over
from jaxqueue._simulation.step import Demand, demand_at
from jaxqueue._simulation.sums import QueueConstants, queue_constants


class PeriodDemands(NamedTuple):
    """How customers join in each period. All arrays but the shared table's have a leading axis of periods."""

    curves: Curve
    rates: Array
    prices: Array
    rewards: dict[str, RewardCurve]
    line: Line | None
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
        return demand_at(
            with_table(self.curves, self.table),
            jnp.where(self.is_closed, 1, self.rates),
            self.rewards,
            self.line,
        )


def periods_in(case: Case) -> Periods:
    return periods_over(case.queue.arrival_rate, case.price)


def demands_of(case: Case) -> PeriodDemands:
    """Returns each period's demand. Closed hours stay closed: their rate and price have no derivative."""
    periods, (joining, table) = periods_in(case), split_table(case.queue.joining)
    rates = jnp.asarray(periods.rates(case.queue.arrival_rate), float)
    prices = jnp.asarray(charged_while_open(periods, case.queue.arrival_rate, case.price), float)
    curves = jax.vmap(joining.curve)(prices, case.mesh)
    rewards = jax.vmap(case.curves_of_rewards)(prices, case.reward_meshes)
    return PeriodDemands(
        curves, jnp.where(rates > 0, rates, 0), prices, rewards, jax.vmap(case.line_at)(prices), table
    )


def shares_of_run(case: Case) -> Any:
    """Returns each period's share of the cycle, or of the time up to the horizon if there is one."""
    periods, clock = periods_in(case), case.clock
    return (
        periods.time_in_each(clock.start, clock.horizon) / clock.horizon
        if clock.has_horizon
        else periods.shares
    )


def willing_rate(case: Case, demands: PeriodDemands) -> Array:
    """Returns the run's mean rate of the customers who would join if they did not have to wait."""
    return jnp.sum(
        jnp.where(demands.is_closed, 0, demands.rates * demands.curves.at_zero) * shares_of_run(case)
    )


def cycle_constants(case: Case, demands: PeriodDemands) -> QueueConstants:
    """Returns the constants, with the rates of coming and of joining at once as means over the run."""
    willing, coming = willing_rate(case, demands), jnp.sum(demands.rates * shares_of_run(case))
    return queue_constants(case.queue, coming, 1 / jnp.where(willing > 0, willing, 1), None)
