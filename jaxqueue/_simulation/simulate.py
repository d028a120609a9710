"""`simulate` and `sweep`: long-run figures with standard errors."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqueue._defaults import CUSTOMERS, REPLICATIONS
from jaxqueue._errors import warn
from jaxqueue._estimate import Estimate, plain
from jaxqueue._model.curves import negligible
from jaxqueue._model.parameters import one_of, real, whole
from jaxqueue._model.price import Price, Tariff, as_price, describe, entries, for_users
from jaxqueue._model.probing import willing_rate
from jaxqueue._model.queue import Queue, mean_rate
from jaxqueue._model.variable import Variable, variable_of
from jaxqueue._model.vetting import Case, NoGradient, vet, vetted_case
from jaxqueue._numerics.uniforms import key_words
from jaxqueue._result import FIGURES
from jaxqueue._simulation import estimators
from jaxqueue._simulation.batches import Design, Sums, batch_sums
from jaxqueue._simulation.pure import starting_workload
from jaxqueue._simulation.scan import MOST_CUSTOMERS
from jaxqueue._simulation.simulation import Simulation, Sweep
from jaxqueue._simulation.warmup import settling_customers

MOST_CASES, MOST_REPLICATIONS = 10_000, 10**7
MOST_WORK = 10**13  # customers for each process: about a day on one core
MOST_SUMS = 2 * 10**7  # replications × prices × a tariff's entries: under 3 GB
_MOST_DEFAULT_WARMUP = 10**8
_WANTED_BATCHES = 64


def simulate(
    queue: Queue,
    price: ArrayLike | Tariff,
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
) -> Simulation:
    """Estimate the long-run figures at a price, and the gradient of profit, on every core and device.

    Args:
        customers: Joining customers counted in each replication.
        estimator: "paper" averages interarrival times. "conditional" averages their expectations, which
            vary far less; it needs one server that is neither rarely idle nor rarely busy, and is the
            default where that holds.
        warmup: Customers to simulate first and leave out; by default, enough for this queue to settle.
        workload: The work at the start: one number for every server, or one for each.
        gradient: False skips the gradient, and so admits joining functions that have none.
        progress: Whether a long run reports on standard error.
        wrt: Take the gradient in this and not in the price: "arrival_rate", "service.KEY", "joining.KEY",
            "costs.holding" or "costs.server", with KEY as in a scenario.
        within: The wait that `service_level` is about.
    """
    options = (customers, replications, estimator, warmup, workload, gradient, progress, wrt, within)
    return _simulate([queue], [as_price(price)], key, *options)[0]


def sweep(
    queue: Queue | Sequence[Queue],
    prices: ArrayLike | Sequence[float | Tariff],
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
) -> Sweep:
    """`simulate` at each price, on common random numbers and with one compilation.

    To vary parameters, give a list of queues, and one price for all or a list of as many prices. The two
    lists are paired, first with first, and not crossed.
    """
    queues = list(queue) if isinstance(queue, Sequence) else [queue]
    listed: Any = prices if isinstance(prices, Sequence) or np.ndim(prices) else [prices]
    count = whole("The number of prices", len(listed) if len(queues) == 1 else len(queues), 1, MOST_CASES)
    if len(listed) not in (1, count):
        raise ValueError(f"Give one price, or one for each of the {count} queues; got {len(listed)}.")
    checked = [as_price(price) for price in listed]
    options = (customers, replications, estimator, warmup, workload, gradient, progress, wrt, within)
    rows = _simulate(queues, checked * (count // len(checked)), key, *options)
    return Sweep(tuple(rows), max(rows, key=lambda row: row.profit.value).price)._with_context(queues)


def _simulate(
    queues: list[Queue],
    prices: list[Price],
    key: Array,
    customers: int,
    replications: int,
    estimator: str | None,
    warmup: int | None,
    workload: ArrayLike,
    gradient: bool,
    progress: bool,
    wrt: str | None,
    within: float | None,
) -> list[Simulation]:
    words = np.asarray(key_words(key))
    customers = whole("customers", customers, 1, MOST_CUSTOMERS)
    replications = whole("replications", replications, 1, MOST_REPLICATIONS)
    check_size(
        replications * sum(np.size(entries(p)) for p in prices), replications * len(prices) * customers
    )
    within = None if within is None else real("within", within, least=0)
    cases, variable = _vetted(queues, prices, wrt, gradient)
    if estimator is not None:
        one_of("estimator", estimator, estimators.ESTIMATORS)
    if estimator == "conditional" and any(queue.servers > 1 for queue in queues):
        raise ValueError("The conditional estimator needs one server. Use the estimator 'paper'.")

    settling = max(settling_customers(case.queue, case.price) for case in cases)
    if warmup is None:
        start = float(np.max(starting_workload(queues[0], workload)))
        warmup = (
            max(settling_customers(case.queue, case.price, start) for case in cases) if start else settling
        )
        if warmup > _MOST_DEFAULT_WARMUP:
            raise ValueError(
                f"This queue needs about {warmup:.0e} customers to settle. Use solve, a higher price, "
                "or a warmup of your own."
            )
    warmup = whole("warmup", warmup, 0, MOST_CUSTOMERS - customers)
    check_size(0, replications * len(prices) * (warmup + customers))
    # Few replications are cut into batches, each long enough to be nearly independent of the last.
    batches = int(np.clip(4 * customers // settling, 1, -(-_WANTED_BATCHES // replications)))
    design = Design(
        customers, replications, warmup, batches, workload, estimator != "paper", variable, within
    )

    open_cases = {i: case for i, case in enumerate(cases) if not is_closed(case.queue, case.price)}
    results = batch_sums(list(open_cases.values()), words, design, progress) if open_cases else []
    sums = dict(zip(open_cases, results, strict=True))
    rows = [
        _summarise(case, sums.get(i), design, estimator, i % len(queues))._with_context((case.queue, words))
        for i, case in enumerate(cases)
    ]
    for message in dict.fromkeys(message for row in rows for message in row.warnings):
        warn(message)
    return rows


def _vetted(
    queues: list[Queue], prices: list[Price], wrt: str | None, gradient: bool
) -> tuple[list[Case], Variable | None]:
    """A case for each price, and the variable of the gradient if one is wanted."""
    if wrt is not None and not gradient:
        raise ValueError("wrt asks for a gradient, and gradient=False (--no-gradient) for none. Drop one.")
    cases = []
    for i, queue in enumerate(queues):
        own = prices if len(queues) == 1 else prices[i : i + 1]
        vet(queue, own)
        variable = variable_of(wrt, queue) if gradient else None
        try:
            cases += [vetted_case(queue, price, variable) for price in own]
        except NoGradient as error:
            mend = "Or ask for the other figures alone, with gradient=False (--no-gradient)."
            raise NoGradient(f"{error} {mend}") from None
    return cases, variable


def check_size(kept: float, customers: float) -> None:
    """Refuse at once what would not fit in memory or would not end."""
    if kept > MOST_SUMS:
        raise ValueError(
            f"This would keep {kept:.3g} results in memory, and the limit is {MOST_SUMS:.0e}. "
            "Ask for fewer replications."
        )
    if customers > MOST_WORK * jax.process_count():
        raise ValueError(
            f"This would simulate {customers:.3g} customers, and the limit is {MOST_WORK:.0e} for each "
            "process. Ask for a shorter run or fewer replications."
        )


def is_closed(queue: Queue, price: Price) -> bool:
    return willing_rate(queue, price) < negligible() * mean_rate(queue)


def _summarise(
    case: Case, sums: Sums | None, design: Design, estimator: str | None, number: int
) -> Simulation:
    queue, price, *_ = case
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
    return Simulation(
        price=for_users(price),
        **{name: found.get(name) for name in FIGURES},  # type: ignore[arg-type]
        estimator=used,
        customers=design.customers,
        replications=design.replications,
        warmup=design.warmup,
        warnings=tuple(warnings),
        within=plain(design.within),
        wrt=(design.variable or Variable()).name,
        queue=number,
    )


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
    excess = (busy.value - 1 - 1e-3) > 6 * (busy.stderr or math.inf)
    if direction := estimators.drift(sums, design.replications) or excess:
        state = "filling" if direction > 0 else "draining"
        yield f"At {describe(price)} the queue was still {state}. Give it a longer warmup."
