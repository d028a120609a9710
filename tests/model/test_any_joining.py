"""Joining functions known by their values alone, against closed forms and the exact solver."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import POINTS, QUEUES
from support import KEY, assert_within, compilations, draws

import jaxqueue as jq

SHAPES = {
    "cut-off": lambda p, v: jnp.maximum(0, 1 - p / 20 - v / 10),
    "root cut-off": lambda p, v: jnp.sqrt(jnp.maximum(0, 1 - p / 20 - v / 10)),
    "two kinks": lambda p, v: jnp.clip(2 - p / 10 - v / 2, 0.05, 0.6),
    "cliff": lambda p, v: jnp.exp(-p / 20) * jax.nn.sigmoid(1e5 * (4 - p / 5 - v)),
    "overflowing logit": lambda p, v: 1 / (1 + jnp.exp(0.4 * p + 2 * v - 4)),
    "slow tail": lambda p, v: 1 / (1 + p / 5 + jnp.sqrt(v)),
    "no wait": lambda p, v: jnp.exp(-p / 6),
    "fixed jump": lambda p, v: jnp.where(v < 2, 1, 0.2) * jnp.exp(-p / 10),
    "only if idle": lambda p, v: jnp.where(v > 0, 0, jnp.exp(-p / 10)),
    "exponential": lambda p, v: jnp.exp(-0.1 * p - 0.2 * v),
    "power": lambda p, v: 1 / (1 + 0.1 * p**2 + 0.2 * v**2),
    "moving jump": lambda p, v: jnp.where(v < 4 - p / 5, 0.6, 0.1),
    "gap": lambda p, v: jnp.where((v > 1) & (v < 2), 0, jnp.exp(-p / 10 - v / 5)),
    "staircase": lambda p, v: jnp.exp(-p / 10 - jnp.floor(jnp.minimum(v, 6) * 2) / 4),
}


class Shape(eqx.Module):
    """Any of SHAPES in any units, under one compilation."""

    index: np.ndarray
    units: np.ndarray

    def __call__(self, p, v):
        return jax.lax.switch(self.index, list(SHAPES.values()), p / self.units[0], v / self.units[1])


def queue_with(name, money=1.0, time=1.0, rate=3.0, service=1.0):
    shape = Shape(np.array(list(SHAPES).index(name)), np.array([money, time]))
    return jq.Queue(rate / time, jq.Exponential(mean=service * time), shape)


@jax.jit
def path_and_slopes(queue, price, uniforms, services):
    return jax.jvp(lambda p: jq.replay(queue, p, uniforms, services), (price,), (1.0,))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "price"), [(n, p) for n, p, _ in POINTS if n in ("paper-1", "paper-3")])
def test_plain_functions_match_the_closed_forms_customer_by_customer(name, price):
    closed, mean = QUEUES[name], float(QUEUES[name].service.mean)
    plain = queue_with("power" if name == "paper-1" else "exponential", rate=20, service=mean)
    ours, truth = (path_and_slopes(queue, price, *draws(5000, mean)) for queue in (plain, closed))
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(truth), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SHAPES if name != "gap"])
def test_awkward_shapes_match_the_exact_solver(name):
    queue = queue_with(name)
    result, exact = jq.simulate(queue, 9.0, KEY, customers=8000), jq.solve(queue, 9.0)
    for figure in ("revenue", "gradient", "mean_wait"):
        assert_within(getattr(result, figure), getattr(exact, figure), slack=1e-6)


@pytest.mark.parametrize("name", ["cut-off", "cliff", "slow tail", "no wait"])
@pytest.mark.parametrize(("money", "time"), [(100, 3.6e6), (1e-4, 1e-7)])
def test_units_do_not_matter(name, money, time):
    uniforms, services = draws(5000)
    path, slopes = path_and_slopes(queue_with(name), 9.0, uniforms, services)
    other, others = path_and_slopes(queue_with(name, money, time), 9.0 * money, uniforms, services * time)
    np.testing.assert_allclose(other.interarrival / time, path.interarrival, atol=1e-6)
    np.testing.assert_allclose(others.interarrival * money / time, slopes.interarrival, atol=1e-5)


@pytest.mark.parametrize("price", [4.0, 8.0, 9.0, 12.0, 15.0, 7.3])
def test_a_kink_on_a_node_of_the_table_has_the_right_derivative(price):
    """From beyond the cut-off c, the wait is c - √(20·E/Λ), and c = 10 - p/2."""
    uniforms, services = draws(5000)
    path, slopes = path_and_slopes(queue_with("cut-off"), price, uniforms, services)
    beyond = np.flatnonzero((path.workload[:-1, 0] > 10 - price / 2) & (path.wait[1:] > 0)) + 1
    assert beyond.size > 50
    np.testing.assert_allclose(
        path.wait[beyond], 10 - price / 2 - np.sqrt(-20 * np.log1p(-uniforms[beyond]) / 3)
    )
    np.testing.assert_allclose(slopes.wait[beyond], -0.5, atol=1e-7)


@pytest.mark.slow
def test_reverse_mode_survives_overflow_and_singular_slopes():
    slope = jax.jit(jax.grad(lambda p, queue: jq.replay(queue, p, *draws(5000)).interarrival.sum()))
    for name in ("overflowing logit", "slow tail", "root cut-off"):
        forward = path_and_slopes(queue_with(name), 9.0, *draws(5000))[1].interarrival.sum()
        assert float(slope(9.0, queue_with(name))) == pytest.approx(float(forward), rel=1e-9)


@pytest.mark.slow
def test_a_wrong_gradient_is_refused_but_not_the_other_figures():
    queue, message = jq.Queue(3, jq.Exponential(1), SHAPES["gap"]), "rises again"
    with pytest.raises(ValueError, match=f"{message}.*gradient=False"):
        jq.simulate(queue, 9.0, KEY)
    with pytest.raises(ValueError, match=message):
        jq.learn(queue, KEY, bounds=(1, 15))
    with pytest.raises(ValueError, match=message):
        jax.grad(lambda p: jq.revenue(queue, p, KEY))(9.0)
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=message):
        jax.block_until_ready(path_and_slopes(queue_with("gap"), 9.0, *draws(5000)))
    result = jq.simulate(queue, 9.0, KEY, customers=8000, gradient=False)
    assert result.gradient is None
    assert_within(result.revenue, jq.solve(queue, 9.0).revenue)


@pytest.mark.parametrize(
    ("joining", "message"),
    [
        ("1 - p/20 - v/10", r"H is -0\.\d+ at price 9 .*max\(0"),
        ("2 * exp(-v)", "H is 2 at price 9 and wait 0"),
        ("sqrt(1 - v)", "H is nan"),
        ("exp(-p/10)", r"unstable at price 9.*lowest stable price is just above 10\.986"),
        ("0.5 + 0*p", "No higher price is stable"),
        (lambda p, v: math.exp(-p - v), r"jnp\.exp for math\.exp"),
        (lambda p, v: 1.0 if v < 1 else 0.0, r"jnp\.where for if"),
        (lambda p, v: jnp.array([p, v]), "one probability"),
        (lambda p: p, "function of price and wait"),
        (0.5, "function of price and wait"),
    ],
)
def test_bad_joining_functions_are_refused(joining, message):
    with pytest.raises(ValueError, match=message):
        jq.simulate(jq.Queue(3, jq.Exponential(1), joining), 9.0, KEY)


@pytest.mark.parametrize("family", [jq.ExponentialJoining, jq.PowerJoining])
def test_a_family_that_ignores_the_wait_is_an_m_m_1_queue(family):
    queue = jq.Queue(2, jq.Exponential(1), family(0.5, 0))
    load = 2 * float(queue.joining(3.0, 0.0))
    assert jq.solve(queue, 3.0).mean_wait == pytest.approx(load / (1 - load))
    uniforms, services = draws(100)
    gaps = jq.replay(queue, 3.0, uniforms, services).interarrival
    np.testing.assert_allclose(gaps, -np.log1p(-uniforms) / load, rtol=1e-9)


def test_a_function_is_compiled_once_but_not_remembered_when_its_globals_change():
    knobs = {"theta": 0.5}

    def joining(p, v):
        return jnp.exp(-knobs["theta"] * p)

    def throughput(rate):
        return jq.solve(jq.Queue(rate, jq.Exponential(9), joining), 1.0).throughput

    assert throughput(1) == pytest.approx(math.exp(-0.5))
    with compilations() as seen:
        assert throughput(2) == pytest.approx(2 * math.exp(-0.5))
    assert not seen
    knobs["theta"] = 0.25
    assert throughput(1) == pytest.approx(math.exp(-0.25))
