"""The simulator for a queue that does not follow the clock. It counts a run in customers."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._model.case import Case
from jaxqueue._model.joining.curves import Curve
from jaxqueue._model.joining.families import FAMILIES
from jaxqueue._model.price import Price, is_function, one_for_all
from jaxqueue._model.queue import Queue
from jaxqueue._model.reward import reward_of
from jaxqueue._model.variable import Variable
from jaxqueue._numerics.forward import push_forward
from jaxqueue._numerics.host import host_jit
from jaxqueue._parallel.lanes import layout, pack
from jaxqueue._simulation.controls import ServiceMoments, service_moments
from jaxqueue._simulation.runs import (
    MOST_CUSTOMERS,
    MOST_DEFAULT_WARMUP,
    CallResult,
    Request,
    Run,
    Simulator,
    batch_count,
    check_size,
    in_lanes,
    is_closed,
    require_settling,
    starting_workload,
)
from jaxqueue._simulation.steady.scan import BLOCK, Span, serve_span
from jaxqueue._simulation.step import Demand, Path, demand_at, scan_path
from jaxqueue._simulation.sums import QueueConstants, Totals, queue_constants
from jaxqueue._simulation.warmup import settling_customers
from jaxqueue._tables.choice import tables_for_batch
from jaxqueue._tables.single import CurveTable, stack

_MOST_BLOCKS = 1024  # a call, so that float32 sums stay accurate; the host adds them in float64


class KernelInputs(NamedTuple):
    """What the compiled kernel knows of a case. Given tables, it serves every H, price and reward."""

    queue: Queue
    price: Price
    value: Any
    """The present value of the gradient's variable."""
    table: CurveTable | None
    rewards: CurveTable | None = None
    """The tables of the rewards, by the names of their totals."""
    line: CurveTable | None = None
    moments: ServiceMoments | None = None
    """Those of the service law, if control variates are wanted."""


class SteadySimulator(Simulator):
    """Runs the step customer after customer, with replications side by side in vector lanes."""

    counts_cycles = False

    def planned(self, cases: Sequence[Case], request: Request) -> list[Run]:
        """Returns a `Run` for each case, with its number of customers, its warm-up and its batches.

        By default all get the longest warm-up that any needs, so that their counted customers share draws.
        """
        from_empty = max(settling_customers(case.queue, case.price) for case in cases)
        backlog = float(np.max(starting_workload(cases[0].queue, request.workload)))
        settling = from_empty
        if backlog:
            settling = max(settling_customers(case.queue, case.price, backlog) for case in cases)
        if (warmup := request.warmup) is None:
            require_settling(warmup := settling, min(MOST_DEFAULT_WARMUP, MOST_CUSTOMERS - request.customers))
        check_size(0, request.replications * len(cases) * (warmup + request.customers))
        batches = batch_count(request.replications, request.customers / from_empty)
        return [
            Run(case, request.customers, warmup, batches, settling, is_closed(case.queue, case.price))
            for case in cases
        ]

    def bundles(self, runs: Sequence[Run], lanes: int) -> list[tuple[int, ...]]:
        """Returns the indices of the runs, grouped by the compiled call that they are to share.

        Runs share a call only on an accelerator, and only if their cases differ in nothing but numbers.
        """
        most = layout().problems_per_call(len(runs), lanes, max(run.case.width for run in runs))
        return pack([run.case._replace(breaks=None) for run in runs], most)

    def inputs(self, bundle: Sequence[Run], request: Request) -> KernelInputs:
        cases, variable = [run.case for run in bundle], request.variable
        (table, rewards, line), each = tables_for_batch(cases, variable), []
        for case in cases:
            value = variable and np.asarray(variable.value(case.queue, case.price), float)
            queue = eqx.tree_at(lambda q: q.joining, case.queue, None) if table else case.queue
            queue = eqx.tree_at(lambda q: q.reward, queue, None) if reward_of(queue) else queue
            price = None if is_function(case.price) else case.price
            moments = service_moments(queue.service) if request.controlled else None
            each.append(KernelInputs(queue, price, value, None, moments=moments))
        return stack(each)._replace(table=table, rewards=rewards, line=line)

    def calls(
        self,
        bundle: Sequence[Run],
        inputs: Any,
        request: Request,
        words: np.ndarray,
        replications: np.ndarray,
    ) -> Iterator[CallResult]:
        run, variable, several = bundle[0], request.variable, len(bundle) > 1
        queue, lanes = run.case.queue, replications.size
        entries = np.shape(variable.value(queue, run.case.price)) if variable else ()
        workload = in_lanes(run.case, request, lanes)
        state = stack([(workload, variable and np.zeros(entries + workload.shape))] * len(bundle))
        cost = len(bundle) * lanes * (1 + run.case.width // 16) * max(entries, default=1)
        is_tight = isinstance(queue.joining, tuple(FAMILIES.values())) and inputs.table is None
        kernel = _advance_several if several else _advance_closed_form if is_tight else _advance
        static = {"variable": variable, "conditional": request.conditional and queue.servers == 1}
        for batch, span in _spans(run, int(np.clip(layout().steps // (cost * BLOCK), 1, _MOST_BLOCKS))):
            state, results = kernel(inputs, state, words, replications, span, request.within, **static)
            by_case = jax.tree.map(lambda x: np.asarray(x) if several else np.asarray(x)[None], results)
            (totals, constants), (d_totals, d_constants) = by_case
            progress = int(span.blocks) * BLOCK / (run.warmup + run.length)
            yield CallResult(batch, progress, totals, d_totals, None, constants, d_constants)

    def one_path(
        self,
        case: Case,
        words: Array,
        workload: Array,
        within: Array | None,
        customers: int,
        warmup: int | None,
    ) -> tuple[Totals, QueueConstants, Array]:
        """Returns one replication's mean totals, the queue's constants, and whether nobody joins.

        The warm-up is a tenth of `customers`, unless `warmup` is given.
        """
        demand, warmup = demand_of(case), customers // 10 if warmup is None else warmup
        span, lane = (
            Span(0, -(-(warmup + customers) // BLOCK), warmup, warmup + customers),
            jnp.zeros(1, jnp.uint32),
        )
        _, totals = serve_span(
            demand, case.queue.service, case.price, words, lane, workload[:, None], span, within=within
        )
        means = jax.tree.map(lambda total: total[0] / float(customers), totals)
        return means, constants_of(case.queue, case.price, demand), demand.curve.closed

    def replayed(
        self, case: Case, workload: Array, exponentials: Array, services: Array
    ) -> tuple[Path, Array]:
        demand = demand_of(case)
        return scan_path(demand, workload, exponentials, services), demand.curve.closed


def demand_of(case: Case) -> Demand:
    """Returns the case's demand, tabulated under the trace as the pure functions need."""
    rewards = case.curves_of_rewards(case.price, case.reward_meshes)
    curve = case.queue.joining.curve(case.price, case.mesh)
    return demand_at(curve, case.queue.arrival_rate, rewards, case.line_at(case.price))


def constants_of(queue: Queue, price: Price, demand: Demand) -> QueueConstants:
    """Returns the constants of a queue that has this demand at this price."""
    return queue_constants(queue, queue.arrival_rate, demand.empty_gap, one_for_all(price))


def _spans(run: Run, most_blocks: int) -> Iterator[tuple[int, Span]]:
    """Yields each call's batch and span. After a batch, the rest of its last block goes uncounted."""
    start, first = 0, run.warmup
    for batch, size in enumerate(run.batch_sizes().tolist()):
        while start < first + size:
            blocks = min(-(-(first + size - start) // BLOCK), most_blocks)
            yield batch, Span(np.uint32(start), np.int32(blocks), np.uint32(first), np.uint32(first + size))
            start += blocks * BLOCK
        first = start


def advance(
    inputs: KernelInputs,
    state: tuple[Array, Array | None],
    words: Array,
    replications: Array,
    span: Span,
    within: Array | None,
    variable: Variable | None,
    conditional: bool,
) -> tuple[tuple[Array, Array | None], Any]:
    """Serves one span. Returns the next state, the totals and the constants, each with its derivative."""

    def serve(demand: Demand, queue: Queue, price: Price, workload: Array) -> tuple[Array, Totals]:
        given = (words, replications, workload, span)
        moments = inputs.moments and inputs.moments._replace(mean=queue.service.mean)  # with its derivative
        return serve_span(
            demand, queue.service, price, *given, conditional=conditional, within=within, moments=moments
        )

    return differentiated(serve, inputs, state, variable)


def differentiated(
    serve: Callable[[Demand, Queue, Price, Any], tuple[Any, Totals]],
    inputs: KernelInputs,
    state: tuple[Any, Any],
    variable: Variable | None,
) -> tuple[tuple[Any, Any], Any]:
    """Calls `serve`, which moves a state on and returns its totals, in forward mode.

    `state` is the pair of that state and its derivative. Returns the next such pair; and the totals and
    constants, with their derivatives.
    """

    def function(
        value: Any, given: tuple[Curve | None, Any, Any, Any]
    ) -> tuple[Any, tuple[Totals, QueueConstants]]:
        (curve, rewards, line, before), queue, price = given, inputs.queue, inputs.price
        if variable and not (curve and variable.section == "joining"):
            queue, price = variable.put(queue, price, value)
        demand = demand_at(curve or queue.joining.closed_form(price), queue.arrival_rate, rewards, line)
        after, totals = serve(demand, queue, price, before)
        return after, (totals, constants_of(queue, price, demand))

    tables = [table or (None, None) for table in (inputs.table, inputs.rewards, inputs.line)]
    given, d_given = zip(*tables, state, strict=True)
    if variable is None:
        after, results = function(None, given)
        return (after, None), (results, (None, None))
    (after, results), (d_after, d_results) = push_forward(function, inputs.value, given, d_given)
    return (after, d_after), (results, d_results)


def advance_several(
    inputs: KernelInputs, state: Any, *common: Any, variable: Variable | None, conditional: bool
) -> Any:
    """Serves one span of customers for several cases at once, by mapping `advance` over a leading axis."""
    one = functools.partial(advance, variable=variable, conditional=conditional)
    return jax.vmap(lambda *own: one(*own, *common))(inputs, state)


_advance, _advance_closed_form = (
    host_jit(advance, "variable", "conditional", thorough=x) for x in (False, True)
)
_advance_several = host_jit(advance_several, "variable", "conditional")
