"""What one server more or fewer would change in the fitted queue, with errors.

The errors come from the same simulation as the values. Each pair of its queues moves the estimates in a
random direction and in the opposite one, and the figures' slopes are found by regression on those directions.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxqueue._estimate import Estimate
from jaxqueue._fitting.demand.estimate import DemandEstimate
from jaxqueue._fitting.observed.service import service_errors
from jaxqueue._fitting.staffing.thinning import Rates, Variants, run
from jaxqueue._logs.log import Floats

MOST_SERVERS = 300  # beyond which the simulation is slow, and one server changes little

_STEP = 0.5  # standard errors by which the estimates are moved
_WORK = 6e6  # pairs times customers times servers, counting 10 servers for each step's own work
_LONGER = 8  # times as many customers for a second run, if the waits are still growing


@dataclasses.dataclass(frozen=True)
class StaffingRow:
    """The fitted queue's figures with so many servers, at the latest price and the latest level of demand.

    A figure is None if the queue does not settle, as when these servers cannot keep up.

    Attributes:
        servers: The number of servers.
        throughput: Customers who join per unit time: of the whole cycle if the fit has a timetable, and
            otherwise while open.
        mean_wait: Of those who join.
        abandonment: Of those who would join with no wait, the share who are put off or find no room.
        throughput_change: The throughput less that with the log's own servers, whose error is much smaller.
    """

    servers: int
    throughput: Estimate | None = None
    mean_wait: Estimate | None = None
    abandonment: Estimate | None = None
    throughput_change: Estimate | None = None


class LoggedQueue(NamedTuple):
    """What the log shows of its queue, besides the demand."""

    servers: int
    busy_times: Floats
    """The times for which its customers took up a server."""
    most_present: int
    mean_wait: float | None
    """The mean wait, if the price and the level of demand stayed the same so that the fit should match it."""


def staffing_rows(
    demand: DemandEstimate, seen: LoggedQueue, seed: int, *, while_open: bool
) -> tuple[StaffingRow, ...] | None:
    """Returns rows for one server fewer if that leaves any, the same number and one more.

    It returns None if, with the log's own servers, the fitted queue does not settle or has other waits than
    the log, as when a rush was too brief to be fitted. `while_open` says that the throughput is per unit of
    open time, and not of the whole cycle.
    """
    servers, times, most_present, mean_wait = seen
    numbers = [number for number in (servers - 1, servers, servers + 1) if number]
    form, periods, random = demand.model.form, demand.gaps.periods, np.random.default_rng(seed)
    room = form.places or (2 * most_present + 16 if form.reads_count else 0)
    axes, customers = demand.uncertainty.identified_axes(), 800 + 30 * servers
    for length in (customers, _LONGER * customers):
        pairs = max(int(_WORK / length / (10 + servers + room)), 2 * len(axes) + 48)
        directions = np.clip(random.standard_normal((len(axes) + 2, pairs)), -3, 3)
        rates = run(_variants(demand, times, axes, directions, room), numbers, length, random)
        if (has_settled := _has_settled(rates)).all():
            break
    if not has_settled[own := numbers.index(servers)]:
        return None

    willing, joining, waiting = (x.mean(axis=0) for x in rates)
    per = periods.cycle / periods.lengths[periods.is_open].sum() if while_open else 1

    def estimate(above: Floats, below: Floats | float = 1.0) -> Estimate:
        return _ratio(above, below * np.ones_like(above), directions)

    # A wait far shorter than a service may be a delay in noting the start, and is too short to matter.
    wait = estimate(waiting[own], joining[own])
    slack = 3 * wait.stderr + 0.15 * wait.value + 0.05 * times.mean() / servers
    if form.has_waiting_room and mean_wait is not None and abs(mean_wait - wait.value) > slack:
        return None
    return tuple(
        StaffingRow(
            number,
            estimate(per * joining[row]),
            estimate(waiting[row], joining[row]),
            estimate(willing[row] - joining[row], willing[row]),
            estimate(per * (joining[row] - joining[own])),
        )
        if has_settled[row]
        else StaffingRow(number)
        for row, number in enumerate(numbers)
    )


def _variants(demand: DemandEstimate, times: Floats, axes: Floats, directions: Floats, room: int) -> Variants:
    """Returns the queues that lie `_STEP` standard errors either way along each of the `directions`.

    A direction is a column with an entry for each of the `axes`, and two for the services' mean and spread.
    """
    moves = _STEP * directions[:, None] * np.array([[1], [-1]])
    points = demand.point[:, None, None] + np.tensordot(axes.T, moves[:-2], 1)
    points = np.maximum(points, demand.model.least[:, None, None])
    longer, power = np.exp(np.tensordot(service_errors(times).T, moves[-2:], 1))
    relative = times[:: len(times) // 100_000 + 1] / times.mean()
    powers = np.linspace(power.min(), power.max(), 9)
    scale = longer * times.mean() / np.interp(power, powers, [np.mean(relative**x) for x in powers])
    gaps = demand.gaps
    return Variants(demand.model.form, points, gaps.periods, gaps.price[-1], relative, scale, power, room)


def _has_settled(rates: Rates) -> np.ndarray:
    """Returns, for each number of servers, whether the waits were no longer in the run's second half."""
    first, second = rates.waiting.mean(axis=2)
    growth = second - first
    noise = growth.std(axis=1) / np.sqrt(growth.shape[1])
    return growth.mean(axis=1) <= np.maximum(3.5 * noise, 0.02 * first.mean(axis=1))


def _ratio(above: Floats, below: Floats, directions: Floats) -> Estimate:
    """Returns the ratio of two means over all queues, with the error due to the log and to the simulation."""
    value = above.mean() / below.mean()
    forth, back = (above - value * below) / below.mean()
    (size, pairs), changes = directions.shape, (forth - back) / (2 * _STEP)
    slopes = np.linalg.lstsq(directions.T, changes, rcond=None)[0]
    noise = np.sum((changes - slopes @ directions) ** 2) / (pairs - size)  # which inflates the slopes
    of_log = max(slopes @ slopes - noise * np.trace(np.linalg.inv(directions @ directions.T)), 0)
    return Estimate(float(value), float(np.sqrt(of_log + np.var((forth + back) / 2) / pairs)))
