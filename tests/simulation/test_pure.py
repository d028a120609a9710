import warnings

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from reference import POINTS, QUEUES
from scipy import integrate, optimize
from support import KEY, assert_within, draws

import jaxqueue as jq
from jaxqueue._estimate import mean_of
from jaxqueue._validation import by_hand


@jax.jit
def both_modes(queue, price, uniforms, services):
    def path(price):
        return jq.replay(queue, price, uniforms, services)[:2]

    return path(price), jax.jacfwd(path)(price), jax.jacrev(path)(price)


@pytest.mark.parametrize(
    ("name", "price"), [("paper-1", 9.3), ("paper-1", 20.0), ("paper-3", 29.5), ("paper-3", 40.0)]
)
def test_autodiff_is_the_hand_derived_recursion(name, price):
    queue = QUEUES[name]
    drawn = draws(1000, float(queue.service.mean))
    (gaps, waits), forward, reverse = both_modes(queue, price, *drawn)
    true_gaps, *true_slopes = by_hand.recursion(queue, price, *drawn)
    assert min(np.sum(waits == 0), np.sum(waits > 0)) > 50
    np.testing.assert_allclose(gaps, true_gaps, atol=1e-9, rtol=0)
    np.testing.assert_allclose(forward, true_slopes, atol=1e-9, rtol=0)
    np.testing.assert_allclose(reverse, true_slopes, atol=1e-9, rtol=0)


def test_the_busy_branch_that_the_paper_misprints():
    path = jq.replay(QUEUES["paper-1"], 9.0, [0.5], [1.0], workload=4.0)
    assert path.interarrival[0] == pytest.approx(0.4150795738, abs=1e-10)
    assert path.workload[0, 0] == pytest.approx(4 - 0.4150795738 + 1)


def test_three_servers_by_hand():
    queue = jq.Queue(1, jq.Exponential(1), jq.PowerJoining(0, 1e-30), servers=3)
    gaps, services = np.array([1, 0.5, 0.5, 4]), [5, 1, 2, 1]
    path = jq.replay(queue, 1.0, -np.expm1(-gaps), services, workload=[3, 0, 2])
    np.testing.assert_allclose(path.interarrival, gaps)
    np.testing.assert_allclose(path.wait, [0, 0.5, 1, 0], atol=1e-12)
    np.testing.assert_allclose(path.workload, [[1, 2, 5], [1.5, 1.5, 4.5], [1, 3, 4], [0, 0, 1]], atol=1e-12)


def test_vmap_of_grad_over_keys_is_unbiased():
    name, price, truth = next(point for point in POINTS if point[0] == "holding-cost")
    one = jax.value_and_grad(lambda p, key: jq.profit(QUEUES[name], p, key, customers=10_000))
    values, slopes = jax.jit(jax.vmap(one, in_axes=(None, 0)))(price, jax.random.split(KEY, 128))
    assert_within(mean_of(np.asarray(values)), truth["profit"])
    assert_within(mean_of(np.asarray(slopes)), truth["gradient"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("service", "joining", "price", "servers"),
    [
        (jq.Gamma(0.5, 1 / 3), jq.ExponentialJoining(0.1, 0.2), 29.0, 1),
        (jq.Weibull(1.5, 2), jq.PowerJoining(0.1, 0.2), 12.0, 3),
        (
            jq.Lognormal(1, 0.5),
            jq.FormulaJoining("max(0, 1 - p/a - v/b)", {"a": 20, "b": 9}),
            jq.Tariff([0, 2], [17, 18]),
            1,
        ),
    ],
    ids=["gamma", "weibull", "tariff"],
)
def test_reverse_mode_reaches_every_parameter(service, joining, price, servers):
    queue = jq.Queue(20, service, joining, servers=servers, holding_cost=0.5, server_cost=0.3)
    flat, unflatten = jax.flatten_util.ravel_pytree((queue, price))
    profit = jax.jit(jax.value_and_grad(lambda x: jq.profit(*unflatten(x), KEY, customers=200)))
    differences = [(profit(flat + h)[0] - profit(flat - h)[0]) / (2 * h.sum()) for h in np.diag(1e-6 * flat)]
    assert np.all(np.abs(differences) > 1e-3)
    np.testing.assert_allclose(profit(flat)[1], differences, rtol=1e-4)


@pytest.mark.slow
def test_a_queue_can_be_built_and_batched_inside_a_transformation():
    def revenue(rate, theta):
        queue = jq.Queue(20, jq.Exponential(rate), lambda p, v: jnp.exp(-theta * p - 0.2 * v))
        return jq.revenue(queue, 29.0, KEY, customers=500)

    def closed(rate, theta):
        return jq.revenue(
            jq.Queue(20, jq.Exponential(rate), jq.ExponentialJoining(theta, 0.2)), 29.0, KEY, customers=500
        )

    rates, thetas = jnp.array([0.5, 1.0]), jnp.array([0.1, 0.12])
    ours, truth = (jax.jit(jax.vmap(jax.jacfwd(f, (0, 1))))(rates, thetas) for f in (revenue, closed))
    np.testing.assert_allclose(ours, truth, rtol=1e-6)


def test_a_price_at_which_nobody_joins():
    queue = QUEUES["paper-3"]
    assert jax.value_and_grad(lambda p: jq.revenue(queue, p, KEY, customers=100))(1e4) == (0, 0)
    assert np.all(np.isinf(jq.replay(queue, 1e4, [0.5], [1.0]).interarrival))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda q: jq.replay(q, 1, [0.5, 1.0], [1, 1]), "below 1"),
        (lambda q: jq.replay(q, 1, [0.5], [1, 1]), "a service for each"),
        (lambda q: jq.replay(q, 1, [0.5], [1], workload=[1, 2]), "one for each of 1 servers"),
        (lambda q: jq.revenue(q, -1, KEY), "price must be at least 0"),
        (lambda q: jq.revenue(q, 1, 0), "one JAX key"),
        (lambda q: jq.revenue(q, 1, KEY, customers=0), "customers must be"),
        (lambda q: jax.grad(lambda p: jq.simulate(q, p, KEY).revenue.value)(1.0), "host function"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(QUEUES["paper-3"])


@pytest.mark.slow
def test_float32_stays_right_over_ten_million_customers():
    def estimates():
        host = jq.simulate(QUEUES["paper-3"], 29.5, KEY, customers=10**7, replications=1, estimator="paper")
        pure = jax.jvp(lambda p: jq.revenue(QUEUES["paper-3"], p, KEY, customers=10**7), (29.5,), (1.0,))
        return host, pure

    host, pure = estimates()
    with jax.enable_x64(False):
        single_host, single_pure = estimates()
    assert (pure[0].dtype, single_pure[0].dtype) == (np.float64, np.float32)
    np.testing.assert_allclose(
        [single_host.revenue.value, single_pure[0]], [host.revenue.value, pure[0]], rtol=1e-4
    )
    np.testing.assert_allclose(
        [single_host.gradient.value, single_pure[1]], [host.gradient.value, pure[1]], atol=1e-4
    )
    assert single_host.revenue.value == pytest.approx(17.773458, rel=1e-3)


def test_the_precision_can_change_within_a_process():
    queue, drawn = jq.Queue(20, jq.Gamma(0.5, 1 / 3), "exp(-0.1*p - 0.2*v)"), draws(50)

    def results():
        gaps = jax.jit(lambda p: jq.replay(queue, p, *drawn).interarrival)(29.0)
        return gaps, jax.jit(lambda law: law.sampler()(jnp.array(0.1)))(queue.service)

    with jax.enable_x64(False):
        single = results()
    gaps, quantile = results()
    np.testing.assert_allclose(gaps, by_hand.recursion(QUEUES["paper-2"], 29.0, *drawn)[0], atol=1e-9)
    np.testing.assert_allclose(single[0], gaps, atol=1e-4)
    assert (float(quantile), float(single[1])) == (
        pytest.approx(4.058315181, abs=1e-7),
        pytest.approx(4.058315, rel=1e-5),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "joining", [jq.PowerJoining(0.1, 0.2), "sigmoid(2 - p/3 - v)"], ids=["power", "formula"]
)
def test_jit_of_grad_with_everything_else_a_constant(joining):
    """XLA folds constants into calls, which a kernel compiled as one does not survive."""

    def revenue(price):
        return jq.revenue(jq.Queue(20, jq.Exponential(2), joining), price, KEY, customers=300)

    reverse, forward = jax.jit(jax.grad(revenue))(9.0), jax.jit(jax.jacfwd(revenue))(9.0)
    assert float(reverse) == pytest.approx(float(forward), rel=1e-9)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(("family", "power"), [(jq.ExponentialJoining, 1), (jq.PowerJoining, 2)])
def test_a_traced_theta2_may_go_down_to_zero(family, power, x64):
    """Λ times the integral of H, from the wait up to the workload of 3, is the exponential drawn."""

    def wait(theta2):
        return jq.replay(
            jq.Queue(4, jq.Exponential(1), family(0, theta2)), 1.0, [0.5], [1.0], workload=3.0
        ).wait[0]

    def truth(theta2):
        chance = (lambda v: np.exp(-theta2 * v)) if power == 1 else (lambda v: 1 / (1 + theta2 * v * v))
        return optimize.brentq(lambda v: 4 * integrate.quad(chance, v, 3)[0] - np.log(2), 0, 3, xtol=1e-15)

    thetas = np.array([0, 1e-12, 1e-7, 1e-4, 0.005, 0.02, 0.3])
    with jax.enable_x64(x64):
        waits, slopes = jax.jit(jax.vmap(jax.value_and_grad(wait)))(thetas)
    np.testing.assert_allclose(waits, [truth(t) for t in thetas], rtol=1e-12 if x64 else 1e-5)
    differences = [(truth(t + 1e-6) - truth(t - 1e-6)) / 2e-6 for t in thetas]
    np.testing.assert_allclose(slopes, differences, rtol=1e-6 if x64 else 2e-3)


@pytest.mark.parametrize(
    "twice", [jax.hessian, lambda f: jax.grad(jax.jit(jax.grad(f)))], ids=["hessian", "jit"]
)
def test_a_second_derivative_warns_when_it_is_traced(twice):
    def revenue(price):
        return jq.revenue(QUEUES["paper-3"], price, KEY, customers=100)

    with warnings.catch_warnings(action="error"):
        jax.eval_shape(jax.grad(revenue), 29.0)
    with pytest.warns(jq.QueueWarning, match="Second derivatives"):
        jax.eval_shape(twice(revenue), 29.0)


def test_a_queue_shows_its_numbers():
    text = repr(jq.Queue(20, jq.Exponential(mean=4), jq.FormulaJoining("exp(-a*v)", {"a": 2})))
    assert (
        "Exponential(rate=0.25), joining=FormulaJoining(formula='exp(-a*v)', parameters={'a': 2.0})" in text
    )
