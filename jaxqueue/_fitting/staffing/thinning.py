"""A plain simulation of many fitted queues at once in NumPy, in which every willing customer tosses a coin.

The library's kernels are far faster for each customer, but each number of servers would take 3 to 15 s to
compile, for a run that takes a third of a second here. No gradient is needed, so the coins do no harm.
"""

from typing import NamedTuple

import numpy as np

from jaxqueue._fitting.cycle import PeriodPattern
from jaxqueue._fitting.demand.model import JoiningForm
from jaxqueue._logs.log import Floats


class Variants(NamedTuple):
    """Queues that differ a little in their demand and services, as arrays that end in the axes (2, pairs).

    The two queues of a pair share their random numbers, and so do their runs with other numbers of servers.
    """

    form: JoiningForm
    points: Floats
    """The parameters of demand, along the first axis."""
    periods: PeriodPattern
    price: float
    times: Floats
    """The service times to draw from. A queue raises each to its `power`, and multiplies by its `scale`."""
    scale: Floats
    power: Floats
    room: int
    """The most customers in the system who are kept track of, or 0 if their number does not matter."""


class Rates(NamedTuple):
    """Rates per unit time of the whole cycle, as arrays of shape (halves of the run, servers, 2, pairs)."""

    willing: Floats
    """Of customers who would join with no wait."""
    joining: Floats
    waiting: Floats
    """The sum of the waits of those who join. It is NaN if the run outgrew its room, or H rose with it."""


@np.errstate(all="ignore")
def run(variants: Variants, servers: list[int], customers: int, random: np.random.Generator) -> Rates:
    """Simulates each queue with each number of `servers`, for so many willing `customers` after a warm-up.

    The sums are of each customer's chance of joining, which varies less than the coin that decides it.
    """
    form, periods, pairs = variants.form, variants.periods, variants.scale.shape[-1]
    chance, shape = form.on_host(variants.points), (len(servers), 2, pairs)
    at_once = chance(variants.price, 0.0, 0) * np.ones((2, pairs))

    # All queues thin one stream of customers, which has the highest of their rates in each period.
    shares = np.apply_along_axis(periods.shares, 0, variants.points[form.size :])
    rates = (np.exp(variants.points[0]) * at_once * shares)[periods.levels]
    highest = rates.max(axis=(1, 2))
    kept = np.moveaxis(rates / np.maximum(highest, 1e-300)[:, None, None], 1, 0)  # (2, periods, pairs)
    before = np.append(0, np.cumsum(highest * periods.lengths))  # the customers before each period
    clock = before[-1] * (np.arange(pairs) + random.random(pairs)) / pairs  # in customers, from any phase

    rows, lanes = np.arange(np.prod(shape)), np.arange(pairs)
    absent = np.where(np.arange(max(servers)) < np.array(servers)[:, None], 0, np.inf)
    free = np.repeat(absent, 2 * pairs, axis=0)  # when each server falls free
    leaving = np.zeros((len(rows), variants.room))  # when each customer in the system leaves
    sums, is_sound = np.zeros((3, 2, *shape)), np.ones(shape, bool)
    for step in range(-customers // 2, customers):
        clock += random.standard_exponential(pairs)
        cycles, within = np.divmod(clock, before[-1])
        period = np.searchsorted(before, within, "right") - 1
        time = cycles * periods.cycle + periods.starts[period] + (within - before[period]) / highest[period]

        server = free.argmin(axis=1)
        wait = np.maximum(free[rows, server].reshape(shape) - time, 0)
        count = (leaving.reshape(*shape, -1) > time[:, None]).sum(axis=-1) if variants.room else 0
        patient = chance(variants.price, wait, count) / at_once * (form.has_waiting_room | (wait == 0))
        patient = np.maximum(patient, 0) * (count < (form.places or np.inf))
        is_sound &= (patient < 1.05) & ((count < (variants.room or np.inf)) | (patient < 1e-3))
        willing = kept[:, period, lanes]
        joining = willing * np.minimum(patient, 1)
        if step >= 0:
            for total, term in zip(sums, (willing, joining, joining * wait), strict=True):
                total[2 * step // customers] += term

        service = variants.scale * random.choice(variants.times, pairs) ** variants.power
        joined = np.flatnonzero(random.random(pairs) < joining)
        free[joined, server[joined]] = ends = (time + wait + service).ravel()[joined]
        if variants.room:
            leaving[joined, leaving.argmin(axis=1)[joined]] = ends
    sums[2][:, ~is_sound] = np.nan
    return Rates(*sums * before[-1] / periods.cycle / (customers / 2))
