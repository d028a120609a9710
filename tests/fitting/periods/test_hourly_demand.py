"""Arrival rates that follow the clock, and prices that do."""

import re
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from fitting.shops import HOUR, RUSH, STEADY, assert_holds, assert_recovers, says
from fitting.thinning import by_clock, errors, quiet_fit, thinned
from support import command_json, run_command

import jaxqueue as jq
from experiments.clock_logs import MONDAY, Shop, daily

BEST_FLAT, BEST_PRICES = (
    16.3,
    [10.79, 19.29, 12.19, 15.66],
)  # of RUSH, from a lattice for its forward equation


def week(*days):
    return {24 * index + hour: rate for index, day in enumerate(days) for hour, rate in day.items()}


def hours(timetable):
    return [start / HOUR for start in timetable.starts]


def dearer_at_lunch(time):
    return 20 if 11 <= time % 24 < 14 else 10


@pytest.fixture(scope="module")
def rush():
    return quiet_fit(RUSH.log(0))


def test_a_rush_gives_its_periods_rates_and_prices(rush):
    timetable = rush.timetable
    assert (timetable.cycle, hours(timetable)) == (24 * HOUR, list(RUSH.rates))
    assert_recovers(rush, RUSH)
    for found, truth in zip(timetable.arrival_rates, RUSH.rates.values(), strict=True):
        assert abs(found.value - truth / HOUR) <= 3.5 * found.stderr
    assert abs(errors(rush, arrival_rate=43 / HOUR)) < 3.5
    assert_holds(rush.recommended_price, BEST_FLAT)
    for found, truth in zip(timetable.prices[:-1], BEST_PRICES, strict=True):
        assert_holds(found, truth)
    assert timetable.prices[-1] is None


def test_the_scenario_holds_the_timetable_when_the_warnings_flag_is_given(rush, capsys, tmp_path):
    assert rush.scenario.queue.arrival_rate == pytest.approx(rush.arrival_rate.value)
    (flag,) = re.findall(r"give (--cycle \w+)", " ".join(rush.warnings))
    RUSH.log(0).write_csv(tmp_path / "log.csv")
    fitted = command_json(
        capsys, "fit", tmp_path / "log.csv", *flag.split(), "--save", tmp_path / "shop.toml"
    )
    scenario = jq.load_scenario(tmp_path / "shop.toml")
    solved = jq.solve(scenario.queue, bounds=scenario.bounds, starts=scenario.starts)
    prices = [price["value"] for price in fitted["timetable"]["prices"] if price]
    assert solved.price.values == pytest.approx(prices, rel=5e-3)
    assert solved.gain == pytest.approx(fitted["timetable"]["gain"], rel=0.01)
    assert not any("--cycle" in message for message in fitted["warnings"])


def test_the_text_and_the_figure_speak_in_hours(rush, capsys, tmp_path):
    RUSH.log(0).with_columns(pl.col("price") * 1000).write_csv(tmp_path / "log.csv")
    _, out, _ = run_command(capsys, "fit", tmp_path / "log.csv")
    assert out.startswith(f"Recommended price {1000 * rush.recommended_price.value:,.0f}"[:-2])
    assert re.search(rf"11:00 +14:00 +{HOUR * rush.timetable.arrival_rates[1].value:.0f}", out)
    assert not re.search(r"\de[-+]\d", out)
    labels = [(panel.get_xlabel(), panel.get_ylabel()) for panel in rush.plot().axes]
    assert ("time of day", "customers coming an hour") in labels
    assert ("wait on offer (minutes)", "customers joining an hour") in labels


def test_a_week_with_its_own_saturday_and_a_closed_sunday():
    rates = week(*[{8: 12, 12: 60, 14: 12, 18: 0}] * 5, {10: 50, 16: 0})
    log = Shop(rates, days=58, cycle=168, price=daily(10)).log(0)
    result = quiet_fit(log.filter(pl.col("arrival").dt.ordinal_day() > 63))  # from a Wednesday
    assert (result.timetable.cycle, hours(result.timetable)) == (168 * HOUR, list(rates))
    assert result.timetable.arrival_rates[0] is None
    for found, truth in zip(result.timetable.joining_rates, rates.values(), strict=True):
        assert abs(found.value - truth * np.exp(-1.2) / HOUR) <= 3.5 * found.stderr


def test_a_quiet_night_is_open_and_a_holiday_is_not():
    shop = Shop({7: 120, 22: 1.5}, days=10, servers=3, service=0.1, price=daily(10))
    result = quiet_fit(shop.log(0).filter(pl.col("arrival").dt.day() != 7).drop("price"))
    assert (hours(result.timetable), result.sittings) == ([7, 22], 2)
    for found, truth in zip(result.timetable.arrival_rates, shop.rates.values(), strict=True):
        assert abs(found.value - truth * np.exp(-1.2) / HOUR) < 3.5 * found.stderr


@pytest.mark.parametrize(
    "shop",
    [
        STEADY,
        replace(STEADY, rates={8: 30, 12: 0, 13: 30, 18: 0}),
        Shop({9: 3, 17: 0}, 200, service=1, theta2=0.5),
    ],
    ids=["opening hours", "closed for lunch", "days with nobody"],
)
def test_a_steady_rate_has_no_timetable(shop):
    result = quiet_fit(shop.log(0))
    assert result.timetable is None
    assert_recovers(result, shop)
    assert abs(errors(result, arrival_rate=max(shop.rates.values()) / HOUR)) < 3.5


@pytest.mark.slow
def test_hours_that_differ_from_day_to_day_are_no_rush():
    frame, shifts = Shop({0: 40}, days=28).log(0), np.random.default_rng(0).uniform(7, 10, 28)
    days, hour = np.divmod((frame["arrival"] - MONDAY).dt.total_seconds().to_numpy() / HOUR, 24)
    result = quiet_fit(frame.filter(np.abs(hour - shifts[days.astype(int)] - 4) < 4))
    assert (result.timetable, result.sittings) == (None, 28)
    assert abs(errors(result, arrival_rate=40 / HOUR)) < 3.5


@pytest.mark.slow
def test_days_that_vary_widen_the_errors():
    def stderr(spread):
        rates = np.random.default_rng(0).uniform(30 - spread, 30 + spread, 24)
        shop = Shop(week(*({8: rate, 18: 0} for rate in rates)), days=24, cycle=24 * 24)
        return quiet_fit(shop.log(0)).parameters["theta1"].stderr

    assert stderr(18) > 1.3 * stderr(0)


@pytest.mark.slow
def test_a_short_opening_is_allowed_for_when_the_warning_is_followed():
    log = Shop({8: 25, 18: 0}, days=20, servers=20, service=3, theta2=np.inf).log(0)
    steady, timed = quiet_fit(log), quiet_fit(log, cycle="day")
    assert says(steady, "give --cycle day")
    assert timed.recommended_price.value < steady.recommended_price.value  # as it starts with room to spare
    assert not says(timed, "--cycle")


def test_a_price_set_by_the_hour_gives_none_until_the_trial_is_run():
    result = quiet_fit(replace(RUSH, price=dearer_at_lunch).log(0))
    assert result.recommended_price is result.parameters["theta1"] is result.scenario is None
    assert not any(result.timetable.prices + result.timetable.arrival_rates[:-1])
    assert result.warnings[0] == result.verdict
    plan = re.findall(r"([\d.]+) and ([\d.]+) from (\d+):00 to (\d+):00", result.verdict)

    def trial(time):
        return next(float(x[int(time // 24) % 2]) for x in plan if int(x[2]) <= time % 24 < int(x[3]))

    assert_holds(quiet_fit(replace(RUSH, days=36, price=trial).log(1)).recommended_price, BEST_FLAT)


@pytest.mark.parametrize(
    "shop",
    [
        Shop({0: 20, 120: 45}, days=21, cycle=168, price=lambda time: 18 if time % 168 > 120 else 10),
        Shop({8: 200, 11: 900, 17: 0}, days=1, service=0.01, theta2=20, price=dearer_at_lunch),
        replace(RUSH, price=lambda time: dearer_at_lunch(time + 0.1 * np.sin(77 * (time // 24)))),
        Shop({0: 250}, days=1, service=0.01, theta2=20, price=lambda time: 8 + 8 * (time > 12)),
        Shop({0: 20}, days=35, price=lambda time: 8 + 4 * (time // 7 % 3)),
        Shop({0: 20, 120: 45}, days=8, cycle=168, price=lambda time: 18 if time % 168 > 120 else 10),
    ],
    ids=["weekends", "one day", "changed by hand", "one change", "a rota that fills the week", "one weekend"],
)
def test_other_prices_that_follow_the_clock(shop):
    result = quiet_fit(shop.log(0))
    assert result.recommended_price is None
    assert "determines the price" in result.verdict


def test_one_day_is_priced_if_the_user_vouches_for_it():
    shop = Shop({8: 600, 17: 0}, days=1, service=0.01, theta2=20, price=dearer_at_lunch)
    assert "give --cycle none" in quiet_fit(shop.log(0)).verdict
    assert_recovers(quiet_fit(shop.log(0), cycle="none"), shop)


def test_a_long_gap_counts_when_the_warning_is_followed():
    frame = replace(STEADY, service=0.02).log(0)
    time = (pl.col("arrival") - MONDAY).dt.total_seconds() / HOUR
    result = quiet_fit(frame := frame.filter(~time.is_between(10, 12)))
    (limit,) = re.findall(r"give --closed-after (\d+)", " ".join(result.warnings))
    counted = quiet_fit(frame, closed_after=int(limit))
    assert not says(counted, "far too long")
    assert counted.arrival_rate.value < result.arrival_rate.value


def test_a_known_parameter_settles_a_price_set_by_the_hour():
    result = quiet_fit(replace(RUSH, price=dearer_at_lunch).log(0), fix={"theta1": 0.12})
    assert_holds(result.recommended_price, BEST_FLAT)


@pytest.mark.slow
def test_given_periods_and_bounds():
    result = quiet_fit(RUSH.log(0), periods=["8:00", "11:00", "14:00", "17:00"], bounds=(1, 14))
    assert hours(result.timetable) == list(RUSH.rates)  # with the closing, which was left out
    assert result.timetable.prices[1] == (14, 14, 14)
    assert_holds(result.timetable.prices[0], BEST_PRICES[0])
    assert isinstance(result.scenario.queue.arrival_rate, jq.Timetable)


@pytest.mark.slow
def test_plain_numbers_get_a_timetable_when_the_warning_is_followed():
    shares = {0: 0.2, 30: 1, 70: 0.4}
    log = thinned(
        0,
        3000,
        rate=6,
        price=by_clock(4, 7, 10, every=130),
        share=lambda time: shares[max(start for start in shares if start <= time % 100)],
    )
    assert says(quiet_fit(log), "give its length as --cycle")
    result = quiet_fit(log, cycle=100)
    assert set(shares) <= set(result.timetable.starts)
    assert not says(result, "varies")
    assert np.abs(errors(result, theta1=0.2, theta2=0.3)).max() < 3.5


def test_a_steady_rate_round_the_clock_is_the_fit_without_a_cycle():
    log = Shop({0: 20}, days=6).log(0)
    result = quiet_fit(log)
    assert result.timetable is None
    assert result.parameters["theta1"].value == quiet_fit(log, cycle="none").parameters["theta1"].value


def test_a_log_within_one_hour_has_no_timetable():
    result = quiet_fit(Shop({8: 900, 9: 0}, days=1, service=0.003, theta2=100, price=daily(10)).log(0))
    assert result.timetable is None
    assert abs(result.joining_rate.value - 900 * np.exp(-1.2) / HOUR) < 3.5 * result.joining_rate.stderr


def test_a_cycle_without_a_clock_is_named_in_numbers():
    log = thinned(0, 1500, price=by_clock(4, 10, every=50))
    result = quiet_fit(log, cycle=100)
    assert "from 0 to 50" in result.verdict
    assert result.plot().axes[0].get_xlabel() == "time of the cycle"
