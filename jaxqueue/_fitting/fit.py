"""`fit`: from a log to a scenario and a price."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxqueue._errors import warn
from jaxqueue._fitting.demand_estimate import DemandEstimate, fit_demand
from jaxqueue._fitting.demand_model import RATE, Model, model_of
from jaxqueue._fitting.diagnostics import demand_warnings, queue_warnings
from jaxqueue._fitting.fit_result import Fit, FitData, amend
from jaxqueue._fitting.gaps import Gaps, gaps_of
from jaxqueue._fitting.likelihood import rescaled
from jaxqueue._fitting.profile_likelihood import profile_arrival_rate
from jaxqueue._fitting.recommendation import with_price, with_profiled_price
from jaxqueue._fitting.server_count import count_servers, is_in_order
from jaxqueue._fitting.service_family import fit_service, summary_of
from jaxqueue._logs.anomalies import price_outliers
from jaxqueue._logs.as_log import as_log
from jaxqueue._logs.log import Log, name_lines, priced
from jaxqueue._logs.sittings import sitting_starts
from jaxqueue._logs.workload import quoted_after, waits_from
from jaxqueue._model.parameters import price_bounds

_FEWEST_GAPS = 20


def fit(
    log: Any,
    *,
    joining: str = "exponential",
    servers: int | None = None,
    fix: Mapping[str, float] | None = None,
    guess: Mapping[str, float] | None = None,
    price: float | None = None,
    bounds: Sequence[float] | None = None,
    closed_after: float | None = None,
) -> Fit:
    """Estimate a queue from the customers it served, by maximum likelihood, and recommend a price.

    Args:
        log: A path, a data frame, or a `Log` from `read_log`, which has the options for reading.
        joining: "exponential", "power", or a formula in the price p and the wait v. Its other names
            are the parameters to estimate, as in "sigmoid(a - b*p - c*v)".
        servers: How many serve at once. By default inferred from the waits or the servers' names, or 1.
        fix: Values that are known, of parameters or of "arrival_rate".
        guess: Values from which to search as well. They are rarely needed.
        price: What everyone paid, for a log that records no price.
        bounds: The lowest and the highest price to recommend, and the scenario's range.
        closed_after: A longer gap between arrivals means that the queue was closed. By default that is
            judged from the other gaps.
    """
    limits = None if bounds is None else price_bounds(bounds)
    log = _priced(as_log(log), price)
    model = model_of(joining, fix, guess, log.price is not None)
    with jax.enable_x64(), np.errstate(all="ignore"):
        result, gaps = _describe(log, model, servers, closed_after)
        if reason := _why_not_estimable(log, gaps, result):
            result = amend(result, f"Demand was not estimated: {reason}")
        else:
            demand = fit_demand(model, gaps, result.mean_service, drop_long_gaps=closed_after is None)
            result = _with_demand(result, demand)
            if not demand.unknown:
                result = with_price(result, demand, limits)
            elif profiled := profile_arrival_rate(demand):
                result = with_profiled_price(result, profiled, limits)
    for message in result.warnings:
        warn(message)
    return result


def _priced(log: Log, price: float | None) -> Log:
    if log.tariff is not None:
        if np.ptp(log.tariff, axis=1).any():
            raise ValueError(
                "This log was made under a tariff, and does not say at which waits its prices apply. "
                "fit needs prices that do not depend on the wait; advise can follow a tariff."
            )
        log = dataclasses.replace(log, price=log.tariff[:, 0])
    log = priced(log, price)
    if log.price is None:
        return log
    # A single such row would outweigh all the others, and a real price rules for more than one customer.
    outliers = price_outliers(log.price)
    if not (typos := outliers & ~np.roll(outliers, 1) & ~np.roll(outliers, -1)).any():
        return log
    mended = log.price[np.abs(np.arange(log.rows_used) - typos)]
    note = (
        f"The price on {name_lines(log.line[typos])} was taken for a typo, and its neighbour's used instead."
    )
    return dataclasses.replace(log, price=mended, warnings=(*log.warnings, note))


def _describe(log: Log, model: Model, servers: int | None, closed_after: float | None) -> tuple[Fit, Gaps]:
    """A `Fit` with the figures that need no model of demand, and the log's gaps."""
    servers, source = count_servers(log, servers)
    sittings = sitting_starts(log, servers, closed_after)
    # Out of order, a recorded wait depends on who came later, and cannot be what the customer expected.
    quoted = quoted_after(log.arrival, log.service, servers, log.wait if is_in_order(log) else None)
    rebuilt = waits_from(log.arrival, quoted)
    waits = summary_of(rebuilt if log.wait is None else log.wait)
    service = fit_service(log.service) if log.service.any() else None
    result = Fit(
        rows_used=log.rows_used,
        rows_skipped=log.rows_skipped,
        servers=servers,
        servers_from=source,
        sittings=len(sittings),
        mean_service=float(log.service.mean()),
        mean_wait=waits["mean"],
        service={"family": service and service["family"], **summary_of(log.service)},
        wait={"recorded": log.wait is not None, **waits},
        parameters=dict.fromkeys(model.form.names),
        warnings=(*log.warnings, *queue_warnings(log, rebuilt, servers)),
        _evidence=FitData(log, service),
    )
    prices = np.zeros(log.rows_used) if log.price is None else log.price
    return result, gaps_of(log.arrival, quoted, prices, sittings)


def _why_not_estimable(log: Log, gaps: Gaps, result: Fit) -> str | None:
    if (usable := np.sum(~gaps.closed & (gaps.length > 0))) < _FEWEST_GAPS:
        return f"that takes {_FEWEST_GAPS} gaps between arrivals while open, and the log has {usable}."
    if result.mean_service == 0:
        return "no service takes any time. Check the columns."
    load = log.service.sum() / gaps.length.sum() / result.servers
    if log.wait is None and load > 1.1 + 3 / math.sqrt(log.rows_used):
        return (
            f"the log holds {load:.3g} times the work that {result.servers} server"
            f"{'s' * (result.servers > 1)} could do. Check the units, and give the right --servers."
        )
    return None


def _with_demand(result: Fit, demand: DemandEstimate) -> Fit:
    form, gaps, log = demand.model.form, demand.gaps, result._evidence.log
    estimates = demand.estimates()
    return amend(
        result,
        *demand.warnings(log.line),
        *demand_warnings(log, gaps, rescaled(form, demand.point, gaps.take(gaps.is_plain))),
        arrival_rate=estimates.pop(RATE),
        parameters=estimates,
        joining_rate=demand.joining_rate(),
        _evidence=result._evidence._replace(form=form, point=demand.point, gaps=gaps),
    )
