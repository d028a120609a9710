"""Whether H splits into factors, read off the operations that compute it and not off samples.

So a split may be missed, but is never wrongly found. Two splits matter. If H(p, v) is f(p)·g(v), one table of
it serves every price; that is so whenever the price that customers will pay is independent of their patience,
as in Erlang-A. And if H is a function of the wait times one of the count, one table serves every count.
"""

import enum
import functools
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxqueue._model.price import Price, follows_count, follows_wait


class _Form(enum.Flag):
    """The ways in which a traced value is known to split into functions of the wait v and of another x."""

    OF_OTHER = enum.auto()  # a(x)
    OF_WAIT = enum.auto()  # b(v)
    SUM = enum.auto()  # a(x) + b(v)
    PRODUCT = enum.auto()  # a(x)·b(v)
    ABSORBING = enum.auto()  # the number 0 or NaN, which a product cannot change


_ANY, _BOTH = _Form(0), _Form.SUM | _Form.PRODUCT
_OTHER, _WAIT = _Form.OF_OTHER | _BOTH, _Form.OF_WAIT | _BOTH
_CONSTANT = _OTHER | _WAIT
_COPIES = ("convert_element_type", "broadcast_in_dim")


def is_separable(joining: Any) -> bool:
    """Returns whether H, in an empty system, is known to be a function of the price times one of the wait."""
    return _Form.PRODUCT in _form_of(joining, _OTHER, _CONSTANT)


def splits_by_count(joining: Any, price: Price) -> bool:
    """Returns whether H at such a price is known to be a function of the count times one of the wait."""
    of_price = _WAIT if follows_wait(price) else _OTHER if follows_count(price) else _CONSTANT
    return _Form.PRODUCT in _form_of(joining, of_price, _OTHER)


def reads_wait(joining: Any) -> bool:
    """Returns whether H does anything with the wait."""
    return _Form.OF_OTHER not in _form_of(joining, _OTHER, _OTHER)


def _form_of(joining: Any, of_price: _Form, of_count: _Form) -> _Form:
    """Returns the form of H, if the price and the count have these forms."""
    leaves, structure = jax.tree.flatten(joining)
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
    return _traced_form(structure, shapes, (of_price, _WAIT, of_count))


@functools.lru_cache(maxsize=256)
def _traced_form(structure: Any, shapes: tuple[Any, ...], arguments: tuple[_Form, ...]) -> _Form:
    def function(joining: Any, price: Any, wait: Any, count: Any) -> Any:
        return joining(price, wait, count) if joining._reads_count else joining(price, wait)

    traced = jax.make_jaxpr(function)(structure.unflatten(shapes), 1.0, 1.0, 1.0)
    (form,) = _forms(traced.jaxpr, [_CONSTANT] * len(shapes) + list(arguments))
    return form


def _forms(jaxpr: Any, inputs: list[_Form]) -> list[_Form]:
    """Returns the forms of a jaxpr's results, given those of its inputs."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: list[Any]) -> list[_Form]:
        return [
            _literal_form(x.val) if isinstance(x, Literal) else known.get(x, _CONSTANT) for x in variables
        ]

    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            results = _forms(equation.params["jaxpr"].jaxpr, read(equation.invars))
        else:
            results = [_form(equation, read(equation.invars))] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _literal_form(value: Any) -> _Form:
    return _CONSTANT if np.any(np.nan_to_num(np.asarray(value, float))) else _CONSTANT | _Form.ABSORBING


def _form(equation: Any, forms: list[_Form]) -> _Form:
    """Returns the form of one operation's result, given those of its operands."""
    name, is_absorbing = equation.primitive.name, [_Form.ABSORBING in form for form in forms]
    forms = [form & _CONSTANT for form in forms]
    shared = functools.reduce(_Form.__and__, forms, _CONSTANT)
    if name in _COPIES and is_absorbing[0]:
        return shared | _Form.ABSORBING
    if shared & (_Form.OF_OTHER | _Form.OF_WAIT):
        return shared
    if name == "neg" or (
        name == "convert_element_type" and np.dtype(equation.params["new_dtype"]).kind == "f"
    ):
        return shared
    if name == "and" and equation.outvars[0].aval.dtype == bool:
        return shared & _Form.PRODUCT
    if name == "select_n" and len(forms) == 3:  # a value or 0 is that value times a condition or its opposite
        has_simple_condition = forms[0] & (_Form.OF_OTHER | _Form.OF_WAIT)
        return (
            shared & _Form.PRODUCT if is_absorbing[1] or (is_absorbing[2] and has_simple_condition) else _ANY
        )
    if name in ("add", "sub"):
        return shared & _Form.SUM
    if name in ("mul", "div"):
        is_scaling = forms[1] == _CONSTANT or (name == "mul" and forms[0] == _CONSTANT)
        return shared if is_scaling else shared & _Form.PRODUCT
    if name in ("sqrt", "square", "integer_pow") or (name == "pow" and forms[1] == _CONSTANT):
        return shared & _Form.PRODUCT
    is_exponential = name == "exp" or (name == "pow" and forms[0] == _CONSTANT)
    return _Form.PRODUCT if is_exponential and _Form.SUM in shared else _ANY
