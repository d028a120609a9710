"""The step through a stretch of time in which the demand is constant, as one period of a timetable is.

A customer may cross the stretch's end as a parameter moves, so counts of customers jump. Their expectations
given the path, the *compensators*, do not: the stretch sums those.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqueue._model.service.law import Sampler
from jaxqueue._numerics.cpu import scan_flat
from jaxqueue._numerics.elementary import log
from jaxqueue._numerics.uniforms import uniform_pair
from jaxqueue._numerics.varying import axes_of, varying
from jaxqueue._simulation.steady.scan import draws
from jaxqueue._simulation.step import Demand, drain, implied_exponential, step

FRESH = -1.0  # in here of a residual: draw a new exponential
_BLOCK = 3  # customers served between looks at whether every lane has reached the end
_GOLDEN = (math.sqrt(5) - 1) / 2


class Compensators(NamedTuple):
    """Integrals of the joining rate: alone, times the wait, and while the wait is at most `within`."""

    joined: Array
    wait: Array
    prompt: Array | None


class DrawSource(NamedTuple):
    """Where a stretch gets its draws."""

    words: Array
    replications: Array
    sampler: Sampler


def compensators_of(
    demand: Demand, workload: Array, used: Array, position: Array, level: Array | None
) -> Compensators:
    """Returns the compensators for the time that takes this much of an exponential, from `workload`.

    The wait is taken at a uniformly random `position` along the way, which needs no second table of H.
    `level` is the curve's `cumulative(within)`.
    """
    wait = step(demand, workload, used * position, jnp.zeros(())).wait
    if level is None:
        return Compensators(used, used * wait, None)
    late = (demand.curve.cumulative(workload[0]) - level) * (1 / demand.empty_gap)
    return Compensators(used, used * wait, jnp.where(late > 0, jnp.where(used > late, used - late, 0), used))


def serve_stretch(
    demand: Demand,
    is_closed: Array,
    length: Array,
    within: Array | None,
    stream: DrawSource,
    workload: Array,
    residual: Array,
) -> tuple[Array, Array, Compensators, Array]:
    """Serves one stretch in every lane.

    Returns the workload, (servers, lanes), and the residual exponential at its end; its compensators; and the
    sum of the service times of those who joined.
    """
    words, replications, sampler = stream
    uniform, shift = uniform_pair(words, replications, jnp.uint32(0))
    level, zero = None if within is None else demand.curve.cumulative(within), jnp.zeros_like(residual)

    def block(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        numbers = carry[1] + jnp.arange(_BLOCK, dtype=jnp.uint32)
        positions = shift + (numbers % 2**12).astype(float)[:, None] * _GOLDEN
        inputs = (*draws(words, sampler, replications, numbers), positions - jnp.floor(positions))
        return _scan(demand, level, carry[0], inputs), carry[1] + _BLOCK

    exponential = jnp.where(residual < 0, -log(uniform), residual)
    nothing = Compensators(zero, zero, None if level is None else zero)
    start = (
        _StretchState(workload, zero + length, exponential, nothing, zero, zero + ~is_closed),
        jnp.uint32(1),
    )
    lanes, _ = lax.while_loop(
        lambda carry: jnp.any(carry[0].joins > 0), block, varying(start, axes_of(start))
    )

    def finish(workload: Array, left: Array, position: Array) -> Compensators:
        used = jnp.where(is_closed, 0, implied_exponential(demand, workload, left))
        return compensators_of(demand, workload, used, position, level)

    last = jax.vmap(finish, in_axes=-1)(lanes.workload, lanes.left, shift)
    compensators = jax.tree.map(jnp.add, lanes.compensators, last)
    return drain(lanes.workload, lanes.left), lanes.exponential - last.joined, compensators, lanes.services


class _StretchState(NamedTuple):
    """Where one lane stands within a stretch, just after the last customer joined."""

    workload: Array
    left: Array  # the time until the stretch ends
    exponential: Array  # the next customer's
    compensators: Compensators
    services: Array
    joins: Array  # 1 if a customer joined in the last step, and 0 once the lane has reached the end


def _scan(demand: Demand, level: Array | None, lanes: _StretchState, inputs: Any) -> _StretchState:
    """Serves one block of customers in each lane that has not yet reached the end of the stretch."""

    def serve(lane: _StretchState, following: Array, service: Array, position: Array) -> _StretchState:
        customer = step(demand, lane.workload, lane.exponential, service)
        compensators = jax.tree.map(
            jnp.add,
            lane.compensators,
            compensators_of(demand, lane.workload, lane.exponential, position, level),
        )
        joins = customer.interarrival < lane.left
        left = lane.left - customer.interarrival
        after = _StretchState(
            customer.workload, left, following, compensators, lane.services + service, lane.joins
        )
        return jax.tree.map(lambda new, old: jnp.where(joins, new, old), after, lane)._replace(
            joins=joins.astype(float)
        )

    serve_all = jax.vmap(serve, in_axes=-1, out_axes=-1)
    return scan_flat(lambda lanes, x: serve_all(lanes, *x), lanes, inputs)
