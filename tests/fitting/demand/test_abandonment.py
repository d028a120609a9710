"""Those who gave up sharpen a fit, if the log holds them all."""

import re
from dataclasses import replace

import polars as pl
import pytest
from fitting.shops import CHARGERS, RUSH, STEADY, assert_holds, assert_recovers, says, steady_price
from fitting.thinning import quiet_fit

from experiments.clock_logs import daily

SERVED = pl.col("outcome") == "served"


@pytest.mark.parametrize(
    "shop",
    [
        replace(STEADY, records="reneged"),
        replace(STEADY, records="balked"),
        replace(STEADY, records="everyone"),
        replace(RUSH, records="reneged"),
        replace(CHARGERS, records="balked"),
    ],
    ids=["reneged", "balked", "everyone", "in a rush", "turned away"],
)
def test_they_are_used(shop):
    frame = shop.log(0)
    result, served = quiet_fit(frame), quiet_fit(frame.filter(SERVED))
    assert result.abandoned_used > 0.9 * (len(frame) - result.rows_used)
    assert (result.rows_used, result.mean_service) == (served.rows_used, served.mean_service)
    assert_recovers(result, shop)
    name = "theta2" if result.waiting_room else "theta1"
    assert result.parameters[name].stderr < served.parameters[name].stderr


def test_they_are_not_used_if_many_are_missing():
    frame = replace(STEADY, records="reneged", days=30).log(0)
    result = quiet_fit(frame.filter(SERVED | (pl.int_range(pl.len()) % 3 == 0)))
    assert result.abandoned_used == 0
    assert says(result, "gave up were not used")
    assert result.parameters == quiet_fit(frame.filter(SERVED)).parameters


def test_a_count_of_everyone_prices_a_log_with_one_price_once_the_user_confirms_it():
    frame = replace(STEADY, records="everyone", price=daily(10)).log(0)
    result = quiet_fit(frame)
    assert result.recommended_price is None
    (rate,) = re.findall(r"--fix arrival_rate=([\d.]+/hour)", " ".join(result.warnings))
    assert_holds(quiet_fit(frame, fix={"arrival_rate": rate}).recommended_price, steady_price(STEADY))
