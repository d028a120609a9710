"""The loop that runs many replications of many cases: it cuts them into jobs, and adds up what comes back.

It knows a kernel only as a `Simulator`. All cases get the same draws, so their differences vary little.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxqueue._model.case import Case, vetted_case
from jaxqueue._model.joining.shared_table import unshared
from jaxqueue._model.queue import calls_library
from jaxqueue._model.room import larger
from jaxqueue._model.support import Regime, regime_of
from jaxqueue._parallel.lanes import replication_groups
from jaxqueue._parallel.workers import Arrays, spread
from jaxqueue._simulation.periodic.kernel import PeriodicSimulator
from jaxqueue._simulation.runs import Request, Run, Simulator
from jaxqueue._simulation.steady.horizon import HorizonSimulator
from jaxqueue._simulation.steady.kernel import SteadySimulator
from jaxqueue._simulation.sums import QueueConstants, RunSums, Totals

# For each regime, the kernel of a long run and that of a run up to a horizon.
_SIMULATORS: dict[Regime, tuple[Simulator, Simulator]] = {
    Regime.STEADY: (SteadySimulator(), HorizonSimulator()),
    Regime.PERIODIC: (PeriodicSimulator(),) * 2,
}


def simulator_for(case: Case) -> Simulator:
    """Returns the kernel that runs this case."""
    return _SIMULATORS[regime_of(case.queue.arrival_rate, case.price)][case.clock.has_horizon]


def run_cases(
    cases: Sequence[Case], request: Request, words: np.ndarray, progress: bool = False
) -> list[Run]:
    """Plans and simulates each case from the key's `words`, and returns its run with the sums."""
    runs: dict[int, Run] = {}
    for simulator in dict.fromkeys(map(simulator_for, cases)):
        if own := {i: case for i, case in enumerate(cases) if simulator_for(case) is simulator}:
            planned = dict(zip(own, simulator.planned(list(own.values()), request), strict=True))
            joined = {i: run for i, run in planned.items() if not run.is_closed}
            done = simulated(list(joined.values()), request, words, progress) if joined else []
            runs |= planned | dict(zip(joined, done, strict=True))
    return [runs[i] for i in range(len(cases))]


def simulated(runs: Sequence[Run], request: Request, words: np.ndarray, progress: bool = False) -> list[Run]:
    """Returns these planned runs with their sums. They have one kernel, and someone joins in each."""
    simulator = simulator_for(runs[0].case)
    groups = replication_groups(request.replications, max(run.case.width for run in runs))
    bundles = simulator.bundles(runs, groups[0].size)

    @functools.lru_cache(maxsize=8)  # a bundle's jobs follow one another
    def inputs_of(bundle: tuple[int, ...]) -> Any:
        return simulator.inputs([runs[i] for i in bundle], request)

    def work(job: tuple[tuple[int, ...], np.ndarray], report: Callable[[float], None]) -> Arrays:
        bundle, replications = job
        members, sums = [runs[i] for i in bundle], Arrays()
        for call in simulator.calls(members, inputs_of(bundle), request, words, replications):
            terms = _by_name(totals=call.totals, d_totals=call.d_totals, by_period=call.by_period)
            for name, x in terms.items():
                sums.setdefault(name, np.zeros((*x.shape, members[0].batches)))[..., call.batch] += x
            report(call.progress)
        return sums | _by_name(constants=call.constants, d_constants=call.d_constants)

    results = spread(
        work,
        list(itertools.product(bundles, groups)),
        request=(request, words, [(run.case, run.length, run.warmup, run.batches) for run in runs]),
        label="Simulating",
        progress=progress,
        one_by_one=any(calls_library(run.case.queue) for run in runs),
    )
    sums: dict[int, RunSums] = {}
    for number, bundle in enumerate(bundles):
        own = results[number * len(groups) : (number + 1) * len(groups)]
        sums |= {i: _gathered(own, place, runs[i], request.replications) for place, i in enumerate(bundle)}
    done = [run._replace(sums=sums[i]) for i, run in enumerate(runs)]
    if outgrown := [i for i in sums if np.any(sums[i].totals.overflow)]:
        again = simulated([_with_more_room(runs[i], request) for i in outgrown], request, words, progress)
        for i, run in zip(outgrown, again, strict=True):
            done[i] = run
    return done


def _with_more_room(run: Run, request: Request) -> Run:
    """Returns the run with a larger room than the one that its line outgrew. Its draws stay the same."""
    case = run.case
    queue = eqx.tree_at(lambda queue: queue.joining, case.queue, unshared(case.queue.joining))
    roomy = vetted_case(queue, case.price, request.variable, case.clock, larger(case.room))  # type: ignore[arg-type]
    return run._replace(case=case._replace(room=roomy.room, reward_meshes=roomy.reward_meshes))


def _by_name(**parts: Any) -> Arrays:
    """Returns the fields of these named tuples in float64, under flat names that processes can exchange."""
    return {
        f"{part}.{name}": np.asarray(x, float)
        for part, fields in parts.items()
        for name, x in (fields._asdict() if fields else {}).items()
        if x is not None
    }


def _gathered(groups: list[Arrays], place: int, run: Run, replications: int) -> RunSums:
    """Returns the sums of the case at this `place` in its bundle, from all its groups of replications."""

    def rows(name: str) -> np.ndarray:
        x = np.concatenate([group[name][place] for group in groups], axis=-2)[..., :replications, :]
        return x.reshape(*x.shape[:-2], -1).T

    def constant(name: str) -> np.ndarray:
        return groups[0][name][place]

    def rebuilt(kind: Any, part: str, read: Callable[[str], np.ndarray]) -> Any:
        names = [f"{part}.{field}" for field in kind._fields]
        return (
            kind(*(read(name) if name in groups[0] else None for name in names))
            if names[0] in groups[0]
            else None
        )

    return RunSums(
        lengths=np.tile(run.batch_sizes().astype(float), replications),
        totals=rebuilt(Totals, "totals", rows),
        d_totals=rebuilt(Totals, "d_totals", rows),
        constants=rebuilt(QueueConstants, "constants", constant),
        d_constants=rebuilt(QueueConstants, "d_constants", constant),
        by_period=rebuilt(Totals, "by_period", rows),
    )
