"""Regenerate the studies of docs/paper.md and docs/learners-compared.md, each as a PNG and a CSV file."""

import argparse
import shutil
from collections.abc import Sequence
from pathlib import Path

import jax

from experiments import manual
from experiments.paper import (
    blind,
    estimator,
    gradients,
    information,
    interarrivals,
    learners,
    paths,
    rates,
    robustness,
    service,
    table1,
    windows,
)
from experiments.paper.study import FULL, QUICK

STUDIES = {
    module.__name__.rpartition(".")[2]: module.run
    for module in (
        paths,
        interarrivals,
        service,
        table1,
        windows,
        estimator,
        rates,
        gradients,
        learners,
        robustness,
        blind,
        information,
    )
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="study", help=f"{', '.join(STUDIES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="one example and small samples")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")
    parser.add_argument("--docs", action="store_true", help="also write the manual's tables and figures")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.studies if name not in STUDIES]:
        parser.error(f"there is no study {unknown[0]!r}. Choose from {', '.join(STUDIES)}.")
    if options.docs and options.quick:
        parser.error("the manual shows the full studies. Leave out --quick or --docs.")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {options.out}: {error.strerror}.")

    jax.config.update("jax_enable_x64", True)
    for name in options.studies or STUDIES:
        result = STUDIES[name](QUICK if options.quick else FULL)
        result.save(options.out / name)
        if options.docs:
            manual.write(result.tables)
            shutil.copy(options.out / f"{name}.png", manual.DOCS / "figures")
        print(f"{options.out / name}.png and .csv", flush=True)


if __name__ == "__main__":
    main()
