"""A timetable as the simulator needs it: each period's demand, and how a cycle is cut into stretches."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._model.joining.curves import Curve, negligible
from jaxqueue._model.joining.evaluation import chance
from jaxqueue._model.joining.shared_table import split_table, with_table
from jaxqueue._model.parameters import is_traced
from jaxqueue._model.timetable import Periods, charged_while_open, periods_of
from jaxqueue._model.vetting import Case
from jaxqueue._simulation.long_run import Constants
from jaxqueue._simulation.step import Demand, demand_at
from jaxqueue._simulation.warmup import BACKLOGS, wander

_DROP = 0.5  # of the joining rate, beyond which a shift in time is settled
_MOST_STRETCHES = 2**20  # of one period
PATIENCE = 2**20  # the stretches that a run may take to meet its customers where they are rare: some seconds
_TAIL = 1 / (1 + np.exp(np.linspace(-12, 12, 193)))  # probabilities at which the service law is sampled


class Schedule(NamedTuple):
    """Arrays have a leading axis of periods."""

    curves: Curve
    rates: Array
    prices: Array
    table: Curve | None  # that all curves share, if H is separable

    def map(self, function: Callable[..., Array], *others: "Schedule") -> "Schedule":
        """`jax.tree.map`, but for the shared table."""
        trees = (schedule._replace(table=None) for schedule in (self, *others))
        return jax.tree.map(function, *trees)._replace(table=self.table)

    def period(self, index: Array) -> "Schedule":
        return self.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False))

    @property
    def is_closed(self) -> Array:
        return self.curves.closed | (self.rates < negligible())

    @property
    def demand(self) -> Demand:
        """Of one period. While it is closed this is finite, and means nothing."""
        return demand_at(with_table(self.curves, self.table), jnp.where(self.is_closed, 1, self.rates))


def periods_in(case: Case) -> Periods:
    periods = periods_of(case.queue.arrival_rate, case.price)
    assert periods is not None
    return periods


def schedule_of(case: Case) -> Schedule:
    """Closed hours stay closed, so neither their rate nor their price has a derivative."""
    periods, (joining, table) = periods_in(case), split_table(case.queue.joining)
    rates = jnp.asarray(periods.rates(case.queue.arrival_rate), float)
    prices = jnp.asarray(charged_while_open(periods, case.queue.arrival_rate, case.price), float)
    curves = jax.vmap(joining.curve)(prices, case.mesh)
    return Schedule(curves, jnp.where(rates > 0, rates, 0), prices, table)


def cycle_constants(case: Case, schedule: Schedule) -> Constants:
    queue, shares = case.queue, periods_in(case).shares
    willing = jnp.sum(jnp.where(schedule.is_closed, 0, schedule.rates * schedule.curves.at_zero) * shares)
    costs = (queue.holding_cost, queue.server_cost)
    gap = 1 / jnp.where(willing > 0, willing, 1)
    return Constants(jnp.sum(schedule.rates * shares), gap, queue.service.mean, None, *costs)


class Pace(NamedTuple):
    """Rough measures of a queue, which decide how long it is run and not what the figures converge to."""

    memory: Any  # the time in which it forgets all but about a hundredth of a disturbance
    draining: Any  # and that more for each unit of work that it starts with
    customers: Any  # who join in a cycle
    open_periods: Any
    ends: Any  # for each period, the cycle's stretches up to its end
    drops: Any  # for each period, whether the joining rate has fallen far by its start
    episode: Any  # stretches between the times at which derivatives start again
    offset: Any  # one of those times

    @property
    def stretches(self) -> Any:
        """In a cycle."""
        return self.ends[-1]

    def next_cut(self, stretch: Any) -> Any:
        return stretch + self.episode - (stretch - self.offset) % self.episode


def pace_of(case: Case) -> Pace:
    case = lax.stop_gradient(case)
    queue, periods = case.queue, periods_in(case)
    lengths, shares = jnp.asarray(periods.lengths, float), jnp.asarray(periods.shares, float)
    unit = queue.service.mean / queue.servers
    rates = periods.rates(queue.arrival_rate)
    prices = jnp.asarray(charged_while_open(periods, queue.arrival_rate, case.price), float)
    loads = jax.vmap(lambda price: chance(queue.joining, price, BACKLOGS.copy() * unit))(prices)
    loads = jnp.where(loads > 0, loads, 0) * (rates * unit)[:, None]
    squares = (queue.service.sampler()(jnp.asarray(_TAIL.copy())) / queue.service.mean) ** 2
    noise = jnp.clip(jnp.average(squares, weights=_TAIL * (1 - _TAIL)), 1, 100)

    def forgetting(load: Array) -> Array:
        centre, spread = wander(load, noise, jnp)
        return (4 * centre + 16 * spread / noise + 3 * queue.servers * noise) * unit

    # An overloaded period has no steady state, but within a cycle the queue is as the average one.
    average = forgetting(shares @ loads)
    memory = jnp.maximum(average, jnp.minimum(jnp.max(jax.vmap(forgetting)(loads)), periods.cycle + average))
    busy = shares @ jax.vmap(_busy_share, in_axes=(0, None))(loads, queue.servers)
    is_closed = loads[:, 0] < negligible()
    # Powers of two, so that nearby prices cut the cycle alike and share their draws.
    counts = 2 ** jnp.clip(jnp.floor(jnp.log2(lengths / memory)), 0, np.log2(_MOST_STRETCHES))
    ends = jnp.cumsum(jnp.where(is_closed, 1, counts)).astype(jnp.int32)

    # Derivatives cost least to drop where they have died anyway, after the longest closed period.
    closures = jnp.where(is_closed, lengths, 0)
    drains = jnp.max(closures) > memory / 2
    cycles = jnp.clip(memory / periods.cycle, 0, 2**30 // ends[-1])
    episode = jnp.where(drains, jnp.ceil(cycles) * ends[-1], jnp.ceil(cycles * ends[-1]))
    customers = jnp.maximum(busy, shares @ loads[:, -1]) * periods.cycle / unit
    draining = 10 / jnp.maximum(1 - shares @ loads[:, -1], 1e-4)
    return Pace(
        memory,
        draining,
        customers,
        jnp.sum(~is_closed),
        ends,
        _drops(loads[:, 0]),
        episode.astype(jnp.int32),
        ends[jnp.argmax(closures)],
    )


class Length(NamedTuple):
    """How long a run under a timetable is. All are floats."""

    skipped: Any  # whole cycles, as a warm-up
    counted: Any  # whole cycles
    settling: Any  # the cycles that would be enough of a warm-up
    drained: Any  # the cycles for which the starting backlog lasts, or 0 if it is gone within the warm-up
    is_short: Any  # whether customers are so rare that the run holds fewer than were asked for


def length_for(
    pace: Pace, periods: Periods, customers: int, warmup: int | None, workload: Any, patience: int = PATIENCE
) -> Length:
    """The run that holds about so many customers.

    Where most periods pass with nobody joining, that may take more stretches than there is `patience` for.
    The run then has two open periods for each customer asked for.
    """
    numpy: Any = jnp if is_traced(pace, workload) else np
    sparse = pace.open_periods / 2
    is_short = (pace.customers < sparse) & (customers * (1.0 * pace.stretches) > patience * pace.customers)
    per_cycle = numpy.maximum(numpy.where(is_short, sparse, pace.customers), negligible())
    settling = (3 * pace.memory + workload * pace.draining) / periods.cycle
    skipped = numpy.ceil(settling if warmup is None else warmup / per_cycle)
    drained = workload * pace.draining / 5 / periods.cycle  # twice the time that the fluid takes
    counted = numpy.maximum(numpy.floor(customers / per_cycle + 0.5), 1)
    return Length(skipped, counted, settling, numpy.where(drained > skipped, drained, 0), is_short)


def _drops(rates: Array) -> Array:
    """Where these rates have fallen below `_DROP` of their highest since the last such place."""

    def onward(highest: Array, rate: Array) -> tuple[Array, Array]:
        drops = rate < _DROP * highest
        return jnp.where(drops, rate, jnp.maximum(highest, rate)), drops

    return lax.scan(onward, rates[0], jnp.tile(rates, 2))[1][rates.size :]


def _busy_share(load: Array, servers: int) -> Array:
    """That of the servers in the birth and death chain that has this load at each of `BACKLOGS`."""
    present = np.arange(servers + 200)
    births = jnp.interp(np.maximum(present - servers + 1.0, 0), BACKLOGS.copy(), load)
    busy = np.minimum(present + 1, servers) / servers
    logs = jnp.cumsum(jnp.log(jnp.maximum(births, negligible()) / busy))
    return jnp.sum(jax.nn.softmax(jnp.append(0, logs))[1:] * busy)
