"""The profile likelihood of an arrival rate that the log does not identify.

Where few of those who come join, a log may fit ever more potential customers who are ever less willing.
Then no single point is best, yet all that fit well may agree on the price.
"""

import dataclasses
import math

import numpy as np

from jaxqueue._fitting.demand_estimate import DemandEstimate
from jaxqueue._fitting.demand_model import RATE
from jaxqueue._fitting.exposure import chance_at
from jaxqueue._fitting.likelihood import likelihood
from jaxqueue._fitting.maximum_likelihood import LocalMaximum, local_maximum
from jaxqueue._logs.log import Floats

_MULTIPLES = (1000, 100, 30, 10, 5, 3, 2, 1.4)  # arrival rates to try, in highest joining rates
_TRIALS = 40


def profile_arrival_rate(demand: DemandEstimate) -> DemandEstimate | None:
    """The fit at a high arrival rate, with lower ones as alternatives; None if others stay unknown."""
    gaps, form, axes = demand.gaps, demand.model.form, demand.uncertainty.axes
    if RATE not in demand.unknown or not np.ptp(gaps.price):
        return None
    chance = chance_at(form, demand.point, gaps.price.min(keepdims=True), np.zeros(1))[0, 0]
    rates = demand.point[0] + np.log(chance * np.array(_MULTIPLES))
    model = dataclasses.replace(demand.model, fixed=np.append(rates[0], demand.model.fixed[1:]))
    best = likelihood(form, demand.point, gaps).value
    direction = axes[:, 0] @ axes / (axes[:, 0] @ axes[:, 0])  # how each parameter follows log Λ

    def follow(point: Floats, rate: float) -> LocalMaximum:
        """The maximum at this log Λ, from a start that is shifted (as suits a logit) or rescaled."""
        shift = (rate - point[0]) * direction
        starts = np.stack([point + shift, point * np.exp(np.nan_to_num(shift / demand.point))])
        starts = np.maximum(starts, model.least)
        starts[:, 0] = rate
        start = max(starts, key=lambda x: np.nan_to_num(likelihood(form, x, gaps).value, nan=-np.inf))
        return local_maximum(model, gaps, start, _TRIALS)

    def distance(maximum: LocalMaximum) -> float:
        """By how many standard errors the log rejects it."""
        return math.sqrt(2 * max(best - maximum.value, 0))

    profiled = alternative = follow(demand.point, rates[0])
    if distance(profiled) > 1 or (found := demand.at(model, profiled)).unknown:
        return None
    alternatives = []
    for rate in rates[1:]:
        if not (alternative := follow(alternative.point, rate)).converged:
            return None
        alternatives.append((alternative.point, max(distance(alternative), 2)))
        if distance(alternative) > 2:
            break
    return dataclasses.replace(found, alternatives=tuple(alternatives))
