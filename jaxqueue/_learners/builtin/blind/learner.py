"""A learner that is told nothing about the customers, and varies the price on purpose to find out."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._learners.builtin.blind.joining_fit import JoiningFit, no_fit
from jaxqueue._learners.builtin.blind.local_optimum import STRIDE, KnownMarket, SeenQueue, best_nearby
from jaxqueue._learners.builtin.blind.trial_prices import TrialPrices, cliff_trials, even_trials, trial_step
from jaxqueue._learners.builtin.blind.wait_bins import BINS, EDGES
from jaxqueue._learners.builtin.timeouts import no_means
from jaxqueue._learners.contract import Learner
from jaxqueue._learners.running.windowings import periods_for
from jaxqueue._learners.window import Event, Limits, Window
from jaxqueue._model.price import Price, entries, with_entries
from jaxqueue._model.support import require_supported
from jaxqueue._model.timetable import Timetable

# All are pure numbers, chosen once by regret over queues of many kinds. Steps are in the logarithm of price.
_GROWTH = 0.07  # a window's customers, as a share of all those before it
_FEWEST = 3  # the fewest customers in a window
_UNHEEDED = 12  # the most, while the operator charges other prices than those asked for
_SLACK = 0.08  # how far the best price may stray before the smooth model's anchor is moved after it
_SERVICES = np.concatenate([[0], 2.0 ** np.arange(-4, 7, 0.5), [np.inf]])  # bins, in mean service times
_WEEKS = (7, 168, 10_080, 604_800)  # in days, hours, minutes and seconds


class BlindTally(NamedTuple):
    """What the method "blind" adds up over a window's events."""

    counts: Array  # the customers who joined, by the wait's bin
    exposures: Array  # the time for which a wait in each bin was on offer, in the bins' unit
    payment: Array
    services: Array  # the customers, by the service time's bin
    work: Array  # the sum of their service times, by the same bins


class BlindMemory(NamedTuple):
    """What the method "blind" carries from one window to the next."""

    trials: TrialPrices
    is_heeded: Array  # whether the last window was charged the trial that was asked for
    paid: Array  # the lowest and the highest log price so far
    demand: JoiningFit
    seen: SeenQueue


def hours_of(cycle: float) -> Timetable:
    """Returns the periods that each get a level of demand of their own: a day's hours, or a week's."""
    count = 168 if cycle in _WEEKS else 24
    return Timetable(cycle, np.arange(count) * cycle / count, np.ones(count))


class BlindLearner(Learner):
    """Charges a little more and a little less than its best price in turn, and fits the joining rate.

    After each window it moves to the best price of the fitted queue. The trials are as far from that as it
    is in doubt, which balances what they cost against what they teach. Where demand falls off a cliff,
    the upper trial is bolder and briefer. Until the first customer nothing gives a unit of time, so with no
    cycle that customer is offered the lowest price.
    """

    name: ClassVar[str] = "blind"
    restarts_window: ClassVar[bool] = False

    def begin(self, price: Price, key: Array) -> tuple[Price, BlindMemory]:
        require_supported("blind", self.timetable, price)
        first = price if self._shortest_window(price) else jnp.asarray(self.bounds[0], float)
        best, zeros = self._logs(price), jnp.zeros(_SERVICES.size - 1)
        return first, BlindMemory(
            trials=TrialPrices(best, best, self._logs(first), jnp.ones(())),
            is_heeded=jnp.array(True),
            paid=jnp.array([np.inf, -np.inf]),
            demand=no_fit(best, best.mean(), self._market(price).entry.size),
            seen=SeenQueue(jnp.zeros(()), jnp.zeros(BINS), zeros, zeros, no_means()),
        )

    def limits(self, price: Price, memory: BlindMemory) -> Limits:
        means, is_cyclic = memory.seen.means, self._shortest_window(price) > 0
        most = jnp.where(memory.is_heeded, jnp.inf, _FEWEST if is_cyclic else _UNHEEDED)
        wanted = _GROWTH * memory.trials.length * means.customers
        customers = jnp.where(means.customers > 0, jnp.clip(wanted, _FEWEST, most), 1)
        idle = (6 + 2 * jnp.log1p(means.customers)) * jnp.maximum(means.gap, means.service / self.servers)
        return Limits(customers=customers, idle=jnp.where(is_cyclic | (means.customers > 0), idle, jnp.inf))

    def window_customers(self, k: np.ndarray, throughput: float) -> np.ndarray:
        return _FEWEST * (1 + _GROWTH) ** np.clip(k - 1 / _GROWTH, 0, 1000)

    def best_price(self, price: Price, memory: BlindMemory) -> Price:
        return self._price(price, memory.trials.best)

    def _best_price_range(self, price: Price, memory: BlindMemory) -> tuple[Price, Price]:
        market, best = self._market(price), memory.trials.best
        nothing = jnp.zeros((market.entry.size, BINS))
        covariance = memory.demand.smooth.updated(best[market.entry], nothing, nothing)[1]
        error = memory.demand.elasticity_error(covariance, memory.seen.waits, best)
        peaks = best_nearby(market, memory.seen, memory.demand, best, error)
        # The search is local. Where it ends at its edge, every tilt agrees although the peak lies further on.
        least = jnp.where(memory.demand.has_cliff, 0, jnp.minimum(error, 1) / 4)
        reach = 2 * jnp.hypot(jnp.maximum(peaks.doubt, least), peaks.best - best)
        return self._price(price, best - reach), self._price(price, best + reach)

    def _timetable_over(self, cycle: float) -> Timetable:
        return hours_of(cycle)

    def _trial_price(self, price: Price, memory: BlindMemory) -> Price:
        return self._price(price, memory.trials.next)

    def tally(self, memory: BlindMemory, event: Event) -> BlindTally:
        per_unit = 1 / jnp.where(memory.seen.unit > 0, memory.seen.unit, jnp.inf)
        low, high = np.append(-np.inf, EDGES), np.append(EDGES, np.inf)
        quoted, wait, size = (x * per_unit for x in (event.quoted, event.wait, event.service / self.servers))
        exposures = jnp.clip(quoted, low, high) - jnp.clip(quoted - event.elapsed * per_unit, low, high)
        fits = event.joined & (_SERVICES[:-1].copy() <= size) & (size < _SERVICES[1:].copy())
        return BlindTally(
            event.joined & (low < wait) & (wait <= high), exposures, event.payment, fits, fits * event.service
        )

    def decide(self, price: Price, memory: BlindMemory, window: Window) -> tuple[Price, BlindMemory]:
        market, charged = self._market(price), self._logs(price)
        tally: BlindTally = self._windowing(price).by_period(window.tally)
        counts = tally.counts.sum(axis=1)
        # The fit goes by what was paid, since an operator may have changed the price on the way.
        logs = jnp.where(
            counts > 0, self._logs(tally.payment / jnp.maximum(counts, 1)), charged[market.entry]
        )
        demand, covariance = memory.demand.updated(
            market.shares, logs, tally.counts * (memory.seen.unit > 0), tally.exposures, memory.trials.best
        )
        demand, seen = self._remembered(demand, memory.seen, window, tally, memory.trials.best)
        error = demand.elasticity_error(covariance, seen.waits, memory.trials.best)
        peaks = best_nearby(market, seen, demand, memory.trials.best, error)
        step = trial_step(peaks, market.log_bounds, seen.means.customers, demand.has_cliff)
        best = jnp.where(seen.waits.any(), peaks.best, memory.trials.best)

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

        # The best price is below one at which nobody joined. The model of a cliff knows by how much.
        cut = jnp.where(seen.waits.any(), step * jnp.where(demand.has_cliff, 0.5, 2), STRIDE)
        best = jnp.where(window.customers > 0, best, jnp.minimum(best, charged - cut))

        about = (best, step, market.log_bounds, jnp.sum(charged - memory.trials.middle) > 0)
        briefest = jnp.where(is_heeded, self._briefest_trial(price, seen), 0.5)
        trials = jax.tree.map(
            lambda on_cliff, even: jnp.where(demand.has_cliff, on_cliff, even),
            cliff_trials(*about, peaks, seen.means.customers, briefest),
            even_trials(*about),
        )
        centre = jnp.average(
            trials.best[market.entry], weights=market.lengths * jnp.exp(demand.smooth.levels)
        )
        anchor = jnp.clip(demand.smooth.anchor, centre - _SLACK, centre + _SLACK)
        demand = demand._replace(smooth=demand.smooth.moved(anchor))
        return self._price(price, trials.next), BlindMemory(trials, is_heeded, paid, demand, seen)

    def _briefest_trial(self, price: Price, seen: SeenQueue) -> Array:
        """Returns the least share of two windows' customers that one can have. None is less than a cycle."""
        fewest = jnp.maximum(_FEWEST, self._shortest_window(price) / jnp.maximum(seen.means.gap, 1e-30))
        return jnp.minimum(fewest / (2 * _GROWTH * seen.means.customers), 0.5)

    def _remembered(
        self, demand: JoiningFit, seen: SeenQueue, window: Window, tally: BlindTally, best: Array
    ) -> tuple[JoiningFit, SeenQueue]:
        """Returns the fit, and what has been seen once the window's waits and services are added.

        If the bins' unit of time has turned out to be a poor guess, the fit starts again in a better one.
        """
        before, work = seen.means, seen.work + tally.work.sum(axis=0)
        means = before.after(window, 3 + before.customers / 5)
        means = means._replace(gap=jnp.where(window.customers > 0, means.gap, 1.3 * before.gap))
        unit = work.sum() / jnp.maximum(means.customers, 1) / self.servers
        is_off = (unit > 4 * seen.unit) | ((unit < seen.unit / 4) & (before.customers < 100))
        fading = jnp.exp(-window.customers / (10 + before.customers / 3))
        kept = (demand, seen.unit, fading * seen.waits + tally.counts.sum(axis=0))
        fresh = (no_fit(best, demand.smooth.anchor, len(tally.counts)), unit, 0 * seen.waits)
        demand, unit, waits = jax.tree.map(lambda new, old: jnp.where(is_off, new, old), fresh, kept)
        return demand, SeenQueue(unit, waits, seen.services + tally.services.sum(axis=0), work, means)

    def _market(self, price: Price) -> KnownMarket:
        """Returns what the operator knows: the periods and their prices, the bounds, servers and cost."""
        periods, log_bounds = periods_for(self, price), self._logs(jnp.array(self.bounds))
        return KnownMarket(
            np.array(periods.price_index), periods.lengths, log_bounds, self.servers, self.holding_cost
        )

    def _logs(self, price: Price) -> Array:
        """Returns the logarithms of the price's entries as a vector."""
        return jnp.log(jnp.maximum(jnp.ravel(entries(price)), 1e-6 * self.bounds[1]))  # 0 has no logarithm

    def _price(self, like: Price, logs: Array) -> Price:
        """Returns the price of the same kind as `like` that has these logarithms, within the bounds."""
        return self.project(with_entries(like, jnp.exp(logs).reshape(jnp.shape(entries(like)))))
