"""Rewards, welfare and price functions, exact and simulated, against the M/M/c closed form."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats
from support import KEY, assert_within, command_json

import jaxqueue as jq
from jaxqueue._estimate import mean_of

pytestmark = pytest.mark.filterwarnings("error::jaxqueue.QueueWarning")

QUEUE = jq.Queue(20, jq.Exponential(2), jq.ExponentialJoining(0.1, 0.2))
NAOR = jq.Queue(3, jq.Exponential(1), "20 - p - 2*v >= 0")
LOGIT = jq.Queue(9, jq.Exponential(1), "sigmoid(3 - 0.2*p - 0.5*v)", servers=3)
# Welfare and its gradient at the price 12, the highest price, and the best price with its welfare.
WELFARE = {
    "naor": (NAOR, 12.99791, 0.9979498, 19.9, 18.27072, 18.27072),
    "logit": (LOGIT, 54.80564, 2.900531, 40, 16.44557, 63.37386),
}
JUMPING = "(p - 3*v) * (v <= p/10) - 1"  # it has both signs, and a jump that the price moves


class Rising(eqx.Module):
    a: float
    b: float
    c: float

    def __call__(self, v):
        return self.a + self.b * jnp.tanh(v / self.c)


class Falling(eqx.Module):
    weights: jax.Array

    def __call__(self, v):
        return self.weights[0] - self.weights[1] * v / (1 + v)


FUNCTIONS = {
    "rising": (QUEUE, Rising(15.0, 12.0, 2.0), 38.78747, [0.2631927, 0.07957581, -0.4065307]),
    "falling": (
        jq.Queue(6, jq.Exponential(1), "sigmoid(4 - 0.25*p - 0.6*v)", servers=2),
        Falling(jnp.array([18.0, 3])),
        29.9587,
        [0.01987017, -0.2703681],
    ),
}


def closed_form(price, reward, jump):
    """The reward per unit time in QUEUE, whose wait has a known density. The reward may jump at one wait."""
    empty = 20 * np.exp(-0.1 * price)

    def density(v):
        return empty * np.exp(empty * -np.expm1(-0.2 * v) / 0.2 - 2 * v)

    def total(function):
        parts = ((0, jump), (jump, 200))
        return function(0) + sum(
            integrate.quad(lambda v: function(v) * density(v), *x, epsrel=1e-12)[0] for x in parts
        )

    return total(lambda v: reward(v) * empty * np.exp(-0.2 * v)) / total(lambda v: 1)


def jumping(price):
    return closed_form(price, lambda v: (price - 3 * v) * (v <= price / 10) - 1, price / 10)


def slope(function, x):
    return (function(x + 1e-4) - function(x - 1e-4)) / 2e-4


@pytest.mark.parametrize("name", ["logit", pytest.param("naor", marks=pytest.mark.slow)])
def test_welfare(name):
    queue, welfare, gradient, highest, best_price, best = WELFARE[name]
    exact, run = jq.solve(queue, 12, objective="welfare"), jq.simulate(queue, 12, KEY, objective="welfare")
    assert (exact.objective, exact.gradient) == pytest.approx((welfare, gradient), rel=1e-5)
    assert exact.revenue == pytest.approx(jq.solve(queue, 12).revenue)
    assert_within(run.objective, welfare)
    assert_within(run.gradient, gradient)
    found = jq.solve(queue, bounds=(1, highest), objective="welfare")
    assert (found.price, found.objective) == pytest.approx((best_price, best), rel=1e-5)


def test_welfare_bears_the_costs_and_a_reward_does_not():
    costly = jq.Queue(20, QUEUE.service, QUEUE.joining, holding_cost=2, server_cost=3)
    plain, found = jq.solve(costly, 25), jq.solve(costly, 25, objective="welfare", wrt="costs.server")
    assert found.objective == pytest.approx(
        plain.profit + plain.throughput / 0.1
    )  # the values are exponential
    assert (found.gradient, found.profit) == pytest.approx((-1, plain.profit))
    found = jq.solve(costly, 25, objective="p", wrt="costs.server")
    assert (found.objective, found.gradient) == pytest.approx((plain.revenue, 0))
    assert jq.solve(costly, 25, objective="profit").objective == plain.profit
    assert plain.objective is None


def test_welfare_where_values_have_a_cap_that_h_does_not_show_at_the_price():
    queue = jq.Queue(3, jq.Exponential(1), "(p <= 15) * (p + 2*v <= 20)")
    by_hand = jq.solve(queue, 10, objective="min(15, 20 - 2*v)")
    found = jq.solve(queue, 10, objective="welfare")
    assert (found.objective, found.gradient) == pytest.approx((by_hand.objective, by_hand.gradient), rel=1e-6)


@pytest.mark.parametrize(
    ("joining", "words"),
    [
        ("0.1 * exp(-v) / (1 + p)", "welfare is not finite.*integral over all higher prices"),
        ("exp(-v)", "welfare is not finite"),
        ("exp(-v - (p - 20)**2 / 50)", "Welfare is undefined, since H rises with the price"),
    ],
)
def test_welfare_is_refused_where_it_is_undefined(joining, words):
    with pytest.raises(ValueError, match=words):
        jq.solve(jq.Queue(3, jq.Exponential(1), joining), 10, objective="welfare")


@pytest.mark.slow
def test_a_reward_with_a_moving_jump():
    truth, gradient = jumping(25), slope(jumping, 25)
    exact = jq.solve(QUEUE, 25, objective=JUMPING)
    assert (exact.objective, exact.gradient) == pytest.approx((truth, gradient), rel=1e-6)
    best = optimize.minimize_scalar(lambda p: -jumping(p), bounds=(10, 50), options={"xatol": 1e-7})
    found = jq.solve(QUEUE, bounds=(1, 60), objective=JUMPING)
    assert (found.price, found.objective) == pytest.approx((best.x, -best.fun), rel=1e-5)

    runs = [
        jq.simulate(QUEUE, 25, jax.random.key(seed), objective=JUMPING, customers=1000) for seed in range(200)
    ]
    for name, right in (("objective", truth), ("gradient", gradient)):
        errors = np.array([(getattr(run, name).value - right) / getattr(run, name).stderr for run in runs])
        assert abs(errors.mean()) < 4 / np.sqrt(200)
        assert np.mean(np.abs(errors) < 1.96) > 0.9  # which has a standard error of 0.015 about 0.95


@pytest.mark.slow
def test_the_pure_functions_differentiate_a_reward_in_its_own_numbers():
    def objective(limit, key):
        return jq.figures(QUEUE, 25, key, objective=lambda p, v: p * (v <= limit)).objective

    def truth(limit):
        return closed_form(25, lambda v: 25 * (v <= limit), limit)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(objective), (None, 0)))(
        1.5, jax.random.split(KEY, 64)
    )
    assert_within(mean_of(np.asarray(values)), truth(1.5))
    assert_within(mean_of(np.asarray(slopes)), slope(truth, 1.5))


def test_the_reward_p_gives_the_revenue_on_the_same_path():
    plain, run = jq.simulate(QUEUE, 25, KEY), jq.simulate(QUEUE, 25, KEY, objective="p")
    assert run.revenue.value == pytest.approx(plain.revenue.value, rel=1e-12)
    assert run.objective.value == pytest.approx(plain.revenue.value, rel=1e-6)
    assert run.gradient.value == pytest.approx(plain.gradient.value, abs=1e-5)


def test_figures_still_unpack_into_eight_and_their_objective_is_the_profit():
    figures = jax.eval_shape(lambda: jq.figures(QUEUE, 25, KEY))
    assert len(figures) == 8
    assert figures.objective is figures.profit


@pytest.mark.parametrize("form", [{"waits": [0, 1, 3]}, {"starts": [0, 2.5]}], ids=["tariff", "timetable"])
def test_the_best_prices_for_a_reward_beat_their_neighbours(form):
    rate = jq.Timetable(5, [0, 2.5], [20, 5]) if "starts" in form else 20
    queue = jq.Queue(rate, QUEUE.service, QUEUE.joining)
    best = jq.solve(queue, bounds=(1, 60), objective="p - 3*v", **form)
    assert best.gain == pytest.approx(best.objective - best.flat.objective)
    assert best.gain > 0.1
    for change in np.random.default_rng(0).normal(0, 0.3, (4, len(best.gradient))):
        other = jq.solve(queue, jax.tree.map(lambda x, change=change: x + change, best.price))
        assert other.revenue - 3 * other.throughput * other.mean_wait < best.objective
    assert best.objective == pytest.approx(best.revenue - 3 * best.throughput * best.mean_wait, rel=1e-5)


@pytest.mark.slow
def test_a_reward_that_grows_for_ever_where_nobody_balks():
    queue = jq.Queue(0.7, jq.Gamma(2, 2), "1")
    first, second = 0.7 * 1.5 / 0.6, 0.7 * stats.gamma(2, scale=0.5).moment(3) / 0.9
    truth = -0.7 * (2 * first**2 + second)  # Takács's recursion for the wait's moments
    assert jq.solve(queue, 0, objective="-v**2").objective == pytest.approx(truth, rel=1e-6)
    assert_within(jq.simulate(queue, 0, KEY, objective="-v**2", gradient=False).objective, truth)


@pytest.mark.parametrize("shape", [2.5, 3, 3.3, 5])
def test_a_growing_reward_under_a_long_tail_is_within_its_error_or_refused(shape):
    queue = jq.Queue(0.5, jq.Pareto(shape, (shape - 1) / shape), "1")
    if shape <= 3:  # the wait has no second moment
        with pytest.raises(ValueError, match="the reward grows too fast"):
            jq.solve(queue, 0, objective="v**2")
        return
    second, third = (shape / (shape - k) * ((shape - 1) / shape) ** k for k in (2, 3))
    with warnings.catch_warnings(action="ignore"):  # that the error is above the tolerance
        found = jq.solve(queue, 0, objective="v**2")
    assert found.objective == pytest.approx(second**2 / 4 + third / 6, rel=found.error)


@pytest.mark.slow
def test_a_reward_that_the_run_never_met_keeps_an_error():
    assert jq.simulate(QUEUE, 30, KEY, objective="v > 20").objective.stderr > 0


@pytest.mark.parametrize("name", ["falling", pytest.param("rising", marks=pytest.mark.slow)])
def test_a_price_function(name):
    queue, price, revenue, gradient = FUNCTIONS[name]
    exact, run = jq.solve(queue, price), jq.simulate(queue, price, KEY)
    assert exact.revenue == pytest.approx(revenue, rel=1e-5)
    assert exact.gradient == pytest.approx(gradient, rel=1e-5)
    assert_within(run.revenue, revenue)
    assert_within(run.gradient, gradient)
    assert type(run.price) is type(price)
    assert run.to_frame()["price"][0] == exact.to_frame()["price"][0] == type(price).__name__
    assert exact.plot().axes[0].get_xlabel() == "quoted wait"


@pytest.mark.slow
def test_a_closure_s_gradient_by_reverse_mode():
    queue, _, revenue, gradient = FUNCTIONS["rising"]

    def takings(weights, key):
        return jq.revenue(queue, lambda v: weights[0] + weights[1] * jnp.tanh(v / weights[2]), key)

    batch = jax.jit(jax.vmap(jax.value_and_grad(takings), (None, 0)))
    values, slopes = batch(jnp.array([15.0, 12, 2]), jax.random.split(KEY, 64))
    assert_within(mean_of(np.asarray(values)), revenue)
    assert_within(mean_of(np.asarray(slopes)), gradient)


@pytest.mark.parametrize("prices", [[20.0, 26, 31], [27.0, 26, 24]], ids=["rising", "falling"])
def test_a_tariff_written_as_a_function_gives_the_tariff_s_figures(prices):
    waits = [0.0, 1, 3]
    tariff = jq.solve(QUEUE, jq.Tariff(waits, prices))
    function = jq.solve(QUEUE, lambda v: jnp.interp(v, jnp.array(waits), jnp.array(prices)))
    for name in ("revenue", "throughput", "mean_wait", "abandonment"):
        assert getattr(function, name) == pytest.approx(getattr(tariff, name), rel=1e-6)
    assert function.gradient == pytest.approx(tariff.gradient.sum(), abs=1e-6)  # in a markup on every price


@pytest.mark.slow
def test_a_price_that_falls_steeply_makes_the_gradient_doubtful():
    tariff = jq.Tariff([0, 1], [40, 20])
    with pytest.warns(jq.QueueWarning, match="likelier to join at the wait 0.1"):
        run = jq.simulate(QUEUE, tariff, KEY)
    assert_within(run.revenue, jq.solve(QUEUE, tariff).revenue)
    assert not jq.simulate(QUEUE, tariff, KEY, gradient=False).warnings
    with pytest.warns(jq.QueueWarning, match="heavy tails"):
        jax.grad(lambda tariff: jq.revenue(QUEUE, tariff, KEY, customers=10))(tariff)


@pytest.mark.parametrize("function", [jq.solve, lambda *given, **more: jq.simulate(*given, KEY, **more)])
@pytest.mark.parametrize(
    ("price", "objective", "words"),
    [
        (lambda v: 20 - 2 * v, None, "At wait 10 the price function gives -.*at least 0"),
        (lambda v: jnp.sqrt(4 - v), None, "At wait 4(.0.)? the price function gives nan"),
        (lambda p, v: p, None, "price must be a function of wait"),
        (lambda v: jnp.stack([v, v]), None, "price must return one price for one wait"),
        (lambda v: 20 if v < 1 else 30, None, "jnp.where for if"),
        (25, "sqrt(2 - v)", "At price 25 and wait 2.*the reward is not finite"),
        (25, "1/v", "At price 25 and wait 0, the reward is not finite"),
        (25, lambda v: v, "objective must be a function of price and wait"),
        (25, 3, "objective must be a function of price and wait"),
        (25, "p - w", "objective uses 'w'"),
        (25, "wellfare", "Did you mean 'welfare'"),
    ],
)
def test_bad_input_is_named(function, price, objective, words):
    with pytest.raises(ValueError, match=words):
        function(QUEUE, price, objective=objective)


@pytest.mark.slow
def test_the_pure_functions_refuse_a_bad_price_or_reward():
    with pytest.raises(ValueError, match=r"At wait 10 .*the price must be a number that is at least 0"):
        jq.revenue(QUEUE, lambda v: 20 - 2 * v, KEY)
    with pytest.raises(ValueError, match=r"and wait 2.*the reward is not finite"):
        jq.figures(QUEUE, 25, KEY, objective="sqrt(2 - v)")
    returning = jq.Queue(3, jq.Exponential(1), "exp(-v) * ((p < 10) + (20 < p < 30)) / 2")
    with pytest.raises(ValueError, match="H never rises with the price"):
        jq.figures(returning, 5, KEY, objective="welfare")
    with pytest.raises(ValueError, match="none an idle server"):
        jq.figures(jq.Queue(3, jq.Exponential(1), "v*exp(-v)"), 5, KEY, horizon=8, workload=3)
    with pytest.raises(jax.errors.JaxRuntimeError, match="at least 0"):
        jax.jit(lambda b: jq.revenue(QUEUE, lambda v: 20 - b * v, KEY, customers=10))(2.0).block_until_ready()


def test_a_reward_need_not_be_defined_where_nobody_joins():
    found = jq.solve(NAOR, 12, objective="p + sqrt(20 - p - 2*v)**2")
    assert found.objective == pytest.approx(WELFARE["naor"][1], rel=1e-5)


def test_a_reward_that_repeats_the_comparisons_of_h():
    """Each of two kinds of customer pays their own price. With one comparison flipped, the mean is 0 / 0."""

    def shares(p, v):
        return 0.6 * (p + 2 * v <= 20), 0.4 * (p / 2 + v <= 8)

    def paid(p, v):
        return p * (shares(p, v)[0] + shares(p, v)[1] / 2) / sum(shares(p, v))

    queue = jq.Queue(1.5, jq.Exponential(1), lambda p, v: sum(shares(p, v)))
    difference = slope(lambda price: jq.solve(queue, price, objective=paid, tolerance=1e-10).objective, 12)
    assert jq.solve(queue, 12, objective=paid).gradient == pytest.approx(difference, rel=1e-5)


def test_the_commands_take_an_objective(capsys):
    exact = command_json(capsys, "solve", "paper-3", "--objective", "p - 2*v")
    rows = command_json(capsys, "sweep", "paper-3", "--prices", "30:40:2", "--objective", "p - 2*v")
    assert exact["objective"] == pytest.approx(
        exact["revenue"] - 2 * exact["throughput"] * exact["mean_wait"]
    )
    assert abs(rows["best_price"] - exact["price"]) <= 2
    assert exact["price"] > command_json(capsys, "solve", "paper-3")["price"] + 2
