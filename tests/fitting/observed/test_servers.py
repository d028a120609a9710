"""Logs with no waiting room, with changeovers, and that cannot tell their number of servers."""

import math
import re
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from fitting.shops import (
    CHARGERS,
    HOUR,
    STEADY,
    assert_holds,
    assert_recovers,
    erlang_price,
    says,
    steady_price,
)
from fitting.thinning import quiet_fit

import jaxqueue as jq
from experiments.clock_logs import daily

THREE = replace(STEADY, servers=3, service=0.5)


def without_waits(frame):
    return frame.select("arrival", "price", duration=pl.col("end") - pl.col("start"))


def without_arrivals(frame):
    return frame.drop("arrival")


def to_the_minute(frame):
    return frame.with_columns(pl.col("arrival", "start", "end").dt.round("1m"))


@pytest.mark.parametrize("kept", [lambda frame: frame, without_waits, without_arrivals, to_the_minute])
def test_no_waiting_room(kept):
    result = quiet_fit(kept(CHARGERS.log(0)))
    assert (result.servers, result.waiting_room, result.parameters["theta2"]) == (3, False, None)
    assert_recovers(result, CHARGERS)
    assert_holds(result.recommended_price, erlang_price(CHARGERS))
    solved = jq.solve(result.scenario.queue, bounds=result.scenario.bounds)
    assert (solved.price, solved.mean_wait) == (pytest.approx(result.recommended_price.value, rel=1e-3), 0)


def test_a_mistyped_end_adds_no_place():
    frame = CHARGERS.log(0)
    frame[40, "end"] += 3 * (frame[40, "end"] - frame[40, "start"]) + 2 * (
        frame[42, "end"] - frame[40, "start"]
    )
    result = quiet_fit(frame)
    assert (result.servers, result.waiting_room) == (3, False)
    assert says(result, "mistyped end")


@pytest.mark.parametrize("kept", [lambda frame: frame, without_waits])
def test_places_that_never_fill_are_asked_for(kept):
    ample = replace(CHARGERS, servers=30)
    result = quiet_fit(log := kept(ample.log(0)))
    assert result.servers is result.recommended_price is None
    assert "--servers" in result.verdict
    assert_holds(quiet_fit(log, servers=30).recommended_price, 1 / ample.theta1)


def test_the_wrong_number_of_places():
    assert "Give the right --servers" in quiet_fit(CHARGERS.log(0), servers=2).verdict
    assert says(quiet_fit(CHARGERS.log(0), servers=5), "give --servers 3")


def test_unrecorded_waits_are_not_invented():
    result = quiet_fit(log := without_waits(THREE.log(0)))
    assert result.servers is result.mean_wait is result.wait["max"] is result.parameters["theta2"] is None
    assert re.match(r"No price is recommended\..*--servers", result.verdict)
    assert_holds(quiet_fit(log, servers=3).recommended_price, steady_price(THREE))


def test_one_server_shows_in_the_gaps():
    frame = STEADY.log(0)
    result = quiet_fit(without_waits(frame))
    waits = (frame["start"] - frame["arrival"]).dt.total_seconds()
    assert (result.servers, result.mean_wait) == (1, pytest.approx(waits.mean(), abs=2))


@pytest.mark.parametrize(
    "shop",
    [
        STEADY,
        THREE,
        replace(STEADY, days=1, theta2=0.01, price=lambda time: 0),
        pytest.param(replace(STEADY, days=30, changeover=1 / 60), marks=pytest.mark.slow),
    ],
)
def test_a_queue_that_the_log_does_not_see_is_not_priced_as_none(shop):
    result = quiet_fit(without_arrivals(shop.log(0)))
    assert result.recommended_price is result.waiting_room is result.mean_wait is None
    assert "--arrival" in result.verdict


@pytest.mark.parametrize("servers", [1, 4])
def test_changeovers_and_late_notes_add_no_server(servers):
    shop = replace(STEADY, servers=servers, service=servers / 8, changeover=servers / 30, days=20, shape=4)
    frame, random = shop.log(0).drop("price"), np.random.default_rng(0)
    late = (random.random(len(frame)) < 0.08) * random.uniform(0, HOUR * shop.service, len(frame))
    result = quiet_fit(frame.with_columns(pl.col("start", "end") + pl.duration(seconds=late.astype(int))))
    assert result.servers == servers
    assert servers > 1 or not says(result, "first come first served")  # as only then do they overlap
    # A late note moves two pauses by about half a service, and half of the customers wait.
    error = HOUR * shop.service * math.sqrt(2 * 0.08 / 3 + 0.03) / math.sqrt(len(frame) / 2)
    assert abs(result.changeover - HOUR * shop.changeover) < 3.5 * error


def test_the_price_allows_for_the_changeover():
    result = quiet_fit(replace(STEADY, changeover=0.05).log(0))
    assert result.scenario.queue.service.mean == pytest.approx(result.mean_service + result.changeover)
    assert result.changeover > 0


def test_a_formula_with_no_waiting_room():
    result = quiet_fit(CHARGERS.log(0), joining="exp(-a*p)")
    assert_holds(result.recommended_price, erlang_price(CHARGERS))
    assert result.scenario.table["joining"]["formula"] == "(exp(-a*p)) * (v <= 0)"


def test_the_price_from_starts_alone_says_what_it_assumes():
    assert says(quiet_fit(without_arrivals(CHARGERS.log(0))), "If customers do wait for a place")


def test_a_price_beyond_those_seen_says_that_nobody_had_to_wait():
    log = replace(CHARGERS, servers=30, price=daily(14, 20)).log(0)
    assert says(quiet_fit(log, servers=30), "whoever finds every server busy is taken to go away")
