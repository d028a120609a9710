"""One joining customer: the paper's inverse CDF, then Lindley's recursion.

Everything that moves a queue forward, simulated or replayed from a log, goes through `step`. No
derivative of it is written anywhere but in the code that checks autodiff.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqueue._model.joining.curves import Curve, RewardCurve
from jaxqueue._model.service.law import Sampler
from jaxqueue._numerics.cpu import stored
from jaxqueue._numerics.elementary import exp, log
from jaxqueue._numerics.uniforms import uniform_pair


class Demand(NamedTuple):
    """How customers join at one price."""

    curve: Curve
    empty_gap: Array  # 1 / (Λ·H(p, 0)), the mean time until someone joins an empty queue
    rewards: dict[str, RewardCurve] | None = None  # by the names of their totals


class Path(NamedTuple):
    """A joining customer or, with a leading axis, a run of them."""

    interarrival: Array
    """The time since the last customer joined, the paper's A."""
    wait: Array
    """The wait before service, as quoted on arrival."""
    workload: Array
    """Each server's work just after the customer joined, the least first."""


def demand_at(curve: Curve, arrival_rate: ArrayLike, rewards: dict[str, RewardCurve] | None = None) -> Demand:
    """Returns the demand for this curve and rate. It means nothing if `curve.closed`: nobody joins."""
    return Demand(curve, curve.empty_gap(arrival_rate), rewards)


def draws(words: Array, sampler: Sampler, replications: Array, customers: Array) -> tuple[Array, Array]:
    """Returns the unit exponentials and the service times of these customers, each (customers, replications).

    A draw depends only on the key's `words` and on those two numbers, and not on how the work is divided.
    """
    arrival, service = uniform_pair(words, replications, customers[:, None])
    return -log(arrival), sampler(service)


def step(demand: Demand, workload: Array, exponential: Array, service: Array) -> Path:
    """Returns the next customer to join, from a unit exponential -log(1 - ζ) and their service time.

    While the quoted wait drains, potential customers use up the exponential at the rate Λ·H. Either it runs
    out at some wait, or the wait reaches 0 and the rest of it is idle time.
    """
    curve, quoted = demand.curve, workload[0]
    level = curve.cumulative(quoted) - exponential * demand.empty_gap
    busy = level > curve.origin
    wait = curve.inverse(jnp.where(busy, level, curve.origin))
    wait = stored(jnp.where(busy, jnp.where(wait < quoted, wait, quoted), 0))  # rounding must not add work
    interarrival = quoted - wait + jnp.where(busy, 0, curve.origin - level)
    return Path(interarrival, wait, admit(drain(workload, interarrival), wait + service))


def scan_path(demand: Demand, workload: Array, exponentials: Array, services: Array) -> Path:
    """Returns the path that `step` makes from this workload, with a row for each pair of draws."""

    def serve(workload: Array, draws: tuple[Array, Array]) -> tuple[Array, Path]:
        customer = step(demand, workload, *draws)
        return customer.workload, customer

    return lax.scan(serve, workload, (exponentials, services))[1]


def drain(workload: Array, elapsed: Array) -> Array:
    """Returns the servers' work after a time in which nobody joins."""
    return jnp.where(workload > elapsed, workload - elapsed, 0)


def admit(workload: Array, work: Array) -> Array:
    """Returns the sorted workloads with the least replaced by `work` (Kiefer and Wolfowitz, 1955)."""
    if workload.size == 1:
        return work[None]
    above = jnp.pad(workload[1:], (0, 1), constant_values=jnp.inf)
    return jnp.where(work < workload, workload, jnp.where(above < work, above, work))


def implied_exponential(demand: Demand, workload: Array, interarrival: Array) -> Array:
    """Returns the unit exponential from which `step` would make this interarrival time, the paper's Λ·J."""
    curve, quoted = demand.curve, workload[0]
    drained = curve.cumulative(quoted) - curve.cumulative(drain(quoted, interarrival))
    return (drained + drain(interarrival, quoted)) * (1 / demand.empty_gap)


def wait_chance(demand: Demand, workload: Array, level: Array) -> Array:
    """Returns the chance that the next to join waits at most t, where `level` is `cumulative(t)`.

    Unlike the indicator of that event it is continuous in the workload, so it has a pathwise gradient.
    """
    excess = level - demand.curve.cumulative(workload[0])
    return exp(jnp.where(excess < 0, excess, 0) * (1 / demand.empty_gap))


def rewards_over(demand: Demand, quoted: Array, wait: Array, elapsed: Array) -> dict[str, Array]:
    """Returns each reward's compensator over a time in which the wait drains from `quoted` to `wait`.

    That is the integral of Λ·r·H along the path, and so the reward to be expected in that time. Unlike the
    sum of the customers' own rewards, it is continuous in every parameter even where r jumps.
    """
    idle = elapsed - (quoted - wait)
    return {
        name: (own.cumulative(quoted) - own.cumulative(wait) + own.at_zero * idle) * (1 / demand.empty_gap)
        for name, own in (demand.rewards or {}).items()
    }
