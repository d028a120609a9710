"""The many ways in which a joining function can jump or be singular."""

import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaincc
from joining_cases import CASES
from support import KEY, assert_within, draws

import jaxqueue as jq
from experiments import joining_grammar
from jaxqueue._estimate import mean_of
from jaxqueue._model.joining.families import as_joining
from jaxqueue._model.joining.separability import is_separable


def queue_with(joining, rate=3):
    return jq.Queue(rate, jq.Exponential(1), joining)


@pytest.mark.slow
def test_a_captured_parameter_that_appears_only_in_a_comparison_under_jit():
    def revenue(a, key):
        return jq.revenue(queue_with(lambda p, v: jnp.exp(-0.1 * p) * (v < a)), 10.0, key)

    slopes = jax.jit(jax.vmap(jax.grad(revenue), in_axes=(None, 0)))(3.0, jax.random.split(KEY, 64))
    assert_within(mean_of(np.asarray(slopes)), CASES["fixed-patience"].gradients["a"])


def stepped(p, v):
    return jnp.array([0.6, 0.4, 0.1, 0.0])[jnp.searchsorted(jnp.array([2.0, 3, 5]), v + p / 10)]


def looped(p, v):
    return jax.lax.fori_loop(0, 3, lambda i, total: total + 0.2 * (v + p / 10 < 2 + i), 0.0)


@pytest.mark.parametrize(
    "joining",
    [
        "0.5 * (v < 2) + 0.3 * (p + 2*v <= 14) + 0.1 * (p*v < 20)",  # all three at 2, each at its own speed
        stepped,
        pytest.param(looped, marks=pytest.mark.slow),
        pytest.param(lambda p, v: 0.5 ** (1 + jnp.floor(v + p / 7)), marks=pytest.mark.slow),
        pytest.param(lambda p, v: 0.5 ** (1 + (v + p / 7) // 1.5), marks=pytest.mark.slow),
        pytest.param(lambda p, v: jnp.mean(v * p < jnp.linspace(5, 40, 30)), marks=pytest.mark.slow),
        pytest.param("max(0, 1 - p/20 - v/5)**0.2", marks=pytest.mark.slow),
        pytest.param(lambda p, v: gammaincc(0.5, v * p / 9) / 3, marks=pytest.mark.slow),
    ],
    ids=[
        "coinciding",
        "searchsorted",
        "loop",
        "floor",
        "floor division",
        "thirty thresholds",
        "steep root",
        "gamma",
    ],
)
@pytest.mark.filterwarnings("error", "ignore:The solver's error estimate")
def test_other_ways_to_write_a_jump_or_a_singularity(joining):
    queue = queue_with(joining)
    truth = (
        jq.solve(queue, 10.0002, tolerance=1e-10).profit - jq.solve(queue, 9.9998, tolerance=1e-10).profit
    ) / 4e-4
    found = jq.solve(queue, 10.0)
    assert found.gradient == pytest.approx(truth, abs=max(1e-5, 10 * found.error))
    assert_within(jq.simulate(queue, 10.0, KEY).gradient, truth)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_threshold_under_a_tariff():
    queue, tariff = CASES["threshold"].queue(), jq.Tariff([0, 2], [16, 18])
    profits = [
        [
            jq.solve(queue, jq.Tariff(tariff.waits, tariff.prices + s * h), tolerance=1e-10).profit
            for s in (1, -1)
        ]
        for h in 1e-4 * np.eye(2)
    ]
    truth = np.subtract(*np.transpose(profits)) / 2e-4
    np.testing.assert_allclose(jq.solve(queue, tariff).gradient, truth, atol=1e-5)
    assert_within(jq.simulate(queue, tariff, KEY).gradient, truth)


def hidden(limit):
    """A jump whose comparison is inside a while loop."""

    def joining(p, v):
        below = lambda state: (state[0] < 1) & (v < limit(p))  # noqa: E731
        return 0.5 * jax.lax.while_loop(below, lambda state: (state[0] + 1,), (0,))[0]

    return joining


@pytest.mark.slow
def test_a_jump_that_cannot_be_followed_is_refused_and_solved_by_differences():
    queue, visible = queue_with(hidden(lambda p: 4 - p / 5)), queue_with("0.5 * (v < 4 - p/5)")
    with pytest.raises(ValueError, match=r"price 9 and wait 2\.2, joining jumps.*gradient=False"):
        jq.simulate(queue, 9.0, KEY)
    with pytest.raises(ValueError, match="no comparison shows"):
        jq.learn(queue, KEY, bounds=(1, 15))
    with pytest.warns(jq.QueueWarning, match="gradient is from differences"):
        found = jq.solve(queue, bounds=(1, 19))
    assert found.price == pytest.approx(jq.solve(visible, bounds=(1, 19)).price, rel=1e-5)
    with pytest.warns(jq.QueueWarning, match="gradient is from differences"):
        assert jq.solve(queue, 9.0).gradient == pytest.approx(jq.solve(visible, 9.0).gradient, rel=1e-5)


def test_the_refusal_survives_jit_when_the_parameter_has_no_other_use():
    def revenue(a):
        return jq.revenue(queue_with(hidden(lambda p: a)), 1.0, KEY, customers=100)

    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="no comparison shows"):
        jax.jit(jax.grad(revenue))(2.5).block_until_ready()


def test_solve_notices_a_wrong_derivative():
    wrong = queue_with(lambda p, v: jnp.exp(-0.1 * (0.01 * jax.lax.stop_gradient(p) + 0.99 * p) - v))
    with pytest.warns(jq.QueueWarning, match="disagree with differences"):
        found = jq.solve(wrong, 9.0)
    assert found.gradient == pytest.approx(jq.solve(queue_with("exp(-0.1*p - v)"), 9.0).gradient, rel=1e-6)


def test_a_slope_that_cannot_be_had_is_refused_with_its_price_and_wait():
    queue = queue_with("exp(-0.1*p - sqrt(v*p/30) - v/9)")
    for call in (lambda: jq.solve(queue, 0.0), lambda: jq.simulate(queue, 0.0, KEY)):
        with pytest.raises(
            ValueError, match=r"At price 0 and wait \S+, joining has no finite slope in the price"
        ):
            call()
    assert jq.solve(queue, bounds=(0, 40)).price == pytest.approx(jq.solve(queue, bounds=(1, 40)).price)


@pytest.mark.slow
def test_learners_at_a_price_with_no_slope():
    queue = queue_with("exp(-0.1*p - sqrt(v*p/30) - v/9)")
    with pytest.raises(ValueError, match=r"At price 0 and wait \S+, joining has no finite slope"):
        jq.learn(queue, KEY, bounds=(0, 40), start=0, method="paper")
    run = jq.learn(queue, KEY, bounds=(0, 40), start=0, replications=64)
    assert run.final_price.mean == pytest.approx(run.optimal_price, rel=0.01)


@pytest.mark.parametrize("law", [jq.Deterministic(2), jq.Pareto(1.5, 2 / 3), jq.Gamma(0.3, 0.15)], ids=repr)
def test_no_waiting_room_is_erlangs_loss_formula_for_any_law(law):
    blocking = 1.0
    for servers in range(1, 8):
        blocking = 5 * blocking / (servers + 5 * blocking)
    found = jq.solve(jq.Queue(5, law, "0.5 * (v <= 0)", servers=7), 1.0)
    assert (found.abandonment, found.mean_wait) == pytest.approx((blocking, 0), rel=1e-9)


@pytest.mark.slow
def test_staff_needs_no_gradient():
    gap = "exp(-p/10 - v/5) * (abs(v - 1.5) > 0.5)"
    ours, exact = (
        jq.staff(jq.Queue(6, law, gap, server_cost=5), KEY, servers=[2], bounds=(1, 40)).best
        for law in (jq.Gamma(1.0001, 1.0001), jq.Exponential(1))
    )
    assert (ours.exact, exact.exact) == (False, True)
    assert_within(jq.Estimate(ours.profit, ours.stderr), exact.profit)
    assert ours.price == pytest.approx(exact.price, rel=0.02)


KNOBS = {"theta": 0.5, "weights": np.ones(2)}


def reads_globals(p, v):
    return jnp.exp(-KNOBS["theta"] * p) * jnp.mean(jnp.exp(-v * KNOBS["weights"]))


def test_a_queue_means_one_thing_for_its_whole_life(monkeypatch):
    monkeypatch.setitem(KNOBS, "weights", np.ones(2))
    queue, truth = queue_with(reads_globals), jq.solve(queue_with("exp(-0.5*p - v)"), 2.0)
    pickled = pickle.dumps(queue)
    assert jq.solve(pickle.loads(pickled), 2.0).profit == pytest.approx(truth.profit)
    monkeypatch.setitem(KNOBS, "theta", 0.1)
    KNOBS["weights"][:] = 9
    for same in (queue, copy.deepcopy(queue), dataclasses.replace(queue, holding_cost=0)):
        assert jq.solve(same, 2.0).profit == pytest.approx(truth.profit)
    assert_within(jq.simulate(queue, 2.0, KEY, customers=2000).profit, truth.profit)
    with jax.enable_x64(False):
        assert float(queue.joining(2.0, 1.0)) == pytest.approx(np.exp(-2))
    with pytest.raises(ValueError, match="now computes something else"):
        pickle.loads(pickled)
    assert jq.solve(queue_with(reads_globals), 2.0).profit != pytest.approx(truth.profit)


@pytest.mark.parametrize(
    ("formula", "separable"),
    [
        ("exp(-0.1*p) / (1 + (v/4)**3)", True),
        ("exp(-(0.1*p + 0.2*v) / 2)", True),
        ("sqrt(2**(-p - v) * (v < 3)) * max(0, 1 - p/9)", True),
        ("exp(-p*v)", False),
        ("exp(-p) * (v < 3 - p/1000)", False),
        ("(exp(-p) + exp(-v)) / 2", False),
        ("exp(-(p + v)**2)", False),
        ("exp(-v)**p", False),
        ("exp(-(p + v) * p)", False),
    ],
)
def test_separable_functions_are_found_and_no_others(formula, separable):
    joining = as_joining(formula)
    assert is_separable(joining) == separable
    values = np.array([[joining(p, v) for v in (0.5, 2.9985)] for p in (1.0, 2.0)])
    assert np.isclose(values[0, 0] * values[1, 1], values[0, 1] * values[1, 0], atol=1e-14) == separable


@pytest.mark.slow
def test_float32_follows_a_jump():
    queue, drawn = CASES["threshold"].queue(), draws(200)

    def slopes():
        return jax.jvp(lambda p: jq.replay(queue, p, *drawn).wait, (18.0,), (1.0,))[1]

    double = slopes()
    with jax.enable_x64(False):
        np.testing.assert_allclose(slopes(), double, atol=1e-4)
    assert double.min() == pytest.approx(-0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "formula",
    [
        "20 - p - 2*v >= 0",
        pytest.param("p + 2*v <= 20", marks=pytest.mark.slow),  # which rounding makes true up to 2e-15
        pytest.param("0.999 * (p + 2*v <= 20) + 0.001 * exp(-v/1000)", marks=pytest.mark.slow),
    ],
)
def test_a_threshold_that_has_come_down_to_no_wait_has_the_slope_from_below(formula):
    queue = queue_with(formula)
    below = jq.solve(queue, 20 - 1e-7)
    assert jq.solve(queue, 20.0).gradient == pytest.approx(below.gradient, rel=1e-5)
    found = jq.simulate(queue, 20.0, KEY)
    assert_within(found.gradient, below.gradient)
    assert_within(found.mean_wait, below.mean_wait, slack=1e-6)
    run = jq.learn(queue, KEY, bounds=(1, 20), start=20, replications=64, horizon=5000)
    assert run.final_price.mean == pytest.approx(run.optimal_price, rel=0.01)


@pytest.mark.filterwarnings("error")
def test_a_narrow_bump_between_comparisons_is_seen():
    formula = joining_grammar.Formula("0.2*exp(-v) + 0.7*(v > 1.9)*(v < 1.901)", [], ["1.9", "1.901"], False)
    truth = joining_grammar.closed_form_profit(formula, {"p": 9.0}, rate=3, holding=1)
    queue = dataclasses.replace(queue_with(formula.text), holding_cost=1)
    assert jq.solve(queue, 9.0).profit == pytest.approx(truth, rel=1e-7)


@pytest.mark.filterwarnings("error")
def test_a_corner_of_profit_is_not_taken_for_a_wrong_slope():
    queue = jq.Queue(3, jq.Deterministic(1), "p + 2*v <= 20")  # the threshold meets the service time at 18
    low, high = sorted(jq.solve(queue, 18 + shift).gradient for shift in (-1e-4, 1e-4))
    assert low - 1e-3 <= jq.solve(queue, 18.0).gradient <= high + 1e-3
