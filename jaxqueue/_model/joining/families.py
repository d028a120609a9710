"""Joining functions: H(p, v), the probability that a customer who sees price p and wait v joins."""

import abc
import copy
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, TypeGuard

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqueue._model.formula import Formula, parse
from jaxqueue._model.frozen import Frozen, frozen_for_user, required_arguments
from jaxqueue._model.joining.curves import (
    Curve,
    ExponentialCurve,
    FlatCurve,
    GentleCurve,
    PowerCurve,
    tabulate,
)
from jaxqueue._model.joining.evaluation import chance
from jaxqueue._model.joining.separability import reads_wait
from jaxqueue._model.parameters import Module, Parameter, defining_class, is_ours, is_traced, real, whole
from jaxqueue._model.price import Price, at_count, follows_wait
from jaxqueue._numerics.mesh import Mesh

CELLS, MOST_CELLS = 256, 4096
COUNT = "in_system"  # the name of the number in the system, in a formula


class Joining(Module):
    """A joining function. A subclass gives `__call__`, and may give `closed_form` to skip the table."""

    @abc.abstractmethod
    def __call__(self, price: Array, wait: Array) -> Array:
        """Returns H(price, wait), the probability of joining."""

    def closed_form(self, price: Array) -> Curve:
        """Returns H's curve at a flat price, for a family whose integral and its inverse are known."""
        if not self._reads_count_alone:
            raise NotImplementedError
        return FlatCurve(chance(self, price, 0.0), jnp.zeros(()))

    @property
    def _reads_count(self) -> bool:
        """Whether H takes the number in the system as a third argument. Without it, the system is empty."""
        return False

    def _at_count(self, count: Any) -> "Joining":
        """Returns H as a function of the price and the wait, for those who find so many in the system."""
        numpy = jnp if is_traced(count) else np
        return _AtCount(self, numpy.asarray(count).astype(np.int32)) if self._reads_count else self

    @property
    def _reads_count_alone(self) -> bool:
        return self._reads_count and not reads_wait(self)

    @property
    def _always_stable(self) -> bool:
        """Whether H is known to be a probability that falls to 0 with the wait, and so needs no vetting."""
        return False

    def tuned(self, service: Parameter) -> Self:
        """Returns this joining function in its fastest form that is accurate for this mean service time."""
        return self

    @property
    def table_cells(self) -> int:
        """The number of cells in a table of H, unless more turn out to be needed."""
        return CELLS

    def is_tabulated(self, price: Price) -> bool:
        """Returns whether H needs a table at such a price. No closed form holds if it follows the wait."""
        has_closed_form = type(self).closed_form is not Joining.closed_form or self._reads_count_alone
        return follows_wait(price) or not has_closed_form

    def curve(self, price: Price, mesh: Mesh | None) -> Curve:
        """Returns H's curve at this price: a table on the mesh, or with no mesh the closed form."""
        return self.closed_form(at_count(price, 0.0)) if mesh is None else tabulate(self, price, mesh)


class _AtCount(Joining):
    """A joining function that reads the count, with that count fixed."""

    function: Any
    count: Any  # an integer, so that nothing takes it for a parameter

    def __call__(self, price: Array, wait: Array) -> Array:
        return self.function(price, wait, self.count)


class _PaperJoining(Joining):
    """One of the paper's two families, in which `theta1` weighs the price and `theta2` the wait."""

    theta1: Parameter
    theta2: Parameter
    # The wait is known to matter, so the faster closed form, which divides by theta2, does not cancel.
    steep: bool = eqx.field(static=True, init=False, repr=False)

    _power: ClassVar[int]  # of the wait in H

    def __init__(self, theta1: ArrayLike, theta2: ArrayLike) -> None:
        self.theta1, self.theta2 = real("theta1", theta1, least=0), real("theta2", theta2, least=0)
        self.steep = False

    @property
    def _always_stable(self) -> bool:
        return is_ours(defining_class(self, "__call__")) and bool(self.theta2 > 0)

    def tuned(self, service: Parameter) -> Self:
        if is_traced(self.theta2, service):
            return self
        tuned, least = copy.copy(self), float(jnp.finfo(jnp.result_type(float)).eps) ** 0.3
        object.__setattr__(tuned, "steep", bool(self.theta2 * service**self._power > least))
        return tuned


class ExponentialJoining(_PaperJoining):
    """The joining function H(p, v) = exp(-theta1·p - theta2·v), which is the paper's example 1."""

    _power: ClassVar[int] = 1

    def __call__(self, price: Array, wait: Array) -> Array:
        return jnp.exp(-self.theta1 * price - self.theta2 * wait)

    def closed_form(self, price: Array) -> Curve:
        at_zero = jnp.exp(-self.theta1 * price)
        if not self.steep:
            return GentleCurve(at_zero, jnp.zeros(()), self.theta2, self._power)
        return ExponentialCurve(at_zero, -1 / self.theta2, -self.theta2)


class PowerJoining(_PaperJoining):
    """The joining function H(p, v) = 1 / (1 + theta1·p² + theta2·v²), which is the paper's example 2."""

    _power: ClassVar[int] = 2

    def __call__(self, price: Array, wait: Array) -> Array:
        return 1 / (1 + self.theta1 * price**2 + self.theta2 * wait**2)

    def closed_form(self, price: Array) -> Curve:
        at_zero = 1 / (1 + self.theta1 * price**2)
        if not self.steep:
            return GentleCurve(at_zero, jnp.zeros(()), self.theta2 * at_zero, self._power)
        decay = jnp.sqrt(self.theta2 * at_zero)
        return PowerCurve(at_zero, jnp.zeros(()), decay, 1 / decay)


class FormulaJoining(Joining):
    """H as a formula in `p`, `v`, `in_system` and named parameters, which are the pytree's leaves.

    >>> float(FormulaJoining("sigmoid(a - p - v)", {"a": 3})(2.0, 1.0))
    0.5
    """

    formula: Formula = eqx.field(static=True)
    parameters: dict[str, Parameter]

    def __init__(self, formula: str, parameters: Mapping[str, ArrayLike] | None = None) -> None:
        self.parameters = {name: real(f"parameters.{name}", x) for name, x in (parameters or {}).items()}
        self.formula = parse(
            formula, key="formula", variables=dict.fromkeys(["p", "v", COUNT, *self.parameters])
        )
        for name in self.parameters:
            if name in ("p", "v"):
                raise ValueError(f"parameters.{name} is taken: p is the price and v the wait. Rename it.")
            if name not in self.formula.names:
                raise ValueError(f"parameters.{name} does not appear in the formula. Use it or remove it.")

    @property
    def _reads_count(self) -> bool:
        return COUNT in self.formula.names and COUNT not in self.parameters

    def __call__(self, price: Array, wait: Array, in_system: ArrayLike = 0) -> Array:
        return self.formula({COUNT: in_system, **self.parameters, "p": price, "v": wait})


class CustomJoining(Joining):
    """H as any function of price and wait in `jax.numpy`. A `Queue` wraps a plain function in this.

    If it has a third argument with no default, that is the number in the system.
    The function is traced once, here, so later changes to variables that it reads have no effect.
    Its integral is tabulated in `cells` cells, a power of two. Host functions add cells as needed; the
    pure functions cannot, and ask for more by name. If the function is a pytree, such as an
    `equinox.Module`, its arrays are parameters of the queue.
    """

    function: Frozen | Joining
    cells: int = eqx.field(static=True)

    def __init__(self, function: Callable[..., Array], cells: int = CELLS) -> None:
        self.cells = whole("cells", cells, 128, MOST_CELLS)
        if self.cells.bit_count() != 1:
            raise ValueError(f"cells must be a power of two; got {cells}.")
        if not (isinstance(function, Frozen) or _is_ready(function)):
            arguments = ("price", "wait", COUNT) if required_arguments(function) == 3 else ("price", "wait")
            function = frozen_for_user(function, "joining", arguments, "probability")
        self.function = function.function if isinstance(function, CustomJoining) else function

    def __getattr__(self, name: str) -> Any:
        """Returns the function's own attribute, such as `theta1` for a subclass of `ExponentialJoining`."""
        function = vars(self).get("function")
        if name.startswith("_") or not isinstance(function, Frozen):
            raise AttributeError(f"'CustomJoining' object has no attribute {name!r}")
        return getattr(function.original, name)

    @property
    def arrays(self) -> Any:
        """The function's own arrays, in a pytree like itself. In a gradient, their derivatives."""
        return self.function.arrays if isinstance(self.function, Frozen) else self.function

    @property
    def table_cells(self) -> int:
        return self.cells

    @property
    def _reads_count(self) -> bool:
        function = self.function
        return function.program.reads(2) if isinstance(function, Frozen) else function._reads_count

    def __call__(self, price: Array, wait: Array, in_system: ArrayLike = 0) -> Array:
        function: Any = self.function
        takes_count = function.program.arguments == 3 if isinstance(function, Frozen) else self._reads_count
        arguments = (price, wait, in_system) if takes_count else (price, wait)
        if any(map(np.ndim, arguments)):
            return jnp.vectorize(function)(*map(jnp.asarray, arguments))
        return function(*arguments)


def _is_ready(function: Any) -> TypeGuard[Joining]:
    """Returns whether this is a `Joining` that can be used as it is, without being traced and tabulated.

    A user's subclass that overrides `__call__` is not: its parent's closed form no longer describes it.
    """
    if not isinstance(function, Joining):
        return False
    caller = defining_class(function, "__call__")
    return is_ours(caller) or issubclass(defining_class(function, "closed_form"), caller)


def as_joining(joining: Any) -> Joining:
    """Returns a `Joining` for a formula, a Python function, or anything else that a user may pass as one."""
    if _is_ready(joining):
        return joining
    return FormulaJoining(joining) if isinstance(joining, str) else CustomJoining(joining)


FAMILIES: dict[str, type[_PaperJoining]] = {"exponential": ExponentialJoining, "power": PowerJoining}
