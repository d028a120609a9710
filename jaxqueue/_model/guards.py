"""Refusals and warnings for the pure functions, which must also work on values that are being traced."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._errors import warn
from jaxqueue._model.case import LONG_RUN, Case, Clock, refuse, tuned
from jaxqueue._model.joining.evaluation import nudged
from jaxqueue._model.joining.families import MOST_CELLS
from jaxqueue._model.joining.faults import (
    GAP_IN_LINE,
    NO_PRICE,
    ONLY_WAITING,
    RANGE,
    ROUGH,
    SLACK,
    Faults,
    Inspection,
    inspect,
)
from jaxqueue._model.line import Room, chances_in_line
from jaxqueue._model.parameters import is_traced
from jaxqueue._model.price import (
    Price,
    at_count,
    count_knots,
    entries,
    follows_wait,
    is_function,
    with_entries,
)
from jaxqueue._model.queue import Queue
from jaxqueue._model.reward import MeanReward, not_finite
from jaxqueue._model.reward_meshes import inspect_reward, needs_table, reward_mesh
from jaxqueue._model.room import COUNTS, reads_other_prices
from jaxqueue._model.support import require_supported
from jaxqueue._model.timetable import charged_while_open, periods_of
from jaxqueue._model.vetting import require_prices
from jaxqueue._numerics.varying import axes_of, varying_alike

_inspect = jax.jit(inspect, static_argnames=("cells", "aim"))
_inspect_reward = jax.jit(inspect_reward, static_argnames="cells")


def guarded(queue: Queue, price: Price, clock: Clock = LONG_RUN, room: Room | None = None) -> Case:
    """Returns the case for a pure function to run, and refuses what that function would get wrong.

    Values are refused at once, and derivatives when they are taken. Under `jit` the refusal can only come at
    run time, as JAX's runtime error on a CPU and as NaN on an accelerator or under `shard_map`.
    """
    # Copies, because a trace would reuse an array's conversion to an earlier precision.
    queue, price = jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, (queue, price))
    require_supported("any", queue.arrival_rate, price, joining=queue.joining)
    case, fixed = Case(queue, price, None, clock=clock, room=room), lax.stop_gradient((queue, price))
    cells, guards, reward_meshes = queue.joining.table_cells, [], {}
    if queue.joining.is_tabulated(price):
        found = _by_period(functools.partial(_inspect, fixed[0].joining, cells=cells), *fixed)
        if not (is_traced(found.faults.price) or np.isnan(found.faults.price).all()):
            require_prices(fixed[1], fixed[0])  # which finds the very wait at which the price goes wrong
        guards.append(_guard(found.faults, queue, price, queue.joining, "joining", RANGE))
        if clock.has_horizon or periods_of(queue.arrival_rate, price):
            guards.append(_checked(fixed[1], [(found.faults.only_waiting, ONLY_WAITING)]))
        case = case._replace(mesh=found.mesh, rise=found.faults.rise if follows_wait(price) else None)
    else:
        queue = tuned(queue)
    if room:
        guards.append(_line_guard(queue, price, room))
    for name, reward in case.rewards.items():
        if not needs_table(reward, queue, price):
            continue
        function = MeanReward(queue.joining, reward)
        found = _by_period(functools.partial(_of_reward, *lax.stop_gradient((function, queue)), room), *fixed)
        guards.append(_guard(found.faults, queue, price, function, reward.name, not_finite(reward)))
        reward_meshes[name] = reward_mesh(found)
    # Everything depends on the arrival rate, so a check that rides on it cannot be dropped as dead code.
    rate = with_entries(queue.arrival_rate, math.prod(guards, start=entries(queue.arrival_rate)))
    queue = eqx.tree_at(lambda q: q.arrival_rate, queue, rate) if guards else queue
    return case._replace(queue=queue, reward_meshes=reward_meshes or None)


def _by_period(inspector: Callable[[Price], Inspection], queue: Queue, price: Price) -> Inspection:
    """Returns the inspection at the price; under a timetable, every period's mesh and the faults of any."""
    if (periods := periods_of(queue.arrival_rate, price)) is None:
        return inspector(price)
    found = jax.vmap(inspector)(jnp.asarray(charged_while_open(periods, queue.arrival_rate, price), float))
    return _with_any_faults(found)


def _with_any_faults(found: Inspection) -> Inspection:
    return found._replace(faults=jax.tree.map(lambda waits: jnp.nanmin(waits, axis=0), found.faults))


def _of_reward(function: MeanReward, queue: Queue, room: Room | None, price: Price) -> Inspection:
    """Returns the inspection of r·H at this price; with a room, every count's mesh and the faults of any."""

    def one(count: Any) -> Inspection:
        seen = (function._at_count(count), queue.service.mean, at_count(price, count))
        return _inspect_reward(*seen, cells=queue.joining.table_cells)

    return one(0) if room is None else _with_any_faults(jax.vmap(one)(jnp.arange(room.places + 1)))


def _by_count(queue: Queue, price: Price, counts: np.ndarray) -> Array:
    """Returns H with no wait at each of these counts, with a row for each period."""
    if (periods := periods_of(queue.arrival_rate, price)) is None:
        return chances_in_line(queue.joining, price, 0.0, counts)[None]
    prices = jnp.asarray(charged_while_open(periods, queue.arrival_rate, price), float)
    return jax.vmap(lambda own: chances_in_line(queue.joining, own, 0.0, counts))(prices)


@functools.partial(jax.jit, static_argnames="room")
def _line_faults(queue: Queue, price: Price, room: Room) -> tuple[Array, Array]:
    """Returns 0 if H is no probability at some count, or else NaN; and likewise if it reopens after a 0."""
    chances = _by_count(queue, price, np.arange(room.places + 1))
    is_wrong = ~jnp.all((chances >= -SLACK) & (chances <= 1 + 64 * jnp.finfo(chances.dtype).eps))
    reopens = (len(chances) > 1) & jnp.any((chances[:, 1:] > 0) & (chances[:, :-1] <= 0))
    return jnp.where(is_wrong, 0, jnp.nan), jnp.where(reopens, 0, jnp.nan)


def _line_guard(queue: Queue, price: Price, room: Room) -> Array:
    """Returns a factor of 1 that raises for a fault of H at some count, as `_guard` does at some wait."""
    wrong, reopens = _line_faults(*lax.stop_gradient((queue, price)), room)
    check = functools.partial(_checked, lax.stop_gradient(price))
    in_range = check([(wrong, f"with some number in the system, {RANGE}")])
    return in_range * _when_differentiated((queue, price), check, [(reopens, GAP_IN_LINE)])


@jax.jit
def is_outgrown(case: Case, overflow: Array) -> Array:
    """Returns whether a path had customers who joined a full room, beyond which H or the price changes."""
    queue, price = case.queue, case.price
    counts = COUNTS[case.room.places :]  # type: ignore[union-attr]
    nearby = eqx.tree_at(lambda q: q.joining, queue, nudged(queue.joining, 1))
    changes = jnp.any(jnp.diff(jnp.vstack([_by_count(own, price, counts) for own in (queue, nearby)])) != 0)
    changes |= reads_other_prices(queue) and queue.joining._reads_count
    return (overflow > 0) & (changes | (max(count_knots(price), default=0) > counts[0]))


def room_guard(case: Case, is_too_small: Array) -> Array:
    """Returns 1, or raises if the case's room `is_too_small`. Under `jit` it raises as `guarded` does."""
    message = (
        f"the line outgrew the {case.room.places} places of the state, which cannot change under jit or "  # type: ignore[union-attr]
        "vmap. Give more, as in places=256."
    )
    return _checked(case.price, [(jnp.where(is_too_small, 0, jnp.nan), message)])


def _guard(
    faults: Faults, queue: Queue, price: Price, function: Any, subject: str, out_of_range: str
) -> Array:
    """Returns a factor of 1 that raises for a fault of `function`, when it is computed or differentiated."""
    check = functools.partial(_checked, lax.stop_gradient(price))
    rough = f"{ROUGH.format(subject)} Give H as jaxqueue.CustomJoining(function, cells={MOST_CELLS})."
    of_price = [(faults.price, NO_PRICE)] if is_function(price) else []
    return (
        check([*of_price, (faults.range, out_of_range), (faults.rough, rough)])
        * _when_differentiated(price, check, faults.against_gradient(0, subject))
        * _when_differentiated(function, check, faults.against_gradient(1, subject))
        * _when_differentiated((queue.arrival_rate, queue.service), check, faults.against_gradient(None))
    )


def _checked(price: Price, faults: list[tuple[Array, str]]) -> Array:
    """Returns 1 if no fault was found. Otherwise it raises the fault's message, or gives NaN if it cannot.

    Each fault is the wait at which it was found, which is NaN if it was not, and its message.
    """
    one = jnp.ones(())
    for wait, message in faults:
        if axes_of(wait):  # under `shard_map`, where one device's error would leave the others waiting
            one *= jnp.where(jnp.isnan(wait), 1, jnp.nan)
        elif is_traced(wait):
            one *= lax.platform_dependent(
                ~jnp.isnan(wait),
                cpu=lambda found, message=message: eqx.error_if(jnp.ones(()), found, message),
                default=lambda found: jnp.where(found, jnp.nan, jnp.ones(())),
            )
        else:
            refuse(price, [(wait, message)])
    return one


def _when_differentiated(tree: Any, check: Callable[..., Array], faults: list[tuple[Array, str]]) -> Any:
    """Returns 1, whose derivative in the tree's leaves is 0 and checks for these faults.

    So they are refused only if someone differentiates in those leaves.
    """
    if not (leaves := [x for x in jax.tree.leaves(tree) if is_traced(x) and eqx.is_inexact_array(x)]):
        return 1.0
    waits, messages = zip(*faults, strict=True)

    @jax.custom_jvp
    def one(total: Array, waits: tuple[Array, ...]) -> Array:
        return jnp.ones_like(total)

    @one.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        checked = check(list(zip(primals[1], messages, strict=True)))
        return jnp.ones_like(primals[0]), (checked - 1) * tangents[0]

    return one(*varying_alike((sum(jnp.sum(x) for x in leaves), waits)))


def warning_when_differentiated(results: Any, message: str) -> Any:
    """Returns `results` unchanged in value, such that tracing their derivative gives this warning."""

    @jax.custom_jvp
    def same(results: Any) -> Any:
        return results

    @same.defjvp
    def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        warn(message)
        return primals[0], tangents[0]

    return same(results) if is_traced(results) else results


def once_differentiable(results: Any) -> Any:
    """Returns `results` unchanged in value, such that tracing a second derivative gives a warning."""
    return jax.tree.map(lambda x: _first_order(x) if is_traced(x) else x, results)


@jax.custom_jvp
def _first_order(x: Array) -> Array:
    return x


@jax.custom_jvp
def _second_order(x: Array) -> Array:
    return x


@_first_order.defjvp
def _differentiated_once(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return primals[0], tangents[0] * (_second_order(primals[0]) > -jnp.inf)


@_second_order.defjvp
def _differentiated_twice(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warn(
        "Second derivatives of a simulated path are biased, since it has a kink wherever a server turns "
        "idle. Take a difference of first derivatives on the same key, or use solve."
    )
    return primals[0], tangents[0]
