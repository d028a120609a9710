"""The two ways to count a learner's window, and the table that picks one for a queue's regime.

A queue with a steady state has windows of so many customers or so much time. Under a timetable only whole
cycles can be compared, so each period is observed at its own price and then added to the window.
`transition.Windowing` says what each of the methods returns.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._learners.running import cycle_gradient, hooks, live, transition
from jaxqueue._learners.running.cycle_gradient import PeriodGradientState
from jaxqueue._learners.running.hooks import Learner
from jaxqueue._learners.running.live import LearnerState
from jaxqueue._learners.running.pathwise import Backlog, BelievedDemand, empty_backlog, follow_event
from jaxqueue._learners.running.transition import LearnerPosition, Windowing
from jaxqueue._learners.window import WindowSums, zero_sums
from jaxqueue._model.price import Price, entries
from jaxqueue._model.support import Regime, regime_of
from jaxqueue._model.timetable import Periods, periods_over

_MOST_EMPTY_CYCLES = 1000  # after so many cycles with nobody joining, any window times out
_PLAIN_SUMS = ("time", "customers", "payment", "wait", "service")  # these add up over periods as they are


def periods_for(learner: Learner, price: Price) -> Periods:
    """Returns the periods that the learner knows of. The first starts at the time 0, as its windows do."""
    return periods_over(learner.timetable, price).split([0])


class CustomerWindows(NamedTuple):
    """Windows that close with a customer, on the clock, or by a time-out. They need no state of their own."""

    @staticmethod
    def shortest(rate: Any, price: Price) -> float:
        return 0.0

    @staticmethod
    def by_period(tally: Any) -> Any:
        return jax.tree.map(lambda x: x[None], tally)

    @classmethod
    def first(cls, learner: Learner, price: Price, memory: Any) -> tuple[Backlog, Windowing]:
        return empty_backlog(learner, price), cls()

    def reopened(self, learner: Learner, price: Price, backlog: Backlog) -> tuple[Backlog, Windowing]:
        return backlog, self

    def price_in_force(self, learner: Learner, price: Price) -> Price:
        return price

    def window_sums(self, position: LearnerPosition) -> WindowSums:
        return position.sums

    def has_timed_out(self, position: LearnerPosition, joined: Array) -> Array:
        limits, time = position.limits, position.sums.time
        ran_its_time = (limits.customers <= 0) & (time >= limits.time * (1 - 8 * jnp.finfo(time.dtype).eps))
        return ~(joined | ran_its_time)

    def time_left(self, position: LearnerPosition) -> Array:
        return transition.deadline(position.limits, position.backlog, position.sums)

    def recharged(self, learner: Learner, state: LearnerState, price: Price) -> LearnerState:
        """Returns the state at another price, at which the window starts again if the learner wants that."""
        if not learner.restarts_window:
            return live.repriced(learner, state, price)
        zero, nobody = jnp.zeros(()), jnp.array(False)
        backlog, *_ = follow_event(
            state.price, state.believed, state.position.backlog, state.quiet, zero, nobody
        )
        position = transition.open_window(learner, price, state.memory, backlog, self)
        return live.state_at(learner, position, state.mesh, zero)

    def updated(
        self,
        learner: Learner,
        state: LearnerState,
        elapsed: Any,
        service: Any,
        joined: bool,
        charged: Price | None,
    ) -> LearnerState:
        """Returns the state after one observation. It has no loop, so `jax.grad` can go through it."""
        state, due = live.report(learner, state, elapsed, service, joined)
        return live.close_if(learner, state, due, joined)


class CycleWindows(NamedTuple):
    """Windows of whole cycles of a timetable, and where the open one stood when this period began."""

    period: Array
    """The number of this period in the cycle."""
    cycle_left: Array
    """The time from this period's start to the cycle's end."""
    sums: WindowSums
    """The sums of the window's earlier periods."""
    since_customer: Array
    """The time in this window since a customer last joined."""
    timed_out: Array
    gradient_state: PeriodGradientState | None
    """None if the learner has no joining function."""

    @staticmethod
    def shortest(rate: Any, price: Price) -> float:
        return periods_over(rate, price).cycle

    @staticmethod
    def by_period(tally: Any) -> Any:
        return tally

    @classmethod
    def first(cls, learner: Learner, price: Price, memory: Any) -> tuple[Backlog, Windowing]:
        periods, has_gradient = periods_for(learner, price), learner.joining is not None
        zero, zeros = jnp.zeros(()), jnp.zeros(jnp.shape(entries(price)))
        tally = jax.tree.map(lambda x: jnp.zeros((len(periods), *x.shape)), hooks.zero_tally(learner, memory))
        sums = zero_sums(price, has_gradient, tally)._replace(payers=zeros)
        backlog, gradient_state = empty_backlog(learner, 0.0), None
        if has_gradient:
            inherited, gradient_state = cycle_gradient.first(backlog, periods, zeros.size)
            backlog, sums = backlog._replace(inherited=inherited), sums._replace(expected=zeros)
        return backlog, cls(jnp.int32(0), zero + periods.cycle, sums, zero, jnp.array(False), gradient_state)

    def reopened(self, learner: Learner, price: Price, backlog: Backlog) -> tuple[Backlog, Windowing]:
        gradient_state = self.gradient_state
        if gradient_state is not None:
            periods = periods_for(learner, price)
            backlog, gradient_state = cycle_gradient.reopened(
                learner, periods, price, backlog, gradient_state
            )
        sums, zero, no = jax.tree.map(jnp.zeros_like, (self.sums, self.since_customer, self.timed_out))
        return backlog, CycleWindows(self.period, self.cycle_left, sums, zero, no, gradient_state)

    def price_in_force(self, learner: Learner, price: Price) -> Price:
        return jnp.asarray(periods_for(learner, price).prices(price))[self.period]

    def window_sums(self, position: LearnerPosition) -> WindowSums:
        return self.sums

    def has_timed_out(self, position: LearnerPosition, joined: Array) -> Array:
        return self.timed_out

    def time_left(self, position: LearnerPosition) -> Array:
        return self.cycle_left - position.sums.time

    def recharged(self, learner: Learner, state: LearnerState, price: Price) -> LearnerState:
        """Returns the state at another price. The window goes on, since it must stay whole cycles."""
        return live.repriced(learner, state, price)

    def updated(
        self,
        learner: Learner,
        state: LearnerState,
        elapsed: Any,
        service: Any,
        joined: bool,
        charged: Price | None,
    ) -> LearnerState:
        """Returns the state after one observation, whose time may span many periods and windows."""
        state, due = pass_periods(learner, state._replace(quiet=state.quiet + elapsed))
        if hooks.defines(learner, "on_host"):
            while due:
                state, due = _pass_rest(learner, live.close_if(learner, state, due, False), charged)
        else:
            state = _close_all(learner, state, due, charged)
        return live.report(learner, state, np.zeros(()), service, True)[0] if joined else state


_WINDOWINGS: dict[Regime, type[Windowing]] = {Regime.STEADY: CustomerWindows, Regime.PERIODIC: CycleWindows}


def windowing_for(rate: Any, price: Price) -> type[Windowing]:
    """Returns the way to count windows under this arrival rate and price. Either may be None."""
    return _WINDOWINGS[regime_of(rate, price)]


def shortest_window(rate: Any, price: Price) -> float:
    """Returns the least time that a window can last: a cycle under a timetable, and otherwise 0."""
    return windowing_for(rate, price).shortest(rate, price)


def end_period(
    learner: Learner,
    position: LearnerPosition,
    believed: BelievedDemand | None,
    elapsed: Array,
    moves_on: Array,
) -> tuple[LearnerPosition, Array]:
    """Returns the position in `CycleWindows` after a period has ended, and whether its window is now due.

    Args:
        believed: The demand at the period's price, if the learner has a joining function.
        elapsed: The time from the last event to the period's end, in which nobody joined.
        moves_on: False if what ended is only a part of one of the learner's periods, as when the simulated
            queue's rate changes at times of which the learner knows nothing.
    """
    last: CycleWindows = position.windowing
    periods, limits = periods_for(learner, position.price), position.limits
    backlog, totals, gradient_state = _with_period_added(learner, position, believed, elapsed)

    period = (last.period + moves_on) % len(periods)
    since_customer = elapsed + jnp.where(position.sums.customers > 0, 0, last.since_customer)
    ends_cycle = moves_on & (period == 0)
    is_complete = (totals.time >= limits.time - 1e-4 * periods.cycle) & (totals.customers >= limits.customers)
    patience = jnp.minimum(limits.idle, limits.time + _MOST_EMPTY_CYCLES * periods.cycle)
    timed_out = ends_cycle & ~is_complete & (since_customer >= patience)
    cycle_left = periods.cycle - jnp.array(periods.starts)[period]
    position = position._replace(
        backlog=backlog,
        sums=jax.tree.map(jnp.zeros_like, position.sums),
        windowing=CycleWindows(period, cycle_left, totals, since_customer, timed_out, gradient_state),
    )
    return position, ends_cycle & is_complete | timed_out


def _with_period_added(
    learner: Learner, position: LearnerPosition, believed: BelievedDemand | None, elapsed: Array
) -> tuple[Backlog, WindowSums, PeriodGradientState | None]:
    """Returns the backlog, the window's sums and the gradient's state once a period has ended."""
    last, sums = position.windowing, position.sums
    periods, price = periods_for(learner, position.price), position.price_in_force(learner)
    entry = jnp.array(periods.price_index)[last.period]
    is_own_price = (np.arange(np.size(entries(position.price))) == entry).astype(float)
    backlog, ended = transition.record_event(
        price,
        None,
        functools.partial(learner.tally, position.memory),
        position.backlog,
        WindowSums(**{name: getattr(sums, name) for name in _PLAIN_SUMS}, tally=sums.tally),
        elapsed=elapsed,
        service=jnp.zeros(()),
        joined=jnp.array(False),
        is_tallied=jnp.array(True),
    )
    gradient_state, by_entry = last.gradient_state, {"payers": is_own_price * sums.customers}
    if believed is not None and gradient_state is not None:
        backlog, gradient_state, slopes = cycle_gradient.period_ended(
            learner,
            periods,
            last.period,
            price,
            is_own_price,
            believed,
            position.backlog,
            sums,
            elapsed,
            gradient_state,
        )
        by_entry |= slopes
    totals = last.sums._replace(
        **{name: getattr(last.sums, name) + getattr(ended, name) for name in _PLAIN_SUMS},
        **{
            name: getattr(last.sums, name) + x.reshape(last.sums.payers.shape) for name, x in by_entry.items()
        },
        tally=jax.tree.map(lambda rows, x: rows.at[last.period].add(x), last.sums.tally, ended.tally),
    )
    return backlog, totals, gradient_state


@jax.jit
def pass_periods(learner: Learner, state: LearnerState) -> tuple[LearnerState, Array]:
    """Returns a live state after the periods that its quiet time has outlasted, and whether a window is due.

    It stops where a window is due, and leaves the rest of the quiet time in the state.
    """
    periods = periods_for(learner, state.price)
    lengths = jnp.asarray(periods.lengths, float)
    slack = periods.cycle * jnp.finfo(lengths.dtype).eps ** 0.7  # so that `timeout` does reach the end

    def period_left(state: LearnerState) -> Array:
        return lengths[state.position.windowing.period] - state.position.sums.time

    def is_outlasted(carry: tuple[LearnerState, Array]) -> Array:
        state, due = carry
        return ~due & (state.quiet > 0) & (state.quiet >= period_left(state) - slack)

    def pass_period(carry: tuple[LearnerState, Array]) -> tuple[LearnerState, Array]:
        state, _ = carry
        left = period_left(state)
        position, due = end_period(
            learner, state.position, state.believed, jnp.maximum(left, 0), jnp.array(True)
        )
        # The limits may read the price, which the operator may have changed during the period.
        position = position._replace(limits=hooks.call_limits(learner, position.price, position.memory))
        quiet = jnp.where(state.quiet > left + slack, state.quiet - left, 0)
        return live.state_at(learner, position, state.mesh, quiet), due

    return lax.while_loop(is_outlasted, pass_period, (state, jnp.array(False)))


@jax.jit
def _pass_rest(learner: Learner, state: LearnerState, charged: Price | None) -> tuple[LearnerState, Array]:
    """Runs `pass_periods` on the quiet time left after a window's end, at the price `charged` if given."""
    if charged is not None:
        state = lax.cond(
            state.quiet > 0, functools.partial(live.charge, learner), lambda state, _: state, state, charged
        )
    return pass_periods(learner, state)


@jax.jit
def _close_all(learner: Learner, state: LearnerState, due: Array, charged: Price | None) -> LearnerState:
    """Closes the window if it is `due`, and then each later one that ended while nobody joined."""

    def close(carry: tuple[LearnerState, Array]) -> tuple[LearnerState, Array]:
        return _pass_rest(learner, live.close_if(learner, *carry, jnp.array(False)), charged)

    return lax.while_loop(lambda carry: carry[1], close, (state, due))[0]
