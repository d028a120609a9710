"""Long runs of the step in constant memory: draws in cache-sized blocks, and a scan over each block."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqueue._model.price import Price, climbs, entries, knots, shares, steepness
from jaxqueue._model.service.law import Sampler, Service
from jaxqueue._numerics.cpu import as_kernel, scan_flat, stored
from jaxqueue._numerics.elementary import log
from jaxqueue._numerics.uniforms import uniform_pair
from jaxqueue._simulation.step import Demand, step, wait_chance

BLOCK = 256  # a run covers whole blocks of customers, and counts those that it is asked to
MOST_CUSTOMERS = 4 * 10**9  # in one replication, since a customer's number has 32 bits


class Totals(NamedTuple):
    """Sums over customers. What a caller does not need is None, and costs nothing."""

    time: Array
    wait: Array
    payment: Array | None = None  # under a tariff
    idle_chance: Array | None = None  # for the conditional estimator
    prompt_chance: Array | None = None  # of waiting at most `within`
    trend: Array | None = None  # each wait, times its customer's distance from the middle of those counted
    deterred: Array | None = None  # ∫ (1 - H(wait) / H(0)) dt: the compensator of balking, as a time
    busy: Array | None = None  # the time for which servers were busy, summed over them
    watched: Array | None = None  # the time over which that was measured, if it is not `time`
    joined: Array | None = None  # under a timetable, which sums over cycles: the customers
    work: Array | None = None  # and what the servers have left to do at the end, less that at the start


class Span(NamedTuple):
    """Customers by number: simulate `blocks` blocks from `start`, and count from `first` up to `stop`."""

    start: Any
    blocks: Any
    first: Any
    stop: Any


def draws(words: Array, sampler: Sampler, replications: Array, customers: Array) -> tuple[Array, Array]:
    """The unit exponential and the service time of each customer in each replication, in that order."""
    arrival, service = uniform_pair(words, replications, customers[:, None])
    return -log(arrival), sampler(service)


def run(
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
) -> tuple[Array, Totals]:
    """Advance each replication from its `workload`, (servers, replications), and sum what happens.

    If `span.blocks` is a Python integer the run can be differentiated in reverse, in memory that grows
    by a few numbers a block. If it is traced, one compilation serves any length, on the tuned kernel.
    """
    sampler, tariff, zero = service.sampler(), price if knots(price) else None, jnp.zeros_like(workload[0])
    idle, prompt = demand.curve.origin, None if within is None else demand.curve.cumulative(within)
    levels = (idle if conditional else None, prompt)
    nothing = Totals(zero, zero, *(None if x is None else zero for x in (tariff, *levels)))
    fixed = isinstance(span.blocks, int)
    # Adding up each server's busy time would slow a batch by a tenth or more, so that goes block by block.
    nothing = nothing._replace(busy=zero) if fixed else nothing._replace(watched=zero)
    scan = _scan if fixed else _tuned_scan
    parts = 1 if replications.size <= 64 else 4  # keeps a wide batch's draws small
    size = BLOCK // parts

    def block(workload: Array, index: Array) -> tuple[Array, Totals]:
        customers = _unsigned(span.start) + _unsigned(index) * size + jnp.arange(size, dtype=jnp.uint32)
        counted = (customers >= _unsigned(span.first)) & (customers < _unsigned(span.stop))
        (exponentials, services), weights = (
            draws(words, sampler, replications, customers),
            counted.astype(float),
        )
        carry = (workload, nothing, tariff and climbs(tariff, lax.stop_gradient(zero)))
        inputs = (exponentials, services, weights)
        after, totals, climbed = scan(demand, lax.stop_gradient(tariff), levels, carry, inputs)
        # An empty queue would have used up these exponentials in less time. The rest went to balking.
        unhindered = demand.empty_gap * jnp.sum(weights[:, None] * exponentials, axis=0)
        totals = totals._replace(deterred=totals.time - unhindered)
        if totals.payment is not None:
            paid = entries(tariff)[:, None] * shares(climbed, jnp.sum(counted, dtype=float))
            totals = totals._replace(payment=totals.payment + jnp.sum(paid, axis=0))
        if fixed:
            return after, totals
        done = jnp.sum(services, axis=0) - jnp.sum(after - workload, axis=0)
        is_watched = _is_past_warmup(customers[0], span)
        busy, watched = lax.stop_gradient(jax.tree.map(lambda x: is_watched * x, (done, totals.watched)))
        return after, totals._replace(
            trend=totals.wait * _distance(customers, span),
            deterred=lax.stop_gradient(totals.deterred),
            busy=busy,
            watched=watched,
        )

    # Summing each block apart keeps float32 accurate.
    if fixed:
        workload, totals = lax.scan(jax.checkpoint(block), workload, jnp.arange(span.blocks * parts))
        return workload, jax.tree.map(lambda x: jnp.sum(x, axis=0), totals)

    def add_block(index: Array, carry: tuple[Array, Totals]) -> tuple[Array, Totals]:
        workload, totals = block(carry[0], index)
        return workload, jax.tree.map(jnp.add, carry[1], totals)

    start = nothing._replace(trend=zero, deterred=zero, busy=zero)
    return lax.fori_loop(0, span.blocks * parts, add_block, (workload, start))


def _unsigned(number: Array | int) -> Array:
    return jnp.asarray(number, jnp.uint32)


def _is_past_warmup(customer: Array, span: Span) -> Array:
    """Whether this customer's block begins after the warm-up, or is the last and so must do."""
    begins = customer - customer % BLOCK
    return (begins >= _unsigned(span.first)) | (_unsigned(span.stop) - begins <= BLOCK)


def _distance(customers: Array, span: Span) -> Array:
    """From the middle of all the counted customers to the middle of those among these."""
    first, last = _unsigned(span.first), _unsigned(span.stop) - 1
    low, high = jnp.clip(customers[0], first, last), jnp.clip(customers[-1], first, last)
    return ((low - first).astype(float) - (last - high).astype(float)) / 2


def _scan(demand: Demand, tariff: Any, levels: Any, carry: Any, inputs: Any) -> tuple[Array, Totals, Any]:
    def serve(workload: Array, exponential: Array, service: Array) -> tuple[Array, Totals]:
        customer = step(demand, workload, exponential, service)
        chances = jax.tree.map(lambda level: wait_chance(demand, workload, level), levels)
        busy = None if carry[1].busy is None else jnp.sum(jnp.minimum(workload, customer.interarrival))
        return customer.workload, Totals(customer.interarrival, customer.wait, None, *chances)._replace(
            busy=busy
        )

    def serve_all(carry: tuple[Array, Totals, Any], row: tuple[Array, Array, Array]) -> tuple:
        (workload, totals, climbed), (*drawn, weight) = carry, row
        workload, terms = jax.vmap(serve, in_axes=(-1, 0, 0), out_axes=(-1, 0))(workload, *drawn)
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
