"""What a reward and a horizon cost, against the same queue's plain `simulate`."""

import dataclasses
import functools
from collections.abc import Iterator

import jax

import jaxqueue as jq
from experiments.benchmarks import timetables
from experiments.benchmarks.harness import Measure, race, require_right
from experiments.benchmarks.kernels import OWN, PRICES, TARIFF

_REWARD = "(p - 2*v) * (v < p/10)"  # it has a jump that the price moves


def measures(rounds: int, customers: int) -> Iterator[Measure]:
    third = jq.load_scenario("paper-3").queue
    cases = {
        "paper-3": (third, PRICES["paper-3"], customers),
        "smooth": (dataclasses.replace(third, joining=OWN["smooth"][0]), OWN["smooth"][1], customers // 2),
        "a tariff": (third, TARIFF, customers // 4),
        "the shop": (timetables.QUEUE, timetables.PRICES, customers // 4),
    }
    for name, (queue, price, size) in cases.items():
        plain = functools.partial(
            jq.simulate, queue, price, jax.random.key(0), customers=size, replications=512, progress=False
        )
        exact = jq.solve(queue, price, objective=_REWARD)
        contenders = {
            "plain": plain,
            "a reward": functools.partial(plain, objective=_REWARD),
            "a horizon": functools.partial(plain, horizon=size / exact.throughput),
        }
        timings = race(dict(contenders), rounds)
        rewarded, timed = timings["a reward"].result.objective, timings["a horizon"].result.revenue
        require_right(f"{name}'s objective", rewarded.value, exact.objective, 4.5 * rewarded.stderr)
        require_right(
            f"{name}'s revenue", timed.value, exact.revenue, 0.01 * exact.revenue
        )  # it starts empty
        for kind in ("a reward", "a horizon"):
            ratio = timings["plain"].seconds / timings[kind].seconds
            yield Measure(f"`simulate` with {kind}, {name}: speed against the plain run", ratio)
