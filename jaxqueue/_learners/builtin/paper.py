"""The paper's algorithm (its sections 2.3 and 4): projected stochastic gradient ascent over windows."""

import numbers
import re
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._learners.contract import Learner
from jaxqueue._learners.window import Limits, Window
from jaxqueue._model.formula import Formula, parse
from jaxqueue._model.frozen import Frozen
from jaxqueue._model.parameters import Parameter, is_traced, real
from jaxqueue._model.price import Price, describe, entries, with_entries
from jaxqueue._model.queue import Queue
from jaxqueue._simulation.runs import is_closed

STEP, WINDOW = "20 / k**0.75", "50 * log(k + 1)"  # the defaults, in the units of the paper's examples

Schedule = Callable[[Array], Array]
"""A step size or a window's length, as a function of the window's number k, which starts at 1."""


class PaperMemory(NamedTuple):
    """The number of the open window, and the state of the optax optimizer if there is one."""

    k: Array
    optimizer: Any


class PaperLearner(Learner):
    """The paper's learner, which takes one projected gradient step after each window.

    Window k closes at the first customer to join after `window(k)`, the paper's T*ₖ. The price then moves by
    `optimizer`, or else by `step(k)` times the gradient.
    """

    step: Schedule
    window: Schedule
    optimizer: Any = eqx.field(static=True)  # from optax

    name: ClassVar[str] = "paper"
    restarts_derivative: ClassVar[bool] = True
    _default_iterations: ClassVar[int] = 100
    _advice_if_stalled: ClassVar[str] = "Lower the price's max, or use the method 'adaptive'."

    def begin(self, price: Price, key: Array) -> tuple[Price, PaperMemory]:
        state = self.optimizer and self.optimizer.init(jnp.atleast_1d(entries(price)))
        # An optimizer that draws noise must draw its own in each replication.
        state = jax.tree.map(lambda x: _with_own_key(x, key), state)
        return price, PaperMemory(jnp.ones(()), state)

    def limits(self, price: Price, memory: PaperMemory) -> Limits:
        return Limits(time=self.window(memory.k), customers=1)

    def decide(self, price: Price, memory: PaperMemory, window: Window) -> tuple[Price, PaperMemory]:
        prices, slope = entries(price), jnp.asarray(window.gradient)
        if self.optimizer is None:
            change, state = self.step(memory.k) * slope, None
        else:  # optax minimises
            change, state = _optimizer_step(self.optimizer, -slope, memory.optimizer, prices, -window.profit)
        return with_entries(price, prices + change), PaperMemory(memory.k + 1, state)

    def window_customers(self, k: np.ndarray, throughput: float) -> np.ndarray:
        return 1 + throughput * np.maximum(_values_at(self.window, k), 0)

    def _runs_foreign_code(self) -> bool:
        return self.optimizer is not None or super()._runs_foreign_code()

    def _check_start(self, queue: Queue, start: Price) -> None:
        if is_closed(queue, start):
            raise ValueError(
                f"Nobody joins at the start, {describe(start)}, and the method 'paper' waits for a customer "
                "for ever. Start lower, or use the method 'adaptive'."
            )

    def _check_schedules(self, k: np.ndarray) -> None:
        _require_sensible("step", self.step, k)
        _require_sensible("window", self.window, k)


class _FormulaSchedule(eqx.Module):
    """A schedule given as a formula. Its numbers are leaves, so formulas of one shape share a compilation."""

    formula: Formula = eqx.field(static=True)
    numbers: dict[str, Parameter]

    def __call__(self, k: Array) -> Array:
        return self.formula({"k": k, **self.numbers})


def as_schedule(name: str, schedule: Any) -> Schedule:
    """Returns the schedule for a formula in k, a number, or a function of k in `jax.numpy`."""
    if callable(schedule):
        try:
            return Frozen(schedule, arity=1)
        except TypeError as error:  # which JAX's tracing errors are
            raise ValueError(f"{name}, if a function, must take k and be written in jax.numpy.") from error
    if is_traced(schedule) or isinstance(schedule, np.ndarray | Array):
        return _FormulaSchedule(parse("a", key=name), {"a": real(name, schedule)})
    is_number = isinstance(schedule, numbers.Real) and not isinstance(schedule, bool)
    formula, values = parse(
        str(schedule) if is_number else schedule, key=name, variables=["k"]
    ).without_numbers()
    return _FormulaSchedule(formula, {key: np.float64(value) for key, value in values.items()})


def _values_at(schedule: Schedule, k: np.ndarray) -> np.ndarray:
    """Returns a schedule's values, in NumPy, for the windows with these numbers."""
    if isinstance(schedule, _FormulaSchedule):
        return np.broadcast_to(schedule.formula.on_host({"k": k, **schedule.numbers}), k.shape)
    return np.asarray(jax.vmap(schedule)(jnp.asarray(k)), float)


def _require_sensible(name: str, schedule: Schedule, k: np.ndarray) -> None:
    """Raises ValueError if a schedule is negative or not finite in one of the windows k."""
    values = _values_at(schedule, k)
    if (wrong := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))).size:
        value, at = values[wrong[0]], k[wrong[0]]
        raise ValueError(
            f"{name} is {value:g} at k = {at:.0f}; make it finite and not negative from k = 1 on."
        )


def _with_own_key(leaf: Any, key: Array) -> Any:
    """Returns a leaf of an optimizer's state, with `key` folded into it if it is itself a random key."""
    is_key = jnp.issubdtype(jnp.asarray(leaf).dtype, jax.dtypes.prng_key) and not leaf.shape
    return jax.random.fold_in(leaf, jax.random.bits(key, dtype=jnp.uint32)) if is_key else leaf


def _optimizer_step(
    optimizer: Any, slope: Array, state: Any, prices: Array, loss: Array
) -> tuple[Array, Any]:
    """Returns an optax optimizer's change to the prices, and its next state.

    A single price is passed as a vector, since some optimizers do not take scalars.
    """
    change, state = optimizer.update(jnp.atleast_1d(slope), state, jnp.atleast_1d(prices), value=loss)
    return change.reshape(jnp.shape(prices)), state


def as_optimizer(optimizer: Any) -> Any:
    """Returns the optax optimizer in a form that takes `value`. One that needs more is refused by name."""
    import optax  # slow to import

    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must be one from optax, such as optax.adam(0.5); got {optimizer!r:.80}.")
    optimizer, state = optax.with_extra_args_support(optimizer), None

    def first_step(loss: float) -> Array:
        nonlocal state
        state = optimizer.init(jnp.ones(1))
        return _optimizer_step(optimizer, -jnp.ones(()), state, jnp.ones(()), jnp.asarray(loss))[0]

    try:
        steps = jax.jit(lambda: (first_step(1e-3), first_step(-1e-3)))()
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"optimizer must do with a gradient, a value and a vector of prices, and "
            f"{_optimizer_name(state)} does not: {str(error).splitlines()[0]}"
        ) from error
    if not isinstance(steps[0], jax.core.Tracer) and steps[0] > 0 > steps[1]:
        raise ValueError(
            "optimizer takes the loss to be positive, as polyak_sgd does unless told, but the loss is minus "
            "the profit. Give it an f_min of at most minus the best profit."
        )
    return optimizer


def _optimizer_name(state: Any) -> str:
    """Returns a name for an optimizer in messages, made from the classes in its state."""
    names = re.findall(r"(\w+)State\b", str(jax.tree.structure(state)))
    words = (re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower() for name in names if name != "Empty")
    return " with ".join(dict.fromkeys(words)) or "this one"
