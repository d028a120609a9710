"""What is measured inside one process, on one core."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxqueue as jq
from experiments.benchmarks import c_peer, event_peers, numba_peer
from experiments.benchmarks.harness import Measure, race, require_right

WARMUP = 300
PRICES = {"paper-1": 9.3, "paper-2": 29.0, "paper-3": 29.5}
OWN = {  # joining functions with no closed form, in paper-3's queue, each with a price near its best
    "separable": ("exp(-0.1*p) / (1 + (v/4)**3)", 30.0),
    "smooth": ("sigmoid(1 - 0.13*p - 0.3*v)", 29.0),
    "kink": ("max(0, 1 - p/40 - v/10)", 36.0),
    "threshold": ("exp(-0.1*p) * (p + 2*v <= 40)", 30.0),
}
TARIFF = jq.Tariff([0, 1, 2, 4, 8, 16], [24.13, 29.74, 31.89, 34.47, 36.38, 37.26])
GRIDS = {"paper-1": (0, 50), "paper-2": (20, 40), "paper-3": (20, 40), "paper-4": (10, 25)}  # the paper's

Figures = dict[str, jq.Estimate]


class Contender(NamedTuple):
    run: Callable[[], tuple[Figures, int]]  # with how many customers it counted
    truth: dict[str, Any]
    slack: float = 0.0  # relative


def _queue(name: str) -> jq.Queue:
    if name in OWN:
        return dataclasses.replace(jq.load_scenario("paper-3").queue, joining=OWN[name][0])
    return jq.load_scenario(name).queue


def _truth(queue: jq.Queue, price: Any) -> dict[str, Any]:
    exact = jq.solve(queue, price)
    return {"revenue": exact.revenue, "gradient": exact.gradient}


def _ours(queue: jq.Queue, price: Any, replications: int, customers: int, **options: str) -> Contender:
    size = {"replications": replications, "customers": customers, "warmup": WARMUP, "progress": False}

    def run() -> tuple[Figures, int]:
        result = jq.simulate(queue, price, jax.random.key(0), **size, **options)
        return {"revenue": result.revenue, "gradient": result.gradient}, replications * customers

    return Contender(run, _truth(queue, price))


def _peer(sums: Callable, name: str, replications: int, customers: int) -> Contender:
    queue, price = _queue(name), PRICES[name]

    def run() -> tuple[Figures, int]:
        gap, *d_gap = sums(queue, price, replications, WARMUP, customers).T / customers
        found = {"revenue": price / gap} | (
            {"gradient": 1 / gap - price * d_gap[0] / gap**2} if d_gap else {}
        )
        estimates = {
            name: jq.Estimate(x.mean(), x.std(ddof=1) / np.sqrt(len(x))) for name, x in found.items()
        }
        return estimates, replications * customers

    return Contender(run, _truth(queue, price))


def _learner(name: str, method: str, replications: int, horizon: float) -> Contender:
    """The whole call, with its exact optimum and regret. It must end within 1% of the best price."""
    queue, options = _queue(name), {"bounds": (1, 39), "start": 29.5, "horizon": horizon, "progress": False}

    def run() -> tuple[Figures, int]:
        result = jq.learn(queue, jax.random.key(0), method=method, replications=replications, **options)
        mean, sd = result.final_price
        return {"price": jq.Estimate(mean, sd / np.sqrt(replications))}, int(result.customers.sum())

    return Contender(run, {"price": jq.solve(queue, bounds=options["bounds"]).price}, 0.01)


def _compare(contenders: dict[tuple[str, str], Contender], rounds: int) -> tuple[dict, dict]:
    """Prints a row for each contender, and gives their times for a customer, and their figures."""
    timings, costs = race({who: contender.run for who, contender in contenders.items()}, rounds), {}
    for who, (seconds, setup, (figures, customers)) in timings.items():
        for figure, estimate in figures.items():
            truth = contenders[who].truth[figure]
            tolerance = 4.5 * estimate.stderr + contenders[who].slack * np.abs(truth)
            require_right(f"{who}'s {figure}", estimate.value, truth, tolerance)
        costs[who] = seconds / customers
        print(f"| {who[0]} | {who[1]} | {costs[who] * 1e9:,.1f} | {setup:.1f} |", flush=True)
    return costs, {who: timing.result[0] for who, timing in timings.items()}


def against_numba(contenders: dict, rounds: int, customers: int) -> tuple[dict, dict]:
    """Each one's speed as a multiple of the Numba loop's on paper-3, and their figures."""
    numba = ("paper-3", "Numba")
    costs, figures = _compare({numba: _peer(numba_peer.sums, "paper-3", 512, customers)} | contenders, rounds)
    return {who: costs[numba] / cost for who, cost in costs.items()}, figures


def simulation(rounds: int, customers: int) -> Iterator[Measure]:
    queue, price, batch = _queue("paper-3"), PRICES["paper-3"], (512, customers)
    ours = {
        ("paper-3", "`simulate`"): _ours(queue, price, *batch),
        ("paper-3", "`simulate`, the paper's estimator"): _ours(queue, price, *batch, estimator="paper"),
        ("paper-3", "`simulate`, one path"): _ours(queue, price, 1, 256 * customers),
        ("paper-3", "`simulate`, a tariff of 6 prices"): _ours(queue, TARIFF, *batch),
    } | {(name, "`simulate`"): _ours(_queue(name), own, *batch) for name, (_, own) in OWN.items()}
    peers = {
        ("paper-3", "C"): _peer(c_peer.sums, "paper-3", *batch),
        ("paper-3", "SimPy, no gradient"): _peer(event_peers.with_simpy, "paper-3", 16, customers // 20),
        ("paper-3", "Ciw, no gradient"): _peer(event_peers.with_ciw, "paper-3", 16, customers // 20),
    }
    speeds, _ = against_numba(ours | peers, rounds, customers)
    yield from (Measure(f"{who[1]}, {who[0]}: speed against Numba", speeds[who]) for who in ours)
    default = ("paper-3", "`simulate`")
    yield Measure("`simulate`, paper-3: time against C", speeds["paper-3", "C"] / speeds[default])
    for name in ("paper-1", "paper-2"):
        pair = {(name, "`simulate`"): _ours(_queue(name), PRICES[name], *batch)}
        ours_cost, numba_cost = _compare(
            pair | {(name, "Numba"): _peer(numba_peer.sums, name, *batch)}, rounds
        )[0].values()
        yield Measure(f"`simulate`, {name}: speed against its own Numba loop", numba_cost / ours_cost)


def learning(rounds: int, customers: int) -> Iterator[Measure]:
    runs = [(name, method) for name in ("paper-3", "separable", "smooth") for method in ("adaptive", "paper")]
    contenders = {
        (name, f"`learn`, {method}"): _learner(name, method, 256, 0.75 * max(customers, 10_000))
        for name, method in [*runs, ("threshold", "adaptive")]
    }
    contenders["paper-3", "`learn`, model"] = _learner("paper-3", "model", 16, 0.75 * customers)
    speeds, _ = against_numba(contenders, rounds, customers // 4)
    yield from (Measure(f"{who[1]}, {who[0]}: speed against Numba", speeds[who]) for who in contenders)

    options = {"bounds": (1, 60), "replications": max(128 * customers // 40_000, 9), "progress": False}
    learn = functools.partial(jq.learn, _queue("paper-3"), jax.random.key(0), **options)
    blind, model = race(
        {name: functools.partial(learn, method=name) for name in ("blind", "model")}, min(rounds, 3)
    ).values()
    require_right("blind's price", blind.result.final_price.mean, model.result.optimal_price, 1.0)
    yield Measure("`learn`, paper-3: `blind`'s time against `model`'s", blind.seconds / model.seconds)
    yield Measure("The same, with compilation", (blind.seconds + blind.setup) / (model.seconds + model.setup))


def wide(rounds: int, customers: int, lanes: int) -> Iterator[Measure]:
    """Batches that suit an accelerator, against the Numba loop on one core."""
    queue, length = _queue("paper-3"), max(customers // 20, 500)
    prices = np.linspace(25, 35, max(lanes // 128, 2))

    def sweep() -> tuple[Figures, int]:
        rows = jq.sweep(
            queue, prices, jax.random.key(0), customers=length, warmup=WARMUP, progress=False
        ).rows
        return {"revenue": rows[-1].revenue}, len(rows) * 128 * length

    contenders = {
        ("paper-3", "`simulate`"): _ours(queue, PRICES["paper-3"], lanes, length),
        ("smooth", "`simulate`"): _ours(_queue("smooth"), OWN["smooth"][1], lanes, length),
        ("paper-3", f"`sweep`, {prices.size} prices"): Contender(sweep, _truth(queue, prices[-1])),
        ("paper-3", "`learn`, adaptive"): _learner("paper-3", "adaptive", lanes, 3.0 * length),
    }
    speeds, _ = against_numba(contenders, rounds, customers // 4)
    yield from (Measure(f"{who[1]}, {who[0]}: speed against Numba", speeds[who]) for who in contenders)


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
        )
