"""A user's Python function, traced once, so that it means the same for as long as it is kept."""

import contextlib
import dataclasses
import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._model.parameters import is_traced
from jaxqueue._numerics.fingerprint import jaxpr_digest
from jaxqueue._numerics.jaxprs import equations, library_calls
from jaxqueue._numerics.varying import axes_of, varying

Arity = int | tuple[type, ...]
"""How many floats a function takes, or the type of each of its scalar arguments."""


class Frozen(eqx.Module):
    """A function of scalars that no longer looks at the global variables that it read when it was frozen.

    Its leaves are the function's own arrays, if it is a pytree, and any traced values that it closes over.
    """

    arrays: Any
    captured: list[Array]
    program: "Program" = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], arity: Arity) -> None:
        """Raises TypeError, as JAX does, if the function cannot be traced."""
        arrays, others = eqx.partition(function, eqx.is_array)
        self.arrays = jax.tree.map(_copied, arrays)
        leaves, structure = jax.tree.flatten(others)
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self.arrays)
        self.program, self.captured = _trace((tuple(leaves), structure), shapes, arity)

    @property
    def original(self) -> Any:
        """The function as it was given, with the arrays that it has now."""
        leaves, structure = self.program.source
        return eqx.combine(self.arrays, jax.tree.unflatten(structure, leaves))

    def __repr__(self) -> str:
        return getattr(self.original, "__name__", type(self.original).__name__)

    def __call__(self, *arguments: Any) -> Array:
        return self.program.evaluate([*jax.tree.leaves(self.arrays), *arguments], self.captured)


def frozen_for_user(function: Any, name: str, arguments: tuple[str, ...], result: str) -> Frozen:
    """Returns a user's function of these scalar `arguments` frozen, or refuses it under its `name`."""
    try:
        frozen = _frozen_with_count(function) if len(arguments) == 3 else Frozen(function, len(arguments))
    except (TypeError, ValueError, IndexError) as error:  # JAX's tracing errors are TypeErrors
        raise ValueError(
            f"{name} must be a function of {' and '.join(arguments)} written in jax.numpy: jnp.exp for "
            "math.exp, jnp.maximum for max, jnp.where for if. Calling it failed with: "
            + str(error).partition("\n")[0]
        ) from error
    if frozen.program.shapes != [()]:
        raise ValueError(f"{name} must return one {result} for one {' and one '.join(arguments)}.")
    return frozen


def _frozen_with_count(function: Any) -> Frozen:
    """Returns a function whose third argument is a count: a float, or an integer if it is an index."""
    try:
        return Frozen(function, 3)
    except (TypeError, IndexError):
        return Frozen(function, (float, float, int))


def required_arguments(function: Any) -> int:
    """Returns how many positional arguments without a default the function has, or 0 if that is hidden."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 0
    return sum(x.default is x.empty and x.kind <= x.POSITIONAL_OR_KEYWORD for x in parameters)


@dataclasses.dataclass(frozen=True)
class Program:
    """What a function computed when it was traced.

    Two programs are equal if they come from the same function and compute the same, so that `jit` may reuse
    its work for one on the other.
    """

    source: Any  # the function without its arrays
    fingerprint: str
    axes: frozenset[Any]  # of a `shard_map` within which it closed over traced values
    signature: tuple[Any, Arity] = dataclasses.field(compare=False, repr=False)
    traces: dict[bool, Any] = dataclasses.field(compare=False, repr=False)  # by whether they are in float64

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The shapes of the function's results."""
        return [x.aval.shape for x in self._any_jaxpr.outvars]

    @property
    def input_shapes(self) -> list[tuple[int, ...]]:
        """The shapes of the function's own arrays, and then of its arguments."""
        return [x.aval.shape for x in self._any_jaxpr.invars]

    @property
    def arguments(self) -> int:
        """How many scalars the function takes."""
        arity = self.signature[1]
        return len(arity) if isinstance(arity, tuple) else arity

    def reads(self, argument: int) -> bool:
        """Returns whether the function has an argument with this index, and does anything with it."""
        jaxpr = self._any_jaxpr
        used = [x for equation in jaxpr.eqns for x in equation.invars] + list(jaxpr.outvars)
        return argument < self.arguments and any(x is jaxpr.invars[argument - self.arguments] for x in used)

    @property
    def calls_library(self) -> bool:
        """Whether the function uses `jnp.linalg` or the like, which two threads must not run at once."""
        return bool(library_calls(self._any_jaxpr))

    @property
    def _any_jaxpr(self) -> Any:
        return next(iter(self.traces.values()))[0]

    def evaluate(self, given: list[Any], captured: Sequence[Array] = ()) -> Array:
        """Returns the result, given the function's own arrays and then its arguments.

        `captured` holds any traced values that the function closed over.
        """
        axes = self.axes | axes_of(given)
        (jaxpr, constants), remaining = self._trace_for(axes), iter(captured)
        constants = [next(remaining) if x is None else x for x in constants]
        inputs = [
            jnp.asarray(x, variable.aval.dtype) for x, variable in zip(given, jaxpr.invars, strict=True)
        ]
        return jax.core.eval_jaxpr(jaxpr, constants, *varying(inputs, axes))[0]

    def _trace_for(self, axes: frozenset[Any]) -> tuple[Any, list[Any]]:
        """Returns the jaxpr and its constants, for this precision and arguments varying over these axes."""
        if axes != self.axes:  # a jaxpr holds those too, so it is traced again if it still computes the same
            with jax.core.eval_context(), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
                _restore(self.source, self.fingerprint, *self.signature)
            return _jaxpr(self.source, *self.signature, _is_x64(), axes)[0]
        if (trace := self.traces.get(_is_x64())) is None:
            raise ValueError(
                "This function was given in another precision, and cannot be traced in this one."
            )
        return trace

    def __deepcopy__(self, _: Any) -> "Program":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        function = jax.tree.unflatten(self.source[1], self.source[0])  # Equinox's structures do not unpickle
        return _unpickled, (function, self.fingerprint, *self.signature)


def _is_x64() -> bool:
    return jnp.result_type(float) == jnp.float64


def _copied(x: Any) -> Any:
    return np.array(x) if isinstance(x, np.ndarray) else x


def _jaxpr(
    source: Any, shapes: Any, arity: Arity, x64: bool, axes: frozenset[Any]
) -> tuple[Any, list[Array]]:
    """Traces the function. Returns its jaxpr and constants, and any traced values that it closed over.

    Among the constants, None stands for each of those values.
    """
    others = jax.tree.unflatten(source[1], source[0])
    with jax.enable_x64(x64):
        arguments: list[Any] = [
            np.zeros((), kind) for kind in (arity if isinstance(arity, tuple) else [float] * arity)
        ]
        zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), (shapes, *arguments))
        traced = jax.make_jaxpr(lambda arrays, *x: eqx.combine(arrays, others)(*x))(*varying(zeros, axes))
    constants = [
        None if is_traced(x) else x if isinstance(x, jax.Array) else np.array(x, variable.aval.dtype)
        for x, variable in zip(traced.consts, traced.jaxpr.constvars, strict=True)
    ]
    return (traced.jaxpr, constants), [x for x in traced.consts if is_traced(x)]


def _trace(source: Any, shapes: Any, arity: Arity) -> tuple[Program, list[Array]]:
    """Returns the function's program, and any traced values that it closed over.

    It is traced in both precisions, since a jaxpr holds its dtypes and `solve` needs float64 whatever the
    setting.
    """
    now, axes = _is_x64(), frozenset[Any]()
    trace, captured = _jaxpr(source, shapes, arity, now, axes)
    if captured and (axes := frozenset(jax.sharding.get_abstract_mesh().manual_axes)):
        trace, captured = _jaxpr(source, shapes, arity, now, axes)
    traces = {now: trace}
    if not captured:
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(TypeError):
            traces[not now] = _jaxpr(source, shapes, arity, not now, axes)[0]
    fingerprint = jaxpr_digest(*traces.get(True, trace))
    if not captured:
        with jax.enable_x64(True in traces):
            fingerprint += _custom_rules_digest(*traces.get(True, trace))
    return Program(source, fingerprint, axes, (shapes, arity), traces), captured


def _custom_rules_digest(jaxpr: Any, constants: list[Any]) -> str:
    """Returns a hash of the derivative if the function has a `custom_jvp`, whose rule no jaxpr shows."""
    if not any(equation.primitive.name == "custom_jvp_call" for equation in equations(jaxpr)):
        return ""
    inputs = [np.zeros(x.aval.shape, x.aval.dtype) for x in jaxpr.invars]

    def derivative(*inputs: Array) -> Any:
        tangents = [x if eqx.is_inexact_array(x) else np.zeros(x.shape, jax.dtypes.float0) for x in inputs]
        return jax.jvp(lambda *x: jax.core.eval_jaxpr(jaxpr, constants, *x), list(inputs), tangents)

    try:
        traced = jax.make_jaxpr(derivative)(*inputs)
    except Exception:  # it has no derivative, which is refused if one is ever asked for
        return ""
    return jaxpr_digest(traced.jaxpr, traced.consts)


def _unpickled(function: Any, *known: Any) -> Program:
    leaves, structure = jax.tree.flatten(function)
    return _restore((tuple(leaves), structure), *known)


def _restore(source: Any, fingerprint: str, shapes: Any, arity: Arity) -> Program:
    """Traces the function again, and refuses it if it no longer computes what it did."""
    program = _trace(source, shapes, arity)[0]
    if program.fingerprint != fingerprint:
        raise ValueError(
            "The function had to be traced again, and now computes something else: a variable that it "
            "reads has changed. Build the queue again."
        )
    return program
