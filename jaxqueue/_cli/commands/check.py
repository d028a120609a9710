"""`jaxqueue check`, which compares ways to compute the gradient and tests the paper's assumptions."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxqueue as jq
from jaxqueue._cli import options
from jaxqueue._cli.report import Report, columns, run_size
from jaxqueue._cli.time_units import FigureText
from jaxqueue._defaults import CHECK_CUSTOMERS, CHECK_REPLICATIONS
from jaxqueue._result import fields

if TYPE_CHECKING:
    from jaxqueue._model.price import Price
    from jaxqueue._validation.assumptions import Assumption

_VERDICTS = {True: "holds", False: "FAILS", None: "untested"}


def check(
    source: options.ScenarioName,
    price: Annotated[
        str | None,
        typer.Option(metavar="P", help=f"{options.PRICE_HELP} By default the best, or else the start."),
    ] = None,
    customers: options.Customers = CHECK_CUSTOMERS,
    replications: options.Replications = CHECK_REPLICATIONS,
    wrt: options.Wrt = None,
    horizon: options.Horizon = None,
    workload: options.Workload = 0.0,
    time: options.Time = 0.0,
    objective: options.Objective = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
    out: options.Out = None,
) -> None:
    """Compare routes to the gradient, and test the paper's assumptions. Exits with 1 if routes disagree."""
    from jaxqueue._model.price import describe

    scenario = jq.load_scenario(source)
    result = jq.check(
        scenario.queue,
        _default_price(scenario) if price is None else options.price_from(price, scenario),
        options.key_from(seed),
        bounds=scenario.bounds,
        customers=customers,
        replications=replications,
        wrt=wrt,
        horizon=horizon,
        workload=workload,
        time=time,
        objective=objective,
    )
    miss = result.closed_form_error
    per = f", per {scenario.time_unit.removesuffix('s')}" if scenario.time_unit else ""
    lines = [
        f"{source} at {describe(result.price)}: the gradient of {objective or 'profit'} in {result.wrt}"
        f"{per}, ± one standard error",
        columns(
            [["route", "gradient", "less exact", "variance per customer", "agrees"], *_route_rows(result)]
        ),
        run_size(result, FigureText(scenario)),
        *([] if miss is None else [f"The closed-form inverse misses the integral of H by {miss:.1g}."]),
        "The paper's assumptions",
        *(_verdict(name, assumption) for name, assumption in result.assumptions.items()),
        "Passed: the gradients agree." if result.passed else "FAILED: the gradients disagree.",
    ]
    flags = {"objective": objective, "workload": workload, "time": time}
    Report("check", fields(result), "\n".join(lines), result, scenario, seed, flags).deliver(as_json, out)
    if not result.passed:
        raise typer.Exit(1)


def _default_price(scenario: jq.Scenario) -> Price:
    """Returns the price to check: the best one if the queue can be solved, or else the starting price.

    The best price is the most telling, since there the server is both busy and idle.
    """
    from jaxqueue._model.support import is_solvable
    from jaxqueue._model.vetting import range_prices, vet
    from jaxqueue._optimum.best_price import Quick, best_price

    if scenario.bounds is None:
        raise ValueError("Give --price, or add a [price] section with min and max to the scenario.")
    if not is_solvable(scenario.queue):
        return scenario.start
    vet(scenario.queue, range_prices(scenario.bounds))
    return best_price(scenario.queue, scenario.bounds, scenario.start, quick=Quick()).price


def _route_rows(result: jq.Check) -> Iterator[list[Any]]:
    """Yields the table's row for each way of computing the gradient, and for each of its entries."""
    import numpy as np

    for i, entry in enumerate(result._entry_names() or [""]):
        for name, route in result.gradients.items():
            value, stderr, error, variance = (
                None if x is None else float(np.atleast_1d(x)[i])
                for x in (route.value, route.stderr, route.error, route.variance)
            )
            label = name.replace("_", " ") + (f", {entry}" if entry else "")
            rounded = [f"{x:.3g}" if x else x for x in (error, variance)]
            yield [label, jq.Estimate(value, stderr), *rounded, "yes" if route.agrees else "NO"]


def _verdict(name: str, assumption: Assumption) -> str:
    """Returns a wrapped paragraph that says whether one of the paper's assumptions holds, and why."""
    text = f"  {_VERDICTS[assumption.holds]:9}{name.replace('_', ' ')}: {assumption.detail}"
    return textwrap.fill(text, 100, subsequent_indent=" " * 11)
