"""Estimates of shares that lie in [0, 1], and honest errors for those that rest on rare events.

A share can be *measured* on the path, as the time in which servers were busy or customers were put off. That
cannot stray outside [0, 1], and its error shrinks with the share. Or it can be *implied* by the throughput,
which may vary less in a crowded queue, but is as noisy for a share of 0.00001 as for one of a half.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxqueue._estimate import Estimate
from jaxqueue._simulation.long_run import without_rounding

Estimates = dict[str, Estimate]

_CLEAR = 6  # the standard errors by which an estimate must miss 0 and 1 to rest on many events
_UNSEEN = 1.5  # by the rule of three, the standard error of a count of events that came out as 0


class OneCustomer(NamedTuple):
    """The change in each figure of a run if one more customer waited or balked, or 0 if none can."""

    abandonment: float
    joining_fraction: float
    service_level: float
    utilization: float
    mean_wait: float
    mean_waiting: float
    objective: float


def chosen(measured: Estimates, implied: Estimates) -> Estimates:
    """Returns the measured figures, but the share that throughput implies where that is valid and no noisier.

    The joining fraction and the service level go the way of the abandonment, so that they agree with it.
    """
    found, implied = _rounded(measured), _rounded(implied)
    for first, *others in (("abandonment", "joining_fraction", "service_level"), ("utilization",)):
        if _is_clear(implied[first]) and (
            implied[first].stderr <= found[first].stderr or not _is_clear(found[first])
        ):
            found |= {name: implied[name] for name in (first, *others) if name in implied}
    return found


def with_unseen_events(found: Estimates, one: OneCustomer) -> Estimates:
    """Returns the estimates, with wider errors for those that rest on events which the run hardly saw.

    If nobody waited, the jackknife gives the mean wait as 0 ± 0, though a customer or two easily might have.
    """
    widened = dict(found)
    for name, step in one._asdict().items():
        judged = found.get("abandonment" if name == "joining_fraction" else name)
        highest = math.inf if name in ("mean_wait", "mean_waiting", "objective") else 1
        if judged and judged.stderr is not None and not _is_clear(judged, highest):
            unseen = min(_UNSEEN * step, highest / 2)
            widened[name] = Estimate(found[name].value, float(np.hypot(found[name].stderr, unseen)))
    return widened


def _rounded(found: Estimates) -> Estimates:
    """Returns the estimates, in which a share that only rounding keeps from 0 or 1 is exactly that."""
    exact = without_rounding({name: x.value for name, x in found.items()})
    return found | {
        name: Estimate(float(value), found[name].stderr and 0.0)
        for name, value in exact.items()
        if value != found[name].value and math.isfinite(value)
    }


def _is_clear(estimate: Estimate, highest: float = 1) -> bool:
    """Returns whether the estimate is many standard errors from 0 and from its highest possible value."""
    distance = min(abs(estimate.value), highest - estimate.value)
    return estimate.stderr is not None and bool(_CLEAR * estimate.stderr < distance)
