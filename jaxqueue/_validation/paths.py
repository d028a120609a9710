"""Derivatives of one path's sums by four routes, and what the paths show about the paper's assumptions."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqueue._model.curves import along_waits
from jaxqueue._model.price import Price, entries, quote, with_entries
from jaxqueue._model.queue import Queue
from jaxqueue._numerics.cpu import host_jit
from jaxqueue._simulation.scan import draws
from jaxqueue._simulation.step import Path, demand_at, exponential_behind, scan_path

NUDGE = 1e-4  # of the price, in a central difference
_INVERTED = 100  # customers on whom a closed form is checked


class Evidence(NamedTuple):
    """Of one replication. Sums are of (interarrival, wait, payment); derivatives add an axis of prices."""

    sums: Any
    forward: Any
    reverse: Any
    difference: Any
    weighted_score: Any  # Σ term·score + the payment's own derivative, for both kinds of score
    score: Any
    d_interarrival: Any  # each customer's, as all prices rise together
    d_wait: Any
    waits: Any  # the first customers', and the wait on offer just after they joined
    distance: Any  # from a coupled queue that starts full, after each customer of the warm-up


def nudges(price: Price) -> Array:
    numbers = jnp.atleast_1d(entries(price))
    return NUDGE * jnp.where(numbers > 0, numbers, 1e-2)


def _gather(
    queue: Queue, price: Price, words: Array, replications: Array, customers: int, warmup: int, lanes: int
) -> tuple[Evidence, tuple[Array, ...]]:
    """The evidence of each replication, and the draws behind it."""
    numbers = jnp.arange(warmup + customers, dtype=jnp.uint32)
    drawn = tuple(x.T for x in draws(words, queue.service.sampler(), replications, numbers))
    one = functools.partial(_evidence, queue, price, warmup)
    return lax.map(lambda pair: one(*pair), drawn, batch_size=lanes), drawn


gather = host_jit(_gather, "customers", "warmup", "lanes")


def _evidence(queue: Queue, price: Price, warmup: int, exponentials: Array, services: Array) -> Evidence:
    numbers, empty = jnp.atleast_1d(entries(price)), jnp.zeros(queue.servers)

    def priced(numbers: Array) -> Price:
        return with_entries(price, numbers.reshape(jnp.shape(entries(price))))

    def simulate(numbers: Array, workload: Array = empty) -> Path:
        return scan_path(
            demand_at(queue.joining, priced(numbers), queue.arrival_rate), workload, exponentials, services
        )

    def terms_of(path: Path, numbers: Array) -> Array:
        payments = jnp.broadcast_to(quote(priced(numbers), path.wait), path.wait.shape)
        return jnp.stack([path.interarrival, path.wait, payments])[:, warmup:]

    def terms(numbers: Array) -> Array:
        return terms_of(simulate(numbers), numbers)

    # One compilation of the scan serves the path, its coupled twin and both sides of each difference.
    shifts = jnp.diag(nudges(price))
    trials = numbers + jnp.concatenate([jnp.zeros((2, numbers.size)), shifts, -shifts])
    starts = jnp.zeros((len(trials), queue.servers)).at[1].set(5 * queue.service.mean)
    paths = jax.vmap(simulate)(trials, starts)
    path = jax.tree.map(lambda x: x[0], paths)
    sums = jax.vmap(terms_of)(paths, trials).sum(axis=-1)
    above, below = jnp.split(sums[2:], 2)

    forward = jax.jacfwd(terms)(numbers)
    scores = _scores(queue, priced, numbers, path, services, lag=max(warmup // 2, 1))[:, warmup:]
    explicit = jax.jacfwd(lambda numbers: terms_of(path, numbers).sum(axis=-1))(numbers)
    return Evidence(
        sums=sums[0],
        forward=forward.sum(axis=1),
        reverse=jax.jacrev(lambda numbers: terms(numbers).sum(axis=-1))(numbers),
        difference=(above - below).T / (2 * nudges(price)),
        weighted_score=terms_of(path, numbers) @ scores + explicit,
        score=scores.sum(axis=1),
        d_interarrival=forward[0].sum(axis=-1),
        d_wait=forward[1].sum(axis=-1),
        waits=jnp.stack([path.wait, path.workload[:, 0]])[:, :_INVERTED],
        distance=jnp.abs(paths.workload[1] - path.workload)[:warmup].mean(axis=-1) / (5 * queue.service.mean),
    )


def _scores(
    queue: Queue, priced: Callable[[Array], Price], numbers: Array, path: Path, services: Array, lag: int
) -> Array:
    """For each customer, the summed scores of the arrivals that can have affected them.

    Those are the arrivals since someone last found the system empty or, where that is rare, the last
    `lag`. Both are given: cutting at whichever is nearer would be biased.
    """
    before = jnp.pad(path.workload[:-1, :1], ((1, 0), (0, 0)))

    def log_likelihoods(numbers: Array) -> Array:
        price = priced(numbers)
        demand = demand_at(queue.joining, price, queue.arrival_rate)
        exposure = jax.vmap(exponential_behind, in_axes=(None, 0, 0))(demand, before, path.interarrival)
        chance = along_waits(queue.joining, price)(path.wait)
        return jnp.log(jnp.where(chance > 0, chance, 1)) - exposure

    running = jnp.cumsum(jnp.pad(jax.jacfwd(log_likelihoods)(numbers), ((1, 0), (0, 0))), axis=0)
    index = jnp.arange(services.size)
    alone = path.workload.sum(axis=-1) <= services
    renewed = lax.cummax(jnp.pad(jnp.where(alone, index + 1, 0)[:-1], (1, 0)))
    return running[1:] - running[jnp.stack([renewed, jnp.maximum(index + 1 - lag, 0)])]
