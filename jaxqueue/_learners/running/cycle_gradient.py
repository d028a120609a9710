"""The pathwise gradient of an observed path under a timetable, put together at the end of each period.

As in the simulator, revenue is counted by its compensator: the price times the customers that H expects.
The exponential that the next customer has partly used up at a period's end carries its derivative into the
next period. A real queue cannot be run again at another price, so two approximations stand in for what the
simulator does exactly.

- Derivatives fade, over some twenty times as many customers as the queue remembers.
- Through a quiet period the exponential's derivative is parked. It stands for one more customer just before,
  and shrinks as the work that they would have left does.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqueue._learners.running.hooks import Learner
from jaxqueue._learners.running.pathwise import Backlog, BelievedDemand, InheritedDerivatives
from jaxqueue._model.joining.evaluation import chance
from jaxqueue._model.price import Price
from jaxqueue._model.timetable import Periods
from jaxqueue._numerics.forward import push_forward
from jaxqueue._simulation.step import Demand, drain, implied_exponential

_QUIET = 0.15  # a period is quiet if customers join at less than this share of the busiest one's rate
_PRIOR = 10.0  # the weight of the timetable's own rate for a period, in customers


class PeriodGradientState(NamedTuple):
    """What the gradient under a timetable carries from period to period, and from window to window."""

    customers: Array
    """The customers so far in each period of the cycle."""
    exposure: Array
    """The integral of H over the time so far in each period of the cycle."""
    visits: Array
    """How often each period has come round."""
    service: Array
    """The sum of all service times so far."""
    wait: Array
    """The sum of all waits so far."""
    is_quiet: Array
    """Whether each period is quiet at this window's prices."""
    parked: Array
    """For each price, the exponential's derivative that waits for a quiet period to end."""
    entering: Array
    """For each price, the exponential's derivative at this period's start."""
    quoted: Array
    """The wait on offer at this period's start."""

    def rates(self, learner: Learner, periods: Periods) -> Array:
        """Returns each period's arrival rate, which moves from the timetable's to the one observed."""
        told = jnp.asarray(periods.rates(1.0 if learner.timetable is None else learner.timetable), float)
        # The timetable's level counts for less than its shape.
        told *= (self.customers.sum() + 1) / (told @ self.exposure + 1)
        return told * (self.customers + _PRIOR) / (told * self.exposure + _PRIOR)

    def lifetime(self, servers: int) -> Array:
        """Returns the number of customers over which a derivative fades by a factor of e.

        The gradient's bias is about the queue's memory over this number, and its noise grows with it.
        """
        waiting = servers * self.wait / jnp.where(self.service > 0, self.service, 1)
        memory = 0.1 + 1.3 * waiting + 0.3 * (servers - 1)
        return memory * jnp.minimum(7 + jnp.cbrt(self.customers.sum()) / 2, 40)

    @property
    def mean_service(self) -> Array:
        """The mean service time so far, or 0 before the first customer."""
        return self.service / jnp.maximum(self.customers.sum(), 1)


def first(
    backlog: Backlog, periods: Periods, prices: int
) -> tuple[InheritedDerivatives, PeriodGradientState]:
    """Returns the derivatives in so many `prices`, and the gradient's state, at the time 0."""
    zero, zeros, by_period = jnp.zeros(()), jnp.zeros(prices), jnp.zeros(len(periods))
    state = PeriodGradientState(
        by_period, by_period, by_period, zero, zero, by_period > 0, zeros, zeros, zero
    )
    return InheritedDerivatives(jnp.zeros((prices, backlog.workload.size)), zeros, zeros, zeros), state


def reopened(
    learner: Learner, periods: Periods, price: Price, backlog: Backlog, state: PeriodGradientState
) -> tuple[Backlog, PeriodGradientState]:
    """Returns the backlog and the gradient's state for a new window, with its quiet periods marked.

    The carried derivatives restart at 0 if the learner asks for that, or if they are not finite.
    """
    carried = (backlog.inherited, state.parked, state.entering)
    restarts = learner.restarts_derivative or ~jnp.isfinite(sum(x.sum() for x in jax.tree.leaves(carried)))
    inherited, parked, entering = jax.tree.map(lambda x: jnp.where(restarts, 0, x), carried)
    willing = jax.vmap(lambda p: chance(learner.joining, p, 0.0))(jnp.asarray(periods.prices(price), float))
    joining = jnp.minimum(state.rates(learner, periods) * willing, learner.servers / state.mean_service)
    state = state._replace(is_quiet=joining <= _QUIET * joining.max(), parked=parked, entering=entering)
    return backlog._replace(inherited=inherited), state


def period_ended(
    learner: Learner,
    periods: Periods,
    period: Array,
    price: Array,
    own: Array,
    believed: BelievedDemand,
    backlog: Backlog,
    sums: Any,  # the period's `WindowSums`, whose derivatives are all there
    elapsed: Array,
    state: PeriodGradientState,
) -> tuple[Backlog, PeriodGradientState, dict[str, Array]]:
    """Returns the next period's backlog and gradient state, and what this one adds to the window's sums.

    Args:
        price: The price in this period.
        own: 1 for the entry of the learner's price that this period charges, and 0 for the others.
        backlog: The backlog at the period's last event.
        elapsed: The time from that event to the period's end.
    """
    inherited, rates = backlog.inherited, state.rates(learner, periods)
    assert inherited is not None
    is_open = ~believed.demand.curve.closed & (rates[period] > 0)
    rate, following = jnp.where(is_open, rates[period], 0), (period + 1) % len(periods)

    def last_stretch(demand: Demand, workload: Array, elapsed: Array) -> tuple[Array, Array]:
        return drain(workload, elapsed), jnp.where(is_open, implied_exponential(demand, workload, elapsed), 0)

    # If the customers had come later, less of the period would be left after the last of them.
    stretch, d_stretch = (backlog.workload, elapsed), (backlog.d_workload, -sums.d_time)
    (workload, used), direct = push_forward(
        lambda _, x: last_stretch(*x), price, (believed.demand, *stretch), (believed.d_demand, *d_stretch)
    )
    indirect = jax.vmap(lambda *d: jax.jvp(lambda *x: last_stretch(believed.demand, *x), stretch, d)[1])(
        inherited.workload, -inherited.time
    )
    d_workload, d_used = (
        jnp.tensordot(own, ours, 0) + theirs for ours, theirs in zip(direct, indirect, strict=True)
    )
    after = backlog._replace(workload=workload, d_workload=jnp.zeros_like(workload))
    leaving = rate * (inherited.exponential - d_used)
    exposure, d_customers = sums.exposure + used, state.entering - leaving
    # A customer who crosses a period's edge takes their wait along.
    d_wait = own * sums.d_wait + inherited.wait + state.entering * state.quoted - leaving * after.quoted
    slopes = {
        "expected": own * rate * exposure,
        "d_payment": own * rate * exposure + price * d_customers,
        "d_wait": d_wait + state.mean_service * d_customers,
    }

    state = state._replace(
        customers=state.customers.at[period].add(jnp.where(is_open, sums.customers, 0)),
        exposure=state.exposure.at[period].add(jnp.where(is_open, exposure, 0)),
        visits=state.visits.at[period].add(1),
        service=state.service + sums.service,
        wait=state.wait + sums.wait,
    )
    # By this visit's own customers the fading would depend on the path, and be biased however slow.
    fading = jnp.exp(-state.customers[period] / state.visits[period] / state.lifetime(learner.servers))
    idle = drain(elapsed, backlog.quoted) / jnp.where(state.service > 0, state.mean_service, 1)
    passed = fading * (leaving + state.parked * jnp.exp(-idle))
    is_parked, next_rate = state.is_quiet[following], state.rates(learner, periods)[following]
    entering, zeros = jnp.where(is_parked, 0, passed), jnp.zeros_like(passed)
    inherited = InheritedDerivatives(
        fading * d_workload, entering / jnp.where(is_parked, 1, next_rate), zeros, zeros
    )
    state = state._replace(parked=passed - entering, entering=entering, quoted=after.quoted)
    return after._replace(inherited=inherited), state, slopes
