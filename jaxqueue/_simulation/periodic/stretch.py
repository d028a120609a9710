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

FRESH = -1.0  # in place of a residual: draw a new exponential
_BLOCK = 3  # customers served between looks at whether every lane has reached the end
_GOLDEN = (math.sqrt(5) - 1) / 2


class Flows(NamedTuple):
    """Integrals of the joining rate over time: alone, times the wait, and while the wait is short enough."""

    joined: Array
    wait: Array
    prompt: Array | None


class Stream(NamedTuple):
    """Where a stretch gets its draws."""

    words: Array
    replications: Array
    sampler: Sampler


def flows_of(demand: Demand, workload: Array, used: Array, position: Array, level: Array | None) -> Flows:
    """While the wait drains from `workload` until this much of an exponential is `used`.

    The wait is taken at a uniformly random `position` along the way, which needs no second table of H.
    """
    wait = step(demand, workload, used * position, jnp.zeros(())).wait
    if level is None:
        return Flows(used, used * wait, None)
    late = (demand.curve.cumulative(workload[0]) - level) * (1 / demand.empty_gap)
    return Flows(used, used * wait, jnp.where(late > 0, jnp.where(used > late, used - late, 0), used))


def serve_stretch(
    demand: Demand,
    is_closed: Array,
    length: Array,
    within: Array | None,
    stream: Stream,
    workload: Array,
    residual: Array,
) -> tuple[Array, Array, Flows, Array]:
    """Serve one stretch in every lane.

    Returns the workload, (servers, lanes), and the rest of the exponential at its end; its flows; and the sum
    of the service times of those who joined.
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
    nothing = Flows(zero, zero, None if level is None else zero)
    start = (_Lane(workload, zero + length, exponential, nothing, zero, zero + ~is_closed), jnp.uint32(1))
    lanes, _ = lax.while_loop(
        lambda carry: jnp.any(carry[0].joins > 0), block, varying(start, axes_of(start))
    )

    def finish(workload: Array, left: Array, position: Array) -> Flows:
        used = jnp.where(is_closed, 0, implied_exponential(demand, workload, left))
        return flows_of(demand, workload, used, position, level)

    last = jax.vmap(finish, in_axes=-1)(lanes.workload, lanes.left, shift)
    flows = jax.tree.map(jnp.add, lanes.flows, last)
    return drain(lanes.workload, lanes.left), lanes.exponential - last.joined, flows, lanes.services


class _Lane(NamedTuple):
    workload: Array
    left: Array  # of the stretch, when the last customer joined
    exponential: Array  # of the next
    flows: Flows
    services: Array
    joins: Array  # 1 if the last step did, and 0 once the lane has reached the end


def _scan(demand: Demand, level: Array | None, lanes: _Lane, inputs: Any) -> _Lane:
    def serve(lane: _Lane, following: Array, service: Array, position: Array) -> _Lane:
        customer = step(demand, lane.workload, lane.exponential, service)
        flows = jax.tree.map(
            jnp.add, lane.flows, flows_of(demand, lane.workload, lane.exponential, position, level)
        )
        joins = customer.interarrival < lane.left
        left = lane.left - customer.interarrival
        after = _Lane(customer.workload, left, following, flows, lane.services + service, lane.joins)
        return jax.tree.map(lambda new, old: jnp.where(joins, new, old), after, lane)._replace(
            joins=joins.astype(float)
        )

    serve_all = jax.vmap(serve, in_axes=-1, out_axes=-1)
    return scan_flat(lambda lanes, x: serve_all(lanes, *x), lanes, inputs)
