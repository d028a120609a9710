"""Each warning comes when it should."""

import dataclasses
import math

import numpy as np
from fitting.shops import RUSH, STEADY, says
from fitting.thinning import (
    GOOD,
    by_clock,
    in_minutes,
    power,
    quiet_fit,
    thinned,
)

import jaxqueue as jq
from jaxqueue._fitting.demand import maximisation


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


def test_a_rush_that_the_options_leave_out():
    log = RUSH.log(0)
    assert says(quiet_fit(log, cycle="none"), "varies with the hour of the day")


def test_a_price_set_by_the_hour_when_no_periods_are_sought():
    log = dataclasses.replace(STEADY, price=lambda time: 20 if 11 <= time % 24 < 14 else 10).log(0)
    assert says(quiet_fit(log, cycle="none"), "The hour nearly determines the price")


def test_a_short_log_raises_no_alarm_about_its_gaps():
    assert not says(quiet_fit(thinned(0, 28, price=by_clock(5))), "exponential")


def test_a_search_that_is_cut_short_is_reported(monkeypatch):
    monkeypatch.setattr(maximisation, "_STALL_STEPS", 10**6)
    monkeypatch.setattr(
        maximisation, "_scoring_step", lambda here, moving, damping: np.sign(here.gradient) * 1e6
    )
    assert says(quiet_fit(thinned(0, 100)), "did not settle")
