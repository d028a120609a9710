"""Windows of whole cycles: each period is observed as a short window at one price, and added to the rest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._learners import cycle_gradient
from jaxqueue._learners.cycle_gradient import Ledger
from jaxqueue._learners.hooks import Learner, added, blank_tally
from jaxqueue._learners.window import Backlog, Limits, Offer, Sums, empty_backlog, no_sums, observe
from jaxqueue._model.price import Price, entries
from jaxqueue._model.timetable import Periods, periods_of

_PATIENCE = 1000  # cycles with nobody joining, after which any window times out


class Cycle(NamedTuple):
    """Where a window stands at the start of a period."""

    period: Array
    left: Array  # of the cycle
    sums: Sums  # of the window
    alone: Array  # the time in it since the last customer
    is_open: Array
    timed_out: Array
    ledger: Ledger | None  # if there is a gradient


def is_timed(learner: Learner, price: Price) -> bool:
    return periods_of(learner.timetable, price) is not None


def periods_for(learner: Learner, price: Price) -> Periods:
    """Those that the learner knows of. The first starts at the time 0, as its windows do."""
    periods = periods_of(learner.timetable, price)
    assert periods is not None
    return periods.split([0])


def price_now(learner: Learner, price: Price, cycle: Cycle | None) -> Price:
    return price if cycle is None else jnp.asarray(periods_for(learner, price).prices(price))[cycle.period]


def first(learner: Learner, price: Price, memory: object) -> tuple[Backlog, Cycle | None]:
    """With an empty queue, at the time 0."""
    pathwise = learner.joining is not None
    if not is_timed(learner, price):
        return empty_backlog(price, learner.servers, pathwise), None
    periods, zeros = periods_for(learner, price), jnp.zeros(jnp.shape(entries(price)))
    tally = jax.tree.map(lambda x: jnp.zeros((len(periods), *x.shape)), blank_tally(learner, memory))
    sums = no_sums(price, pathwise, tally)._replace(payers=zeros, expected=zeros if pathwise else None)
    backlog, ledger = empty_backlog(0.0, learner.servers, pathwise), None
    if pathwise:
        inherited, ledger = cycle_gradient.first(learner, periods, zeros.size)
        backlog = backlog._replace(inherited=inherited)
    zero, yes = jnp.zeros(()), jnp.array(True)
    return reopened(
        learner, price, backlog, Cycle(jnp.int32(0), zero + periods.cycle, sums, zero, yes, ~yes, ledger)
    )


def reopened(
    learner: Learner, price: Price, backlog: Backlog, cycle: Cycle | None
) -> tuple[Backlog, Cycle | None]:
    """For a new window at this price."""
    if cycle is None:
        return backlog, None
    sums, alone, no = jax.tree.map(jnp.zeros_like, (cycle.sums, cycle.alone, cycle.timed_out))
    ledger = cycle.ledger
    if ledger:
        backlog, ledger = cycle_gradient.reopened(
            learner, periods_for(learner, price), price, backlog, ledger
        )
    return backlog, Cycle(cycle.period, cycle.left, sums, alone, ~no, no, ledger)


def period_ended(
    learner: Learner,
    price: Price,
    memory: object,
    limits: Limits,
    offer: Offer | None,
    backlog: Backlog,
    sums: Sums,
    cycle: Cycle,
    elapsed: Array,
    moves_on: Array,
) -> tuple[Backlog, Cycle]:
    """After a last stretch of time in which nobody joined, with the period's `sums` up to then.

    Unless it `moves_on`, what ended was only a part of one of the learner's periods.
    """
    periods, now, total = periods_for(learner, price), price_now(learner, price, cycle), cycle.sums
    own = (np.arange(np.size(entries(price))) == jnp.array(periods.price_index)[cycle.period]).astype(float)
    after, event, terms = observe(now, None, backlog, elapsed, jnp.zeros(()), jnp.array(False))
    ledger, changes = cycle.ledger, {"payers": own * sums.customers}
    if offer and ledger:
        known = (learner, periods, cycle.period, now, own, offer)
        after, ledger, slopes = cycle_gradient.period_ended(*known, backlog, sums, elapsed, ledger)
        changes |= slopes
    sums = added(Sums(*sums[:5], tally=sums.tally), terms, learner.tally(memory, event), jnp.array(True))
    total = total._replace(
        **{name: getattr(total, name) + getattr(sums, name) for name in Sums._fields[:5]},
        **{name: getattr(total, name) + x.reshape(total.payers.shape) for name, x in changes.items()},  # type: ignore[union-attr]
        tally=jax.tree.map(lambda rows, x: rows.at[cycle.period].add(x), total.tally, sums.tally),
    )

    period = (cycle.period + moves_on) % len(periods)
    alone = elapsed + jnp.where(sums.customers > 0, 0, cycle.alone)
    is_whole = moves_on & (period == 0)
    is_complete = (total.time >= limits.time - 1e-4 * periods.cycle) & (total.customers >= limits.customers)
    timed_out = (
        is_whole & ~is_complete & (alone >= jnp.minimum(limits.idle, limits.time + _PATIENCE * periods.cycle))
    )
    left = periods.cycle - jnp.array(periods.starts)[period]
    return after, Cycle(period, left, total, alone, ~(is_whole & is_complete | timed_out), timed_out, ledger)
