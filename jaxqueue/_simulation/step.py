"""One joining customer: the paper's inverse CDF, then Lindley's recursion.

Everything that moves a queue forward, simulated or replayed from a log, goes through `step`. No
derivative of it is written anywhere but in the code that checks autodiff. If customers see the
line, a `workload` here holds the time to every departure, as `_model/line.py` explains.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqueue._model.joining.curves import Curve, RewardCurve
from jaxqueue._model.line import Line, Room, fold, servers_work
from jaxqueue._model.service.law import Sampler
from jaxqueue._numerics.cpu import stored
from jaxqueue._numerics.elementary import exp, log
from jaxqueue._numerics.uniforms import uniform_pair


class Demand(NamedTuple):
    """How customers join at one price."""

    curve: Curve
    empty_gap: Array  # 1 / (Λ·H(p, 0)), the mean time until someone joins an empty queue
    rewards: dict[str, RewardCurve] | None = None  # by the names of their totals
    line: Line | None = None  # if they see the number in the system

    @property
    def room(self) -> Room | None:
        return self.line.room if self.line else None

    def quoted(self, workload: Array) -> Array:
        """Returns the wait on offer."""
        return servers_work(workload, self.room)[0]

    def marks(self, workload: Array) -> Array:
        """Returns the curve's exposure from now until each departure."""
        return jax.vmap(self.curve.exposure, in_axes=(None, 0))(self.quoted(workload), workload)

    def exponential_for(self, workload: Array, exposure: Array) -> Array:
        """Returns how much of a unit exponential this much of the curve's exposure uses up."""
        if self.line:
            exposure = self.line.cumulative(self.marks(workload), exposure)
        return exposure * (1 / self.empty_gap)

    def exposure_for(self, workload: Array, exponential: Array) -> Array:
        """Returns the inverse of `exponential_for`."""
        exposure = exponential * self.empty_gap
        return stored(self.line.inverse(self.marks(workload), exposure)) if self.line else exposure


class Path(NamedTuple):
    """A joining customer or, with a leading axis, a run of them."""

    interarrival: Array
    """The time since the last customer joined, the paper's A."""
    wait: Array
    """The wait before service, as quoted on arrival."""
    workload: Array
    """Each server's work just after the customer joined, the least first.

    If customers see the line, the times until those who wait will start come first, after zeros for the empty
    places. Then every entry above 0 is the time to one departure.
    """


def demand_at(
    curve: Curve,
    arrival_rate: ArrayLike,
    rewards: dict[str, RewardCurve] | None = None,
    line: Line | None = None,
) -> Demand:
    """Returns the demand for this curve and rate. It means nothing if `curve.closed`: nobody joins."""
    return Demand(curve, curve.empty_gap(arrival_rate), rewards, line)


def draws(words: Array, sampler: Sampler, replications: Array, customers: Array) -> tuple[Array, Array]:
    """Returns the unit exponentials and the service times of these customers, each (customers, replications).

    A draw depends only on the key's `words` and on those two numbers, and not on how the work is divided.
    """
    arrival, service = uniform_pair(words, replications, customers[:, None])
    return -log(arrival), sampler(service)


@jax.jit  # so that it is traced and differentiated once, and not at each use
def step(demand: Demand, workload: Array, exponential: Array, service: Array) -> Path:
    """Returns the next customer to join, from a unit exponential -log(1 - ζ) and their service time.

    While the quoted wait drains, potential customers use up the exponential at the rate Λ·H. Either it runs
    out at some wait, or the wait reaches 0 and the rest of it is idle time.
    """
    curve, quoted = demand.curve, demand.quoted(workload)
    level = curve.cumulative(quoted) - demand.exposure_for(workload, exponential)
    busy = level > curve.origin
    wait = curve.inverse(jnp.where(busy, level, curve.origin))
    wait = stored(jnp.where(busy, jnp.where(wait < quoted, wait, quoted), 0))  # rounding must not add work
    interarrival = quoted - wait + jnp.where(busy, 0, curve.origin - level)
    return Path(interarrival, wait, lindley(workload, interarrival, wait + service))


def lindley(workload: Array, interarrival: Array, work: Array) -> Array:
    """Returns the workload after a customer joins who will stay for the time `work`.

    All three may have a last axis of lanes. Kernels pass that, and not through `vmap`, which would put the
    lanes first and make a step with many servers twice as slow.
    """
    if len(workload) > 1:
        interarrival, work = stored(interarrival), stored(work)
    return admit(drain(workload, interarrival), work)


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
    if len(workload) == 1:
        return work[None]
    above = jnp.pad(workload[1:], [(0, 1)] + [(0, 0)] * work.ndim, constant_values=jnp.inf)
    return jnp.where(work < workload, workload, jnp.where(above < work, above, work))


def implied_exponential(demand: Demand, workload: Array, interarrival: Array) -> Array:
    """Returns the unit exponential from which `step` would make this interarrival time, the paper's Λ·J."""
    return demand.exponential_for(workload, demand.curve.exposure(demand.quoted(workload), interarrival))


def exponential_until(demand: Demand, workload: Array, level: Array) -> Array:
    """Returns how much of an exponential is used until the wait has fallen to t, given `cumulative(t)`."""
    excess = demand.curve.cumulative(demand.quoted(workload)) - level
    return demand.exponential_for(workload, jnp.where(excess > 0, excess, 0))


def wait_chance(demand: Demand, workload: Array, level: Array) -> Array:
    """Returns the chance that the next to join waits at most t, where `level` is `cumulative(t)`.

    Unlike the indicator of that event it is continuous in the workload, so it has a pathwise gradient.
    """
    return exp(-exponential_until(demand, workload, level))


def rewards_over(demand: Demand, workload: Array, wait: Array, elapsed: Array) -> dict[str, Array]:
    """Returns each reward's compensator over a time from this workload, at whose end the wait is `wait`.

    That is the integral of Λ·r·H along the path, and so the reward to be expected in that time. Unlike the
    sum of the customers' own rewards, it is continuous in every parameter even where r jumps.
    """
    quoted = demand.quoted(workload)

    def between(own: RewardCurve, first: Array, last: Array, elapsed: Array) -> Array:
        return own.cumulative(first) - own.cumulative(last) + own.at_zero * (elapsed - (first - last))

    def integral(own: RewardCurve) -> Array:
        if demand.line is None:
            return between(own, quoted, wait, elapsed)
        if own.table is None:  # a number for each count, which takes the place of the line's weights
            exposure = demand.curve.exposure(quoted, elapsed)
            return Line(own.at_zero, demand.line.room).cumulative(demand.marks(workload), exposure)
        ends = jnp.append(elapsed, jnp.where(workload < elapsed, workload, elapsed)[::-1])  # by count
        starts = jnp.append(ends[1:], 0)
        parts = jax.vmap(between)(own, drain(quoted, starts), drain(quoted, ends), ends - starts)
        return fold(jnp.add, jnp.zeros_like(elapsed), parts)

    return {name: integral(own) * (1 / demand.empty_gap) for name, own in (demand.rewards or {}).items()}


def overflow(room: Room | None, workload: Array, interarrival: Array) -> Array | None:
    """Returns 1 if the customer who joins after this time finds the room full. None if that is harmless."""
    return (workload[0] > interarrival).astype(float) if room and room.may_overflow else None
