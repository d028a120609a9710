"""The sums that a simulation adds up, from which every figure and its standard error follow."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqueue._model.queue import Queue
from jaxqueue._model.reward import RewardQueue

GROUPS = 16  # into which a result keeps its run's sums, for a jackknife of whatever is computed from it


class Totals(NamedTuple):
    """What happened along a path, added up. A sum that is not needed is None, and costs nothing."""

    time: Array
    wait: Array
    """The waits of those who joined."""
    payment: Array | None = None
    """What they paid. It is None if all pay the same, or if there are `tabulated_payment`."""
    idle_chance: Array | None = None
    """Each customer's chance of finding the server idle, for the conditional estimator."""
    prompt_chance: Array | None = None
    """Each customer's chance of waiting at most `within`, for the service level."""
    trend: Array | None = None
    """Each wait times its customer's distance from the middle of the run, which shows whether waits drift."""
    deterred: Array | None = None
    """The integral of 1 - H(wait) / H(0) over time. It is the compensator of those whom the wait put off."""
    busy: Array | None = None
    """The time for which servers were busy, summed over the servers."""
    watched: Array | None = None
    """The time over which `busy` was measured, if that is not `time`."""
    joined: Array | None = None
    """The customers who joined, if the run's length is not counted in customers."""
    work: Array | None = None
    """The work that the servers have left at the end, less that at the start, if the run has `joined`."""
    tabulated_payment: Array | None = None
    """The compensator of the payments, where they come from a table."""
    reward: Array | None = None
    """The compensator of the objective's reward."""
    expected: Array | None = None
    """The customers' compensator, which divides `tabulated_payment` and `reward` if there is no `joined`."""
    overflow: Array | None = None
    """The customers who joined a full `Room`, and so pushed a departure out of the state."""
    overhang: Array | None = None
    """The part of `wait` that falls after the horizon."""
    controls: Any = None
    """The control variates of `controls.py`, along a first axis, or in a `RunSums` the second."""


class QueueConstants(NamedTuple):
    """The numbers of the model that turn `Totals` into figures."""

    arrival_rate: Any
    empty_gap: Any
    """The mean time between customers who would join if they did not have to wait."""
    service: Any
    """The mean service time."""
    price: Any
    """What every customer pays, or None if they pay different prices."""
    holding_cost: Any
    server_cost: Any
    bears_costs: Any = None
    """1 if those costs count against the objective's reward, 0 if not, and None if there is no reward."""


def queue_constants(queue: Queue, arrival_rate: Any, empty_gap: Any, price: Any) -> QueueConstants:
    """Returns the numbers that turn `Totals` into figures.

    `empty_gap` is the mean time until someone joins an empty queue. `price` is None unless all pay the same.
    """
    bears_costs = float(queue.bears_costs) if isinstance(queue, RewardQueue) else None
    costs = (queue.holding_cost, queue.server_cost, bears_costs)
    return QueueConstants(arrival_rate, empty_gap, queue.service.mean, price, *costs)


class RunSums(NamedTuple):
    """The sums of one case's run, in NumPy, with a row for each batch of each replication.

    Fields that start with `d_` are derivatives in the variable. They are None without a gradient, and have a
    last axis if the variable has several numbers.
    """

    lengths: np.ndarray
    """How many customers or cycles each batch had."""
    totals: Any
    d_totals: Totals | None
    constants: QueueConstants
    d_constants: QueueConstants | None
    by_period: Any = None
    """The `Totals` with a last axis of periods, if the run counts cycles."""

    @property
    def customers(self) -> np.ndarray:
        """How many customers joined in each batch."""
        return self.lengths if self.totals.joined is None else self.totals.joined

    def without_controls(self) -> "RunSums":
        """Returns the sums of the figures alone."""
        totals, d_totals, by_period = (
            part and part._replace(controls=None) for part in (self.totals, self.d_totals, self.by_period)
        )
        return self._replace(totals=totals, d_totals=d_totals, by_period=by_period)

    def in_groups(self) -> "RunSums":
        """Returns the sums with consecutive batches added up into `GROUPS` rows, few enough to keep."""
        return self._with_rows(lambda x: np.stack([part.sum(axis=0) for part in np.array_split(x, GROUPS)]))

    def without(self, row: int) -> "RunSums":
        """Returns the sums of all rows but one, added up into a single row."""
        return self._with_rows(lambda x: x.sum(axis=0, keepdims=True) - x[row])

    def _with_rows(self, function: Any) -> "RunSums":
        lengths, totals, d_totals = jax.tree.map(function, (self.lengths, self.totals, self.d_totals))
        return RunSums(lengths, totals, d_totals, self.constants, self.d_constants)
