"""`jaxqueue learn`, which runs a learner on a simulated queue and prints its final price and regret."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import jaxqueue as jq
from jaxqueue._cli import options
from jaxqueue._cli.cluster import is_first_process
from jaxqueue._cli.report import Report, listing
from jaxqueue._cli.time_units import FigureText
from jaxqueue._defaults import REPLICATIONS
from jaxqueue._result import fields, show


def learn(
    source: options.ScenarioName,
    method: options.Method = None,
    iterations: Annotated[int | None, typer.Option(help="How many windows to run.")] = None,
    horizon: Annotated[float | None, typer.Option(help="Or how much simulated time.")] = None,
    replications: options.Replications = REPLICATIONS,
    seed: options.Seed = 0,
    save_log: Annotated[
        Path | None, options.file_option("Save the first replication's customers as CSV.")
    ] = None,
    as_json: options.Json = False,
    out: options.Out = None,
) -> None:
    """Learn the best price online, seeing only the customers who join."""
    from jaxqueue._scenario.scenario import bounds_of, learning_settings, warn_of_unused_target

    scenario = jq.load_scenario(source)
    unused = warn_of_unused_target(scenario, "learn")
    settings = learning_settings(scenario, method)
    if iterations is not None or horizon is not None:
        settings |= {"iterations": iterations, "horizon": horizon}
    run = jq.learn(
        scenario.queue,
        options.key_from(seed),
        bounds=bounds_of(scenario),
        start=scenario.start,
        replications=replications,
        **settings,
    )
    windows = run.prices.shape[1] - 1
    results = fields(run, "optimal_price", "regret", "realized_regret")
    data = fields(run, "final_price", "elapsed", "method", "reference", "optimal_profit")
    spread = "" if run.final_price.sd is None else f" (sd {show(run.final_price.sd)} over replications)"
    shown = {"final_price": show(run.final_price.mean) + spread, **results}
    if run.reference == "simulated":
        shown["optimal_price"] = f"{show(run.optimal_price)} (simulated, like the curve behind the regrets)"
    elapsed = show(FigureText(scenario).value("elapsed", run.elapsed)) + " units of time" * (
        not scenario.time_unit
    )
    text = (
        f"{source}, method {run.method}: {windows:,} windows in {elapsed}, "
        f"replications: {replications:,}\n{listing(shown)}"
    )
    data |= results | {
        "iterations": windows,
        "replications": replications,
        "warnings": [*unused, *run.warnings],
    }
    Report("learn", data, text, run, scenario, seed).deliver(as_json, out)
    if save_log is not None and is_first_process():
        run.save_log(save_log)
