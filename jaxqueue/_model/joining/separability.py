"""Whether H(p, v) is f(p)·g(v), in which case one table of it serves every price.

That is so whenever the price that customers will pay is independent of their patience, as in Erlang-A. It is
read off the operations that compute H and not off samples, so it may be missed, but is never wrongly found.
"""

import enum
import functools
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxqueue._model.joining.families import Joining


class _Form(enum.Flag):
    """The ways in which a traced value is known to split into a function of the price and one of the wait."""

    OF_PRICE = enum.auto()  # a(p)
    OF_WAIT = enum.auto()  # b(v)
    SUM = enum.auto()  # a(p) + b(v)
    PRODUCT = enum.auto()  # a(p)·b(v)


_ANY, _BOTH = _Form(0), _Form.SUM | _Form.PRODUCT
_PRICE, _WAIT, _CONSTANT = _Form.OF_PRICE | _BOTH, _Form.OF_WAIT | _BOTH, ~_Form(0)


def is_separable(joining: Joining) -> bool:
    """Returns whether H is known to be a function of the price times a function of the wait."""
    leaves, structure = jax.tree.flatten(joining)
    return _is_separable(structure, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves))


@functools.lru_cache(maxsize=64)
def _is_separable(structure: Any, shapes: tuple[Any, ...]) -> bool:
    traced = jax.make_jaxpr(lambda joining, p, v: joining(p, v))(structure.unflatten(shapes), 1.0, 1.0)
    (form,) = _forms(traced.jaxpr, [_CONSTANT] * len(shapes) + [_PRICE, _WAIT])
    return _Form.PRODUCT in form


def _forms(jaxpr: Any, inputs: list[_Form]) -> list[_Form]:
    """Returns the forms of a jaxpr's results, given those of its inputs."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: list[Any]) -> list[_Form]:
        return [_CONSTANT if isinstance(x, Literal) else known.get(x, _CONSTANT) for x in variables]

    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            results = _forms(equation.params["jaxpr"].jaxpr, read(equation.invars))
        else:
            results = [_form(equation, read(equation.invars))] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _form(equation: Any, forms: list[_Form]) -> _Form:
    """Returns the form of one operation's result, given those of its operands."""
    name, shared = equation.primitive.name, functools.reduce(_Form.__and__, forms, _CONSTANT)
    if shared & (_Form.OF_PRICE | _Form.OF_WAIT):
        return shared
    if name == "neg" or (
        name == "convert_element_type" and np.dtype(equation.params["new_dtype"]).kind == "f"
    ):
        return shared
    if name in ("add", "sub"):
        return shared & _Form.SUM
    if name in ("mul", "div"):
        is_scaling = forms[1] == _CONSTANT or (name == "mul" and forms[0] == _CONSTANT)
        return shared if is_scaling else shared & _Form.PRODUCT
    if name in ("sqrt", "square", "integer_pow") or (name == "pow" and forms[1] == _CONSTANT):
        return shared & _Form.PRODUCT
    is_exponential = name == "exp" or (name == "pow" and forms[0] == _CONSTANT)
    return _Form.PRODUCT if is_exponential and _Form.SUM in shared else _ANY
