"""From a solved state to the figures that users see: the whole queue's, and each period's."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxqueue._exact.crossing import State
from jaxqueue._exact.load import NOBODY, Load
from jaxqueue._exact.waits import Distribution
from jaxqueue._model.price import Price
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue, profit_rate
from jaxqueue._model.timetable import Periods
from jaxqueue._result import Period

_ROUNDING = 1e-14


def figures_of(
    queue: Queue, rate: float, willing: float, throughput: float, payment: float, wait: float, error: float
) -> dict[str, Any]:
    """The figures from the rates of those who come, who would join with no wait, and who do join.

    `error` is the throughput's relative error, by which alone no share may stray outside [0, 1].
    """
    abandonment = 1.0 if rate and willing > NOBODY else None
    if throughput > 0:
        abandonment = 1 - throughput / willing
        abandonment = 0.0 if -error - _ROUNDING <= abandonment <= _ROUNDING else abandonment
    return {
        "revenue": throughput * payment,
        "profit": float(profit_rate(queue, throughput, payment, wait if queue.holding_cost else 0)) + 0.0,
        "throughput": throughput,
        "joining_fraction": min(throughput / rate, 1.0) if rate else None,
        "mean_wait": wait if throughput > 0 and wait < math.inf else None,
        "utilization": min(throughput * float(queue.service.mean) / queue.servers, 1.0),
        "abandonment": abandonment,
    }


def period_figures(
    queue: Queue, periods: Periods, price: Price, state: State, within: float | None
) -> Iterator[Period]:
    rates, prices, unit = periods.rates(queue.arrival_rate), periods.prices(price), Load(queue, price).unit
    willing, cycle = rates * probe(queue.joining, prices, 0.0).values, state.cycle
    waits = Distribution(queue, price) if cycle and within is not None else None
    for k, start in enumerate(periods.starts):
        flow = max(float(cycle.flow[k] / unit), 0.0) if cycle else 0.0
        wait = max(float(cycle.waits[k] / flow), 0.0) if flow else 0.0
        figures = figures_of(
            queue, float(rates[k]), float(willing[k]), flow, float(prices[k]), wait, state.error
        )
        figures["utilization"] = float(np.clip(cycle.busy[k], 0, 1)) if cycle else 0.0
        level = None
        if waits and figures["abandonment"] is not None:
            level = flow and float(waits.in_period(k).cdf(np.asarray(within))) * (1 - figures["abandonment"])
        yield Period(start, float(rates[k]), float(prices[k]), **figures, service_level=level)
