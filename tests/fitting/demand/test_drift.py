"""Demand that drifts is not taken for the price's effect, and the estimates are those at the log's end."""

import math
from dataclasses import replace

import numpy as np
import pytest
from fitting.shops import HOUR, STEADY, assert_holds, assert_recovers, says, steady_price
from fitting.thinning import by_clock, errors, quiet_fit, thinned

from experiments.clock_logs import daily, in_steps

LONG = replace(STEADY, rates={8: 18, 18: 0}, days=90, price=daily(6, 10, 14))


@pytest.mark.parametrize("growth", [0.5, 2])
def test_alternating_prices_keep_a_narrow_interval_under_a_trend(growth):
    result = quiet_fit(replace(LONG, growth=growth).log(0))
    assert_recovers(result, LONG)
    assert abs(errors(result, arrival_rate=18 / HOUR)) < 3.5
    assert_holds(best := result.recommended_price, steady_price(LONG))
    assert best.high < 1.2 * best.low
    assert result.verdict.startswith("Recommended price")
    assert says(result, "its figures are for the end")
    assert "day of the log" in [panel.get_xlabel() for panel in result.plot().axes]


def test_steps_under_a_trend_say_so_first_and_hold_the_truth():
    shop = replace(LONG, growth=1.6, price=in_steps(6, 10, 14, days=90))
    result = quiet_fit(shop.log(0))
    assert result.verdict.startswith("The prices never alternated")
    assert_recovers(result, shop)
    assert_holds(result.recommended_price, steady_price(shop))


def test_one_change_is_no_trial_unless_the_price_effect_is_known():
    log = replace(LONG, days=40, price=in_steps(8, 16, days=40)).log(0)
    assert quiet_fit(log).verdict.startswith("No price is recommended. One change of price is no trial")
    for known in ({"theta1": 0.12}, {"arrival_rate": "18/hour"}):
        assert_holds(quiet_fit(log, fix=known).recommended_price, steady_price(LONG))


def test_a_trend_in_plain_numbers():
    log = thinned(0, 3000, price=by_clock(4, 9, every=50), share=lambda time: min(0.4 + time / 10_000, 1))
    level = min(0.4 + log.arrival[-1] / 10_000, 1)
    assert np.abs(errors(quiet_fit(log), arrival_rate=3 * level, theta1=0.2, theta2=0.3)).max() < 3.5


@pytest.mark.slow
def test_the_errors_hold_for_steps_under_a_random_walk():
    shop, count = replace(LONG, days=60, walk=0.03, price=in_steps(6, 10, 14, days=60)), 24
    found = [errors(quiet_fit(shop.log(seed)), theta1=0.12) for seed in range(count)]
    assert abs(np.sqrt(np.mean(np.square(found))) - 1) < 3.5 / math.sqrt(2 * count)


def test_growth_that_outruns_rising_prices_is_followed():
    """Taken as steady, this demand rises with the price, so the fit starts with theta1 at its bound of 0."""
    shop = replace(LONG, growth=4, price=in_steps(8, 10, 12, days=90))
    assert_recovers(result := quiet_fit(shop.log(0)), shop)
    assert result.parameters["theta1"].stderr < 0.06


def test_a_price_that_came_back_once_did_not_alternate():
    assert (
        "never alternated"
        in quiet_fit(replace(LONG, days=30, price=in_steps(6, 14, 6, days=30)).log(0)).verdict
    )
