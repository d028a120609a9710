"""A learner that solves the queue exactly, for the service times that it has seen so far."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._exact.solve import best_price
from jaxqueue._learners.contract import Limits
from jaxqueue._learners.timeouts import CUT, RecentMeans, TimeoutLearner, no_means
from jaxqueue._learners.window import Event, Window
from jaxqueue._model.parameters import Parameter
from jaxqueue._model.price import Price, entries, knots, with_entries
from jaxqueue._model.queue import Queue
from jaxqueue._model.service import Empirical

_GROWTH = 0.3  # a window's customers, as a share of all those before it
_QUANTILES = 512  # the services seen so far are kept as the means of this many equally likely bins
_EDGES = np.concatenate([[0], 2.0 ** np.arange(-8, 7.6, 0.25), [np.inf]])  # a window's, in mean services


class Memory(NamedTuple):
    services: Array  # rising, and padded at the end while there are fewer than _QUANTILES
    target: Array
    means: RecentMeans


class Histogram(NamedTuple):
    counts: Array
    sums: Array


class ModelLearner(TimeoutLearner):
    """Knows what the paper's operator knows, H and the arrival rate, and learns only the service law."""

    arrival_rate: Parameter

    name: ClassVar[str] = "model"

    def begin(self, price: Price, key: Array) -> tuple[Price, Memory]:
        return price, Memory(jnp.zeros(_QUANTILES), jnp.asarray(entries(price)), no_means())

    def limits(self, price: Price, memory: Memory) -> Limits:
        seen = memory.means.customers
        customers = jnp.ceil(jnp.clip(_GROWTH * seen, 1, 30 * jnp.sqrt(seen + 1)))
        return Limits(customers=customers, idle=self._idle_limit(price, memory.means))

    def window_customers(self, k: np.ndarray, throughput: float) -> np.ndarray:
        return np.minimum(np.ceil(_GROWTH * (1 + _GROWTH) ** np.minimum(k, 100)), 450 * k)

    def tally(self, memory: Memory, event: Event) -> Histogram:
        unit, edges = memory.means.service, jnp.asarray(_EDGES, float)
        size = jnp.where(unit > 0, event.service / unit, 0)
        inside = event.joined & (edges[:-1] <= size) & (size < edges[1:])
        return Histogram(inside, jnp.where(inside, event.service, 0))

    def on_host(self, price: Price, memory: Any, window: Window) -> Memory:
        if not window.customers:
            return memory
        services, target = _merge(memory.services, int(memory.means.customers), window.tally), price
        if services.any():
            queue = Queue(
                self.arrival_rate, Empirical(services), self.joining, holding_cost=self.holding_cost
            )
            near = price if memory.means.customers > 0 else None
            target = best_price(
                queue, (float(self.bounds[0]), float(self.bounds[1])), knots(price) or None, near
            )
        return memory._replace(
            services=np.pad(services, (0, _QUANTILES - services.size)), target=entries(target)
        )

    def decide(self, price: Price, memory: Memory, window: Window) -> tuple[Price, Memory]:
        numbers = jnp.where(window.timed_out, CUT * entries(price), memory.target)
        means = memory.means.after(window, memory.means.customers)
        return with_entries(price, numbers), memory._replace(means=means)


def _merge(services: np.ndarray, seen: int, histogram: Any) -> np.ndarray:
    """The means of equally likely bins of the earlier services and the window's together."""
    kept, filled = min(seen, _QUANTILES), histogram.counts > 0
    values = np.concatenate([services[:kept], histogram.sums[filled] / histogram.counts[filled]]).astype(
        float
    )
    weights = np.concatenate([np.full(kept, seen / max(kept, 1)), histogram.counts[filled]]).astype(float)
    order = np.argsort(values)
    count, work = np.cumsum(np.append(0, weights[order])), np.cumsum(np.append(0, (weights * values)[order]))
    edges = np.linsmeans(0, count[-1], min(round(count[-1]), _QUANTILES) + 1)
    return np.maximum(np.diff(np.interp(edges, count, work)) / np.diff(edges), 0)
