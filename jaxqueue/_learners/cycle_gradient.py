"""The pathwise gradient of an observed path under a timetable, put together at the end of each period.

As in the simulator, revenue is the compensator's, and the derivative of a customer's unused exponential
carries into the next period. A real queue has no twin and cannot be rerun, so two approximations stand in.

- Derivatives fade, over some twenty times the customers that the queue remembers.
- Through a quiet period the exponential's derivative is parked. It stands for one more customer just before,
  and shrinks as the work that they would have left does.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqueue._learners.hooks import Learner
from jaxqueue._learners.window import Backlog, Inherited, Offer
from jaxqueue._model.joining.evaluation import chance
from jaxqueue._model.price import Price
from jaxqueue._model.timetable import Periods
from jaxqueue._numerics.forward import push_forward
from jaxqueue._simulation.step import Demand, drain, implied_exponential

_QUIET = 0.15  # a period in which customers join at less than this share of the busiest one's rate
_PRIOR = 10.0  # the weight of the timetable's own rate for a period, in customers


class Ledger(NamedTuple):
    """What outlasts a window."""

    customers: Array  # in each period so far
    exposure: Array
    visits: Array
    service: Array  # summed over all customers
    wait: Array
    is_quiet: Array  # each period, at this window's prices
    parked: Array  # for each price
    entering: Array  # for each price, the exponential's derivative at this period's start
    quoted: Array  # and the wait on offer then

    def rates(self, learner: Learner, periods: Periods) -> Array:
        """Each period's arrival rate, as the timetable has it and then more and more as it is seen."""
        told = jnp.asarray(periods.rates(1.0 if learner.timetable is None else learner.timetable), float)
        # The timetable's level counts for less than its shape.
        told *= (self.customers.sum() + 1) / (told @ self.exposure + 1)
        return told * (self.customers + _PRIOR) / (told * self.exposure + _PRIOR)

    def lifetime(self, servers: int) -> Array:
        """Of a derivative, in customers. Its bias is about the queue's memory over this; its noise grows."""
        waiting = servers * self.wait / jnp.where(self.service > 0, self.service, 1)
        memory = 0.1 + 1.3 * waiting + 0.3 * (servers - 1)
        return memory * jnp.minimum(7 + jnp.cbrt(self.customers.sum()) / 2, 40)

    @property
    def mean_service(self) -> Array:
        return self.service / jnp.maximum(self.customers.sum(), 1)


def first(learner: Learner, periods: Periods, prices: int) -> tuple[Inherited, Ledger]:
    zero, zeros, by_period = jnp.zeros(()), jnp.zeros(prices), jnp.zeros(len(periods))
    ledger = Ledger(by_period, by_period, by_period, zero, zero, by_period > 0, zeros, zeros, zero)
    return Inherited(jnp.zeros((prices, learner.servers)), zeros, zeros, zeros), ledger


def reopened(
    learner: Learner, periods: Periods, price: Price, backlog: Backlog, ledger: Ledger
) -> tuple[Backlog, Ledger]:
    carried = (backlog.inherited, ledger.parked, ledger.entering)
    restarts = learner.restarts_derivative or ~jnp.isfinite(sum(x.sum() for x in jax.tree.leaves(carried)))
    inherited, parked, entering = jax.tree.map(lambda x: jnp.where(restarts, 0, x), carried)
    willing = jax.vmap(lambda p: chance(learner.joining, p, 0.0))(jnp.asarray(periods.prices(price), float))
    joining = jnp.minimum(ledger.rates(learner, periods) * willing, learner.servers / ledger.mean_service)
    ledger = ledger._replace(is_quiet=joining <= _QUIET * joining.max(), parked=parked, entering=entering)
    return backlog._replace(inherited=inherited), ledger


def period_ended(
    learner: Learner,
    periods: Periods,
    period: Array,
    price: Array,
    own: Array,
    offer: Offer,
    backlog: Backlog,
    sums: Any,  # the period's `Sums`, whose derivatives are all there
    elapsed: Array,
    ledger: Ledger,
) -> tuple[Backlog, Ledger, dict[str, Array]]:
    """The next period's backlog and ledger, and what this one adds to the window. `own` marks its price."""
    inherited, rates = backlog.inherited, ledger.rates(learner, periods)
    assert inherited is not None
    is_open = ~offer.demand.curve.closed & (rates[period] > 0)
    rate, following = jnp.where(is_open, rates[period], 0), (period + 1) % len(periods)

    def last_stretch(demand: Demand, workload: Array, elapsed: Array) -> tuple[Array, Array]:
        return drain(workload, elapsed), jnp.where(is_open, implied_exponential(demand, workload, elapsed), 0)

    # Later customers leave less of the period.
    state, d_state = (backlog.workload, elapsed), (backlog.d_workload, -sums.d_time)
    (workload, used), direct = push_forward(
        lambda _, x: last_stretch(*x), price, (offer.demand, *state), (offer.d_demand, *d_state)
    )
    indirect = jax.vmap(lambda *d: jax.jvp(lambda *x: last_stretch(offer.demand, *x), state, d)[1])(
        inherited.workload, -inherited.time
    )
    d_workload, d_used = (
        jnp.tensordot(own, ours, 0) + theirs for ours, theirs in zip(direct, indirect, strict=True)
    )
    leaving = rate * (inherited.exponential - d_used)
    exposure, d_customers = sums.exposure + used, ledger.entering - leaving
    # A customer who crosses a period's edge takes their wait along.
    d_wait = own * sums.d_wait + inherited.wait + ledger.entering * ledger.quoted - leaving * workload[0]
    slopes = {
        "expected": own * rate * exposure,
        "d_payment": own * rate * exposure + price * d_customers,
        "d_wait": d_wait + ledger.mean_service * d_customers,
    }

    ledger = ledger._replace(
        customers=ledger.customers.at[period].add(jnp.where(is_open, sums.customers, 0)),
        exposure=ledger.exposure.at[period].add(jnp.where(is_open, exposure, 0)),
        visits=ledger.visits.at[period].add(1),
        service=ledger.service + sums.service,
        wait=ledger.wait + sums.wait,
    )
    # By this visit's own customers the fading would depend on the path, and be biased however slow.
    fading = jnp.exp(-ledger.customers[period] / ledger.visits[period] / ledger.lifetime(learner.servers))
    idle = drain(elapsed, backlog.workload[0]) / jnp.where(ledger.service > 0, ledger.mean_service, 1)
    passed = fading * (leaving + ledger.parked * jnp.exp(-idle))
    waits, next_rate = ledger.is_quiet[following], ledger.rates(learner, periods)[following]
    entering, zeros = jnp.where(waits, 0, passed), jnp.zeros_like(passed)
    inherited = Inherited(fading * d_workload, entering / jnp.where(waits, 1, next_rate), zeros, zeros)
    ledger = ledger._replace(parked=passed - entering, entering=entering, quoted=workload[0])
    return Backlog(workload, jnp.zeros_like(workload), inherited), ledger, slopes
