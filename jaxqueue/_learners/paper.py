"""The paper's algorithm (its sections 2.3 and 4): projected stochastic gradient ascent over windows."""

import re
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._learners.contract import Learner
from jaxqueue._learners.schedules import Schedule, require_sensible, values_at
from jaxqueue._learners.window import Limits, Window
from jaxqueue._model.price import Price, entries, with_entries

STEP, WINDOW, ITERATIONS = "20 / k**0.75", "50 * log(k + 1)", 100


class Memory(NamedTuple):
    k: Array
    optimizer: Any


class PaperLearner(Learner):
    """Window k closes at the first customer to join after `window(k)`, the paper's T*ₖ.

    The price then moves by `optimizer`, or else by `step(k)` times the gradient, and is projected.
    """

    step: Schedule
    window: Schedule
    optimizer: Any = eqx.field(static=True)  # from optax

    name: ClassVar[str] = "paper"
    restarts_derivative: ClassVar[bool] = True

    def begin(self, price: Price, key: Array) -> tuple[Price, Memory]:
        state = self.optimizer and self.optimizer.init(jnp.atleast_1d(entries(price)))
        # An optimizer that draws noise must draw its own in each replication.
        state = jax.tree.map(lambda x: _folded(x, key), state)
        return price, Memory(jnp.ones(()), state)

    def limits(self, price: Price, memory: Memory) -> Limits:
        return Limits(time=self.window(memory.k), customers=1)

    def decide(self, price: Price, memory: Memory, window: Window) -> tuple[Price, Memory]:
        numbers, slope = entries(price), jnp.asarray(window.gradient)
        if self.optimizer is None:
            change, state = self.step(memory.k) * slope, None
        else:  # optax minimises
            change, state = _update(self.optimizer, -slope, memory.optimizer, numbers, -window.profit)
        return with_entries(price, numbers + change), Memory(memory.k + 1, state)

    def window_customers(self, k: np.ndarray, throughput: float) -> np.ndarray:
        return 1 + throughput * np.maximum(values_at(self.window, k), 0)


def require_sensible_schedules(learner: Learner, k: np.ndarray) -> None:
    """Refuse a step or a window of the paper's that makes no sense in these windows."""
    if isinstance(learner, PaperLearner):
        require_sensible("step", learner.step, k)
        require_sensible("window", learner.window, k)


def _folded(leaf: Any, key: Array) -> Any:
    is_key = jnp.issubdtype(jnp.asarray(leaf).dtype, jax.dtypes.prng_key) and not leaf.shape
    return jax.random.fold_in(leaf, jax.random.bits(key, dtype=jnp.uint32)) if is_key else leaf


def _update(optimizer: Any, slope: Array, state: Any, numbers: Array, loss: Array) -> tuple[Array, Any]:
    """On a vector, since some optimizers take no scalar."""
    change, state = optimizer.update(jnp.atleast_1d(slope), state, jnp.atleast_1d(numbers), value=loss)
    return change.reshape(jnp.shape(numbers)), state


def as_optimizer(optimizer: Any) -> Any:
    """An optax transformation that takes `value`. One that needs more than that is refused by name."""
    import optax  # slow to import

    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must be one from optax, such as optax.adam(0.5); got {optimizer!r:.80}.")
    optimizer, state = optax.with_extra_args_support(optimizer), None

    def first_step(loss: float) -> Array:
        nonlocal state
        state = optimizer.init(jnp.ones(1))
        return _update(optimizer, -jnp.ones(()), state, jnp.ones(()), jnp.asarray(loss))[0]

    try:
        steps = jax.jit(lambda: (first_step(1e-3), first_step(-1e-3)))()
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"optimizer must do with a gradient, a value and a vector of prices, and {_name(state)} "
            f"does not: {str(error).splitlines()[0]}"
        ) from error
    if not isinstance(steps[0], jax.core.Tracer) and steps[0] > 0 > steps[1]:
        raise ValueError(
            "optimizer takes the loss to be positive, as polyak_sgd does unless told, but the loss is minus "
            "the profit. Give it an f_min of at most minus the best profit."
        )
    return optimizer


def _name(state: Any) -> str:
    """An optimizer's parts, as the classes of its state name them."""
    names = re.findall(r"(\w+)State\b", str(jax.tree.structure(state)))
    words = (re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower() for name in names if name != "Empty")
    return " with ".join(dict.fromkeys(words)) or "this one"
