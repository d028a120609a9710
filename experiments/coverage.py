"""How often `simulate`'s 95% intervals hold the exact figure, with its default estimator."""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

import jaxqueue as jq
from experiments import manual

_PATIENT = "exp(-0.1*p - 0.2*v)"
_SHOP = jq.Timetable(24, [8, 11, 14, 20], [12, 90, 20, 0])
QUEUES: dict[str, tuple[jq.Queue, float]] = {
    "Light load": (jq.Queue(1, jq.Exponential(1), _PATIENT), 25.0),
    "Heavy load": (jq.Queue(20, jq.Exponential(1), _PATIENT), 25.0),
    "Rare idling": (jq.Queue(20, jq.Exponential(1), _PATIENT), 12.0),
    "No balking, load 0.9": (jq.Queue(9, jq.Exponential(1), "exp(-0.1*p)"), 23.0),
    "A threshold": (jq.Queue(10, jq.Exponential(1), "exp(-0.1*p) * (p + 2*v < 30)"), 20.0),
    "A threshold that few reach": (jq.Queue(4, jq.Exponential(1), "exp(-0.1*p) * (p + 0.6*v < 30)"), 20.0),
    "Lognormal, sd 2": (jq.Queue(10, jq.Lognormal(1, 2), _PATIENT), 22.0),
    "Pareto, shape 3.5": (jq.Queue(10, jq.Pareto(3.5, 0.7), _PATIENT), 22.0),
    "10 servers, heavy load": (jq.Queue(50, jq.Exponential(1), _PATIENT, servers=10), 15.0),
    "10 servers, rare waits": (jq.Queue(50, jq.Exponential(1), _PATIENT, servers=10), 27.0),
    "A room that fills": (jq.Queue(12, jq.Exponential(1), "exp(-0.12*p) * (in_system < 4)", servers=2), 12.0),
    "A shop's timetable": (jq.Queue(_SHOP, jq.Exponential(6), jq.ExponentialJoining(0.12, 2.4)), 15.0),
}
FIGURES, REPLICATIONS = ("revenue", "gradient", "mean_wait", "abandonment"), (1, 8, 128)


def covered(queue: jq.Queue, price: float, runs: int, **options: Any) -> tuple[np.ndarray, float]:
    """Returns the share of the runs that cover each figure, and the share that used control variates."""
    exact, hits, controlled = jq.solve(queue, price), [], 0
    for seed in range(runs):
        with warnings.catch_warnings(action="ignore"):
            run = jq.simulate(queue, price, jax.random.key(seed), progress=False, **options)
        pairs = ((getattr(run, name), getattr(exact, name)) for name in FIGURES)
        hits.append([abs(ours.value - truth) <= 1.96 * ours.stderr + 1e-12 for ours, truth in pairs])
        controlled += run.estimator == "controlled"
    return np.mean(hits, axis=0), controlled / runs


def rows(names: Sequence[str], runs: int, customers: int) -> Iterator[list[str]]:
    for name in names:
        found = [covered(*QUEUES[name], runs, customers=customers // n, replications=n) for n in REPLICATIONS]
        cells = [
            ", ".join(f"{100 * x:.0f}" for x in shares) + ("" if used > 0.5 else " *")
            for shares, used in found
        ]
        print(name, *cells, sep=" | ", flush=True)
        yield [name, *cells]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.coverage", description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument(
        "--customers", type=int, default=256_000, help="in all replications of a run together"
    )
    parser.add_argument("--docs", action="store_true", help="also write the manual's table")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    header = ("Queue", *(f"{n} replication{'s' * (n > 1)}" for n in REPLICATIONS))
    table = manual.table(header, rows(list(QUEUES), options.runs, options.customers))
    if options.docs:
        manual.write({"coverage of simulate": table})


if __name__ == "__main__":
    main()
