from __future__ import annotations

from typing import Annotated, Any

import typer

import jaxqueue as jq
from jaxqueue._cli import options
from jaxqueue._cli.report import Report, fields, listing
from jaxqueue._defaults import CUSTOMERS, REPLICATIONS


def simulate(
    source: options.ScenarioName,
    price: Annotated[str, typer.Option(metavar="P", help=options.PRICE_HELP)],
    customers: options.Customers = CUSTOMERS,
    replications: options.Replications = REPLICATIONS,
    estimator: options.Estimator = None,
    warmup: options.Warmup = None,
    workload: options.Workload = 0.0,
    gradient: options.Gradient = True,
    seed: options.Seed = 0,
    as_json: options.Json = False,
    out: options.Out = None,
) -> None:
    """Estimate the long-run figures and the gradient at one price."""
    from jaxqueue._model.price import describe
    from jaxqueue._simulation.estimators import FIGURES

    scenario = jq.load_scenario(source)
    result = jq.simulate(
        scenario.queue,
        options.price_from(price, scenario),
        options.key_from(seed),
        customers=customers,
        replications=replications,
        estimator=estimator,
        warmup=warmup,
        workload=workload,
        gradient=gradient,
    )
    heading = f"{source} at {describe(result.price)}, {result.estimator} estimator, ± one standard error"
    Report(
        "simulate",
        vars(result),
        f"{heading}\n{listing(fields(result, *FIGURES))}\n{design(result)}",
        lambda: [row(result)],
        lambda plots: plots.sample_path(scenario.queue, result, seed),
        scenario,
        seed,
    ).deliver(as_json, out)


def design(result: jq.Simulation | jq.Check) -> str:
    size = f"{result.replications:,} × {result.customers:,} customers"
    return f"{size}, each replication after a warm-up of {result.warmup:,}"


def row(result: jq.Simulation) -> dict[str, Any]:
    from jaxqueue._simulation.estimators import FIGURES

    return fields(result, "price", *FIGURES, "estimator")
