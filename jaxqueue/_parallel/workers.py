"""Runs independent jobs on every core, device and machine, and gathers their results.

The jobs are dealt out among the processes. Within a process each worker thread takes the next job, and the
results meet at the end. On a CPU there is a thread for each core. That uses the cores as well as several CPU
devices would, but compiles once and needs no setting before JAX starts.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from queue import SimpleQueue
from typing import Any, TypeVar

import jax

from jaxqueue._parallel.processes import Arrays, together
from jaxqueue._parallel.progress import Progress
from jaxqueue._parallel.threads import thread_count

Job = TypeVar("Job")


def _worker_devices(one_by_one: bool) -> list[Any]:
    """Returns the device of each worker thread: a thread for each accelerator, or else for each core."""
    devices = jax.local_devices()
    count = len(devices) if jax.default_backend() != "cpu" else 1 if one_by_one else thread_count()
    return [devices[i % len(devices)] for i in range(count)]


def _wait_for(future: Future[Job]) -> Job:
    """Returns the future's result, waiting in short spells so that Ctrl-C is noticed.

    An interrupt that the system delivers to another thread would not wake this one from a long wait.
    """
    while not wait([future], timeout=0.2).done:
        pass
    return future.result()


@contextlib.contextmanager
def alongside(work: Callable[[], Job], is_allowed: bool = True) -> Iterator[Callable[[], Job]]:
    """Starts `work` on a second core, and yields a function that waits for its result.

    It is for compiling two programs side by side, which XLA does without Python's lock. With one core, or if
    that is not allowed, the work is done only when its result is asked for.
    """
    if not is_allowed or thread_count() == 1:
        yield work
        return
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def do() -> Job:
        with jax.enable_x64(x64), jax.default_device(jax.local_devices()[0]):  # as `spread` sets them
            return work()

    with ThreadPoolExecutor(1) as pool:
        yield functools.partial(_wait_for, pool.submit(do))


def spread(
    work: Callable[[Job, Callable[[float], None]], Arrays],
    jobs: Sequence[Job],
    *,
    request: Any,
    label: str,
    progress: bool,
    one_by_one: bool = False,
) -> list[Arrays]:
    """Returns `work(job, report)` for every job, in order, computed in parallel. Every process gets them all.

    `work` calls `report` with each fraction of its job that it finishes, for a progress bar named `label`.
    `request` is a pytree of what was asked, by which processes make sure that they are doing the same thing.
    With `one_by_one` a CPU runs one job at a time, for work that could deadlock if several threads ran it.
    """
    mine = range(jax.process_index(), len(jobs), jax.process_count())
    x64, idle = jax.config.jax_enable_x64, SimpleQueue()  # type: ignore[attr-defined, var-annotated]
    for device in (workers := _worker_devices(one_by_one)):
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
                return list(map(_wait_for, [pool.submit(do, index) for index in mine]))
        finally:
            pool.shutdown(cancel_futures=True)

    return do_mine() if jax.process_count() == 1 else together(do_mine, len(jobs), (request, x64))
