"""The one transition of a learner, which `learn`, `Learner.update` and `advise` all drive.

A driver calls `begin` once, `record_event` for each event, and `close_window` when a window is due. It
supplies the events and the tables of H, and knows no learner. How a window is counted, in customers and time
or in whole cycles, is left to the position's `Windowing`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxqueue._learners.running import hooks
from jaxqueue._learners.running.hooks import Learner
from jaxqueue._learners.running.pathwise import Backlog, BelievedDemand, PathwiseStep, follow_event
from jaxqueue._learners.window import Event, Limits, Window, WindowSums, window_from, zero_sums
from jaxqueue._model.price import Price


class LearnerPosition(NamedTuple):
    """Where a learner stands within its open window."""

    price: Price
    memory: Any
    limits: Limits
    backlog: Backlog
    sums: WindowSums
    """The sums since the price in force last changed: of the window, or under a timetable of the period."""
    windowing: Any
    """A `Windowing`, which holds whatever else its way of counting a window needs."""

    def price_in_force(self, learner: Learner) -> Price:
        """Returns what customers are charged now, which under a timetable is this period's price."""
        return self.windowing.price_in_force(learner, self.price)

    @property
    def window_sums(self) -> WindowSums:
        """The sums of the open window. Under a timetable they count only the periods that have ended."""
        return self.windowing.window_sums(self)


class Windowing(Protocol):
    """A way to count a window. Each is a pytree of its own state; `windowings.py` has both, and picks one."""

    @staticmethod
    def shortest(rate: Any, price: Price) -> float:
        """Returns the least time that a window can last, under this arrival rate and price."""

    @staticmethod
    def by_period(tally: Any) -> Any:
        """Returns a `Window`'s tally with a leading axis for the periods, even if there is only one."""

    @classmethod
    def first(cls, learner: Learner, price: Price, memory: Any) -> tuple[Backlog, "Windowing"]:
        """Returns the backlog of an empty queue, and the windowing's own state, at the time 0."""

    def reopened(self, learner: Learner, price: Price, backlog: Backlog) -> tuple[Backlog, "Windowing"]:
        """Returns the backlog and the windowing's own state for a window that opens now at this price."""

    def price_in_force(self, learner: Learner, price: Price) -> Price:
        """Returns the part of the learner's price that applies now."""

    def window_sums(self, position: LearnerPosition) -> WindowSums:
        """Returns the sums from which the learner's `Window` is made."""

    def has_timed_out(self, position: LearnerPosition, joined: Array) -> Array:
        """Returns whether a window that is due timed out. `joined` is whether a customer made it due."""

    def time_left(self, position: LearnerPosition) -> Array:
        """Returns how long after the last event the learner may act, if nobody joins."""

    def recharged(self, learner: Learner, state: Any, price: Price) -> Any:
        """Returns a live `LearnerState` that goes on from another price than the learner set."""

    def updated(
        self, learner: Learner, state: Any, elapsed: Any, service: Any, joined: bool, charged: Price | None
    ) -> Any:
        """Returns a live `LearnerState` after one observation, and any windows that it closes."""


def begin(learner: Learner, start: Price, key: Array) -> LearnerPosition:
    """Returns the learner's position at the time 0, with an empty queue and its first window open."""
    price, memory = hooks.call_begin(learner, start, key)
    return open_window(learner, price, memory, *learner._windowing(price).first(learner, price, memory))


def open_window(
    learner: Learner, price: Price, memory: Any, backlog: Backlog, windowing: Windowing
) -> LearnerPosition:
    """Returns the position at the start of a window at this price.

    The workload's derivative restarts at 0 if the learner asks for that. It also does if it is not finite,
    since it would then spoil every later window.
    """
    backlog, windowing = windowing.reopened(learner, price, backlog)
    if (carried := backlog.d_workload) is not None:
        restarts = learner.restarts_derivative or ~jnp.all(jnp.isfinite(carried))
        backlog = backlog._replace(d_workload=jnp.where(restarts, 0, carried))
    in_force = windowing.price_in_force(learner, price)
    sums = zero_sums(in_force, learner.joining is not None, hooks.zero_tally(learner, memory))
    if backlog.inherited is not None:
        sums = sums._replace(exposure=jnp.zeros(()))
    return LearnerPosition(price, memory, hooks.call_limits(learner, price, memory), backlog, sums, windowing)


def record_event(
    price: Price,
    believed: BelievedDemand | None,
    tally: Callable[[Event], Any],
    backlog: Backlog,
    sums: WindowSums,
    *,
    elapsed: Array,
    service: Array,
    joined: Array,
    is_tallied: Array,
    pathwise: PathwiseStep | None = None,
) -> tuple[Backlog, WindowSums]:
    """Returns the backlog and the sums after the time `elapsed`, at whose end a customer may have `joined`.

    It takes only the parts of a position that an event reads, since it is the body of `learn`'s inner loop.

    Args:
        price: The price in force.
        believed: The demand at that price by the learner's H, if a gradient is wanted.
        tally: The learner's `tally` with its memory bound.
        is_tallied: False for a step of no length that is no event at all, and must not reach the tally.
        pathwise: As for `follow_event`.
    """
    backlog, event, terms = follow_event(price, believed, backlog, elapsed, service, joined, pathwise)
    tallied = jax.tree.map(lambda x: jnp.where(is_tallied, x, 0), hooks.as_floats(tally(event)))
    return backlog, jax.tree.map(jnp.add, sums, terms._replace(tally=tallied))


def deadline(limits: Limits, backlog: Backlog, sums: WindowSums) -> Array:
    """Returns how long after the last event these limits are reached, if nobody joins."""
    on_the_clock = jnp.where(limits.customers > 0, jnp.inf, jnp.maximum(limits.time - sums.time, 0))
    return jnp.minimum(backlog.quoted + limits.idle, on_the_clock)


def is_complete(limits: Limits, sums: WindowSums) -> Array:
    """Returns whether the sums have both the time and the customers that the limits ask for."""
    return (sums.time >= limits.time) & (sums.customers >= limits.customers)


def due_window(learner: Learner, position: LearnerPosition, joined: Array) -> Window:
    """Returns the `Window` that is due to close. `joined` is whether a customer made it due."""
    timed_out = position.windowing.has_timed_out(position, joined)
    window, overflow = (
        window_from(position.window_sums, learner.holding_cost, timed_out),
        position.backlog.overflow,
    )
    if overflow is None or window.gradient is None:
        return window
    return window._replace(gradient=jnp.where(overflow > 0, jnp.nan, window.gradient))  # the count is unknown


def close_window(
    learner: Learner, position: LearnerPosition, window: Window, decides: Array | None = None
) -> LearnerPosition:
    """Returns the position once the learner has decided on this window and opened the next.

    Where `decides` is false, the next window opens with the same price and memory. A learner's `on_host`
    cannot be traced, so the driver must have called it already.
    """
    before = (position.price, position.memory)
    price, memory = hooks.call_decide(learner, *before, window)
    if decides is not None:
        price, memory = jax.tree.map(functools.partial(jnp.where, decides), (price, memory), before)
    return open_window(learner, price, memory, position.backlog, position.windowing)
