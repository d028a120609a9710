"""Queues that the paper does not study: a few by name, many at random, and some that are crowded."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import jaxqueue as jq


class Case(NamedTuple):
    name: str
    queue: jq.Queue
    bounds: tuple[float, float]


def named() -> list[Case]:
    third = (20, jq.Exponential(2 / 3), jq.ExponentialJoining(0.1, 0.2))  # the paper's example 3
    return [
        Case("holding cost", jq.Queue(*third, holding_cost=2), (1, 60)),
        Case("three servers", jq.Queue(*third, servers=3), (1, 60)),
        Case("logit, lognormal", jq.Queue(5, jq.Lognormal(1, 1.5), "sigmoid(4 - 0.4*p - 0.5*v)"), (1, 60)),
        Case("linear, deterministic", jq.Queue(3, jq.Deterministic(1), "max(0, 1 - p/20 - v/10)"), (1, 19.5)),
        Case("threshold", jq.Queue(3, jq.Exponential(1), "p + 2*v <= 20"), (1, 19.9)),
        Case(
            "no waiting room",
            jq.Queue(6, jq.Lognormal(0.5, 0.6), "exp(-0.1*p) * (v <= 0)", servers=2),
            (1, 40),
        ),
        Case("one value", jq.Queue(1, jq.Exponential(1), "20 - p - 2*v >= 0"), (1, 40)),
        Case("one value, light load", jq.Queue(0.2, jq.Exponential(1), "20 - p - 2*v >= 0"), (1, 400)),
        Case(
            "values alike, five servers",
            jq.Queue(5, jq.Exponential(1), "sigmoid(3*(20 - p - 4*v))", servers=5),
            (1, 40),
        ),
    ]


def crowded() -> list[Case]:
    """Ever more patient customers, so that ever more of them wait at the best price."""
    return [
        Case(
            f"patience {patience}", jq.Queue(88, jq.Exponential(1), jq.PowerJoining(1, patience**-2)), (1, 30)
        )
        for patience in (30, 60, 100, 187, 400, 1000)
    ]


# Service law and servers, then joining function. Each kind is compiled once.
KINDS = list(
    itertools.product(
        [("exponential", 1), ("gamma", 1), ("lognormal", 1), ("Pareto", 1), ("exponential", 4)],
        ["exponential", "power", "logit"],
    )
)


def random(kinds: int | None, draws: int) -> Iterator[Case]:
    for number, ((law, servers), joining) in enumerate(KINDS[:kinds]):
        for draw in range(draws):
            queue, bounds = _draw(law, servers, joining, np.random.default_rng([number, draw]))
            yield Case(f"{joining} joining, {law} service, draw {draw}", queue, bounds)


def _draw(law: str, servers: int, joining: str, rng: np.random.Generator) -> tuple[jq.Queue, tuple]:
    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    time, money = between(1e-3, 1e3), between(1e-3, 1e3)  # the mean service, and the scale of prices in H
    load, patience, tail = between(0.5, 100), time * between(0.3, 30), between(2.2, 5)
    services = {
        "exponential": jq.Exponential(mean=time),
        "gamma": jq.Gamma(mean=time, sd=time * between(0.2, 2)),
        "lognormal": jq.Lognormal(time, time * between(0.3, 2)),
        "Pareto": jq.Pareto(tail, time * (1 - 1 / tail)),
    }
    logit = {"a": rng.uniform(0, 6), "b": 1 / money, "c": 1 / patience}
    joinings = {
        "exponential": jq.ExponentialJoining(1 / money, 1 / patience),
        "power": jq.PowerJoining(money**-2, patience**-2),
        "logit": jq.FormulaJoining("sigmoid(a - b*p - c*v)", logit),
    }
    holding = money / time * between(0.02, 0.3) * (rng.random() < 1 / 3)
    queue = jq.Queue(
        load * servers / time, services[law], joinings[joining], servers=servers, holding_cost=holding
    )
    best = jq.solve(queue, bounds=(0.2 * money, 50 * money)).price
    return queue, (best / between(3, 30), best * between(1.5, 5))
