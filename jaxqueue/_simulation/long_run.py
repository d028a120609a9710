"""The long-run figures, from the means over a path's customers."""

import collections
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqueue._simulation.sums import QueueConstants


class Figures(NamedTuple):
    """The figures of one path. Each has a first derivative that is unbiased in the long run."""

    revenue: Any
    """Payments per unit time."""
    profit: Any
    """Revenue less holding and server costs."""
    throughput: Any
    """Customers who join per unit time."""
    joining_fraction: Any
    """The share of potential customers who join."""
    mean_wait: Any
    """The mean wait before service of those who join."""
    utilization: Any
    """The share of the time that a server is busy."""
    abandonment: Any
    """Of those who would join at this price with no wait, the share whom the wait puts off."""
    service_level: Any
    """Of those who would join with no wait, the share who join and wait at most `within`, if given."""

    @property
    def objective(self) -> Any:
        """The profit, since no other objective was given."""
        return self.profit

    @property
    def mean_waiting(self) -> Any:
        """The mean number waiting, over time, by Little's law."""
        return self.throughput * jnp.where(self.throughput > 0, self.mean_wait, 0)


# A tuple cannot gain a field without breaking the code that unpacks it, so only those who ask get these two.
AllFigures = collections.namedtuple("AllFigures", [*Figures._fields, "objective", "mean_waiting"])  # type: ignore[misc]
AllFigures.__doc__ = (
    "The `Figures` of one path with an objective or a horizon, whose properties are fields too."
)


def long_run(
    model: QueueConstants, servers: int, mean: Any, conditional: bool = False, implied: bool = False
) -> Any:
    """Returns `AllFigures` from `Totals` per customer or per cycle. It works on JAX and NumPy arrays.

    With `conditional` the time between customers is its expectation given the workload. The shares are
    measured on the path, unless they are to be `implied` by the throughput: `estimation/shares.py` compares
    the two.
    """
    joined = 1 if mean.joined is None else mean.joined
    time = model.service + model.empty_gap * mean.idle_chance if conditional else mean.time
    throughput = joined / time
    # From a sum of compensators to a rate. Dividing by the customers' own takes out most of its noise.
    per_time = 1 / time if mean.expected is None else throughput / mean.expected
    if model.price is not None:
        revenue = throughput * model.price
    else:
        revenue = mean.payment / time if mean.tabulated_payment is None else mean.tabulated_payment * per_time
    present = mean.wait / time + throughput * model.service  # by Little's law
    if implied or mean.busy is None:
        abandonment, utilization = 1 - throughput * model.empty_gap, throughput * model.service / servers
        if mean.work is not None:  # the servers did the work that came, less what they passed on
            utilization = utilization - mean.work / time / servers
    else:
        deterred = mean.time - joined * model.empty_gap if mean.deterred is None else mean.deterred
        watched = mean.time if mean.watched is None else mean.watched
        abandonment, utilization = deterred / mean.time, mean.busy / watched / servers
    customers = joined + (joined == 0)  # if nobody joined, the caller knows that there is no mean wait
    served = 1 - abandonment
    figures = Figures(
        revenue=revenue,
        profit=revenue - model.holding_cost * present - model.server_cost * servers,
        throughput=throughput,
        joining_fraction=served / (model.empty_gap * model.arrival_rate),
        mean_wait=mean.wait / customers,
        utilization=utilization,
        abandonment=abandonment,
        service_level=None if mean.prompt_chance is None else served * mean.prompt_chance / customers,
    )
    objective, waited = figures.profit, mean.wait if mean.overhang is None else mean.wait - mean.overhang
    if mean.reward is not None:
        costs = model.holding_cost * present + model.server_cost * servers
        objective = mean.reward * per_time - model.bears_costs * costs
    return AllFigures(*figures, objective, waited / time)  # type: ignore[call-arg]


def without_rounding(figures: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the shares among these figures, put at 0 or 1 where only rounding keeps them from it.

    Rounding includes the error of a table of H. So where nobody can be put off, the abandonment is 0 and not
    -1e-12.
    """
    noise = max(1e-9, 10 * float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps))
    ends = {"abandonment": 0, "joining_fraction": 1, "service_level": 1, "utilization": 1}
    shares = {name: share for name in ends if (share := figures.get(name)) is not None}
    is_near = {name: abs(share - ends[name]) <= noise for name, share in shares.items()}
    return {name: ends[name] * near + shares[name] * (1 - near) for name, near in is_near.items()}
