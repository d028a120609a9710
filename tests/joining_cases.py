"""Joining functions that jump, or are singular at no wait, with figures from the M/M/c closed form."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxqueue as jq


class InPython(eqx.Module):
    function: Callable = eqx.field(static=True)
    parameters: dict

    def __call__(self, p, v):
        return self.function(p, v, **self.parameters)


class Case(NamedTuple):
    formula: str
    function: Callable
    parameters: dict
    gradients: dict  # of profit in those
    price: float
    figures: tuple  # as in FIGURES
    bounds: tuple
    optimum: tuple  # price and profit
    arrival_rate: float = 3
    servers: int = 1
    service: jq.Service = jq.Exponential(1)

    def queue(self, form="formula"):
        joining = jq.FormulaJoining(self.formula, self.parameters)
        if form == "python":
            joining = InPython(
                self.function, {name: np.array(float(x)) for name, x in self.parameters.items()}
            )
        return jq.Queue(self.arrival_rate, self.service, joining, servers=self.servers)


FIGURES = ("gradient", "revenue", "throughput", "mean_wait", "utilization", "abandonment")
CASES = {
    "threshold": Case(
        "R - p - c*v >= 0",
        lambda p, v, R, c: R - p - c * v >= 0,
        {"R": 20, "c": 2},
        {"R": 0.55799642, "c": -0.55799643},
        18.0,
        (0.41146993, 17.450394, 0.96946635, 0.59448595, 0.96946635, 0.67684455),
        (1, 19.9),
        (18.486122, 17.559473),
    ),
    "fixed-patience": Case(
        "exp(-0.1*p) * (v < a)",
        lambda p, v, a: jnp.where(v < a, jnp.exp(-0.1 * p), 0),
        {"a": 3},
        {"a": 0.40714585},
        10.0,
        (0.42372043, 8.4349295, 0.84349295, 1.2545483, 0.84349295, 0.23571615),
        (1, 40),
        (13.541818, 9.1480724),
    ),
    "random-waiting-cost": Case(
        "exp(-0.1*p) * (1 - exp(-(R - p) / (8*v)))",
        lambda p, v, R: jnp.exp(-0.1 * p) * -jnp.expm1(-(R - p) / (8 * v)),
        {"R": 20},
        {"R": 0.090278704},
        10.0,
        (0.25399797, 7.6521301, 0.76521301, 0.84044212, 0.76521301, 0.30664513),
        (1, 19),
        (12.37006, 7.9391892),
    ),
    "uniform-waiting-cost": Case(
        "exp(-0.1*p) * min(1, (20 - p) / (8*v))",
        lambda p, v: jnp.exp(-0.1 * p) * jnp.minimum(1, (20 - p) / (8 * v)),
        {},
        {},
        10.0,
        (0.28642755, 8.1584059, 0.81584059, 1.155165, 0.81584059, 0.26077179),
        (1, 19),
        (12.157747, 8.4537362),
    ),
    "price-scaled-weibull": Case(
        "exp(-0.1*p - sqrt(v*p/30))",
        lambda p, v: jnp.exp(-0.1 * p - jnp.sqrt(v * p / 30)),
        {},
        {},
        10.0,
        (0.24796208, 7.2354606, 0.72354606, 0.78032758, 0.72354606, 0.3443993),
        (1, 40),
        (13.448965, 7.633925),
    ),
    "some-never-wait": Case(
        "exp(-0.1*p) * where(v > 0, q * exp(-v/2), 1)",
        lambda p, v, q: (
            jnp.exp(-0.1 * p) * jax.lax.cond(v > 0, lambda: q * jnp.exp(-v / 2), lambda: 1.0 + 0 * q)
        ),
        {"q": 0.7},
        {"q": 5.4144097},
        10.0,
        (0.98840523, 22.351206, 2.2351206, 0.17474294, 0.7450402, 0.24053904),
        (1, 40),
        (13.704523, 24.100273),
        8,
        3,
    ),
    "no-waiting-room": Case(
        "exp(-a*p) * (v <= 0)",
        lambda p, v, a: jnp.exp(-a * p) * (v <= 0),
        {"a": 0.1},
        {"a": -156.56305},
        12.0,
        (0.18335551, 17.856571, 1.4880476, 0.0, 0.3720119, 0.17658466),
        (1, 40),
        (13.116104, 17.956716),
        6,
        2,
        jq.Lognormal(0.5, 0.6),
    ),
}
