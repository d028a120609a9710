from typing import Annotated

import typer

import jaxqueue as jq
from jaxqueue._cli import options
from jaxqueue._cli.report import Report, fields, listing, show

_LEVELS = (0.5, 0.9, 0.95, 0.99)


def solve(
    source: options.ScenarioName,
    price: Annotated[
        str | None, typer.Option(metavar="P", help=f"{options.PRICE_HELP} By default the best.")
    ] = None,
    as_json: options.Json = False,
    out: options.Out = None,
) -> None:
    """Compute the best price, or the figures at a given one, exactly."""
    from jaxqueue._model.price import describe
    from jaxqueue._scenario.scenario import bounds_of
    from jaxqueue._simulation.estimators import FIGURES

    scenario = jq.load_scenario(source)
    if price is None:
        result = jq.solve(scenario.queue, bounds=bounds_of(scenario), waits=scenario.waits)
    else:
        result = jq.solve(scenario.queue, options.price_from(price, scenario))
    figures = fields(result, *FIGURES)
    waits = {f"{q:g}": float(result.wait_quantile(q)) for q in _LEVELS} if result.throughput else None
    shown = figures | {f"{float(q):.0%} wait at most": wait for q, wait in (waits or {}).items()}
    gain = (
        {"flat_price": result.flat.price, "flat_profit": result.flat.profit, "gain": result.gain}
        if result.flat
        else {}
    )
    heading = f"{source}{' at' if price else ': the best is'} {describe(result.price)}"
    heading += f" at waits {show(scenario.waits)}" if scenario.waits else ""
    row = {"price": result.price, **figures, "error": result.error, **gain, "wait_quantiles": waits}
    Report(
        "solve",
        row | fields(result, "on_bound", "warnings"),
        f"{heading}\n{listing(shown | gain)}\nRelative error at most {result.error:.0e}",
        lambda: [row],
        lambda plots: plots.solution(scenario.queue, result, None if price else scenario.bounds),
        scenario,
    ).deliver(as_json, out)
