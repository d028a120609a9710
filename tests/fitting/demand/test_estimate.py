"""Estimates that lie on a bound, or that trade against each other."""

import math

import numpy as np
import pytest
from fitting.shops import says
from fitting.thinning import GOOD, by_clock, errors, quiet_fit, thinned

import jaxqueue as jq


def test_a_factor_that_trades_against_the_arrival_rate():
    result = quiet_fit(GOOD, joining="a * exp(-b*p - c*v)", guess={"a": 0.5})
    assert result.arrival_rate is result.parameters["a"] is None
    assert np.abs(errors(result, b=0.2, c=0.3)).max() < 3
    assert result.recommended_price == pytest.approx(quiet_fit(GOOD).recommended_price, rel=2e-3)


def test_a_parameter_on_its_bound_and_a_stable_range():
    result = quiet_fit(thinned(0, 1500, lambda p, v: math.exp(-0.2 * p + 0.02 * min(v, 5)), by_clock(7, 12)))
    assert result.parameters["theta2"].value == 0
    assert says(result, "theta2 is 0")
    assert jq.solve(result.scenario.queue, result.scenario.bounds[0]).utilization < 0.96


def test_a_price_without_an_arrival_rate():
    """Demand falls faster than the power family can, so its best fit has no end of potential customers."""
    result = quiet_fit(thinned(0, 1500, lambda p, v: 1 / (p**2 + 2 * v**2 - 8), rate=30), joining="power")
    assert result.arrival_rate is result.parameters["theta1"] is None
    assert says(result, "holds all the same")
    best = jq.solve(result.scenario.queue, bounds=result.scenario.bounds).price
    assert best == pytest.approx(result.recommended_price.value, rel=1e-3)
