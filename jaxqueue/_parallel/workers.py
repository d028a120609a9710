"""Replications across cores, devices and machines.

Work is cut into jobs, each a group of replications that run side by side under `vmap`. Jobs share
nothing, so each core or device takes the next one from its process's share, and the results meet at
the end. A thread a core does on one CPU device what several CPU devices would, with one compilation
and no setting made before JAX starts.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from queue import SimpleQueue
from typing import Any, TypeVar

import jax

from jaxqueue._parallel.processes import Arrays, together
from jaxqueue._parallel.progress import Progress
from jaxqueue._parallel.threads import thread_count

Job = TypeVar("Job")


def _workers(one_by_one: bool) -> list[Any]:
    """The device of each worker thread in this process."""
    devices = jax.local_devices()
    count = len(devices) if jax.default_backend() != "cpu" else 1 if one_by_one else thread_count()
    return [devices[i % len(devices)] for i in range(count)]


def _awaited(future: Future[Arrays]) -> Arrays:
    """In short waits, since an interrupt that reaches another thread does not wake this one."""
    while not wait([future], timeout=0.2).done:
        pass
    return future.result()


def spread(
    work: Callable[[Job, Callable[[float], None]], Arrays],
    jobs: Sequence[Job],
    *,
    request: Any,
    label: str,
    progress: bool,
    one_by_one: bool = False,
) -> list[Arrays]:
    """`work(job, report)` for every job, in order, on every process.

    `work` calls `report` with each share of the job that it finishes. `request` is a pytree of what was
    asked, by which processes make sure that they are doing the same thing. With `one_by_one` a CPU runs one
    job at a time, for work that could deadlock if several threads ran it.
    """
    mine = range(jax.process_index(), len(jobs), jax.process_count())
    x64, idle = jax.config.jax_enable_x64, SimpleQueue()  # type: ignore[attr-defined, var-annotated]
    for device in (workers := _workers(one_by_one)):
        idle.put(device)
    tracker = Progress(label, max(len(mine), 1), progress and jax.process_index() == 0)

    def do(index: int) -> Arrays:
        device = idle.get()
        try:
            with jax.enable_x64(x64), jax.default_device(device):  # both settings are per thread
                return work(jobs[index], tracker.advance)
        finally:
            idle.put(device)

    def do_mine() -> list[Arrays]:
        pool = ThreadPoolExecutor(len(workers))
        try:
            with tracker:
                return list(map(_awaited, [pool.submit(do, index) for index in mine]))
        finally:
            pool.shutdown(cancel_futures=True)

    return do_mine() if jax.process_count() == 1 else together(do_mine, len(jobs), (request, x64))
