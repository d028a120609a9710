"""The log that an operator would have kept of one replication, by simulating its customers again."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._learners.window import first_mesh, next_mesh
from jaxqueue._model.price import Price, entries, knots, quoted, with_entries
from jaxqueue._model.queue import Queue
from jaxqueue._model.timetable import Periods
from jaxqueue._numerics.host import host_jit
from jaxqueue._numerics.mesh import Mesh
from jaxqueue._online.loop import window_words
from jaxqueue._simulation.steady.scan import BLOCK, draws
from jaxqueue._simulation.step import demand_at, scan_path


class Source(NamedTuple):
    """All that fixes a run's customers, apart from its prices."""

    queue: Queue
    start: Price
    words: np.ndarray
    durations: np.ndarray
    cells: int | None
    periods: Periods | None


class _Stretch(NamedTuple):
    """A window or, under a timetable, a period of one."""

    price: Price
    rate: Any
    words: Any
    opens: float
    length: float
    customers: float  # infinite if only the clock tells


def log_text(
    source: Source, replication: int, prices: np.ndarray, times: np.ndarray, counts: np.ndarray
) -> str:
    """CSV in full precision, from one replication's price, opening time and customers in each window."""
    queue, start = source[:2]
    lines = [
        ",".join(["arrival", "wait", "service", "price", *(f"tariff_{i}" for i in range(len(knots(start))))])
    ]
    workload, mesh = np.zeros(queue.servers), first_mesh(queue.joining, start, source.cells)
    for price, rate, words, opens, length, count in _stretches(source, replication, prices, times, counts):
        time, tariff = 0.0, entries(price).tolist() if knots(price) else []
        # An empty window is simulated too, since each mesh starts from the last.
        for first in itertools.count(0, BLOCK):
            mesh, block = _customers(
                queue, price, rate, mesh, words, np.array([replication, first], np.uint32), workload
            )
            (gaps, waits, workloads), services = jax.device_get(block)
            arrivals = time + np.cumsum(gaps, dtype=float)
            if n := int(min(count - first, BLOCK) if count < np.inf else np.sum(arrivals < length)):
                columns = np.column_stack([opens + arrivals, waits, services, quoted(price, waits)])[:n]
                lines += [",".join(map(repr, row + tariff)) for row in columns.tolist()]
                time, workload = arrivals[n - 1], workloads[n - 1]
            if n < BLOCK:
                break
        workload = np.maximum(workload - (length - time), 0)  # if no customer ended it
    return "\n".join([*lines, ""])


def _stretches(
    source: Source, replication: int, prices: np.ndarray, times: np.ndarray, counts: np.ndarray
) -> Iterator[_Stretch]:
    rate, periods = source.queue.arrival_rate, source.periods
    for k, (count, duration) in enumerate(zip(counts, source.durations[replication], strict=True)):
        price, words = with_entries(source.start, prices[k]), _window_words(source.words, np.uint32(k))
        if periods is None:
            yield _Stretch(price, rate, words, times[k], duration, count)
            continue
        columns = list(
            zip(periods.prices(price), periods.rates(rate), periods.starts, periods.lengths, strict=True)
        )
        for visit, (charged, own, start, length) in enumerate(itertools.cycle(columns)):
            if (opens := visit // len(periods) * periods.cycle + start) >= duration - 1e-9 * length:
                break
            drawn = _window_words(words, np.uint32(visit))
            yield _Stretch(
                np.asarray(charged),
                own or 1.0,
                drawn,
                times[k] + opens,
                min(length, duration - opens),
                np.inf if own else 0,
            )


_window_words = jax.jit(window_words)


@host_jit
def _customers(
    queue: Queue, price: Price, rate: Array, mesh: Mesh | None, words: Array, counters: Array, workload: Array
) -> tuple:
    replication, first = counters
    numbers = first + jnp.arange(BLOCK, dtype=jnp.uint32)
    exponentials, services = (
        x[:, 0] for x in draws(words, queue.service.sampler(), replication[None], numbers)
    )
    mesh = next_mesh(queue.joining, price, mesh)
    demand = demand_at(queue.joining.curve(price, mesh), rate)
    path = scan_path(demand, workload, exponentials, services)
    return mesh, (
        path._replace(interarrival=jnp.where(demand.curve.closed, jnp.inf, path.interarrival)),
        services,
    )
