"""From a case's run to its result: the figures, and the reasons to doubt them."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxqueue._estimate import Estimate, plain
from jaxqueue._model.curves import negligible
from jaxqueue._model.price import Price, describe, for_users
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue
from jaxqueue._model.timetable import Periods, periods_of
from jaxqueue._model.variable import Variable, closed_rate_doubt
from jaxqueue._model.vetting import Case
from jaxqueue._result import FIGURES, Period
from jaxqueue._simulation import estimators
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
        used = estimator or ("conditional" if estimators.is_idling_common(sums) else "paper")
        found = estimators.estimates(sums, queue.servers, used)
        warnings = list(_doubts(case, sums, design, used, found["utilization"]))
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
    found = estimators.period_estimates(sums, queue.servers, rates, willing) if sums else {}
    for k, start in enumerate(periods.starts):
        figures: dict[str, Any] = {name: x[k] for name, x in found.items()}
        if not (sums and np.sum(sums.by_period.joined[:, k]) > 0):
            busy = {name: figures[name] for name in ("utilization",) if name in figures}
            figures = _without_customers(queue, case.price, None) | busy
            if not rates[k]:
                del figures["joining_fraction"]
            if sums and willing[k] > negligible():  # the wait puts all off
                figures |= {"abandonment": Estimate(1.0, 0.0)} | (
                    {"service_level": Estimate(0.0, 0.0)} if "service_level" in found else {}
                )
        own = {name: figures.get(name) for name in FIGURES if name != "gradient"}
        yield Period(start, float(rates[k]), float(prices[k]), **own)


def _without_customers(queue: Queue, price: Price, variable: Variable | None) -> dict[str, Estimate]:
    """The figures at a price at which nobody joins. Those about the wait are undefined."""
    found = dict.fromkeys(("revenue", "throughput", "joining_fraction", "utilization"), Estimate(0.0, 0.0))
    found["profit"] = Estimate(0.0 - float(queue.server_cost) * queue.servers, 0.0)
    if variable:
        zeros = plain(np.zeros(np.shape(variable.value(queue, price))))
        found["gradient"] = Estimate(zeros - queue.servers * (variable.name == "costs.server"), zeros)
    return found


def _doubts(case: Case, sums: Sums, design: Design, estimator: str, busy: Estimate) -> Iterator[str]:
    queue, price, *_ = case
    if estimator == "conditional" and not estimators.is_idling_common(sums):
        yield (
            f"At {describe(price)} the server is too rarely idle, or too rarely busy, for the "
            "conditional estimator's standard errors to be trusted. Use the estimator 'paper'."
        )
    if math.isinf(queue.service.variance):
        yield "Service times have infinite variance, so the standard errors are too small."
    overload = sums.constants.service / sums.constants.empty_gap / queue.servers  # of an empty queue
    if overload * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps > 1e-3:
        yield "The queue is too overloaded for its waits to be accurate in this precision."
    if design.replications * design.batches < 8:
        yield "The run is too short for reliable standard errors. Ask for more replications."
    yield from closed_rate_doubt(design.variable, queue)
    excess = (busy.value - 1 - 1e-3) > 6 * (busy.stderr or math.inf)
    if direction := estimators.drift(sums, design.replications) or excess:
        state = "filling" if direction > 0 else "draining"
        yield f"At {describe(price)} the queue was still {state}. Give it a longer warmup."
