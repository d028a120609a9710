"""Long runs of the step in constant memory: draws in cache-sized blocks, and a scan over each block."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqueue._model.line import servers_work
from jaxqueue._model.price import Price, climbs, entries, knots, shares, steepness
from jaxqueue._model.service.law import Service
from jaxqueue._numerics.cpu import as_kernel, scan_flat, stored
from jaxqueue._simulation.controls import (
    DrawControls,
    ServiceMoments,
    StateControls,
    draw_controls,
    state_controls,
)
from jaxqueue._simulation.step import (
    Demand,
    draws,
    exponential_until,
    lindley,
    overflow,
    rewards_over,
    step,
    wait_chance,
)
from jaxqueue._simulation.sums import Totals

BLOCK = 256  # a run covers whole blocks of customers, and counts those that it is asked to


class Span(NamedTuple):
    """Customers by number: simulate `blocks` blocks from `start`, and count from `first` up to `stop`."""

    start: Any
    blocks: Any
    first: Any
    stop: Any


def serve_span(
    demand: Demand,
    service: Service,
    price: Price,
    words: Array,
    replications: Array,
    workload: Array,
    span: Span,
    *,
    conditional: bool = False,
    within: Array | None = None,
    moments: ServiceMoments | None = None,
) -> tuple[Array, Totals]:
    """Returns the workload after the span, with a column for each replication; and the span's totals.

    If `span.blocks` is a Python integer, as in the pure functions, the run can be differentiated in reverse,
    in memory that grows by a few numbers a block. If it is traced, as for `simulate`, one compilation serves
    any length, on the tuned kernel. With the service law's `moments`, the totals have control variates.
    """
    is_pure, sampler, zero = isinstance(span.blocks, int), service.sampler(), jnp.zeros_like(workload[0])
    tariff = price if knots(price) else None
    idle_level = demand.curve.origin if conditional or moments else None
    prompt_level = None if within is None else demand.curve.cumulative(within)
    nothing = Totals(zero, zero, *(None if x is None else zero for x in (tariff, idle_level, prompt_level)))
    nothing = nothing._replace(
        **dict.fromkeys(demand.rewards or {}, zero), overflow=overflow(demand.room, zero[None], zero)
    )
    # Adding up each server's busy time would slow a batch by a tenth or more, so there it goes by the block.
    nothing = nothing._replace(busy=zero) if is_pure else nothing._replace(watched=zero)
    if moments:
        nothing = nothing._replace(controls=StateControls(*[zero] * len(StateControls._fields)))
    scan = _scan if is_pure else _tuned_scan
    parts = 1 if replications.size <= 64 else 4  # keeps a wide batch's draws small
    size = BLOCK // parts

    def block(workload: Array, index: Array) -> tuple[Array, Totals]:
        customers = _unsigned(span.start) + _unsigned(index) * size + jnp.arange(size, dtype=jnp.uint32)
        counted = (customers >= _unsigned(span.first)) & (customers < _unsigned(span.stop))
        exponentials, services = draws(words, sampler, replications, customers)
        weights = counted.astype(float)
        after, totals, climbed = scan(
            demand,
            lax.stop_gradient(tariff),
            (idle_level, prompt_level),
            moments,
            (workload, nothing, tariff and climbs(tariff, lax.stop_gradient(zero))),
            (exponentials, services, weights),
        )
        # An empty queue would have used up these exponentials in less time. The rest went to balking.
        expected = _weighted_sum(weights, exponentials)
        deterred = totals.time - demand.empty_gap * expected
        totals = totals._replace(deterred=deterred, expected=expected if demand.rewards else None)
        if moments:
            of_draws = draw_controls(moments, exponentials, services, weights)
            totals = totals._replace(controls=(of_draws, totals.controls))
        if totals.payment is not None:
            paid = entries(tariff)[:, None] * shares(climbed, jnp.sum(counted, dtype=float))
            totals = totals._replace(payment=totals.payment + jnp.sum(paid, axis=0))
        if totals.watched is None:  # as in the pure functions, which add up the busy time in the scan
            return after, totals
        is_watched = _is_past_warmup(customers, span).astype(float)
        passed_on = jnp.sum(servers_work(after - workload, demand.room), axis=0)
        done = _weighted_sum(is_watched, services) - is_watched[0] * passed_on
        busy, watched = lax.stop_gradient((done, is_watched[0] * totals.watched))
        trend, deterred = totals.wait * _distance(customers, span), lax.stop_gradient(totals.deterred)
        return after, totals._replace(trend=trend, deterred=deterred, busy=busy, watched=watched)

    # Summing each block apart keeps float32 accurate.
    if is_pure:
        workload, totals = lax.scan(jax.checkpoint(block), workload, jnp.arange(span.blocks * parts))
        return workload, jax.tree.map(lambda x: jnp.sum(x, axis=0), totals)

    def add_block(index: Array, carry: tuple[Array, Totals]) -> tuple[Array, Totals]:
        workload, totals = block(carry[0], index)
        return workload, jax.tree.map(jnp.add, carry[1], totals)

    start = nothing._replace(trend=zero, deterred=zero, busy=zero, expected=zero if demand.rewards else None)
    if moments:
        start = start._replace(controls=(DrawControls(*[zero] * len(DrawControls._fields)), start.controls))
    workload, totals = lax.fori_loop(0, span.blocks * parts, add_block, (workload, start))
    return workload, totals._replace(controls=totals.controls and jnp.stack(jax.tree.leaves(totals.controls)))


def _weighted_sum(weights: Array, draws: Array) -> Array:
    """Returns each replication's weighted sum of a block's draws. As a product it is faster than a sum."""
    return jnp.dot(weights, draws, precision="highest")


def _unsigned(number: Array | int) -> Array:
    return jnp.asarray(number, jnp.uint32)


def _is_past_warmup(customers: Array, span: Span) -> Array:
    """Returns whether each customer's block of draws begins after the warm-up, or is the last block."""
    begins = customers - customers % BLOCK
    return (begins >= _unsigned(span.first)) | (_unsigned(span.stop) - begins <= BLOCK)


def _distance(customers: Array, span: Span) -> Array:
    """Returns the middle number of the counted customers in this block, less that of all counted ones."""
    first, last = _unsigned(span.first), _unsigned(span.stop) - 1
    low, high = jnp.clip(customers[0], first, last), jnp.clip(customers[-1], first, last)
    return ((low - first).astype(float) - (last - high).astype(float)) / 2


def _scan(
    demand: Demand, tariff: Any, levels: Any, moments: ServiceMoments | None, carry: Any, inputs: Any
) -> tuple[Array, Totals, Any]:
    """Runs a block of customers through every lane, and returns the new `carry`.

    The `carry` is the workload, the totals, and under a tariff the sum of the waits' `climbs`. The `inputs`
    are each customer's exponential, service time and weight, which is 1 if they count in the totals and
    otherwise 0. `levels` are the curve's values at no wait and at the service level's wait, each None if not
    needed.
    """

    def serve(workload: Array, exponential: Array, service: Array) -> Totals:
        customer = step(demand, workload, exponential, service)
        chances = jax.tree.map(lambda level: wait_chance(demand, workload, level), levels)
        work = servers_work(workload, demand.room)
        busy = None if carry[1].busy is None else jnp.sum(jnp.minimum(work, customer.interarrival))
        terms = Totals(customer.interarrival, customer.wait, None, *chances)
        rewards = rewards_over(demand, workload, customer.wait, customer.interarrival)
        overflowed = overflow(demand.room, workload, customer.interarrival)
        if moments:
            backlog = (exponential_until(demand, workload, levels[0]), chances[0])
            controls = state_controls(demand, moments, workload, customer, (exponential, service), backlog)
            terms = terms._replace(controls=controls)
        return terms._replace(busy=busy, overflow=overflowed, **rewards)

    def serve_all(carry: tuple[Array, Totals, Any], row: tuple[Array, Array, Array]) -> tuple:
        (workload, totals, climbed), (*drawn, weight) = carry, row
        terms = jax.vmap(serve, in_axes=-1)(workload, *drawn)
        workload = lindley(workload, terms.time, terms.wait + drawn[1])
        # Payments follow from the summed climbs, so all that is left is how they move with the wait.
        if tariff:
            wait = lax.stop_gradient(terms.wait)
            terms = terms._replace(payment=stored(steepness(tariff, wait)) * (terms.wait - wait))
            climbed += weight * climbs(tariff, wait)
        watched = None if totals.watched is None else totals.watched + lax.stop_gradient(terms.time)
        totals = jax.tree.map(lambda total, term: total + weight * term, totals._replace(watched=None), terms)
        return workload, totals._replace(watched=watched), climbed

    return scan_flat(serve_all, carry, inputs)


_tuned_scan = as_kernel(_scan)
