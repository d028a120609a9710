"""Many replications of queues with timetables, in whole cycles, cut into jobs and calls."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._model.queue import calls_library
from jaxqueue._model.variable import PRICE, Variable
from jaxqueue._model.vetting import Case
from jaxqueue._numerics.cpu import call_as_kernel
from jaxqueue._numerics.forward import push_forward
from jaxqueue._numerics.host import host_jit
from jaxqueue._parallel.lanes import layout, replication_groups
from jaxqueue._parallel.workers import Arrays, spread
from jaxqueue._simulation.long_run import Constants
from jaxqueue._simulation.periodic.cycles import Carried, Change, Counted, Cycles
from jaxqueue._simulation.periodic.schedule import (
    Pace,
    Schedule,
    cycle_constants,
    pace_of,
    periods_in,
    schedule_of,
)
from jaxqueue._simulation.periodic.stretch import FRESH
from jaxqueue._simulation.pure import starting_workload
from jaxqueue._simulation.sums import Design, Sums, add_to_batch, by_name, gathered

_SMALL = 1024  # servers × lanes up to which a loop costs more to dispatch than to compute

_pace = host_jit(pace_of, brief=True)


def pace_on_host(case: Case) -> Pace:
    return jax.device_get(_pace(case._replace(mesh=None)))


def advance(
    case: Case,
    value: Any,
    pace: Pace,
    carried: Carried,
    words: Array,
    replications: Array,
    span: Array,
    counted: Counted,
    within: Array | None,
    variable: Variable | None,
) -> tuple[Carried, Any]:
    """The kernel: `span`'s totals, their derivatives, each period's; the constants, and their derivatives."""
    periods, schedule, sampler = periods_in(case), schedule_of(case), case.queue.service.sampler()

    def moved(value: Array) -> Case:
        return Case(*variable.put(case.queue, case.price, value), case.mesh) if variable else case

    def change_of(value: Array) -> Change | None:
        if slopes is None:
            return None
        spread_out = periods.prices if variable == PRICE else periods.rates
        amounts = spread_out(value) if jnp.ndim(value) else jnp.broadcast_to(value, len(periods))
        return Change(slopes, amounts - lax.stop_gradient(amounts), jnp.size(value))

    def totals_at(value: Array, _: None) -> Any:
        own = moved(value).queue.service.sampler() if variable and variable.section == "service" else sampler
        model = (periods, schedule, pace, own, words, replications, within, counted)
        after, totals, by_period = Cycles(*model, bool(variable), change_of(value)).run(carried, *span)
        return totals, (after, by_period)

    def constants_at(value: Array, _: None) -> Constants:
        change = change_of(value)
        return cycle_constants(moved(value), _first_order(schedule, change) if change else schedule)

    def with_derivative(function: Callable[..., Any]) -> tuple[Any, Any]:
        return push_forward(function, value, None, None) if variable else (function(value, None), None)

    def run() -> Any:
        found, derivatives = with_derivative(totals_at)
        return *found, derivatives and derivatives[0]

    slopes = None
    if variable and (variable.in_joining is not None or variable.name == "arrival_rate"):
        slopes = jax.jvp(
            lambda x: schedule_of(moved(x))._replace(table=None), (value,), (jnp.ones_like(value),)
        )[1]
    totals, (after, by_period), d_totals = call_as_kernel(run) if carried.workload.size <= _SMALL else run()
    return after, (totals, d_totals, by_period, *with_derivative(constants_at))


def _first_order(schedule: Schedule, change: Change) -> Schedule:
    return schedule.map(lambda x, slope: x + jax.vmap(jnp.multiply)(change.amounts, slope), change.slopes)


_advance = host_jit(advance, "variable")


def cycle_sums(
    cases: Sequence[Case], paces: Sequence[Pace], words: np.ndarray, designs: Sequence[Design], progress: bool
) -> list[Sums]:
    """For each case, the sums of every batch of every replication. All cases share their draws."""
    groups = replication_groups(designs[0].replications, max(case.queue.servers for case in cases))

    def work(job: tuple[int, np.ndarray], report: Callable[[float], None]) -> Arrays:
        case, pace, design, lanes = cases[job[0]], paces[job[0]], designs[job[0]], job[1]
        variable = design.variable
        sums: Arrays = {}
        value = variable and np.asarray(variable.value(case.queue, case.price), float)
        workload = np.repeat(starting_workload(case.queue, design.workload)[:, None], lanes.size, axis=1)
        carried = Carried(*jax.device_put((workload, np.full(lanes.size, FRESH))))
        model = jax.device_put((case, value, pace))
        cycles = np.array([design.warmup, design.warmup + design.customers, design.drained], np.int32)
        counted = Counted(*cycles * np.int32(pace.stretches))
        cost = lanes.size * (4 + case.queue.servers // 4) * (8 + pace.customers / pace.stretches)
        for batch, start, stop in _spans(design, pace, int(layout().customers / cost)):
            span = np.array([start, stop], np.int32)
            carried, results = _advance(*model, carried, words, lanes, span, counted, design.within, variable)
            totals, d_totals, by_period, constants, d_constants = jax.tree.map(np.asarray, results)
            terms = by_name(False, totals=totals, d_totals=d_totals, by_period=by_period)
            add_to_batch(sums, terms, batch, design)
            report((stop - start) / int(pace.stretches) / (design.warmup + design.customers))
        return sums | by_name(False, constants=constants, d_constants=d_constants)

    jobs = list(itertools.product(range(len(cases)), groups))
    request = (cases, words, [dataclasses.astuple(design) for design in designs])
    one_by_one = any(calls_library(case.queue) for case in cases)
    results = spread(
        work, jobs, request=request, label="Simulating", progress=progress, one_by_one=one_by_one
    )
    return [
        gathered(results[i * len(groups) : (i + 1) * len(groups)], 0, design)
        for i, design in enumerate(designs)
    ]


def _spans(design: Design, pace: Pace, most: int) -> Iterator[tuple[int, int, int]]:
    """Each call's batch and its stretches. Calls end where episodes do.

    The warm-up belongs to the first batch, to whose derivatives it adds.
    """
    episodes, start = max(math.floor(most / pace.episode), 1), 0
    for batch, cycles in [(0, design.warmup), *enumerate(design.batch_sizes().tolist())]:
        stop = start + cycles * int(pace.stretches)
        while start < stop:
            cut = pace.next_cut(np.int64(max(start, design.drained * int(pace.stretches))))
            end = min(int(cut) + (episodes - 1) * int(pace.episode), stop)
            yield batch, start, end
            start = end
