"""The paper's step sizes and window lengths, as functions of the window's number k, from 1."""

import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._model.formula import Formula, parse
from jaxqueue._model.frozen import Frozen
from jaxqueue._model.parameters import Parameter, is_traced, real

Schedule = Callable[[Array], Array]


class _FormulaSchedule(eqx.Module):
    """Its numbers are leaves, so that formulas of one shape share a compilation."""

    formula: Formula = eqx.field(static=True)
    numbers: dict[str, Parameter]

    def __call__(self, k: Array) -> Array:
        return self.formula({"k": k, **self.numbers})


def as_schedule(name: str, schedule: Any) -> Schedule:
    """From a formula in k, a number, or a function of k in `jax.numpy`."""
    if callable(schedule):
        try:
            return Frozen(schedule, arity=1)
        except TypeError as error:  # which JAX's tracing errors are
            raise ValueError(f"{name}, if a function, must take k and be written in jax.numpy.") from error
    if is_traced(schedule) or isinstance(schedule, np.ndarray | Array):
        return _FormulaSchedule(parse("a", key=name), {"a": real(name, schedule)})
    is_number = isinstance(schedule, numbers.Real) and not isinstance(schedule, bool)
    formula, values = parse(
        str(schedule) if is_number else schedule, key=name, variables=["k"]
    ).without_numbers()
    return _FormulaSchedule(formula, {key: np.float64(value) for key, value in values.items()})


def values_at(schedule: Schedule, k: np.ndarray) -> np.ndarray:
    """In NumPy."""
    if isinstance(schedule, _FormulaSchedule):
        return np.broadcast_to(schedule.formula.on_host({"k": k, **schedule.numbers}), k.shape)
    return np.asarray(jax.vmap(schedule)(jnp.asarray(k)), float)


def require_sensible(name: str, schedule: Schedule, k: np.ndarray) -> None:
    values = values_at(schedule, k)
    if (wrong := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))).size:
        value, at = values[wrong[0]], k[wrong[0]]
        raise ValueError(
            f"{name} is {value:g} at k = {at:.0f}; make it finite and not negative from k = 1 on."
        )
