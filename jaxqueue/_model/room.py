"""How many departures the state of a queue must hold, if its customers see the line.

If H and the price stay the same from some count on, as in a waiting room that fills, that many places are
exact. Otherwise the room is one that the line will hardly ever outgrow. The kernels then count the customers
who find it full, and a run that had any is made again with more room, or refused.
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxqueue._model.description import Description, description_of
from jaxqueue._model.joining.evaluation import nudged
from jaxqueue._model.line import STRIDE, UNROLLED, Room, sees_line
from jaxqueue._model.parameters import is_traced, whole
from jaxqueue._model.price import Price, count_knots
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue
from jaxqueue._model.reward import Welfare, reward_of

MOST_PLACES = 4096
COUNTS = np.append(np.arange(MOST_PLACES + 1), 2.0 ** np.arange(13, 31))  # at which H is looked at
_RARE = 1e-10  # the share of customers who may find the room full
_SPARE = 64  # places beyond the servers, if nothing tells how long the line gets
_ANY_PRICE = np.append(0, 4.0 ** np.arange(-3, 12))


def room_for(
    queue: Queue, prices: Sequence[Price], horizon: Any = None, is_sample: bool = False
) -> Room | None:
    """Returns a room for the queue at all of these prices, or None if nobody looks at the line.

    If they are a sample of those that may be charged, what H does at them proves nothing about overflow.
    """
    if not any(sees_line(queue.joining, price) for price in prices):
        return None
    exact, likely, reads_others = 0.0, 0.0, is_sample or reads_other_prices(queue)
    for price in prices:
        description = description_of(queue, price)
        charged = description.charged_while_open(0.0, COUNTS)
        exact = max(exact, _last_that_matters(queue.joining, charged, price, reads_others))
        likely = max(likely, likely_longest(description, horizon))
    room = _room(exact, likely, queue.servers)
    return dataclasses.replace(room, may_overflow=True) if is_sample and queue.joining._reads_count else room


def reads_other_prices(queue: Queue) -> bool:
    """Returns whether the objective reads H at prices that are not charged, as welfare does."""
    return isinstance(reward_of(queue), Welfare)


def room_for_range(joining: Any, like: Price, bounds: tuple[float, float], servers: int) -> Room | None:
    """Returns a room for a learner who knows only H. It holds any line that a billionth of customers join."""
    if not sees_line(joining, like):
        return None
    if joining is None:  # only the price needs the count
        return _room(max(count_knots(like)), np.inf, servers)
    joining, bounds = jax.tree.map(_value_if_known, (joining, bounds))
    if is_traced(joining, bounds):
        return Room(servers + 4 * _SPARE, servers, True)
    prices = np.linspace(bounds[0], min(bounds[1], 1e6 * (1 + bounds[0])), 9)[:, None]
    with _outside_any_trace():
        chances, exact = (
            probe(joining, prices, 0.0, COUNTS).values,
            _last_that_matters(joining, prices, like, True),
        )
    joined = np.flatnonzero(np.any(chances > 1e-9 * chances[:, :1], axis=0))
    if not joining._reads_count:
        return _room(exact, np.inf, servers)
    # Real customers may go a little beyond a limit that H has.
    likely = min(joined.max(initial=0) + 1, exact, servers + 15 * _SPARE) + _SPARE
    return _room(np.inf, likely, servers)


def room_under_trace(queue: Queue, price: Price, horizon: Any, places: Any) -> Room | None:
    """Returns a room for a pure function: of the `places` that the user gave, or from what is not traced."""
    if not sees_line(queue.joining, price):
        return None
    if places is not None:
        return Room(whole("places", places, queue.servers, MOST_PLACES), queue.servers, True)
    queue, price, horizon = jax.tree.map(_value_if_known, (queue, price, horizon))
    with _outside_any_trace():
        if not is_traced(queue, price, horizon):
            return room_for(queue, [price], horizon)
        # A limit that stays where it is whatever numbers H is given is written into H itself.
        guesses = [_with_guess(queue.joining, number) for number in (0.37, 3.7)]
        limits = {
            _last_that_matters(joining, _ANY_PRICE[:, None], price, reads_other_prices(queue))
            for joining in guesses
        }
    limit = max(limits) if len(limits) == 1 else np.inf
    places = limit if limit <= queue.servers + 4 * _SPARE else queue.servers + _SPARE
    return Room(int(max(places, queue.servers)), queue.servers, True)


def larger(room: Room) -> Room:
    """Returns the room to try after this one was outgrown, or refuses a line that is too long to simulate."""
    if room.places >= MOST_PLACES:
        raise ValueError(
            f"The line grew beyond {MOST_PLACES:,} customers, which is the most that can be followed. Let H "
            "fall faster with in_system, or stay the same from some count on."
        )
    return Room(min(2 * room.places, MOST_PLACES), room.servers, True)


def likely_longest(description: Description, horizon: Any = None, rare: float = _RARE) -> float:
    """Returns a count that the line seldom exceeds, by a birth and death chain at the mean rate of joining.

    To that it adds the backlog that a rush builds. It is infinite if the chain does not settle.
    """
    queue, counts = description.queue, COUNTS[: MOST_PLACES + 1]
    mean, shares = float(queue.service.mean), description.periods.shares
    least_waits = np.maximum(counts - queue.servers + 1, 0) * (mean / queue.servers / 2)
    rates = description.rates[:, None] * np.fmax(description.chances(least_waits, counts), 0)
    noise = max((1 + min(queue.service.variance / mean**2, 15)) / 2, 1)

    def reach(births: np.ndarray) -> float:
        with np.errstate(divide="ignore"):
            logs = np.cumsum(np.log(births * mean / np.minimum(counts + 1, queue.servers))) / noise
        likely = np.flatnonzero(logs > max(logs.max(), 0) + np.log(rare))
        return np.inf if likely.size and likely[-1] == MOST_PLACES else likely.max(initial=0) + 2.0

    rush = np.maximum(rates.max(axis=1) - queue.servers / mean, 0) @ description.periods.lengths
    longest = min(reach(rates.max(axis=0)), reach(shares @ rates) + rush + 6 * np.sqrt(rush))
    if horizon is None:
        return longest
    coming = rates.max() * float(horizon)
    return min(longest, queue.servers + coming + 7 * np.sqrt(coming) + 7)


def _last_that_matters(joining: Any, charged: np.ndarray, like: Price, reads_others: bool) -> float:
    """Returns the count at which nobody joins, or from which H and the price stay the same, or infinity.

    `charged` has a row for each price that may be in force. H must stay the same for nearby parameters too,
    or its derivative in them would not. If the run `reads_others`, prices that are not among these, only the
    count at which nobody joins is known.
    """
    chances = probe(joining, charged, 0.0, COUNTS).values
    with jax.enable_x64():
        nearby = probe(nudged(joining, 1), charged, 0.0, COUNTS).values
    changes = np.flatnonzero(np.any(np.abs(np.diff(np.vstack([chances, nearby]))) > 0, axis=0))
    steady = max(changes.max(initial=-1) + 1, *count_knots(like), 0)
    steady = COUNTS.size if reads_others and joining._reads_count else steady
    full = np.flatnonzero(~np.any(chances > 0, axis=0))
    last = min(steady, full.min(initial=COUNTS.size))
    return float(last) if last <= MOST_PLACES else np.inf


def _room(exact: float, likely: float, servers: int) -> Room:
    """Returns a room of the `exact` size, which loses nothing, unless the line is `likely` far shorter."""
    step = 4 * 2 ** max(int(np.log2(min(likely, MOST_PLACES))) - 4, 0)  # so that near prices compile once
    rounded = min(step * np.ceil(likely / step), MOST_PLACES) if likely < np.inf else MOST_PLACES
    is_exact = exact <= max(1.25 * rounded, servers)
    places = int(max(exact if is_exact else rounded, servers))
    return Room(places + -places % STRIDE * (places > UNROLLED), servers, not is_exact)


@contextlib.contextmanager
def _outside_any_trace() -> Iterator[None]:
    """Lets host functions run on values that are not traced, even within `jit` or `shard_map`."""
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        yield


def _value_if_known(leaf: Any) -> Any:
    """Returns a leaf's value if it has one, as it does under `grad` alone, and otherwise the tracer."""
    if not is_traced(leaf):
        return leaf
    value = jax.lax.stop_gradient(leaf)
    return leaf if is_traced(value) else np.asarray(value)


def _with_guess(joining: Any, number: float) -> Any:
    return jax.tree.map(lambda x: np.full(x.shape, number, x.dtype) if is_traced(x) else x, joining)
