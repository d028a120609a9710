"""A learner that solves the queue exactly, for the service times that it has seen so far."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._exact.solve import best_price
from jaxqueue._model.parameters import Parameter
from jaxqueue._model.price import Price, Tariff, entries
from jaxqueue._model.queue import Queue
from jaxqueue._model.service import Empirical
from jaxqueue._pricing.learner import Limits
from jaxqueue._pricing.timeouts import CUT, Pace, WatchfulLearner, no_pace
from jaxqueue._pricing.window import Window

_GROWTH = 0.3  # a window's customers, as a share of all those before it
_QUANTILES = 512  # the services seen so far are kept as the means of this many equally likely bins
_EDGES = np.concatenate([[0], 2.0 ** np.arange(-8, 7.6, 0.25), [np.inf]])  # a window's, in mean services


class Memory(NamedTuple):
    services: Array  # rising, and padded at the end while there are fewer than _QUANTILES
    target: Array
    pace: Pace


class Histogram(NamedTuple):
    unit: Array
    counts: Array
    sums: Array


class ModelLearner(WatchfulLearner):
    """Knows what the paper's operator knows, H and the arrival rate, and learns only the service law."""

    arrival_rate: Parameter

    _consults_host: ClassVar[bool] = True

    def _remember(self, price: Price) -> Memory:
        return Memory(jnp.zeros(_QUANTILES), jnp.asarray(entries(price)), no_pace())

    def _limits(self, price: Price, memory: Memory) -> Limits:
        seen = memory.pace.customers
        customers = jnp.ceil(jnp.clip(_GROWTH * seen, 1, 30 * jnp.sqrt(seen + 1)))
        return Limits(time=jnp.zeros(()), customers=customers, patience=self._patience(price, memory.pace))

    def _window_customers(self, k: np.ndarray, throughput: float) -> np.ndarray:
        return np.minimum(np.ceil(_GROWTH * (1 + _GROWTH) ** np.minimum(k, 100)), 450 * k)

    def _blank_notes(self, memory: Memory) -> Histogram:
        return Histogram(memory.pace.service, *jnp.zeros((2, _EDGES.size - 1)))

    @staticmethod
    def _note(notes: Histogram, service: Array, joined: Array) -> Histogram:
        size = jnp.where(notes.unit > 0, service / notes.unit, 0)
        edges = jnp.asarray(_EDGES, float)
        inside = joined & (edges[:-1] <= size) & (size < edges[1:])
        return Histogram(notes.unit, notes.counts + inside, notes.sums + jnp.where(inside, service, 0))

    def _consult(self, price: Price, memory: Any, notes: Histogram) -> Memory:
        if not notes.counts.any():
            return memory
        services, target = _merge(memory.services, int(memory.pace.customers), notes), price
        if services.any():
            queue = Queue(
                self.arrival_rate, Empirical(services), self.joining, holding_cost=self.holding_cost
            )
            waits = price.waits if isinstance(price, Tariff) else None
            near = price if memory.pace.customers > 0 else None
            target = best_price(queue, (float(self.bounds[0]), float(self.bounds[1])), waits, near)
        padded, dtype = np.pad(services, (0, _QUANTILES - services.size)), memory.target.dtype
        return memory._replace(services=padded.astype(dtype), target=np.asarray(entries(target), dtype))

    def _decide(self, price: Price, memory: Memory, window: Window, timed_out: Array) -> tuple[Array, Memory]:
        numbers = jnp.where(timed_out, CUT * entries(price), memory.target)
        return self._project(numbers), memory._replace(pace=memory.pace.after(window, memory.pace.customers))


def _merge(services: np.ndarray, seen: int, histogram: Any) -> np.ndarray:
    """The means of equally likely bins of the earlier services and the window's together."""
    kept, filled = min(seen, _QUANTILES), histogram.counts > 0
    values = np.concatenate([services[:kept], histogram.sums[filled] / histogram.counts[filled]]).astype(
        float
    )
    weights = np.concatenate([np.full(kept, seen / max(kept, 1)), histogram.counts[filled]]).astype(float)
    order = np.argsort(values)
    count, work = np.cumsum(np.append(0, weights[order])), np.cumsum(np.append(0, (weights * values)[order]))
    edges = np.linspace(0, count[-1], min(round(count[-1]), _QUANTILES) + 1)
    return np.maximum(np.diff(np.interp(edges, count, work)) / np.diff(edges), 0)
