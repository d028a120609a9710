"""Customers who see the line, against the same model and its derivative written by hand in Numba."""

import functools
import math
from collections.abc import Iterator

import jax
import numba
import numpy as np

import jaxqueue as jq
from experiments.benchmarks.harness import Measure, race, require_right

_PRICE, _REPLICATIONS, _WARMUP = 12.0, 512, 500
_RING = 256  # more than are ever in the system here, and a power of two
_COUNTS = np.arange(_RING)


def _full_room(places: int) -> tuple[jq.Queue, np.ndarray, np.ndarray]:
    """Returns the queue, its rate of joining at each count, and the derivative of that in the price."""
    queue = jq.Queue(12, jq.Exponential(1), f"exp(-0.12*p) * (in_system < {places})", servers=2)
    rates = 12 * math.exp(-0.12 * _PRICE) * (places > _COUNTS)
    return queue, rates, -0.12 * rates


def _logit() -> tuple[jq.Queue, np.ndarray, np.ndarray]:
    chances = 1 / (1 + np.exp(0.2 * _PRICE + 0.6 * _COUNTS - 3))
    queue = jq.Queue(3, jq.Exponential(1), "sigmoid(3 - 0.2*p - 0.6*in_system)")
    return queue, 3 * chances, -0.6 * chances * (1 - chances)


@numba.njit(fastmath=True, error_model="numpy")
def _by_hand(
    rng: np.random.Generator, rates: np.ndarray, d_rates: np.ndarray, servers: int, customers: int
) -> tuple[float, float]:
    """Returns the customers' total time and its derivative. Departures are kept in order, in a ring."""
    ends, d_ends, mask = np.zeros(_RING), np.zeros(_RING), _RING - 1
    gaps = np.where(rates > 0, 1 / rates, 0)
    first = count = 0
    now = d_now = start = d_start = 0.0
    for i in range(_WARMUP + customers):
        if i == _WARMUP:
            start, d_start = now, d_now
        draw, d_draw = rng.standard_exponential(), 0.0
        while count and rates[count] * (ends[first] - now) <= draw:  # a departure comes first
            length = ends[first] - now
            draw -= rates[count] * length
            d_draw -= d_rates[count] * length + rates[count] * (d_ends[first] - d_now)
            now, d_now, first, count = ends[first], d_ends[first], (first + 1) & mask, count - 1
        length = draw * gaps[count]
        now, d_now = now + length, d_now + (d_draw - d_rates[count] * length) * gaps[count]
        end, d_end = now, d_now
        if count >= servers:
            freed = (first + count - servers) & mask
            end, d_end = ends[freed], d_ends[freed]
        end, place = end + rng.standard_exponential(), first + count
        while place > first and ends[(place - 1) & mask] > end:
            ends[place & mask], d_ends[place & mask] = ends[(place - 1) & mask], d_ends[(place - 1) & mask]
            place -= 1
        ends[place & mask], d_ends[place & mask], count = end, d_end, count + 1
    return now - start, d_now - d_start


def _gradient_by_hand(queue: jq.Queue, rates: np.ndarray, d_rates: np.ndarray, customers: int) -> jq.Estimate:
    rng = np.random.Generator(np.random.SFC64(0))
    sums = np.array([_by_hand(rng, rates, d_rates, queue.servers, customers) for _ in range(_REPLICATIONS)])
    gap, d_gap = sums.T / customers
    gradients = 1 / gap - _PRICE * d_gap / gap**2
    return jq.Estimate(gradients.mean(), gradients.std(ddof=1) / math.sqrt(_REPLICATIONS))


def measures(rounds: int, customers: int) -> Iterator[Measure]:
    cases = {"four-places": _full_room(4), "logit": _logit(), "10": _full_room(10), "100": _full_room(100)}
    size, seconds = customers // 2, {}
    for name, (queue, rates, d_rates) in cases.items():
        options = {"customers": size, "replications": _REPLICATIONS, "warmup": _WARMUP, "estimator": "paper"}
        ours = functools.partial(jq.simulate, queue, _PRICE, jax.random.key(0), progress=False, **options)
        if name.isdigit():  # these need the default warm-up to fill
            ours = functools.partial(ours, warmup=size // 2, customers=size // 2)
        contenders = {"jaxqueue": lambda ours=ours: ours().gradient}
        if not name.isdigit():
            contenders["Numba"] = functools.partial(_gradient_by_hand, queue, rates, d_rates, size)
        timings, exact = race(contenders, rounds), jq.solve(queue, _PRICE).gradient
        for contender, timing in timings.items():
            require_right(f"{contender} on {name}", timing.result.value, exact, 4.5 * timing.result.stderr)
            each = timing.seconds / (size + _WARMUP * (not name.isdigit())) / _REPLICATIONS * 1e9
            print(f"| line, {name} | {contender} | {each:.1f} | {timing.setup:.1f} |")
        seconds[name] = timings["jaxqueue"].seconds
        if "Numba" in timings:
            yield Measure(
                f"`simulate` with a line, {name}: speed against Numba",
                timings["Numba"].seconds / seconds[name],
            )
    yield Measure(
        "`simulate` with a line: time with 100 places over that with 10", seconds["100"] / seconds["10"]
    )
