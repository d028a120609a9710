from pathlib import Path

import polars as pl
import pytest

import jaxqueue as jq

CLEAN = pl.read_csv(
    Path(__file__).parents[2] / "docs" / "data" / "simulated_car_wash.csv", infer_schema=False
)
ROW = 100


def mistyped(column, change):
    frame = CLEAN.clone()
    frame[ROW, column] = change(frame[ROW, column])
    return frame


def test_a_mistyped_hour_is_pointed_out():
    frame = mistyped("Service end", lambda time: f"{int(time[:2]) + 1:02}{time[2:]}")
    (warning,) = jq.read_log(frame).warnings
    assert f"line {ROW + 1}; check its end" in warning


def test_a_mistyped_year_is_pointed_out():
    (warning,) = jq.read_log(mistyped("Date", lambda date: date.replace("2025", "2052"))).warnings
    assert f"line {ROW + 1}; check its date" in warning


@pytest.mark.filterwarnings("ignore:The price is far above")
def test_a_mistyped_price_does_not_move_the_recommendation():
    with pytest.warns(jq.QueueWarning, match=f"line {ROW + 1} was taken for a typo"):
        fit = jq.fit(mistyped("Price", lambda price: price + "00"))
    assert fit.recommended_price.value == pytest.approx(jq.fit(CLEAN).recommended_price.value, rel=1e-3)
