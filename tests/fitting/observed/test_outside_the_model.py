"""Shifts, menus and booked appointments are named, and nothing is recommended that rests on them."""

import dataclasses
import heapq
import math
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from fitting.shops import HOUR, STEADY
from fitting.thinning import quiet_fit

import jaxqueue as jq


def served(arrivals, on_duty, patience=math.inf, service=1200):
    """A log in seconds, in which a service starts only while fewer are under way than servers are on duty."""
    random, ends, rows, start = np.random.default_rng(0), [], [], 0.0
    for arrival in arrivals:
        time = max(arrival, start)
        while sum(end > time for end in ends) >= on_duty(time):
            time = min(min(end for end in ends if end > time), (time // HOUR + 1) * HOUR)
        if time - arrival <= patience:
            start, length = time, round(random.exponential(service)) + 1
            ends = heapq.nlargest(12, [*ends, start + length])
            rows.append((arrival, start - arrival, length, 8 + 4 * (arrival // (24 * HOUR) % 2)))
    arrival, wait, service, price = np.array(rows, float).T
    times = {"arrival": arrival, "wait": wait, "service": service}
    return jq.Log(**times, price=price, line=np.arange(len(rows)) + 2, clock=True, weekday=0, unit="seconds")


def poisson(rate, days):
    return np.round(
        HOUR * replace(STEADY, rates={8: rate, 20: 0}, days=days).arrivals(np.random.default_rng(1))
    )


def afternoons(time):
    return 4 if 12 <= time / HOUR % 24 < 16 else 2


def assert_only_a_summary(result, log):
    assert result.recommended_price is result.scenario is result.staffing is result.arrival_rate is None
    assert (result.mean_service, result.mean_wait) == (log.service.mean(), log.wait.mean())


@pytest.mark.parametrize(
    ("on_duty", "patience", "words"),
    [
        (afternoons, 1800, "2 from 8:00, 4 from 12:00 and 2 from 16:00"),
        (afternoons, 0, "2 from 8:00, 4 from 12:00 and 2 from 16:00"),
        (lambda time: 1 if time / HOUR % 168 >= 120 else 3, 1800, "3 from Mon 0:00 and 1 from Sat 0:00"),
        (lambda time: 2 if time < 14 * 24 * HOUR else 3, 1800, "2 from about line 2 and 3 from about line"),
    ],
    ids=["afternoons", "no waiting room", "weekends", "one more hired"],
)
def test_shifts(on_duty, patience, words):
    result = quiet_fit(log := served(poisson(10, 28), on_duty, patience))
    assert_only_a_summary(result, log)
    assert words in result.verdict
    assert result.servers is None
    assert quiet_fit(log, servers=4).recommended_price is None


@pytest.mark.parametrize(("slot", "jitter"), [(900, 0), (1800, 180)])
def test_appointments(slot, jitter):
    random = np.random.default_rng(0)
    booked = (24 * HOUR * np.arange(20)[:, None] + np.arange(8 * HOUR, 16 * HOUR, slot)).ravel()
    arrivals = np.sort(np.round(booked + random.normal(0, jitter, len(booked))))
    log = served(arrivals[random.random(len(booked)) < 0.8], lambda time: 2)
    assert_only_a_summary(result := quiet_fit(log), log)
    assert f"booked appointments, as they keep to multiples of {slot // 60} minutes" in result.verdict


def test_times_that_are_all_rounded_are_no_appointments():
    log = served(poisson(2, 60), lambda time: 3, 3600, service=5000)
    arrival, start, end = 300 * np.round(np.cumsum([log.arrival, log.wait, log.service], axis=0) / 300)
    rounded = dataclasses.replace(log, arrival=arrival, wait=start - arrival, service=end - start)
    assert quiet_fit(rounded).joining_rate is not None


FRAME = replace(STEADY, days=24).log(0)
ITEMS = np.random.default_rng(0).choice(3, len(FRAME), p=[0.5, 0.3, 0.2])
MENU = FRAME.with_columns(pl.col("price") * (1 + ITEMS / 2), Wash=np.take(["basic", "wax", "deluxe"], ITEMS))


@pytest.mark.parametrize("posted", [False, True])
def test_a_menu_is_named_by_its_column(posted):
    result = quiet_fit(MENU, posted=posted)
    assert result.recommended_price is result.scenario is result.staffing is None
    assert "Column 'Wash' shows a menu" in result.verdict
    assert result.lost.share.value > 0


@pytest.mark.parametrize("posted", [False, True])
def test_a_menu_with_no_column_is_never_priced(posted):
    result = quiet_fit(MENU.drop("Wash"), posted=posted)
    assert result.recommended_price is result.scenario is None
    assert "choice from a menu" in result.verdict
    assert "give --posted" not in result.verdict


def test_labels_of_a_trial_or_of_the_customers_are_no_menu():
    labelled = FRAME.with_columns(arm="at " + pl.col("price").cast(pl.String), colour=ITEMS)
    assert quiet_fit(labelled).recommended_price == quiet_fit(FRAME).recommended_price


def test_one_item_of_a_menu_is_no_queue_of_its_own():
    assert "Keep whole days" in quiet_fit(MENU, keep={"Wash": "basic"}).verdict


def test_a_rare_long_item_is_no_rate_by_the_hour():
    is_long = pl.col("end") - pl.col("start") > pl.duration(minutes=30)
    assert quiet_fit(FRAME.with_columns(pl.col("price") * (1 + is_long))).recommended_price is None


def test_shifts_in_plain_hours():
    log = served(poisson(10, 28), afternoons, 1800)
    hours = {name: getattr(log, name) / HOUR for name in ("arrival", "wait", "service")}
    plain = dataclasses.replace(log, clock=False, unit=None, weekday=None, **hours)
    assert "4 from 12:00 and 2 from 16:00" in quiet_fit(plain).verdict


def test_bookings_off_any_usual_grid_show_in_their_steadiness():
    random = np.random.default_rng(0)
    arrivals = np.sort(1000 * np.arange(1500) + random.normal(0, 100, 1500))[random.random(1500) < 0.75]
    assert "are regular" in quiet_fit(served(np.round(arrivals), lambda time: 2, service=600)).verdict
