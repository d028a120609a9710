"""A column of bills gives no price, unless it shows a posted rate."""

from dataclasses import replace

import jax
import numpy as np
import polars as pl
import pytest
from fitting.shops import HOUR, HOURS_IN_SERVICE, STEADY, assert_holds, says, steady_price
from fitting.thinning import (
    GOOD,
    errors,
    quiet_fit,
    thinned,
)

import jaxqueue as jq
from experiments.clock_logs import daily
from jaxqueue._fitting.observed.prices import posted_prices

SHOP = replace(STEADY, servers=3, service=0.5)
FRAME, PRICE = SHOP.log(0), pl.col("price")
CHANCE = pl.Series(np.random.default_rng(0).random(len(FRAME)))


@pytest.mark.parametrize(
    ("bill", "reason"),
    [
        ((PRICE * HOURS_IN_SERVICE + 2).round(2), "follows the service time"),
        ((PRICE * 0 + 3 + 8 * HOURS_IN_SERVICE).round(), "follows the service time"),
        (PRICE * (3 * CHANCE).ceil(), "from one customer to the next"),
        ((PRICE + 3 * CHANCE).round(2), "from one customer to the next"),
        (PRICE - 3 * (CHANCE < 0.15).cast(pl.Float64), "from one customer to the next"),
    ],
    ids=["a fee and a rate", "rounded", "quantities", "tips", "coupons"],
)
def test_bills(bill, reason):
    result = quiet_fit(FRAME.with_columns(price=bill))
    assert result.recommended_price is result.parameters["theta1"] is result.scenario is None
    assert reason in result.verdict


def test_the_posted_price_beside_the_bill_is_used_when_named():
    frame = FRAME.with_columns(board=PRICE, price=PRICE * (3 * CHANCE).ceil())
    assert "--price-column" in quiet_fit(frame).verdict
    assert_holds(quiet_fit(jq.read_log(frame, price_column="board")).recommended_price, steady_price(SHOP))


def test_a_few_discounts_are_not_prices():
    result = quiet_fit(FRAME.with_columns(PRICE - 3 * (CHANCE < 0.04).cast(pl.Float64)))
    assert says(result, "taken for a discount")
    assert_holds(result.recommended_price, steady_price(SHOP))


@pytest.mark.parametrize(
    "hours", [HOURS_IN_SERVICE, (4 * HOURS_IN_SERVICE).ceil() / 4], ids=["exact", "quarters"]
)
def test_a_rate_that_was_varied(hours):
    result = quiet_fit(FRAME.with_columns((PRICE * hours).round(2)))
    assert result.price_is_rate
    assert HOUR * np.array(result.recommended_price) == pytest.approx(
        quiet_fit(FRAME).recommended_price, rel=2e-3
    )
    assert result.verdict.startswith(f"Recommended rate {60 * result.recommended_price.value:.4g} a minute")


def test_one_rate_calls_for_a_trial_of_rates():
    frame = replace(SHOP, price=daily(12)).log(0).with_columns((PRICE * HOURS_IN_SERVICE).round(2))
    assert "alternate 0.16 and 0.25 a minute" in quiet_fit(frame).verdict


def test_a_random_price_for_each_customer_can_be_declared():
    prices = np.random.default_rng(0).uniform(3, 11, 1500)
    log = thinned(0, 1500, price=lambda time, count: prices[count])
    assert "give --posted" in quiet_fit(log).verdict
    assert np.abs(errors(quiet_fit(log, posted=True), arrival_rate=3, theta1=0.2, theta2=0.3)).max() < 3.5


@pytest.mark.slow
def test_a_learner_that_moves_with_every_customer_is_no_bill(tmp_path):
    queue = jq.Queue(3, jq.Exponential(1), jq.ExponentialJoining(0.2, 0.3))
    options = {"method": "paper", "step": "0.5", "window": "0.01", "iterations": 600, "replications": 1}
    jq.learn(queue, jax.random.key(0), bounds=(1, 20), start=2, **options).save_log(tmp_path / "log.csv")
    result = quiet_fit(tmp_path / "log.csv")
    assert says(result, "changes with most customers")
    assert np.abs(errors(result, theta1=0.2, theta2=0.3)).max() < 3.5


def test_a_tariff_is_refused():
    with pytest.raises(ValueError, match="under a tariff"):
        jq.fit(replace(GOOD, tariff=np.column_stack([GOOD.price, GOOD.price + 1])))


def test_a_tariff_with_equal_entries_is_a_price():
    log = replace(GOOD, price=None, tariff=np.column_stack([GOOD.price, GOOD.price]))
    assert posted_prices(log, None, False).log.price.tolist() == GOOD.price.tolist()


def billed(service, rates, arrival=None):
    rows = np.arange(len(service))
    arrival = 100.0 * rows if arrival is None else arrival
    log = jq.Log(arrival=arrival, service=service, price=np.round(rates * service, 2), line=rows)
    return posted_prices(log, None, False)


def test_bills_of_a_few_cents_show_no_rate():
    found = billed(np.random.default_rng(0).uniform(1, 6, 200), 0.01)
    assert found.log.price is None
    assert "follows the service time" in found.obstacle


def test_a_change_of_rate_among_short_services_is_put_in_the_longest_gap():
    service, rows = np.random.default_rng(0).uniform(10, 60, 200), np.arange(200)
    service[98:103] = 0.001  # whose bills are 0 at either rate
    rates = np.where(rows < 100, 1.0, 2.0)
    found = billed(service, rates, 100.0 * rows + 5000 * (rows >= 100))
    assert found.log.price == pytest.approx(rates, rel=1e-3)


def test_a_few_blank_prices_are_their_neighbours_and_whole_days_are_not():
    few = quiet_fit(FRAME.with_columns(pl.when(CHANCE > 0.02).then(PRICE)))
    assert few.rows_used == len(FRAME)
    assert few.recommended_price == pytest.approx(quiet_fit(FRAME).recommended_price, rel=0.01)
    days = quiet_fit(FRAME.with_columns(pl.when(pl.col("arrival").dt.day() > 5).then(PRICE)))
    assert "The price is missing for spells" in days.verdict


def test_three_sums_of_money_that_follow_the_service_are_bills():
    frame = pl.DataFrame({"start": [0, 5, 9], "end": [2, 8, 10], "dollars": [4, 5, 1]})
    assert says(quiet_fit(frame), "each customer's bill")
