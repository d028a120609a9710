"""Figures at one price: textbook queues, awkward joining functions, the wait's distribution and refusals."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import closed_forms
from reference import QUEUES

import jaxqueue as jq
from jaxqueue import solve
from jaxqueue._model.support import is_solvable

pytestmark = pytest.mark.filterwarnings("error")
UNIT_MEAN = [
    jq.Exponential(1),
    jq.Gamma(0.25, 0.25),
    jq.Deterministic(1),
    jq.Empirical([0, 0.5, 2.5]),
    jq.Pareto(2.1, 1.1 / 2.1),
    jq.Lognormal(1, 2),
    jq.Uniform(0.5, 1.5),
    jq.Weibull(0.5, 0.5),
]


def name_of(service):
    return type(service).__name__


@pytest.mark.parametrize("service", UNIT_MEAN, ids=name_of)
@pytest.mark.parametrize("load", [1e-6, 0.5, 0.9999])
def test_pollaczek_khinchine(service, load):
    found = solve(jq.Queue(load * math.e, service, jq.ExponentialJoining(0.5, 0), holding_cost=0.1), 2)
    residual = (1 + service.variance) / 2
    assert found.mean_wait == pytest.approx(load * residual / (1 - load), rel=found.error, abs=0)
    assert found.utilization == pytest.approx(load, rel=found.error, abs=0)
    in_system_slope = 1 + residual * load * (2 - load) / (1 - load) ** 2
    assert found.gradient == pytest.approx(0.05 * load * in_system_slope, rel=1e-7)
    assert found.wait_cdf(0) == pytest.approx(1 - load, abs=1e-6)


def thinning(queue, price, joining, draw, rng):
    """The waits and payments of 400 independent queues' joiners, by [arrival, queue], NaN for who balks."""
    workload, waits = np.zeros(400), []
    for _ in range(2500):
        workload = np.maximum(workload - rng.exponential(1 / queue.arrival_rate, 400), 0)
        joins = rng.random(400) < joining(price(workload), workload)
        waits.append(np.where(joins, workload, np.nan))
        workload = workload + joins * draw(400)
    waits = np.array(waits[500:])
    return waits, price(waits)


@pytest.mark.parametrize(
    "joining",
    [
        lambda p, v, xp=jnp: xp.where(p / 4 + v < 2, 0.9, 0.2 * xp.exp(-v / 3)),
        lambda p, v, xp=jnp: xp.exp(-p / 4) * xp.minimum(1, 0.2 + v) * (v < 3),
        lambda p, v, xp=jnp: xp.sqrt(xp.maximum(1 - p / 8 - v / 4, 0)),
    ],
    ids=["jump", "rising", "root"],
)
@pytest.mark.parametrize("samples", [[0, 0.3, 2.7], None], ids=["empirical", "pareto"])
def test_a_tariff_agrees_with_simulation_by_thinning(joining, samples):
    rng, tariff = np.random.default_rng(5), jq.Tariff([0.5, 2], [1, 3])
    queue = jq.Queue(2, jq.Empirical(samples) if samples else jq.Pareto(2.5, 0.6), joining)
    waits, payments = thinning(
        queue,
        lambda v: np.interp(v, tariff.waits, tariff.prices),
        lambda p, v: joining(p, v, np),
        lambda n: rng.choice(samples, n) if samples else 0.6 * (1 + rng.pareto(2.5, n)),
        rng,
    )
    found, joined = solve(queue, tariff, tolerance=1e-5), ~np.isnan(waits)
    for surprises in (
        joined - found.joining_fraction,
        np.nan_to_num(payments) - found.revenue / 2,
        np.nan_to_num(waits - found.mean_wait),
        joined * ((waits <= 1.1) - found.wait_cdf(1.1)),
    ):
        by_queue = surprises.mean(axis=0)
        assert abs(by_queue.mean()) < 4 * by_queue.std() / 20


@pytest.mark.parametrize("servers", [1, 3])
def test_tariff_gradient_against_differences(servers):
    queue = jq.Queue(
        9, jq.Exponential(1 / servers), "0.1 / (1 + p) + exp(-p - v) / 2", servers=servers, holding_cost=0.3
    )
    waits, prices = [0.2, 1, 3], np.array([1, 1.5, 2.5])

    def profit(prices):
        return solve(queue, jq.Tariff(waits, prices), tolerance=1e-11).profit

    differences = [(profit(prices + step) - profit(prices - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    assert solve(queue, jq.Tariff(waits, prices)).gradient == pytest.approx(differences, abs=1e-7)


def step(p, v):
    return jnp.where(p + v < 2, 1.0, 0.0)


@pytest.mark.parametrize(("arrival_rate", "price"), [(0.5, 1), (3, 0), (3, 1), (3, 1.99999), (1e5, 1)])
def test_a_jump_that_moves_with_the_price(arrival_rate, price):
    def truth(p):  # the density of the wait is Λ·exp((Λ - 1)·v) up to the limit
        rate, limit = arrival_rate - 1, 2 - p
        idle = np.exp(-rate * limit)
        flow = arrival_rate * (idle + arrival_rate * (1 - idle) / rate)
        return p * flow / (idle + flow)

    found = solve(jq.Queue(arrival_rate, jq.Exponential(1), step), price)
    assert found.revenue == pytest.approx(truth(price), rel=found.error)
    assert found.gradient == pytest.approx(truth(price + 1e-30j).imag * 1e30, abs=1e-5)


def test_a_loss_system():
    found = solve(jq.Queue(3, jq.Exponential(1), lambda p, v: jnp.where(v > 0, 0.0, 1.0), servers=2), 1)
    assert found.joining_fraction == pytest.approx(1 - 4.5 / 8.5, rel=1e-12)
    assert found.mean_wait == 0


def test_waits_beyond_a_gap_that_no_service_spans_are_never_reached():
    def joining(p, v):
        return jnp.where((v < 1) | ((v > 3) & (v < 5)), 1.0, 0.0)

    assert solve(jq.Queue(50, jq.Deterministic(1), joining), 1).mean_wait == pytest.approx(1 - 1 / 50)
    assert solve(jq.Queue(50, jq.Exponential(1), joining), 1).mean_wait == pytest.approx(5 - 1 / 49)


def test_many_samples():
    samples = np.random.default_rng(0).lognormal(0, 1, 100_000) * (np.arange(100_000) % 20 > 0)

    def transform(s):
        decays = np.exp(-np.outer(s, samples))
        b = (1 - decays.mean(axis=1)) / s
        return b, (decays @ samples / samples.size - b) / s

    truth = closed_forms.exponential_joining(3, 0.1, 0.5, samples.mean(), transform, 10)
    found = solve(jq.Queue(3, jq.Empirical(samples), jq.ExponentialJoining(0.1, 0.5)), 10)
    assert (found.throughput, found.mean_wait) == pytest.approx(truth[:2], rel=found.error)


@pytest.mark.parametrize(("time", "money"), [(1e-9, 1e6), (3600, 1e-4), (1e12, 1e12)])
def test_units_do_not_matter(time, money):
    def best(time, money):
        joining = jq.PowerJoining(0.1 / money**2, 0.2 / time**2)
        queue = jq.Queue(20 / time, jq.Gamma(0.5, 1 / 3 / time), joining, holding_cost=money / time)
        found = solve(queue, bounds=(money, 60 * money))
        return found.price / money, found.profit * time / money, found.mean_wait / time

    assert best(time, money) == pytest.approx(best(1, 1), rel=1e-6)


def test_single_precision_in_jax_changes_nothing():
    with jax.enable_x64(False):
        found = solve(QUEUES["logit-lognormal"], 8)
    assert found.revenue == solve(QUEUES["logit-lognormal"], 8).revenue


@pytest.mark.parametrize(("servers", "load"), [(1, 0.5), (1, 0.999), (2, 0.8)])
def test_wait_distribution_without_balking(servers, load):
    found = solve(
        jq.Queue(load * servers, jq.Exponential(1), jq.ExponentialJoining(0, 0), servers=servers), 1
    )
    delayed, decay = load if servers == 1 else 2 * load**2 / (1 + load), servers * (1 - load)
    waits = np.linspace(0, 30 / decay, 1000).reshape(10, 100)
    assert found.wait_cdf(waits) == pytest.approx(1 - delayed * np.exp(-decay * waits), abs=1e-6)
    assert found.wait_cdf([-1, np.inf]).tolist() == [0, 1]
    quantiles = [0, np.log(delayed / 0.4) / decay, np.log(delayed / 0.01) / decay]
    assert found.wait_quantile([0.0005, 0.6, 0.99]) == pytest.approx(quantiles, rel=1e-4)


def test_wait_distribution_with_deterministic_service():
    found = solve(jq.Queue(0.7, jq.Deterministic(1), jq.ExponentialJoining(0, 0)), 1)
    for wait in (0.5, 1.0, 2.3, 6.9):  # Erlang's formula
        terms = [
            (0.7 * (k - wait)) ** k * math.exp(0.7 * (wait - k)) / math.factorial(k)
            for k in range(int(wait) + 1)
        ]
        assert found.wait_cdf(wait) == pytest.approx(0.3 * sum(terms), abs=1e-6)


def test_wait_distribution_in_deep_overload():
    found = solve(jq.Queue(1e5, jq.Exponential(1), jq.ExponentialJoining(0, 1)), 1)
    shares = np.array([0.01, 0.5, 0.99])  # Λ·exp(-wait) is Gamma(2)
    load = 1e5 * np.exp(-found.wait_quantile(shares))
    assert (1 + load) * np.exp(-load) == pytest.approx(shares, abs=1e-6)
    assert found.wait_cdf(0) == 0
    with pytest.raises(ValueError, match="below 1"):
        found.wait_quantile(1)


def test_nobody_joins():
    found = solve(jq.Queue(3, jq.Exponential(1), "max(0, 1 - p - v)", server_cost=2), 1.5)
    assert (found.revenue, found.profit, found.gradient, found.mean_wait) == (0, -2, 0, None)
    with pytest.raises(ValueError, match="Nobody joins"):
        found.wait_cdf(1)


@pytest.mark.parametrize(("power", "is_finite"), [(0, False), (0.5, False), (1, True)])
def test_infinite_mean_wait(power, is_finite):
    joining = jq.FormulaJoining("(1 + v)^(-b)", {"b": power})
    queue, costly = (jq.Queue(0.5, jq.Pareto(1.5, 0.3), joining, holding_cost=cost) for cost in (0, 1))
    if is_finite:
        assert solve(costly, 1).mean_wait > 0
        return
    with pytest.warns(jq.QueueWarning, match="mean wait is infinite"):
        found = solve(queue, 1)
    assert found.mean_wait is None
    assert 0.4 < found.throughput <= 0.5 + 1e-12
    with pytest.raises(ValueError, match="holding cost"):
        solve(costly, 1)


def test_a_missed_tolerance_is_reported_and_junk_is_refused():
    def near_capacity(slack):
        return solve(jq.Queue(1 - slack, jq.Exponential(1), jq.ExponentialJoining(0, 0)), 1)

    with pytest.warns(jq.QueueWarning, match="above the tolerance") as caught:
        found = near_capacity(2.0**-30)
    assert found.warnings == (str(caught[0].message),)
    assert found.mean_wait == pytest.approx(2**30 - 1, rel=found.error)
    with pytest.raises(ValueError, match="no reliable exact answer"):
        near_capacity(1e-14)


def test_an_overload_beyond_the_reach_of_the_kernel_is_refused():
    joining = "exp(-v) / 100 + sigmoid(4 * (v - 100)) * sigmoid(4 * (125 - v))"
    with pytest.raises(ValueError, match="hardly ever reached"):
        solve(jq.Queue(5, jq.Exponential(1), joining), 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either a price, or bounds"),
        ({"price": -1}, "price must be at least 0"),
        ({"price": 0.1}, "unstable"),
        ({"bounds": (0, 5)}, "lowest stable price is just above 1.098"),
        ({"bounds": (5, 2)}, "bounds must be"),
        ({"bounds": (2, 5), "waits": [1, 0]}, "waits must be"),
        ({"price": 2, "tolerance": 0}, "tolerance must be"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve(jq.Queue(3, jq.Exponential(1), jq.ExponentialJoining(1, 0)), **arguments)


def test_several_servers_need_exponential_service():
    queues = [jq.Queue(3, jq.Gamma(shape, 1), jq.ExponentialJoining(1, 1), servers=2) for shape in (1, 2)]
    assert [is_solvable(queue) for queue in queues] == [True, False]
    with pytest.raises(ValueError, match="sweep"):
        solve(queues[1], 1)
