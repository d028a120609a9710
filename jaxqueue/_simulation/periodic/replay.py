"""A path from given draws under a timetable, on which one exponential may last through many periods."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqueue._model.case import Case
from jaxqueue._numerics.forward import by_forward_mode
from jaxqueue._numerics.varying import axes_of, varying
from jaxqueue._simulation.periodic.demands import demands_of, periods_in
from jaxqueue._simulation.step import Path, drain, implied_exponential, step


class _ReplayClock(NamedTuple):
    period: Array
    left: Array  # the time until that period ends
    workload: Array


def timed_path(case: Case, workload: Array, exponentials: Array, services: Array) -> Path:
    """Returns the path from the case's starting time, which means nothing if every period is closed."""
    return by_forward_mode(_timed_path)((case, workload, exponentials, services))


def _timed_path(inputs: Any, _: bool) -> Path:
    case, workload, exponentials, services = inputs
    periods, demands = periods_in(case), demands_of(case)
    lengths, is_never_open = jnp.asarray(periods.lengths, float), jnp.all(demands.is_closed)
    per_cycle = jnp.sum(jnp.where(demands.is_closed, 0, demands.rates * demands.curves.at_zero) * lengths)
    per_cycle = jnp.where(is_never_open, 1, per_cycle)  # of an exponential, while the queue is empty

    def outlasts(state: tuple[_ReplayClock, Array, Array]) -> Array:
        """Returns whether the next customer's exponential lasts beyond the end of this period."""
        (index, left, workload), exponential, _ = state
        period = demands.period(index)
        interarrival = step(period.demand, workload, exponential, jnp.zeros(())).interarrival
        return ~is_never_open & (period.is_closed | (interarrival >= left))

    def next_period(state: tuple[_ReplayClock, Array, Array]) -> tuple[_ReplayClock, Array, Array]:
        """Moves to the next period's start, skipping whole cycles in which an empty queue gets nobody."""
        (index, left, workload), exponential, elapsed = state
        period = demands.period(index)
        exponential -= jnp.where(period.is_closed, 0, implied_exponential(period.demand, workload, left))
        workload, index = drain(workload, left), (index + 1) % len(periods)
        empty_cycles = lax.stop_gradient(
            jnp.where(workload[-1 if case.room else 0] > 0, 0, jnp.maximum(exponential // per_cycle, 0))
        )
        skipped = empty_cycles * periods.cycle
        clock = _ReplayClock(index, lengths[index], drain(workload, skipped))
        return clock, exponential - empty_cycles * per_cycle, elapsed + left + skipped

    def serve(clock: _ReplayClock, draws: tuple[Array, Array]) -> tuple[_ReplayClock, Path]:
        clock, exponential, elapsed = lax.while_loop(outlasts, next_period, (clock, draws[0], 0 * draws[0]))
        customer = step(demands.period(clock.period).demand, clock.workload, exponential, draws[1])
        clock = _ReplayClock(clock.period, clock.left - customer.interarrival, customer.workload)
        return clock, customer._replace(interarrival=elapsed + customer.interarrival)

    phase = (case.clock.start - periods.starts[0]) % periods.cycle
    first = jnp.sum(periods.offsets[1:] <= phase, dtype=jnp.int32)
    start = _ReplayClock(
        first, jnp.asarray(periods.offsets + periods.lengths, float)[first] - phase, workload
    )
    return lax.scan(serve, varying(start, axes_of(inputs)), (exponentials, services))[1]
