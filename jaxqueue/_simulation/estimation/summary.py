"""From a case's run to its result: the figures, and the reasons to doubt them."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxqueue._estimate import Estimate, plain
from jaxqueue._model.case import Case
from jaxqueue._model.description import Description, description_of
from jaxqueue._model.joining.curves import negligible
from jaxqueue._model.price import describe, for_users
from jaxqueue._model.queue import profit_rate
from jaxqueue._model.reward import reward_of
from jaxqueue._model.variable import PRICE, Variable, closed_rate_doubt
from jaxqueue._model.vetting import WAITS
from jaxqueue._result import FIGURES, PERIOD_FIGURES, Period
from jaxqueue._simulation.driver import simulator_for
from jaxqueue._simulation.estimation import estimators
from jaxqueue._simulation.estimation.controlled import controlled_sums, rounding_share, trusted
from jaxqueue._simulation.estimation.shares import Estimates, OneCustomer, with_unseen_events
from jaxqueue._simulation.estimation.tails import tail_doubts, unseen_tail
from jaxqueue._simulation.periodic.demands import shares_of_run
from jaxqueue._simulation.runs import Request, Run, starting_workload
from jaxqueue._simulation.simulation import Simulation
from jaxqueue._simulation.sums import RunSums


def summarise(
    run: Run, request: Request, estimator: str | None = None, queue_number: int = 0
) -> tuple[Simulation, RunSums | None]:
    """Returns the result of a run, by the estimator that was asked for or else the best that is sound.

    With it come the sums from which its profit follows, which have had any control variates taken out.
    """
    case, sums, counts_cycles = run.case, run.sums, simulator_for(run.case).counts_cycles
    description, horizon, asked = description_of(case.queue, case.price), case.clock.horizon, estimator
    if sums_compensators(case):
        estimator = "compensator"
    elif estimator in (None, "controlled"):
        estimator = _plain_estimator(run, request)
    assert estimator is not None
    if sums is None:
        found, warnings, customers_per_count = _without_customers(case, request.variable), [], 1.0
        if horizon is not None:
            found["utilization"], customers_per_count = _busy_with_backlog(case, request), 0.0
    elif all(np.all(np.isfinite(x)) for x in jax.tree.leaves(sums)):
        found = estimators.estimates(sums, case.queue.servers, estimator)
        rates = (float(sums.constants.arrival_rate), 1 / float(sums.constants.empty_gap))
        chances = description.chances(WAITS * float(case.queue.service.mean))[description.rates > 0]
        time = float(np.sum(sums.totals.time))
        one = _one_customer(found, description, chances, *rates, time, _reward_size(case))
        warnings = list(_doubts(run, sums, request, estimator))
        customers_per_count = float(np.sum(sums.customers) / np.sum(sums.lengths))
        if better := _controlled(run, request, found, one):
            estimator, (found, sums) = "controlled", better
        elif asked == "controlled":
            warnings.append(
                f"At {describe(case.price)} the errors of control variates could not be trusted, so the "
                f"estimator is {estimator!r}. They need a settled queue, a short tail and a longer run."
            )
        found = _completed(found, one)
    else:
        raise ValueError(
            f"At {describe(case.price)} the simulation is not finite. If H has no finite slope there, move "
            "the price or leave out the gradient (--no-gradient). Otherwise change the units."
        )
    result = Simulation(
        price=for_users(case.price),
        **{name: found.get(name) for name in FIGURES},  # type: ignore[arg-type]
        estimator=estimator,
        customers=round(run.length * customers_per_count),
        replications=request.replications,
        warmup=round(run.warmup * customers_per_count),
        warnings=tuple(warnings),
        within=plain(request.within),
        wrt=(request.variable or PRICE).name,
        queue=queue_number,
        cycles=run.length if counts_cycles and horizon is None else None,
        periods=tuple(_periods(case, description, run.sums))
        if counts_cycles and (sums or horizon is None)
        else None,
        objective=found["objective"] if reward_of(case.queue) else None,
        horizon=plain(horizon),
    )
    return result, sums and sums.without_controls()


def _controlled(
    run: Run, request: Request, found: Estimates, one: OneCustomer
) -> tuple[Estimates, RunSums] | None:
    """Returns the estimates by control variates and the sums behind them, or None if they are not sound."""
    case, queue = run.case, run.case.queue
    if (
        run.sums is None
        or _is_warmup_short(run, request, gain=100)
        or not (sums := controlled_sums(run.sums))
    ):
        return None
    customers, steps = float(np.sum(run.sums.customers)), one._asdict()
    # Even where nothing seems left to chance, one more customer, and rounding, might have changed a figure.
    share = np.hypot(2 / customers, rounding_share() / 2)
    costs = found["revenue"].value - found["profit"].value - float(queue.server_cost) * queue.servers
    money = found["revenue"].value + costs
    steps |= {name: share * found[name].value for name in ("revenue", "throughput")}
    steps |= {"profit": share * money, "objective": share * abs(found["objective"].value) + one.objective}
    if request.variable:
        size = np.max(np.abs(request.variable.value(queue, case.price)))
        steps["gradient"] = share * (np.abs(found["gradient"].value) + (money / size if size else 0))
    better = estimators.estimates(sums, queue.servers, "paper")
    chosen = trusted(better, found, steps, unseen_tail(queue, case.price, customers))
    return chosen and (chosen, run.sums if chosen["profit"] is found["profit"] else sums)  # type: ignore[return-value]


def sums_compensators(case: Case) -> bool:
    """Returns whether the case's run ends at a given time, and so sums compensators and not customers."""
    return simulator_for(case).counts_cycles or case.clock.has_horizon


def _busy_with_backlog(case: Case, request: Request) -> Estimate:
    """Returns the utilization up to the horizon if nobody joins, from the starting workload alone."""
    backlog = starting_workload(case.queue, request.workload)
    return Estimate(float(np.mean(np.minimum(backlog / case.clock.horizon, 1))), 0.0)


def _plain_estimator(run: Run, request: Request) -> str:
    """Returns "conditional" if the queue has settled and its server is often both idle and busy."""
    has_one_server = run.case.queue.servers == 1
    is_sound = (
        has_one_server
        and run.sums
        and estimators.is_idling_common(run.sums)
        and not _is_warmup_short(run, request)
    )
    return "conditional" if is_sound else "paper"


def _periods(case: Case, description: Description, sums: RunSums | None) -> Iterator[Period]:
    """Yields the figures of those who come in each period that the run reaches."""
    rates, willing = description.rates, description.willing_rates()
    by_period = [_without_customers(case, None) for _ in rates]
    if sums:
        chances = description.chances(WAITS * float(case.queue.service.mean))
        times = np.sum(sums.by_period.time, axis=0)
        for k, found in enumerate(estimators.period_estimates(sums, case.queue.servers, rates, willing)):
            one = _one_customer(found, description, chances[k : k + 1], rates[k], willing[k], times[k])
            found = _completed(found, one)
            # Servers may still be busy in a period in which nobody would join.
            by_period[k] = (
                found if willing[k] > negligible() else by_period[k] | {"utilization": found["utilization"]}
            )
    rows = zip(description.periods.starts, rates, description.charged(0.0), by_period, strict=True)
    for start, rate, price, found in itertools.compress(rows, shares_of_run(case) > 1e-12):
        figures: dict[str, Any] = {name: found.get(name) for name in PERIOD_FIGURES}
        yield Period(
            start, float(rate), float(price), **figures | ({} if rate else {"joining_fraction": None})
        )


def _completed(found: Estimates, one: OneCustomer) -> Estimates:
    """Returns the estimates with errors that allow for unseen events, and no mean wait if nobody joined."""
    found = with_unseen_events(found, one)
    return {name: x for name, x in found.items() if name != "mean_wait" or found["throughput"].value > 0}


def _one_customer(
    found: Estimates,
    description: Description,
    chances: np.ndarray,
    rate: float,
    willing: float,
    time: float,
    reward: float = 0.0,
) -> OneCustomer:
    """Returns how much one more customer who waited or balked would change the estimates.

    They are from this much `time` in all, in which customers came at the `rate` and were `willing` to join at
    the other. `chances` has H at each of `WAITS`, with a row for each open period that they cover. A
    potential customer may bring about this much `reward`.
    """
    may_balk, may_wait = bool(np.any(np.ptp(chances, axis=1) > 0)), bool(np.any(chances[:, 1:] > 0))
    throughput, work = (
        found["throughput"].value,
        float(description.queue.service.mean) / description.queue.servers,
    )
    with np.errstate(all="ignore"):  # nobody may have come
        of_willing, of_all, of_joiners = 1 / (np.array([willing, rate, throughput]) * time)
    return OneCustomer(
        abandonment=of_willing if may_balk else 0,
        joining_fraction=of_all if may_balk else 0,
        service_level=of_willing,
        utilization=work / time if time else 0,
        mean_wait=work * of_joiners if may_wait else 0,
        mean_waiting=work / time if may_wait and time else 0,
        objective=reward and reward * max(rate * work, 1) / time,
    )


def _reward_size(case: Case) -> float:
    """Returns about the most that a potential customer brings to the objective, or 0 for profit."""
    meshes = case.reward_meshes or {}
    return float(np.max(meshes["reward"].size)) if "reward" in meshes else 0.0


def _without_customers(case: Case, variable: Variable | None) -> Estimates:
    """Returns the figures at a price at which nobody joins, leaving out those about the wait."""
    queue = case.queue
    found = dict.fromkeys(
        ("revenue", "throughput", "joining_fraction", "utilization", "mean_waiting"), Estimate(0.0, 0.0)
    )
    found["profit"] = Estimate(0.0 - float(queue.server_cost) * queue.servers, 0.0)
    found["objective"] = Estimate(float(profit_rate(queue, 0.0, 0.0, 0.0)) + 0.0, 0.0)
    if variable:
        zeros = plain(np.zeros(np.shape(variable.value(queue, case.price))))
        servers = (
            -profit_rate(variable.put(queue, case.price, 1.0)[0], 0, 0, 0)
            if variable.name == "costs.server"
            else 0
        )
        found["gradient"] = Estimate(zeros - float(servers), zeros)
    return found


def _doubts(run: Run, sums: RunSums, request: Request, estimator: str) -> Iterator[str]:
    """Yields a warning for each reason to distrust the run's figures or their errors."""
    queue, at_price = run.case.queue, f"At {describe(run.case.price)}"
    if estimator == "conditional" and not estimators.is_idling_common(sums):
        yield (
            f"{at_price} the server is too rarely idle, or too rarely busy, for the conditional estimator's "
            "standard errors to be trusted. Use the estimator 'paper'."
        )
    joined = float(np.sum(sums.customers))
    # Those who join a line behind a long service wait for all of it, however few they are.
    averages_services = estimator != "conditional" or bool(run.case.room)
    yield from tail_doubts(queue, run.case.price, joined, averages_services)
    load_when_empty = sums.constants.service / sums.constants.empty_gap / queue.servers
    if load_when_empty * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps > 1e-3:
        yield "The queue is too overloaded for its waits to be accurate in this precision."
    if request.replications * run.batches < 8:
        yield "The run is too short for reliable standard errors. Ask for more replications."
    if run.is_short and request.is_patient:  # a search chose its own length, and its errors allow for it
        yield (
            f"{at_price} customers join so rarely that each replication has about "
            f"{joined / request.replications:.3g}, fewer than were asked for. To see more, add replications."
        )
    yield from closed_rate_doubt(request.variable, queue)
    yield from run.case.rise_doubts() if request.variable else ()
    if run.case.clock.has_horizon:  # up to which the queue need not settle
        return
    direction = estimators.drift(sums, request.replications)
    if direction or estimators.outruns_servers(sums, queue.servers):
        state = "draining" if direction < 0 else "filling"
        yield f"{at_price} the queue was still {state}. Give it a longer warmup."
    elif _is_warmup_short(run, request):
        yield (
            f"{at_price} the warm-up is too short for so brief a run, so the figures still depend on how the "
            "queue started. For long-run figures, give it a longer warmup or leave that out."
        )


def _is_warmup_short(run: Run, request: Request, gain: float = 1) -> bool:
    """Returns whether the start may bias the figures by two standard errors, which no trend need show.

    With the relaxation time τ, the bias is about exp(-warmup / τ)·τ / length, and the standard error about
    √(τ / (length·replications·gain)), for an estimator that divides the variance by `gain`.
    """
    if run.warmup >= run.settling:
        return False
    relaxation = run.settling / 10
    return gain * request.replications * relaxation * math.exp(-2 * run.warmup / relaxation) > 4 * run.length
