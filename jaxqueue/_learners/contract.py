"""`Learner`: what a pricing rule must define, and the init/update pair that runs one on real customers."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqueue._learners.window import (
    Backlog,
    Event,
    Offer,
    Sums,
    Window,
    closed_window,
    empty_backlog,
    first_mesh,
    next_mesh,
    no_sums,
    observe,
    offer_at,
)
from jaxqueue._model.joining import as_joining
from jaxqueue._model.parameters import is_traced, real
from jaxqueue._model.price import Price, Tariff, as_price, describe, entries, knots, with_entries
from jaxqueue._numerics.isotonic import isotonic
from jaxqueue._numerics.mesh import Mesh


class Limits(NamedTuple):
    """A window closes with the first customer once it has had this much `time` and this many `customers`.

    With `customers=0` it closes on the clock, after exactly `time`.
    """

    time: Any = 0.0
    customers: Any = 1
    idle: Any = np.inf
    """It also closes, as a time-out, once a server has stood idle for this long with nobody joining."""


class LearnerState(NamedTuple):
    """A pytree of arrays. Only `price`, `memory` and `timeout` are meant to be read."""

    price: Any
    """The price to charge now."""
    memory: Any
    """What the learner keeps from one window to the next."""
    limits: Limits
    mesh: Mesh | None
    offer: Offer | None
    backlog: Backlog
    sums: Sums
    quiet: Array  # time reported with nobody joining, and not yet in the sums

    @property
    def timeout(self) -> Array:
        """If nobody joins for this long, tell `update` so. It is infinite if the learner would not act."""
        return deadline(self.limits, self.backlog, self.sums) - self.quiet


class Learner(eqx.Module):
    """An online pricing rule. It charges one price for a window, sees those who join, and then decides.

    Get a built-in one from `make_learner`, or subclass this with `limits` and `decide`. Write the methods
    for one replication, in `jax.numpy`. A *price* is a number, or a `Tariff` if one is learned. The *memory*
    is any pytree of arrays whose shapes stay the same. Fields that are numbers can change with no new
    compilation; declare any other with `equinox.field(static=True)`.

    Attributes:
        joining: The H that the learner believes in. With it, each window comes with a gradient.
        bounds: The lowest and the highest price. `learn` narrows them to its own.
        holding_cost: What a window's profit and gradient allow for.
        servers: `learn` sets this to the queue's.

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

    restarts_derivative: ClassVar[bool] = False
    """Whether the workload's derivative starts again at 0 in each window, as in the paper."""

    def __check_init__(self) -> None:
        object.__setattr__(self, "joining", None if self.joining is None else as_joining(self.joining))
        object.__setattr__(self, "bounds", tuple(self.bounds))
        for name in (
            "holding_cost",
            "servers",
        ):  # which a subclass's own __init__ may not set
            object.__setattr__(self, name, getattr(self, name))
        for path, leaf in jax.tree.leaves_with_path(self):
            if not eqx.is_array_like(leaf):
                raise ValueError(
                    f"{self.name}{jax.tree_util.keystr(path[:1])} is not a number or an array. "
                    "Declare it with equinox.field(static=True)."
                )

    @property
    def name(self) -> str:
        """What results call it."""
        return type(self).__name__

    def begin(self, price: Any, key: Array) -> tuple[Any, Any]:
        """The first price to charge and the first memory, from the start and the replication's own key."""
        return price, None

    @abc.abstractmethod
    def limits(self, price: Any, memory: Any) -> Limits:
        """When the window that opens now, at this price, is to close."""

    @abc.abstractmethod
    def decide(self, price: Any, memory: Any, window: Window) -> tuple[Any, Any]:
        """The next price and memory, once a window at this price has closed. The price is then projected."""

    def best_price(self, price: Any, memory: Any) -> Any:
        """What the learner holds to be best, if that is not the price that it is trying."""
        return price

    def tally(self, memory: Any, event: Event) -> Any:
        """A pytree of numbers to add up over the window, for a learner that needs more than its sums."""
        return None

    def on_host(self, price: Any, memory: Any, window: Window) -> Any:
        """The memory after work that cannot be traced. It gets NumPy arrays, just before `decide`."""
        return memory

    def window_customers(self, k: np.ndarray, throughput: float) -> np.ndarray | None:
        """Roughly how many customers window k holds, if known, so that a run too long to end is refused."""
        return None

    def project(self, price: Any, weights: Array | None = None) -> Any:
        """The nearest price within the bounds; for a tariff, the nearest by weight that never falls."""
        numbers = jnp.asarray(entries(price), float)
        if numbers.ndim:
            numbers = isotonic(numbers, jnp.ones_like(numbers) if weights is None else weights)
        return with_entries(price, jnp.clip(numbers, *self.bounds))

    def init(self, price: ArrayLike | Tariff, key: Array | None = None) -> LearnerState:
        """The state with an empty queue, starting from this price or tariff. `key` seeds a random learner."""
        price = as_price(price)
        if not is_traced(price, self.bounds):
            require_within_bounds(self, price)
        return _init(self, price, key)

    def update(
        self,
        state: LearnerState,
        elapsed: ArrayLike,
        service: ArrayLike | None = None,
        price: ArrayLike | Tariff | None = None,
    ) -> LearnerState:
        """The state `elapsed` after the last call, when a customer joined who needs `service`.

        Leave out `service` if nobody has joined. Give `price` if the one charged since the last call
        was not `state.price`; the learner then goes on from it. Pure, unless the learner has `on_host`.
        """
        elapsed, joined = real("elapsed", elapsed, least=0), service is not None
        service = real("service", service, least=0) if joined else np.zeros(())
        if price is not None:
            state = charge(self, state, as_price(price))
        state, due = report(self, state, elapsed, service, joined)
        return close_if(self, state, due, joined)


def defines(learner: Learner, method: str) -> bool:
    return getattr(type(learner), method) is not getattr(Learner, method)


def require_within_bounds(learner: Learner, price: Price) -> None:
    low, high = learner.bounds
    if np.min(entries(price)) < low or np.max(entries(price)) > high:
        raise ValueError(
            f"start must lie between the min {low:g} and the max {high:g}; got {describe(price)}."
        )


# What follows calls a learner's methods, for `update` and for the simulated loop alike.


def begun(learner: Learner, start: Price, key: Array) -> tuple[Price, Any]:
    price, memory = _pair(learner, "begin", start, learner.begin(jax.tree.map(_floats, start), key))
    return price, jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), memory)


def decided(learner: Learner, price: Price, memory: Any, window: Window) -> tuple[Price, Any]:
    price, new = _pair(learner, "decide", price, learner.decide(price, memory, window))
    structure: Any = jax.tree.structure(memory)
    if structure != jax.tree.structure(new) or not jax.tree.all(jax.tree.map(_fits, memory, new)):
        before, after = (jax.tree.map(jax.typeof, x) for x in (memory, new))
        raise ValueError(
            f"{learner.name}.decide must return a memory like that of begin, {before}; got {after}."
        )
    return price, jax.tree.map(lambda old, x: jnp.asarray(x, old.dtype), memory, new)


def _fits(old: Array, new: Any) -> bool:
    """Whether `new` can take the place of `old`. A float would not survive in the place of an integer."""
    is_float = [jnp.issubdtype(jnp.asarray(x).dtype, jnp.floating) for x in (old, new)]
    return jnp.shape(new) == old.shape and is_float[0] >= is_float[1]


def _floats(x: Any) -> Array:
    return jnp.asarray(x, float)


def _pair(learner: Learner, method: str, like: Price, result: Any) -> tuple[Price, Any]:
    if not (type(result) is tuple and len(result) == 2):
        raise ValueError(f"{learner.name}.{method} must return a pair: the price and the memory.")
    if jnp.shape(entries(result[0])) != jnp.shape(entries(like)):
        raise ValueError(f"{learner.name}.{method} must return a price of the kind that it was given.")
    return learner.project(with_entries(like, entries(result[0]))), result[1]


def limits_of(learner: Learner, price: Price, memory: Any) -> Limits:
    if not isinstance(limits := learner.limits(price, memory), Limits):
        raise ValueError(f"{learner.name}.limits must return jaxqueue.Limits; got {limits!r:.80}.")
    return jax.tree.map(_floats, limits)


def opened(learner: Learner, price: Price, memory: Any, backlog: Backlog) -> tuple[Backlog, Sums]:
    """The backlog and the sums with which a window opens.

    The workload's derivative also restarts after a window that had none, or it would spoil all that follow.
    """
    if (carried := backlog.d_workload) is not None:
        restarts = learner.restarts_derivative or ~jnp.all(jnp.isfinite(carried))
        backlog = backlog._replace(d_workload=jnp.where(restarts, 0, carried))
    zero = jnp.zeros(())
    tally = learner.tally(memory, Event(zero, zero, jnp.array(False), zero, zero, zero))
    return backlog, no_sums(
        price, learner.joining is not None, jax.tree.map(lambda x: jnp.zeros(jnp.shape(x)), tally)
    )


def added(sums: Sums, terms: Sums, tally: Any, counts: Array) -> Sums:
    """The sums after an event, whose tally is left out unless it `counts`."""
    tally = jax.tree.map(lambda x: jnp.where(counts, _floats(x), 0), tally)
    return jax.tree.map(jnp.add, sums, terms._replace(tally=tally))


def deadline(limits: Limits, backlog: Backlog, sums: Sums) -> Array:
    """How long after the last event the window closes, if nobody joins."""
    on_the_clock = jnp.where(limits.customers > 0, jnp.inf, jnp.maximum(limits.time - sums.time, 0))
    return jnp.minimum(backlog.workload[0] + limits.idle, on_the_clock)


def is_complete(limits: Limits, sums: Sums) -> Array:
    return (sums.time >= limits.time) & (sums.customers >= limits.customers)


def is_on_the_clock(limits: Limits, sums: Sums) -> Array:
    """Whether a window that closed with nobody joining had run its time, and so did not time out."""
    return (limits.customers <= 0) & (sums.time >= limits.time * (1 - 8 * jnp.finfo(sums.time.dtype).eps))


def _open(learner: Learner, price: Price, memory: Any, mesh: Mesh | None, backlog: Backlog) -> LearnerState:
    mesh = next_mesh(learner.joining, price, mesh)
    offer = learner.joining and offer_at(learner.joining, price, mesh)
    limits = limits_of(learner, price, memory)
    return LearnerState(
        price, memory, limits, mesh, offer, *opened(learner, price, memory, backlog), jnp.zeros(())
    )


@jax.jit
def _init(learner: Learner, start: Price, key: Array | None) -> LearnerState:
    price, memory = begun(learner, start, jax.random.key(0) if key is None else key)
    backlog = empty_backlog(price, learner.servers, learner.joining is not None)
    return _open(learner, price, memory, first_mesh(learner.joining, price), backlog)


@jax.jit
def charge(learner: Learner, state: LearnerState, price: Price) -> LearnerState:
    """Go on from the price charged. A window that has had another price starts again."""
    if knots(price) != knots(state.price):
        raise ValueError(
            "The price charged must be of the learner's kind: a number, or a tariff on its waits."
        )

    def restart(state: LearnerState) -> LearnerState:
        backlog = observe(
            state.price, state.offer, state.backlog, state.quiet, jnp.zeros(()), jnp.array(False)
        )[0]
        return _open(learner, price, state.memory, state.mesh, backlog)

    return lax.cond(jnp.all(entries(price) == entries(state.price)), lambda s: s, restart, state)


@jax.jit
def report(
    learner: Learner, state: LearnerState, elapsed: Array, service: Array, joined: Array
) -> tuple[LearnerState, Array]:
    """The state after an observation, and whether its window is due to close."""
    counts, quiet = joined | (elapsed >= state.timeout), state.quiet + elapsed
    backlog, event, terms = observe(
        state.price, state.offer, state.backlog, jnp.where(counts, quiet, 0), service, joined
    )
    sums = added(state.sums, terms, learner.tally(state.memory, event), counts)
    due = jnp.where(joined, is_complete(state.limits, sums), counts)
    return state._replace(backlog=backlog, sums=sums, quiet=jnp.where(counts, 0, quiet)), due


def close_if(learner: Learner, state: LearnerState, due: Any, joined: Any) -> LearnerState:
    """If the window is due, decide and open the next. `joined` is whether a customer made it due."""
    if defines(learner, "on_host") and due:
        seen = to_numpy((state.price, state.memory, _window(learner, state, joined)))
        state = state._replace(memory=like(state.memory, learner.on_host(*seen)))
    return _close_if(learner, state, due, joined)


def to_numpy(tree: Any) -> Any:
    """Copies on the host of all but random keys, which NumPy cannot hold."""
    return jax.tree.map(lambda x: x if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else np.array(x), tree)


def like(old: Any, new: Any) -> Any:
    """A memory from the host, in the dtypes of the one that it replaces."""
    return jax.tree.map(lambda old, x: x if isinstance(x, Array) else np.asarray(x, old.dtype), old, new)


@jax.jit
def _window(learner: Learner, state: LearnerState, joined: Array) -> Window:
    return closed_window(
        state.sums, learner.holding_cost, ~(joined | is_on_the_clock(state.limits, state.sums))
    )


@jax.jit
def _close_if(learner: Learner, state: LearnerState, due: Array, joined: Array) -> LearnerState:
    def close(state: LearnerState) -> LearnerState:
        price, memory = decided(learner, state.price, state.memory, _window(learner, state, joined))
        return _open(learner, price, memory, state.mesh, state.backlog)

    return lax.cond(due, close, lambda state: state, state)
