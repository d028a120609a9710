"""The step through a stretch of time in which the demand is constant, as one period of a timetable is.

A customer may cross the stretch's end as a parameter moves, so counts of customers jump. Their expectations
given the path, the *compensators*, do not: the stretch sums those.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqueue._model.line import servers_work
from jaxqueue._model.price import Price, entries, knots, one_for_all, steepness
from jaxqueue._model.service.law import Sampler
from jaxqueue._numerics.cpu import call_as_kernel, scan_flat, stored
from jaxqueue._numerics.elementary import log
from jaxqueue._numerics.forward import tangent_of
from jaxqueue._numerics.uniforms import uniform_pair
from jaxqueue._numerics.varying import while_loop
from jaxqueue._simulation.controls import StretchControls
from jaxqueue._simulation.step import (
    Demand,
    Path,
    drain,
    draws,
    exponential_until,
    implied_exponential,
    lindley,
    overflow,
    rewards_over,
    step,
)
from jaxqueue._simulation.sums import Totals

FRESH = -1.0  # in place of a residual: draw a new exponential
_SMALL = 1024  # servers × lanes up to which a loop costs more to dispatch than to compute
_GOLDEN = (math.sqrt(5) - 1) / 2


class CarriedState(NamedTuple):
    """What each lane carries from one stretch into the next."""

    workload: Array  # (servers or places, lanes)
    residual: Array  # what is left of each lane's unit exponential, or FRESH


class Compensators(NamedTuple):
    """Integrals of the joining rate: alone, times the wait, up to the wait `within`, and times rewards."""

    joined: Array
    wait: Array
    prompt: Array | None
    rewards: dict[str, Array]  # and any other totals, such as a tariff's payments, by name


class DrawSource(NamedTuple):
    """Where a stretch gets its draws."""

    words: Array
    replications: Array
    sampler: Sampler
    block: int = 3
    """How many it takes at a time, between looks at whether every lane has reached the end."""
    mean_service: Any = None
    """The mean of its service times, if control variates are wanted."""


class _Integrands(NamedTuple):
    """What the optional compensators need: the level for `within`, the tariff and the horizon."""

    prompt_level: Array | None  # the curve's `cumulative(within)`
    tariff: Price
    beyond: Array | None  # the time from the stretch's end to the horizon


@jax.jit
def _compensators(
    demand: Demand, of: _Integrands, workload: Array, left: Array, gap: Path, used: Array, position: Array
) -> Compensators:
    """Returns the compensators over a `gap` between customers, which takes `used` of a unit exponential.

    The wait, and a tariff's price, are continuous. So they are taken at a uniformly random `position` along
    the way, which is faster than reading a table. The gap begins when the stretch has the time `left`.
    """
    wait, prompt = step(demand, workload, used * position, jnp.zeros(())).wait, None
    if of.prompt_level is not None:
        late = exponential_until(demand, workload, of.prompt_level)
        prompt = jnp.where(used > late, used - late, 0)
    others = rewards_over(demand, workload, gap.wait, gap.interarrival)
    if of.tariff:
        others["payment"] = used * stored(_tariff_at(of.tariff, wait))
    if of.beyond is not None:  # all who join in this gap and wait would start at the same time
        others["overhang"] = used * drain(demand.quoted(workload), left + of.beyond)
    if (overflowed := overflow(demand.room, workload, gap.interarrival)) is not None:
        others["overflow"] = jnp.where(gap.interarrival < left, overflowed, 0)
    return Compensators(used, used * wait, prompt, others)


def _tariff_at(tariff: Price, wait: Array) -> Array:
    """Returns the tariff's price at this wait, by arithmetic. A lookup would take a read for each tangent."""
    fixed, prices = lax.stop_gradient(wait), entries(tariff)
    price = prices[0] + stored(steepness(lax.stop_gradient(tariff), fixed)) * (wait - fixed)
    for k, (low, high) in enumerate(itertools.pairwise(knots(tariff))):
        price += (prices[k + 1] - prices[k]) * stored(jnp.clip((fixed - low) * (1 / (high - low)), 0, 1))
    return price


def serve_stretch(
    demand: Demand,
    is_closed: Array,
    price: Price,
    length: Array,
    within: Array | None,
    source: DrawSource,
    before: CarriedState,
    beyond: Array | None,
    is_lengthened: Array | None = None,
) -> tuple[CarriedState, Totals]:
    """Serves one stretch in every lane, and returns the state at its end and its totals.

    `price` may be None if the demand has a table of it. `beyond` is the time from the stretch's end to any
    horizon. If the stretch `is_lengthened`, its end moves with
    the last customer who joined in it, and so the total of the time has a derivative.
    """
    words, replications, sampler, size, mean_service = source
    uniform, shift = uniform_pair(words, replications, jnp.uint32(0))
    level, zero = None if within is None else demand.curve.cumulative(within), jnp.zeros_like(before.residual)

    of = _Integrands(level, price if knots(price) else None, beyond)

    def block(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        numbers = carry[1] + jnp.arange(size, dtype=jnp.uint32)
        positions = shift + (numbers % 2**12).astype(float)[:, None] * _GOLDEN
        inputs = (*draws(words, sampler, replications, numbers), positions - jnp.floor(positions))
        return _scan(demand, of, mean_service, carry[0], inputs), carry[1] + size

    exponential = jnp.where(before.residual < 0, -log(uniform), before.residual)
    nothing = _no_compensators(zero, demand, within, price, beyond is not None)
    seen = None if mean_service is None else StretchControls(zero, zero, zero, zero)
    start = _StretchState(before.workload, zero + length, exponential, nothing, zero, zero + ~is_closed, seen)
    lanes, _ = while_loop(lambda carry: jnp.any(carry[0].joins > 0), block, (start, jnp.uint32(1)))
    left, time = lanes.left, zero + length
    if is_lengthened is not None:
        delay = jnp.where(is_lengthened, -tangent_of(left), 0)
        left, time = left + delay, time + delay

    def finish(workload: Array, left: Array, position: Array) -> Compensators:
        gap, used = (
            Path(left, drain(demand.quoted(workload), left), workload),
            implied_exponential(demand, workload, left),
        )
        found = _compensators(demand, of, workload, left, gap, jnp.where(is_closed, 0, used), position)
        return found._replace(rewards=jax.tree.map(lambda x: jnp.where(is_closed, 0, x), found.rewards))

    last = jax.vmap(finish, in_axes=-1)(lanes.workload, left, shift)
    after = CarriedState(drain(lanes.workload, left), lanes.exponential - last.joined)
    compensators = jax.tree.map(jnp.add, lanes.compensators, last)
    work = jnp.sum(servers_work(after.workload - before.workload, demand.room), axis=0)
    totals = _totals(compensators, price, time, lanes.services - work, lax.stop_gradient(work))
    if (seen := lanes.seen) is None:
        return after, totals
    controls = seen._replace(joined=seen.joined - totals.joined, wait=seen.wait - totals.wait)
    return after, totals._replace(controls=lax.stop_gradient(jnp.stack(controls)))


def no_totals(
    zero: Array, demand: Any, within: Array | None, price: Price, has_horizon: bool, has_controls: bool
) -> Totals:
    """Returns totals like those of `serve_stretch`, all of which are this `zero`."""
    totals = _totals(_no_compensators(zero, demand, within, price, has_horizon), price, zero, zero, zero)
    controls = jnp.stack([zero] * len(StretchControls._fields)) if has_controls else None
    return jax.tree.map(lambda _: zero, totals)._replace(controls=controls)


def _no_compensators(
    zero: Array, demand: Any, within: Array | None, price: Price, has_horizon: bool
) -> Compensators:
    line = demand.line
    wanted = {"payment": knots(price), "overhang": has_horizon, "overflow": line and line.room.may_overflow}
    names = [*(demand.rewards or ()), *(name for name, is_wanted in wanted.items() if is_wanted)]
    return Compensators(zero, zero, None if within is None else zero, dict.fromkeys(names, zero))


def _totals(compensators: Compensators, price: Price, time: Array, busy: Array, work: Array) -> Totals:
    joined, wait, prompt, rewards = compensators
    payment = None if one_for_all(price) is None else price * joined
    return Totals(time, wait, payment, prompt_chance=prompt, busy=busy, joined=joined, work=work)._replace(
        **rewards
    )


def as_kernel_if_small(run: Callable[[], Any], carried: CarriedState) -> Any:
    """Returns `run()`, compiled as one native function if the state is small enough for that to be faster."""
    return call_as_kernel(run) if carried.workload.size <= _SMALL else run()


class _StretchState(NamedTuple):
    """Where one lane stands within a stretch, just after the last customer joined."""

    workload: Array
    left: Array  # the time until the stretch ends
    exponential: Array  # the next customer's
    compensators: Compensators
    services: Array
    joins: Array  # 1 if a customer joined in the last step, and 0 once the lane has reached the end
    seen: StretchControls | None  # the customers' own sums, before their compensators are taken off


@jax.jit  # since the loops around it are traced several times as they are differentiated
def _scan(
    demand: Demand, of: _Integrands, mean_service: Any, lanes: _StretchState, inputs: Any
) -> _StretchState:
    """Serves one block of customers in each lane that has not yet reached the end of the stretch."""

    def arrival(workload: Array, left: Array, exponential: Array, position: Array) -> tuple:
        customer = step(demand, workload, exponential, jnp.zeros(()))
        return *customer[:2], _compensators(demand, of, workload, left, customer, exponential, position)

    def serve(lanes: _StretchState, row: tuple[Array, Array, Array]) -> _StretchState:
        following, service, position = row
        interarrival, wait, terms = jax.vmap(arrival, in_axes=-1)(*lanes[:3], position)
        joins, seen = interarrival < lanes.left, None
        if lanes.seen:
            own = StretchControls(1.0, service - mean_service, wait, (service - mean_service) * wait)
            seen = jax.tree.map(jnp.add, lanes.seen, lax.stop_gradient(own))
        after = _StretchState(
            workload=lindley(lanes.workload, interarrival, wait + service),
            left=lanes.left - interarrival,
            exponential=following,
            compensators=jax.tree.map(jnp.add, lanes.compensators, terms),
            services=lanes.services + service,
            joins=lanes.joins,
            seen=seen,
        )
        kept = jax.tree.map(lambda new, old: jnp.where(joins, new, old), after, lanes)
        return kept._replace(joins=joins.astype(float))

    return scan_flat(serve, lanes, inputs)
