"""How long each case is run: in customers, or under a timetable in whole cycles."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxqueue._model.description import description_of
from jaxqueue._model.joining.curves import negligible
from jaxqueue._model.joining.separability import is_separable
from jaxqueue._model.price import Price
from jaxqueue._model.queue import Queue, mean_rate
from jaxqueue._model.timetable import charged_while_open
from jaxqueue._model.variable import Variable
from jaxqueue._model.vetting import Case
from jaxqueue._simulation.periodic.kernel import cycle_sums, pace_on_host
from jaxqueue._simulation.periodic.schedule import length_for, periods_in
from jaxqueue._simulation.pure import starting_workload
from jaxqueue._simulation.steady.kernel import batch_sums
from jaxqueue._simulation.steady.scan import MOST_CUSTOMERS
from jaxqueue._simulation.sums import Design, Sums
from jaxqueue._simulation.warmup import settling_customers
from jaxqueue._tables.single import separated

MOST_WORK = 10**13  # customers for each process: about a day on one core
MOST_SUMS = 2 * 10**7  # replications × prices × a tariff's entries: under 3 GB
_MOST_DEFAULT_WARMUP, _MOST_STRETCHES = 10**8, 2**30
_WANTED_BATCHES = 64


class Run(NamedTuple):
    design: Design
    sums: Sums | None  # None if nobody joins


def run_customers(
    cases: Sequence[Case], words: np.ndarray, design: Design, warmup: int | None, progress: bool
) -> list[Run]:
    """All with one warm-up, so that they share their draws."""
    settling = max(settling_customers(case.queue, case.price) for case in cases)
    start = float(np.max(starting_workload(cases[0].queue, design.workload)))
    enough = max(settling_customers(case.queue, case.price, start) for case in cases) if start else settling
    if warmup is None:
        warmup = enough
        _require_settling(warmup, min(_MOST_DEFAULT_WARMUP, MOST_CUSTOMERS - design.customers))
    check_size(0, design.replications * len(cases) * (warmup + design.customers))
    batches = _batches(design, design.customers / settling)
    design = dataclasses.replace(design, warmup=warmup, batches=batches, settling=enough)
    open_cases = {i: case for i, case in enumerate(cases) if not is_closed(case.queue, case.price)}
    results = batch_sums(list(open_cases.values()), words, design, progress) if open_cases else []
    sums = dict(zip(open_cases, results, strict=True))
    return [Run(design, sums.get(i)) for i in range(len(cases))]


def run_cycles(
    cases: Sequence[Case], words: np.ndarray, design: Design, warmup: int | None, progress: bool
) -> list[Run]:
    """The draws belong to the cycles, so cases share them however many each has."""
    open_cases = {i: case for i, case in enumerate(cases) if not is_closed(case.queue, case.price)}
    paces, designs, work = [pace_on_host(case) for case in open_cases.values()], [], 0.0
    for case, pace in zip(open_cases.values(), paces, strict=True):
        periods, start = periods_in(case), float(np.max(starting_workload(case.queue, design.workload)))
        length = length_for(pace, periods, design.customers, warmup, start, design.patience)
        skipped, counted, settling, drained, is_short = map(float, length)
        remembered = float(pace.memory) / periods.cycle
        _require_settling(
            max(skipped * (warmup is None and skipped > 1), remembered) * pace.customers, _MOST_DEFAULT_WARMUP
        )
        if (skipped + counted + remembered) * int(pace.stretches) > _MOST_STRETCHES:
            raise ValueError(
                f"A replication may cover {_MOST_STRETCHES:.0e} periods. Ask for fewer customers."
            )
        work += design.replications * (skipped + counted) * max(float(pace.customers), pace.open_periods / 2)
        batches = min(_batches(design, counted / remembered / 4), int(counted))
        own = dataclasses.replace(design, customers=int(counted), warmup=int(skipped), batches=batches)
        backlog = math.ceil(min(drained, skipped + counted))
        designs.append(dataclasses.replace(own, settling=settling, drained=backlog, is_short=bool(is_short)))
    check_size(4 * design.replications * sum(len(periods_in(case)) for case in cases), work)
    quick = [_with_shared_table(case, design.variable) for case in open_cases.values()]
    results = cycle_sums(quick, paces, words, designs, progress) if open_cases else []
    runs = dict(zip(open_cases, map(Run, designs, results), strict=True))
    return [runs.get(i, Run(dataclasses.replace(design, customers=0), None)) for i in range(len(cases))]


def _with_shared_table(case: Case, variable: Variable | None) -> Case:
    """One fast table in place of one for each period, if H is separable and its shape stays as it is."""
    queue = case.queue
    if case.mesh is None or (variable and variable.section == "joining") or not is_separable(queue.joining):
        return case
    joining = separated(queue, charged_while_open(periods_in(case), queue.arrival_rate, case.price))[0]
    return Case(eqx.tree_at(lambda q: q.joining, queue, joining), case.price, None)


def _batches(design: Design, settlings: float) -> int:
    """Few replications are cut into batches, each long enough to be nearly independent of the last."""
    return int(np.clip(4 * settlings, 1, -(-_WANTED_BATCHES // design.replications)))


def _require_settling(customers: float, most: float) -> None:
    if not customers <= most:
        raise ValueError(
            f"This queue needs about {customers:.0e} customers to settle. Use solve, a higher price, "
            "or a warmup of your own."
        )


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
    return description_of(queue, price).willing_rate() < negligible() * mean_rate(queue)
