"""From a case's run to its result: the figures, and the reasons to doubt them."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxqueue._estimate import Estimate, plain
from jaxqueue._model.description import description_of
from jaxqueue._model.joining.curves import negligible
from jaxqueue._model.price import Price, describe, for_users
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue, mean_rate
from jaxqueue._model.timetable import Periods, periods_of
from jaxqueue._model.variable import Variable, closed_rate_doubt
from jaxqueue._model.vetting import WAITS, Case
from jaxqueue._result import FIGURES, Period
from jaxqueue._simulation.estimation import estimators
from jaxqueue._simulation.estimation.shares import Estimates, OneCustomer, with_unseen_events
from jaxqueue._simulation.estimation.tails import tail_doubts
from jaxqueue._simulation.runs import Run
from jaxqueue._simulation.simulation import Simulation
from jaxqueue._simulation.sums import Design, Sums


def summarise(case: Case, run: Run, estimator: str | None, number: int) -> Simulation:
    (queue, price, *_), (design, sums) = case, run
    if periods := periods_of(queue.arrival_rate, price):
        estimator = "compensator"
    if sums is None:
        used, found, warnings = estimator or "paper", _without_customers(queue, price, design.variable), []
    elif not all(np.all(np.isfinite(x)) for x in jax.tree.leaves(sums)):
        raise ValueError(
            f"At {describe(price)} the simulation is not finite. If H has no finite slope there, move the "
            "price or leave out the gradient (--no-gradient). Otherwise change the units."
        )
    else:
        # The conditional estimator holds only once the queue has settled.
        is_sound = estimators.is_idling_common(sums) and not _is_warmup_short(design)
        used = estimator or ("conditional" if is_sound else "paper")
        found = estimators.estimates(sums, queue.servers, used)
        willing, time = 1 / float(sums.constants.empty_gap), float(np.sum(sums.totals.time))
        found = with_unseen_events(found, _one_customer(case, found, mean_rate(queue), willing, time))
        warnings = list(_doubts(case, sums, design, used))
    per_count = float(np.sum(sums.totals.joined) / np.sum(sums.customers)) if periods and sums else 1
    return Simulation(
        price=for_users(price),
        **{name: found.get(name) for name in FIGURES},  # type: ignore[arg-type]
        estimator=used,
        customers=round(design.customers * per_count),
        replications=design.replications,
        warmup=round(design.warmup * per_count),
        warnings=tuple(warnings),
        within=plain(design.within),
        wrt=(design.variable or Variable()).name,
        queue=number,
        cycles=design.customers if periods else None,
        periods=tuple(_periods(case, periods, sums)) if periods else None,
    )


def _periods(case: Case, periods: Periods, sums: Sums | None) -> Iterator[Period]:
    queue, rates, prices = case.queue, periods.rates(case.queue.arrival_rate), periods.prices(case.price)
    willing = rates * probe(queue.joining, prices, 0.0).values
    found = estimators.period_estimates(sums, queue.servers, rates, willing) if sums else [{}] * len(periods)
    for k, (start, figures) in enumerate(zip(periods.starts, found, strict=True)):
        if sums:
            time, own = np.sum(sums.by_period.time[:, k]), case._replace(price=np.asarray(prices[k]))
            figures = with_unseen_events(figures, _one_customer(own, figures, rates[k], willing[k], time))
        if not (sums and np.sum(sums.by_period.joined[:, k]) > 0):
            busy = {name: figures[name] for name in ("utilization",) if name in figures}
            figures = _without_customers(queue, case.price, None) | busy
            if not rates[k]:
                del figures["joining_fraction"]
            if sums and willing[k] > negligible():  # the wait puts all off
                figures |= {"abandonment": Estimate(1.0, 0.0)} | (
                    {"service_level": Estimate(0.0, 0.0)} if "service_level" in found[k] else {}
                )
        shown: dict[str, Any] = {name: figures.get(name) for name in FIGURES if name != "gradient"}
        yield Period(start, float(rates[k]), float(prices[k]), **shown)


def _one_customer(case: Case, found: Estimates, rate: float, willing: float, time: float) -> OneCustomer:
    """For a run of this much time in all, in which customers come and are willing to join at these rates."""
    queue, mean = case.queue, float(case.queue.service.mean)
    loads = description_of(queue, case.price).mean_loads(WAITS * mean)
    may_balk, may_wait = bool(np.ptp(loads) > 0), bool(np.any(loads[1:] > 0))
    with np.errstate(all="ignore"):  # nobody may have come
        counts = np.array([willing, rate, found["throughput"].value]) * time
        of_willing, of_all, of_joiners = 1 / counts
    work = mean / queue.servers
    return OneCustomer(
        may_balk * of_willing, may_balk * of_all, of_willing, work / time, may_wait * work * of_joiners
    )


def _without_customers(queue: Queue, price: Price, variable: Variable | None) -> dict[str, Estimate]:
    """The figures at a price at which nobody joins. Those about the wait are undefined."""
    found = dict.fromkeys(("revenue", "throughput", "joining_fraction", "utilization"), Estimate(0.0, 0.0))
    found["profit"] = Estimate(0.0 - float(queue.server_cost) * queue.servers, 0.0)
    if variable:
        zeros = plain(np.zeros(np.shape(variable.value(queue, price))))
        found["gradient"] = Estimate(zeros - queue.servers * (variable.name == "costs.server"), zeros)
    return found


def _doubts(case: Case, sums: Sums, design: Design, estimator: str) -> Iterator[str]:
    queue, price, *_ = case
    if estimator == "conditional" and not estimators.is_idling_common(sums):
        yield (
            f"At {describe(price)} the server is too rarely idle, or too rarely busy, for the "
            "conditional estimator's standard errors to be trusted. Use the estimator 'paper'."
        )
    joined = float(np.sum(sums.customers if sums.totals.joined is None else sums.totals.joined))
    yield from tail_doubts(queue, price, joined, averages_services=estimator != "conditional")
    overload = sums.constants.service / sums.constants.empty_gap / queue.servers  # of an empty queue
    if overload * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps > 1e-3:
        yield "The queue is too overloaded for its waits to be accurate in this precision."
    if design.replications * design.batches < 8:
        yield "The run is too short for reliable standard errors. Ask for more replications."
    if design.is_short:
        yield (
            f"At {describe(price)} customers join so rarely that each replication has about "
            f"{joined / design.replications:.3g}, fewer than were asked for. To see more, add replications."
        )
    yield from closed_rate_doubt(design.variable, queue)
    if direction := estimators.drift(sums, design.replications) or estimators.outruns_servers(
        sums, queue.servers
    ):
        state = "filling" if direction > 0 else "draining"
        yield f"At {describe(price)} the queue was still {state}. Give it a longer warmup."
    elif _is_warmup_short(design):
        yield (
            f"At {describe(price)} the warm-up is too short for so brief a run, so the figures still depend "
            "on how the queue started. For long-run figures, give it a longer warmup or leave that out."
        )


def _is_warmup_short(design: Design) -> bool:
    """Whether the start may bias the figures by two standard errors, which a brief run's trend cannot show.

    With the relaxation time τ, the bias is about exp(-warmup / τ)·τ / length, and the standard error about
    √(τ / (length·replications)).
    """
    relaxation = design.settling / 10
    if design.warmup >= design.settling:
        return False
    return design.replications * relaxation * math.exp(-2 * design.warmup / relaxation) > 4 * design.customers
