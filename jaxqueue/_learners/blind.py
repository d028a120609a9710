"""A learner that is told nothing about the customers, and varies the price on purpose to find out."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._learners.contract import Learner
from jaxqueue._learners.cycles import is_timed, periods_for
from jaxqueue._learners.local_demand import BINS, EDGES, Posterior, elasticity_error, no_evidence
from jaxqueue._learners.rough_queue import lagged, steady_figures
from jaxqueue._learners.timeouts import RecentMeans, no_means
from jaxqueue._learners.window import Event, Limits, Window
from jaxqueue._model.price import Price, entries, knots, with_entries
from jaxqueue._model.timetable import Timetable

# All are pure numbers, chosen once by regret over queues of many kinds. Steps are in the logarithm of price.
_GROWTH, _FEWEST = 0.07, 3  # a window's customers, as a share of all before it, and at least
_UNHEEDED = 12  # and at most, while other prices are charged than it sets
_STEPS = np.array(
    [-0.4, -0.24, -0.13, -0.06, -0.02, 0, 0.02, 0.06, 0.13, 0.24, 0.4]
)  # to the prices compared
_DOUBT = 1.5  # the standard errors of the elasticity within which the best price's range is taken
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


class Memory(NamedTuple):
    best: Array  # log prices, one for each entry
    middle: Array  # of the two trials
    trial: Array
    is_heeded: Array  # the last window was at its trial
    tried: Array  # the lowest and the highest that customers have paid
    demand: Posterior
    unit: Array  # of the wait's bins; 0 before the first customer
    waits: Array  # recent customers, by the wait's bin
    services: Array
    work: Array
    means: RecentMeans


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
        best, zeros = self._logs(jnp.ravel(entries(price))), jnp.zeros(_SERVICES.size - 1)
        first = price if is_timed(self, price) else jnp.asarray(self.bounds[0], float)
        demand = no_evidence(best.mean(), len(self._periods(price)[0]))
        trial = self._logs(jnp.ravel(entries(first)))
        return first, Memory(
            best,
            best,
            trial,
            jnp.array(True),
            jnp.array([np.inf, -np.inf]),
            demand,
            jnp.zeros(()),
            jnp.zeros(BINS),
            zeros,
            zeros,
            no_means(),
        )

    def limits(self, price: Price, memory: Memory) -> Limits:
        seen, is_cyclic = memory.means.customers, is_timed(self, price)
        customers = jnp.clip(
            _GROWTH * seen, _FEWEST, jnp.where(memory.is_heeded, jnp.inf, _FEWEST if is_cyclic else _UNHEEDED)
        )
        idle = (6 + 2 * jnp.log1p(seen)) * jnp.maximum(memory.means.gap, memory.means.service / self.servers)
        return Limits(
            customers=jnp.where(seen > 0, customers, 1), idle=jnp.where(is_cyclic | (seen > 0), idle, jnp.inf)
        )

    def window_customers(self, k: np.ndarray, throughput: float) -> np.ndarray:
        return _FEWEST * (1 + _GROWTH) ** np.clip(k - 1 / _GROWTH, 0, 1000)

    def best_price(self, price: Price, memory: Memory) -> Price:
        return self._price(price, memory.best)

    def tally(self, memory: Memory, event: Event) -> Tally:
        per_unit = 1 / jnp.where(memory.unit > 0, memory.unit, jnp.inf)
        low, high = np.append(-np.inf, EDGES), np.append(EDGES, np.inf)
        quoted, wait, size = (x * per_unit for x in (event.quoted, event.wait, event.service / self.servers))
        exposures = jnp.clip(quoted, low, high) - jnp.clip(quoted - event.elapsed * per_unit, low, high)
        fits = event.joined & (_SERVICES[:-1].copy() <= size) & (size < _SERVICES[1:].copy())
        return Tally(
            event.joined & (low < wait) & (wait <= high), exposures, event.payment, fits, fits * event.service
        )

    def decide(self, price: Price, memory: Memory, window: Window) -> tuple[Price, Memory]:
        entry, lengths = self._periods(price)
        seen: Tally = jax.tree.map(lambda x: x if is_timed(self, price) else x[None], window.tally)
        charged, counts = self._logs(jnp.ravel(entries(price))), seen.counts.sum(axis=1)
        # An operator may have changed the price on the way.
        logs = jnp.where(counts > 0, self._logs(seen.payment / jnp.maximum(counts, 1)), charged[entry])
        demand, factor = memory.demand.updated(logs, seen.counts * (memory.unit > 0), seen.exposures)
        memory = self._remembered(memory._replace(demand=demand), window, seen)

        best, doubt = self._best(memory, entry, lengths, error := elasticity_error(factor, memory.waits))
        low, high = self._logs(jnp.array(self.bounds))
        # At a bound the best price shows no doubt, and only trials could bring it back.
        least = jnp.where((best <= low) | (best >= high), 2, 0.5) * (memory.means.customers + 10) ** -0.4
        step = jnp.minimum(jnp.maximum(_BOLDNESS * doubt, least), _WIDEST)
        best = jnp.where(memory.waits.any(), best, memory.best)
        # If its advice is not taken, the best price must not drift on the prior alone.
        paid, reach = jnp.where(counts > 0, logs, jnp.nan), jnp.clip(0.1 / error, 0.05, _STEPS[-1])
        tried = jnp.stack(
            [jnp.nanmin(jnp.append(paid, memory.tried[0])), jnp.nanmax(jnp.append(paid, memory.tried[1]))]
        )
        is_heeded = jnp.allclose(charged, memory.trial, atol=1e-6)
        best = jnp.where(
            is_heeded | (tried[0] > tried[1]), best, jnp.clip(best, tried[0] - reach, tried[1] + reach)
        )
        best = jnp.where(
            window.customers > 0,
            best,
            jnp.minimum(best, charged - jnp.where(memory.waits.any(), 2 * step, 0.4)),
        )

        best, step = jnp.clip(best, low, high), jnp.minimum(step, (high - low) / 2)
        middle = jnp.clip(best, low + step, high - step)
        trial = middle + jnp.where(jnp.sum(charged - memory.middle) > 0, -step, step)
        centre = jnp.average(best[entry], weights=lengths * jnp.exp(demand.mode[-len(entry) :]))
        demand = memory.demand.moved(jnp.clip(demand.anchor, centre - _SLACK, centre + _SLACK))
        return self._price(price, trial), memory._replace(
            best=best, middle=middle, trial=trial, is_heeded=is_heeded, tried=tried, demand=demand
        )

    def _remembered(self, memory: Memory, window: Window, seen: Tally) -> Memory:
        """With the window's waits and services. If the unit was a poor guess, the fit starts again."""
        before, work = memory.means, memory.work + seen.work.sum(axis=0)
        means = before.after(window, 3 + before.customers / 5)
        means = means._replace(gap=jnp.where(window.customers > 0, means.gap, 1.3 * before.gap))
        unit = work.sum() / jnp.maximum(means.customers, 1) / self.servers
        is_off = (unit > 4 * memory.unit) | ((unit < memory.unit / 4) & (before.customers < 100))
        fading = jnp.exp(-window.customers / (10 + before.customers / 3))
        kept = (memory.demand, memory.unit, fading * memory.waits + seen.counts.sum(axis=0))
        fresh = (no_evidence(memory.demand.anchor, len(seen.counts)), unit, 0 * memory.waits)
        demand, unit, waits = jax.tree.map(lambda new, old: jnp.where(is_off, new, old), fresh, kept)
        services = memory.services + seen.services.sum(axis=0)
        return memory._replace(
            demand=demand, unit=unit, waits=waits, services=services, work=work, means=means
        )

    def _best(
        self, memory: Memory, entry: np.ndarray, lengths: np.ndarray, error: Array
    ) -> tuple[Array, Array]:
        """Each entry's best log price nearby, and its standard error."""
        unit, count = jnp.where(memory.unit > 0, memory.unit, 1), jnp.maximum(memory.services.sum(), 1)
        service = jnp.maximum(memory.work.sum() / count / self.servers / unit, 1e-9)  # in that unit
        times = memory.work / jnp.maximum(memory.services, 1) / self.servers / unit
        beyond = jnp.cumsum(memory.waits[::-1])[::-1] > 0.002 * memory.waits.sum()
        longest = jnp.asarray(EDGES.copy(), float)[jnp.clip(jnp.sum(beyond) + 1, 3, EDGES.size - 1)]

        logs = memory.best[entry, None] + _STEPS.copy()
        tilts = jnp.array([0, -_DOUBT, _DOUBT])[:, None] * error * _STEPS.copy()
        rates = jnp.exp(jnp.clip(memory.demand.log_rates(logs)[:, None] + tilts[..., None], -30, 12))
        willing, means = rates[:, :1, _STEPS.size // 2, None, :1], memory.means
        lag = (
            means.wait
            + jnp.sum(times * memory.work) / jnp.maximum(memory.work.sum(), 1e-30) * self.servers * unit / 2
        )
        felt = (
            lagged(willing.ravel(), lengths, lag).reshape(willing.shape) / willing
            if len(entry) > 1
            else jnp.ones_like(willing)
        )
        flow, wait = steady_figures(
            rates * felt, longest, times, memory.services / count, service, self.servers
        )
        flow /= felt[..., 0]
        margins = jnp.exp(logs)[:, None] - self.holding_cost * unit * (wait + self.servers * service)
        owners = (entry == np.arange(memory.best.size)[:, None]) * lengths
        low, high = self._logs(jnp.array(self.bounds))
        candidates = memory.best[:, None, None] + _STEPS.copy()
        allowed = (low <= candidates) & (candidates <= high)
        steps = jnp.vectorize(_peak, signature="(n),(n)->()")(
            jnp.tensordot(owners, flow * margins, 1), allowed
        )
        peaks = jnp.clip(memory.best[:, None] + steps, low, high)
        return peaks[:, 0], jnp.ptp(peaks, axis=1) / (2 * _DOUBT)

    def _periods(self, price: Price) -> tuple[np.ndarray, np.ndarray]:
        """Each period's entry of the price, and its length."""
        if not is_timed(self, price):
            return np.zeros(1, int), np.ones(1)
        periods = periods_for(self, price)
        return np.array(periods.price_index), periods.lengths

    def _logs(self, prices: Any) -> Array:
        return jnp.log(jnp.maximum(prices, 1e-6 * self.bounds[1]))  # 0 has no logarithm

    def _price(self, like: Price, logs: Array) -> Price:
        return with_entries(like, jnp.exp(logs).reshape(jnp.shape(entries(like))))


def _peak(profits: Array, allowed: Array) -> Array:
    """The step at which the parabola through the best `allowed` of `_STEPS` and its neighbours peaks."""
    steps = jnp.asarray(_STEPS.copy(), float)
    top = jnp.argmax(jnp.where(allowed, profits, -jnp.inf))
    around = jnp.clip(top, 1, steps.size - 2) + jnp.arange(-1, 2)
    x, slopes = steps[around], jnp.diff(profits[around]) / jnp.diff(steps[around])
    share = slopes[0] / jnp.where(slopes[0] > slopes[1], slopes[0] - slopes[1], 1)
    vertex = (x[0] + x[1] + share * (x[2] - x[0])) / 2
    return jnp.where(slopes[0] > slopes[1], jnp.clip(vertex, x[0], x[2]), steps[top])
