"""What is measured inside one process, on one core."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator

import jax
import numpy as np

import jaxqueue as jq
from experiments.benchmarks import c_peer, event_peers, numba_peer
from experiments.benchmarks.harness import Measure, race, require_right

WARMUP = 300
PRICES = {"paper-1": 9.3, "paper-2": 29.0, "paper-3": 29.5}
GRIDS = {"paper-1": (0, 50), "paper-2": (20, 40), "paper-3": (20, 40), "paper-4": (10, 25)}  # the paper's

Figures = dict[str, jq.Estimate]
Contender = tuple[Callable[[], Figures], int]  # and how many customers it counts


def _ours(queue: jq.Queue, price: float, replications: int, customers: int, **options: str) -> Contender:
    size = {"replications": replications, "customers": customers, "warmup": WARMUP, "progress": False}

    def run() -> Figures:
        result = jq.simulate(queue, price, jax.random.key(0), **size, **options)
        return {"revenue": result.revenue, "gradient": result.gradient}

    return run, replications * customers


def _peer(sums: Callable, queue: jq.Queue, price: float, replications: int, customers: int) -> Contender:
    def run() -> Figures:
        gap, *d_gap = sums(queue, price, replications, WARMUP, customers).T / customers
        found = {"revenue": price / gap} | (
            {"gradient": 1 / gap - price * d_gap[0] / gap**2} if d_gap else {}
        )
        return {name: jq.Estimate(x.mean(), x.std(ddof=1) / np.sqrt(len(x))) for name, x in found.items()}

    return run, replications * customers


def _compare(name: str, contenders: dict[str, Contender], rounds: int) -> tuple[dict[str, float], dict]:
    """Prints a row for each contender, and gives their times for a customer, and their figures."""
    timings = race({who: run for who, (run, _) in contenders.items()}, rounds)
    exact, costs = jq.solve(jq.load_scenario(name).queue, PRICES[name]), {}
    for who, timing in timings.items():
        for figure, estimate in timing.result.items():
            require_right(f"{who}'s {figure}", estimate.value, getattr(exact, figure), 4.5 * estimate.stderr)
        costs[who] = timing.seconds / contenders[who][1]
        print(f"| {name} | {who} | {costs[who] * 1e9:,.1f} | {timing.setup:.1f} |", flush=True)
    return costs, {who: timing.result for who, timing in timings.items()}


def simulation(rounds: int, customers: int) -> Iterator[Measure]:
    print("| Model | Contender | ns a customer | Compilation, s |\n|---|---|---:|---:|")
    queue, price = jq.load_scenario("paper-3").queue, PRICES["paper-3"]
    formula, batch = dataclasses.replace(queue, joining="exp(-0.1*p - 0.2*v)"), (512, customers)
    contenders = {
        "jaxqueue": _ours(queue, price, *batch),
        "jaxqueue, the paper's estimator alone": _ours(queue, price, *batch, estimator="paper"),
        "jaxqueue, H as a formula": _ours(formula, price, *batch),
        "jaxqueue, one path": _ours(queue, price, 1, 256 * customers),
        "C": _peer(c_peer.sums, queue, price, *batch),
        "Numba": _peer(numba_peer.sums, queue, price, *batch),
        "SimPy, no gradient": _peer(event_peers.with_simpy, queue, price, 16, customers // 20),
        "Ciw, no gradient": _peer(event_peers.with_ciw, queue, price, 16, customers // 20),
    }
    cost, figures = _compare("paper-3", contenders, rounds)
    speed = {who: cost["Numba"] / seconds for who, seconds in cost.items()}
    yield Measure("paper-3, speed against Numba", speed["jaxqueue"], 2.5)
    yield Measure("paper-3, time against C", cost["jaxqueue"] / cost["C"], 2, at_least=False)
    yield Measure("One path, speed against Numba", speed["jaxqueue, one path"], 0.5)
    yield Measure("A formula, speed against Numba's closed form", speed["jaxqueue, H as a formula"], 0.5)
    for figure, target in (("revenue", 25), ("gradient", 8)):
        variance = (figures["Numba"][figure].stderr / figures["jaxqueue"][figure].stderr) ** 2
        yield Measure(f"Numba's time to the same error in {figure}", variance * speed["jaxqueue"], target)
    for name in ("paper-1", "paper-2"):
        case = (jq.load_scenario(name).queue, PRICES[name], *batch)
        cost, _ = _compare(name, {"jaxqueue": _ours(*case), "Numba": _peer(numba_peer.sums, *case)}, rounds)
        yield Measure(f"{name}, speed against Numba", cost["Numba"] / cost["jaxqueue"], 1.5)


def learning(rounds: int, customers: int) -> Iterator[Measure]:
    """The paper's run, its exact optimum and regret included, for about as many customers as `simulate`."""
    scenario = jq.load_scenario("paper-3")
    simulate, counted = _ours(scenario.queue, PRICES["paper-3"], 512, customers)
    options = {"bounds": scenario.bounds, "start": scenario.start, "progress": False, **scenario.learning}
    replications = 64 * max(round(counted / 11_000 / 64), 1)
    rates = itertools.count(20, 1e-9)  # a new queue each time, or the exact profit curve would be remembered

    def learn() -> jq.Learning:
        queue = dataclasses.replace(scenario.queue, arrival_rate=next(rates))
        return jq.learn(queue, jax.random.key(0), replications=replications, **options)

    timings = race({"simulate": simulate, "learn": learn}, rounds)
    run = timings["learn"].result
    require_right(
        "learn's final price", run.final_price.mean, 29.427, 4.5 * 0.221 / np.sqrt(min(replications, 1000))
    )
    cost = timings["learn"].seconds / run.customers.sum()
    print(f"| paper-3 | jaxqueue, `learn` | {cost * 1e9:.1f} | {timings['learn'].setup:.1f} |", flush=True)
    yield Measure(
        "`learn` against `simulate`, for a customer", cost * counted / timings["simulate"].seconds, 3, False
    )


def solving(rounds: int, customers: int) -> Iterator[Measure]:
    """The exact optimum against the paper's grid search: steps of 0.1, and 500,000 customers a price."""
    size = {"customers": 500_000 * customers // 40_000 // 64, "replications": 64, "warmup": WARMUP}
    for name, (low, high) in GRIDS.items():
        queue, grid = jq.load_scenario(name).queue, np.linspace(low, high, 10 * (high - low) + 1)
        search = functools.partial(
            jq.sweep,
            queue,
            grid,
            jax.random.key(0),
            estimator="paper",
            gradient=False,
            progress=False,
            **size,
        )
        timings = race(
            {"grid": search, "solve": functools.partial(jq.solve, queue, bounds=(1, 60))}, min(rounds, 3)
        )
        best = timings["solve"].result
        require_right(
            "The grid's best price", timings["grid"].result.best_price, best.price, 0.03 * best.price
        )
        yield Measure(
            f"{name}, `solve`'s speed against the grid search",
            timings["grid"].seconds / timings["solve"].seconds,
            20,
        )
