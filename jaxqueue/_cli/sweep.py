from typing import Annotated

import typer

import jaxqueue as jq
from jaxqueue._cli import options
from jaxqueue._cli.report import Report, columns, fields, show
from jaxqueue._cli.simulate import design, row
from jaxqueue._defaults import CUSTOMERS, REPLICATIONS
from jaxqueue._errors import warn


def sweep(
    source: options.ScenarioName,
    prices: Annotated[str, typer.Option(metavar="LOW:HIGH:STEP", help="The prices, HIGH included.")],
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
    """Simulate a grid of prices on common random numbers."""
    scenario = jq.load_scenario(source)
    queue, grid = scenario.queue, options.grid_from(prices, "--prices")
    result = jq.sweep(
        queue,
        [options.charged(price, scenario) for price in grid],
        options.key_from(seed),
        customers=customers,
        replications=replications,
        estimator=estimator,
        warmup=warmup,
        workload=workload,
        gradient=gradient,
    )
    if not any(row.throughput.value for row in result.rows):
        warn("Nobody joins at any of these prices.")
    elif len(grid) > 1 and any(row.price is result.best_price for row in (result.rows[0], result.rows[-1])):
        warn("The best price is at an end of the grid: a wider one may earn more.")
    objective = ["revenue", "profit"] if queue.holding_cost or queue.server_cost else ["revenue"]
    names = [
        *objective,
        *(["gradient"] if gradient and not scenario.waits else []),
        "mean_wait",
        "utilization",
    ]
    rows = [[price, *fields(r, *names).values()] for price, r in zip(grid, result.rows, strict=True)]
    table = columns([["price", *(name.replace("_", " ") for name in names)], *rows])
    Report(
        "sweep",
        vars(result),
        f"{source}, ± one standard error\n{table}\n{design(result.rows[0])}\n"
        f"Best price: {show(result.best_price)}",
        lambda: map(row, result.rows),
        lambda plots: plots.sweep(queue, result),
        scenario,
        seed,
    ).deliver(as_json, out)
