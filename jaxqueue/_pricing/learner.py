"""What every learner shares: an init/update pair that charges one price for a window and then decides."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqueue._model.joining import Joining
from jaxqueue._model.parameters import Parameter, is_traced, real
from jaxqueue._model.price import Price, Tariff, as_price, describe, entries, with_entries
from jaxqueue._numerics.isotonic import isotonic
from jaxqueue._pricing.window import Offer, Window, empty_window, observe, offer_at


class Limits(NamedTuple):
    """A window closes when someone joins after it has had this much `time` and this many `customers`.

    It also closes, as a time-out, once a server has stood idle for `patience` with nobody joining.
    """

    time: Array
    customers: Array
    patience: Array

    def reached(self, window: Window) -> Array:
        return (window.time >= self.time) & (window.customers >= self.customers)


class LearnerState(NamedTuple):
    """A pytree of arrays. Only `price` and `timeout` are meant to be read."""

    offer: Offer
    limits: Limits
    window: Window
    notes: Any  # what this learner gathers in a window, beyond the sums
    memory: Any  # what it keeps from one window to the next
    quiet: Array  # time reported with nobody joining, and not yet in the window

    @property
    def price(self) -> Any:
        """The price to charge now."""
        return self.offer.price

    @property
    def timeout(self) -> Array:
        """If nobody joins for this long, tell `update` so. It is infinite if the learner would not act."""
        return self.window.workload[0] + self.limits.patience - self.quiet


class Learner(eqx.Module):
    """An online pricing rule. It sees the times, services and prices of those who join, and nothing else.

    Get one from `make_learner`. A subclass gives the abstract methods, and may refine the other hooks.
    """

    joining: Joining
    bounds: tuple[Parameter, Parameter]
    holding_cost: Parameter
    servers: int = eqx.field(static=True)

    _consults_host: ClassVar[bool] = False

    def init(self, price: ArrayLike | Tariff) -> LearnerState:
        """The state with an empty queue, charging this price or tariff."""
        price = as_price(price)
        if not is_traced(price, self.bounds):
            self._check_start(price)
        return _begin(self, price)

    def update(
        self,
        state: LearnerState,
        elapsed: ArrayLike,
        service: ArrayLike | None = None,
        price: ArrayLike | Tariff | None = None,
    ) -> LearnerState:
        """The state `elapsed` after the last call, when a customer joined who needs `service`.

        Leave out `service` if nobody has joined. Give `price` if the one charged since the last call
        was not `state.price`; the learner then goes on from it. Pure, for all but the "model" method.
        """
        elapsed, joined = real("elapsed", elapsed, least=0), service is not None
        service = real("service", service, least=0) if joined else np.zeros(())
        if price is not None:
            state = charge(self, state, as_price(price))
        state, due = report(self, state, elapsed, service, joined)
        return close_if(self, state, due, not joined)

    @abc.abstractmethod
    def _remember(self, price: Price) -> Any:
        """The memory at the start."""

    @abc.abstractmethod
    def _limits(self, price: Price, memory: Any) -> Limits:
        """When the window that opens now is to close."""

    @abc.abstractmethod
    def _decide(self, price: Price, memory: Any, window: Window, timed_out: Array) -> tuple[Array, Any]:
        """The next price's entries, and the new memory, once a window has closed."""

    @abc.abstractmethod
    def _window_customers(self, k: np.ndarray, throughput: float) -> np.ndarray:
        """Roughly how many customers window k holds, to judge the size of a run by."""

    def _check_windows(self, k: np.ndarray) -> None:
        """Refuse settings that make no sense in these windows."""

    def _check_start(self, price: Price) -> None:
        low, high = self.bounds
        if np.min(entries(price)) < low or np.max(entries(price)) > high:
            raise ValueError(
                f"start must lie between the min {low:g} and the max {high:g}; got {describe(price)}."
            )

    def _reopen(self, window: Window) -> Window:
        return window.reopened()

    def _blank_notes(self, memory: Any) -> Any:
        return None

    @staticmethod
    def _note(notes: Any, service: Array, joined: Array) -> Any:
        return notes

    def _consult(self, price: Price, memory: Any, notes: Any) -> Any:
        """The memory after work that cannot be traced, done just before `_decide` if `_consults_host`."""
        return memory

    def _project(self, numbers: Array, weights: Array | None = None) -> Array:
        """The nearest price within the bounds; for a tariff, the nearest that never falls."""
        if numbers.ndim:
            numbers = isotonic(numbers, jnp.ones_like(numbers) if weights is None else weights)
        return jnp.clip(numbers, *self.bounds)

    def _terms(self, price: Price, memory: Any) -> tuple[Offer, Limits]:
        """What holds for the whole of a window."""
        limits = jax.tree.map(lambda x: jnp.asarray(x, float), self._limits(price, memory))
        return offer_at(self.joining, price), limits

    def _open(self, price: Price, memory: Any, window: Window) -> LearnerState:
        offer, limits = self._terms(price, memory)
        return LearnerState(
            offer, limits, self._reopen(window), self._blank_notes(memory), memory, jnp.zeros(())
        )


@jax.jit
def _begin(learner: Learner, price: Price) -> LearnerState:
    return learner._open(price, learner._remember(price), empty_window(price, learner.servers))


def close_if(learner: Learner, state: LearnerState, due: Any, timed_out: Any) -> LearnerState:
    """If the window is due, decide and open the next."""
    if learner._consults_host and due:
        state = state._replace(
            memory=learner._consult(*jax.device_get((state.price, state.memory, state.notes)))
        )
    return _close_if(learner, state, due, timed_out)


@jax.jit
def charge(learner: Learner, state: LearnerState, price: Price) -> LearnerState:
    """Go on from the price charged. A window that has had another price starts again."""
    if getattr(price, "waits", None) != getattr(state.price, "waits", None):
        raise ValueError(
            "The price charged must be of the learner's kind: a number, or a tariff on its waits."
        )

    def restart(state: LearnerState) -> LearnerState:
        window = observe(state.offer, state.window, state.quiet, jnp.zeros(()), jnp.array(False))
        return learner._open(price, state.memory, window)

    return lax.cond(jnp.all(entries(price) == entries(state.price)), lambda s: s, restart, state)


@jax.jit
def report(
    learner: Learner, state: LearnerState, elapsed: Array, service: Array, joined: Array
) -> tuple[LearnerState, Array]:
    """The state after an observation, and whether its window is due to close."""
    counts = joined | (elapsed >= state.timeout)
    quiet = state.quiet + elapsed
    window = observe(state.offer, state.window, jnp.where(counts, quiet, 0), service, joined)
    notes = learner._note(state.notes, service, joined)
    due = jnp.where(joined, state.limits.reached(window), counts)
    return state._replace(window=window, notes=notes, quiet=jnp.where(counts, 0, quiet)), due


@jax.jit
def _close_if(learner: Learner, state: LearnerState, due: Array, timed_out: Array) -> LearnerState:
    def close(state: LearnerState) -> LearnerState:
        numbers, memory = learner._decide(state.price, state.memory, state.window, timed_out)
        return learner._open(with_entries(state.price, numbers), memory, state.window)

    return lax.cond(due, close, lambda state: state, state)
