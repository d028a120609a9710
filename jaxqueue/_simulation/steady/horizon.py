"""The simulator for a queue that does not follow the clock, from a given workload up to a horizon.

A small change of a parameter makes all later customers come earlier or later. Up to the horizon T, that
*delay* costs the figure's rate at the instant T, times a delay that grows with T. So plain autodiff is right,
but no more precise for a long horizon than for a short one.

So a long horizon is cut into stretches. Once the queue has settled, each stretch is lengthened, in its
derivative alone, by the delay that has built up. That delay is then charged at the figure's mean rate over
the stretch after the next, which has the same expectation as the rate at T and has forgotten the delay's
cause. The derivative then varies about as little as that of a long run. The first and last few relaxation
times, and so all of a short horizon, have plain autodiff.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._model.case import Case
from jaxqueue._model.price import Price
from jaxqueue._model.queue import Queue
from jaxqueue._model.variable import Variable
from jaxqueue._numerics.forward import by_forward_mode, tangent_of
from jaxqueue._numerics.host import host_jit
from jaxqueue._numerics.uniforms import threefry
from jaxqueue._numerics.varying import while_loop
from jaxqueue._parallel.lanes import layout
from jaxqueue._simulation.runs import (
    CallResult,
    Request,
    Run,
    check_size,
    in_lanes,
    is_closed,
    require_horizon_fits,
    starting_workload,
)
from jaxqueue._simulation.steady.kernel import (
    KernelInputs,
    SteadySimulator,
    constants_of,
    demand_of,
    differentiated,
)
from jaxqueue._simulation.step import Demand
from jaxqueue._simulation.stretch import (
    FRESH,
    CarriedState,
    DrawSource,
    as_kernel_if_small,
    no_totals,
    serve_stretch,
)
from jaxqueue._simulation.sums import QueueConstants, Totals
from jaxqueue._simulation.warmup import draining_time, forgetting_time, loads_by_backlog, service_noise

_LONGEST = 4096  # customers in a stretch; in a shorter one more lanes stand idle while the last one finishes
_BLOCK = 8  # customers served between looks at whether every lane has reached the end of the stretch


class HorizonPlan(NamedTuple):
    """How the time up to a horizon is cut into stretches."""

    horizon: Any
    memory: Any
    """The time in which the queue forgets all but about a hundredth of a disturbance."""
    settled: Any
    """The time by which it has forgotten how it started. It is endless if the queue is unstable."""
    rate: Any
    """Roughly how many customers join per unit time."""

    def next_stretch(self, left: Array) -> tuple[Array, Array]:
        """Returns the next stretch's length, and whether to add the delay to it, given the time left.

        Stretches shrink towards the horizon, since the delays of the last two are charged at its noisy rate.
        """
        is_long, longest = self.horizon > self.settled + 4 * self.memory, _power_of_two(_LONGEST / self.rate)
        fixed = lax.stop_gradient(left)
        usual = jnp.where(is_long, jnp.maximum(jnp.minimum(fixed / 4, longest), self.memory), longest)
        after = fixed - usual
        lengthens = is_long & (after >= 2 * self.memory) & (self.horizon - after >= self.settled)
        return jnp.where(after < usual, left, usual), lengthens


def horizon_plan_of(case: Case, workload: Array) -> HorizonPlan:
    """Returns the plan, from a diffusion fitted to the load. It has no derivative."""
    case, workload = lax.stop_gradient((case, workload))
    queue = case.queue
    load = loads_by_backlog(queue, case.price, queue.arrival_rate)
    memory = _power_of_two(forgetting_time(queue, load, service_noise(queue)))
    settled = jnp.where(load[-1] < 1, memory + jnp.max(workload) * draining_time(load[-1]), jnp.inf)
    rate = jnp.minimum(load[0], jnp.maximum(load[-1], 1)) * queue.servers / queue.service.mean
    return HorizonPlan(case.clock.horizon, memory, settled, rate)


def _power_of_two(time: Array) -> Array:
    """Returns the time rounded up to a power of two, so that nearby prices share stretches and draws."""
    return 2 ** jnp.ceil(jnp.log2(time))


class HorizonState(NamedTuple):
    """Where the lanes stand between two stretches."""

    carried: CarriedState
    delays: tuple[
        Array, Array
    ]  # zeros, whose tangents are the delays of the last stretch but one and the last
    left: Array  # the time until the horizon


def _start(workload: Any, horizon: Any) -> HorizonState:
    """Returns the state at the start, from the workload of each server in each lane."""
    zero = 0 * workload[0]
    return HorizonState(CarriedState(workload, zero + FRESH), (zero, zero), horizon)


def serve_stretches(
    plan: HorizonPlan,
    words: Array,
    replications: Array,
    numbers: tuple[Any, Any],
    within: Array | None,
    mean_service: Array | None,
    demand: Demand,
    queue: Queue,
    price: Price,
    state: HorizonState,
) -> tuple[HorizonState, Totals]:
    """Serves the stretches in this range of `numbers`, or until the horizon, and returns their totals.

    Given the `mean_service` time, the totals have control variates.
    """
    sampler = queue.service.sampler()

    def advance(now: tuple[Array, HorizonState, Totals]) -> tuple[Array, HorizonState, Totals]:
        number, (carried, (due, latest), left), totals = now
        length, lengthens = plan.next_stretch(left)
        source = DrawSource(
            jnp.stack(threefry(words, number, 0 * number)), replications, sampler, _BLOCK, mean_service
        )
        carried, own = serve_stretch(
            demand, demand.curve.closed, price, length, within, source, carried, left - length, lengthens
        )
        # The overhang is no rate. It is what the horizon cuts off, whenever that comes.
        rates = lax.stop_gradient(
            own._replace(overhang=0 * own.time, controls=jax.tree.map(jnp.zeros_like, own.controls))
        )
        totals = jax.tree.map(
            lambda total, x, rate: total + x - due * (rate / lax.stop_gradient(length)), totals, own, rates
        )
        return (
            number + 1,
            HorizonState(carried, (latest, tangent_of(own.time - length)), left - length),
            totals,
        )

    start = (
        jnp.asarray(numbers[0], jnp.uint32),
        state,
        no_totals(jnp.zeros_like(state.delays[0]), demand, within, price, True, mean_service is not None),
    )
    return while_loop(lambda now: (now[0] < numbers[1]) & (now[1].left > 0), advance, start)[1:]


def advance(
    inputs: KernelInputs,
    state: tuple[HorizonState, HorizonState | None],
    plan: HorizonPlan,
    words: Array,
    replications: Array,
    numbers: Array,
    within: Array | None,
    variable: Variable | None,
) -> Any:
    """Serves the stretches in `numbers`. Returns the next state, totals and constants, with derivatives."""
    serve = functools.partial(
        serve_stretches,
        plan,
        words,
        replications,
        (numbers[0], numbers[1]),
        within,
        inputs.moments and inputs.moments.mean,
    )
    return as_kernel_if_small(lambda: differentiated(serve, inputs, state, variable), state[0].carried)


_advance, _horizon_plan = host_jit(advance, "variable"), host_jit(horizon_plan_of, brief=True)


class HorizonSimulator(SteadySimulator):
    """Runs all lanes through each stretch in step, on the same tables as a long run."""

    def planned(self, cases: Sequence[Case], request: Request) -> list[Run]:
        runs = []
        for case in cases:
            bare = Case(case.queue, case.price, None, clock=case.clock)
            plan = jax.device_get(_horizon_plan(bare, starting_workload(case.queue, request.workload)))
            require_horizon_fits(plan.rate * plan.horizon)
            runs.append(Run(case, 1, 0, 1, 0, is_closed(case.queue, case.price), plan=plan))
        check_size(0, request.replications * sum(run.plan.rate * run.plan.horizon for run in runs))
        return runs

    def bundles(self, runs: Sequence[Run], lanes: int) -> list[tuple[int, ...]]:
        return [(index,) for index in range(len(runs))]

    def calls(
        self,
        bundle: Sequence[Run],
        inputs: Any,
        request: Request,
        words: np.ndarray,
        replications: np.ndarray,
    ) -> Iterator[CallResult]:
        (run,), variable, lanes = bundle, request.variable, replications.size
        queue, left = run.case.queue, float(run.plan.horizon)
        entries = np.shape(variable.value(queue, run.case.price)) if variable else ()
        start = _start(in_lanes(run.case, request, lanes), np.asarray(left))
        state = (start, variable and jax.tree.map(lambda x: np.zeros(entries + x.shape), start))
        cost = 2 * lanes * (1 + run.case.width // 16) * max(entries, default=1) * _LONGEST
        numbers = np.array([0, max(layout().steps // cost, 1)], np.uint32)
        while left > 0:
            state, results = _advance(
                inputs, state, run.plan, words, replications, numbers, request.within, variable
            )
            (totals, constants), (d_totals, d_constants) = jax.tree.map(
                lambda x: np.asarray(x)[None], results
            )
            progress, left = (left - float(state[0].left)) / float(run.plan.horizon), float(state[0].left)
            numbers = numbers + np.diff(numbers)
            yield CallResult(0, progress, totals, d_totals, None, constants, d_constants)

    def one_path(
        self,
        case: Case,
        words: Array,
        workload: Array,
        within: Array | None,
        customers: int,
        warmup: int | None,
    ) -> tuple[Totals, QueueConstants, Array]:
        """Returns one replication's totals, the queue's constants, and whether nobody joins."""
        totals, demand = by_forward_mode(_one_replication)((case, words, workload, within)), demand_of(case)
        return totals, constants_of(case.queue, case.price, demand), demand.curve.closed


def _one_replication(inputs: Any, _: bool) -> Totals:
    """Returns the totals of replication 0."""
    case, words, workload, within = inputs
    run = (
        horizon_plan_of(case, workload),
        words,
        jnp.zeros(1, jnp.uint32),
        (0, np.uint32(2**32 - 1)),
        within,
        None,
    )
    start = _start(workload[:, None], jnp.asarray(case.clock.horizon, float))
    totals = serve_stretches(*run, demand_of(case), case.queue, case.price, start)[1]
    return jax.tree.map(lambda x: x[0], totals)
