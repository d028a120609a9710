"""A learner that solves the queue exactly, for the service times that it has seen so far."""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._learners.builtin.timeouts import CUT, RecentMeans, TimeoutLearner, no_means
from jaxqueue._learners.window import Event, Limits, Window
from jaxqueue._model.parameters import Parameter
from jaxqueue._model.price import Price, entries, knots, with_entries
from jaxqueue._model.queue import Queue
from jaxqueue._model.service.families import Empirical
from jaxqueue._model.support import require_supported
from jaxqueue._numerics.recent import Recent, by_value
from jaxqueue._optimum.best_price import BestPrice, Quick, best_price

_GROWTH = 0.3  # a window's customers, as a share of all those before it
_QUANTILES = 512  # the services seen so far are kept as the means of this many equally likely bins
_EDGES = np.concatenate([[0], 2.0 ** np.arange(-8, 7.6, 0.25), [np.inf]])  # of bins, in mean services

# The learner solves again when the customers seen have grown so many times, or the logarithm of their mean
# service has drifted so far. Profit's curvature and the price's elasticity go stale more slowly.
_STALE_PRICE, _STALE_SLOPES, _DRIFT = 4.0, 64.0, 0.5
_FEW = 8  # before so many customers the learner goes by their mean service alone
_ROUNDING = 2**0.25  # that mean is rounded to a power of this, which is far within its own error
_NO_WORK = 1e-30  # services that put a smaller load on the server tell no more than those of no length

_first_peaks: Recent[BestPrice] = Recent(1024)


class ServiceSample(NamedTuple):
    """How many customers had been seen at some time, and their mean service time."""

    customers: Any = 0.0
    mean: Any = math.nan

    def is_near(self, earlier: "ServiceSample", growth: float) -> bool:
        """Returns whether the sample has grown by less than this factor, and its mean has moved little."""
        drift = abs(math.log(self.mean / earlier.mean))
        return self.customers < growth * earlier.customers and drift < _DRIFT


class LastOptimum(NamedTuple):
    """The best price at the last exact solve, and how it follows the mean service time until the next."""

    price: Any = math.nan
    price_sample: ServiceSample = ServiceSample()
    """The sample for which the price was found."""
    curvature: Any = math.nan
    """The curvature of profit at that price, which saves the next search all but one solve."""
    elasticity: Any = math.nan
    """The elasticity of the best price in the mean service time."""
    slopes_sample: ServiceSample = ServiceSample()
    """The sample for which the elasticity was found."""

    def price_at(self, mean: float) -> float:
        """Returns the best price, extrapolated to this mean service time."""
        drift = mean / self.price_sample.mean
        return self.price if math.isnan(self.elasticity) else self.price * drift**self.elasticity


class ModelMemory(NamedTuple):
    """What the method "model" carries from one window to the next."""

    services: Any
    """The service times so far as equally likely values: rising, and padded with 0 while they are few."""
    target: Array
    """The entries of the price to charge next, as `on_host` found them."""
    solved: LastOptimum
    means: RecentMeans


class ServiceHistogram(NamedTuple):
    """The number of a window's service times in each bin, and their sum."""

    counts: Array
    sums: Array


class ModelLearner(TimeoutLearner):
    """A learner that charges the exact optimum for the service times so far (certainty equivalence).

    It knows what the paper's operator knows, H and the arrival rate, and learns only the service law.
    """

    arrival_rate: Parameter

    name: ClassVar[str] = "model"

    def begin(self, price: Price, key: Array) -> tuple[Price, ModelMemory]:
        require_supported("model", self.timetable, price)
        require_supported("model", None, price)
        return price, ModelMemory(
            jnp.zeros(_QUANTILES), jnp.asarray(entries(price)), LastOptimum(), no_means()
        )

    def limits(self, price: Price, memory: ModelMemory) -> Limits:
        seen = memory.means.customers
        customers = jnp.ceil(jnp.clip(_GROWTH * seen, 1, 30 * jnp.sqrt(seen + 1)))
        return Limits(customers=customers, idle=self._idle_limit(price, memory.means))

    def window_customers(self, k: np.ndarray, throughput: float) -> np.ndarray:
        return np.minimum(np.ceil(_GROWTH * (1 + _GROWTH) ** np.minimum(k, 100)), 450 * k)

    def tally(self, memory: ModelMemory, event: Event) -> ServiceHistogram:
        unit, edges = memory.means.service, jnp.asarray(_EDGES, float)
        size = jnp.where(unit > 0, event.service / unit, 0)
        inside = event.joined & (edges[:-1] <= size) & (size < edges[1:])
        return ServiceHistogram(inside, jnp.where(inside, event.service, 0))

    def on_host(self, price: Price, memory: Any, window: Window) -> ModelMemory:
        if not window.customers:
            return memory
        seen = int(memory.means.customers)
        services, solved = _merge(memory.services, seen, window.tally), memory.solved
        now = ServiceSample(seen + int(window.customers), services.mean())
        if now.mean * self.arrival_rate < _NO_WORK:
            target = entries(price)
        elif knots(price):
            best = best_price(*_problem(self, services), price, quick=Quick(price if seen else None)).price
            target = self._just_below(entries(best), memory.target.dtype)
        else:
            solved = _solved(self, solved, services, now)
            target = self._just_below(solved.price_at(now.mean), memory.target.dtype)
        return ModelMemory(
            np.append(services, np.zeros(_QUANTILES - services.size)), target, solved, memory.means
        )

    def _just_below(self, prices: Any, dtype: Any) -> np.ndarray:
        """Returns the prices a few roundings lower, since the best may lie at the edge of a cliff in H."""
        return np.where(prices < self.bounds[1], prices * (1 - 4 * float(np.finfo(dtype).eps)), prices)

    def decide(self, price: Price, memory: ModelMemory, window: Window) -> tuple[Price, ModelMemory]:
        numbers = jnp.where(window.timed_out, CUT * entries(price), memory.target)
        means = memory.means.after(window, memory.means.customers)
        return with_entries(price, numbers), memory._replace(means=means)


def _solved(
    learner: ModelLearner, last: LastOptimum, services: np.ndarray, now: ServiceSample
) -> LastOptimum:
    """Returns the optimum for these service times, or the `last` one if it is not yet stale."""
    if now.customers < _FEW:
        peak = _first_peak(learner, now.mean)
        return LastOptimum(peak.price, now, peak.curvature)
    has_slopes = now.is_near(last.slopes_sample, max(_STALE_SLOPES, last.slopes_sample.customers))
    if has_slopes and now.is_near(last.price_sample, _STALE_PRICE):
        return last
    near = None if math.isnan(last.price) else last.price_at(now.mean)
    precision = 0.004 / math.sqrt(now.customers)  # a small part of the price's own sampling error
    peak = best_price(*_problem(learner, services), quick=Quick(near, last.curvature, precision, has_slopes))
    if math.isnan(peak.curvature):  # at a bound or a corner the price does not follow smoothly
        return LastOptimum(peak.price, now, peak.curvature)
    if has_slopes:
        return last._replace(price=peak.price, price_sample=now, curvature=peak.curvature)
    slower = best_price(*_problem(learner, 1.02 * services), quick=Quick(peak.price, peak.curvature)).price
    return LastOptimum(peak.price, now, peak.curvature, math.log(slower / peak.price, 1.02), now)


def _first_peak(learner: ModelLearner, mean: float) -> BestPrice:
    """Returns the optimum for a constant service time: `mean`, rounded so that replications share a solve."""
    gap = 1 / float(learner.arrival_rate)
    service = np.array([gap * _ROUNDING ** round(math.log(mean / gap, _ROUNDING))])
    return _first_peaks.get(
        by_value((learner, service)),
        lambda: best_price(*_problem(learner, service), quick=Quick(precision=0.02)),
    )


def _problem(learner: ModelLearner, services: np.ndarray) -> tuple[Queue, tuple[float, float]]:
    """Returns the queue that the learner believes in, given these service times, and its price range."""
    queue = Queue(
        learner.arrival_rate, Empirical(services), learner.joining, holding_cost=learner.holding_cost
    )
    return queue, (float(learner.bounds[0]), float(learner.bounds[1]))


def _merge(services: np.ndarray, seen: int, histogram: Any) -> np.ndarray:
    """Returns the means of equally likely bins of the earlier service times and a window's together."""
    kept, filled = min(seen, _QUANTILES), histogram.counts > 0
    counts = histogram.counts[filled]
    values = np.concatenate([[0], services[:kept], histogram.sums[filled] / counts], dtype=float)
    weights = np.concatenate([[0], np.full(kept, seen / max(kept, 1)), counts], dtype=float)
    order = values.argsort(kind="stable")  # which is quick on two rising runs, and leaves the 0 first
    count, work = weights[order].cumsum(), (weights * values)[order].cumsum()
    bins = min(round(count[-1]), _QUANTILES)
    below = np.interp(np.arange(bins + 1) * (count[-1] / bins), count, work)
    return np.maximum(below[1:] - below[:-1], 0) * (bins / count[-1])
