"""Quantiles of the wait from a simulation, as the roots of its distribution function.

A run gives that function at any one wait, as it does for the service level. On the same draws it is smooth
and rising, so a few runs find where it crosses a share. Its error there, over its slope, is the quantile's
(Woodruff, 1952). So quantiles need no kernel of their own, and gain from the control variates.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqueue._estimate import Estimate, jackknife
from jaxqueue._model.case import Case
from jaxqueue._model.parameters import real
from jaxqueue._simulation.driver import run_cases
from jaxqueue._simulation.estimation.controlled import ENOUGH_EVENTS, controlled_sums
from jaxqueue._simulation.runs import Request

_MOST_SHARES, _MOST_STEPS = 32, 60
_FEWEST_BEYOND = 2000  # customers on either side of a quantile, below which its error is in doubt

Distribution = Callable[[float], Estimate]


def checked_shares(quantiles: Any) -> list[float]:
    """Returns the shares in a user's `quantiles`, which may be one number, several or None."""
    if quantiles is None:
        return []
    shares = real("quantiles", [quantiles] if np.ndim(quantiles) == 0 else quantiles, ndim=1)
    if shares.size > _MOST_SHARES or np.any((shares <= 0) | (shares >= 1)):
        raise ValueError(
            f"quantiles must be at most {_MOST_SHARES} shares between 0 and 1, such as 0.95; "
            f"got {quantiles!r:.80}."
        )
    return shares.tolist()


def wait_quantiles(
    case: Case, request: Request, words: np.ndarray, shares: list[float], mean_wait: float, customers: float
) -> tuple[dict[str, Estimate], list[str]]:
    """Returns the quantiles by their shares, and any warnings. The run had so many `customers` in all."""
    request = dataclasses.replace(request, variable=None, conditional=False)
    whole = functools.cache(functools.partial(_share_within, case, request, words))
    shorter = dataclasses.replace(
        request, customers=min(request.customers, max(request.customers // 16, 1000))
    )
    pilot = (
        whole
        if case.clock.has_horizon
        else functools.cache(functools.partial(_share_within, case, shorter, words))
    )
    scale, found = mean_wait or float(case.queue.service.mean), {}
    for share in shares:
        wait = _root(whole, share, _root(pilot, share, scale, 0.5) or scale, 0.02)
        found[f"{share:g}"] = Estimate(wait, _woodruff(whole, share, wait, scale, customers))
    rare = [share for share in shares if min(share, 1 - share) * customers < _FEWEST_BEYOND]
    doubt = (
        f"Few customers lie beyond the quantile {rare[0]:g}, so its error is in doubt. Simulate more."
        if rare
        else ""
    )
    return found, [doubt] if rare else []


def _share_within(case: Case, request: Request, words: np.ndarray, wait: float) -> Estimate:
    """Returns the share of those who join that wait at most this long."""
    (run,) = run_cases([case], dataclasses.replace(request, within=np.asarray(wait)), words)
    assert run.sums is not None
    prompt, customers = np.sum(run.sums.totals.prompt_chance), np.sum(run.sums.customers)
    is_common = min(prompt, customers - prompt) > 10 * ENOUGH_EVENTS and run.warmup >= run.settling
    sums = (is_common and controlled_sums(run.sums)) or run.sums
    totals = (sums.totals.prompt_chance, sums.customers)
    return jackknife(lambda totals: {"share": totals[0] / totals[1]}, totals)["share"]


def _root(distribution: Distribution, share: float, guess: float, reach: float) -> float:
    """Returns the wait at which the distribution reaches this share, to a tenth of its standard error.

    It looks first within a relative `reach` of the guess, and then interpolates the log of the tail.
    """

    def excess(wait: float) -> float:
        return math.log1p(-share) - math.log(max(1 - distribution(wait).value, 1e-300))

    if excess(0.0) >= 0:
        return 0.0
    low, high, wait = 0.0, math.inf, guess
    for step in range(_MOST_STEPS):
        found = distribution(wait)
        if abs(found.value - share) <= (found.stderr or 1e-4) / 10 or high - low <= 1e-9 * low:
            break
        low, high = (wait, high) if found.value < share else (low, wait)
        if high == math.inf or (low == 0 and step == 0):
            wait *= (1 + reach * 2**step) ** (1 if found.value < share else -1)
        else:  # by false position, with a bisection now and then in case that stalls
            weight = 0.5 if step % 4 == 3 else excess(low) / (excess(low) - excess(high))
            wait = low + weight * (high - low)
    return wait


def _woodruff(
    distribution: Distribution, share: float, wait: float, scale: float, customers: float
) -> float | None:
    """Returns the quantile's standard error, which is that of the distribution function over its slope.

    A quantile of 0 has no slope. Its error is half the quantile of a share that is two errors higher.
    """
    if (error := distribution(wait).stderr) is None:
        return None
    error = math.hypot(error, 1 / customers)
    if wait == 0:
        higher = min(share + 2 * error, (1 + share) / 2)
        return _root(distribution, higher, scale / 100, 1) / 2
    # A slope from below, since the distribution may end just above.
    step = wait * min(max(2 * error / min(share, 1 - share), 1e-4), 0.3) / 2
    rise = distribution(wait).value - distribution(wait - step).value
    return error * step / rise if rise > 0 else wait
