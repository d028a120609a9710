"""How many customers a queue needs to forget how it started."""

from typing import Any

import numpy as np

from jaxqueue._model.price import Price, quoted
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue

BACKLOGS = np.append(0, 2.0 ** np.arange(-4, 40, 0.125))  # the wait, in customers


def wander(load: Any, noise: Any, numpy: Any = np) -> tuple[Any, Any]:
    """Returns the mean and the variance of a diffusion that approximates the backlog, in customers.

    `load` is the joining rate over the capacity at each of `BACKLOGS`, and `noise` is E[S²] / E[S]². The
    density is proportional to exp(2·∫(load - 1) / noise). Its mean tells how far an empty queue has to fill,
    and its variance how slowly it then wanders. Pass `jax.numpy` as `numpy` to trace this.
    """
    backlogs = numpy.array(BACKLOGS.tolist())  # a trace would reuse the array's conversion to a precision
    widths = numpy.diff(backlogs)
    exponent = numpy.cumsum(numpy.append(0, (load[1:] + load[:-1] - 2) * widths)) / noise
    weights = numpy.exp(exponent - exponent.max()) * np.gradient(BACKLOGS)
    weights /= weights.sum()
    centre = weights @ backlogs
    peak = numpy.minimum(numpy.argmax(exponent), widths.size - 1)
    fall = (load[peak - 1] - load[peak + 1]) / (widths[peak - 1] + widths[peak])
    narrow = numpy.minimum(noise / 2 / numpy.where(fall > 0, fall, 1), widths[peak] ** 2)  # for the grid
    return centre, numpy.maximum(weights @ (backlogs - centre) ** 2, narrow * ((peak > 0) & (fall > 0)))


def settling_customers(queue: Queue, price: Price, workload: float = 0.0) -> int:
    """Returns a warm-up for a queue at a constant rate, in customers.

    It is the time that `workload` takes to drain, and then about ten relaxation times of the diffusion in
    `wander`.
    """
    mean = float(queue.service.mean)
    noise = 1 + min(queue.service.variance / mean**2, 100)
    unit = mean / queue.servers
    waits = BACKLOGS * unit
    load = probe(queue.joining, quoted(price, waits), waits).values * float(queue.arrival_rate) * unit
    centre, spread = wander(load, noise)
    relaxing = 10 * centre + 40 * spread / noise + (50 + 10 * queue.servers) * noise

    # From far above, the backlog falls at the rate 1 - load. Allow for the mean time and six deviations.
    backlog = workload * queue.servers / mean
    crossed = np.diff(np.clip(BACKLOGS, min(centre + 2 * np.sqrt(spread), backlog), backlog))
    speed = np.maximum(1 - np.maximum(load[1:], load[:-1]), 1e-4)
    draining = np.sum(crossed / speed) + 6 * np.sqrt(noise * np.sum(crossed / speed**3))
    return int(np.ceil(relaxing / 100) * 100 + max(draining, 10 * backlog))
