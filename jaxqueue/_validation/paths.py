"""Derivatives of one path's sums by four routes, and what the paths show about the paper's assumptions."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._model.joining.curves import Curve, TabulatedCurve
from jaxqueue._model.line import Room, chances_in_line, line_of, with_empty_places
from jaxqueue._model.price import Price, quote
from jaxqueue._model.queue import Queue
from jaxqueue._model.variable import Variable
from jaxqueue._numerics.elementary import log
from jaxqueue._numerics.host import host_jit
from jaxqueue._numerics.mesh import Mesh
from jaxqueue._numerics.uniforms import uniform_pair
from jaxqueue._simulation.steady.kernel import constants_of
from jaxqueue._simulation.step import Demand, Path, demand_at, implied_exponential, overflow, scan_path
from jaxqueue._simulation.sums import QueueConstants

_NUDGE = 1e-4  # of the variable, in a central difference
_INVERTED = 100  # customers on whom a closed form is checked


class Evidence(NamedTuple):
    """What one replication shows. Its sums are of the interarrival times, the waits and the payments.

    `forward`, `reverse` and `difference` are their derivatives by those routes, with a last axis for the
    variable.
    """

    sums: Any
    forward: Any
    reverse: Any
    difference: Any
    weighted_score: Any  # Σ term·score + the payment's own derivative, for both kinds of score
    score: Any
    d_interarrival: Any  # each customer's, as all of the variable's numbers rise together
    d_wait: Any
    waits: Any  # the first customers', and the wait on offer just after they joined
    distance: Any  # from a coupled queue that starts full, after each customer of the warm-up
    overflow: Any  # for each customer, whether they joined a full room


class PathSetting(NamedTuple):
    """The sizes and choices for which a check is compiled."""

    variable: Variable
    customers: int
    warmup: int
    lanes: int
    has_scores: bool  # whether the likelihood ratio applies
    room: Room | None


class _PathModel(NamedTuple):
    demand: Demand
    price: Price
    queue: Queue


class _MovedTable(Curve):
    """A table to first order in a `change` of the variable.

    Reverse mode sums into that change at each reading. It would otherwise carry a whole table for each lane.
    """

    table: Curve
    slopes: Curve  # with a last axis like the change's
    change: Array

    def cumulative(self, wait: Array) -> Array:
        return self._read(TabulatedCurve.cumulative, wait)

    def inverse(self, level: Array) -> Array:
        return self._read(TabulatedCurve.inverse, level)

    def _read(self, method: Callable[..., Array], x: Array) -> Array:
        def along(slopes: Curve) -> Array:
            return jax.jvp(lambda table: method(table, fixed), (self.table,), (slopes,))[1]

        fixed = lax.stop_gradient(x)
        value, slope = jax.jvp(functools.partial(method, self.table), (fixed,), (jnp.ones_like(x),))
        return value + slope * (x - fixed) + jax.vmap(along, in_axes=-1)(self.slopes) @ self.change


def trial_values(value: np.ndarray) -> np.ndarray:
    """Returns the variable's values for the path, a coupled path, and both sides of each difference."""
    numbers = np.atleast_1d(value).astype(float)
    shifts = np.diag(_NUDGE * np.where(numbers == 0, 1e-2, np.abs(numbers)))
    return numbers + np.concatenate([np.zeros((2, numbers.size)), shifts, -shifts])


def _gather(
    queue: Queue,
    price: Price,
    trials: Array,
    meshes: Mesh | None,
    words: Array,
    replications: Array,
    plan: PathSetting,
) -> tuple[Evidence, tuple[Array, Array], tuple[QueueConstants, QueueConstants]]:
    """Returns each replication's evidence, its draws, and the model's constants with derivatives.

    `meshes` has one for each of `trials`, since H's jumps move with the variable.
    """
    shape = jnp.shape(plan.variable.value(queue, price))

    def put(numbers: Array) -> tuple[Queue, Price]:
        return plan.variable.put(queue, price, numbers.reshape(shape))

    def tabulated(numbers: Array, mesh: Mesh | None) -> tuple[Demand, Price]:
        moved, charged = put(numbers)
        line = line_of(moved.joining, charged, plan.room)
        return demand_at(moved.joining.curve(charged, mesh), moved.arrival_rate, None, line), charged

    built, slopes = jax.vmap(lambda *at: (tabulated(*at), jax.jacfwd(tabulated)(*at)))(trials, meshes)
    models = _PathModel(built[0], built[1], jax.vmap(put)(trials)[0])

    def linear(change: Array, for_reverse: bool = False) -> _PathModel:
        """Returns the model to first order in the variable, so that H is tabulated once for all routes."""
        demand, charged = jax.tree.map(lambda x, slope: x[0] + slope[0] @ change, built, slopes)
        if for_reverse and isinstance(curve := demand.curve, TabulatedCurve):
            table, slope = jax.tree.map(lambda x: x[0], (built[0].curve, slopes[0].curve))
            demand = demand._replace(curve=_MovedTable(curve.at_zero, curve.origin, table, slope, change))
        return _PathModel(demand, charged, put(trials[0] + change)[0])

    def constants(change: Array) -> QueueConstants:
        demand, charged, moved = linear(change.reshape(-1))
        return constants_of(moved, charged, demand)

    numbers = jnp.arange(plan.warmup + plan.customers, dtype=jnp.uint32)
    arrivals, survivals = uniform_pair(words, replications[:, None], numbers)
    drawn = (-log(arrivals), queue.service.sampler()(survivals))
    one = functools.partial(_evidence, plan, models, linear, trials)
    evidence = lax.map(lambda own: one(*own), (*drawn, survivals), batch_size=plan.lanes)
    return evidence, drawn, (constants(jnp.zeros(shape)), jax.jacfwd(constants)(jnp.zeros(shape)))


gather, gather_briefly = host_jit(_gather, "plan"), host_jit(_gather, "plan", brief=True)


def _evidence(
    plan: PathSetting,
    models: _PathModel,
    linear: Callable[..., _PathModel],
    trials: Array,
    exponentials: Array,
    services: Array,
    survivals: Array,
) -> Evidence:
    """Returns what one replication's draws show by every route."""
    warmup, none, queue = plan.warmup, jnp.zeros(trials.shape[1]), linear(jnp.zeros(trials.shape[1])).queue

    def simulate(model: _PathModel, workload: Array) -> Path:
        own = model.queue.service.sampler()(survivals) if plan.variable.section == "service" else services
        return scan_path(model.demand, with_empty_places(workload, plan.room), exponentials, own)

    def terms_of(path: Path, price: Price) -> Array:
        payments = jnp.broadcast_to(quote(price, path.wait), path.wait.shape)
        return jnp.stack([path.interarrival, path.wait, payments])[:, warmup:]

    def terms(change: Array, for_reverse: bool = False) -> Array:
        model = linear(change, for_reverse)
        return terms_of(simulate(model, jnp.zeros(queue.servers)), model.price)

    # One compilation of the scan serves the path, its coupled twin and both sides of each difference.
    full = 5 * queue.service.mean
    paths = jax.vmap(simulate)(models, jnp.zeros((len(trials), queue.servers)).at[1].set(full))
    path, work = jax.tree.map(lambda x: x[0], paths), paths.workload[..., -queue.servers :]
    sums = jax.vmap(terms_of)(paths, models.price).sum(axis=-1)
    (above, below), (higher, lower) = jnp.split(sums[2:], 2), jnp.split(trials[2:], 2)

    forward, weighted, score = jax.jacfwd(terms)(none), None, None
    if plan.has_scores:
        scores = _scores(linear, none, path, services, lag=max(warmup // 2, 1))[:, warmup:]
        explicit = jax.jacfwd(lambda change: terms_of(path, linear(change).price).sum(axis=-1))(none)
        weighted, score = terms_of(path, linear(none).price) @ scores + explicit, scores.sum(axis=1)
    return Evidence(
        sums=sums[0],
        forward=forward.sum(axis=1),
        reverse=jax.jacrev(lambda change: terms(change, for_reverse=True).sum(axis=-1))(none),
        difference=(above - below).T / jnp.diagonal(higher - lower),
        weighted_score=weighted,
        score=score,
        d_interarrival=forward[0].sum(axis=-1),
        d_wait=forward[1].sum(axis=-1),
        waits=jnp.stack([path.wait, work[0, :, 0]])[:, :_INVERTED],
        distance=jnp.abs(work[1] - work[0])[:warmup].mean(axis=-1) / full,
        overflow=overflow(plan.room, path.workload[:-1].T, path.interarrival[1:]),
    )


def _scores(
    linear: Callable[[Array], _PathModel], none: Array, path: Path, services: Array, lag: int
) -> Array:
    """Returns for each customer the summed likelihood-ratio scores of the arrivals that affect them.

    Those are the arrivals since someone last found the system empty or, where that is rare, the last `lag`.
    Both are returned, since cutting at whichever is nearer would be biased.
    """
    before = jnp.pad(path.workload[:-1], ((1, 0), (0, 0)))
    counts = jnp.sum(before > path.interarrival[:, None], axis=1)

    def log_likelihoods(change: Array) -> Array:
        demand, price, queue = linear(change)
        exposure = jax.vmap(implied_exponential, in_axes=(None, 0, 0))(demand, before, path.interarrival)
        rate = queue.arrival_rate * chances_in_line(queue.joining, price, path.wait, counts)
        return jnp.log(jnp.where(rate > 0, rate, 1)) - exposure

    running = jnp.cumsum(jnp.pad(jax.jacfwd(log_likelihoods)(none), ((1, 0), (0, 0))), axis=0)
    index = jnp.arange(services.size)
    alone = path.workload.sum(axis=-1) <= services
    renewed = lax.cummax(jnp.pad(jnp.where(alone, index + 1, 0)[:-1], (1, 0)))
    return running[1:] - running[jnp.stack([renewed, jnp.maximum(index + 1 - lag, 0)])]
