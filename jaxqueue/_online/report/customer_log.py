"""The log that an operator would have kept of one replication, made by simulating its customers again.

No learner runs here. The run's prices and windows are known, and the same draws bring the same customers.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._learners.running.pathwise import first_mesh, next_mesh, unit_demand
from jaxqueue._model.line import Room, with_empty_places
from jaxqueue._model.price import Price, count_knots, knots, quoted, with_entries
from jaxqueue._model.queue import Queue
from jaxqueue._numerics.host import host_jit
from jaxqueue._numerics.mesh import Mesh
from jaxqueue._online.engine.pacings import DrawnStretch, Pacing, subkey_words_on_host
from jaxqueue._simulation.steady.scan import BLOCK
from jaxqueue._simulation.step import draws, scan_path


class CustomerSource(NamedTuple):
    """All that fixes a run's customers, apart from its prices."""

    queue: Queue
    start: Price
    words: np.ndarray
    durations: np.ndarray
    cells: int | None
    pacing: Pacing
    room: Room | None = None


def tariff_columns(price: Price) -> list[str]:
    """Returns the names of the columns in which a log holds a tariff's prices, or none for another price."""
    return [f"tariff_{i}" for i in range(len(knots(price) or count_knots(price)))]


def log_text(
    source: CustomerSource, replication: int, prices: np.ndarray, times: np.ndarray, counts: np.ndarray
) -> str:
    """Returns one replication's log as CSV, from each of its windows' price, opening time and customers."""
    queue, columns = source.queue, tariff_columns(source.start)
    lines = [",".join(["arrival", "wait", "service", "price", *columns])]
    workload, mesh = (
        with_empty_places(np.zeros(queue.servers), source.room),
        first_mesh(queue.joining, source.start, source.cells),
    )
    for k, (count, duration) in enumerate(zip(counts, source.durations[replication], strict=True)):
        price, words = with_entries(source.start, prices[k]), subkey_words_on_host(source.words, np.uint32(k))
        tariff = prices[k].tolist() if columns else []
        # An empty stretch is simulated too, since each mesh starts from the last.
        for stretch in source.pacing.stretches(queue.arrival_rate, price, words, duration, count):
            rows, workload, mesh = _rows_of(source, stretch, replication, times[k], workload, mesh)
            lines += [",".join(map(repr, row + tariff)) for row in rows]
    return "\n".join([*lines, ""])


def _rows_of(
    source: CustomerSource,
    stretch: DrawnStretch,
    replication: int,
    window_opens: float,
    workload: np.ndarray,
    mesh: Mesh | None,
) -> tuple[list[list[float]], np.ndarray, Mesh | None]:
    """Returns a stretch's arrivals, waits, services and prices as rows, and the last workload and mesh."""
    rows, time, opens = [], 0.0, window_opens + stretch.opens
    for first in itertools.count(0, BLOCK):
        counters = np.array([replication, first], np.uint32)
        mesh, block = _customers(
            source.queue, source.room, stretch.price, stretch.rate, mesh, stretch.words, counters, workload
        )
        (gaps, waits, workloads), services = jax.device_get(block)
        arrivals = time + np.cumsum(gaps, dtype=float)
        if stretch.customers < np.inf:
            joined = int(min(stretch.customers - first, BLOCK))
        else:
            joined = int(np.sum(arrivals < stretch.length))
        if joined:
            counts = np.sum(np.vstack([workload, workloads[:-1]]) > gaps[:, None], axis=1)
            paid = quoted(stretch.price, waits, counts)
            rows += np.column_stack([opens + arrivals, waits, services, paid])[:joined].tolist()
            time, workload = arrivals[joined - 1], workloads[joined - 1]
        if joined < BLOCK:
            break
    return rows, np.maximum(workload - (stretch.length - time), 0), mesh


@host_jit
def _customers(
    queue: Queue,
    room: Room | None,
    price: Price,
    rate: Array,
    mesh: Mesh | None,
    words: Array,
    counters: Array,
    workload: Array,
) -> tuple:
    """Returns the mesh at this price, and the path and service times of a block of customers.

    `counters` holds the replication, and the number of the block's first customer in its stretch.
    """
    replication, first = counters
    numbers = first + jnp.arange(BLOCK, dtype=jnp.uint32)
    exponentials, services = (
        x[:, 0] for x in draws(words, queue.service.sampler(), replication[None], numbers)
    )
    mesh = next_mesh(queue.joining, price, mesh)
    demand = unit_demand(queue.joining, price, mesh, room, rate)
    path = scan_path(demand, workload, exponentials, services)
    return mesh, (
        path._replace(interarrival=jnp.where(demand.curve.closed, jnp.inf, path.interarrival)),
        services,
    )
