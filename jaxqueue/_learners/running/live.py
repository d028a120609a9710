"""The driver of a learner on real customers, one observation at a time. `advise` runs it over a log."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqueue._learners.running import transition
from jaxqueue._learners.running.hooks import Learner, call_on_host, defines, in_dtypes_of, to_numpy
from jaxqueue._learners.running.pathwise import BelievedDemand, believed_demand, first_mesh, next_mesh
from jaxqueue._learners.running.transition import LearnerPosition
from jaxqueue._model.price import Price, entries, is_same_kind
from jaxqueue._numerics.mesh import Mesh


class LearnerState(NamedTuple):
    """A learner's state on real customers, as a pytree. Read only its `price`, `memory` and `timeout`."""

    position: LearnerPosition
    mesh: Mesh | None
    """The mesh of the last table of H, if H needs one."""
    believed: BelievedDemand | None
    """The demand at the price in force, if the learner has a joining function."""
    quiet: Array
    """The time that was reported with nobody joining, and is not yet in the position's sums."""

    @property
    def price(self) -> Any:
        """The price to charge now."""
        return self.position.price

    @property
    def memory(self) -> Any:
        """What the learner keeps from one window to the next."""
        return self.position.memory

    @property
    def timeout(self) -> Array:
        """If nobody joins for this long, tell `update` so. It is infinite if the learner would not act."""
        return self.position.windowing.time_left(self.position) - self.quiet


def state_at(learner: Learner, position: LearnerPosition, mesh: Mesh | None, quiet: Array) -> LearnerState:
    """Returns the live state at this position, with H tabulated anew for the price in force."""
    if learner.joining is None:
        return LearnerState(position, None, None, quiet)
    price = position.price_in_force(learner)
    mesh = next_mesh(learner.joining, price, mesh)
    return LearnerState(
        position, mesh, believed_demand(learner.joining, price, mesh, position.backlog.room), quiet
    )


@jax.jit
def initial_state(learner: Learner, start: Price, key: Array | None) -> LearnerState:
    """Returns the live state at the time 0, with an empty queue."""
    position = transition.begin(learner, start, jax.random.key(0) if key is None else key)
    return state_at(learner, position, first_mesh(learner.joining, position.price), jnp.zeros(()))


@jax.jit
def charge(learner: Learner, state: LearnerState, price: Price) -> LearnerState:
    """Returns the state that goes on from the price that was really charged, if that is not the learner's."""
    if not is_same_kind(price, state.price):
        raise ValueError(
            "The price charged must be of the learner's kind: a number, a tariff on its waits, "
            "or a timetable on its starts."
        )
    return lax.cond(
        jnp.all(entries(price) == entries(state.price)),
        lambda state: state,
        lambda state: state.position.windowing.recharged(learner, state, price),
        state,
    )


def repriced(learner: Learner, state: LearnerState, price: Price) -> LearnerState:
    """Returns the state with another price, in the same window and with the sums that it has so far."""
    return state_at(learner, state.position._replace(price=price), state.mesh, state.quiet)


@jax.jit
def report(
    learner: Learner, state: LearnerState, elapsed: Array, service: Array, joined: Array
) -> tuple[LearnerState, Array]:
    """Returns the state after an observation, and whether the window's limits have been reached.

    Time with nobody joining is only put by, unless it reaches the time-out. So the learner sees the same
    events however often it is told that nothing has happened.
    """
    position, quiet = state.position, state.quiet + elapsed
    is_event = joined | (elapsed >= state.timeout)
    backlog, sums = transition.record_event(
        position.price_in_force(learner),
        state.believed,
        functools.partial(learner.tally, position.memory),
        position.backlog,
        position.sums,
        elapsed=jnp.where(is_event, quiet, 0),
        service=service,
        joined=joined,
        is_tallied=is_event,
    )
    due = jnp.where(joined, transition.is_complete(position.limits, sums), is_event)
    position = position._replace(backlog=backlog, sums=sums)
    return state._replace(position=position, quiet=jnp.where(is_event, 0, quiet)), due


def close_if(learner: Learner, state: LearnerState, due: Any, joined: Any) -> LearnerState:
    """Returns the state after closing the window if it is `due`. `joined` says if a customer made it due.

    It can be traced unless the learner defines `on_host`.
    """
    if defines(learner, "on_host") and due:
        seen = to_numpy((state.price, state.memory, _due_window(learner, state.position, joined)))
        memory = in_dtypes_of(state.memory, call_on_host(learner, *seen))
        state = state._replace(position=state.position._replace(memory=memory))
    return _decide_if(learner, state, due, joined)


_due_window = jax.jit(transition.due_window)


@jax.jit
def _decide_if(learner: Learner, state: LearnerState, due: Array, joined: Array) -> LearnerState:
    def close(state: LearnerState) -> LearnerState:
        window = transition.due_window(learner, state.position, joined)
        position = transition.close_window(learner, state.position, window)
        return state_at(learner, position, state.mesh, state.quiet)

    return lax.cond(due, close, lambda state: state, state)
