"""Calling a learner's methods and checking what they return, for `update` and the simulated loop alike."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._learners.window import (
    Backlog,
    Event,
    Limits,
    Sums,
    Window,
    no_sums,
)
from jaxqueue._model.price import Price, entries, with_entries

Learner = Any  # the class in `contract.py`, which is built on this


def default(method: Callable[..., Any]) -> Any:
    """Marks a method of `Learner` that does nothing, and so need not be called."""
    setattr(method, "is_default", True)  # noqa: B010
    return method


def defines(learner: Learner, method: str) -> bool:
    return not hasattr(getattr(type(learner), method), "is_default")


def begun(learner: Learner, start: Price, key: Array) -> tuple[Price, Any]:
    price, memory = _pair(learner, "begin", start, learner.begin(jax.tree.map(_floats, start), key))
    return price, jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), memory)


def decided(learner: Learner, price: Price, memory: Any, window: Window) -> tuple[Price, Any]:
    price, new = _pair(learner, "decide", price, _called(learner, "decide", price, memory, window))
    structure: Any = jax.tree.structure(memory)
    if structure != jax.tree.structure(new) or not jax.tree.all(jax.tree.map(_fits, memory, new)):
        before, after = (jax.tree.map(jax.typeof, x) for x in (memory, new))
        raise ValueError(
            f"{learner.name}.decide must return a memory like that of begin, {before}; got {after}."
        )
    return price, jax.tree.map(lambda old, x: jnp.asarray(x, old.dtype), memory, new)


def worked_on_host(learner: Learner, price: Price, memory: Any, window: Window) -> Any:
    """The memory that the learner's `on_host` returns."""
    return _called(learner, "on_host", price, memory, window)


def _called(learner: Learner, name: str, price: Price, memory: Any, window: Window) -> Any:
    """The result of a method that reads a window. If it fails for want of a gradient, the error says so."""
    method = getattr(type(learner), name)
    try:
        return method(learner, price, memory, window)
    except (AttributeError, TypeError, ValueError) as error:
        reads_gradient = "gradient" in getattr(getattr(method, "__code__", None), "co_names", ())
        if window.gradient is not None or not (reads_gradient or "None" in str(error)):
            raise
        raise ValueError(
            f"{learner.name}.{name} failed, and window.gradient is None since the learner has no joining "
            f"function. To get a gradient, write {learner.name}(..., joining=queue.joining). "
            f"The failure: {str(error).splitlines()[0]}"
        ) from error


def _fits(old: Array, new: Any) -> bool:
    """Whether `new` can take the place of `old`. A float would not survive in the place of an integer."""
    is_float = [jnp.issubdtype(jnp.asarray(x).dtype, jnp.floating) for x in (old, new)]
    return jnp.shape(new) == old.shape and is_float[0] >= is_float[1]


def _floats(x: Any) -> Array:
    return jnp.asarray(x, float)


def _pair(learner: Learner, method: str, like: Price, result: Any) -> tuple[Price, Any]:
    if not (type(result) is tuple and len(result) == 2):
        raise ValueError(f"{learner.name}.{method} must return a pair: the price and the memory.")
    if jnp.shape(entries(result[0])) != jnp.shape(entries(like)):
        raise ValueError(f"{learner.name}.{method} must return a price of the kind that it was given.")
    return learner.project(with_entries(like, entries(result[0]))), result[1]


def limits_of(learner: Learner, price: Price, memory: Any) -> Limits:
    if not isinstance(limits := learner.limits(price, memory), Limits):
        raise ValueError(f"{learner.name}.limits must return jaxqueue.Limits; got {limits!r:.80}.")
    return jax.tree.map(_floats, limits)


def opened(learner: Learner, price: Price, memory: Any, backlog: Backlog) -> tuple[Backlog, Sums]:
    """The backlog and the sums with which a window opens, or under a timetable a period at this price.

    The workload's derivative also restarts after a window that had none, or it would spoil all that follow.
    """
    if (carried := backlog.d_workload) is not None:
        restarts = learner.restarts_derivative or ~jnp.all(jnp.isfinite(carried))
        backlog = backlog._replace(d_workload=jnp.where(restarts, 0, carried))
    sums = no_sums(price, learner.joining is not None, blank_tally(learner, memory))
    return backlog, sums if backlog.inherited is None else sums._replace(exposure=jnp.zeros(()))


def blank_tally(learner: Learner, memory: Any) -> Any:
    zero = jnp.zeros(())
    tally = learner.tally(memory, Event(zero, zero, jnp.array(False), zero, zero, zero))
    return jax.tree.map(lambda x: jnp.zeros(jnp.shape(x)), tally)


def added(sums: Sums, terms: Sums, tally: Any, counts: Array) -> Sums:
    """The sums after an event, whose tally is left out unless it `counts`."""
    tally = jax.tree.map(lambda x: jnp.where(counts, _floats(x), 0), tally)
    return jax.tree.map(jnp.add, sums, terms._replace(tally=tally))


def deadline(limits: Limits, backlog: Backlog, sums: Sums) -> Array:
    """How long after the last event the window closes, if nobody joins."""
    on_the_clock = jnp.where(limits.customers > 0, jnp.inf, jnp.maximum(limits.time - sums.time, 0))
    return jnp.minimum(backlog.workload[0] + limits.idle, on_the_clock)


def is_complete(limits: Limits, sums: Sums) -> Array:
    return (sums.time >= limits.time) & (sums.customers >= limits.customers)


def is_on_the_clock(limits: Limits, sums: Sums) -> Array:
    """Whether a window that closed with nobody joining had run its time, and so did not time out."""
    return (limits.customers <= 0) & (sums.time >= limits.time * (1 - 8 * jnp.finfo(sums.time.dtype).eps))


def to_numpy(tree: Any) -> Any:
    """Copies on the host of all but random keys, which NumPy cannot hold."""
    return jax.tree.map(lambda x: x if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else np.array(x), tree)


def like(old: Any, new: Any) -> Any:
    """A memory from the host, in the dtypes of the one that it replaces."""
    return jax.tree.map(lambda old, x: x if isinstance(x, Array) else np.asarray(x, old.dtype), old, new)
