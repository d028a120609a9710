"""Whether a run is long enough for its standard errors, given the tail of the service law.

With a long tail, much of a mean comes from services so rare that most runs have none. Such a run is too low,
and its sample cannot show that. So this goes by the law: it holds what lies beyond the longest service that
the run can expect against the standard error of the rest.
"""

import math
from collections.abc import Iterator

import numpy as np

from jaxqueue._model.description import description_of
from jaxqueue._model.price import Price
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue
from jaxqueue._model.reward import MeanReward, Reward, reward_of

_TIMES = 2.0 ** np.arange(-4, 48, 0.125)  # in mean service times
_MOST_UNSEEN = 0.5  # standard errors; at that, 95% intervals were measured to cover about 90%
_RAREST_DRAW = 2.0**-32


def tail_doubts(queue: Queue, price: Price, customers: float, averages_services: bool) -> Iterator[str]:
    """Yields a warning if the service law's tail is too long for a run of this many customers.

    Unless the estimator `averages_services`, it knows their mean, and only the waits are at risk.
    """
    if math.isinf(queue.service.variance):
        yield "Service times have infinite variance, so the standard errors are too small."
        return
    if queue.service._has_short_tail:
        return
    survival = queue.service.survival(_TIMES * float(queue.service.mean))
    customers = min(customers, 1 / _RAREST_DRAW)
    if averages_services and _unseen(survival, np.ones_like(_TIMES), customers) > _MOST_UNSEEN:
        yield _warning("the standard errors are too small")
    elif _unseen(*_waits_behind_long_services(queue, price, survival), customers) > _MOST_UNSEEN:
        also = ", and so the holding cost," if queue.holding_cost else ""
        yield _warning(f"the mean wait{also} is likely to be too low, and its standard error too small")
    elif (reward := reward_of(queue)) and _unseen(
        *_waits_behind_long_services(queue, price, survival, reward), customers
    ) > _MOST_UNSEEN:
        yield _warning("the objective's standard error is too small")


def unseen_tail(queue: Queue, price: Price, customers: float) -> float:
    """Returns the most that a run misses of any mean that `tail_doubts` is about, in its standard errors."""
    if math.isinf(queue.service.variance) or queue.service._has_short_tail:
        return 0.0 if queue.service._has_short_tail else math.inf
    survival = queue.service.survival(_TIMES * float(queue.service.mean))
    effects = [(survival, np.ones_like(_TIMES)), _waits_behind_long_services(queue, price, survival)]
    if reward := reward_of(queue):
        effects.append(_waits_behind_long_services(queue, price, survival, reward))
    return max(_unseen(*effect, min(customers, 1 / _RAREST_DRAW)) for effect in effects)


def _warning(consequence: str) -> str:
    return (
        f"Service times have too long a tail for a run of this size, so {consequence}. "
        "Use solve where it applies, simulate far more customers, or cut the tail off."
    )


def _waits_behind_long_services(
    queue: Queue, price: Price, survival: np.ndarray, reward: Reward | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Returns, on a grid of times, the chance that a service blocks the queue so long, and the waits' rate.

    That is from the fluid limit: the backlog drains at 1 - load, and all who join meanwhile wait for it. With
    a `reward`, the rate is of what their waits change in that.
    """
    from scipy.special import gammainc  # slow to import

    description, times = description_of(queue, price), np.append(0, _TIMES * float(queue.service.mean))
    loads, effects = description.mean_loads(times[1:]), _TIMES
    if reward:
        charged = description.charged(times)[np.argmax(description.rates)]
        brought, chances = (
            probe(x, charged, times, description.counts_with(times)).values
            for x in (MeanReward(queue.joining, reward), queue.joining)
        )
        each = np.divide(brought, chances, out=np.zeros_like(chances), where=chances > 1e-200)
        effects = np.nan_to_num(np.abs(each[1:] - each[0]), posinf=0)
    waits = np.where(loads < 1, effects * loads / np.maximum(1 - loads, 0.01), 0)
    # With spare servers a backlog builds only while so many others are held by long services too.
    others = math.ceil(queue.servers * (1 - loads[-1])) - 1
    if others <= 0:
        return survival, waits
    held = queue.servers * min(loads[0], 1) * np.cumsum((survival * np.gradient(_TIMES))[::-1])[::-1]
    return survival * gammainc(others, held), waits


def _unseen(survival: np.ndarray, slope: np.ndarray, customers: float) -> float:
    """Returns the part of the mean of an effect g(S) that a run misses, in the standard errors of that run.

    The `slope` of g and the `survival` function of S are given at `_TIMES`.
    """
    rises = slope * np.gradient(_TIMES)
    effect, is_seen = np.cumsum(rises) - rises / 2, survival * customers > 1
    mean, square = (np.sum((x * survival)[is_seen]) for x in (rises, 2 * effect * rises))
    if not square > mean**2:  # the run has no such event to go by, which its errors allow for
        return 0.0
    return float(np.sum((rises * survival)[~is_seen]) / np.sqrt((square - mean**2) / customers))
