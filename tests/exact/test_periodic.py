import dataclasses

import numpy as np
import pytest
import scipy.linalg
from timetable_cases import BEST, FIGURES, GRADIENTS, PRICES, SCENARIOS, random_timetable

import jaxqueue as jq
from jaxqueue._exact.periodic.exponential import exponential

SHOP = SCENARIOS["shop"].queue
NAMES = ("revenue", "profit", "throughput", "joining_fraction", "mean_wait", "utilization", "abandonment")


@pytest.mark.parametrize("name", SCENARIOS)
def test_reference_figures(name):
    found = jq.solve(SCENARIOS[name].queue, PRICES[name])
    assert {figure: getattr(found, figure) for figure in FIGURES[name]} == pytest.approx(
        FIGURES[name], rel=1e-5
    )
    np.testing.assert_allclose(found.gradient, GRADIENTS[name], rtol=1e-4)


@pytest.mark.parametrize("name", SCENARIOS)
def test_reference_optima(name):
    scenario, (prices, profit, flat_price, flat_profit) = SCENARIOS[name], BEST[name]
    best = jq.solve(scenario.queue, bounds=scenario.bounds, starts=scenario.starts)
    np.testing.assert_allclose([*best.price.values, best.flat.price], [*prices, flat_price], rtol=5e-4)
    assert (best.profit, best.flat.profit) == pytest.approx((profit, flat_profit), rel=1e-5)
    assert best.gain == pytest.approx(profit - flat_profit, rel=1e-4)
    assert jq.solve(scenario.queue, bounds=scenario.bounds).price == pytest.approx(best.flat.price)


STEADY = {
    "gamma": jq.load_scenario("paper-2").queue,
    "servers and costs": jq.Queue(
        20, jq.Exponential(0.7), jq.PowerJoining(0.1, 0.2), servers=3, holding_cost=1, server_cost=2
    ),
    "threshold": jq.Queue(3, jq.Deterministic(1), "exp(-0.05*p) * (p + 2*v <= 27)"),
}


@pytest.mark.parametrize("name", STEADY)
def test_equal_values_give_the_constant_rate(name):
    queue = STEADY[name]
    timed = dataclasses.replace(queue, arrival_rate=jq.Timetable(7, [1, 2.5], [queue.arrival_rate] * 2))
    steady, found = (
        jq.solve(queue, 20, within=1),
        jq.solve(timed, jq.Timetable(7, [0, 4], [20, 20]), within=1),
    )
    for figures in (found, *found.periods):
        assert [getattr(figures, x) for x in NAMES] == pytest.approx(
            [getattr(steady, x) for x in NAMES], rel=1e-6
        )
        assert figures.service_level == pytest.approx(steady.service_level, abs=1e-5)
    assert found.gradient.sum() == pytest.approx(steady.gradient, rel=1e-4)
    assert found.wait_quantile(0.9) == pytest.approx(steady.wait_quantile(0.9), rel=1e-4)


def test_very_long_periods_give_the_mean_of_the_steady_states():
    queue, rates, prices = STEADY["gamma"], (20, 4), (30, 18)
    timed = dataclasses.replace(queue, arrival_rate=jq.Timetable(1e7, [0, 3e6], rates))
    found = jq.solve(timed, jq.Timetable(1e7, [0, 3e6], prices))
    steady = [
        jq.solve(dataclasses.replace(queue, arrival_rate=rate), p)
        for rate, p in zip(rates, prices, strict=True)
    ]
    assert found.revenue == pytest.approx(0.3 * steady[0].revenue + 0.7 * steady[1].revenue, rel=1e-5)
    assert [x.mean_wait for x in found.periods] == pytest.approx([x.mean_wait for x in steady], rel=1e-4)
    np.testing.assert_allclose(
        found.gradient, [0.3 * steady[0].gradient, 0.7 * steady[1].gradient], atol=1e-5
    )


def erlang_a(rates, lengths, servers, patience, size=120):
    """Each period's busy share, and the cycle's throughput, from the chain of the number present."""
    present, steps = np.arange(size), []
    busy = np.minimum(present, servers)
    for rate, length in zip(rates, lengths, strict=True):
        generator = np.zeros((size + 1, size + 1))
        generator[present[:-1], present[1:]] = rate
        generator[present[1:], present[:-1]] = (busy + (present - busy) / patience)[1:]
        generator[present, present], generator[present, -1] = -generator[:-1].sum(axis=1), busy
        steps.append(scipy.linalg.expm(generator * length))
    state, shares = np.linalg.matrix_power(np.linalg.multi_dot(steps)[:-1, :-1], 2**12)[0], []
    for step, length in zip(steps, lengths, strict=True):
        state, work = np.split(state @ step[:-1], [size])
        shares.append(work[0] / length / servers)
    return shares, np.average(shares, weights=lengths) * servers


def test_it_is_erlang_a_with_a_rush_and_a_short_break():
    rates, starts = [14, 0, 3], [0, 2, 2.4]
    queue = jq.Queue(jq.Timetable(6, starts, rates), jq.Exponential(1), "exp(-v/2)", servers=5)
    found, (shares, throughput) = jq.solve(queue, 1), erlang_a(rates, np.diff([*starts, 6]), 5, patience=2)
    assert found.throughput == pytest.approx(throughput, rel=1e-6)
    assert [period.utilization for period in found.periods] == pytest.approx(shares, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [7, 34, 141, *range(200, 212)])
def test_the_error_estimate_holds_against_a_finer_solution(seed):
    queue, _, price = random_timetable(seed, formulas=True)
    rough, fine = jq.solve(queue, price, tolerance=1e-3), jq.solve(queue, price, tolerance=1e-5)
    for figure in ("revenue", "throughput", "mean_wait"):
        assert getattr(rough, figure) == pytest.approx(getattr(fine, figure), rel=rough.error + fine.error)


def test_a_price_that_is_charged_only_while_closed_stays_out_of_the_way():
    best = jq.solve(SHOP, bounds=(1, 60), starts=[2, 8, 11, 14, 17, 21])
    assert best.gradient[[0, -1]].tolist() == [0, 0]
    assert best.profit == pytest.approx(BEST["shop"][1], rel=1e-6)
    assert [period.mean_wait is None for period in best.periods] == [
        True,
        False,
        False,
        False,
        False,
        True,
        True,
    ]


def test_a_timetable_of_one_price_is_the_flat_price():
    best = jq.solve(SHOP, bounds=(1, 60), starts=[5])
    assert best.price.values == pytest.approx([BEST["shop"][2]], rel=5e-4)
    assert (len(best.periods), len(best.flat.periods)) == (6, 5)


def test_daily_prices_repeat_through_a_longer_cycle():
    rate = SHOP.arrival_rate
    week = jq.Timetable(
        72, np.add.outer([0, 24, 48], rate.starts).ravel(), [*rate.values, *rate.values, *0 * rate.values]
    )
    found = jq.solve(dataclasses.replace(SHOP, arrival_rate=week), PRICES["shop"])
    np.testing.assert_allclose(
        [found.revenue, *found.gradient],
        np.append(FIGURES["shop"]["revenue"], GRADIENTS["shop"]) * 2 / 3,
        rtol=1e-4,
    )


@pytest.mark.parametrize(
    "joining",
    [
        "(0.9 * sigmoid(12 - 2*p) + 0.1 * sigmoid(20 - 0.8*p)) * exp(-v)",
        "exp(-0.1*p - v) * where(p <= 12, 1, 0.4)",
    ],
    ids=["two kinds of customer", "a jump in the price"],
)
def test_each_period_finds_its_own_peak(joining):
    queue = jq.Queue(jq.Timetable(2e4, [0, 1e4], [30, 0.4]), jq.Exponential(1), joining)
    best = jq.solve(queue, bounds=(1, 40), starts=[0, 1e4])
    alone = [
        jq.solve(dataclasses.replace(queue, arrival_rate=rate), bounds=(1, 40)).price for rate in (30, 0.4)
    ]
    np.testing.assert_allclose(best.price.values, alone, rtol=2e-3)


def test_a_target_binds_over_the_cycle():
    best = jq.solve(SHOP, bounds=(1, 60), starts=[8, 11, 14, 17], within=0.25, service_level=0.7)
    assert best.service_level == pytest.approx(0.7, abs=1e-4)
    assert best.flat.profit < best.profit < BEST["shop"][1]


@pytest.mark.filterwarnings("ignore:Closed periods")
def test_the_gradient_in_the_rates_is_that_in_the_prices():
    """With H ∝ exp(-θp), raising a price acts on the queue as lowering its period's rate does."""
    found, by_rate = (
        jq.solve(SHOP, PRICES["shop"]),
        jq.solve(SHOP, PRICES["shop"], wrt="arrival_rate").gradient,
    )
    paying = np.array([period.throughput for period in found.periods[:4]]) * 3 / 24
    np.testing.assert_allclose(
        paying - 0.12 * (SHOP.arrival_rate.values * by_rate)[:4], found.gradient, atol=1e-6
    )
    assert by_rate[4] == 0


def test_what_has_no_exact_answer_is_refused():
    with pytest.raises(
        ValueError, match="no exact answer for 2 servers with Gamma service under a timetable"
    ):
        jq.solve(dataclasses.replace(SHOP, servers=2), 10)
    with pytest.raises(ValueError, match="mean wait is infinite"):
        jq.solve(jq.Queue(SHOP.arrival_rate, jq.Pareto(1.5, 0.01), "exp(-p)"), 1)


@pytest.mark.parametrize("scale", [0, 1e-9, 0.3, 40, 1e7])
def test_the_matrix_exponential_and_its_derivative_are_scipys(scale):
    rates, changes = (
        np.random.default_rng(0).exponential(scale, (2, 9, 9)) * np.geomspace(1e-4, 1, 9)[:, None]
    )
    pair = np.stack([x - np.diag(x.sum(axis=1)) for x in (rates, changes)])
    np.testing.assert_allclose(exponential(pair), scipy.linalg.expm_frechet(*pair), atol=1e-14 * (1 + scale))
    np.testing.assert_array_equal(exponential(pair[:1])[0], exponential(pair)[0])


@pytest.mark.parametrize(
    ("servers", "rate"), [(1000, 300), (300, 900), pytest.param(1000, 3000, marks=pytest.mark.slow)]
)
def test_many_servers_under_a_level_timetable_are_erlang_a(servers, rate):
    steady = jq.Queue(rate, jq.Exponential(1), jq.ExponentialJoining(0.1, 0.5), servers=servers)
    found = jq.solve(dataclasses.replace(steady, arrival_rate=jq.Timetable(2, [0], [rate])), 10)
    for name in ("revenue", "gradient", "utilization", "mean_wait"):
        assert getattr(found, name) == pytest.approx(getattr(jq.solve(steady, 10), name), rel=1e-4, abs=1e-8)


def test_a_thousand_servers_in_light_load_follow_the_infinite_server_queue():
    rate = jq.Timetable(2, [0, 1], [200, 0])
    found = jq.solve(jq.Queue(rate, jq.Exponential(1), jq.ExponentialJoining(0, 0.5), servers=1000), 1)
    at_closing = 200 / (1 + np.exp(-1))  # the mean number busy obeys m′ = λ - m
    assert found.periods[1].utilization == pytest.approx(at_closing * (1 - np.exp(-1)) / 1000)


def test_too_many_servers_and_periods_are_refused_for_that_reason():
    rate = jq.Timetable(168, np.arange(168), np.resize([0, 3000], 168))
    with pytest.raises(ValueError, match="2,000 servers over 168 periods are too many"):
        jq.solve(jq.Queue(rate, jq.Exponential(1), jq.ExponentialJoining(0.1, 0.5), servers=2000), 1)


def test_a_week_of_quarter_hours_is_its_day_seven_times():
    times = np.arange(672) / 4
    rates, prices = 6 + 5 * np.sin(times % 24 / 24 * 2 * np.pi), 10 + times % 24 // 6
    day, week = (
        jq.solve(
            jq.Queue(
                jq.Timetable(n / 4, times[:n], rates[:n]), jq.Gamma(2, 4), jq.ExponentialJoining(0.1, 1)
            ),
            jq.Timetable(n / 4, times[:n], prices[:n]),
        )
        for n in (96, 672)
    )
    assert week.revenue == pytest.approx(day.revenue, rel=1e-4)
    np.testing.assert_allclose(7 * week.gradient, np.tile(day.gradient, 7), atol=1e-6)
