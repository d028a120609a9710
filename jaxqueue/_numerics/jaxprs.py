"""Questions about a traced function (a jaxpr) that must also look inside its inner `jit`s and loops."""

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
    """Yields every equation of the jaxpr, and of the jaxprs nested in its calls, loops and branches."""
    for equation in jaxpr.eqns:
        yield equation
        for parameter in _parameters(equation):
            for inner in jaxprs_in_params({"": parameter}):
                yield from equations(inner)


def hidden_values(jaxpr: Any) -> list[Any]:
    """Returns what a jaxpr's printed text leaves out: literals, constants of inner jaxprs, and callbacks."""
    found: list[Any] = []
    for equation in equations(jaxpr):
        found += [operand.val for operand in equation.invars if isinstance(operand, Literal)]
        found += [getattr(parameter, "consts", None) for parameter in _parameters(equation)]
        found.append(equation.params.get("callback"))
    return found


def library_calls(jaxpr: Any) -> list[Any]:
    """Returns the equations of the jaxpr that call a linear algebra or FFT library.

    Given a batch, such a call waits for the other threads of XLA's pool. If each of those is waiting in a
    call of its own, the process hangs. So a function that has any must not run on several threads at once.
    """
    return [equation for equation in equations(jaxpr) if equation.primitive.name in _LIBRARY_OPERATIONS]


def _parameters(equation: Any) -> list[Any]:
    """Returns an equation's parameters as a flat list, in which each branch of a `cond` is an entry."""
    return jax.tree.leaves(list(equation.params.values()))
