"""The paper's algorithm (its sections 2.3 and 4): projected stochastic gradient ascent over windows."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxqueue._model.formula import Formula, parse
from jaxqueue._model.price import Price, entries
from jaxqueue._pricing.learner import Learner, Limits
from jaxqueue._pricing.window import Window, gradient, margin

STEP, WINDOW, ITERATIONS = "20 / k**0.75", "50 * log(k + 1)", 100

Schedule = Callable[[Array], Array]  # of the window's number k, from 1


class Memory(NamedTuple):
    k: Array
    optimizer: Any


class PaperLearner(Learner):
    """Window k closes at the first customer to join after `window(k)`, the paper's T*ₖ.

    The price then moves by `optimizer`, or else by `step(k)` times the gradient, and is projected.
    """

    step: Schedule = eqx.field(static=True)
    window: Schedule = eqx.field(static=True)
    optimizer: optax.GradientTransformation | None = eqx.field(static=True)

    def _transformation(self) -> optax.GradientTransformationExtraArgs:
        # optax counts from 0 and the paper from 1.
        return optax.with_extra_args_support(
            self.optimizer or optax.sgd(lambda count: self.step(count + 1.0))
        )

    def _remember(self, price: Price) -> Memory:
        return Memory(jnp.ones(()), self._transformation().init(entries(price)))

    def _limits(self, price: Price, memory: Memory) -> Limits:
        return Limits(time=self.window(memory.k), customers=jnp.ones(()), patience=jnp.array(jnp.inf))

    def _window_customers(self, k: np.ndarray, throughput: float) -> np.ndarray:
        return 1 + throughput * np.maximum(_on_host(self.window, k), 0)

    def _check_windows(self, k: np.ndarray) -> None:
        for name, schedule in (("step", self.step), ("window", self.window)):
            values = _on_host(schedule, k)
            if (wrong := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))).size:
                value, at = values[wrong[0]], k[wrong[0]]
                raise ValueError(
                    f"{name} is {value:g} at k = {at:.0f}; make it finite and not negative from k = 1 on."
                )

    def _reopen(self, window: Window) -> Window:
        """The workload carries over, and its derivative starts again at 0."""
        return window.reopened()._replace(d_workload=jnp.zeros_like(window.d_workload))

    def _decide(self, price: Price, memory: Memory, window: Window, timed_out: Array) -> tuple[Array, Memory]:
        numbers, cost = entries(price), self.holding_cost
        loss, slope = -margin(window, cost) / window.time, -gradient(window, cost)  # optax minimises
        try:
            change, optimizer = self._transformation().update(slope, memory.optimizer, numbers, value=loss)
        except TypeError as error:
            raise ValueError(f"optimizer must do with a gradient and a value alone: {error}") from error
        return self._project(optax.apply_updates(numbers, change)), Memory(memory.k + 1, optimizer)


@dataclasses.dataclass(frozen=True)
class _FormulaSchedule:
    formula: Formula

    def __call__(self, k: Array) -> Array:
        return self.formula({"k": k})


def _on_host(schedule: Schedule, k: np.ndarray) -> np.ndarray:
    if isinstance(schedule, _FormulaSchedule):
        return np.broadcast_to(schedule.formula.on_host({"k": k}), k.shape)
    try:
        return np.asarray(jax.vmap(schedule)(jnp.asarray(k)), float)
    except TypeError as error:  # which JAX's tracing errors are
        raise ValueError("step and window, if functions, must take k and be written in jax.numpy.") from error


def as_schedule(name: str, schedule: str | float | Schedule) -> Schedule:
    """From a formula in k, a constant, or a function of k in `jax.numpy`."""
    if callable(schedule):
        return schedule
    is_number = isinstance(schedule, numbers.Real) and not isinstance(schedule, bool)
    return _FormulaSchedule(parse(str(schedule) if is_number else schedule, key=name, variables=["k"]))
