"""Random queues, from nearly empty to 100,000 times overloaded, against closed forms."""

import numpy as np
import pytest
from exact import closed_forms
from scipy.special import ndtri

import jaxqueue as jq
from jaxqueue import solve

pytestmark = pytest.mark.filterwarnings("error::jaxqueue.QueueWarning")
ROUNDING, SLOPE_ROUNDING = 1e-11, 1e-9  # of the closed forms, whose exponents reach 1e8


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_load(rng, seed):
    return [1e-6, 1e5][seed] if seed < 2 else log_uniform(rng, *[(1e-6, 1e5), (0.3, 30)][seed % 2])


def assert_honest(queue, price, truth, tolerance):
    found = solve(queue, price, tolerance=tolerance)
    assert found.error <= 1.5 * tolerance
    allowed = found.error + ROUNDING
    assert found.throughput == pytest.approx(truth.throughput, rel=allowed, abs=0)
    assert found.revenue == pytest.approx(price * truth.throughput, rel=allowed, abs=0)
    assert found.mean_wait == pytest.approx(truth.mean_wait, rel=allowed, abs=1e-290)
    gradient = truth.throughput + price * truth.throughput_slope
    assert abs(found.gradient - gradient) <= (10 * found.error + SLOPE_ROUNDING) * (
        abs(gradient) + truth.throughput
    )


def exponential(a, b):
    return (
        jq.ExponentialJoining(a, b),
        lambda p, v: -a * p - b * v,
        lambda p, v: -np.exp(-a * p - b * v) / b,
    )


def power(a, b):
    def integral(p, v):
        spread = np.sqrt((1 + (a * p) ** 2) / b**2)
        return -np.arctan(spread / (v + 1e-100)) / (b**2 * spread)

    return jq.PowerJoining(a**2, b**2), lambda p, v: -np.log(1 + (a * p) ** 2 + (b * v) ** 2), integral


def slow_tail(a, b):
    return (
        jq.FormulaJoining("exp(-a*p) / (1 + b*v)", {"a": a, "b": b}),
        lambda p, v: -a * p - np.log1p(b * v),
        lambda p, v: np.exp(-a * p) * np.log1p(b * v) / b,
    )


def cut_off(a, b):
    def left(p, v):
        room = 1 - a * p / 4 - b * v
        return np.where(np.real(room) > 0, room, 1e-300)

    joining = jq.FormulaJoining("max(0, 1 - a*p/4 - b*v)", {"a": a, "b": b})
    return joining, lambda p, v: np.log(left(p, v)), lambda p, v: -(left(p, v) ** 2) / (2 * b)


@pytest.mark.parametrize("family", [exponential, power, slow_tail, cut_off])
@pytest.mark.parametrize("seed", range(30))
def test_exponential_service(family, seed):
    rng = np.random.default_rng([1, seed])
    rate, price = log_uniform(rng, 1e-3, 1e3), log_uniform(rng, 1e-2, 1e3)
    servers = int(rng.choice([1, 1, 2, 14, 200]))
    a, b = rng.uniform(0.1, 3) / price, log_uniform(rng, 0.01, 10) * rate
    arrival_rate = random_load(rng, seed) * rate * servers
    joining, log_joining, integral = family(a, b)
    truth = closed_forms.exponential_service(
        arrival_rate, rate, servers, log_joining, integral, price, breaks=[(1 - a * price / 4) / b]
    )
    queue = jq.Queue(arrival_rate, jq.Exponential(rate), joining, servers=servers)
    for tolerance in (1e-4, 1e-7):
        assert_honest(queue, price, truth, tolerance)


def gamma(rng, scale):
    shape = rng.choice([0.25, 0.5, log_uniform(rng, 0.05, 500)])
    return jq.Gamma(shape, shape / scale), closed_forms.gamma_transform(shape, shape / scale)


def deterministic(rng, scale):
    return jq.Deterministic(scale), closed_forms.discrete_transform([scale])


def empirical(rng, scale):
    samples = np.append(0, rng.exponential(scale, rng.choice([2, 3, 20])))
    return jq.Empirical(samples), closed_forms.discrete_transform(samples)


def pareto(rng, scale):
    shape = rng.uniform(1.1, 3)
    return jq.Pareto(shape, scale), closed_forms.quantile_transform(lambda u: scale * u ** (-1 / shape))


def lognormal(rng, scale):
    sigma = rng.uniform(0.1, 2)
    law = jq.Lognormal(scale, scale * np.sqrt(np.expm1(sigma**2)))
    return law, closed_forms.quantile_transform(lambda u: scale * np.exp(-sigma * (ndtri(u) + sigma / 2)))


def weibull(rng, scale):
    shape = log_uniform(rng, 0.4, 8)
    transform = closed_forms.quantile_transform(lambda u: scale * (-np.log(u)) ** (1 / shape))
    return jq.Weibull(shape, scale), transform


def uniform(rng, scale):
    low = scale * rng.choice([0, rng.uniform()])
    return jq.Uniform(low, scale), closed_forms.quantile_transform(lambda u: scale - (scale - low) * u)


@pytest.mark.parametrize("family", [gamma, deterministic, empirical, pareto, lognormal, weibull, uniform])
@pytest.mark.parametrize("seed", range(20))
def test_exponential_joining(family, seed):
    rng = np.random.default_rng([2, seed])
    service, transform = family(rng, log_uniform(rng, 1e-3, 1e3))
    mean, price, load = float(service.mean), log_uniform(rng, 1e-2, 1e3), random_load(rng, seed)
    terms = 1e5 if family in (gamma, deterministic, empirical) else 3e3  # that the series may take
    theta1, theta2 = rng.uniform(0.1, 3) / price, max(log_uniform(rng, 0.01, 10), load / terms) / mean
    truth = closed_forms.exponential_joining(load / mean, theta1, theta2, mean, transform, price)
    queue = jq.Queue(load / mean, service, jq.ExponentialJoining(theta1, theta2))
    for tolerance in (1e-4, 1e-7):
        assert_honest(queue, price, truth, tolerance)


@pytest.mark.parametrize("rate", [4.0, jq.Timetable(4, [0, 2], [3, 5])], ids=["steady", "periodic"])
@pytest.mark.parametrize("family", [jq.Gamma, jq.Weibull])
def test_no_exact_gradient_in_a_shape_that_only_now_makes_several_servers_exponential(family, rate):
    queue = jq.Queue(rate, family(shape=1, scale=1), "exp(-p - v)", servers=3)
    exponential = jq.Queue(rate, jq.Exponential(mean=1), "exp(-p - v)", servers=3)
    with pytest.raises(ValueError, match=r"no exact answer for the gradient in service\.shape"):
        jq.solve(queue, 0.5, wrt="service.shape")
    in_the_mean = jq.solve(exponential, 0.5, wrt="service.mean").gradient
    assert jq.solve(queue, 0.5, wrt="service.scale").gradient == pytest.approx(in_the_mean, rel=1e-4)
