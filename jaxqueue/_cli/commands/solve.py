"""`jaxqueue solve`, which prints the exact figures at a given price or at the best one."""

from typing import Annotated

import typer

import jaxqueue as jq
from jaxqueue._cli import options
from jaxqueue._cli.report import Report, figures_of, listing, period_table, quantile_labels
from jaxqueue._cli.time_units import FigureText
from jaxqueue._result import fields, show


def solve(
    source: options.ScenarioName,
    price: Annotated[
        str | None, typer.Option(metavar="P", help=f"{options.PRICE_HELP} By default the best.")
    ] = None,
    wrt: options.Wrt = None,
    within: options.Within = None,
    objective: options.Objective = None,
    as_json: options.Json = False,
    out: options.Out = None,
) -> None:
    """Compute the best price, or the figures at a given one, exactly."""
    from jaxqueue._model.price import describe
    from jaxqueue._scenario.scenario import bounds_of

    scenario = jq.load_scenario(source)
    target = options.target_from(within, scenario)
    if price is None:
        result = jq.solve(
            scenario.queue,
            bounds=bounds_of(scenario, takes_price=True),
            waits=scenario.waits,
            starts=scenario.starts,
            counts=scenario.counts,
            wrt=wrt,
            objective=objective,
            **target,
        )
    else:
        result = jq.solve(
            scenario.queue, options.price_from(price, scenario), wrt=wrt, objective=objective, **target
        )
    row, units = result._summary(), FigureText(scenario)
    shown = figures_of(result, objective, units) | quantile_labels(row["wait_quantiles"], units)
    shown |= {
        name: units.value(name.removeprefix("flat_"), row[name])
        for name in ("flat_price", "flat_profit", "flat_objective", "gain")
        if name in row
    }
    best = "the best that meets the target is" if "service_level" in target else "the best is"
    heading = f"{source}{' at' if price else f': {best}'} {describe(result.price)}"
    heading += f" at waits {show(scenario.waits)}" if scenario.waits else ""
    heading += f" with {show(scenario.counts)} in the system" if scenario.counts else ""
    text = "\n".join(
        [heading, listing(shown), *period_table(result, units), f"Relative error at most {result.error:.0e}"]
    )
    data = {**row, **fields(result, "on_bound", "warnings", "within", "wrt", "periods", "objective")}
    Report("solve", data, text, result, scenario, options={"objective": objective}).deliver(as_json, out)
