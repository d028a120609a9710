"""The log that an operator would have kept of one replication, by simulating its customers again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._learners.window import first_mesh, next_mesh
from jaxqueue._model.price import Price, entries, knots, quoted, with_entries
from jaxqueue._model.queue import Queue
from jaxqueue._numerics.cpu import host_jit
from jaxqueue._numerics.mesh import Mesh
from jaxqueue._online.loop import window_words
from jaxqueue._simulation.scan import BLOCK, draws
from jaxqueue._simulation.step import demand_at, scan_path


class Source(NamedTuple):
    """All that fixes a run's customers, apart from its prices."""

    queue: Queue
    start: Price
    words: np.ndarray
    durations: np.ndarray
    cells: int | None


def log_text(
    source: Source, replication: int, prices: np.ndarray, times: np.ndarray, counts: np.ndarray
) -> str:
    """CSV in full precision, from one replication's price, opening time and customers in each window."""
    queue, start, words, durations, cells = source
    lines = [
        ",".join(["arrival", "wait", "service", "price", *(f"tariff_{i}" for i in range(len(knots(start))))])
    ]
    workload, mesh = np.zeros(queue.servers), first_mesh(queue.joining, start, cells)
    for k, count in enumerate(counts):
        price, time = with_entries(start, prices[k]), 0.0
        tariff = entries(price).tolist() if knots(price) else []
        for first in range(
            0, max(count, 1), BLOCK
        ):  # an empty window too, since each mesh starts from the last
            mesh, block = _customers(
                queue, price, mesh, words, np.array([k, replication, first], np.uint32), workload
            )
            if count:
                (gaps, waits, workloads), services = jax.tree.map(
                    lambda x, n=count - first: np.asarray(x)[:n], block
                )
                arrivals = time + np.cumsum(gaps, dtype=float)
                columns = np.column_stack([times[k] + arrivals, waits, services, quoted(price, waits)])
                lines += [",".join(map(repr, row + tariff)) for row in columns.tolist()]
                time, workload = arrivals[-1], workloads[-1]
        workload = np.maximum(workload - (durations[replication, k] - time), 0)  # if no customer closed it
    return "\n".join([*lines, ""])


@host_jit
def _customers(
    queue: Queue, price: Price, mesh: Mesh | None, words: Array, counters: Array, workload: Array
) -> tuple:
    window, replication, first = counters
    numbers = first + jnp.arange(BLOCK, dtype=jnp.uint32)
    drawn = draws(window_words(words, window), queue.service.sampler(), replication[None], numbers)
    exponentials, services = (x[:, 0] for x in drawn)
    mesh = next_mesh(queue.joining, price, mesh)
    demand = demand_at(queue.joining.curve(price, mesh), queue.arrival_rate)
    return mesh, (scan_path(demand, workload, exponentials, services), services)
