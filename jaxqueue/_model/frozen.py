"""A user's Python function, traced once, so that it means the same for as long as it is kept."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._model.parameters import digest, is_traced


class Frozen(eqx.Module):
    """A function of scalars that no longer looks at the global variables that it read when it was frozen.

    Its leaves are the function's own arrays, if it is a pytree, and any traced values that it closes over.
    """

    arrays: Any
    captured: list[Array]
    program: "_Program" = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], arity: int) -> None:
        """Raises TypeError, as JAX does, if the function cannot be traced."""
        arrays, others = eqx.partition(function, eqx.is_array)
        self.arrays = jax.tree.map(_copied, arrays)
        leaves, structure = jax.tree.flatten(others)
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self.arrays)
        self.program, self.captured = _trace((tuple(leaves), structure), shapes, arity)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Of its results."""
        return [x.aval.shape for x in self.program.for_this_precision()[0].outvars]

    def __repr__(self) -> str:
        leaves, structure = self.program.source
        function = eqx.combine(self.arrays, jax.tree.unflatten(structure, leaves))
        return getattr(function, "__name__", type(function).__name__)

    def __call__(self, *arguments: Any) -> Array:
        jaxpr, constants = self.program.for_this_precision()
        captured = iter(self.captured)
        constants = [next(captured) if x is None else x for x in constants]
        given = zip([*jax.tree.leaves(self.arrays), *arguments], jaxpr.invars, strict=True)
        inputs = [jnp.asarray(x, variable.aval.dtype) for x, variable in given]
        return jax.core.eval_jaxpr(jaxpr, constants, *inputs)[0]


@dataclasses.dataclass(frozen=True)
class _Program:
    """Equal to another if it is the same function and computed the same, so that `jit` may reuse its work."""

    source: Any  # the function without its arrays
    fingerprint: str
    traces: dict[bool, Any] = dataclasses.field(compare=False, repr=False)  # by whether they are in float64
    signature: tuple[Any, int] = dataclasses.field(compare=False, repr=False)

    def for_this_precision(self) -> tuple[Any, list[Any]]:
        if (trace := self.traces.get(_is_x64())) is None:
            raise ValueError(
                "This function was given in another precision, and cannot be traced in this one."
            )
        return trace

    def __deepcopy__(self, _: Any) -> "_Program":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.source, self.fingerprint, *self.signature)


def _is_x64() -> bool:
    return jnp.result_type(float) == jnp.float64


def _copied(x: Any) -> Any:
    return np.array(x) if isinstance(x, np.ndarray) else x


def _trace(source: Any, shapes: Any, arity: int) -> tuple[_Program, list[Array]]:
    """In both precisions, since a jaxpr holds its dtypes, and `solve` needs float64 whatever the setting."""
    others = jax.tree.unflatten(source[1], source[0])

    def in_precision(x64: bool) -> tuple[tuple[Any, list[Any]], list[Array]]:
        with jax.enable_x64(x64):
            arguments = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(x.dtype)),
                (shapes, *[np.zeros(())] * arity),
            )
            traced = jax.make_jaxpr(lambda arrays, *x: eqx.combine(arrays, others)(*x))(*arguments)
        constants = [
            None if is_traced(x) else x if isinstance(x, jax.Array) else np.array(x, variable.aval.dtype)
            for x, variable in zip(traced.consts, traced.jaxpr.constvars, strict=True)
        ]
        return (traced.jaxpr, constants), [x for x in traced.consts if is_traced(x)]

    now = _is_x64()
    trace, captured = in_precision(now)
    traces = {now: trace}
    if not captured:
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(TypeError):
            traces[not now] = in_precision(not now)[0]
    jaxpr, constants = traces.get(True, trace)
    return _Program(source, digest((str(jaxpr), constants)), traces, (shapes, arity)), captured


def _restore(source: Any, fingerprint: str, shapes: Any, arity: int) -> _Program:
    program = _trace(source, shapes, arity)[0]
    if program.fingerprint != fingerprint:
        raise ValueError(
            "A pickled function now computes something else: a variable that it reads has changed."
        )
    return program
