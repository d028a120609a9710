"""Best prices within bounds, by simulation, and for queues that have none."""

from dataclasses import replace

import numpy as np
import pytest
from fitting.shops import (
    HOUR,
    RUSH,
    STEADY,
    says,
)
from fitting.thinning import GOOD, by_clock, quiet_fit, thinned
from support import KEY

import jaxqueue as jq
from jaxqueue._fitting.pricing import best_prices


def test_bounds_hold_the_recommendation():
    result = quiet_fit(GOOD, bounds=(1, 5))
    assert (result.recommended_price.value, result.scenario.bounds) == (5, (1, 5))
    assert says(result, "outside --bounds")


@pytest.mark.slow
def test_the_seed_moves_only_a_simulated_price():
    log = replace(STEADY, servers=3, service=0.5, shape=4).log(0)
    first, again, other = (quiet_fit(log, seed=seed) for seed in (1, 1, 2))
    assert first.exact is False
    assert first.recommended_price == again.recommended_price != other.recommended_price
    assert first.parameters == other.parameters


@pytest.mark.slow
def test_several_servers_with_general_service_get_a_simulated_timetable():
    shop = replace(RUSH, servers=3, service=0.5, shape=4)
    result = quiet_fit(shop.log(0), cycle="day")
    assert result.exact is False
    best = np.array([price.value for price in result.timetable.prices[:-1]])
    prices = [jq.Timetable(24 * HOUR, result.scenario.starts, best * x) for x in (1, 0.96, 1.04)]
    rows = jq.sweep(result.scenario.queue, prices, KEY, customers=5000, progress=False).rows
    assert np.all(rows[1].gradient.value > 0)
    assert np.all(rows[2].gradient.value < 0)
    assert rows[0].revenue.value > max(row.revenue.value for row in rows[1:])


def test_a_model_that_is_unstable_at_every_price_gets_none():
    result = quiet_fit(GOOD, fix={"arrival_rate": 3, "theta1": 0, "theta2": 0})
    assert "cannot be solved" in result.verdict
    assert result.recommended_price is result.scenario is None


def test_a_price_that_the_log_leaves_wide_open_is_withheld():
    result = quiet_fit(thinned(2, 200, price=by_clock(5, 5.5, every=20)))
    assert "too short, or its prices too alike" in result.verdict
    assert result.recommended_price is None


@pytest.mark.parametrize(
    ("shop", "message"),
    [
        (replace(STEADY, servers=3, service=0.5, shape=4), "cannot be simulated. No luck."),
        (RUSH, "cannot be solved. No luck."),
    ],
)
def test_a_search_that_fails_gives_a_verdict(shop, message, monkeypatch):
    search = best_prices.best_price

    def fail_unless_quick(*arguments, **options):
        if "quick" not in options:
            raise ValueError("No luck.")
        return search(*arguments, **options)

    monkeypatch.setattr(best_prices, "best_price", fail_unless_quick)
    result = quiet_fit(shop.log(0))
    assert result.recommended_price is None
    assert message in result.verdict


def test_a_timetable_whose_revenue_has_no_peak_gets_no_price():
    result = quiet_fit(RUSH.log(0), fix={"theta1": 0})
    assert result.recommended_price is None
    assert "does not peak" in result.verdict
