"""What a simulation is asked for, how each case is then run, and what a kernel must provide to run it."""

import abc
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqueue._model.case import Case
from jaxqueue._model.description import description_of
from jaxqueue._model.joining.curves import negligible
from jaxqueue._model.line import Room, with_empty_places
from jaxqueue._model.parameters import Parameter, is_traced, real
from jaxqueue._model.price import Price
from jaxqueue._model.queue import Queue, mean_rate
from jaxqueue._model.variable import Variable
from jaxqueue._simulation.step import Path
from jaxqueue._simulation.sums import QueueConstants, RunSums, Totals

MOST_CUSTOMERS = 4 * 10**9  # in one replication, since a customer's number has 32 bits
MOST_WORK = 10**13  # customers for each process: about a day on one core
MOST_SUMS = 2 * 10**7  # replications × prices × a tariff's entries: under 3 GB
MOST_DEFAULT_WARMUP = 10**8
_WANTED_BATCHES = 64


@dataclasses.dataclass(frozen=True)
class Request:
    """What the caller wants of every case. The first five are as in `simulate`, already checked."""

    customers: int
    replications: int
    warmup: int | None = None
    workload: Any = 0.0
    within: Any = None
    variable: Variable | None = None
    """What the gradient is taken in, or None for no gradient."""
    conditional: bool = False
    """Whether to add up what the conditional estimator needs."""
    is_patient: bool = True
    """Whether to run through many empty periods to meet the customers, where they are rare."""
    controlled: bool = False
    """Whether to add up the control variates."""
    is_brief: bool = False
    """Whether the kernel will run for less time than optimising it would take. A timetable's heeds this."""


class Run(NamedTuple):
    """How one case is run. Its lengths are in customers, or in cycles if its kernel counts those."""

    case: Case
    length: int
    """The counted part of each replication, in customers or in cycles. It is 1 for a horizon."""
    warmup: int
    batches: int
    """The parts of each replication whose sums are kept apart, for the standard errors."""
    settling: float
    """The warm-up that would be enough, which is about ten relaxation times."""
    is_closed: bool
    """Whether nobody joins, so that there is nothing to simulate."""
    is_short: bool = False
    """Whether customers are so rare that the run holds fewer than were asked for."""
    plan: Any = None
    """Whatever else the kernel has worked out about the case."""
    sums: RunSums | None = None
    """What happened, once it has been run. It stays None if nobody joins."""

    def batch_sizes(self) -> np.ndarray:
        """Returns the length of each batch."""
        return np.diff(np.linspace(0, self.length, self.batches + 1).round().astype(int))


class CallResult(NamedTuple):
    """What one call of a compiled kernel adds to a batch. Arrays have a first axis of cases."""

    batch: int
    progress: float
    """The share of the whole run that the call covered."""
    totals: Totals
    d_totals: Totals | None
    by_period: Totals | None
    constants: QueueConstants
    d_constants: QueueConstants | None


class Simulator(abc.ABC):
    """A kernel, which moves the queues of one `Regime` forward, as the driver and `pure.py` see it."""

    counts_cycles: ClassVar[bool]
    """Whether a long run's length is in whole cycles, and so has figures for each period."""

    @abc.abstractmethod
    def planned(self, cases: Sequence[Case], request: Request) -> list[Run]:
        """Returns how each case is to be run. Refuses a request that would not fit or end."""

    def bundles(self, runs: Sequence[Run], lanes: int) -> list[tuple[int, ...]]:
        """Returns the indices of the runs that are to share each call, if each has this many lanes."""
        return [(index,) for index in range(len(runs))]

    @abc.abstractmethod
    def inputs(self, bundle: Sequence[Run], request: Request) -> Any:
        """Returns what all groups of replications of these runs need, such as a table of H."""

    @abc.abstractmethod
    def calls(
        self,
        bundle: Sequence[Run],
        inputs: Any,
        request: Request,
        words: np.ndarray,
        replications: np.ndarray,
    ) -> Iterator[CallResult]:
        """Simulates these replications from the key's `words`, in calls of about a tenth of a second."""

    @abc.abstractmethod
    def one_path(
        self,
        case: Case,
        words: Array,
        workload: Array,
        within: Array | None,
        customers: int,
        warmup: int | None,
    ) -> tuple[Totals, QueueConstants, Array]:
        """Returns one replication's mean totals, the constants, and whether nobody joins. It is pure."""

    @abc.abstractmethod
    def replayed(
        self, case: Case, workload: Array, exponentials: Array, services: Array
    ) -> tuple[Path, Array]:
        """Returns the path from given draws and whether nobody joins, as a pure function."""


def starting_workload(queue: Queue, workload: ArrayLike, room: Room | None = None) -> Parameter:
    """Returns each server's work at the start, the least first, from one number for all or one for each."""
    start = real("workload", workload, least=0, ndim=min(np.ndim(workload), 1))
    if start.size not in (1, queue.servers):
        raise ValueError(f"workload must be one number, or one for each of {queue.servers} servers.")
    numpy = jnp if is_traced(start) else np
    return with_empty_places(numpy.sort(numpy.broadcast_to(start, (queue.servers,))), room)


def in_lanes(case: Case, request: Request, lanes: int) -> np.ndarray:
    """Returns the workload at the start, with a column for each lane."""
    return np.repeat(starting_workload(case.queue, request.workload, case.room)[:, None], lanes, axis=1)


def is_closed(queue: Queue, price: Price) -> bool:
    """Returns whether nobody joins at this price, even with no wait."""
    return description_of(queue, price).willing_rate() < negligible() * mean_rate(queue)


def batch_count(replications: int, settlings: float) -> int:
    """Returns how many batches to cut a replication into, if it lasts this many settling times.

    A standard error needs many independent sums. So few replications are cut into batches, each long enough
    to be nearly independent of the last: the method of batch means.
    """
    return int(np.clip(4 * settlings, 1, -(-_WANTED_BATCHES // replications)))


def require_settling(customers: float, most: float = MOST_DEFAULT_WARMUP) -> None:
    """Refuses a queue that needs more customers to settle than a default warm-up may have."""
    if not customers <= most:
        raise ValueError(
            f"This queue needs about {customers:.0e} customers to settle. Use solve, a higher price, "
            "or a warmup of your own."
        )


def require_horizon_fits(customers: float) -> None:
    """Refuses a horizon that holds about so many customers, if that is more than a replication may have."""
    if not customers <= MOST_CUSTOMERS:
        raise ValueError(
            f"The horizon is as much work as {customers:.0e} customers, and a replication may have "
            f"{MOST_CUSTOMERS:.0e}. Shorten it, or leave it out for the long-run figures."
        )


def check_size(kept: float, customers: float) -> None:
    """Refuses a run that would keep too many results in memory, or simulate too many customers to end."""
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
