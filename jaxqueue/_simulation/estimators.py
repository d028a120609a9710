"""From sums over customers to long-run figures, with standard errors."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxqueue._model.price import Price, Tariff, entries
from jaxqueue._model.probing import at_zero
from jaxqueue._model.queue import Queue, profit_rate
from jaxqueue._simulation.workers import Arrays

ESTIMATORS = ("paper", "conditional")
FIGURES = ("revenue", "profit", "gradient", "throughput", "joining_fraction", "mean_wait", "utilization")
_ENOUGH_EVENTS = 1000


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A value and its standard error, which is None where there is too little data to tell it."""

    value: Any
    stderr: Any

    def __str__(self) -> str:
        if np.ndim(self.value):
            errors = [None] * len(self.value) if self.stderr is None else self.stderr
            return f"[{', '.join(str(Estimate(*pair)) for pair in zip(self.value, errors, strict=True))}]"
        if not self.stderr:
            return f"{self.value:.6g}"
        decimals = max(1 - math.floor(math.log10(self.stderr)), 0)  # two digits of the error
        if decimals > 8 or self.stderr > 1e9:
            return f"{self.value:.6g} ± {self.stderr:.2g}"
        return f"{self.value:.{decimals}f} ± {self.stderr:.{decimals}f}"


def mean_of(samples: np.ndarray) -> Estimate:
    """The mean of independent samples, along the first axis."""
    stderr = np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples)) if len(samples) > 1 else None
    return Estimate(plain(np.mean(samples, axis=0)), plain(stderr))


def jackknife(statistics: Any, sums: Arrays) -> dict[str, Estimate]:
    """Estimates of `statistics(sums)`, from sums over independent batches along the first axis.

    `statistics` must treat the first axis elementwise: it also gets the sums without each batch.
    """
    whole = {name: np.sum(x, axis=0, keepdims=True) for name, x in sums.items()}
    values, count = statistics(whole), len(next(iter(sums.values())))
    if count < 2:
        return {name: Estimate(plain(value[0]), None) for name, value in values.items()}
    partial = statistics({name: whole[name] - x for name, x in sums.items()})
    errors = {name: np.std(x, axis=0) * np.sqrt(count - 1) for name, x in partial.items()}
    return {name: Estimate(plain(values[name][0]), plain(errors[name])) for name in values}


def plain(value: Any) -> Any:
    """A Python float for a scalar; anything else as it is."""
    return float(value) if value is not None and np.ndim(value) == 0 else value


def is_idling_common(sums: Arrays) -> bool:
    """Whether enough customers find the server idle, and enough find it busy.

    If either is rare, the conditional estimator's error comes from events that the run has hardly seen,
    and its standard error is far too small.
    """
    idle = np.sum(sums["idle_chance"])
    return bool(min(idle, np.sum(sums["customers"]) - idle) >= _ENOUGH_EVENTS)


def figures(queue: Queue, price: Price, sums: Arrays, estimator: str) -> dict[str, Estimate]:
    """Each figure, from each batch's `Totals` and, prefixed `d_`, their derivatives in the price."""
    service, tariff = float(queue.service.mean), isinstance(price, Tariff)
    chance, slope = at_zero(queue.joining, price)
    empty_gap = 1 / (float(queue.arrival_rate) * chance)
    # The price quoted with no wait is a tariff's first.
    d_log_empty_gap = -slope / chance * (np.arange(np.size(entries(price))) == 0)

    def statistics(sums: Arrays) -> Arrays:
        count = sums["customers"][:, None]
        mean = {name: x.reshape(len(x), -1) / count for name, x in sums.items()}
        gap = mean["time"] if estimator == "paper" else service + empty_gap * mean["idle_chance"]
        payment = mean["payment"] if tariff else entries(price)
        throughput = 1 / gap
        result = {
            "revenue": throughput * payment,
            "profit": profit_rate(queue, throughput, payment, mean["wait"]),
            "throughput": throughput,
            "joining_fraction": throughput / queue.arrival_rate,
            "mean_wait": mean["wait"],
            "utilization": throughput * service / queue.servers,
        }
        if "d_time" in mean:
            d_gap = mean["d_time"]
            if estimator == "conditional":
                d_gap = empty_gap * (mean["d_idle_chance"] + mean["idle_chance"] * d_log_empty_gap)
            margin = payment - queue.holding_cost * (mean["wait"] + service)
            d_margin = mean.get("d_payment", 1.0) - queue.holding_cost * mean["d_wait"]
            result["gradient"] = throughput * (d_margin - margin * throughput * d_gap)
        return {name: x if tariff and name == "gradient" else x[:, 0] for name, x in result.items()}

    return jackknife(statistics, sums)


def figures_without_customers(queue: Queue, price: Price) -> dict[str, Estimate]:
    """The figures at a price at which nobody joins. There is no mean wait."""
    zeros = plain(np.zeros(np.shape(entries(price))))
    return {name: Estimate(0.0, 0.0) for name in FIGURES if name != "mean_wait"} | {
        "profit": Estimate(float(profit_rate(queue, 0.0, 0.0, 0.0)) + 0.0, 0.0),
        "gradient": Estimate(zeros, zeros),
    }
