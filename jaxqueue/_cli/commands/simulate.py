"""`jaxqueue simulate`, which prints the simulated figures at one price with their standard errors."""

from __future__ import annotations

from typing import Annotated

import typer

import jaxqueue as jq
from jaxqueue._cli import options
from jaxqueue._cli.report import Report, figures_of, listing, period_table, quantile_labels, run_size
from jaxqueue._cli.time_units import FigureText
from jaxqueue._defaults import CUSTOMERS, REPLICATIONS
from jaxqueue._result import fields


def simulate(
    source: options.ScenarioName,
    price: Annotated[str, typer.Option(metavar="P", help=options.PRICE_HELP)],
    customers: options.Customers = CUSTOMERS,
    replications: options.Replications = REPLICATIONS,
    estimator: options.Estimator = None,
    warmup: options.Warmup = None,
    workload: options.Workload = 0.0,
    gradient: options.Gradient = True,
    wrt: options.Wrt = None,
    within: options.Within = None,
    horizon: options.Horizon = None,
    time: options.Time = 0.0,
    objective: options.Objective = None,
    tolerance: options.Tolerance = None,
    quantiles: Annotated[
        str | None, typer.Option(metavar="0.5,0.95", help="Also these quantiles of the wait.")
    ] = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
    out: options.Out = None,
) -> None:
    """Estimate the figures and the gradient at one price, in the long run or up to a horizon."""
    from jaxqueue._model.price import describe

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
        horizon=horizon,
        time=time,
        objective=objective,
        tolerance=tolerance,
        quantiles=options.shares_from(quantiles),
        wrt=wrt,
        within=options.target_from(within, scenario).get("within"),
    )
    heading = f"{source} at {describe(result.price)}, {result.estimator} estimator, ± one standard error"
    units = FigureText(scenario)
    figures = listing(figures_of(result, objective, units) | quantile_labels(result.wait_quantiles, units))
    text = "\n".join([heading, figures, *period_table(result, units), run_size(result, units)])
    flags = {"objective": objective, "workload": workload, "time": time, "tolerance": tolerance}
    Report("simulate", fields(result), text, result, scenario, seed, flags).deliver(as_json, out)
