"""`jaxqueue sweep`, which prints a row of simulated figures for each price of a grid."""

from typing import Annotated

import typer

import jaxqueue as jq
from jaxqueue._cli import options
from jaxqueue._cli.report import Report, run_size, table
from jaxqueue._cli.time_units import FigureText
from jaxqueue._defaults import CUSTOMERS, REPLICATIONS
from jaxqueue._errors import warn
from jaxqueue._result import fields, show


def sweep(
    source: options.ScenarioName,
    prices: Annotated[str, typer.Option(metavar="LOW:HIGH:STEP", help="The prices, HIGH included.")],
    customers: options.Customers = CUSTOMERS,
    replications: options.Replications = REPLICATIONS,
    estimator: options.Estimator = None,
    warmup: options.Warmup = None,
    workload: options.Workload = 0.0,
    gradient: options.Gradient = True,
    within: options.Within = None,
    horizon: options.Horizon = None,
    time: options.Time = 0.0,
    objective: options.Objective = None,
    tolerance: options.Tolerance = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
    out: options.Out = None,
) -> None:
    """Simulate a grid of prices on common random numbers."""
    import numpy as np

    from jaxqueue._model.price import entries
    from jaxqueue._scenario.scenario import warn_of_unused_target

    scenario = jq.load_scenario(source)
    warn_of_unused_target(scenario, "sweep")
    within = options.target_from(within, scenario).get("within")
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
        horizon=horizon,
        time=time,
        objective=objective,
        tolerance=tolerance,
        within=within,
    )
    if not any(row.throughput.value for row in result.rows):
        warn("Nobody joins at any of these prices.")
    elif len(grid) > 1 and any(row.price is result.best_price for row in (result.rows[0], result.rows[-1])):
        warn("The best price is at an end of the grid: a wider one may earn more.")
    money = ["revenue", "profit"] if queue.holding_cost or queue.server_cost else ["revenue"]
    gradient_fits_a_column = gradient and np.ndim(entries(scenario.start)) == 0
    names = [
        *money,
        *([] if objective is None else ["objective"]),
        *(["gradient"] if gradient_fits_a_column else []),
        "mean_wait",
        "utilization",
        *([] if within is None else ["abandonment", "service_level"]),
    ]
    rows = [{"price": price} | fields(row, *names) for price, row in zip(grid, result.rows, strict=True)]
    units = FigureText(scenario)
    Report(
        "sweep",
        fields(result),
        f"{source}, ± one standard error\n{table(rows, units, within)}\n{run_size(result.rows[0], units)}\n"
        f"Best price: {show(result.best_price)}",
        result,
        scenario,
        seed,
        {"objective": objective, "workload": workload, "time": time, "tolerance": tolerance},
    ).deliver(as_json, out)
