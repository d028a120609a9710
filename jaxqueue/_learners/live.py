"""A learner's state on real customers, and how each observation moves it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._learners import cycles
from jaxqueue._learners.cycles import Cycle
from jaxqueue._learners.hooks import (
    Learner,
    added,
    begun,
    deadline,
    decided,
    defines,
    is_complete,
    is_on_the_clock,
    like,
    limits_of,
    opened,
    to_numpy,
    worked_on_host,
)
from jaxqueue._learners.window import (
    Backlog,
    Limits,
    Offer,
    Sums,
    Window,
    closed_window,
    first_mesh,
    next_mesh,
    observe,
    offer_at,
)
from jaxqueue._model.price import Price, entries, is_same_kind
from jaxqueue._numerics.mesh import Mesh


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
    cycle: Cycle | None = None  # under a timetable, and then the offer and the sums are of the period

    @property
    def timeout(self) -> Array:
        """If nobody joins for this long, tell `update` so. It is infinite if the learner would not act."""
        if self.cycle:
            return self.cycle.left - self.sums.time - self.quiet
        return deadline(self.limits, self.backlog, self.sums) - self.quiet


def _open(
    learner: Learner, price: Price, memory: Any, mesh: Mesh | None, backlog: Backlog, cycle: Cycle | None
) -> LearnerState:
    """At the start of a window, or of a period."""
    now = cycles.price_now(learner, price, cycle)
    mesh = next_mesh(learner.joining, now, mesh)
    offer = learner.joining and offer_at(learner.joining, now, mesh)
    limits = limits_of(learner, price, memory)
    return LearnerState(
        price, memory, limits, mesh, offer, *opened(learner, now, memory, backlog), jnp.zeros(()), cycle
    )


@jax.jit
def initial(learner: Learner, start: Price, key: Array | None) -> LearnerState:
    price, memory = begun(learner, start, jax.random.key(0) if key is None else key)
    backlog, cycle = cycles.first(learner, price, memory)
    return _open(learner, price, memory, first_mesh(learner.joining, price), backlog, cycle)


def updated(
    learner: Learner, state: LearnerState, elapsed: Any, service: Any, joined: bool, price: Price | None
) -> LearnerState:
    state = state if price is None else charge(learner, state, price)
    if state.cycle is None:
        state, due = report(learner, state, elapsed, service, joined)
        return close_if(learner, state, due, joined)
    state, due = pass_periods(learner, state._replace(quiet=state.quiet + elapsed))
    if defines(learner, "on_host"):
        while due:
            state, due = _go_on(learner, close_if(learner, state, due, False), price)
    else:
        state = _close_all(learner, state, due, price)
    return report(learner, state, np.zeros(()), service, True)[0] if joined else state


@jax.jit
def _go_on(learner: Learner, state: LearnerState, charged: Price | None) -> tuple[LearnerState, Array]:
    """Through what is left of the quiet time after a window's end, at the price charged if one is given."""
    if charged is not None:
        state = lax.cond(
            state.quiet > 0, functools.partial(charge, learner), lambda state, _: state, state, charged
        )
    return pass_periods(learner, state)


@jax.jit
def _close_all(learner: Learner, state: LearnerState, due: Array, charged: Price | None) -> LearnerState:
    def close(carry: tuple[LearnerState, Array]) -> tuple[LearnerState, Array]:
        return _go_on(learner, _close_if(learner, *carry, jnp.array(False)), charged)

    return lax.while_loop(lambda carry: carry[1], close, (state, due))[0]


@jax.jit
def charge(learner: Learner, state: LearnerState, price: Price) -> LearnerState:
    """Go on from the price charged. A window that has had another price starts again, if it is one to."""
    if not is_same_kind(price, state.price):
        raise ValueError(
            "The price charged must be of the learner's kind: a number, a tariff on its waits, "
            "or a timetable on its starts."
        )

    def restart(state: LearnerState) -> LearnerState:
        if state.cycle or not learner.restarts_window:
            new = _open(learner, price, state.memory, state.mesh, state.backlog, state.cycle)
            return state._replace(price=price, mesh=new.mesh, offer=new.offer)
        backlog = observe(
            state.price, state.offer, state.backlog, state.quiet, jnp.zeros(()), jnp.array(False)
        )[0]
        return _open(learner, price, state.memory, state.mesh, backlog, None)

    return lax.cond(jnp.all(entries(price) == entries(state.price)), lambda s: s, restart, state)


@jax.jit
def pass_periods(learner: Learner, state: LearnerState) -> tuple[LearnerState, Array]:
    """End the periods that the quiet time has outlasted, but stop where a window is due, and say so."""
    periods = cycles.periods_for(learner, state.price)
    lengths = jnp.asarray(periods.lengths, float)
    slack = periods.cycle * jnp.finfo(lengths.dtype).eps ** 0.7  # so that `timeout` does reach the end

    def rest(state: Any) -> Array:
        return lengths[state.cycle.period] - state.sums.time

    def outlasted(carry: tuple[LearnerState, Array]) -> Array:
        return ~carry[1] & (carry[0].quiet > 0) & (carry[0].quiet >= rest(carry[0]) - slack)

    def end_period(carry: tuple[Any, Array]) -> tuple[LearnerState, Array]:
        state = carry[0]
        known = (learner, state.price, state.memory, state.limits, state.offer, state.backlog, state.sums)
        backlog, cycle = cycles.period_ended(
            *known, state.cycle, jnp.maximum(rest(state), 0), jnp.array(True)
        )
        quiet = jnp.where(state.quiet > rest(state) + slack, state.quiet - rest(state), 0)
        state = _open(learner, state.price, state.memory, state.mesh, backlog, cycle)._replace(quiet=quiet)
        return state, ~cycle.is_open

    return lax.while_loop(outlasted, end_period, (state, jnp.array(False)))


@jax.jit
def report(
    learner: Learner, state: LearnerState, elapsed: Array, service: Array, joined: Array
) -> tuple[LearnerState, Array]:
    """The state after an observation, and whether its window is due to close."""
    counts, quiet = joined | (elapsed >= state.timeout), state.quiet + elapsed
    backlog, event, terms = observe(
        cycles.price_now(learner, state.price, state.cycle),
        state.offer,
        state.backlog,
        jnp.where(counts, quiet, 0),
        service,
        joined,
    )
    sums = added(state.sums, terms, learner.tally(state.memory, event), counts)
    due = jnp.where(joined, is_complete(state.limits, sums), counts)
    return state._replace(backlog=backlog, sums=sums, quiet=jnp.where(counts, 0, quiet)), due


def close_if(learner: Learner, state: LearnerState, due: Any, joined: Any) -> LearnerState:
    """If the window is due, decide and open the next. `joined` is whether a customer made it due."""
    if defines(learner, "on_host") and due:
        seen = to_numpy((state.price, state.memory, _window(learner, state, joined)))
        state = state._replace(memory=like(state.memory, worked_on_host(learner, *seen)))
    return _close_if(learner, state, due, joined)


@jax.jit
def _window(learner: Learner, state: LearnerState, joined: Array) -> Window:
    if state.cycle:
        return closed_window(state.cycle.sums, learner.holding_cost, state.cycle.timed_out)
    return closed_window(
        state.sums, learner.holding_cost, ~(joined | is_on_the_clock(state.limits, state.sums))
    )


@jax.jit
def _close_if(learner: Learner, state: LearnerState, due: Array, joined: Array) -> LearnerState:
    def close(state: LearnerState) -> LearnerState:
        price, memory = decided(learner, state.price, state.memory, _window(learner, state, joined))
        reopened = cycles.reopened(learner, price, state.backlog, state.cycle)
        return _open(learner, price, memory, state.mesh, *reopened)._replace(quiet=state.quiet)

    return lax.cond(due, close, lambda state: state, state)
