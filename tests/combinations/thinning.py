"""A plain simulation by thinning, in NumPy. It imports nothing of jaxqueue, and uses none of its methods.

Every potential customer is drawn, looks at the price, the wait and the line, and tosses a coin.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class World(NamedTuple):
    rate: Callable  # of the time
    top_rate: float  # which it never exceeds
    price: Callable  # of the time, the wait and the number in the system
    joins: Callable  # the chance, from the price, the wait and that number
    services: Callable  # from a generator and a count
    mean_service: float
    servers: int
    holding_cost: float
    server_cost: float
    reward: Callable | None = None  # that a customer who joins brings, from the price and the wait
    surplus: Callable | None = None  # that a potential customer has on average, if the objective is welfare
    places: int = 0  # the departures to keep, if anyone counts them


def thin(
    world, *, lanes, workload=0.0, within=0.0, start=0.0, end=np.inf, customers=np.inf, seed=0, clock=0.0
):
    """Each lane's sums from the time `start` until `end`, or until so many `customers` have joined.

    Worlds with the same `top_rate` get the same draws from the same seed. `clock` is what the clock shows at
    the time 0.
    """
    rng, service_rng = np.random.default_rng(seed), np.random.default_rng(seed + 1)
    now, free_at, lane = np.zeros(lanes), np.full((lanes, world.servers), float(workload)), np.arange(lanes)
    sums = {
        name: np.zeros(lanes)
        for name in ("came", "willing", "joined", "prompt", "paid", "waited", "won", "late")
    }
    shifts, ends = np.zeros(lanes), np.full(lanes, float(end))  # shifts: the work given to the servers
    leave_at = np.pad(free_at, ((0, 0), (0, world.places))) if world.places else np.zeros((lanes, 1))
    while (is_going := now < ends).any():
        now = now + rng.exponential(1 / world.top_rate, lanes)
        coin, service = rng.random(lanes) * world.top_rate, world.services(service_rng, lanes)
        first = free_at.argmin(axis=1)
        wait = np.maximum(free_at[lane, first] - now, 0)
        count, none = np.sum(leave_at > now[:, None], axis=1), 0 * wait
        rate, price = (
            world.rate(clock + now) * (is_going & (now < ends)),
            world.price(clock + now, wait, count),
        )
        joins, counts = coin < rate * world.joins(price, wait, count), now >= start
        sums["came"] += counts & (coin < rate)
        sums["willing"] += counts & (
            coin < rate * world.joins(world.price(clock + now, none, none), none, none)
        )
        for name, x in (("joined", 1), ("prompt", wait <= within), ("paid", price), ("waited", wait)):
            sums[name] += (joins & counts) * x
        if world.reward:
            sums["won"] += (joins & counts) * world.reward(price, wait)
        if world.surplus:
            sums["won"] += (counts & (coin < rate)) * world.surplus(price, wait, count)
        sums["late"] += (joins & counts) * np.maximum(now + wait - end, 0) * (start == 0)
        if world.places:
            free = leave_at.argmin(axis=1)
            assert not np.any(joins & (leave_at[lane, free] > now))
            leave_at[lane, free] = np.where(joins, now + wait + service, leave_at[lane, free])
        shifts += joins * (np.maximum(now + wait + service, start) - np.maximum(now + wait, start))
        free_at[lane, first] = np.where(joins, now + wait + service, free_at[lane, first])
        ends = np.where(joins & (sums["joined"] >= customers), now, ends)
    undone = np.maximum(free_at - ends[:, None], 0).sum(axis=1)
    sums["busy"] = (shifts + world.servers * max(workload - start, 0) - undone) / world.servers
    sums["time"] = ends - start
    costs = world.holding_cost * (sums["waited"] + sums["joined"] * world.mean_service)
    sums["earned"] = sums["paid"] - costs - world.server_cost * world.servers * sums["time"]
    sums["won"] += 0 if world.reward else sums["earned"]
    sums["waiting"] = sums["waited"] - sums["late"]
    sums["left"] = sums["willing"] - sums["joined"]
    return sums


RATIOS = {
    "revenue": ("paid", "time"),
    "profit": ("earned", "time"),
    "objective": ("won", "time"),
    "throughput": ("joined", "time"),
    "joining_fraction": ("joined", "came"),
    "mean_wait": ("waited", "joined"),
    "mean_waiting": ("waiting", "time"),
    "utilization": ("busy", "time"),
    "abandonment": ("left", "willing"),
    "service_level": ("prompt", "willing"),
}


def pooled(sums, figure):
    """A term for each lane. Their mean is the figure of all lanes together, and their spread its error."""
    above, below = (sums[name] for name in RATIOS[figure])
    ratio = above.sum() / below.sum()
    return ratio + (above - ratio * below) / below.mean()


def by_lane(sums, figure):
    """The figure of each lane's own path."""
    above, below = (sums[name] for name in RATIOS[figure])
    return above / below
