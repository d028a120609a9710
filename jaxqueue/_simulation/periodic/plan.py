"""How a run under a timetable is cut into stretches and episodes, and how many cycles it lasts.

All of this rests on rough measures of the queue. They decide how long it is run, and not what its figures
converge to.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._model.case import Case, Clock
from jaxqueue._model.joining.curves import negligible
from jaxqueue._model.line import chances_in_line
from jaxqueue._model.parameters import is_traced
from jaxqueue._model.timetable import Periods, charged_while_open
from jaxqueue._simulation.periodic.demands import periods_in
from jaxqueue._simulation.warmup import (
    BACKLOGS,
    draining_time,
    forgetting_time,
    loads_by_backlog,
    service_noise,
)

_DROP = 0.5  # of the joining rate, below which the residual exponential is redrawn
_MEASURING = 4  # about the most time that measuring extra customers may take, as a multiple of the run's
_MOST_STRETCHES = 2**20  # of one period
_PATIENCE = 2**20  # the stretches that a run may take to meet its customers where they are rare: some seconds
_SHORT_HORIZON = 8  # up to a horizon that is this many times the queue's memory, no derivative is dropped
MOST_IN_A_RUN = 2**30  # stretches in one replication, since they are numbered in 32 bits


class CyclePlan(NamedTuple):
    """How a queue's cycle is cut into stretches and episodes, and how fast the queue forgets."""

    memory: Any
    """The time in which the queue forgets all but about a hundredth of a disturbance."""
    draining: Any
    """How much longer it takes to settle for each unit of work that it starts with."""
    customers: Any
    """How many join in a cycle."""
    open_periods: Any
    ends: Any
    """For each period, the number of the cycle's stretches up to its end."""
    drops: Any
    """For each period, whether the joining rate has fallen by more than half by its start."""
    thinning: Any
    """The cycles that pass for each one in which the effect of an extra customer is measured."""
    episode: Any
    """The number of stretches in an episode, after which the derivative starts again."""
    offset: Any
    """The number of one stretch at which an episode begins."""

    @property
    def stretches(self) -> Any:
        """The number of stretches in a cycle."""
        return self.ends[-1]

    def next_cut(self, stretch: Any) -> Any:
        """Returns the number of the first stretch after this one at which an episode begins."""
        return stretch + self.episode - (stretch - self.offset) % self.episode


def cycle_plan_of(case: Case) -> CyclePlan:
    """Returns the plan, from a diffusion fitted to each period's load. It has no derivative."""
    case = lax.stop_gradient(case)
    queue, periods = case.queue, periods_in(case)
    lengths, shares = jnp.asarray(periods.lengths, float), jnp.asarray(periods.shares, float)
    unit = queue.service.mean / queue.servers
    rates = periods.rates(queue.arrival_rate)
    prices = jnp.asarray(charged_while_open(periods, queue.arrival_rate, case.price), float)
    loads = jax.vmap(functools.partial(loads_by_backlog, queue))(prices, jnp.asarray(rates, float))
    forgetting = functools.partial(forgetting_time, queue, noise=service_noise(queue))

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
    draining = draining_time(shares @ loads[:, -1])
    # Each measurement runs for as long as the queue remembers, which may be thousands of short cycles.
    drops = _drops(loads[:, 0]) | _shuts_out(case, prices, loads)
    thinning = jnp.clip(jnp.sum(drops) * memory / periods.cycle / _MEASURING, 1, 2**20)
    return CyclePlan(
        memory=memory,
        draining=draining,
        customers=customers,
        open_periods=jnp.sum(~is_closed),
        ends=ends,
        drops=drops,
        thinning=thinning.astype(jnp.int32),
        episode=episode.astype(jnp.int32),
        offset=ends[jnp.argmax(closures)],
    )


class CycleCounts(NamedTuple):
    """How long a run under a timetable is. The counts are floats, which cannot overflow."""

    skipped: Any
    """The whole cycles of the warm-up."""
    counted: Any
    settling: Any
    """The cycles that would be enough of a warm-up."""
    drained: Any
    """The cycles for which the starting backlog lasts, or 0 if it is gone within the warm-up."""
    is_short: Any
    """Whether customers are so rare that the run holds fewer than were asked for."""


def length_for(
    plan: CyclePlan,
    periods: Periods,
    customers: int,
    warmup: int | None,
    workload: Any,
    is_patient: bool = True,
) -> CycleCounts:
    """Returns the run of whole cycles that holds about so many customers, from this starting `workload`.

    Where most periods pass with nobody joining, that may take too many stretches, or the caller may not be
    patient. The run then has two open periods for each customer asked for.
    """
    numpy: Any = jnp if is_traced(plan, workload) else np
    sparse = plan.open_periods / 2
    is_short = (plan.customers < sparse) & (
        customers * (1.0 * plan.stretches) > is_patient * _PATIENCE * plan.customers
    )
    per_cycle = numpy.maximum(numpy.where(is_short, sparse, plan.customers), negligible())
    settling = (3 * plan.memory + workload * plan.draining) / periods.cycle
    skipped = numpy.ceil(settling if warmup is None else warmup / per_cycle)
    drained = workload * plan.draining / 5 / periods.cycle  # twice the time that the fluid takes
    counted = numpy.maximum(numpy.floor(customers / per_cycle + 0.5), 1)
    return CycleCounts(skipped, counted, settling, numpy.where(drained > skipped, drained, 0), is_short)


class CountedStretches(NamedTuple):
    """Which stretches a run covers and counts. Stretch 0 begins a cycle, at the timetable's first start."""

    begin: Any
    """The one in which the run begins, which is stretch 0 or in the cycle before."""
    first: Any
    """The first that is counted. Those before it are the warm-up."""
    stop: Any
    """The one before which the run ends."""
    drained: Any
    """Until this one the queue has the backlog that it started with, and forgets nothing."""
    begins_after: Any
    """How far into its stretch the run begins."""
    ends_after: Any
    """How far into its last stretch the run ends. It is infinite if that is whole."""

    def part_of(self, stretch: Array, length: Array) -> Array:
        """Returns how much of a stretch of this length lies within the run."""
        end = jnp.where((stretch == self.stop - 1) & (self.ends_after < jnp.inf), self.ends_after, length)
        return end - jnp.where(stretch == self.begin, self.begins_after, 0)


def stretches_for(plan: CyclePlan, periods: Periods, counts: CycleCounts, clock: Clock) -> CountedStretches:
    """Returns the stretches of a run from the clock's start until its horizon, or else for these counts.

    A warm-up goes on to the beginning of a cycle. With none, whole cycles are counted from the very start.
    """
    numpy: Any = jnp if is_traced(plan, counts, clock) else np

    def in_stretches(cycles: Any) -> Any:
        most = MOST_IN_A_RUN // 2 // plan.stretches
        return numpy.asarray(numpy.ceil(numpy.minimum(cycles, most))).astype(numpy.int32) * plan.stretches

    def located(time: Any, is_end: bool) -> tuple[Any, Any]:
        """Returns this time's stretch, and the offset in it. On an edge, `is_end` picks the earlier one."""

        def whole(x: Any) -> Any:
            return numpy.ceil(x) - 1 if is_end else numpy.floor(x)

        cycles = whole(time / periods.cycle)
        rest = time - cycles * periods.cycle
        period = numpy.sum(periods.offsets[1:] < rest if is_end else periods.offsets[1:] <= rest)
        rest, before = rest - numpy.asarray(periods.offsets)[period], numpy.append(0, plan.ends)[period]
        parts = plan.ends[period] - before
        length = numpy.asarray(periods.lengths)[period] / parts
        part = numpy.clip(whole(rest / length), 0, parts - 1).astype(numpy.int32)
        return (in_stretches(cycles) + before + part).astype(numpy.int32), rest - part * length

    start = -((periods.starts[0] - clock.start) % periods.cycle)
    begin, begins_after = located(start, is_end=False)
    last, ends_after = located(start + clock.horizon if clock.has_horizon else start, is_end=True)
    drained = numpy.where(counts.drained > 0, in_stretches(counts.drained), begin)
    if clock.has_horizon:
        drained = numpy.where(clock.horizon <= _SHORT_HORIZON * plan.memory, last + 1, drained)
        return CountedStretches(begin, begin, last + 1, drained, begins_after, ends_after)
    has_warmup, skipped = counts.skipped > 0, in_stretches(counts.skipped)
    first, stop = (numpy.where(has_warmup, skipped, x) for x in (begin, last + 1))
    ends_after = numpy.where(has_warmup, numpy.inf, ends_after)
    return CountedStretches(
        begin, first, stop + in_stretches(counts.counted), drained, begins_after, ends_after
    )


def _drops(rates: Array) -> Array:
    """Returns a mask of the periods in which the joining rate drops so far that the residual is redrawn.

    A rate drops if it is below `_DROP` times the highest rate since the last drop.
    """

    def onward(highest: Array, rate: Array) -> tuple[Array, Array]:
        drops = rate < _DROP * highest
        return jnp.where(drops, rate, jnp.maximum(highest, rate)), drops

    return lax.scan(onward, rates[0], jnp.tile(rates, 2))[1][rates.size :]


def _shuts_out(case: Case, prices: Array, loads: Array) -> Array:
    """Returns a mask of the periods whose price stops all joining at some wait or count at which many joined.

    Paths jump there as they do at a closure, though the rate of joining an empty queue need not drop at all.
    """
    queue = case.queue
    if queue.joining._reads_count:  # below the number of servers, no wait tells the counts apart
        counts = np.arange(queue.servers)
        by_count = jax.vmap(lambda price: chances_in_line(queue.joining, price, 0.0, counts))(prices)
        loads = jnp.hstack([loads, by_count * loads[:, :1] / jnp.maximum(by_count[:, :1], negligible())])
    before = jnp.roll(loads, 1, axis=0)
    return jnp.any((before > 1e-2 * before[:, :1]) & (loads < 1e-2 * before), axis=1)


def _busy_share(load: Array, servers: int) -> Array:
    """Returns roughly the utilization, by treating the number present as a birth and death chain.

    `load` is the rate of joining over the servers' capacity, at each of the queue lengths in `BACKLOGS`.
    """
    present = np.arange(servers + 200)
    births = jnp.interp(np.maximum(present - servers + 1.0, 0), BACKLOGS.copy(), load)
    busy = np.minimum(present + 1, servers) / servers
    logs = jnp.cumsum(jnp.log(jnp.maximum(births, negligible()) / busy))
    return jnp.sum(jax.nn.softmax(jnp.append(0, logs))[1:] * busy)
