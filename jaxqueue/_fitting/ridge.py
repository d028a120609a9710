"""A price without an arrival rate.

Where few of those who come join, a log may fit ever more potential customers who are ever less willing.
Then no single point is best, yet all that fit well may agree on the price.
"""

import dataclasses
import math

import numpy as np

from jaxqueue._fitting.ascent import Peak, climb
from jaxqueue._fitting.demand import Demand
from jaxqueue._fitting.exposure import exposure
from jaxqueue._fitting.information import uncertainty_at
from jaxqueue._fitting.likelihood import likelihood
from jaxqueue._fitting.model import RATE
from jaxqueue._logs.log import Floats

_MULTIPLES = (1000, 100, 30, 10, 5, 3, 2, 1.4)  # arrival rates to try, in highest joining rates
_TRIALS = 40


def pin_arrival_rate(demand: Demand) -> Demand | None:
    """The fit at a high arrival rate, with lower ones as its rivals; None if that leaves others unknown."""
    gaps, form, axes = demand.gaps, demand.model.form, demand.uncertainty.axes
    if RATE not in demand.unknown or not np.ptp(gaps.price):
        return None
    chance = exposure(form, demand.point, gaps.price.min(keepdims=True), np.zeros(1), np.zeros(1))[1][0, 0]
    rates = demand.point[0] + np.log(chance * np.array(_MULTIPLES))
    model = dataclasses.replace(demand.model, fixed=np.append(rates[0], demand.model.fixed[1:]))
    summit = likelihood(form, demand.point, gaps).value
    ridge = axes[:, 0] @ axes / (axes[:, 0] @ axes[:, 0])  # how each parameter follows log Λ

    def follow(point: Floats, rate: float) -> Peak:
        """Parameters may follow by adding, as a logit's does, or by multiplying, as the power family's do."""
        shift = (rate - point[0]) * ridge
        starts = np.stack([point + shift, point * np.exp(np.nan_to_num(shift / demand.point))])
        starts = np.maximum(starts, model.least)
        starts[:, 0] = rate
        start = max(starts, key=lambda x: np.nan_to_num(likelihood(form, x, gaps).value, nan=-np.inf))
        return climb(model, gaps, start, _TRIALS)

    def distance(peak: Peak) -> float:
        """By how many standard errors the log rejects it."""
        return math.sqrt(2 * max(summit - peak.value, 0))

    pinned = rival = follow(demand.point, rates[0])
    if distance(pinned) > 1 or (uncertainty := uncertainty_at(model, pinned.point, gaps)).unknown.any():
        return None
    rivals = []
    for rate in rates[1:]:
        if not (rival := follow(rival.point, rate)).converged:
            return None
        rivals.append((rival.point, max(distance(rival), 2)))
        if distance(rival) > 2:
            break
    return dataclasses.replace(
        demand, model=model, point=pinned.point, uncertainty=uncertainty, rivals=tuple(rivals)
    )
