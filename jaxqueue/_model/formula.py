"""Arithmetic formulas from users. They are parsed into a tree of whitelisted operations, never `eval`ed."""

import ast
import dataclasses
import functools
import itertools
import math
import operator
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxqueue._model.parameters import suggest

MOST_CHARACTERS, MOST_DEPTH = 2000, 100

Tree = float | str | tuple  # a number, a name, or an operation followed by its operands


def _where(numpy: Any, condition: Any, if_so: Any, if_not: Any) -> Any:
    """Chooses like `numpy.where`, but gives NaN where the condition is NaN."""
    return numpy.where(numpy.isnan(condition), math.nan, numpy.where(condition != 0, if_so, if_not))


_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_VARIADIC = ("min", "max")
_FUNCTIONS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {  # in JAX, and in NumPy
    "exp": (jnp.exp, np.exp),
    "log": (jnp.log, np.log),
    "sqrt": (jnp.sqrt, np.sqrt),
    "tanh": (jnp.tanh, np.tanh),
    "sigmoid": (jax.nn.sigmoid, lambda x: 1 / (1 + np.exp(-x))),
    "normal_cdf": (ndtr, np.vectorize(lambda x: math.erfc(-x / math.sqrt(2)) / 2)),
    "min": (jnp.minimum, np.minimum),
    "max": (jnp.maximum, np.maximum),
    "abs": (jnp.abs, np.abs),
    "where": (functools.partial(_where, jnp), functools.partial(_where, np)),
}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "negate": operator.neg,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


@dataclasses.dataclass(frozen=True)
class Formula:
    """A parsed formula. Call it with a value for each of its names to evaluate it in JAX."""

    text: str
    tree: Tree
    names: tuple[str, ...]  # those that it uses, in order of appearance

    def __call__(self, values: Mapping[str, Any]) -> Array:
        return _evaluate(self.tree, values, jnp)

    def __repr__(self) -> str:
        return repr(self.text)

    @property
    def compared(self) -> tuple[str, ...]:
        """The names that appear in a comparison."""
        return tuple(dict.fromkeys(_names(self.tree, compared_only=True)))

    def without_numbers(self) -> tuple["Formula", dict[str, float]]:
        """Returns the formula with a name in place of each number, and the numbers by those names.

        Formulas that differ only in their numbers then share a compilation.
        """
        numbers: dict[str, float] = {}

        def named(tree: Tree) -> Tree:
            if isinstance(tree, float):
                numbers[name := f"#{len(numbers)}"] = tree
                return name
            return (tree[0], *map(named, tree[1:])) if isinstance(tree, tuple) else tree

        tree = named(self.tree)
        return Formula(str(tree), tree, (*self.names, *numbers)), numbers

    def on_host(self, values: Mapping[str, Any]) -> np.ndarray:
        """Evaluates the formula in NumPy, which has nothing to compile."""
        with np.errstate(all="ignore"):
            return _evaluate(self.tree, values, np)


def parse(text: Any, *, key: str, variables: Iterable[str] | None = None) -> Formula:
    """Returns the formula that `text` spells, or raises a ValueError that calls it `key`.

    It may use only these `variables`, if they are given.
    """
    if not isinstance(text, str):
        raise ValueError(f"{key} must be a formula in quotes; got {text!r:.80}.")
    if len(text) > MOST_CHARACTERS:
        raise ValueError(f"{key} has {len(text):,} characters; shorten it to at most {MOST_CHARACTERS:,}.")
    if "#" in text:  # Python would drop the rest as a comment
        raise ValueError(f"{key} holds '#', which is not arithmetic. Put comments outside the quotes.")
    # Python gives ^ the precedence of xor, so it is replaced before parsing.
    source = " ".join(text.replace("^", "**").replace("−", "-").split())
    try:
        with warnings.catch_warnings(action="ignore"):
            node = ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_deep(key) from None
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise _too_deep(key) from None
        raise ValueError(
            f"{key} = {text!r:.80} is not arithmetic. Check its parentheses, and put * between factors."
        ) from None
    tree = _convert(node, key, depth=0)
    formula = Formula(text, tree, tuple(dict.fromkeys(_names(tree))))
    known = list(formula.names if variables is None else variables)
    for name in formula.names:
        if name not in known:
            raise ValueError(
                f"{key} uses {name!r}, but its only names are {', '.join(known)}.{suggest(name, known)}"
            )
    return formula


def _too_deep(key: str) -> ValueError:
    return ValueError(f"{key} is nested too deeply; simplify it to at most {MOST_DEPTH} levels.")


def _convert(node: ast.expr, key: str, depth: int) -> Tree:
    """Returns the tree of a node of Python's syntax, and refuses anything but arithmetic."""
    if depth > MOST_DEPTH:
        raise _too_deep(key)
    convert = functools.partial(_convert, key=key, depth=depth + 1)
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            if number > 1e308 or not math.isfinite(number):
                raise ValueError(f"{key} holds a number that is too large; keep it below 1e308.")
            return float(number)
        case ast.Name(id=name) if name not in _FUNCTIONS or name == "where":  # a parameter may be so named
            return name
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return convert(operand)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return ("negate", convert(operand))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return (_OPERATORS[type(op)], convert(left), convert(right))
        case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in _COMPARISONS for op in ops):
            sides = itertools.pairwise(map(convert, [left, *rest]))  # a < v < b is (a < v) * (v < b)
            links = [(_COMPARISONS[type(op)], *pair) for op, pair in zip(ops, sides, strict=True)]
            return ("*", *links) if len(links) > 1 else links[0]
        case ast.Call(func=ast.Name(id=name), args=operands, keywords=[]) if name in _FUNCTIONS:
            if len(operands) < 2 if name in _VARIADIC else len(operands) != (3 if name == "where" else 1):
                wanted = "two or more arguments" if name in _VARIADIC else "one argument"
                wanted = "a condition and two values" if name == "where" else wanted
                raise ValueError(f"In {key}, {name} takes {wanted}; got {len(operands)}.")
            return (name, *map(convert, operands))
    piece = ast.unparse(node) if sum(1 for _ in ast.walk(node)) < 50 else type(node).__name__
    raise ValueError(
        f"{key} holds {piece!r:.60}, which is not arithmetic. A formula may have numbers, names, "
        f"+ - * / **, < <= > >= and calls of {', '.join(_FUNCTIONS)}."
    )


def _names(tree: Tree, compared_only: bool = False) -> list[str]:
    """Returns the names in a tree, or only those within a comparison, in order and with repeats."""
    if isinstance(tree, tuple):
        compared_only &= tree[0] not in _COMPARISONS.values()
        return [name for operand in tree[1:] for name in _names(operand, compared_only)]
    return [tree] if isinstance(tree, str) and not compared_only else []


def _evaluate(tree: Tree, values: Mapping[str, Any], numpy: Any) -> Any:
    """Evaluates a tree with the module `numpy`, which is NumPy or `jax.numpy`."""
    if not isinstance(tree, tuple):
        return numpy.asarray(values[tree] if isinstance(tree, str) else tree, float)
    operation, *operands = tree
    arguments = [_evaluate(operand, values, numpy) for operand in operands]
    if operation == "**" and operands[1] in range(65):
        return arguments[0] ** int(operands[1])  # by multiplication, which is far faster
    function = _ARITHMETIC.get(operation) or _FUNCTIONS[operation][numpy is np]
    if len(arguments) == 1 or operation == "where":
        return function(*arguments)
    if operation in _COMPARISONS.values():  # which must not make a 0 of a NaN
        unknown = numpy.isnan(arguments[0]) | numpy.isnan(arguments[1])
        return numpy.where(unknown, math.nan, numpy.asarray(function(*arguments), float))
    return functools.reduce(function, arguments)
