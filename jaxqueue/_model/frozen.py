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
from jaxqueue._numerics.varying import axes_of, varying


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
        return [x.aval.shape for x in next(iter(self.program.traces.values()))[0].outvars]

    def __repr__(self) -> str:
        leaves, structure = self.program.source
        function = eqx.combine(self.arrays, jax.tree.unflatten(structure, leaves))
        return getattr(function, "__name__", type(function).__name__)

    def __call__(self, *arguments: Any) -> Array:
        given = [*jax.tree.leaves(self.arrays), *arguments]
        axes = self.program.axes | axes_of(given)
        (jaxpr, constants), captured = self.program.trace_for(axes), iter(self.captured)
        constants = [next(captured) if x is None else x for x in constants]
        inputs = [
            jnp.asarray(x, variable.aval.dtype) for x, variable in zip(given, jaxpr.invars, strict=True)
        ]
        return jax.core.eval_jaxpr(jaxpr, constants, *varying(inputs, axes))[0]


@dataclasses.dataclass(frozen=True)
class _Program:
    """Equal to another if it is the same function and computed the same, so that `jit` may reuse its work."""

    source: Any  # the function without its arrays
    fingerprint: str
    axes: frozenset[Any]  # of a `shard_map` within which it closed over traced values
    signature: tuple[Any, int] = dataclasses.field(compare=False, repr=False)
    traces: dict[bool, Any] = dataclasses.field(compare=False, repr=False)  # by whether they are in float64

    def trace_for(self, axes: frozenset[Any]) -> tuple[Any, list[Any]]:
        """The jaxpr and its constants, for this precision and for arguments that vary over these axes."""
        if axes != self.axes:  # a jaxpr holds those too, so it is traced again if it still computes the same
            with jax.core.eval_context(), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
                _restore(self.source, self.fingerprint, *self.signature)
            return _jaxpr(self.source, *self.signature, _is_x64(), axes)[0]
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


def _jaxpr(source: Any, shapes: Any, arity: int, x64: bool, axes: frozenset[Any]) -> tuple[Any, list[Array]]:
    """The jaxpr with its constants, where None stands for a traced value; and those values."""
    others = jax.tree.unflatten(source[1], source[0])
    with jax.enable_x64(x64):
        zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), (shapes, *[np.zeros(())] * arity))
        traced = jax.make_jaxpr(lambda arrays, *x: eqx.combine(arrays, others)(*x))(*varying(zeros, axes))
    constants = [
        None if is_traced(x) else x if isinstance(x, jax.Array) else np.array(x, variable.aval.dtype)
        for x, variable in zip(traced.consts, traced.jaxpr.constvars, strict=True)
    ]
    return (traced.jaxpr, constants), [x for x in traced.consts if is_traced(x)]


def _trace(source: Any, shapes: Any, arity: int) -> tuple[_Program, list[Array]]:
    """In both precisions, since a jaxpr holds its dtypes, and `solve` needs float64 whatever the setting."""
    now, axes = _is_x64(), frozenset[Any]()
    trace, captured = _jaxpr(source, shapes, arity, now, axes)
    if captured and (axes := frozenset(jax.sharding.get_abstract_mesh().manual_axes)):
        trace, captured = _jaxpr(source, shapes, arity, now, axes)
    traces = {now: trace}
    if not captured:
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(TypeError):
            traces[not now] = _jaxpr(source, shapes, arity, not now, axes)[0]
    jaxpr, constants = traces.get(True, trace)
    return _Program(source, digest((str(jaxpr), constants)), axes, (shapes, arity), traces), captured


def _restore(source: Any, fingerprint: str, shapes: Any, arity: int) -> _Program:
    program = _trace(source, shapes, arity)[0]
    if program.fingerprint != fingerprint:
        raise ValueError(
            "The function had to be traced again, and now computes something else: a variable that it "
            "reads has changed. Build the queue again."
        )
    return program
