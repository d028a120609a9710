"""What an operator might try instead: SPSA on observed revenue, which in one dimension is Kiefer–Wolfowitz.

Iteration k charges p + cₖ and p − cₖ for one window each, in random order, and moves p by aₖ times the
slope between the two revenues. It knows nothing of the queue, not even H.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxqueue as jq
from experiments.paper.examples import Example
from experiments.paper.measures import exact_profit
from experiments.paper.study import Size

_BLOCK = 16  # customers simulated between looks at the clock


class Settings(NamedTuple):
    """aₖ = gain / k**gain_decay and cₖ = nudge / k**nudge_decay. No step is longer than `stride`."""

    gain: float
    gain_decay: float
    nudge: float
    nudge_decay: float
    stride: float


class Run(NamedTuple):
    times: np.ndarray  # (replications, windows + 1)
    regrets: np.ndarray  # up to those times, of the prices really charged
    realized_regret: np.ndarray
    final_prices: np.ndarray


WINDOWS = (80.0, 40.0, 160.0)
_VALUES = ((1, 2, 4, 8, 16, 32, 64), (0.602, 1.0), (0.5, 1, 2, 4, 8), (0.101, 0.25, 0.4), (3, 10))
GRID = [Settings(*values) for values in itertools.product(*_VALUES)]
_FINALISTS, _CLOSER_LOOK = 12, 16  # for each window; and how many times more replications they get
_SCREENING_SEED, _FINALS_SEED, REPORTING_SEED = range(3)


@jax.jit
def _serve(
    queue: jq.Queue, key: Array, window: float, prices: Array, workloads: Array
) -> tuple[Array, Array]:
    """How many join each queue in one window, and the work that is left at its end."""
    sampler = queue.service.sampler()

    def block(price: Array, uniforms: Array, services: Array, left: Array, workload: Array) -> tuple:
        path = jq.replay(queue, price, uniforms, services, workload)
        times = jnp.cumsum(jnp.append(0, path.interarrival))
        joined = jnp.sum(times[1:] < left)
        # Arrivals are Poisson, so the one that would come after the window's end can be forgotten.
        spent = jnp.minimum(times[-1], left)
        workload = jnp.append(workload, path.workload)[joined] - (spent - times[joined])
        return joined, left - spent, jnp.maximum(workload, 0)

    def advance(state: tuple) -> tuple:
        key, count, left, workloads = state
        key, subkey = jax.random.split(key)
        first, second = jax.random.uniform(subkey, (2, prices.size, _BLOCK))
        joined, left, workloads = jax.vmap(block)(prices, first, sampler(1 - second), left, workloads)
        return key, count + joined, left, workloads

    start = (key, jnp.zeros(prices.size, int), jnp.full(prices.size, window), workloads)
    _, count, _, workloads = lax.while_loop(lambda state: jnp.any(state[2] > 0), advance, start)
    return count, workloads


class Till:
    """Queues that start empty and run on from window to window, of which only the takings can be seen."""

    def __init__(self, queue: jq.Queue, window: float, count: int, rng: np.random.Generator) -> None:
        self._queue, self._window, self._workloads, self._rng = queue, window, jnp.zeros(count), rng
        self.prices: list[np.ndarray] = []
        self.revenues: list[np.ndarray] = []

    def __call__(self, prices: np.ndarray) -> np.ndarray:
        """Charge these prices for one window, and return the revenue per unit time."""
        key = jax.random.key(self._rng.integers(2**62))
        joined, self._workloads = _serve(self._queue, key, self._window, prices, self._workloads)
        self.prices.append(prices)
        self.revenues.append(prices * np.asarray(joined) / self._window)
        return self.revenues[-1]


def climb(
    revenue: Callable[[np.ndarray], np.ndarray],
    price: np.ndarray,
    bounds: tuple[float, float],
    settings: Settings,
    iterations: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The final prices. Each setting may be an array, with an entry for each price."""
    for k in range(1, iterations + 1):
        nudge = rng.choice([-1, 1], price.size) * settings.nudge / k**settings.nudge_decay
        first, second = np.clip([price + nudge, price - nudge], *bounds)
        slope = (revenue(first) - revenue(second)) / (first - second)
        step = np.clip(settings.gain / k**settings.gain_decay * slope, -settings.stride, settings.stride)
        price = np.clip(price + step, *bounds)
    return price


def learn(example: Example, window: float, settings: list[Settings], seed: int) -> Run:
    """One replication for each of `settings`, over the time that the paper's algorithm takes."""
    rng, scenario = np.random.default_rng([seed, example.number]), example.scenario
    iterations = round(example.elapsed / window / 2)
    window = example.elapsed / iterations / 2
    till, start = Till(example.queue, window, len(settings), rng), np.full(len(settings), scenario.start)
    final = climb(till, start, scenario.bounds, Settings(*np.transpose(settings)), iterations, rng)
    profit = exact_profit(example.queue, np.linspace(*scenario.bounds, 60))
    lost = window * (example.best.profit - profit(np.transpose(till.prices)))
    return Run(
        times=np.broadcast_to(window * np.arange(2 * iterations + 1), (len(settings), 2 * iterations + 1)),
        regrets=np.cumsum(np.pad(lost, [(0, 0), (1, 0)]), axis=1),
        realized_regret=window * np.sum(example.best.profit - np.array(till.revenues), axis=0),
        final_prices=final,
    )


def tune(example: Example, size: Size) -> tuple[float, Settings]:
    """The window and settings of least regret: the whole grid is screened, and the best are run again."""

    def regrets(window: float, candidates: list[Settings], replications: int, seed: int) -> np.ndarray:
        run = learn(example, window, candidates * replications, seed)
        return run.regrets[:, -1].reshape(replications, -1).mean(axis=0)

    grid, scores = GRID[:: size.tuning_stride], {}
    for window in WINDOWS[: size.variants]:
        screened = regrets(window, grid, size.tuning_replications, _SCREENING_SEED)
        finalists = [grid[i] for i in np.argsort(screened)[:_FINALISTS]]
        finals = regrets(window, finalists, _CLOSER_LOOK * size.tuning_replications, _FINALS_SEED)
        scores |= {(window, settings): regret for settings, regret in zip(finalists, finals, strict=True)}
    return min(scores, key=scores.__getitem__)
