"""The host's side of the online loop. It deals replications into lanes, calls the loop, and keeps records."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxqueue._learners.contract import Learner, with_fields
from jaxqueue._learners.running.hooks import call_on_host, defines, in_dtypes_of, to_numpy
from jaxqueue._learners.running.rehearsal import rehearse
from jaxqueue._model.price import Price
from jaxqueue._model.queue import Queue, calls_library
from jaxqueue._model.room import larger
from jaxqueue._numerics.host import host_jit
from jaxqueue._online.engine import loop as online
from jaxqueue._online.engine.lane import LearnerLane, TrueAndBelieved, WindowRecord
from jaxqueue._online.engine.pacings import BLOCK, pacing_for
from jaxqueue._parallel.lanes import alike, lane_count, layout
from jaxqueue._parallel.workers import Arrays, spread
from jaxqueue._simulation.runs import check_size

_WINDOWS = 128  # the most windows that one call of the loop closes
_HOST = threading.Lock()  # threads that take turns in Python are much faster than those that contend

_start, _advance = host_jit(online.start, "plan", brief=True), host_jit(online.advance, "plan")
_windows, _best_prices = host_jit(online.windows, brief=True), host_jit(online.best_prices, brief=True)


class LearnerTrial(NamedTuple):
    """One learner from one starting price, to be replicated for a number of windows or until a horizon."""

    learner: Learner
    start: Price
    iterations: int | None
    horizon: float | None
    cells: int | None
    """The number of cells that its tables of H need."""
    joinings: TrueAndBelieved
    """The two H as `prepared` gives them. The learner itself keeps the H that it was given."""


class _LaneJob(NamedTuple):
    """A group of lanes that run together."""

    trials: np.ndarray
    """The number of each lane's trial."""
    replications: np.ndarray
    wanted: int
    """How many of the lanes are wanted. The others only fill up the group."""


def run_trials(
    queue: Queue, trials: Sequence[LearnerTrial], words: np.ndarray, replications: int, progress: bool
) -> list[Arrays]:
    """Runs the trials, and returns for each the fields of `WindowRecord` as (replications, windows) arrays.

    With them come each replication's `first` price and, if the learner defines `best_price`, its `best`. If
    customers see the line, so do the `places` of a room that it did not outgrow.
    """
    trials, room = _rehearsed(trials), trials[0].learner._room
    jobs = list(_jobs(trials, replications, room.places if room else queue.servers))

    @functools.lru_cache(maxsize=8)  # a trial's jobs follow one another, and each device needs a copy
    def inputs_of(owners: tuple[int, ...], device: Any) -> tuple[Learner, Price]:
        return _lane_inputs(trials, owners)

    def work(job: _LaneJob, report: Callable[[float], None]) -> Arrays:
        inputs = inputs_of(tuple(job.trials.tolist()), jax.config.values["jax_default_device"])
        return _run_job(queue, trials, job, inputs, words, report, lanes_in_all=len(trials) * replications)

    # The trials' other fields follow from these, to each machine's rounding.
    asked = [(trial.learner, trial.start, trial.iterations, trial.horizon) for trial in trials]
    one_by_one = calls_library(queue, *(trial.learner.joining for trial in trials)) or any(
        trial.learner._rehearsal.batches_library for trial in trials
    )
    request = (queue, asked, words, replications)
    results = spread(work, jobs, request=request, label="Learning", progress=progress, one_by_one=one_by_one)
    parts: list[list[Arrays]] = [[] for _ in trials]
    for job, result in zip(jobs, results, strict=True):
        for trial in np.unique(owners := job.trials[: job.wanted]):
            parts[trial].append({name: x[owners == trial] for name, x in result.items()})
    if any(result.get("overflow", np.zeros(1)).any() for result in results):  # the draws stay the same
        roomier = [t._replace(learner=with_fields(t.learner, _room=larger(room))) for t in trials]  # type: ignore[arg-type]
        return run_trials(queue, roomier, words, replications, progress)
    return [_concatenated(groups) | ({"places": np.array(room.places)} if room else {}) for groups in parts]


def compile_ahead(queue: Queue, trials: Sequence[LearnerTrial], words: np.ndarray, replications: int) -> None:
    """Compiles what `run_trials` will run first, by a call in which no time passes. It needs no horizon."""
    trials, room = _rehearsed(trials), trials[0].learner._room
    job = next(_jobs(trials, replications, room.places if room else queue.servers))
    (learners, starts), trial = _lane_inputs(trials, job.trials.tolist()), trials[job.trials[0]]
    plan, joinings = _plan_for(queue, trial), trial.joinings
    loop, _ = _start(joinings, learners, starts, words, job.replications, np.zeros(job.trials.size), plan)
    _advance(queue, joinings, learners, words, job.replications, loop, np.uint32(0), np.int32(0), plan)


def _plan_for(queue: Queue, trial: LearnerTrial) -> online.LoopPlan:
    windows = 1 if defines(trial.learner, "on_host") else _WINDOWS
    return online.LoopPlan(trial.cells, windows, pacing_for(queue, trial.learner, trial.start))


def _rehearsed(trials: Sequence[LearnerTrial]) -> list[LearnerTrial]:
    """Returns the trials with a `Rehearsal` in each learner. Learners of one structure share one trace."""
    done = list(trials)
    for members in alike([(trial.learner, trial.start) for trial in trials]):
        rehearsal = rehearse(trials[members[0]].learner, trials[members[0]].start)
        for i in members:
            done[i] = trials[i]._replace(learner=with_fields(trials[i].learner, _rehearsal=rehearsal))
    return done


def _jobs(trials: Sequence[LearnerTrial], replications: int, servers: int) -> Iterator[_LaneJob]:
    """Yields groups of lanes. Trials that differ only in numbers, starts and horizons share a group."""
    settings = [(t.iterations, t.cells, id(t.learner.joining)) for t in trials]
    for members in alike([(t.learner, t.start) for t in trials], settings):
        total = len(members) * replications
        for first in range(0, total, lanes := lane_count(total, servers)):
            places = np.minimum(np.arange(first, first + lanes), total - 1)
            numbers = (places % replications).astype(np.uint32)
            yield _LaneJob(np.array(members)[places // replications], numbers, min(lanes, total - first))


def _run_job(
    queue: Queue,
    trials: Sequence[LearnerTrial],
    job: _LaneJob,
    inputs: tuple[Learner, Price],
    words: np.ndarray,
    report: Callable[[float], None],
    lanes_in_all: int,
) -> Arrays:
    """Runs one group of lanes to its end, and returns its records as `run_trials` describes them."""
    first_trial = trials[job.trials[0]]
    learner, iterations, joinings = first_trial.learner, first_trial.iterations, first_trial.joinings
    learners, starts = inputs
    horizons = np.array([trial.horizon or np.inf for trial in trials])[job.trials]
    horizons[job.wanted :] = 0  # spare lanes have no time
    on_host, plan = defines(learner, "on_host"), _plan_for(queue, first_trial)
    width = learner._room.places if learner._room else queue.servers
    blocks = np.int32(max(layout().steps // (job.trials.size * BLOCK * (1 + width // 16)), 1))
    loop, first = _start(joinings, learners, starts, words, job.replications, horizons, plan)
    chunks, windows, left, is_serving, done = [], 0, horizons.max(), True, 0.0
    while windows < (iterations or np.inf) and left > 0:
        if on_host and not is_serving:
            with _HOST:
                own = [trials[i].learner for i in job.trials]
                loop = loop._replace(lanes=_after_host_work(own, _windows(learners, loop.lanes), loop.lanes))
        count = np.uint32(min(iterations - windows, _WINDOWS) if iterations else _WINDOWS)
        loop, records, status = _advance(
            queue, joinings, learners, words, job.replications, loop, count, blocks, plan
        )
        closed, left, is_serving = _fetch(status)
        if closed > windows:
            chunks.append(_closed_records(records, int(closed) - windows, job.wanted))
        check_size(lanes_in_all * (windows := int(closed)) * (first.size // len(first)), 0)
        share = windows / iterations if iterations else 1 - left / horizons.max()
        report(share - done)
        done = share
    found = jax.tree.map(lambda *parts: np.concatenate(parts).swapaxes(0, 1), *chunks)._asdict()
    found["first"] = _fetch(first)[: job.wanted]
    if (overflow := loop.lanes.position.backlog.overflow) is not None:
        found["overflow"] = _fetch(overflow)[: job.wanted]
    if defines(learner, "best_price"):
        found["best"] = _fetch(_best_prices(learners, loop.lanes))[: job.wanted]
    return {name: x for name, x in found.items() if x is not None}


def _lane_inputs(trials: Sequence[LearnerTrial], lanes: Sequence[int]) -> tuple[Learner, Price]:
    """Returns the learners and starts of the trials with these numbers, stacked. They share their H."""
    used, owners = np.unique(lanes, return_inverse=True)
    own = [(_with_joining(trials[i].learner, None), trials[i].start) for i in used]
    learners, starts = jax.device_put(jax.tree.map(lambda *leaves: _stacked(leaves)[owners], *own))
    return _with_joining(learners, trials[used[0]].learner.joining), starts


def _with_joining(learner: Learner, joining: Any) -> Learner:
    """Returns the learner with another joining function, or with None."""
    return eqx.tree_at(lambda x: x.joining, learner, joining, is_leaf=lambda x: x is None)


def _stacked(leaves: Sequence[Any]) -> Any:
    """Returns the leaves along a new first axis, in NumPy unless they are random keys."""
    is_key = isinstance(leaves[0], jax.Array) and jnp.issubdtype(leaves[0].dtype, jax.dtypes.prng_key)
    return jnp.stack(leaves) if is_key else np.stack(leaves)


def _fetch(tree: Any) -> Any:
    """Returns a copy on the host. All results come through here, so that a test can count their bytes."""
    return jax.device_get(tree)


def _closed_records(records: WindowRecord, windows: int, lanes: int) -> WindowRecord:
    """Returns, on the host, the records of the windows that were closed in the lanes that are wanted."""
    if layout().is_wide:  # cut on the device, since a copy to the host costs
        records = jax.tree.map(lambda x: x[:windows], records)
    return jax.tree.map(lambda x: x[:windows, :lanes].copy(), _fetch(records))


def _after_host_work(learners: Sequence[Learner], windows: Any, lanes: LearnerLane) -> LearnerLane:
    """Returns the lanes with the memories that their learners' `on_host` gives."""
    prices, old, windows = to_numpy((lanes.position.price, lanes.position.memory, windows))
    columns, structure = jax.tree.flatten((prices, old, windows))
    remaining = np.asarray(lanes.remaining)
    memories = []
    for lane, learner in enumerate(learners):
        price, memory, window = jax.tree.unflatten(structure, [x[lane] for x in columns])
        memories.append(call_on_host(learner, price, memory, window) if remaining[lane] > 0 else memory)
    memory = jax.tree.map(lambda *leaves: _stacked(leaves), *memories)
    return lanes._replace(position=lanes.position._replace(memory=in_dtypes_of(old, memory)))


def _concatenated(groups: list[Arrays]) -> Arrays:
    """Returns the groups' records as one. A group that ended sooner is padded with windows of no length."""
    windows = max(group["duration"].shape[1] for group in groups)

    def padded(name: str, x: np.ndarray) -> np.ndarray:
        if name not in WindowRecord._fields or x.shape[1] == windows:
            return x
        width = [(0, 0), (0, windows - x.shape[1])] + [(0, 0)] * (x.ndim - 2)
        return np.pad(x, width, "edge") if name == "price" else np.pad(x, width)

    found = {name: np.concatenate([padded(name, group[name]) for group in groups]) for name in groups[0]}
    prices = found["price"]
    changes = np.diff(prices, axis=1, prepend=prices[:, :1]) != 0
    moved = changes.reshape(*prices.shape[:2], -1).any(axis=(0, 2))
    used = 1 + max(np.flatnonzero(np.any(found["duration"] != 0, axis=0) | moved), default=0)
    found = {name: x[:, :used] if name in WindowRecord._fields else x for name, x in found.items()}
    return {name: x if name == "customers" else x.astype(float, copy=False) for name, x in found.items()}
