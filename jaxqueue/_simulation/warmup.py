"""How long a queue takes to forget how it started, from a diffusion that approximates its backlog."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._model.description import description_of
from jaxqueue._model.line import chances_in_line, typical_counts
from jaxqueue._model.price import Price
from jaxqueue._model.queue import Queue

BACKLOGS = np.append(0, 2.0 ** np.arange(-4, 40, 0.125))  # the wait, in customers
_TAIL = 1 / (1 + np.exp(np.linspace(-12, 12, 193)))  # probabilities at which the service law is sampled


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
    load = description_of(queue, price).chances(waits)[0] * float(queue.arrival_rate) * unit
    centre, spread = wander(load, noise)
    relaxing = 10 * centre + 40 * spread / noise + (50 + 10 * queue.servers) * noise

    # From far above, the backlog falls at the rate 1 - load. Allow for the mean time and six deviations.
    backlog = workload * queue.servers / mean
    crossed = np.diff(np.clip(BACKLOGS, min(centre + 2 * np.sqrt(spread), backlog), backlog))
    speed = np.maximum(1 - np.maximum(load[1:], load[:-1]), 1e-4)
    draining = np.sum(crossed / speed) + 6 * np.sqrt(noise * np.sum(crossed / speed**3))
    return int(np.ceil(relaxing / 100) * 100 + max(draining, 10 * backlog))


def loads_by_backlog(queue: Queue, price: Price, rate: Any) -> Array:
    """Returns the rate of joining over the servers' capacity at each of `BACKLOGS`, in JAX."""
    unit = queue.service.mean / queue.servers
    waits = BACKLOGS.copy() * unit
    chances = chances_in_line(
        queue.joining, price, waits, typical_counts(BACKLOGS, queue.servers, queue.servers)
    )
    return jnp.where(chances > 0, chances, 0) * (rate * unit)


def service_noise(queue: Queue) -> Array:
    """Returns roughly E[S²] / E[S]² in JAX, from the quantiles of the service law."""
    squares = (queue.service.sampler()(jnp.asarray(_TAIL.copy())) / queue.service.mean) ** 2
    return jnp.clip(jnp.average(squares, weights=_TAIL * (1 - _TAIL)), 1, 100)


def forgetting_time(queue: Queue, load: Array, noise: Array) -> Array:
    """Returns the time in which a queue with these loads forgets all but a hundredth of a disturbance."""
    centre, spread = wander(load, noise, jnp)
    return (4 * centre + 16 * spread / noise + 3 * queue.servers * noise) * (
        queue.service.mean / queue.servers
    )


def draining_time(final_load: Array) -> Array:
    """Returns ample time to settle for each unit of starting work, given the load that no wait deters."""
    return 10 / jnp.maximum(1 - final_load, 1e-4)
