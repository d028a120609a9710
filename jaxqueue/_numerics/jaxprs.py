"""Questions about a traced function that must look inside its inner `jit`s, loops and branches too."""

from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import Literal, jaxprs_in_params

# On a CPU, jaxlib hands these to LAPACK or to its FFT library, which split a batch over XLA's thread pool.
_LIBRARY_OPERATIONS = {
    *("cholesky", "eig", "eigh", "fft", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of the jaxpr and of the jaxprs within it."""
    for equation in jaxpr.eqns:
        yield equation
        for parameter in _parameters(equation):
            for inner in jaxprs_in_params({"": parameter}):
                yield from equations(inner)


def hidden_values(jaxpr: Any) -> list[Any]:
    """What the jaxpr's text leaves out: its literals, the constants of inner jaxprs, and its callbacks."""
    found: list[Any] = []
    for equation in equations(jaxpr):
        found += [operand.val for operand in equation.invars if isinstance(operand, Literal)]
        found += [getattr(parameter, "consts", None) for parameter in _parameters(equation)]
        found.append(equation.params.get("callback"))
    return found


def library_calls(jaxpr: Any) -> list[Any]:
    """The equations that call a linear algebra or FFT library.

    Given a batch, such a call waits for the other threads of XLA's pool. If each of those is waiting in a
    call of its own, the process hangs.
    """
    return [equation for equation in equations(jaxpr) if equation.primitive.name in _LIBRARY_OPERATIONS]


def _parameters(equation: Any) -> list[Any]:
    """The equation's parameters, with tuples such as the branches of a `cond` taken apart."""
    return jax.tree.leaves(list(equation.params.values()))
