"""An interpreter that runs a traced function one operation at a time, to see where it is not smooth.

A *switch* is an operation at which the function may jump or kink: a comparison, `floor`, `max` and the like.
Its *side* says which branch was taken, and its *margin* is the quantity that decides that. In `v < a` the
side is true or false, and the margin is v - a. The margin's derivatives tell how a jump moves.

An operation is *singular* where its slope is not finite, as `1 / x` and `sqrt(x)` are at 0. It is treated as
a constant there. So `exp(-a / x)` has the slope 0 in `a` at x = 0, in both modes of autodiff, where JAX gives
NaN. That is exact if the operation stays singular as the parameters move, which the caller must check.

An operation that the interpreter does not know, such as a while loop, is run as it is, and any switches
inside it go unseen.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

_COMPARISONS = {"lt", "le", "gt", "ge", "lt_to", "le_to"}
_ROUNDINGS = {"floor", "ceil", "round", "sign"}
_CALLS = {"jit", "pjit", "closed_call", "remat2", "checkpoint"}
_CUSTOM = {"custom_jvp_call", "custom_vjp_call"}
# Operations whose singular points can be told from their arguments and results.
_ELEMENTARY = {
    *("mul", "div", "pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1", "log"),
    *("log1p", "logistic", "tanh", "erf", "erfc", "sin", "cos", "tan", "atan", "sinh", "cosh", "asinh"),
}
# Operations whose singular points are found by computing their slope in the last argument.
_SPECIAL = {
    *("asin", "acos", "acosh", "atanh", "erf_inv", "lgamma", "igamma", "igammac"),
    "regularized_incomplete_beta",
}
_MOST_UNROLLED = 64  # a scan of more steps is run as it is, and its switches go unseen


class Evaluation(NamedTuple):
    """A function's value at one point, with the state of every operation at which it may jump or kink."""

    value: Array
    sides: Array
    """The branch that each switch took, as a vector of floats."""
    margins: Array
    """The differentiable quantity that decides each switch, such as the difference of what it compares."""
    singular: Array
    """How many operations had no finite slope, and were treated as constants."""


def evaluate(
    function: Callable[..., Any], *arguments: Any, forced: tuple[Array, Array] | None = None
) -> Evaluation:
    """Returns a scalar function's value at the arguments, with the side and the margin of each switch in it.

    `forced` is a pair (which, sides) of vectors over the switches. Each comparison or rounding for which
    `which` is true takes the given side instead of its own, which evaluates the function across a jump.
    """
    run = _Interpreter(forced)
    traced = jax.make_jaxpr(lambda *arguments: jnp.asarray(function(*arguments), float))(*arguments)
    (value,) = run.call(traced, jax.tree.leaves(arguments))
    sides, margins = (jnp.concatenate([jnp.zeros(0), *parts]) for parts in (run.sides, run.margins))
    return Evaluation(jnp.asarray(value, float), lax.stop_gradient(sides), margins, run.singular)


def branch(found: Evaluation) -> Array | None:
    """Returns a number that changes whenever a switch flips, or None if the function has no switches."""
    if not (count := found.sides.shape[-1]):
        return None
    weights = np.random.default_rng(0).integers(2**30, size=count, dtype=np.int32) * 2 + 1
    return jnp.sum(found.sides.astype(jnp.int32) * weights, axis=-1, dtype=jnp.int32)


def unwatched(function: Callable[..., Any]) -> Callable[..., Any]:
    """Returns the function, marked so that `evaluate` runs it as it is and looks for no switches in it."""

    def _unwatched(*arguments: Any) -> Any:
        return function(*arguments)

    return jax.jit(_unwatched)


def _is_float(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def _bind(equation: Any, inputs: Sequence[Any]) -> list[Any]:
    """Returns the outputs of one equation of a jaxpr on these inputs, as JAX itself would compute them."""
    primitive = equation.primitive
    result = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


class _Interpreter:
    """Evaluates jaxprs, and collects the sides and margins of their switches in the order met."""

    def __init__(self, forced: tuple[Array, Array] | None) -> None:
        self.forced, self.singular = forced, jnp.zeros((), jnp.int32)
        self.sides: list[Array] = []
        self.margins: list[Array] = []

    def call(self, program: Any, inputs: Sequence[Any]) -> list[Any]:
        """Returns the outputs of a jaxpr, open or closed, on these inputs."""
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(variables: Sequence[Any]) -> list[Any]:
            return [x.val if isinstance(x, Literal) else known[x] for x in variables]

        for equation in jaxpr.eqns:
            known.update(zip(equation.outvars, self._apply(equation, read(equation.invars)), strict=True))
        return read(jaxpr.outvars)

    def _apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        """Returns the outputs of one equation, looking inside a call, a `cond` or a short scan."""
        name, params = equation.primitive.name, equation.params
        if params.get("name") == "_unwatched":
            return _bind(equation, inputs)
        if name in _CALLS:
            return self.call(params["jaxpr"], inputs)
        if name == "cond" and "branches_platforms" not in params:
            branches = [self.call(branch, inputs[1:]) for branch in params["branches"]]
            return [lax.select_n(inputs[0], *results) for results in zip(*branches, strict=True)]
        if name == "scan" and 0 < params["length"] <= _MOST_UNROLLED:
            return self._unroll(equation, inputs)
        if name in _CUSTOM:  # its switches come from its body, and its derivative from its own rule
            results = self.call(params["call_jaxpr"], inputs)
            return results if self.forced else self._hold_if_singular(equation, inputs, results)
        if not any(map(_is_float, equation.invars)):
            return _bind(equation, inputs)
        if name == "call_hi_primitive" and not any(map(_is_float, equation.outvars)):  # as `searchsorted`
            return self.call(jax.make_jaxpr(params["_prim"].expand)(*inputs), inputs)
        if name in _ELEMENTARY | _SPECIAL:
            return self._hold_if_singular(equation, inputs, _bind(equation, inputs))
        return self._apply_switch(equation, inputs)

    def _apply_switch(self, equation: Any, inputs: list[Any]) -> list[Any]:
        """Returns the outputs of one equation, and records its side and margin if it is a switch."""
        name, results = equation.primitive.name, _bind(equation, inputs)
        if name in _COMPARISONS:
            return [self._record(results[0], jnp.subtract(*inputs))]
        if name in _ROUNDINGS or (name == "convert_element_type" and not _is_float(equation.outvars[0])):
            return [self._record(results[0], inputs[0])]
        if name == "rem":
            self._record(jnp.trunc(ratio := jnp.divide(*inputs)), ratio)
        elif name in ("min", "max", "abs", "clamp"):
            for low, high in zip(inputs, inputs[1:] or [0], strict=False):
                self._record(jnp.greater(low, high), jnp.subtract(low, high))
        return results

    def _record(self, side: Array, margin: Array) -> Array:
        """Records a switch, and returns the side that it is to take: its own, or the forced one."""
        first = sum(earlier.size for earlier in self.sides)
        self.sides.append(jnp.ravel(side).astype(float))
        self.margins.append(jnp.ravel(margin).astype(float))
        if self.forced is None:
            return side
        which, sides = (x[first : first + side.size].reshape(side.shape) for x in self.forced)
        return jnp.where(which, sides.astype(side.dtype), side)

    def _hold_if_singular(self, equation: Any, inputs: list[Any], results: list[Any]) -> list[Any]:
        """Returns the outputs of one equation, treated as constants where its slope is not finite."""
        name, (output, *others) = equation.primitive.name, equation.outvars
        varies = [_is_float(x) and not isinstance(x, Literal) for x in equation.invars]
        elementwise = not others and all(x.aval.shape in ((), output.aval.shape) for x in equation.invars)
        linear = name in ("mul", "div") and not (varies[1] and (varies[0] or name == "div"))
        if linear or not (elementwise and _is_float(output)) or (name in _CUSTOM and output.aval.shape):
            return _bind(equation, inputs)
        singular = _is_singular(equation, *lax.stop_gradient((inputs, results[0])))
        self.singular += jnp.sum(singular, dtype=jnp.int32)

        # Reverse mode needs the derivative stopped at the inputs, and forward mode at the result.
        def held(x: Array) -> Array:
            return jnp.where(singular, lax.stop_gradient(x), x)

        inputs = [held(x) if wanted else x for x, wanted in zip(inputs, varies, strict=True)]
        return [held(_bind(equation, inputs)[0])]

    def _unroll(self, equation: Any, inputs: list[Any]) -> list[Any]:
        """Returns the outputs of a scan, by interpreting its body once for each step.

        The scanned inputs and the stacked outputs are recognised by having an axis more than the body sees.
        """
        body, steps = equation.params["jaxpr"], range(equation.params["length"])
        order = steps[::-1] if equation.params["reverse"] else steps
        scanned = sum(jnp.ndim(x) > inner.ndim for x, inner in zip(inputs, body.in_avals, strict=True))
        carried = sum(x.aval.ndim == y.ndim for x, y in zip(equation.outvars, body.out_avals, strict=True))
        end = len(inputs) - scanned
        constants, carry, rows = inputs[: end - carried], inputs[end - carried : end], {}
        for i in order:
            results = self.call(body, [*constants, *carry, *(x[i] for x in inputs[end:])])
            carry, rows[i] = results[:carried], results[carried:]
        return [*carry, *map(jnp.stack, zip(*(rows[i] for i in steps), strict=True))]


def _is_singular(equation: Any, inputs: list[Array], result: Array) -> Array:
    """Returns whether an elementwise operation's slope is infinite, undefined or about to overflow here."""
    name, limits = equation.primitive.name, jnp.finfo(result.dtype)
    huge, tiny = float(limits.max) ** 0.9, float(limits.tiny) ** 0.45
    size = jnp.abs(inputs[0])
    reasons = [~(jnp.abs(result) < huge)]
    if name == "div":
        reasons.append(jnp.abs(inputs[1]) < tiny)
    elif name in ("sqrt", "cbrt"):
        reasons.append(size == 0)
    elif name == "pow":
        reasons.append(((size == 0) & (inputs[1] < 1)) | (size > huge) | (jnp.abs(inputs[1]) > huge))
    elif name in _SPECIAL:
        *others, last = map(jnp.asarray, inputs)
        slope = jax.jvp(lambda x: _bind(equation, [*others, x])[0], (last,), (jnp.ones_like(last),))[1]
        reasons.append(~(jnp.abs(slope) < huge))
    return functools.reduce(jnp.logical_or, reasons)
