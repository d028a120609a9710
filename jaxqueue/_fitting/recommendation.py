"""A fit's scenario and recommended price, or the reason why it has none."""

import math

import numpy as np

from jaxqueue._exact.steady import is_solvable
from jaxqueue._fitting.demand_estimate import DemandEstimate, suggest_trial
from jaxqueue._fitting.demand_model import RATE
from jaxqueue._fitting.fit_result import Fit, Interval, amend
from jaxqueue._fitting.fitted_price import NoPrice, Pricing, price_range, recommend
from jaxqueue._logs.log import Floats
from jaxqueue._model.vetting import range_prices, vet
from jaxqueue._scenario.scenario import load_scenario

_Z = 1.959964  # standard errors either side, for 95%


def with_price(result: Fit, demand: DemandEstimate, limits: tuple[float, float] | None) -> Fit:
    log, service = result._evidence.log, result._evidence.service
    assert service is not None
    table = {
        RATE: math.exp(demand.point[0]),
        "servers": result.servers,
        "service": service,
        "joining": demand.model.form.table(demand.point[1:-1]),
    }
    if log.price is None:
        result = amend(result, "No price is recommended, because the log records none. Give --price.")
        return amend(result, scenario=load_scenario(table))

    pricing = Pricing(demand.model, demand.point, service, result.servers, max(log.price.max(), 0) or 1.0)
    try:
        pricing.usable(pricing.queue())
    except NoPrice as error:
        return amend(result, f"No price is recommended. {error}")
    if limits:
        vet(pricing.queue(), range_prices(limits))
    try:
        result = _with_recommendation(result, pricing, demand, log.price, limits)
    except NoPrice as error:
        result = amend(result, f"No price is recommended. {error} {suggest_trial(log.price)}")
    best = result.recommended_price and result.recommended_price.value
    low, high = limits or price_range(pricing, log.price, best)
    table["price"] = {"min": low, "max": high} | ({"start": best} if best else {})
    return amend(result, scenario=load_scenario(table))


def with_profiled_price(result: Fit, profiled: DemandEstimate, limits: tuple[float, float] | None) -> Fit:
    priced = with_price(result, profiled, limits)
    if priced.recommended_price is None:
        return result
    return amend(
        priced,
        f"The recommended price holds all the same, as its interval allows for any {RATE} that fits. The "
        f"scenario takes {math.exp(profiled.point[0]):.4g}, so its joining fraction means nothing.",
    )


def _with_recommendation(
    result: Fit, pricing: Pricing, demand: DemandEstimate, seen: Floats, limits: tuple[float, float] | None
) -> Fit:
    best, error = recommend(pricing, demand, result._evidence.log.service)
    if not _Z * error < 1:
        raise NoPrice("The log is too short, or its prices too alike, to tell the best one even roughly.")
    interval = Interval(*np.clip(best * np.exp([0, -_Z * error, _Z * error]), *limits or (0, None)).tolist())
    warnings = []
    if interval.value != best:
        warnings.append(
            f"The best price, about {best:.4g}, lies outside --bounds, so the nearest one is given."
        )
    if not seen.min() <= interval.value <= seen.max():
        span = f"{seen.min():.4g} to {seen.max():.4g}" if np.ptp(seen) else f"only {seen[0]:.4g}"
        warnings.append(
            f"The recommended price {interval.value:.4g} lies outside the prices seen, {span}. It is an "
            "extrapolation, only as good as --joining: move part of the way, and fit again."
        )
    if best <= 1.001 * pricing.usable(pricing.queue())[0]:
        warnings.append(
            "The recommended price is about the lowest at which the fitted queue is stable and its joining "
            "function holds. Expect long waits there."
        )
    return amend(result, *warnings, recommended_price=interval, exact=is_solvable(pricing.queue()))
