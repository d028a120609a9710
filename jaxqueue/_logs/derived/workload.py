"""The wait that was on offer (the virtual waiting time), rebuilt from the customers who were served."""

import heapq

import numpy as np

from jaxqueue._logs.log import Floats


def quoted_after(arrival: Floats, service: Floats, servers: int, wait: Floats | None = None) -> Floats:
    """Returns the wait on offer just after each customer joined, by the Kiefer–Wolfowitz recursion.

    The queue starts empty and is first come first served. Given the recorded `wait`s, each service starts
    when it really did, so that errors do not add up.
    """
    arrival = arrival - arrival[0]
    ready = arrival if wait is None else arrival + np.maximum(wait, 0)
    if servers == 1 and wait is not None:
        return ready + service - arrival
    free, soonest = [0.0] * servers, np.empty(len(arrival))
    for row, (time, length) in enumerate(zip(ready.tolist(), service.tolist(), strict=True)):
        heapq.heapreplace(free, (max(time, free[0]) if wait is None else time) + length)
        soonest[row] = free[0]
    return np.maximum(soonest, ready) - arrival


def waits_from(arrival: Floats, quoted: Floats) -> Floats:
    """Returns each customer's wait: what was left of the one `quoted` after the customer before."""
    return np.append(0.0, np.maximum(quoted[:-1] - np.diff(arrival), 0))


def counts_found(arrivals: np.ndarray, departures: np.ndarray) -> np.ndarray:
    """Returns how many each customer found in the system. The arrivals must be in order."""
    earlier = np.arange(arrivals.size)
    return earlier - np.minimum(np.searchsorted(np.sort(departures), arrivals, side="right"), earlier)
