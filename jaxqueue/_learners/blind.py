"""A learner that is told nothing about the customers, and varies the price on purpose to find out."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._learners.contract import Learner
from jaxqueue._learners.cycles import is_timed, periods_for
from jaxqueue._learners.local_demand import BINS, EDGES, Posterior, elasticity_error, no_evidence
from jaxqueue._learners.local_optimum import STRIDE, Market, Seen, best_nearby
from jaxqueue._learners.timeouts import no_means
from jaxqueue._learners.window import Event, Limits, Window
from jaxqueue._model.price import Price, entries, knots, with_entries
from jaxqueue._model.timetable import Timetable

# All are pure numbers, chosen once by regret over queues of many kinds. Steps are in the logarithm of price.
_GROWTH, _FEWEST = 0.07, 3  # a window's customers, as a share of all before it, and at least
_UNHEEDED = 12  # and at most, while other prices are charged than it sets
_BOLDNESS, _WIDEST = 0.8, 0.2  # a trial's step, in standard errors of the best price, and at most
_SLACK = 0.08  # how far the best price may stray before the fit is moved after it
_SERVICES = np.concatenate([[0], 2.0 ** np.arange(-4, 7, 0.5), [np.inf]])  # bins, in mean service times
_WEEKS = (7, 168, 10_080, 604_800)  # in days, hours, minutes and seconds


class Tally(NamedTuple):
    counts: Array  # of those who joined, by the wait's bin
    exposures: Array  # the time spent in each, in its unit
    payment: Array
    services: Array  # by the service time's bin: how many
    work: Array  # and their sum


class Trials(NamedTuple):
    """Log prices, one for each entry."""

    best: Array
    middle: Array  # of the two that are charged in turn
    next: Array


class Memory(NamedTuple):
    trials: Trials
    is_heeded: Array  # the last window was at its trial
    paid: Array  # the lowest and the highest log price so far
    demand: Posterior
    seen: Seen


def hours_of(cycle: float) -> Timetable:
    """The periods for which the learner fits a level of demand each: a day's hours, or a week's."""
    count = 168 if cycle in _WEEKS else 24
    return Timetable(cycle, np.arange(count) * cycle / count, np.ones(count))


class BlindLearner(Learner):
    """Charges a little more and a little less than its best price in turn, and fits the joining rate.

    After each window it moves to the best price of the fitted queue. The trials are as far from that as it
    is in doubt, which balances what they cost against what they teach. Until the first customer nothing
    gives a unit of time, so with no cycle that customer is offered the lowest price.
    """

    name: ClassVar[str] = "blind"
    restarts_window: ClassVar[bool] = False

    def begin(self, price: Price, key: Array) -> tuple[Price, Memory]:
        if knots(price):
            raise ValueError("The method 'blind' cannot learn a tariff. Leave out the waits.")
        first = price if is_timed(self, price) else jnp.asarray(self.bounds[0], float)
        best, zeros = self._logs(price), jnp.zeros(_SERVICES.size - 1)
        return first, Memory(
            trials=Trials(best, best, self._logs(first)),
            is_heeded=jnp.array(True),
            paid=jnp.array([np.inf, -np.inf]),
            demand=no_evidence(best.mean(), self._market(price).entry.size),
            seen=Seen(jnp.zeros(()), jnp.zeros(BINS), zeros, zeros, no_means()),
        )

    def limits(self, price: Price, memory: Memory) -> Limits:
        means, is_cyclic = memory.seen.means, is_timed(self, price)
        most = jnp.where(memory.is_heeded, jnp.inf, _FEWEST if is_cyclic else _UNHEEDED)
        customers = jnp.where(means.customers > 0, jnp.clip(_GROWTH * means.customers, _FEWEST, most), 1)
        idle = (6 + 2 * jnp.log1p(means.customers)) * jnp.maximum(means.gap, means.service / self.servers)
        return Limits(customers=customers, idle=jnp.where(is_cyclic | (means.customers > 0), idle, jnp.inf))

    def window_customers(self, k: np.ndarray, throughput: float) -> np.ndarray:
        return _FEWEST * (1 + _GROWTH) ** np.clip(k - 1 / _GROWTH, 0, 1000)

    def best_price(self, price: Price, memory: Memory) -> Price:
        return self._price(price, memory.trials.best)

    def trial_price(self, price: Price, memory: Memory) -> Price:
        """What it asks to be charged now, whatever has been."""
        return self._price(price, memory.trials.next)

    def tally(self, memory: Memory, event: Event) -> Tally:
        per_unit = 1 / jnp.where(memory.seen.unit > 0, memory.seen.unit, jnp.inf)
        low, high = np.append(-np.inf, EDGES), np.append(EDGES, np.inf)
        quoted, wait, size = (x * per_unit for x in (event.quoted, event.wait, event.service / self.servers))
        exposures = jnp.clip(quoted, low, high) - jnp.clip(quoted - event.elapsed * per_unit, low, high)
        fits = event.joined & (_SERVICES[:-1].copy() <= size) & (size < _SERVICES[1:].copy())
        return Tally(
            event.joined & (low < wait) & (wait <= high), exposures, event.payment, fits, fits * event.service
        )

    def decide(self, price: Price, memory: Memory, window: Window) -> tuple[Price, Memory]:
        market, charged = self._market(price), self._logs(price)
        tally: Tally = jax.tree.map(lambda x: x if is_timed(self, price) else x[None], window.tally)
        counts = tally.counts.sum(axis=1)
        # By what was paid, since an operator may have changed the price on the way.
        logs = jnp.where(
            counts > 0, self._logs(tally.payment / jnp.maximum(counts, 1)), charged[market.entry]
        )
        demand, covariance = memory.demand.updated(
            logs, tally.counts * (memory.seen.unit > 0), tally.exposures
        )
        demand, seen = self._remembered(demand, memory.seen, window, tally)
        error = elasticity_error(covariance, seen.waits)
        best, doubt = best_nearby(market, seen, demand, memory.trials.best, error)
        step = _trial_step(best, doubt, market.log_bounds, seen.means.customers)
        best = jnp.where(seen.waits.any(), best, memory.trials.best)

        # If its advice is not taken, the best price must not drift on the prior alone.
        is_heeded = jnp.allclose(charged, memory.trials.next, atol=1e-6)
        ends = jnp.where(counts > 0, logs, memory.paid[:, None])
        paid = jnp.stack(
            [jnp.append(ends[0], memory.paid[0]).min(), jnp.append(ends[1], memory.paid[1]).max()]
        )
        reach = jnp.clip(0.1 / error, 0.05, STRIDE)
        best = jnp.where(
            is_heeded | (paid[0] > paid[1]), best, jnp.clip(best, paid[0] - reach, paid[1] + reach)
        )
        cut = jnp.where(seen.waits.any(), 2 * step, STRIDE)  # below a price at which nobody joined
        best = jnp.where(window.customers > 0, best, jnp.minimum(best, charged - cut))

        trials = _trials(best, step, market.log_bounds, was_above=jnp.sum(charged - memory.trials.middle) > 0)
        centre = jnp.average(trials.best[market.entry], weights=market.lengths * jnp.exp(demand.levels))
        demand = demand.moved(jnp.clip(demand.anchor, centre - _SLACK, centre + _SLACK))
        return self._price(price, trials.next), Memory(trials, is_heeded, paid, demand, seen)

    def _remembered(
        self, demand: Posterior, seen: Seen, window: Window, tally: Tally
    ) -> tuple[Posterior, Seen]:
        """With the window's waits and services. If the unit was a poor guess, the fit starts again."""
        before, work = seen.means, seen.work + tally.work.sum(axis=0)
        means = before.after(window, 3 + before.customers / 5)
        means = means._replace(gap=jnp.where(window.customers > 0, means.gap, 1.3 * before.gap))
        unit = work.sum() / jnp.maximum(means.customers, 1) / self.servers
        is_off = (unit > 4 * seen.unit) | ((unit < seen.unit / 4) & (before.customers < 100))
        fading = jnp.exp(-window.customers / (10 + before.customers / 3))
        kept = (demand, seen.unit, fading * seen.waits + tally.counts.sum(axis=0))
        fresh = (no_evidence(demand.anchor, len(tally.counts)), unit, 0 * seen.waits)
        demand, unit, waits = jax.tree.map(lambda new, old: jnp.where(is_off, new, old), fresh, kept)
        return demand, Seen(unit, waits, seen.services + tally.services.sum(axis=0), work, means)

    def _market(self, price: Price) -> Market:
        periods = periods_for(self, price) if is_timed(self, price) else None
        entry, lengths = (periods.price_index, periods.lengths) if periods else ((0,), np.ones(1))
        return Market(
            np.array(entry), lengths, self._logs(jnp.array(self.bounds)), self.servers, self.holding_cost
        )

    def _logs(self, price: Price) -> Array:
        return jnp.log(jnp.maximum(jnp.ravel(entries(price)), 1e-6 * self.bounds[1]))  # 0 has no logarithm

    def _price(self, like: Price, logs: Array) -> Price:
        return self.project(with_entries(like, jnp.exp(logs).reshape(jnp.shape(entries(like)))))


def _trial_step(best: Array, doubt: Array, bounds: Array, customers: Array) -> Array:
    """At a bound the best price shows no doubt, and only longer steps could bring it back."""
    least = jnp.where((best <= bounds[0]) | (best >= bounds[1]), 2, 0.5) * (customers + 10) ** -0.4
    return jnp.minimum(jnp.maximum(_BOLDNESS * doubt, least), _WIDEST)


def _trials(best: Array, step: Array, bounds: Array, was_above: Array) -> Trials:
    """The next is on the other side from the last price, and both are within the bounds."""
    step = jnp.minimum(step, (bounds[1] - bounds[0]) / 2)
    middle = jnp.clip(best, bounds[0] + step, bounds[1] - step)
    return Trials(jnp.clip(best, *bounds), middle, middle + jnp.where(was_above, -step, step))
