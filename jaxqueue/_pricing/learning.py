"""The result of `learn`, and the log that an operator would have kept of it."""

import dataclasses
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._model.parameters import whole
from jaxqueue._model.price import Price, Tariff, with_entries
from jaxqueue._model.probing import quoted
from jaxqueue._model.queue import Queue
from jaxqueue._numerics.cpu import host_jit
from jaxqueue._pricing.online import window_words
from jaxqueue._simulation.estimators import Estimate
from jaxqueue._simulation.scan import BLOCK, draws
from jaxqueue._simulation.step import demand_at, scan_path
from jaxqueue._text import write_atomically

_MOST_LOG_ROWS = 5 * 10**6


class Spread(NamedTuple):
    """A mean and a standard deviation over replications; the latter is None if there is only one."""

    mean: Any
    sd: Any


class Source(NamedTuple):
    """What it takes to simulate a run's customers again."""

    queue: Queue
    start: Price
    words: np.ndarray
    durations: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Learning:
    """Replications of a learner's run. Under a tariff, prices and gradients have a last axis of waits.

    A replication that reaches the horizon, or stalls, keeps its last price in windows of no length.
    """

    method: str
    prices: np.ndarray
    """(replications, iterations + 1), the starting price first."""
    times: np.ndarray
    """When each of those prices was set."""
    gradients: np.ndarray
    """(replications, iterations): each window's pathwise gradient, 0 if nobody joined in it."""
    customers: np.ndarray
    """(replications, iterations): how many joined in each window."""
    final_price: Spread
    elapsed: float | None
    """The mean simulated time; None, like the regrets, if a replication stalled for ever."""
    optimal_price: Any
    optimal_profit: float | None
    reference: str | None
    """What the optimum and the regrets rest on: "exact", "simulated", or None if they are unknown."""
    regret: Estimate | None
    """What was lost by charging other prices than the best, at their long-run profits."""
    realized_regret: Estimate | None
    """The best long-run profit over the same time, less what was really earned."""
    regrets: np.ndarray | None
    """`regret` up to each of `times`."""
    realized_regrets: np.ndarray | None
    warnings: tuple[str, ...]
    _source: Source = dataclasses.field(repr=False)

    def save_log(self, path: str | PathLike[str], replication: int = 0) -> None:
        """Write one replication's customers as a CSV file in full precision, for `read_log`."""
        replication = whole("replication", replication, 0, len(self.prices) - 1)
        if (rows := self.customers[replication].sum()) > _MOST_LOG_ROWS:
            raise ValueError(
                f"The log would have {rows:,} rows; shorten the run to {_MOST_LOG_ROWS:,} customers."
            )
        start = self._source.start
        header = ["arrival", "wait", "service", "price"]
        if isinstance(start, Tariff):
            header += [f"tariff_{i}" for i in range(len(start.waits))]
        lines = [",".join(header), *(",".join(map(repr, row)) for row in self._log_rows(replication))]
        write_atomically(Path(path), "\n".join([*lines, ""]).encode())

    def _log_rows(self, replication: int) -> list[list[float]]:
        queue, start, words, durations = self._source
        workload, rows = np.zeros(queue.servers), []
        for k, count in enumerate(self.customers[replication]):
            price, opened = with_entries(start, self.prices[replication, k]), self.times[replication, k]
            tariff = price.prices.tolist() if isinstance(price, Tariff) else []
            time = 0.0
            for first in range(0, count, BLOCK):
                counters = np.array([k, replication, first], np.uint32)
                block = jax.device_get(_customers(queue, price, words, counters, workload))
                (gaps, waits, workloads), services = jax.tree.map(lambda x, n=count - first: x[:n], block)
                times = time + np.cumsum(gaps, dtype=float)
                columns = np.column_stack([opened + times, waits, services, quoted(price, waits)])
                rows += [row + tariff for row in columns.tolist()]
                time, workload = times[-1], workloads[-1]
            workload = np.maximum(workload - (durations[replication, k] - time), 0)  # after a time-out
        return rows


@host_jit
def _customers(queue: Queue, price: Price, words: Array, counters: Array, workload: Array) -> tuple:
    window, replication, first = counters
    numbers = first + jnp.arange(BLOCK, dtype=jnp.uint32)
    drawn = draws(window_words(words, window), queue.service.sampler(), replication[None], numbers)
    exponentials, services = (x[:, 0] for x in drawn)
    return scan_path(
        demand_at(queue.joining, price, queue.arrival_rate), workload, exponentials, services
    ), services
