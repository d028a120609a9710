"""`simulate` and `sweep`: long-run figures with standard errors."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqueue._errors import warn
from jaxqueue._model.curves import negligible
from jaxqueue._model.parameters import one_of, whole
from jaxqueue._model.price import Price, Tariff, as_price, describe, entries, for_users
from jaxqueue._model.probing import at_zero
from jaxqueue._model.queue import Queue
from jaxqueue._model.vetting import vet_for_simulation
from jaxqueue._numerics.uniforms import key_words
from jaxqueue._simulation import estimators
from jaxqueue._simulation.batches import Case, Design, batch_sums
from jaxqueue._simulation.estimators import Estimate
from jaxqueue._simulation.pure import starting_workload
from jaxqueue._simulation.scan import MOST_CUSTOMERS
from jaxqueue._simulation.warmup import settling_customers
from jaxqueue._simulation.workers import Arrays

CUSTOMERS, REPLICATIONS = 20_000, 128
MOST_CASES, MOST_REPLICATIONS = 10_000, 10**7
MOST_WORK = 10**13  # customers for each process: about a day on one core
MOST_SUMS = 2 * 10**7  # replications × prices × a tariff's entries: under 3 GB
_MOST_DEFAULT_WARMUP = 10**8
_WANTED_BATCHES = 64
_MEND = " Or ask for the other figures alone, with gradient=False (--no-gradient)."


@dataclasses.dataclass(frozen=True)
class Simulation:
    """Long-run figures at one price. A figure that is undefined, or was not asked for, is None."""

    price: Any
    revenue: Estimate
    profit: Estimate
    gradient: Estimate | None
    """Of profit, in the price; under a tariff, in each of its prices."""
    throughput: Estimate
    joining_fraction: Estimate
    mean_wait: Estimate | None
    """Of those who join."""
    utilization: Estimate
    estimator: str
    customers: int
    replications: int
    warmup: int
    """Customers left out at the start of each replication."""
    warnings: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Sweep:
    rows: tuple[Simulation, ...]
    best_price: Any
    """The price of the row with the highest estimated profit."""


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
    """
    options = (customers, replications, estimator, warmup, workload, gradient, progress)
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
) -> Sweep:
    """`simulate` at each price, on common random numbers and with one compilation.

    To vary parameters, give a list of queues, with a price for each or one price for all.
    """
    queues = list(queue) if isinstance(queue, Sequence) else [queue]
    listed: Any = prices if isinstance(prices, Sequence) or np.ndim(prices) else [prices]
    count = whole("The number of prices", len(listed) if len(queues) == 1 else len(queues), 1, MOST_CASES)
    if len(listed) not in (1, count):
        raise ValueError(f"Give one price, or one for each of the {count} queues; got {len(listed)}.")
    checked = [as_price(price) for price in listed]
    options = (customers, replications, estimator, warmup, workload, gradient, progress)
    rows = _simulate(queues, checked * (count // len(checked)), key, *options)
    return Sweep(tuple(rows), max(rows, key=lambda row: row.profit.value).price)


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
) -> list[Simulation]:
    words = key_words(key)
    customers = whole("customers", customers, 1, MOST_CUSTOMERS)
    replications = whole("replications", replications, 1, MOST_REPLICATIONS)
    check_size(
        replications * sum(np.size(entries(p)) for p in prices), replications * len(prices) * customers
    )
    if len(queues) == 1:
        queues = [vet_for_simulation(queues[0], prices, gradient=gradient, mend=_MEND)] * len(prices)
    else:
        queues = [
            vet_for_simulation(q, [p], gradient=gradient, mend=_MEND)
            for q, p in zip(queues, prices, strict=True)
        ]
    cases = list(zip(queues, prices, strict=True))
    if estimator is not None:
        one_of("estimator", estimator, estimators.ESTIMATORS)
    if estimator == "conditional" and any(queue.servers > 1 for queue in queues):
        raise ValueError("The conditional estimator needs one server. Use the estimator 'paper'.")

    settling = max(settling_customers(*case) for case in cases)
    if warmup is None:
        backlog = max(np.sum(starting_workload(queue, workload)) / queue.service.mean for queue in queues)
        if (warmup := settling + 10 * int(backlog)) > _MOST_DEFAULT_WARMUP:
            raise ValueError(
                f"This queue needs about {warmup:.0e} customers to settle. Use solve, a higher price, "
                "or a warmup of your own."
            )
    warmup = whole("warmup", warmup, 0, MOST_CUSTOMERS - customers)
    check_size(0, replications * len(prices) * (warmup + customers))
    # Few replications are cut into batches, each long enough to be nearly independent of the last.
    batches = int(np.clip(4 * customers // settling, 1, -(-_WANTED_BATCHES // replications)))
    design = Design(customers, replications, warmup, batches, workload, estimator != "paper", gradient)

    open_cases = {i: case for i, case in enumerate(cases) if not is_closed(*case)}
    results = batch_sums(list(open_cases.values()), words, design, progress) if open_cases else []
    sums = dict(zip(open_cases, results, strict=True))
    rows = [_summarise(case, sums.get(i), design, estimator) for i, case in enumerate(cases)]
    for message in dict.fromkeys(message for row in rows for message in row.warnings):
        warn(message)
    return rows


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
    return bool(at_zero(queue.joining, price)[0] < negligible())


def _overload(queue: Queue, price: Price) -> float:
    """How much faster customers join an empty queue than they can be served."""
    return float(queue.arrival_rate * at_zero(queue.joining, price)[0] * queue.service.mean / queue.servers)


def _summarise(case: Case, sums: Arrays | None, design: Design, estimator: str | None) -> Simulation:
    queue, price = case
    warnings = []
    if sums is None:
        estimator, found = estimator or "paper", estimators.figures_without_customers(queue, price)
    else:
        if not all(np.all(np.isfinite(x)) for x in sums.values()):
            raise ValueError(
                f"At {describe(price)} the simulation is not finite. If H has no finite slope in p there, "
                "move the price or leave out the gradient (--no-gradient). Otherwise change the units."
            )
        applies = "idle_chance" in sums and estimators.is_idling_common(sums)
        if estimator == "conditional" and not applies:
            warnings.append(
                f"At {describe(price)} the server is too rarely idle, or too rarely busy, for the "
                "conditional estimator's standard errors to be trusted. Use the estimator 'paper'."
            )
        if math.isinf(queue.service.variance):
            warnings.append("Service times have infinite variance, so the standard errors are too small.")
        if _overload(queue, price) * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps > 1e-3:
            warnings.append("The queue is too overloaded for its waits to be accurate in this precision.")
        if design.replications * design.batches < 8:
            warnings.append("The run is too short for reliable standard errors. Ask for more replications.")
        estimator = estimator or ("conditional" if applies else "paper")
        found = estimators.figures(queue, price, sums, estimator)
        if (busy := found["utilization"]).stderr and busy.value > 1 + 1e-3 + 6 * busy.stderr:
            warnings.append(f"At {describe(price)} the queue was still filling. Give it a longer warmup.")
    if not design.gradient:
        found.pop("gradient", None)
    return Simulation(
        price=for_users(price),
        **{name: found.get(name) for name in estimators.FIGURES},  # type: ignore[arg-type]
        estimator=estimator,
        customers=design.customers,
        replications=design.replications,
        warmup=design.warmup,
        warnings=tuple(warnings),
    )
