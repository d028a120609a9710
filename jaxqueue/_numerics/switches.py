"""Running a traced function one operation at a time, to see where it branches and where it is singular.

A *switch* is an operation at which the function may jump or kink: a comparison, `floor`, `max` and the
like. Its *side* says which branch was taken, and its *margin* is the quantity whose level decides that.

An operation is *singular* where its slope is not finite, as `1 / x` and `sqrt(x)` are at 0. It is treated
as a constant there, so that `exp(-a / x)` has the slope 0 in `a` at x = 0, in both modes of autodiff, where
JAX has NaN. That is exact if it stays singular as the parameters move, which the caller must check.

Whatever this does not know is run as it is, and hides its switches.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

_COMPARISONS = {"lt", "le", "gt", "ge", "lt_to", "le_to"}
_ROUNDINGS = {"floor", "ceil", "round", "sign"}
_CALLS = {"jit", "pjit", "closed_call", "remat2", "checkpoint"}
_CUSTOM = {"custom_jvp_call", "custom_vjp_call"}
_ELEMENTARY = {  # whose singular points show in their arguments and results
    *("mul", "div", "pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1", "log"),
    *("log1p", "logistic", "tanh", "erf", "erfc", "sin", "cos", "tan", "atan", "sinh", "cosh", "asinh"),
}
_SPECIAL = {  # whose slope in their last argument must be looked at
    *(
        "asin",
        "acos",
        "acosh",
        "atanh",
        "erf_inv",
        "lgamma",
        "igamma",
        "igammac",
        "regularized_incomplete_beta",
    ),
}
_MOST_UNROLLED = 64  # steps of a scan


class Evaluation(NamedTuple):
    value: Array
    sides: Array  # (switches,)
    margins: Array
    singular: Array  # how many operations were


def evaluate(
    function: Callable[..., Any], *arguments: Any, forced: tuple[Array, Array] | None = None
) -> Evaluation:
    """A scalar function's value and its switches.

    `forced` is (which, sides): the chosen switches that can jump take these sides, and not their own.
    """
    run = _Interpreter(forced)
    traced = jax.make_jaxpr(lambda *arguments: jnp.asarray(function(*arguments), float))(*arguments)
    (value,) = run.call(traced, jax.tree.leaves(arguments))
    sides, margins = (jnp.concatenate([jnp.zeros(0), *parts]) for parts in (run.sides, run.margins))
    return Evaluation(jnp.asarray(value, float), lax.stop_gradient(sides), margins, run.singular)


def _is_float(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def _bind(equation: Any, inputs: Sequence[Any]) -> list[Any]:
    primitive = equation.primitive
    result = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


class _Interpreter:
    def __init__(self, forced: tuple[Array, Array] | None) -> None:
        self.forced, self.singular = forced, jnp.zeros((), jnp.int32)
        self.sides: list[Array] = []
        self.margins: list[Array] = []

    def call(self, program: Any, inputs: Sequence[Any]) -> list[Any]:
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(variables: Sequence[Any]) -> list[Any]:
            return [x.val if isinstance(x, Literal) else known[x] for x in variables]

        for equation in jaxpr.eqns:
            known.update(zip(equation.outvars, self._apply(equation, read(equation.invars)), strict=True))
        return read(jaxpr.outvars)

    def _apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.call(params["jaxpr"], inputs)
        if name == "cond" and "branches_platforms" not in params:
            branches = [self.call(branch, inputs[1:]) for branch in params["branches"]]
            return [lax.select_n(inputs[0], *results) for results in zip(*branches, strict=True)]
        if name == "scan" and 0 < params["length"] <= _MOST_UNROLLED:
            return self._unroll(equation, inputs)
        if name in _CUSTOM:  # its switches come from its body, and its derivative from its own rule
            results = self.call(params["call_jaxpr"], inputs)
            return results if self.forced else self._guard(equation, inputs, results)
        if not any(map(_is_float, equation.invars)):
            return _bind(equation, inputs)
        if name == "call_hi_primitive" and not any(map(_is_float, equation.outvars)):  # as `searchsorted`
            return self.call(jax.make_jaxpr(params["_prim"].expand)(*inputs), inputs)
        if name in _ELEMENTARY | _SPECIAL:
            return self._guard(equation, inputs, _bind(equation, inputs))
        return self._switch(equation, inputs)

    def _switch(self, equation: Any, inputs: list[Any]) -> list[Any]:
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
        """Note a switch, and return the side that it is to take."""
        first = sum(earlier.size for earlier in self.sides)
        self.sides.append(jnp.ravel(side).astype(float))
        self.margins.append(jnp.ravel(margin).astype(float))
        if self.forced is None:
            return side
        which, sides = (x[first : first + side.size].reshape(side.shape) for x in self.forced)
        return jnp.where(which, sides.astype(side.dtype), side)

    def _guard(self, equation: Any, inputs: list[Any], results: list[Any]) -> list[Any]:
        """The operation again, with no derivative through it where it is singular."""
        name, (output, *others) = equation.primitive.name, equation.outvars
        varies = [_is_float(x) and not isinstance(x, Literal) for x in equation.invars]
        elementwise = not others and all(x.aval.shape in ((), output.aval.shape) for x in equation.invars)
        linear = name in ("mul", "div") and not (varies[1] and (varies[0] or name == "div"))
        if linear or not (elementwise and _is_float(output)) or (name in _CUSTOM and output.aval.shape):
            return _bind(equation, inputs)
        singular = _is_singular(equation, *lax.stop_gradient((inputs, results[0])))
        self.singular += jnp.sum(singular, dtype=jnp.int32)

        def held(x: Array) -> Array:  # on the inputs for reverse mode, and on the result for forward mode
            return jnp.where(singular, lax.stop_gradient(x), x)

        inputs = [held(x) if wanted else x for x, wanted in zip(inputs, varies, strict=True)]
        return [held(_bind(equation, inputs)[0])]

    def _unroll(self, equation: Any, inputs: list[Any]) -> list[Any]:
        """A scan, step by step. What is scanned over, or stacked, has an axis that its body does not see."""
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
