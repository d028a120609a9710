"""Checked conversion of what users pass in. Traced values have no value yet and pass unchecked."""

import dataclasses
import difflib
import numbers
import reprlib
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

# A NumPy array, or a tracer that stands for one. Never a Python float, which equinox would make static,
# nor a JAX array, which would fix the precision when the model is built instead of when it is run.
Parameter = Any


class Module(eqx.Module):
    """A pytree that shows its numbers, where equinox would show their shapes."""

    def __repr__(self) -> str:
        shown = (field.name for field in dataclasses.fields(self) if field.repr)
        return (
            f"{type(self).__name__}({', '.join(f'{name}={_shown(getattr(self, name))}' for name in shown)})"
        )


def _shown(value: Any) -> str:
    return (
        reprlib.repr(jax.tree.map(_listed, value))
        if isinstance(value, np.ndarray | jax.Array | dict)
        else repr(value)
    )


def _listed(array: Any) -> Any:
    return array if is_traced(array) else np.asarray(array).tolist()


def is_traced(*values: Any) -> bool:
    """Returns whether any leaf of these pytrees is a JAX tracer, and so has no value to check."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def defining_class(instance: Any, member: str) -> type:
    """Returns the class whose definition of this method or property the instance uses."""
    return next(cls for cls in type(instance).__mro__ if member in vars(cls))


def is_ours(cls: type) -> bool:
    """Returns whether the class is jaxqueue's own, and not a user's."""
    return cls.__module__.partition(".")[0] == "jaxqueue"


def refuse_own_call(table: Any, parent: str) -> None:
    """Refuses a subclass that overrides `__call__`, since the library reads the parent's numbers alone."""
    if not is_ours(defining_class(table, "__call__")):
        raise ValueError(
            f"{type(table).__name__} overrides __call__, which jaxqueue would not follow. Give a plain "
            f"{parent} with the values that you want."
        )


def real(
    name: str, value: Any, *, above: float | None = None, least: float | None = None, ndim: int = 0
) -> Parameter:
    """Returns `value` as finite floats with `ndim` dimensions, or raises a ValueError that calls it `name`.

    If a bound is given, the numbers must be `above` it or at `least` it.
    """
    if is_traced(value):
        return jax.numpy.asarray(value, float)
    wanted = "a list of numbers" if ndim else "a number"
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.ndim != ndim or array.size == 0:
        raise ValueError(f"{name} must be {wanted}; got {value!r:.80}.")
    array = array.astype(np.float64)
    for wrong, rule in (
        (~np.isfinite(array), "finite"),
        (above is not None and array <= above, f"above {above}"),
        (least is not None and array < least, f"at least {least}"),
    ):
        if np.count_nonzero(wrong):
            raise ValueError(f"{name} must be {rule}; got {array[wrong].flat[0]:g}.")
    return array


def whole(name: str, value: Any, least: int, most: int) -> int:
    """Returns `value` as an integer within the limits, or raises a ValueError that calls it `name`."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value <= most and value == int(value)):
        raise ValueError(f"{name} must be a whole number from {least:,} to {most:,}; got {value!r:.80}.")
    return int(value)


def one_of(name: str, value: Any, choices: Any) -> str:
    """Returns `value` if it is one of the choices, and otherwise raises a ValueError that lists them."""
    if not isinstance(value, str) or value not in choices:
        hint = suggest(str(value), choices)
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r:.80}.{hint}")
    return value


def suggest(name: str, known: Iterable[str]) -> str:
    """Returns a sentence that offers the nearest known name, or an empty string if none is near."""
    near = difflib.get_close_matches(name.lower(), list(known), n=1)
    return f" Did you mean {near[0]!r}?" if near else ""


def price_bounds(bounds: Any) -> tuple[float, float]:
    """Returns the lowest and the highest price that may be charged, checked."""
    pair = real("bounds (the price's min and max)", bounds, least=0, ndim=1)
    if pair.size != 2 or pair[0] >= pair[1]:
        raise ValueError(f"bounds must be the price's min and then a larger max; got {bounds!r:.80}.")
    return float(pair[0]), float(pair[1])
