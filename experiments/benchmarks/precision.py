"""How much sooner `simulate`'s defaults reach a given error than plain IPA written by hand in Numba."""

import functools
import math
from collections.abc import Iterator

import jax
import numba
import numpy as np

import jaxqueue as jq
from experiments.benchmarks.harness import Measure, race, require_right

QUEUES = {
    "example 3": (jq.load_scenario("paper-3").queue, 29.5),
    "3 servers": (jq.Queue(20, jq.Lognormal(1, 1), jq.ExponentialJoining(0.1, 0.5), servers=3), 17.0),
    "10 servers": (jq.Queue(50, jq.Lognormal(1, 0.5), jq.ExponentialJoining(0.1, 1), servers=10), 15.0),
}
_FIGURES, _REPLICATIONS = ("revenue", "gradient", "mean_wait"), 512
_SEEDS = 4  # over which the squared errors are averaged


@numba.njit(fastmath=True, error_model="numpy")
def _by_hand(
    rng: np.random.Generator, model: tuple, servers: int, warmup: int, customers: int
) -> tuple[float, float, float]:
    """Returns the customers' total time, its derivative in the price, and their total wait.

    It keeps the times at which the servers fall free in order, so that nothing has to be drained.
    """
    gap, t1, t2, location, sigma = model
    patience, free, d_free = 1 / t2, np.zeros(servers), np.zeros(servers)
    now = d_now = start = d_start = waited = 0.0
    for i in range(warmup + customers):
        if i == warmup:
            start, d_start, waited = now, d_now, 0.0
        draw = gap * rng.standard_exponential()
        x, dx = 1 + draw, t1 * draw
        if free[0] > now:
            height = math.exp(-t2 * (free[0] - now))
            x, dx = height + draw, dx - t2 * height * (d_free[0] - d_now)
            now, d_now = free[0], d_free[0]
        end, d_end = now, d_now
        if x < 1:
            wait = -patience * math.log(x)
            now, d_now, waited = now - wait, d_now + patience * dx / x, waited + wait
        else:
            now, d_now = now + patience * (x - 1), d_now + patience * dx
            end, d_end = now, d_now
        end += (
            math.exp(location + sigma * rng.standard_normal())
            if sigma
            else location * rng.standard_exponential()
        )
        place = 0
        while place + 1 < servers and free[place + 1] < end:
            free[place], d_free[place] = free[place + 1], d_free[place + 1]
            place += 1
        free[place], d_free[place] = end, d_end
    return now - start, d_now - d_start, waited


def _plain_averages(queue: jq.Queue, price: float, warmup: int, customers: int, seed: int) -> dict:
    t1, t2, mean = float(queue.joining.theta1), float(queue.joining.theta2), float(queue.service.mean)
    sigma = math.sqrt(math.log1p(queue.service.variance / mean**2)) * isinstance(queue.service, jq.Lognormal)
    gap = t2 * math.exp(t1 * price) / float(queue.arrival_rate)
    model = (gap, t1, t2, math.log(mean) - sigma**2 / 2 if sigma else mean, sigma)
    rng = np.random.Generator(np.random.SFC64(seed))
    sums = [_by_hand(rng, model, queue.servers, warmup, customers) for _ in range(_REPLICATIONS)]
    time, d_time, wait = np.transpose(sums) / customers
    terms = zip(_FIGURES, (price / time, 1 / time - price * d_time / time**2, wait), strict=True)
    return {name: jq.Estimate(x.mean(), x.std(ddof=1) / math.sqrt(x.size)) for name, x in terms}


def _ours(queue: jq.Queue, price: float, customers: int, estimator: str | None, seed: int) -> dict:
    size = {"customers": customers, "replications": _REPLICATIONS}
    run = jq.simulate(queue, price, jax.random.key(seed), estimator=estimator, progress=False, **size)
    return {name: getattr(run, name) for name in (*_FIGURES, "warmup")}


def measures(rounds: int, customers: int) -> Iterator[Measure]:
    size = customers // 4
    for name, (queue, price) in QUEUES.items():
        ours, paper = (functools.partial(_ours, queue, price, size, x) for x in (None, "paper"))
        peer = functools.partial(_plain_averages, queue, price, paper(0)["warmup"], size)
        contenders = {"default": ours, "paper's estimator": paper, "Numba": peer}
        timings = race({label: functools.partial(run, 0) for label, run in contenders.items()}, rounds)
        for label, timing in timings.items():
            each = timing.seconds / size / _REPLICATIONS * 1e9
            print(f"| {name} | {label} | {each:.1f} | {timing.setup:.1f} |")
        speed = timings["Numba"].seconds / timings["default"].seconds
        yield Measure(
            f"{name}: a customer, the paper's estimator",
            timings["Numba"].seconds / timings["paper's estimator"].seconds,
        )
        yield Measure(f"{name}: a customer, the default", speed)
        runs = [(ours(seed), peer(seed)) for seed in range(_SEEDS)]
        for figure in _FIGURES:
            mine, theirs = runs[0][0][figure], runs[0][1][figure]
            require_right(f"{name}'s {figure}", theirs.value, mine.value, 4.5 * theirs.stderr)
            small, large = np.mean([[run[figure].stderr ** 2 for run in pair] for pair in runs], axis=0)
            yield Measure(f"{name}, {figure}: less variance", large / small)
            yield Measure(f"{name}, {figure}: sooner to the same error", speed * large / small)
