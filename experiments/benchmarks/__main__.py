"""Speed and memory, side by side with the peers. Linux only, on an otherwise idle machine."""

import argparse
import os

PARTS = ("simulation", "learning", "solving", "timetables", "objectives", "lines", "precision", "processes")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"{', '.join(PARTS)}; by default all")
    parser.add_argument("--rounds", type=int, default=7, help="timings of each contender")
    parser.add_argument(
        "--customers", type=int, default=40_000, help="in each of 512 replications; scales all"
    )
    parser.add_argument(
        "--accelerator", action="store_true", help="instead, wide batches on JAX's default device"
    )
    parser.add_argument("--lanes", type=int, default=65_536, help="of a wide batch")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}. Choose from {', '.join(PARTS)}.")

    cores = sorted(os.sched_getaffinity(0))
    if not options.accelerator:
        os.sched_setaffinity(0, cores[:1])  # before JAX starts its threads
        os.environ["JAX_PLATFORMS"] = "cpu"
    import jax

    from experiments.benchmarks import kernels, lines, objectives, precision, processes, timetables

    jax.config.update("jax_enable_x64", True)
    size = options.rounds, options.customers
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}\n")
    print("| Model | Contender | ns a customer | Compilation, s |\n|---|---|---:|---:|")
    if options.accelerator:
        measures = list(kernels.wide(*size, options.lanes))
    else:
        parts = {name: getattr(kernels, name) for name in PARTS[:3]}
        parts |= {
            "timetables": timetables.measures,
            "objectives": objectives.measures,
            "lines": lines.measures,
        }
        parts["precision"] = precision.measures
        parts["processes"] = lambda *size: processes.whole_processes(*size, cores)
        measures = [measure for name in options.parts or PARTS for measure in parts[name](*size)]
    print("\n| Measure | Ratio |\n|---|---:|", *measures, sep="\n")


if __name__ == "__main__":
    main()
