"""A price is given only where its interval can be trusted, and comes with what it would gain."""

import math
from dataclasses import replace

import numpy as np
import pytest
from fitting.shops import CHARGERS, HOUR, STEADY, assert_holds
from fitting.thinning import by_clock, quiet_fit, thinned
from support import KEY

import jaxqueue as jq
from experiments.clock_logs import daily
from jaxqueue._fitting.pricing.selection import upper_errors


def test_short_logs_get_no_price():
    quiet = replace(STEADY, rates={8: 4, 18: 0}, days=3, price=daily(6.5, 9, 12))
    assert not any(quiet_fit(quiet.log(seed)).recommended_price for seed in range(6))
    alike = (thinned(seed, 200, price=by_clock(5, 5.5, every=25)) for seed in range(6))
    assert not any(quiet_fit(log).recommended_price for log in alike)


@pytest.mark.parametrize("truth", [3.5, 5, 8])
def test_the_interval_holds_among_estimates_that_pass_a_test(truth):
    estimates = np.random.default_rng(0).normal(truth, 1, 3000)
    passed = estimates[estimates > 5][:400]
    missed = np.mean([estimate - upper_errors(estimate - 5) > truth for estimate in passed])
    assert missed < 0.025 + 3 * math.sqrt(0.025 / len(passed))


def test_a_free_service_with_no_waiting_room_gets_no_price():
    result = quiet_fit(replace(CHARGERS, price=daily(0)).log(0))
    assert result.recommended_price is result.scenario is result.parameters["theta1"] is None
    assert "Nothing is charged" in result.verdict


def test_the_gain_over_the_latest_price_is_that_of_the_true_queue():
    queue = jq.Queue(30, jq.Exponential(mean=1 / 6), jq.ExponentialJoining(0.12, 2.4))
    result = quiet_fit(STEADY.log(0))
    truth = (jq.solve(queue, result.recommended_price.value).revenue - jq.solve(queue, 20).revenue) / HOUR
    value, low, high = result.gain_over_latest
    assert abs(value - truth) < 3.5 * (high - low) / (2 * 1.96) < 2 * truth


def test_of_two_signs_that_fit_alike_the_positive_one_is_given():
    log = thinned(0, 600, lambda p, v: math.exp(-0.2 * p - (v / 2) ** 2))
    assert quiet_fit(log, joining="exp(a*p - (v/b)^2)", guess={"b": -2}).parameters["b"].value > 0


def test_a_learner_that_stays_near_the_best_price_of_a_busy_queue_still_gets_one(tmp_path):
    scenario = jq.load_scenario("paper-3")
    run = jq.learn(scenario.queue, KEY, bounds=scenario.bounds, start=scenario.start, replications=1)
    run.save_log(tmp_path / "log.csv")
    assert_holds(quiet_fit(tmp_path / "log.csv").recommended_price, run.optimal_price)
