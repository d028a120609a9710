"""Many replications of many cases, cut into jobs and calls that all run on one compiled kernel."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxqueue._model.joining.curves import Curve
from jaxqueue._model.price import Price
from jaxqueue._model.queue import Queue, calls_library
from jaxqueue._model.variable import Variable
from jaxqueue._model.vetting import Case
from jaxqueue._numerics.forward import push_forward
from jaxqueue._numerics.host import host_jit
from jaxqueue._parallel.lanes import layout, pack, replication_groups
from jaxqueue._parallel.workers import Arrays, spread
from jaxqueue._simulation.long_run import Constants, constants_of
from jaxqueue._simulation.pure import starting_workload
from jaxqueue._simulation.steady.scan import BLOCK, Span, Totals, run
from jaxqueue._simulation.step import demand_at
from jaxqueue._simulation.sums import Design, Sums, add_to_batch, by_name, gathered
from jaxqueue._tables.single import Table, stack, table_for

_MOST_BLOCKS = 1024  # a call, so that float32 sums stay accurate; the host adds them in float64


def _spans(design: Design, most_blocks: int) -> Iterator[tuple[int, Span]]:
    """Each call's batch and span. After a batch, the rest of its last block goes uncounted."""
    start, first = 0, design.warmup
    for batch, size in enumerate(design.batch_sizes().tolist()):
        while start < first + size:
            blocks = min(-(-(first + size - start) // BLOCK), most_blocks)
            yield batch, Span(np.uint32(start), np.int32(blocks), np.uint32(first), np.uint32(first + size))
            start += blocks * BLOCK
        first = start


class Model(NamedTuple):
    """What the kernel knows of a case. With a table it is not told H, so one compilation serves every H."""

    queue: Queue
    price: Price
    value: Any  # of the variable
    table: Table | None


def advance(
    model: Model,
    state: tuple[Array, Array | None],
    words: Array,
    replications: Array,
    span: Span,
    within: Array | None,
    variable: Variable | None,
    conditional: bool,
) -> tuple[tuple[Array, Array | None], Any]:
    """The kernel: `run`, carrying the workload and its derivative. Gives totals and constants, and theirs."""

    def function(value: Any, given: tuple[Curve | None, Array]) -> tuple[Array, tuple[Totals, Constants]]:
        (curve, workload), queue, price = given, model.queue, model.price
        if variable and not (curve and variable.section == "joining"):
            queue, price = variable.put(queue, price, value)
        demand = demand_at(curve or queue.joining.closed_form(price), queue.arrival_rate)
        options: dict[str, Any] = {"conditional": conditional, "within": within}
        workload, totals = run(demand, queue.service, price, words, replications, workload, span, **options)
        return workload, (totals, constants_of(queue, price, demand))

    curve, d_curve = model.table or (None, None)
    if variable is None:
        workload, results = function(None, (curve, state[0]))
        return (workload, None), (results, (None, None))
    found, derivatives = push_forward(function, model.value, (curve, state[0]), (d_curve, state[1]))
    return (found[0], derivatives[0]), (found[1], derivatives[1])


def advance_several(
    model: Model, state: Any, *common: Any, variable: Variable | None, conditional: bool
) -> Any:
    """`advance` for cases along a leading axis, which so share the lanes."""
    return jax.vmap(
        lambda *own: functools.partial(advance, variable=variable, conditional=conditional)(*own, *common)
    )(model, state)


_advance = host_jit(advance, "variable", "conditional")
_advance_several = host_jit(advance_several, "variable", "conditional")


def batch_sums(cases: Sequence[Case], words: np.ndarray, design: Design, progress: bool) -> list[Sums]:
    """For each case, the sums of every batch of every replication. All cases share their draws."""
    servers, variable = max(case.queue.servers for case in cases), design.variable
    groups = replication_groups(design.replications, servers)
    shapes = [case._replace(breaks=None) for case in cases]
    bundles = pack(shapes, layout().cases(len(cases), groups[0].size, servers))

    @functools.lru_cache(maxsize=8)  # a bundle's jobs follow one another
    def model_of(bundle: tuple[int, ...]) -> Model:
        members = [cases[i] for i in bundle]
        table, models = table_for(members, variable), []
        for queue, price, *_ in members:
            value = variable and np.asarray(variable.value(queue, price), float)
            models.append(Model(_without_joining(queue) if table else queue, price, value, None))
        return stack(models)._replace(table=table)

    def work(job: tuple[tuple[int, ...], np.ndarray], report: Callable[[float], None]) -> Arrays:
        bundle, lanes = job
        model, (queue, price, *_), several = model_of(bundle), cases[bundle[0]], len(bundle) > 1
        entries = np.shape(variable.value(queue, price)) if variable else ()
        workload = np.repeat(starting_workload(queue, design.workload)[:, None], lanes.size, axis=1)
        state = stack([(workload, variable and np.zeros(entries + workload.shape))] * len(bundle))
        cost = len(bundle) * lanes.size * (1 + queue.servers // 16) * max(entries, default=1)
        kernel = _advance_several if several else _advance
        static = {"variable": variable, "conditional": design.conditional and queue.servers == 1}
        sums: Arrays = {}
        for batch, span in _spans(
            design, int(np.clip(layout().customers // (cost * BLOCK), 1, _MOST_BLOCKS))
        ):
            state, results = kernel(model, state, words, lanes, span, design.within, **static)
            (totals, constants), (d_totals, d_constants) = jax.tree.map(np.asarray, results)
            add_to_batch(sums, by_name(several, totals=totals, d_totals=d_totals), batch, design)
            report(int(span.blocks) * BLOCK / (design.warmup + design.customers))
        return sums | by_name(several, constants=constants, d_constants=d_constants)

    jobs = list(itertools.product(bundles, groups))
    request = (cases, words, dataclasses.astuple(design))
    one_by_one = any(calls_library(case.queue) for case in cases)
    results = spread(
        work, jobs, request=request, label="Simulating", progress=progress, one_by_one=one_by_one
    )
    found = {
        case: gathered(results[number * len(groups) : (number + 1) * len(groups)], place, design)
        for number, bundle in enumerate(bundles)
        for place, case in enumerate(bundle)
    }
    return [found[case] for case in range(len(cases))]


def _without_joining(queue: Queue) -> Queue:
    return eqx.tree_at(lambda q: q.joining, queue, None)
