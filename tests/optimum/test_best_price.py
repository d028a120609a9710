"""The best price where revenue is awkward, and the quick search that learners use."""

import jax.numpy as jnp
import numpy as np
import pytest
from reference import BOUNDS, OPTIMA, QUEUES
from scipy.optimize import minimize_scalar

import jaxqueue as jq
from jaxqueue import solve
from jaxqueue._exact.profit_curve import profit_line
from jaxqueue._exact.solver import Solver
from jaxqueue._optimum.best_price import Quick, best_price, exact_profit_curve

pytestmark = pytest.mark.filterwarnings("error")
WAITS = [0, 1, 2, 4, 8, 16]


def profit_at(queue, price, tolerance=1e-7):
    return Solver(queue, tolerance).attempt(price, gradient=False).profit


def quick_price(queue, bounds, waits=None, near=None):
    form = waits and jq.Tariff(waits, np.zeros(len(waits)))
    return best_price(queue, bounds, form, quick=Quick(near)).price


@pytest.mark.parametrize("bounds", [(0, 50), (0, 1e6)])
@pytest.mark.parametrize("rich", [0.05, 0.083, 0.086, 0.2])
def test_the_higher_of_two_peaks(rich, bounds):
    formula = "(1 - rich) * sigmoid(8 * (3 - p)) + rich * sigmoid(3 * (30 - p))"
    queue = jq.Queue(0.9, jq.Gamma(2, 2), jq.FormulaJoining(formula, {"rich": rich}))

    def loss(p):  # the wait deters nobody
        return -0.9 * p * ((1 - rich) / (1 + np.exp(8 * (p - 3))) + rich / (1 + np.exp(3 * (p - 30))))

    peaks = [minimize_scalar(loss, bounds=around, options={"xatol": 1e-9}) for around in ((1, 4), (20, 35))]
    best, found = min(peaks, key=lambda peak: peak.fun), solve(queue, bounds=bounds)
    assert found.price == pytest.approx(best.x, rel=1e-6)
    assert found.revenue == pytest.approx(-best.fun, rel=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_no_price_on_a_grid_beats_the_optimum_of_a_staircase(seed):
    rng = np.random.default_rng(seed)
    parameters = dict(zip("abc", np.sort(rng.uniform(2, 30, 3)), strict=True))
    formula = " + ".join(f"sigmoid(40 * (1 - (p + v) / {x})) / {x} / 1.5" for x in "abc")
    queue = jq.Queue(rng.uniform(1, 10), jq.Uniform(0, 2), jq.FormulaJoining(formula, parameters))
    found = solve(queue, bounds=(0, 40))
    assert found.profit >= max(profit_at(queue, p) for p in np.linspace(0, 40, 100)) * (1 - 1e-7)


def test_an_optimum_at_a_jump_in_the_price():
    queue = jq.Queue(0.5, jq.Exponential(1), lambda p, v: jnp.where(p < 7.3, 1.0, 0.1) * jnp.exp(-v))
    assert solve(queue, bounds=(0, 20)).price == pytest.approx(7.3, rel=2e-7)
    assert quick_price(queue, (0, 20), near=7.29) == pytest.approx(7.3, rel=2e-5)


def test_an_optimum_when_joining_jumps_at_a_moving_wait():
    def loss(p):
        flow = 3 * (1 + 1.5 * np.expm1(2 * (5 - p)))
        return -p * flow / (1 + flow)

    best = minimize_scalar(loss, bounds=(0, 5), options={"xatol": 1e-9})
    found = solve(jq.Queue(3, jq.Exponential(1), lambda p, v: jnp.where(p + v < 5, 1.0, 0.0)), bounds=(0, 9))
    assert found.price == pytest.approx(best.x, abs=1e-5)


@pytest.mark.parametrize("name", ["paper-1", "holding-cost", "linear-deterministic"])
@pytest.mark.parametrize("highest", [1e6, 1e30])
def test_a_very_wide_range(name, highest):
    assert solve(QUEUES[name], bounds=(0, highest)).price == pytest.approx(OPTIMA[name][0], abs=1e-4)


@pytest.mark.parametrize(("bounds", "side", "price"), [((1, 20), "max", 20), ((35, 1e4), "min", 35)])
def test_an_optimum_on_a_bound(bounds, side, price):
    with pytest.warns(jq.QueueWarning, match=f"on the {side}"):
        found = solve(QUEUES["paper-3"], bounds=bounds)
    assert (found.price, found.on_bound, len(found.warnings)) == (price, side, 1)
    assert quick_price(QUEUES["paper-3"], bounds, near=price) == price


def test_a_tariff_held_by_both_bounds():
    with pytest.warns(jq.QueueWarning, match="on the min"):
        found = solve(QUEUES["paper-3"], bounds=(27, 31), waits=WAITS)
    assert found.price.prices[[0, 2, 5]].tolist() == [27, 31, 31]
    assert found.gradient[0] < 0 < found.gradient[2]
    assert abs(found.gradient[1]) < 1e-4
    assert found.gain > 0


def test_when_every_customer_costs_more_than_they_pay():
    with pytest.warns(jq.QueueWarning, match="nobody joins"):
        found = solve(jq.Queue(3, jq.Exponential(1), "max(0, 1 - p - v)", holding_cost=5), bounds=(0, 3))
    assert (found.profit, found.mean_wait) == (0, None)


@pytest.mark.parametrize("name", ["paper-1", "paper-2", "holding-cost", "linear-deterministic"])
def test_the_profit_curve(name):
    queue, (price, revenue, profit) = QUEUES[name], OPTIMA[name]
    curve, rng = exact_profit_curve(queue, BOUNDS[name]), np.random.default_rng(0)
    assert (curve(price), curve.best_profit) == pytest.approx((profit, profit), rel=1e-6)
    anywhere, nearby = np.append(BOUNDS[name], rng.uniform(*BOUNDS[name], 40)), rng.normal(price, 0.05, 10)
    for prices, allowed in ((anywhere, 1e-5), (nearby, 1e-7)):
        assert curve(prices) == pytest.approx(
            [profit_at(queue, p, 1e-9) for p in prices], abs=allowed * revenue
        )
    assert curve(np.full((3, 2), price)).shape == (3, 2)
    drawn, profits = profit_line(queue, BOUNDS[name])
    assert profits == pytest.approx(curve(drawn), abs=2e-5 * revenue)


@pytest.mark.parametrize("count", [1, 3, 512])
def test_best_price_for_a_learner(count):
    samples = -1.5 * np.log((np.arange(count) + 0.5) / count)
    queue = jq.Queue(20, jq.Empirical(samples), jq.ExponentialJoining(0.1, 0.2))
    best = solve(queue, bounds=(1, 60)).price
    for near in (None, best, best * 1.001, best * 0.95, 1, 60, 1e9):
        assert quick_price(queue, (1, 60), near=near) == pytest.approx(best, abs=1e-3)


def test_a_quick_search_gives_its_figures_on_request():
    found, (price, _, profit) = best_price(QUEUES["paper-3"], (1, 60), quick=Quick()), OPTIMA["paper-3"]
    assert found.curvature < 0
    assert (found.optimum().profit, found.curve()(price)) == pytest.approx((profit, profit), rel=1e-6)


def test_an_answer_is_remembered_only_for_the_same_question():
    def ask(bounds, **options):
        return best_price(QUEUES["paper-3"], bounds, **options).solution()

    first = ask((1, 60), remember=True)
    assert ask((1, 60), remember=True) is first
    assert ask((1, 60)) is not first
    assert ask((1, 20), remember=True).price == 20


def test_best_tariff_for_a_learner():
    queue = QUEUES["paper-1"]
    for near in (None, jq.Tariff(WAITS, [6, 9, 11, 13, 15, 15])):
        assert profit_at(queue, quick_price(queue, (1, 60), WAITS, near)) == pytest.approx(17.76037, rel=1e-4)


def test_unstable_prices_are_the_worst():
    queue = jq.Queue(10, jq.Empirical([1.0]), jq.ExponentialJoining(1, 0))
    assert profit_at(queue, 2.0) == -np.inf
    assert quick_price(queue, (0, 2)) == quick_price(queue, (0, 2), near=1.0) == 2
    assert quick_price(queue, (0, 2), WAITS).prices.tolist() == [2] * 6
    for near in (None, 1.0, 2.4):
        assert 0 < quick_price(queue, (0, 9), near=near) - np.log(10) < 1e-3


@pytest.mark.parametrize(("rate", "mean"), [(20, 1e-160), (1e200, 1e-200), (1e-200, 1e200), (1e-160, 1)])
def test_units_beyond_the_range_of_floats_are_refused(rate, mean):
    queue = jq.Queue(rate, jq.Deterministic(mean), jq.ExponentialJoining(0.1, 0.2))
    with pytest.raises(ValueError, match="too extreme"):
        jq.solve(queue, bounds=(1, 60))
