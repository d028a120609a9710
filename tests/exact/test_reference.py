"""Figures, optima and tariffs that were computed independently of jaxqueue."""

import numpy as np
import pytest
from reference import BOUNDS, OPTIMA, POINTS, QUEUES
from scipy.optimize import minimize_scalar

import jaxqueue as jq
from jaxqueue import solve

pytestmark = pytest.mark.filterwarnings("error::jaxqueue.QueueWarning")
WAITS = [0, 1, 2, 4, 8, 16]


@pytest.mark.parametrize(("name", "price", "figures"), POINTS)
def test_figures(name, price, figures):
    found = solve(QUEUES[name], price)
    for figure, value in figures.items():
        assert type(getattr(found, figure)) is float
        expected = pytest.approx(value, abs=1e-6) if figure == "gradient" else pytest.approx(value, rel=2e-7)
        assert getattr(found, figure) == expected
    assert found.error <= 1e-7
    assert (found.price, found.on_bound, found.flat, found.gain, found.warnings) == (
        price,
        None,
        None,
        None,
        (),
    )


@pytest.mark.parametrize("name", OPTIMA)
def test_optimum(name):
    price, revenue, profit = OPTIMA[name]
    found = solve(QUEUES[name], bounds=BOUNDS[name])
    assert found.price == pytest.approx(price, abs=1e-4)
    assert (found.revenue, found.profit) == pytest.approx((revenue, profit), rel=1e-6)
    assert abs(found.gradient) < 1e-5
    assert found.on_bound is None


@pytest.mark.parametrize(
    ("shape", "rate", "price", "revenue"),
    [
        (1, 1, 26.60636, 23.95065864),
        (4, 2, 32.23451, 14.71617993),
        (9, 3, 35.2655, 10.72296854),
        (16, 4, 37.29871, 8.48336274),
        (None, 1 / 2, 31.63119, 14.25014911),
        (None, 1 / 3, 34.45193, 10.32682192),
        (None, 1 / 4, 36.40941, 8.16711091),
        (4, 4, 27.05635, 24.74337543),
        (2, 2, 26.88497, 24.44817189),
        (0.5, 0.5, 26.20498, 23.19127328),
        (0.25, 0.25, 25.71094, 22.16056576),
    ],
)
def test_service_study(shape, rate, price, revenue):
    service = jq.Exponential(rate) if shape is None else jq.Gamma(shape, rate)
    found = solve(jq.Queue(20, service, jq.ExponentialJoining(0.1, 0.2)), bounds=(1, 60))
    assert found.price == pytest.approx(price, abs=1e-4)
    assert found.revenue == pytest.approx(revenue, rel=1e-7)


def test_erlang_a():
    found = solve(jq.Queue(10 / 3, jq.Exponential(1 / 3), "exp(-v/5)", servers=14), 0)
    assert (found.joining_fraction, found.utilization) == pytest.approx((0.986016, 0.704297), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "prices", "revenue"),
    [("paper-1", [5.85, 9.05, 10.75, 14.03], 17.76037), ("paper-3", [24.13, 29.74, 31.89, 34.47], 18.27692)],
)
def test_best_tariff(name, prices, revenue):
    found = solve(QUEUES[name], bounds=(1, 60), waits=WAITS)
    assert found.revenue == pytest.approx(revenue, rel=1e-6)
    assert found.price.prices[:4] == pytest.approx(prices, abs=0.01)  # longer waits are hardly ever quoted
    assert np.all(np.diff(found.price.prices) >= 0)
    assert found.flat.price == pytest.approx(OPTIMA[name][0], abs=1e-4)
    assert found.gain == pytest.approx(revenue - OPTIMA[name][1], abs=2e-5)


def test_price_and_capacity():
    def best(rate):
        service, cost = jq.Exponential(rate), 0.1 * rate**2
        return solve(
            jq.Queue(10, service, "sigmoid(4.1 - p)", holding_cost=1, server_cost=cost), bounds=(3.8, 9)
        )

    rate = minimize_scalar(lambda rate: -best(rate).profit, bounds=(6.5, 8), options={"xatol": 1e-6}).x
    assert (rate, best(rate).price) == pytest.approx((7.10311, 4.02337), rel=1e-5)
    assert best(rate).profit == pytest.approx(13.126096, rel=1e-7)
