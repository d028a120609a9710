"""`Learner`: what a pricing rule must define, and the init/update pair that runs one on real customers."""

import abc
import copy
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqueue._learners.running import live
from jaxqueue._learners.running.hooks import default
from jaxqueue._learners.running.live import LearnerState
from jaxqueue._learners.running.rehearsal import Rehearsal
from jaxqueue._learners.running.transition import Windowing
from jaxqueue._learners.running.windowings import shortest_window, windowing_for
from jaxqueue._learners.window import Event, Limits, Window
from jaxqueue._model.joining.families import as_joining
from jaxqueue._model.line import Room
from jaxqueue._model.parameters import is_ours, is_traced, real
from jaxqueue._model.price import (
    Price,
    Tariff,
    as_price,
    describe,
    entries,
    nearest_allowed,
)
from jaxqueue._model.queue import Queue
from jaxqueue._model.room import room_for_range
from jaxqueue._model.support import require_supported
from jaxqueue._model.timetable import Timetable


class Learner(eqx.Module):
    """An online pricing rule. It charges one price for a window, sees those who join, and then decides.

    Get a built-in one from `make_learner`, or subclass this with `limits` and `decide`. Write the methods
    for one replication, in `jax.numpy`. A *price* is a number, or a `Tariff` or a `Timetable` if one is
    learned. The *memory* is any pytree of arrays whose shapes stay the same. Fields that are numbers can
    change with no new compilation; declare any other with `equinox.field(static=True)`.

    Attributes:
        joining: The H that the learner believes in. With it, each window comes with a gradient.
        bounds: The lowest and the highest price. `learn` narrows them to its own.
        holding_cost: The cost per customer and unit of time that a window's profit and gradient allow for.
        servers: The number of servers. `learn` sets this to the queue's.
        timetable: The arrival rate, roughly, if it follows the clock. Windows are then whole cycles from the
            time 0. `learn` gives a learner with a `joining` the queue's, and any other only its cycle.

    Examples:
        >>> class Ascent(Learner):
        ...     step: float
        ...
        ...     def limits(self, price, memory):
        ...         return Limits(customers=1)
        ...
        ...     def decide(self, price, memory, window):
        ...         return price + self.step * window.gradient, memory
        >>> learner = Ascent(step=1.0, joining="exp(-0.1*p - 0.2*v)", bounds=(1, 60))
        >>> print(f"{learner.update(learner.init(5.0), elapsed=2.0, service=1.0).price:.2f}")
        5.25
    """

    joining: Any = eqx.field(default=None, kw_only=True)
    bounds: tuple[Any, Any] = eqx.field(default=(0.0, np.inf), kw_only=True)
    holding_cost: Any = eqx.field(default=0.0, kw_only=True)
    servers: int = eqx.field(default=1, kw_only=True, static=True)
    timetable: Timetable | None = eqx.field(default=None, kw_only=True)
    _rehearsal: Rehearsal = eqx.field(default=Rehearsal(), init=False, repr=False, static=True)  # by `learn`
    _room: Room | None = eqx.field(default=None, init=False, repr=False, static=True)  # if the line is seen

    restarts_derivative: ClassVar[bool] = False
    """Whether the workload's derivative starts again at 0 in each window, as in the paper."""
    restarts_window: ClassVar[bool] = True
    """Whether a window starts again if another price is charged in it. Under a timetable none does."""

    _default_iterations: ClassVar[int | None] = None
    """How many windows `learn` runs if it is given no length. With None it picks a horizon."""
    _advice_if_stalled: ClassVar[str] = "Lower the price's min."
    """What `learn` tells a user whose replications wait for ever at a price at which nobody joins."""

    def __check_init__(self) -> None:
        object.__setattr__(self, "joining", None if self.joining is None else as_joining(self.joining))
        object.__setattr__(self, "bounds", tuple(self.bounds))
        for name in (
            "holding_cost",
            "servers",
            "timetable",
            "_rehearsal",
            "_room",
        ):  # a subclass may not set them
            object.__setattr__(self, name, getattr(self, name))
        for path, leaf in jax.tree.leaves_with_path(self):
            if not eqx.is_array_like(leaf):
                raise ValueError(
                    f"{self.name}{jax.tree_util.keystr(path[:1])} is not a number or an array. "
                    "Declare it with equinox.field(static=True)."
                )

    @property
    def name(self) -> str:
        """The name that results and messages give this learner."""
        return type(self).__name__

    def begin(self, price: Any, key: Array) -> tuple[Any, Any]:
        """Returns the first price to charge and the first memory, from the start and a key of its own."""
        return price, None

    @abc.abstractmethod
    def limits(self, price: Any, memory: Any) -> Limits:
        """Returns the `Limits` that say when the window that opens now, at this price, is to close."""

    @abc.abstractmethod
    def decide(self, price: Any, memory: Any, window: Window) -> tuple[Any, Any]:
        """Returns the next price and memory once a window has closed. The price is then projected."""

    @default
    def best_price(self, price: Any, memory: Any) -> Any:
        """Returns the price that the learner holds to be best, which need not be the one it is trying."""
        return price

    @default
    def tally(self, memory: Any, event: Event) -> Any:
        """Returns a pytree of numbers for one event. Their sum over the window becomes `window.tally`."""
        return None

    @default
    def on_host(self, price: Any, memory: Any, window: Window) -> Any:
        """Returns the memory after work that cannot be traced. It gets NumPy arrays, before `decide`."""
        return memory

    def window_customers(self, k: np.ndarray, throughput: float) -> np.ndarray | None:
        """Returns roughly how many customers window k holds, or None if that is unknown.

        `learn` uses it to refuse at once a run that would be too long to end.
        """
        return None

    def project(self, price: Any, weights: Array | None = None) -> Any:
        """Returns the nearest price within the bounds; for a tariff, the nearest that never falls.

        `weights` says how much a change in each of a tariff's prices counts.
        """
        return nearest_allowed(price, self.bounds, weights)

    def init(self, price: ArrayLike | Tariff | Timetable, key: Array | None = None) -> LearnerState:
        """Returns the state at the time 0, with an empty queue and this price. `key` seeds any draws."""
        price = as_price(price)
        require_supported("any", self.timetable, price, joining=self.joining)
        if not is_traced(price, self.bounds):
            require_within_bounds(self, price)
        room = self._room or room_for_range(self.joining, price, self.bounds, self.servers)
        return live.initial_state(with_fields(self, _room=room), price, key)

    def update(
        self,
        state: LearnerState,
        elapsed: ArrayLike,
        service: ArrayLike | None = None,
        price: ArrayLike | Tariff | Timetable | None = None,
    ) -> LearnerState:
        """Returns the state after a customer who needs `service` has joined, `elapsed` after the last call.

        Leave out `service` if nobody has joined. Give `price` if the one charged since the last call
        was not `state.price`; the learner then goes on from it. Pure, unless the learner has `on_host`.
        """
        elapsed, joined = real("elapsed", elapsed, least=0), service is not None
        service = real("service", service, least=0) if joined else np.zeros(())
        charged = None if price is None else as_price(price)
        if charged is not None:
            state = live.charge(self, state, charged)
        return state.position.windowing.updated(self, state, elapsed, service, joined, charged)

    # The rest are for jaxqueue's own drivers, so that they need not know one learner from another.

    def _windowing(self, price: Price) -> type[Windowing]:
        """Returns the way in which this learner counts its windows at such a price."""
        return windowing_for(self.timetable, price)

    def _shortest_window(self, price: Price) -> float:
        """Returns the least time that a window at such a price can last: a whole cycle, or else 0."""
        return shortest_window(self.timetable, price)

    def _timetable_over(self, cycle: float) -> Timetable:
        """Returns the periods by which the learner tallies if it is told only the length of the cycle."""
        return Timetable(cycle, [0], [1])

    @default
    def _trial_price(self, price: Price, memory: Any) -> Price:
        """Returns the price that the learner asks for now. One that makes trials may not be charging it."""
        return price

    def _best_price_range(self, price: Price, memory: Any) -> tuple[Price, Price] | None:
        """Returns the prices two standard errors below and above `best_price`, or None if unknown."""
        return None

    def _runs_foreign_code(self) -> bool:
        """Returns whether the learner's methods run code from outside jaxqueue, and so need a rehearsal."""
        return not is_ours(type(self))

    def _check_start(self, queue: Queue, start: Price) -> None:
        """Raises ValueError if the learner could never leave this starting price in this queue."""

    def _check_schedules(self, k: np.ndarray) -> None:
        """Raises ValueError if the learner's settings make no sense in the windows with these numbers."""


def with_fields(learner: Learner, **changes: Any) -> Learner:
    """Returns a copy of the learner with other fields, even if its constructor does not take them."""
    learner = copy.copy(learner)
    for name, value in changes.items():
        object.__setattr__(learner, name, value)
    return learner


def require_within_bounds(learner: Learner, price: Price) -> None:
    """Raises ValueError if a starting price lies outside the learner's bounds."""
    low, high = learner.bounds
    if np.min(entries(price)) < low or np.max(entries(price)) > high:
        raise ValueError(
            f"start must lie between the min {low:g} and the max {high:g}; got {describe(price)}."
        )
