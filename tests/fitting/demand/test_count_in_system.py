"""Waiting rooms that fill, and customers who go by the number in the system."""

import math
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from fitting.shops import HOUR, ROOM, RUSH, STEADY, assert_holds, assert_recovers, says
from fitting.thinning import errors, quiet_fit, thinned

import jaxqueue as jq
from jaxqueue._fitting.demand.likelihood import rescaled_gaps
from jaxqueue._fitting.demand.model import model_of
from jaxqueue._fitting.observed.gaps import departures_of, gaps_of

BY_COUNT = thinned(0, 3000, lambda p, v, count: math.exp(-0.2 * p - 0.4 * count))


def best_price(load, chance, servers):
    """From the birth–death chain on a grid of prices, for exponential service of mean 1."""
    prices, counts = np.linspace(1, 40, 3901)[:, None], np.arange(60)
    births = load * chance(prices, counts)
    states = np.cumprod(np.hstack([1 + 0 * prices, births[:, :-1] / np.minimum(counts[1:], servers)]), axis=1)
    return prices[np.argmax(prices[:, 0] * np.sum(states * births, axis=1) / states.sum(axis=1)), 0]


BEST = best_price(12, lambda p, count: np.exp(-0.12 * p) * (count < 4), 2)


def test_the_exposure_follows_each_departure():
    arrival, wait, service = np.array([[0, 1, 9], [0, 1, 0], [2, 3, 1.0]])
    gaps = gaps_of(arrival, wait + service, 0 * arrival, np.zeros(1, int))
    gaps = gaps.following(departures_of(arrival, wait, service, 0))
    model = model_of("b^in_system + 0*p", None, None, True)
    point = np.array([0, 0.5, 0])
    assert rescaled_gaps(model.form, point, gaps) == pytest.approx([0.5, 0.25 + 3 * 0.5 + 4], 1e-5)
    assert rescaled_gaps(model.with_form(places=2).form, point, gaps) == pytest.approx([0.5, 5.5], 1e-5)


@pytest.mark.parametrize(
    ("records", "options"),
    [("served", {}), ("balked", {}), ("served", {"joining": "exp(-theta1*p) * (in_system < 4)"})],
)
def test_a_room_that_fills_is_fitted_and_can_be_solved(records, options):
    result = quiet_fit(replace(ROOM, records=records).log(0), **options)
    assert (result.servers, result.places, result.exact, result.warnings) == (2, 4, True, ())
    assert np.abs(errors(result, arrival_rate=12 / HOUR, theta1=0.12)).max() < 3.5
    assert_holds(result.recommended_price, BEST)
    scenario = result.scenario
    assert scenario.table["joining"]["formula"] == "exp(-theta1*p) * (in_system < 4)"
    assert jq.solve(scenario.queue, bounds=scenario.bounds).price == pytest.approx(scenario.start, rel=1e-3)


def test_a_room_shows_without_recorded_waits():
    frame = ROOM.log(0).select("arrival", "price", duration=pl.col("end") - pl.col("start"))
    assert quiet_fit(frame, servers=2).places == 4


@pytest.mark.slow
def test_a_room_in_a_rush():
    shop = replace(RUSH, shape=1, theta2=0, places=3)
    result = quiet_fit(shop.log(0))
    assert (result.places, len(result.timetable.starts)) == (3, 5)
    assert abs(errors(result, theta1=0.12)) < 3.5


def test_impatience_beside_a_room_is_kept_and_sharpened_by_those_who_gave_up():
    shop = replace(ROOM, theta2=0.5, records="reneged")
    result = quiet_fit(shop.log(0).drop("price"))
    assert result.places == 4
    assert result.abandoned_used > 0
    assert abs(errors(result, theta2=0.5 / HOUR)) < 3.5


def test_a_short_line_of_impatient_customers_is_no_room():
    shop = replace(STEADY, rates={8: 300, 18: 0}, shape=30, theta2=12)
    result = quiet_fit(shop.log(0))
    assert result.places is None
    assert not says(result, "in_system")
    assert_recovers(result, shop)


def test_the_count_is_pointed_out_and_the_formula_that_is_offered_fits():
    by_wait = quiet_fit(BY_COUNT)
    assert by_wait.staffing is by_wait.lost is None
    (warning,) = [text for text in by_wait.warnings if "clearly better than the wait" in text]
    result = quiet_fit(BY_COUNT, joining=warning.split("'")[1])
    assert result.warnings == ()
    assert np.abs(errors(result, arrival_rate=3, a=0.2, b=0.4)).max() < 3.5
    assert_holds(result.recommended_price, best_price(3, lambda p, count: np.exp(-0.2 * p - 0.4 * count), 1))


def test_a_parameter_named_in_system_stays_one_if_it_is_declared():
    result = quiet_fit(thinned(0, 600), joining="exp(-0.2*p - in_system*v)", guess={"in_system": 1})
    assert abs(errors(result, in_system=0.3)) < 3.5


def test_times_to_the_minute_do_not_make_the_count_seem_to_matter():
    frame = replace(STEADY, days=30, service=1 / 12).log(0)
    assert not says(
        quiet_fit(frame.with_columns(pl.col("arrival", "start", "end").dt.round("1m"))), "in_system"
    )
