"""A shop with rush hours: simulated against the Numba loop, and solved against a search by simulation."""

import functools
from collections.abc import Iterator, Sequence

import jax
import numpy as np
import optax

import jaxqueue as jq
from experiments.benchmarks.harness import Measure, race, require_right
from experiments.benchmarks.kernels import Contender, Figures, against_numba
from experiments.shopkeeper import BOUNDS, SHOP, queue_of

QUEUE, PRICES = queue_of(SHOP), jq.Timetable(24, [8, 11, 14, 17], [10, 20, 12, 16])
_CLOSE, _MOST_STEPS = 1e-3, 200  # of the best profit
_SETTINGS = [(rate, customers) for rate in (0.1, 0.2, 0.4) for customers in (50, 200, 800)]


@functools.cache
def _adam(rate: float) -> tuple:
    optimizer = optax.adam(lambda step: rate / (1 + step / 5), b1=0.5)
    return optimizer.init, jax.jit(optimizer.update)


def _ascent(starts: Sequence[int], rate: float, customers: int) -> Iterator[jq.Timetable]:
    """Adam's prices, in their logarithm and from the middle of the range."""
    (init, update), logs = _adam(rate), np.full(len(starts), np.log(np.mean(BOUNDS)))
    state, price = init(logs), jq.Timetable(24, starts, np.exp(logs))
    for key in np.asarray(jax.random.split(jax.random.PRNGKey(0), _MOST_STEPS)):
        run = jq.simulate(QUEUE, price, key, customers=customers, replications=64, progress=False)
        change, state = update(-run.gradient.value * price.values, state)
        logs = np.clip(logs + np.asarray(change), *np.log(BOUNDS))
        yield (price := jq.Timetable(24, starts, np.exp(logs)))


def _solve_against_search(starts: Sequence[int], rounds: int) -> float:
    """The search has the best of some settings, and is stopped as soon as the exact profit is close."""
    solve = functools.partial(jq.solve, QUEUE, bounds=BOUNDS, starts=starts)
    enough, searches = (1 - _CLOSE) * solve().profit, {}
    for settings in _SETTINGS:
        profits = (jq.solve(QUEUE, price, tolerance=1e-3).profit for price in _ascent(starts, *settings))
        if steps := next((step for step, profit in enumerate(profits, 1) if profit >= enough), None):
            searches[settings] = lambda n=steps, own=settings: list(
                zip(range(n), _ascent(starts, *own), strict=False)
            )
    timings = race({"solve": solve} | searches, rounds)
    return min(timings[settings].seconds for settings in searches) / timings["solve"].seconds


def measures(rounds: int, customers: int) -> Iterator[Measure]:
    def simulate() -> tuple[Figures, int]:
        run = jq.simulate(
            QUEUE, PRICES, jax.random.key(0), customers=customers // 4, replications=512, progress=False
        )
        return {"revenue": run.revenue, "gradient": run.gradient}, run.replications * run.customers

    exact, who = jq.solve(QUEUE, PRICES), ("shop", "`simulate`, four prices")
    require_right("The shop's revenue", exact.revenue, 32.321754, 1e-4)
    contender = Contender(simulate, {"revenue": exact.revenue, "gradient": exact.gradient})
    yield Measure(
        "`simulate`, the shop: speed against Numba",
        against_numba({who: contender}, rounds, customers // 4)[0][who],
    )
    for starts in (PRICES.starts, range(24)):
        ratio = _solve_against_search(tuple(starts), rounds)
        yield Measure(f"`solve`, {len(starts)} prices: speed against a search by simulation", ratio)
