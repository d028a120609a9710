"""What a log cannot tell is None, and the verdict says what to do next."""

import dataclasses
import math

import numpy as np
import pytest
from fitting.shops import says
from fitting.thinning import (
    GOOD,
    NO_PRICE,
    ONE_PRICE,
    by_clock,
    errors,
    in_minutes,
    quiet_fit,
    thinned,
)

import jaxqueue as jq


@pytest.mark.parametrize("log", [ONE_PRICE, NO_PRICE])
def test_one_price_or_none_gives_only_what_it_can(log):
    with pytest.warns(jq.QueueWarning, match="cannot identify arrival_rate, theta1"):
        result = jq.fit(log)
    assert ("price trial" in result.verdict) == (log is ONE_PRICE)
    assert result.arrival_rate is result.parameters["theta1"] is None
    assert result.recommended_price is result.scenario is None
    assert abs(errors(result, theta2=0.3)) < 3
    assert abs(result.joining_rate.value - 3 / math.e) < 3 * result.joining_rate.stderr
    assert set(quiet_fit(log, joining="power").parameters.values()) == {None}


def test_fixing_a_parameter_settles_the_rest_if_the_price_is_known():
    assert quiet_fit(NO_PRICE, fix={"theta1": 0.2}).arrival_rate is None
    result = quiet_fit(NO_PRICE, fix={"theta1": 0.2}, price=5)
    assert result.parameters["theta1"] == jq.Estimate(0.2, 0)
    assert abs(errors(result, arrival_rate=3)) < 3
    assert says(result, "outside the prices seen, only 5")
    assert abs(errors(quiet_fit(ONE_PRICE, fix={"arrival_rate": 3}), theta1=0.2)) < 3


def test_no_price_when_nobody_minds_it():
    result = quiet_fit(thinned(0, 1000, lambda p, v: math.exp(-0.3 * v)))
    assert result.recommended_price is None
    assert says(result, "No price is recommended")


def test_a_queue_in_which_nobody_waits():
    result = quiet_fit(thinned(0, 1500, lambda p, v: math.exp(-0.2 * p) * (v == 0)))
    assert result.parameters["theta2"] is None
    assert np.abs(errors(result, arrival_rate=3, theta1=0.2)).max() < 3


@pytest.mark.parametrize("rows", [1, 2, 15])
def test_a_tiny_log_gives_its_service_times(rows):
    log = thinned(0, rows)
    result = quiet_fit(log)
    assert (result.mean_service, result.arrival_rate) == (log.service.mean(), None)


def test_services_of_no_length():
    log = dataclasses.replace(GOOD, service=0 * GOOD.service, wait=None)
    assert "no service takes any time" in quiet_fit(log, servers=1).verdict


def test_more_work_than_the_servers_could_do():
    log = dataclasses.replace(GOOD, service=5 * GOOD.service, wait=None)
    assert "times the work that 1 server could do" in quiet_fit(log, servers=1).verdict


def test_a_model_without_the_price_gives_a_scenario_from_a_log_without_prices():
    result = quiet_fit(NO_PRICE, joining="exp(-c*v)")
    assert "Give what everyone paid" in result.verdict
    assert result.scenario.queue.arrival_rate == pytest.approx(result.arrival_rate.value)
    assert abs(errors(result, arrival_rate=3 / math.e, c=0.3)).max() < 3


def test_the_flag_for_the_arrival_rate_has_the_logs_unit():
    log = in_minutes(thinned(0, 600, price=by_clock(4, 7)))
    verdict = quiet_fit(log, joining="sigmoid(a - b*p - c*p^2) * exp(-v/200)", cycle="none").verdict
    assert "very different values fit as well" in verdict
    assert "--fix arrival_rate=VALUE/hour" in verdict


def test_a_wait_that_nobody_met_is_not_identified():
    log = thinned(0, 600, lambda p, v: math.exp(-0.2 * p) * (v == 0))
    delayed = dataclasses.replace(in_minutes(log), wait=np.where(np.arange(600) == 10, 1.0, 0))
    verdict = quiet_fit(delayed, servers=9, cycle="none").verdict
    assert "theta2, as nobody had to wait" in verdict
    assert "--fix theta2=VALUE/minute" in verdict
