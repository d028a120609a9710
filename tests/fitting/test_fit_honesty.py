"""What a log cannot tell is None, and each warning comes when it should."""

import dataclasses
import math

import numpy as np
import pytest
from fitting.shops import says
from fitting.thinning import by_clock, errors, power, quiet_fit, thinned

import jaxqueue as jq
from jaxqueue._fitting.observed.service import fit_service, law_of
from jaxqueue._logs.derived.closures import sitting_starts

GOOD, ONE_PRICE = thinned(0, 1500), thinned(0, 1500, price=by_clock(5))
NO_PRICE = dataclasses.replace(ONE_PRICE, price=None)


def in_minutes(log):
    times = {name: 60 * getattr(log, name) for name in ("arrival", "service", "wait")}
    return dataclasses.replace(log, clock=True, unit="seconds", **times)


@pytest.mark.parametrize("log", [ONE_PRICE, NO_PRICE])
def test_one_price_or_none_gives_only_what_it_can(log):
    with pytest.warns(jq.QueueWarning, match="cannot identify arrival_rate, theta1.*price trial"):
        result = jq.fit(log)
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


def test_no_price_when_nobody_minds_it():
    result = quiet_fit(thinned(0, 1000, lambda p, v: math.exp(-0.3 * v)))
    assert result.recommended_price is None
    assert says(result, "No price is recommended")


def test_a_queue_in_which_nobody_waits():
    result = quiet_fit(thinned(0, 1500, lambda p, v: math.exp(-0.2 * p) * (v == 0)))
    assert result.parameters["theta2"] is None
    assert np.abs(errors(result, arrival_rate=3, theta1=0.2)).max() < 3


def test_bounds_hold_the_recommendation():
    result = quiet_fit(GOOD, bounds=(1, 5))
    assert (result.recommended_price.value, result.scenario.bounds) == (5, (1, 5))
    assert says(result, "outside --bounds")


def test_rush_hours():
    log = thinned(0, 3000, share=lambda time: 0.65 + 0.35 * math.sin(2 * math.pi * time / 1440))
    assert says(quiet_fit(in_minutes(log)), "varies with the hour")
    assert says(quiet_fit(log), "varies over time")


def test_appointments_are_not_exponential():
    arrival = 2 * np.arange(300) + np.random.default_rng(0).random(300)
    log = jq.Log(arrival=arrival, service=GOOD.service[:300], line=np.arange(300))
    assert says(quiet_fit(log), "not exponential")


def test_the_wrong_family_and_the_wrong_servers():
    assert says(quiet_fit(thinned(0, 4000, power, by_clock(1, 6, 30))), "depends on the price")
    three = thinned(0, 600, rate=9, servers=3)
    assert says(quiet_fit(three, servers=2), "miss the recorded ones")
    unrecorded = dataclasses.replace(three, wait=None)
    assert says(quiet_fit(unrecorded), "give the right --servers")
    assert quiet_fit(dataclasses.replace(unrecorded, server=np.resize(["a", "b", "c"], 600))).servers == 3


def test_last_come_first_served():
    now, waiting, wait, coming = 0.0, [], np.zeros(1500), list(range(1500))[::-1]
    while waiting or coming:
        now = now if waiting else max(now, GOOD.arrival[coming[-1]])
        while coming and GOOD.arrival[coming[-1]] <= now:
            waiting.append(coming.pop())
        row = waiting.pop()
        wait[row], now = now - GOOD.arrival[row], now + GOOD.service[row]
    result = quiet_fit(dataclasses.replace(GOOD, wait=wait))
    assert result.servers == 1
    assert says(result, "not first come first served")


def test_prices_that_nobody_paid_are_pointed_out():
    result = quiet_fit(thinned(0, 1500, price=by_clock(2, 14, every=12)))
    assert says(result, "Hold each price longer")
    assert says(result, "far too long for the fit")


def test_rounding_and_a_start_in_mid_rush_raise_no_alarm():
    log = thinned(0, 3000, rate=15, price=by_clock(8, 12, 16))
    arrival, start, end = np.round(10 * np.cumsum([log.arrival, log.wait, log.service], axis=0))[:, 60:]
    rounded = jq.Log(
        arrival=arrival, wait=start - arrival, service=end - start, price=log.price[60:], line=log.line[60:]
    )
    result = quiet_fit(rounded)
    assert (result.servers, result.service["family"], result.warnings) == (1, "exponential", ())


def test_sittings_are_closings_and_not_high_prices():
    daily = in_minutes(thinned(0, 100, rate=0.1, share=lambda time: 540 < time % 1440 < 1080))
    days = np.unique(daily.arrival // 86_400, return_index=True)[1]
    assert sitting_starts(daily, 1).tolist() == days.tolist()
    dear = thinned(0, 400, price=lambda time, count: 45 if count in (100, 101, 300) else 4)
    assert sitting_starts(dear, 1).tolist() == [0]
    assert sitting_starts(dear, 1, closed_after=50).tolist() == [0, 100, 101, 300]


@pytest.mark.parametrize(
    ("family", "draw"),
    [
        ("exponential", lambda random: random.exponential(30, 3000).round()),
        ("gamma", lambda random: random.gamma(0.5, 2, 3000)),
        ("lognormal", lambda random: random.lognormal(0, 0.8, 3000)),
        ("deterministic", lambda random: np.full(10, 2.5)),
        ("empirical", lambda random: random.choice([1, 9], 4321) + random.random(4321)),
    ],
)
def test_the_service_law_keeps_the_mean(family, draw):
    times = draw(np.random.default_rng(0))
    table = fit_service(times)
    assert table["family"] == family
    assert law_of(table).mean == pytest.approx(times.mean(), rel=1e-12)


@pytest.mark.parametrize("rows", [1, 2, 15])
def test_a_tiny_log_gives_its_service_times(rows):
    log = thinned(0, rows)
    result = quiet_fit(log)
    assert (result.mean_service, result.arrival_rate) == (log.service.mean(), None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"joining": "exponentail"}, "Did you mean 'exponential'"),
        ({"joining": "arrival_rate * exp(-p)"}, "Leave it out"),
        ({"joining": "max(0, 1 - p/a - v/b)", "fix": {"a": 3}}, "a chance above 0"),
        ({"fix": {"theta3": 1}}, "must be one of arrival_rate, theta1, theta2"),
        ({"fix": {"theta1": -1}}, "at least 0"),
        ({"guess": [1, 2]}, "must map names to numbers"),
        ({"servers": 0}, "--servers must be"),
        ({"price": 3}, "without prices"),
        ({"bounds": (5, 1)}, "larger max"),
        ({"closed_after": 0}, "above 0"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        jq.fit(GOOD, **options)


def test_a_tariff_is_refused():
    with pytest.raises(ValueError, match="under a tariff"):
        jq.fit(dataclasses.replace(GOOD, tariff=np.column_stack([GOOD.price, GOOD.price + 1])))


def test_a_price_without_an_arrival_rate():
    """Demand falls faster than the power family can, so its best fit has no end of potential customers."""
    result = quiet_fit(thinned(0, 1500, lambda p, v: 1 / (p**2 + 2 * v**2 - 8), rate=30), joining="power")
    assert result.arrival_rate is result.parameters["theta1"] is None
    assert says(result, "holds all the same")
    best = jq.solve(result.scenario.queue, bounds=result.scenario.bounds).price
    assert best == pytest.approx(result.recommended_price.value, rel=1e-3)
