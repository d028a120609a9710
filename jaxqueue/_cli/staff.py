from typing import Annotated

import typer

import jaxqueue as jq
from jaxqueue._cli import options
from jaxqueue._cli.report import Report, columns, fields, show

_SHOWN = ("servers", "price", "profit", "revenue", "mean_wait", "utilization")


def staff(
    source: options.ScenarioName,
    servers: Annotated[str, typer.Option(metavar="LOW:HIGH", help="The numbers of servers, HIGH included.")],
    seed: options.Seed = 0,
    as_json: options.Json = False,
    out: options.Out = None,
) -> None:
    """Compare numbers of servers, each at its own best price."""
    from jaxqueue._scenario.scenario import bounds_of

    scenario = jq.load_scenario(source)
    result = jq.staff(
        scenario.queue,
        options.key_from(seed),
        servers=options.grid_from(servers, "--servers", default_step=1),  # type: ignore[arg-type]
        bounds=bounds_of(scenario),
        waits=scenario.waits,
    )
    rows = [
        [*fields(r, *_SHOWN).values(), "exact" if r.exact else f"simulated, ± {r.stderr:.2g}"]
        for r in result.rows
    ]
    table = columns([[*(name.replace("_", " ") for name in _SHOWN), "profit is"], *rows])
    Report(
        "staff",
        {"rows": result.rows, "best_servers": result.best.servers, "best_price": result.best.price},
        f"{source}\n{table}\nBest: servers = {result.best.servers}, price {show(result.best.price)}",
        lambda: map(vars, result.rows),
        lambda plots: plots.staffing(result),
        scenario,
        seed,
    ).deliver(as_json, out)
