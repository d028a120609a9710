"""The law of the service times: the simplest family that fits them, or else the times themselves."""

from typing import Any

import numpy as np

from jaxqueue._logs.log import Floats
from jaxqueue._logs.rounding import lattice_step
from jaxqueue._model.service.families import FAMILIES, Service

_MOST_SAMPLES = 1000
# Kolmogorov–Smirnov distances times √n, at about the 1% level for one fitted parameter and for two.
_LIMITS = {"exponential": 1.3, "gamma": 1.1, "lognormal": 1.1}


def law_of(table: dict[str, Any], factor: float = 1.0) -> Service:
    """Returns the law that a table from `fit_service` describes, with every time multiplied by `factor`."""
    return FAMILIES[table["family"]](**{k: factor * np.array(x) for k, x in table.items() if k != "family"})


def fit_service(times: Floats) -> dict[str, Any]:
    """Returns the law of these times as a scenario's [service] table, with exactly their mean.

    It is the simplest family that passes a Kolmogorov–Smirnov test, or else the empirical law.
    """
    mean = float(times.mean())
    if np.ptp(times) <= 1e-6 * mean:
        return {"family": "deterministic", "value": mean}
    values, counts = np.unique(times, return_counts=True)
    after = np.cumsum(counts) / len(times)
    blur = lattice_step(times) / 2

    def misfit(table: dict[str, Any]) -> float:
        """Returns the Kolmogorov–Smirnov distance, allowing for rounded times, over its critical value."""
        law = law_of(table)
        above = after - (1 - law.survival(values + blur))
        below = 1 - law.survival(np.maximum(values - blur, 0)) - (after - counts / len(times))
        return max(above.max(), below.max()) * np.sqrt(len(times)) / _LIMITS[table["family"]]

    exponential = {"family": "exponential", "mean": mean}
    # The test is blind to a long tail, which the standard deviation shows.
    if misfit(exponential) < 1 and abs(times.std() / mean - 1) * np.sqrt(len(times)) < 3:
        return exponential
    best = min(_two_parameter_laws(np.maximum(times, blur / 2), mean), key=misfit, default=None)
    if best and misfit(best) < 1 and 2 / 3 < best["sd"] / times.std() < 3 / 2:
        return best
    return {"family": "empirical", "samples": _condensed(times).tolist()}


def _two_parameter_laws(times: Floats, mean: float) -> list[dict[str, Any]]:
    """Returns a gamma and a lognormal law with this mean, each with its likeliest shape.

    The gamma's shape is by Minka's approximation. No laws are returned for times that neither could describe.
    """
    if times.min() <= 0:
        return []
    logs = np.log(times)
    excess = np.log(times.mean()) - logs.mean()
    if not 1e-6 < excess < 10:
        return []
    shape = (3 - excess + np.sqrt((excess - 3) ** 2 + 24 * excess)) / (12 * excess)
    spreads = {"gamma": shape**-0.5, "lognormal": np.sqrt(np.expm1(min(logs.var(), 50)))}
    return [{"family": name, "mean": mean, "sd": float(mean * cv)} for name, cv in spreads.items()]


def _condensed(times: Floats) -> Floats:
    """Returns the sorted times, or if they are too many to keep, the means of equally likely slices."""
    times = np.sort(times)
    if len(times) <= _MOST_SAMPLES:
        return times
    ranks = np.linspace(0, len(times), _MOST_SAMPLES + 1)
    sums = np.interp(ranks, np.arange(len(times) + 1), np.append(0, times.cumsum()))
    return np.diff(sums) / np.diff(ranks)


def service_errors(times: Floats) -> Floats:
    """Returns two independent errors, one a row, in the logs of the times' mean and of their relative spread.

    The spread is the standard deviation over the mean. Where it is slight, its error is taken to be 0.
    """
    excess = times / times.mean() - 1
    spread = float(excess.std())
    of_spread = ((excess / spread) ** 2 - 1) / 2 - excess if spread > 0.1 else 0 * excess
    variances, directions = np.linalg.eigh(np.cov(excess, of_spread) / len(times))
    return (directions * np.sqrt(np.maximum(variances, 0))).T


def summary_of(times: Floats | None) -> dict[str, float | None]:
    """Returns the times' mean, standard deviation and upper quantiles, all None if they are unknown."""
    names = ("mean", "sd", "median", "p90", "p99", "max")
    if times is None:
        return dict.fromkeys(names)
    values = (times.mean(), times.std(), *np.quantile(times, [0.5, 0.9, 0.99, 1]))
    return dict(zip(names, map(float, values), strict=True))
