"""`jaxqueue staff`, which prints a row of figures for each number of servers, and the best number."""

from typing import Annotated, Any

import typer

import jaxqueue as jq
from jaxqueue._cli import options
from jaxqueue._cli.report import Report, table
from jaxqueue._cli.time_units import FigureText
from jaxqueue._result import show

_SHOWN = ("servers", "price", "profit", "revenue", "mean_wait", "utilization", "abandonment", "service_level")


def staff(
    source: options.ScenarioName,
    servers: Annotated[str, typer.Option(metavar="LOW:HIGH", help="The numbers of servers, HIGH included.")],
    price: Annotated[
        str | None, typer.Option(metavar="P", help=f"{options.PRICE_HELP} By default each number's best.")
    ] = None,
    within: options.Within = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
    out: options.Out = None,
) -> None:
    """Compare numbers of servers, each at its own best price or all at one."""
    from jaxqueue._scenario.scenario import bounds_of

    scenario = jq.load_scenario(source)
    target = options.target_from(within, scenario)
    result = jq.staff(
        scenario.queue,
        options.key_from(seed),
        servers=options.grid_from(servers, "--servers", default_step=1),  # type: ignore[arg-type]
        bounds=bounds_of(scenario, takes_price=True) if price is None else None,
        waits=scenario.waits,
        starts=scenario.starts,
        counts=scenario.counts,
        price=None if price is None else options.price_from(price, scenario),
        **target,
    )
    rows = [
        {name: _with_error(row, name) for name in _SHOWN}
        | ({"target": "met" if row.meets_target else "missed"} if "service_level" in target else {})
        | {"figures are": "exact" if row.exact else "simulated"}
        for row in result.rows
    ]
    figures = table(rows, FigureText(scenario), target.get("within"))
    text = f"{source}\n{figures}\nBest: servers = {result.best.servers}, price {show(result.best.price)}"
    data = {"rows": result.rows, "best_servers": result.best.servers, "best_price": result.best.price}
    Report("staff", data, text, result, scenario, seed).deliver(as_json, out)


def _with_error(row: "jq.Optimum", name: str) -> Any:
    """Returns the named figure of one row: an `Estimate` if it was simulated, and otherwise a number."""
    stderr = getattr(row, "stderr" if name == "profit" else f"{name}_stderr", None)
    return getattr(row, name) if stderr is None else jq.Estimate(getattr(row, name), stderr)
