"""Every speed and memory target, side by side with the peers. Linux only, on an otherwise idle machine."""

import argparse
import os


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7, help="timings of each contender")
    parser.add_argument(
        "--customers", type=int, default=40_000, help="in each of 512 replications; scales all"
    )
    options = parser.parse_args()

    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, cores[:1])  # before JAX starts its threads
    import jax

    from experiments.benchmarks import kernels, processes

    jax.config.update("jax_enable_x64", True)
    size = options.rounds, options.customers
    measures = [*kernels.simulation(*size), *kernels.learning(*size), *kernels.solving(*size)]
    measures += processes.whole_processes(*size, cores)
    print("\n| Measure | Ratio | Target | Met |\n|---|---:|---|---|", *measures, sep="\n")


if __name__ == "__main__":
    main()
