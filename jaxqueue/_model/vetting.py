"""Refusals: models that have no long run, or whose H, price or reward is not what it must be.

`vet` is for every host function. `case.py` adds what tabulating and differentiating need.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxqueue._model.description import Description, description_of
from jaxqueue._model.joining.faults import NO_PRICE, ONLY_WAITING, RANGE, SLACK
from jaxqueue._model.line import sees_line
from jaxqueue._model.parameters import is_traced
from jaxqueue._model.price import Price, describe, entries, is_function, price_range, quoted, with_entries
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue, mean_rate, require_queue
from jaxqueue._model.reward import MeanReward, Welfare, not_finite, reward_of
from jaxqueue._model.room import COUNTS
from jaxqueue._model.support import require_supported
from jaxqueue._model.timetable import Timetable, periods_of

WAITS = np.append(0, 2.0 ** np.arange(-40, 40.1, 0.25))  # at which H is vetted, in mean service times
_RAISE_PRICES = "Charge more, add servers, or let H fall with the wait."


class Unstable(ValueError):
    """Raised if work comes in faster than it can be done, however long the wait."""


def vet(queue: Queue, prices: Sequence[Price], has_horizon: bool = False) -> None:
    """Refuses the queue unless, at each of these prices, H is a probability and any reward is a number.

    The queue must also be stable, unless it is run only up to a horizon.
    """
    require_queue(queue)
    if is_traced(queue, prices):
        raise ValueError("This is a host function: use replay, revenue or profit under jit, vmap or grad.")
    if np.ndim(entries(queue.arrival_rate)) > isinstance(queue.arrival_rate, Timetable):
        raise ValueError("This is a batch of queues: give sweep a list of queues, or vmap revenue over it.")
    for price in prices:
        require_supported("any", queue.arrival_rate, price, joining=queue.joining)
    waits = WAITS * float(queue.service.mean)
    for price in filter(is_function, prices):
        require_prices(price, queue)
    if queue.joining._always_stable and not reward_of(queue):
        return
    descriptions = [description_of(queue, price) for price in prices]
    in_line = [own for own in descriptions if sees_line(queue.joining, own.price)]
    for description in in_line:
        _vet_line(description, has_horizon)
    descriptions = [own for own in descriptions if not sees_line(queue.joining, own.price)]
    if not (prices := [own.price for own in descriptions]):
        return
    # One call evaluates H for all prices, which a sweep may have thousands of.
    charged = [
        np.unique(description.charged(waits), axis=0, return_inverse=True) for description in descriptions
    ]
    rows = np.concatenate([distinct for distinct, _ in charged])
    values = probe(queue.joining, rows, waits).values
    _require_probabilities(values, rows, waits)
    _require_rewards(queue, rows, waits)
    by_price = np.split(values, np.cumsum([len(distinct) for distinct, _ in charged])[:-1])
    chances = [own[index] for own, (_, index) in zip(by_price, charged, strict=True)]

    loads = list(map(_final_mean_load, descriptions, chances))
    unstable = [(price, load) for price, load in zip(prices, loads, strict=True) if load >= 1]
    if unstable and not has_horizon:
        raise _instability(queue, *max(unstable, key=lambda pair: price_range(pair[0])[1]))
    for price, description, own in zip(prices, descriptions, chances, strict=True):
        only_waiting = (own[:, 0] <= 0) & own.any(axis=1)
        if only_waiting.any() and (has_horizon or periods_of(queue.arrival_rate, price)):
            raise ValueError(f"At price {description.charged(0.0)[only_waiting][0]:.6g} {ONLY_WAITING}")


def _vet_line(description: Description, has_horizon: bool) -> None:
    """Does the work of `vet` at one price for customers who see the line, whose H is a product."""
    queue, price = description.queue, description.price
    by_count, waits = description.chances(0.0, COUNTS), WAITS * float(queue.service.mean)
    counts = np.full(waits.size, np.argmax(by_count.max(axis=0)))  # at which a product is highest
    for seen in ((0 * COUNTS, COUNTS), (waits, counts)):
        charged = description.charged_while_open(*seen)
        _require_probabilities(probe(queue.joining, charged, *seen).values, charged, *seen)
    _require_rewards(queue, charged, waits, counts)
    is_reached = np.logical_and.accumulate(np.any(by_count[description.rates > 0] > 0, axis=0))
    last = description.chances(waits[-1], COUNTS[-1]) * is_reached[-1]
    load = _final_mean_load(description, np.column_stack([by_count[:, 0], last]))
    if load >= 1 and not has_horizon:
        raise Unstable(
            f"The queue is unstable at {describe(price)}: however many are in the system, customers join at "
            f"{load:.4g} times the rate at which they can be served. Charge more, add servers, or let H fall "
            "with in_system."
        )
    by_wait = description.chances(waits, counts)
    only_waiting = (by_count[:, 0] <= 0) & (by_count.any(axis=1) | by_wait.any(axis=1))
    if only_waiting.any() and (has_horizon or len(description.periods) > 1):
        raise ValueError(f"At price {description.charged(0.0)[only_waiting][0]:.6g} {ONLY_WAITING}")


def require_prices(price: Price, queue: Queue) -> None:
    """Refuses a function that gives a negative price or NaN, and names the wait at which that begins."""
    waits = WAITS * float(queue.service.mean)
    if (is_price := quoted(price, waits) >= 0).all():
        return
    first = int(np.argmin(is_price))
    between = np.linspace(waits[max(first - 1, 0)], waits[first], 512)
    wait = between[np.argmin(quoted(price, between) >= 0)]
    raise ValueError(f"At wait {wait:.3g} the price function gives {quoted(price, wait):.3g}, but {NO_PRICE}")


def _require_rewards(queue: Queue, charged: np.ndarray, waits: np.ndarray, counts: Any = 0.0) -> None:
    """Refuses a reward that is not finite where someone joins. The prices have a column for each wait."""
    if not (reward := reward_of(queue)):
        return
    if isinstance(reward, Welfare):  # which is slow to evaluate, and smooth
        charged, waits, counts = charged[:, ::8], waits[::8], np.max(counts)
        _require_falling_in_price(queue, float(charged.min()), waits)
    values = probe(MeanReward(queue.joining, reward), charged, waits, counts).values
    if (wrong := np.argwhere(~np.isfinite(values))).size:
        i, j = wrong[0]
        raise ValueError(f"At price {charged[i, j]:.6g} and wait {waits[j]:.6g}, {not_finite(reward)}")


def _require_falling_in_price(queue: Queue, lowest: float, waits: np.ndarray) -> None:
    """Refuses welfare for an H that rises anywhere above the lowest price that is charged."""
    prices = lowest + np.append(0, (lowest or 1) * 2.0 ** np.arange(-10, 30, 0.25))
    values = probe(queue.joining, prices[:, None], waits).values
    if (rising := np.argwhere(np.diff(values, axis=0) > 1e-9 * np.nanmax(values))).size:
        i, j = rising[0]
        raise ValueError(
            f"Welfare is undefined, since H rises with the price near price {prices[i + 1]:.4g} and wait "
            f"{waits[j]:.4g}. So it is not the share of customers who value the service above the price."
        )


def _require_probabilities(
    values: np.ndarray, charged: np.ndarray, waits: np.ndarray, counts: np.ndarray | None = None
) -> None:
    """Refuses values of H outside [0, 1]. They and the prices charged have a column for each wait."""
    if not (wrong := np.argwhere(~((values >= -SLACK) & (values <= 1 + SLACK)))).size:
        return
    i, j = wrong[0]
    seen = f"wait {waits[j]:.6g}" + ("" if counts is None else f", with {counts[j]:.0f} in the system")
    message = f"H is {values[i, j]:.6g} at price {charged[i, j]:.6g} and {seen}, but {RANGE}"
    if counts is None and j == 0 and np.isnan(values[i, j]):
        message += " If it is 0/0 there, give its limit: where(v > 0, ..., limit)."
    raise ValueError(message)


def _final_mean_load(description: Description, chances: np.ndarray) -> float:
    """Returns the mean load of those whom no wait deters, from H by period (rows) and wait (columns)."""
    final = np.where(chances[:, 0] > 0, chances[:, -1], 0)  # a queue that nobody starts stays empty
    joining = (description.rates * description.periods.shares) @ final
    return float(joining * description.queue.service.mean / description.queue.servers)


def _instability(queue: Queue, price: Price, load: float) -> Unstable:
    over = " over the cycle" if periods_of(queue.arrival_rate, price) else ""
    is_scheduled = isinstance(price, Timetable) or is_function(price)
    mend = _RAISE_PRICES if is_scheduled else _mend_instability(queue, price_range(price)[1])
    return Unstable(
        f"The queue is unstable{over} at {describe(price)}: however long the wait, customers join at "
        f"{load:.4g} times the rate at which they can be served. {mend}"
    )


def range_prices(bounds: tuple[float, float], like: Price = 0.0, count: int = 33) -> list[Price]:
    """Returns prices that span the bounds, to vet them by. Each is shaped as `like`, with equal entries."""
    return [with_entries(like, np.full(np.shape(entries(like)), p)) for p in np.linspace(*bounds, count)]


def _final_load(queue: Queue, prices: Any) -> np.ndarray:
    """Returns the load at each of these flat prices of the customers whom no wait deters."""
    values = probe(queue.joining, prices, WAITS[-1] * float(queue.service.mean)).values
    return values * mean_rate(queue) * float(queue.service.mean / queue.servers)


def _mend_instability(queue: Queue, unstable: float) -> str:
    """Returns a sentence that names the lowest stable price above this one, if there is any."""
    candidates = unstable + max(unstable, 1.0) * 2.0 ** np.arange(-40, 40)
    for _ in range(4):
        stable = _final_load(queue, candidates) < 1
        if not stable.any():
            return "No higher price is stable: make joining fall with the wait, or add servers."
        first = int(np.argmax(stable))
        lowest = candidates[first]
        candidates = np.linspace(candidates[first - 1] if first else unstable, lowest, 256)
    return f"The lowest stable price is just above {lowest:.6g}: charge more, or let H fall with the wait."
