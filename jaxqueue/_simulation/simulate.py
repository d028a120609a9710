"""`simulate` and `sweep`: figures with standard errors, in the long run or up to a horizon."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqueue._defaults import CUSTOMERS, REPLICATIONS
from jaxqueue._errors import warn
from jaxqueue._model.case import LONG_RUN, Case, Clock, NoGradient, clock_of, vetted_case
from jaxqueue._model.parameters import one_of, real, whole
from jaxqueue._model.price import GivenPrice, Price, as_price_or_function, entries
from jaxqueue._model.queue import Queue
from jaxqueue._model.reward import Objective, with_objective
from jaxqueue._model.room import room_for
from jaxqueue._model.variable import Variable, variable_of
from jaxqueue._model.vetting import vet
from jaxqueue._numerics.uniforms import key_words
from jaxqueue._result import maximised
from jaxqueue._simulation.driver import run_cases
from jaxqueue._simulation.estimation.estimators import ESTIMATORS
from jaxqueue._simulation.estimation.summary import summarise, sums_compensators
from jaxqueue._simulation.quantiles import checked_shares, wait_quantiles
from jaxqueue._simulation.runs import MOST_CUSTOMERS, Request, check_size
from jaxqueue._simulation.simulation import Origin, Simulation, Sweep
from jaxqueue._simulation.tolerance import until_precise

MOST_CASES, MOST_REPLICATIONS = 10_000, 10**7


def simulate(
    queue: Queue,
    price: GivenPrice,
    key: Array,
    *,
    customers: int = CUSTOMERS,
    replications: int = REPLICATIONS,
    estimator: str | None = None,
    warmup: int | None = None,
    workload: ArrayLike = 0.0,
    gradient: bool = True,
    progress: bool = True,
    wrt: str | None = None,
    within: float | None = None,
    horizon: float | None = None,
    time: float = 0.0,
    objective: Objective = None,
    tolerance: float | None = None,
    quantiles: ArrayLike | Sequence[float] | None = None,
) -> Simulation:
    """Estimate the figures at a price, and the gradient of profit, on every core and device.

    Args:
        price: A number, a `Tariff`, a `Timetable`, or any function of the wait in `jax.numpy`.
        customers: Joining customers counted in each replication; under a timetable, the whole cycles that
            hold about so many.
        estimator: "controlled" uses control variates, and is the default wherever its errors can be trusted.
            "paper" averages interarrival times. "conditional" averages their expectations, and needs one
            server. Under a timetable or a horizon both of those mean the plain sums of compensators.
        warmup: Customers to simulate first and leave out; by default, enough for this queue to settle.
        workload: The work at the start: one number for every server, or one for each.
        gradient: False skips the gradient, and so admits joining functions that have none.
        progress: Whether a long run reports on standard error.
        wrt: Take the gradient in this and not in the price: "arrival_rate", "service.KEY", "joining.KEY",
            "costs.holding" or "costs.server", with KEY as in a scenario.
        within: The wait that `service_level` is about.
        horizon: Give figures per unit time over this long from the start, with no warm-up, and not for the
            long run. `customers` is then ignored.
        time: Where a timetable's cycle stands at the start.
        objective: Also estimate this, and take the gradient of it: "profit", "revenue", "welfare", or what
            each customer who joins brings, as a formula in p and v or a function of price and wait.
        tolerance: Simulate more, if need be, until the standard error of the objective or the profit is under
            this share of it; or that of the mean wait, if nothing is earned. A warning says if that fails.
        quantiles: Also estimate the waits that these shares of those who join do not exceed.
    """
    options = _Options(customers, replications, estimator, warmup, workload, gradient, progress, wrt, within)
    asked = (clock_of(time, horizon, warmup), objective, tolerance, quantiles)
    return _reported([queue], [as_price_or_function(price)], key, options, *asked)[0]


def sweep(
    queue: Queue | Sequence[Queue],
    prices: ArrayLike | Sequence[GivenPrice],
    key: Array,
    *,
    customers: int = CUSTOMERS,
    replications: int = REPLICATIONS,
    estimator: str | None = None,
    warmup: int | None = None,
    workload: ArrayLike = 0.0,
    gradient: bool = True,
    progress: bool = True,
    wrt: str | None = None,
    within: float | None = None,
    horizon: float | None = None,
    time: float = 0.0,
    objective: Objective = None,
    tolerance: float | None = None,
    quantiles: ArrayLike | Sequence[float] | None = None,
) -> Sweep:
    """Run `simulate` at each price, on common random numbers and with one compilation.

    To vary parameters, give a list of queues, and one price for all or a list of as many prices. The two
    lists are paired, first with first, and not crossed.
    """
    queues = list(queue) if isinstance(queue, Sequence) else [queue]
    listed: Any = (
        prices if isinstance(prices, Sequence) or (not callable(prices) and np.ndim(prices)) else [prices]
    )
    count = whole("The number of prices", len(listed) if len(queues) == 1 else len(queues), 1, MOST_CASES)
    if len(listed) not in (1, count):
        raise ValueError(f"Give one price, or one for each of the {count} queues; got {len(listed)}.")
    checked = [as_price_or_function(price) for price in listed]
    options = _Options(customers, replications, estimator, warmup, workload, gradient, progress, wrt, within)
    prices = checked * (count // len(checked))
    rows = _reported(
        queues, prices, key, options, clock_of(time, horizon, warmup), objective, tolerance, quantiles
    )
    best = max(rows, key=lambda row: maximised(row).value)
    return Sweep(tuple(rows), best.price)._with_context([with_objective(own, objective) for own in queues])


class _Options(NamedTuple):
    """The arguments of `simulate` that `simulations` takes in the same order."""

    customers: int
    replications: int
    estimator: str | None
    warmup: int | None
    workload: ArrayLike
    gradient: bool
    progress: bool
    wrt: str | None
    within: float | None


def _reported(
    queues: list[Queue],
    prices: list[Price],
    key: Array,
    options: _Options,
    clock: Clock,
    objective: Objective,
    tolerance: float | None,
    quantiles: Any,
) -> list[Simulation]:
    """Returns the `simulations` with these options, and raises each of their distinct warnings once."""
    judged, shares = [with_objective(queue, objective) for queue in queues], checked_shares(quantiles)

    def run(customers: int, replications: int, shares: Sequence[float] = ()) -> list[Simulation]:
        sized = options._replace(customers=customers, replications=replications)
        return simulations(judged, prices, key, *sized, clock=clock, shares=shares)

    if tolerance is None:
        rows = run(options.customers, options.replications, shares)
    else:
        rows, size, doubts = until_precise(run, options.customers, options.replications, tolerance)
        rows = run(*size, shares) if shares else rows
        rows = [
            dataclasses.replace(row, warnings=row.warnings + doubts)._with_context(row._context)
            for row in rows
        ]
    if objective is not None:
        rows = [
            dataclasses.replace(row, objective=maximised(row))._with_context(row._context) for row in rows
        ]
    for message in dict.fromkeys(message for row in rows for message in row.warnings):
        warn(message)
    return rows


def simulations(
    queues: list[Queue],
    prices: list[Price],
    key: Array,
    customers: int = CUSTOMERS,
    replications: int = REPLICATIONS,
    estimator: str | None = None,
    warmup: int | None = None,
    workload: ArrayLike = 0.0,
    gradient: bool = True,
    progress: bool = True,
    wrt: str | None = None,
    within: float | None = None,
    *,
    is_patient: bool = True,
    clock: Clock = LONG_RUN,
    shares: Sequence[float] = (),
) -> list[Simulation]:
    """Returns a `Simulation` for each price, given one queue or one for each. Warnings are kept, not raised.

    A search, which only steers by most of its prices, is not patient with those at which few customers join.
    `shares` are those of the wait's quantiles, if any are wanted.
    """
    words = np.asarray(key_words(key))
    customers = whole("customers", customers, 1, MOST_CUSTOMERS)
    replications = whole("replications", replications, 1, MOST_REPLICATIONS)
    check_size(
        replications * sum(np.size(entries(p)) for p in prices), replications * len(prices) * customers
    )
    within = None if within is None else real("within", within, least=0)
    cases, variable = _vetted(queues, prices, wrt, gradient, clock)
    if estimator is not None:
        one_of("estimator", estimator, ESTIMATORS)
    if estimator == "conditional" and any(queue.servers > 1 for queue in queues):
        raise ValueError("The conditional estimator needs one server. Use the estimator 'paper'.")

    if estimator == "conditional" and any(map(sums_compensators, cases)):
        warn("estimator is ignored under a timetable or a horizon, whose figures come from the compensator.")
    if warmup is not None:
        warmup = whole("warmup", warmup, 0, MOST_CUSTOMERS - customers)

    request = Request(
        customers,
        replications,
        warmup,
        workload,
        within,
        variable,
        estimator == "conditional",
        is_patient,
        estimator in (None, "controlled"),
    )
    rows = []
    for i, run in enumerate(run_cases(cases, request, words, progress)):
        row, sums = summarise(run._replace(case=cases[i]), request, estimator, i % len(queues))
        if shares and row.mean_wait and run.sums:
            counted = float(np.sum(run.sums.customers))
            own = dataclasses.replace(request, controlled=row.estimator == "controlled")
            found, doubts = wait_quantiles(cases[i], own, words, list(shares), row.mean_wait.value, counted)
            row = dataclasses.replace(row, wait_quantiles=found, warnings=(*row.warnings, *doubts))
        rows.append(
            row._with_context(Origin(cases[i].queue, words, sums and sums.in_groups(), workload, clock.start))
        )
    return rows


def _vetted(
    queues: list[Queue], prices: list[Price], wrt: str | None, gradient: bool, clock: Clock
) -> tuple[list[Case], Variable | None]:
    """Returns a case for each price, and the variable of the gradient if one is wanted."""
    if wrt is not None and not gradient:
        raise ValueError("wrt asks for a gradient, and gradient=False (--no-gradient) for none. Drop one.")
    cases = []
    for i, queue in enumerate(queues):
        own = prices if len(queues) == 1 else prices[i : i + 1]
        vet(queue, own, clock.has_horizon)
        variable = variable_of(wrt, queue) if gradient else None
        try:
            room = room_for(queue, own, clock.horizon)  # one for all prices, so that they compile once
            cases += [vetted_case(queue, price, variable, clock, room) for price in own]
        except NoGradient as error:
            mend = "Or ask for the other figures alone, with gradient=False (--no-gradient)."
            raise NoGradient(f"{error} {mend}") from None
    return cases, variable
