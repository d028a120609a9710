"""The simulator for a queue with a timetable. It counts a long run in whole cycles."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._model.case import Case
from jaxqueue._model.description import description_of
from jaxqueue._model.joining.curves import negligible
from jaxqueue._model.reward import RewardQueue, without_objective
from jaxqueue._model.variable import PRICE, Variable
from jaxqueue._numerics.forward import by_forward_mode, push_forward
from jaxqueue._numerics.host import host_jit
from jaxqueue._parallel.lanes import layout
from jaxqueue._simulation.periodic.cycles import CycleRunner, PeriodSlopes
from jaxqueue._simulation.periodic.demands import (
    PeriodDemands,
    cycle_constants,
    demands_of,
    periods_in,
    shares_of_run,
    willing_rate,
)
from jaxqueue._simulation.periodic.plan import (
    MOST_IN_A_RUN,
    CountedStretches,
    CyclePlan,
    cycle_plan_of,
    length_for,
    stretches_for,
)
from jaxqueue._simulation.periodic.replay import timed_path
from jaxqueue._simulation.runs import (
    CallResult,
    Request,
    Run,
    Simulator,
    batch_count,
    check_size,
    in_lanes,
    require_horizon_fits,
    require_settling,
    starting_workload,
)
from jaxqueue._simulation.step import Path
from jaxqueue._simulation.stretch import FRESH, CarriedState, as_kernel_if_small
from jaxqueue._simulation.sums import QueueConstants, Totals
from jaxqueue._tables.choice import with_table_for_cycles

_cycle_plan = host_jit(cycle_plan_of, brief=True)


class _RunPlan(NamedTuple):
    cycle: CyclePlan
    counted: CountedStretches


class PeriodicSimulator(Simulator):
    """Runs all lanes through each period in step. Draws belong to periods, so all cases share them."""

    counts_cycles = True

    def planned(self, cases: Sequence[Case], request: Request) -> list[Run]:
        runs = [_planned(case, request) for case in cases]
        # A period in which nobody joins costs about as much as half a customer.
        work = sum(
            (run.plan.counted.stop - run.plan.counted.begin)
            / run.plan.cycle.stretches
            * max(float(run.plan.cycle.customers), run.plan.cycle.open_periods / 2)
            for run in runs
            if not run.is_closed
        )
        periods = sum(len(periods_in(case)) for case in cases)
        check_size(4 * request.replications * periods, request.replications * work)
        return [
            run if run.is_closed else run._replace(case=with_table_for_cycles(run.case, request.variable))
            for run in runs
        ]

    def inputs(self, bundle: Sequence[Run], request: Request) -> Any:
        (run,), variable = bundle, request.variable
        value = variable and np.asarray(variable.value(run.case.queue, run.case.price), float)
        mean_service = np.asarray(run.case.queue.service.mean, float) if request.controlled else None
        return run.case, value, run.plan.cycle, mean_service

    def calls(
        self,
        bundle: Sequence[Run],
        inputs: Any,
        request: Request,
        words: np.ndarray,
        replications: np.ndarray,
    ) -> Iterator[CallResult]:
        (run,), lanes = bundle, replications.size
        plan, counted = run.plan
        workload = in_lanes(run.case, request, lanes)
        inputs, carried = (
            jax.device_put(inputs),
            CarriedState(*jax.device_put((workload, np.full(lanes, FRESH)))),
        )
        cost = lanes * (4 + run.case.width // 4) * (8 + plan.customers / plan.stretches)
        for batch, start, stop in _spans(run, int(layout().steps / cost)):
            span = np.array([start, stop], np.int32)
            carried, results = (_advance_briefly if request.is_brief else _advance)(
                *inputs, carried, words, replications, span, counted, request.within, request.variable
            )
            progress = (stop - start) / int(counted.stop - counted.begin)
            yield CallResult(batch, progress, *jax.tree.map(lambda x: np.asarray(x)[None], results))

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

        The warm-up lasts as long as the queue takes to settle, unless `warmup` is given.
        """
        demands, inputs = demands_of(case), (case, words, workload[:, None], within)
        totals = by_forward_mode(functools.partial(_one_replication, customers, warmup))(inputs)
        return (
            jax.tree.map(lambda x: x[0], totals),
            cycle_constants(case, demands),
            willing_rate(case, demands) == 0,
        )

    def replayed(
        self, case: Case, workload: Array, exponentials: Array, services: Array
    ) -> tuple[Path, Array]:
        return timed_path(case, workload, exponentials, services), jnp.all(demands_of(case).is_closed)


def _planned(case: Case, request: Request) -> Run:
    """Returns the run up to the horizon, or of whole cycles that hold about the customers asked for."""
    description, clock = description_of(case.queue, case.price), case.clock
    if description.willing_rates() @ shares_of_run(case) < negligible() * description.mean_rate:
        return Run(case, length=0, warmup=0, batches=1, settling=0, is_closed=True)
    plan = jax.device_get(_cycle_plan(Case(without_objective(case.queue), case.price, None)))
    periods, backlog = periods_in(case), float(np.max(starting_workload(case.queue, request.workload)))
    warmup = 0 if clock.has_horizon else request.warmup
    counts = length_for(plan, periods, request.customers, warmup, backlog, request.is_patient)
    skipped, counted, settling, _, is_short = map(float, counts)
    remembered = float(plan.memory) / periods.cycle
    if clock.has_horizon:
        cycles = float(clock.horizon) / periods.cycle
        require_horizon_fits(cycles * max(plan.customers, 8 * plan.stretches))
        return Run(case, 1, 0, 1, 0, False, plan=_RunPlan(plan, stretches_for(plan, periods, counts, clock)))
    chosen_warmup = skipped if request.warmup is None and skipped > 1 else 0
    require_settling(max(chosen_warmup, remembered) * plan.customers)
    if (max(skipped, counted) + remembered) * int(plan.stretches) > MOST_IN_A_RUN // 2:
        raise ValueError(
            f"A replication may cover {MOST_IN_A_RUN // 2:.0e} periods. Ask for fewer customers."
        )
    return Run(
        case,
        length=int(counted),
        warmup=int(skipped),
        batches=min(batch_count(request.replications, counted / remembered / 4), int(counted)),
        settling=settling,
        is_closed=False,
        is_short=bool(is_short),
        plan=_RunPlan(plan, stretches_for(plan, periods, counts, clock)),
    )


def _spans(run: Run, most: int) -> Iterator[tuple[int, int, int]]:
    """Yields each call's batch and its range of about `most` stretches, which ends where an episode does.

    The warm-up belongs to the first batch, to whose derivatives it adds.
    """
    plan, counted = run.plan
    episodes, start = max(math.floor(most / plan.episode), 1), int(counted.begin)
    stops = int(counted.first) + np.cumsum(run.batch_sizes()[:-1]) * int(plan.stretches)
    for batch, stop in [(0, int(counted.first)), *enumerate([*stops.tolist(), int(counted.stop)])]:
        while start < stop:
            cut = plan.next_cut(np.int64(max(start, counted.drained)))
            end = min(int(cut) + (episodes - 1) * int(plan.episode), stop)
            yield batch, start, end
            start = end


def _one_replication(customers: int, warmup: int | None, inputs: Any, differentiated: bool) -> Totals:
    """Returns the totals of replication 0, with its length planned under the trace."""
    case, words, workload, within = inputs
    periods, plan, lane = periods_in(case), cycle_plan_of(case), jnp.zeros(1, jnp.uint32)
    warmup = 0 if case.clock.has_horizon else warmup
    counts = length_for(plan, periods, customers, warmup, lax.stop_gradient(jnp.max(workload)))
    counted, sampler = stretches_for(plan, periods, counts, case.clock), case.queue.service.sampler()
    runner = CycleRunner(
        periods,
        demands_of(case),
        plan,
        sampler,
        words,
        lane,
        within,
        counted,
        case.clock.has_horizon,
        differentiated,
    )
    return runner.run(CarriedState(workload, jnp.full_like(workload[0], FRESH)), counted.begin, counted.stop)[
        1
    ]


def advance(
    case: Case,
    value: Any,
    plan: CyclePlan,
    mean_service: Array | None,
    carried: CarriedState,
    words: Array,
    replications: Array,
    span: Array,
    counted: CountedStretches,
    within: Array | None,
    variable: Variable | None,
) -> tuple[CarriedState, Any]:
    """Serves the stretches in `span`, differentiated in forward mode. This is the function that is compiled.

    Returns the next state; and the totals, their derivatives, each period's totals, the constants and their
    derivatives.
    """
    periods, demands, sampler = periods_in(case), demands_of(case), case.queue.service.sampler()

    def moved(value: Array) -> Case:
        return case.with_value(variable, value) if variable else case

    def change_of(value: Array) -> PeriodSlopes | None:
        """Returns how each period's demand moves with the value, or None if it does not."""
        if slopes is None:
            return None
        spread_out = periods.prices if variable == PRICE else periods.rates
        amounts = spread_out(value) if jnp.ndim(value) else jnp.broadcast_to(value, len(periods))
        return PeriodSlopes(slopes, amounts - lax.stop_gradient(amounts), jnp.size(value))

    def totals_at(value: Array, _: None) -> Any:
        own = moved(value).queue.service.sampler() if variable and variable.section == "service" else sampler
        model = (periods, demands, plan, own, words, replications, within, counted, case.clock.has_horizon)
        after, totals, by_period = CycleRunner(*model, bool(variable), change_of(value), mean_service).run(
            carried, *span
        )
        return _for_objective(totals, case), (after, by_period)

    def constants_at(value: Array, _: None) -> QueueConstants:
        change = change_of(value)
        return cycle_constants(moved(value), _first_order(demands, change) if change else demands)

    def with_derivative(function: Callable[..., Any]) -> tuple[Any, Any]:
        return push_forward(function, value, None, None) if variable else (function(value, None), None)

    def run() -> Any:
        found, derivatives = with_derivative(totals_at)
        return *found, derivatives and derivatives[0]

    slopes = None
    if variable and (variable.in_joining is not None or variable.name == "arrival_rate"):
        slopes = jax.jvp(
            lambda x: demands_of(moved(x))._replace(table=None), (value,), (jnp.ones_like(value),)
        )[1]
    totals, (after, by_period), d_totals = as_kernel_if_small(run, carried)
    return after, (totals, d_totals, by_period, *with_derivative(constants_at))


def _for_objective(totals: Totals, case: Case) -> Totals:
    """Returns the totals without the derivatives that the objective's gradient does not use.

    The compiler then leaves them out of the loops.
    """
    unused = ["busy", "work"]
    if isinstance(case.queue, RewardQueue):
        unused += ["payment", "tabulated_payment", *([] if case.queue.bears_costs else ["joined", "wait"])]
    return totals._replace(**{name: lax.stop_gradient(getattr(totals, name)) for name in unused})


def _first_order(demands: PeriodDemands, change: PeriodSlopes) -> PeriodDemands:
    """Returns the periods' demands unchanged in value, with their tangents in the gradient's variable."""
    return demands.map(lambda x, slope: x + jax.vmap(jnp.multiply)(change.amounts, slope), change.slopes)


_advance, _advance_briefly = (host_jit(advance, "variable", brief=brief) for brief in (False, True))
