"""The host's side of the loop: learners and replications into lanes, calls of the kernel, and its records."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxqueue._learners.contract import Learner, with_fields
from jaxqueue._learners.hooks import defines, like, to_numpy, worked_on_host
from jaxqueue._learners.rehearsal import rehearse
from jaxqueue._model.price import Price
from jaxqueue._model.queue import Queue, calls_library
from jaxqueue._numerics.host import host_jit
from jaxqueue._online import loop as online
from jaxqueue._online.lane import Joinings, Lane, Record, Setting
from jaxqueue._parallel.lanes import alike, lane_count, layout
from jaxqueue._parallel.workers import Arrays, spread
from jaxqueue._simulation.runs import check_size

_WINDOWS = 128  # closed in one call, at most
_HOST = threading.Lock()  # threads that take turns in Python are much faster than those that contend

_start, _advance = host_jit(online.start, "setting", brief=True), host_jit(online.advance, "setting")
_windows, _best_prices = host_jit(online.windows, brief=True), host_jit(online.best_prices, brief=True)


class Trial(NamedTuple):
    """A learner from a start, to be run many times."""

    learner: Learner
    start: Price
    iterations: int | None
    horizon: float | None
    cells: int | None  # that its tables need
    joinings: Joinings


class _Job(NamedTuple):
    trials: np.ndarray  # each lane's
    replications: np.ndarray
    wanted: int  # the other lanes only fill up the group


def run_trials(
    queue: Queue, trials: Sequence[Trial], words: np.ndarray, replications: int, progress: bool
) -> list[Arrays]:
    """Each trial's `Record`s, (replications, windows), and each replication's `first` and `best` price."""
    trials = _rehearsed(trials)
    jobs = list(_jobs(trials, replications, queue.servers))

    @functools.lru_cache(maxsize=8)  # a trial's jobs follow one another, and each device needs a copy
    def inputs_of(owners: tuple[int, ...], device: Any) -> tuple[Learner, Price]:
        return _lane_inputs(trials, owners)

    def work(job: _Job, report: Callable[[float], None]) -> Arrays:
        inputs = inputs_of(tuple(job.trials.tolist()), jax.config.values["jax_default_device"])
        return _run_job(queue, trials, job, inputs, words, report, lanes_in_all=len(trials) * replications)

    asked = [trial[:4] for trial in trials]  # the rest follows from these, to each machine's rounding
    one_by_one = calls_library(queue, *(trial.learner.joining for trial in trials)) or any(
        trial.learner._rehearsal.batches_library for trial in trials
    )
    request = (queue, asked, words, replications)
    results = spread(work, jobs, request=request, label="Learning", progress=progress, one_by_one=one_by_one)
    parts: list[list[Arrays]] = [[] for _ in trials]
    for job, result in zip(jobs, results, strict=True):
        for trial in np.unique(owners := job.trials[: job.wanted]):
            parts[trial].append({name: x[owners == trial] for name, x in result.items()})
    return [_joined(groups) for groups in parts]


def _rehearsed(trials: Sequence[Trial]) -> list[Trial]:
    """The trials, each with what a trace showed of its learner. Those of one kind share the trace."""
    done = list(trials)
    for members in alike([(trial.learner, trial.start) for trial in trials]):
        rehearsal = rehearse(trials[members[0]].learner, trials[members[0]].start)
        for i in members:
            done[i] = trials[i]._replace(learner=with_fields(trials[i].learner, _rehearsal=rehearsal))
    return done


def _jobs(trials: Sequence[Trial], replications: int, servers: int) -> Iterator[_Job]:
    """Trials that differ only in their learners' numbers, starts and horizons share the lanes."""
    settings = [(t.iterations, t.cells, id(t.learner.joining)) for t in trials]
    for members in alike([(t.learner, t.start) for t in trials], settings):
        total = len(members) * replications
        for first in range(0, total, lanes := lane_count(total, servers)):
            places = np.minimum(np.arange(first, first + lanes), total - 1)
            numbers = (places % replications).astype(np.uint32)
            yield _Job(np.array(members)[places // replications], numbers, min(lanes, total - first))


def _run_job(
    queue: Queue,
    trials: Sequence[Trial],
    job: _Job,
    inputs: tuple[Learner, Price],
    words: np.ndarray,
    report: Callable[[float], None],
    lanes_in_all: int,
) -> Arrays:
    learner, start, iterations, _, cells, joinings = trials[job.trials[0]]
    learners, starts = inputs
    horizons = np.array([trial.horizon or np.inf for trial in trials])[job.trials]
    horizons[job.wanted :] = 0  # spare lanes have no time
    on_host = defines(learner, "on_host")
    setting = Setting(cells, 1 if on_host else _WINDOWS, online.shared_periods(queue, learner, start))
    blocks = np.int32(max(layout().steps // (job.trials.size * online.BLOCK * (1 + queue.servers // 16)), 1))
    loop, first = _start(joinings, learners, starts, words, job.replications, horizons, setting)
    chunks, windows, left, is_open, done = [], 0, horizons.max(), True, 0.0
    while windows < (iterations or np.inf) and left > 0:
        if on_host and not is_open:
            with _HOST:
                own = [trials[i].learner for i in job.trials]
                loop = loop._replace(lanes=_after_host_work(own, _windows(learners, loop.lanes), loop.lanes))
        count = np.uint32(min(iterations - windows, _WINDOWS) if iterations else _WINDOWS)
        loop, records, status = _advance(
            queue, joinings, learners, words, job.replications, loop, count, blocks, setting
        )
        closed, left, is_open = _fetch(status)
        if closed > windows:
            chunks.append(_written(records, int(closed) - windows, job.wanted))
        check_size(lanes_in_all * (windows := int(closed)) * (first.size // len(first)), 0)
        share = windows / iterations if iterations else 1 - left / horizons.max()
        report(share - done)
        done = share
    found = jax.tree.map(lambda *parts: np.concatenate(parts).swapaxes(0, 1), *chunks)._asdict()
    found["first"] = _fetch(first)[: job.wanted]
    if defines(learner, "best_price"):
        found["best"] = _fetch(_best_prices(learners, loop.lanes))[: job.wanted]
    return {name: x for name, x in found.items() if x is not None}


def _lane_inputs(trials: Sequence[Trial], lanes: Sequence[int]) -> tuple[Learner, Price]:
    """Each lane's learner and start, from its trial's number. The learners share their H."""
    used, owners = np.unique(lanes, return_inverse=True)
    own = [(_with_joining(trials[i].learner, None), trials[i].start) for i in used]
    learners, starts = jax.device_put(jax.tree.map(lambda *leaves: _stacked(leaves)[owners], *own))
    return _with_joining(learners, trials[used[0]].learner.joining), starts


def _with_joining(learner: Learner, joining: Any) -> Learner:
    return eqx.tree_at(lambda x: x.joining, learner, joining, is_leaf=lambda x: x is None)


def _stacked(leaves: Sequence[Any]) -> Any:
    is_key = isinstance(leaves[0], jax.Array) and jnp.issubdtype(leaves[0].dtype, jax.dtypes.prng_key)
    return jnp.stack(leaves) if is_key else np.stack(leaves)


def _fetch(tree: Any) -> Any:
    """Everything that comes back from the device comes through here."""
    return jax.device_get(tree)


def _written(records: Record, windows: int, lanes: int) -> Record:
    if layout().is_wide:  # cut on the device, since a copy to the host costs
        records = jax.tree.map(lambda x: x[:windows], records)
    return jax.tree.map(lambda x: x[:windows, :lanes].copy(), _fetch(records))


def _after_host_work(learners: Sequence[Learner], windows: Any, lanes: Lane) -> Lane:
    """The lanes with the memories that `on_host` gives."""
    seen, remaining = to_numpy(((lanes.price, lanes.memory, windows), lanes.remaining))
    columns, structure = jax.tree.flatten(seen)
    memories = []
    for lane, learner in enumerate(learners):
        price, memory, window = jax.tree.unflatten(structure, [x[lane] for x in columns])
        memories.append(worked_on_host(learner, price, memory, window) if remaining[lane] > 0 else memory)
    memory = jax.tree.map(lambda *leaves: _stacked(leaves), *memories)
    return lanes._replace(memory=like(seen[1], memory))


def _joined(groups: list[Arrays]) -> Arrays:
    """The groups' records together. Those that ended sooner keep their price in windows of no length."""
    windows = max(group["duration"].shape[1] for group in groups)

    def padded(name: str, x: np.ndarray) -> np.ndarray:
        if name not in Record._fields or x.shape[1] == windows:
            return x
        width = [(0, 0), (0, windows - x.shape[1])] + [(0, 0)] * (x.ndim - 2)
        return np.pad(x, width, "edge") if name == "price" else np.pad(x, width)

    found = {name: np.concatenate([padded(name, group[name]) for group in groups]) for name in groups[0]}
    prices = found["price"]
    changes = np.diff(prices, axis=1, prepend=prices[:, :1]) != 0
    moved = changes.reshape(*prices.shape[:2], -1).any(axis=(0, 2))
    used = 1 + max(np.flatnonzero(np.any(found["duration"] != 0, axis=0) | moved), default=0)
    found = {name: x[:, :used] if name in Record._fields else x for name, x in found.items()}
    return {name: x if name == "customers" else x.astype(float, copy=False) for name, x in found.items()}
