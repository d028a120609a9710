"""How far a log's noise could have moved the best prices: the delta method, in the log of each price.

Each independent error in the demand's parameters, and in the service's mean and spread, is followed through
the solver.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from jaxqueue._fitting.demand_estimate import DemandEstimate
from jaxqueue._fitting.fitted_queue import FittedQueue
from jaxqueue._logs.log import Floats
from jaxqueue._model.queue import Queue
from jaxqueue._model.service import Gamma

_NUDGE = 0.03  # in the log of the joining rate, the mean service time or its spread

Response = Callable[[Queue], Floats]  # the logs of the best prices of a queue that is near the fitted one


def price_errors(fitted: FittedQueue, demand: DemandEstimate, times: Floats, respond: Response) -> Floats:
    """The standard errors of the logs of the prices. `times` are the services that the law was fitted to."""
    centre, uncertainty = respond(fitted.queue()), demand.uncertainty

    def along(axis: Floats) -> Floats:
        step = min(_NUDGE / np.max(np.abs(axis) * uncertainty.leverage), 2.0)
        return _slope(lambda at: respond(fitted.queue(at * axis)), step, centre)

    shifts = [(respond(fitted.queue(x - fitted.point)) - centre) / z for x, z in demand.alternatives]
    errors = [
        *map(along, uncertainty.axes),
        _service_errors(fitted, times, respond, centre),
        np.max(np.abs([0 * centre, *shifts]), axis=0),
    ]
    return np.nan_to_num(np.linalg.norm(errors, axis=0), nan=np.inf, posinf=np.inf)


def _slope(logs_at: Callable[[float], Floats], step: float, centre: Floats) -> Floats:
    """By a forward difference, or a backward one beside an impossible model."""
    for at in (step, -step):
        with contextlib.suppress(ValueError):
            return (logs_at(at) - centre) / at
    return centre + np.inf


def _service_errors(fitted: FittedQueue, times: Floats, respond: Response, centre: Floats) -> Floats:
    """Those that are due to the service times' mean and their spread."""
    excess = times / times.mean() - 1
    influences = [excess]
    slopes = [_slope(lambda at: respond(fitted.queue(slower=math.exp(at))), _NUDGE, centre)]
    if (spread := float(excess.std())) > 0.1 and fitted.form.has_waiting_room:
        queue, mean = fitted.queue(), times.mean() / fitted.servers

        def spread_out(at: float) -> Floats:
            """The answer at this spread for one fast gamma server, which has an exact one."""
            law = Gamma(mean=mean, sd=mean * min(spread, 5) * math.exp(at))
            return respond(dataclasses.replace(queue, service=law, servers=1))

        influences.append(((excess / spread) ** 2 - 1) / 2 - excess)
        slopes.append(_slope(spread_out, _NUDGE, spread_out(0)))
    covariance = np.atleast_2d(np.cov(influences)) / len(times)
    return np.sqrt(np.einsum("ip,ij,jp->p", slopes, covariance, slopes))
