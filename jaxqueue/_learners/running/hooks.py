"""Calling a learner's own methods, and checking what they return so that a user's mistake is named."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._learners.window import Event, Limits, Window
from jaxqueue._model.price import Price, entries, with_entries

Learner = Any  # the class in `contract.py`, which imports this package


def default(method: Callable[..., Any]) -> Any:
    """Marks a method of `Learner` that does nothing unless it is overridden, so that drivers can skip it."""
    setattr(method, "is_default", True)  # noqa: B010
    return method


def defines(learner: Learner, method: str) -> bool:
    """Returns whether the learner's class overrides this method of `Learner`, which is marked `default`."""
    return not hasattr(getattr(type(learner), method), "is_default")


def call_begin(learner: Learner, start: Price, key: Array) -> tuple[Price, Any]:
    """Returns the first price and memory from `learner.begin`, the price projected and the memory arrays."""
    price, memory = _checked_pair(learner, "begin", start, learner.begin(as_floats(start), key))
    return price, jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), memory)


def call_limits(learner: Learner, price: Price, memory: Any) -> Limits:
    """Returns the result of `learner.limits` as arrays of floats."""
    if not isinstance(limits := learner.limits(price, memory), Limits):
        raise ValueError(f"{learner.name}.limits must return jaxqueue.Limits; got {limits!r:.80}.")
    return as_floats(limits)


def call_decide(learner: Learner, price: Price, memory: Any, window: Window) -> tuple[Price, Any]:
    """Returns the next price and memory from `learner.decide`, projected and in the old memory's dtypes."""
    result = _call_with_window(learner, "decide", price, memory, window)
    price, new = _checked_pair(learner, "decide", price, result)
    structure: Any = jax.tree.structure(memory)
    if structure != jax.tree.structure(new) or not jax.tree.all(jax.tree.map(_can_replace, memory, new)):
        before, after = (jax.tree.map(jax.typeof, x) for x in (memory, new))
        raise ValueError(
            f"{learner.name}.decide must return a memory like that of begin, {before}; got {after}."
        )
    return price, jax.tree.map(lambda old, x: jnp.asarray(x, old.dtype), memory, new)


def call_on_host(learner: Learner, price: Price, memory: Any, window: Window) -> Any:
    """Returns the memory from `learner.on_host`. The arguments must be in NumPy already."""
    return _call_with_window(learner, "on_host", price, memory, window)


def zero_tally(learner: Learner, memory: Any) -> Any:
    """Returns zeros in the shapes that `learner.tally` gives."""
    zero = jnp.zeros(())
    tally = learner.tally(memory, Event(zero, zero, jnp.array(False), zero, zero, zero))
    return jax.tree.map(lambda x: jnp.zeros(jnp.shape(x)), tally)


def as_floats(tree: Any) -> Any:
    """Returns the pytree with each leaf as a JAX array of floats."""
    return jax.tree.map(lambda x: jnp.asarray(x, float), tree)


def to_numpy(tree: Any) -> Any:
    """Returns a copy of the pytree in NumPy. Random keys, which NumPy cannot hold, stay as they are."""
    return jax.tree.map(lambda x: x if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else np.array(x), tree)


def in_dtypes_of(old: Any, new: Any) -> Any:
    """Returns a `new` memory that was made on the host, in the dtypes of the `old` one that it replaces."""
    return jax.tree.map(lambda old, x: x if isinstance(x, Array) else np.asarray(x, old.dtype), old, new)


def _call_with_window(learner: Learner, name: str, price: Price, memory: Any, window: Window) -> Any:
    """Returns the result of a method that reads a window. If it lacks a gradient, the error says so."""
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


def _can_replace(old: Array, new: Any) -> bool:
    """Returns whether `new` has the shape of `old`, and is not a float where `old` is an integer."""
    is_float = [jnp.issubdtype(jnp.asarray(x).dtype, jnp.floating) for x in (old, new)]
    return jnp.shape(new) == old.shape and is_float[0] >= is_float[1]


def _checked_pair(learner: Learner, method: str, like: Price, result: Any) -> tuple[Price, Any]:
    """Returns the price and the memory in a method's result, with the price projected and shaped `like`."""
    if not (type(result) is tuple and len(result) == 2):
        raise ValueError(f"{learner.name}.{method} must return a pair: the price and the memory.")
    price, memory = result
    if jnp.shape(entries(price)) != jnp.shape(entries(like)):
        raise ValueError(f"{learner.name}.{method} must return a price of the kind that it was given.")
    return learner.project(with_entries(like, entries(price))), memory
