"""Laws written outside the package, SciPy's, and the families that have no test of their own elsewhere."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtri
from scipy import stats
from support import KEY, assert_within, compilations, run_python

import jaxqueue as jq
from jaxqueue._model.service.keys import parameter, require_pathwise, with_parameter
from jaxqueue._numerics.fingerprint import digest

JOINING = jq.ExponentialJoining(0.1, 0.2)


class LogLogistic(jq.Service):
    shape: float
    scale: float

    def quantile(self, q):
        return self.scale * (q / (1 - q)) ** (1 / self.shape)


class Capped(jq.Service):
    """Exponential, but stopped at `cap`: a kink in the quantile, and a point mass."""

    rate: float
    cap: float

    def quantile(self, q):
        return jnp.minimum(-jnp.log1p(-q) / self.rate, self.cap)


class TwoPoint(jq.Service):
    share: float
    times: list

    def quantile(self, q):
        return jnp.where(q < self.share, self.times[0], self.times[1])


def law_with(function):
    class Law(jq.Service):
        def quantile(self, q):
            return function(q)

    return Law()


def queue_with(law):
    return jq.Queue(1, law, JOINING, holding_cost=0.5)


def moments(law):
    return law.mean(), law.moment(2)


def fisk_mean(shape, scale):
    return scale * (math.pi / shape) / math.sin(math.pi / shape)


HISTOGRAM = stats.rv_histogram(([3, 0, 5, 2], [0, 1, 2, 2.5, 4]), density=False)
CASES = {
    "own": (LogLogistic(6, 2), moments(stats.fisk(6, scale=2))),
    "point mass": (Capped(1, 1.5), (1 - math.exp(-1.5), 2 - 5 * math.exp(-1.5))),
    "two points": (TwoPoint(0.3, [1, 4]), (3.1, 11.5)),
    "scipy": (stats.invgauss(0.6), moments(stats.invgauss(0.6))),
    "discrete": (stats.poisson(3, loc=0.1), (3.1, 3 + 3.1**2)),
    "histogram": (HISTOGRAM, moments(HISTOGRAM)),
    "triangular": (jq.Triangular(1, 2, 6), moments(stats.triang(0.2, 1, 5))),
    "normal": (jq.Normal(1, 2), moments(stats.truncnorm(-0.5, np.inf, 1, 2))),
    "hyperexponential": (jq.Hyperexponential([0.9, 0.1], means=[0.5, 4]), (0.85, 3.65)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_pollaczek_khinchine(name):
    law, (first, second) = CASES[name]
    rate = 0.6 / first
    queue, wait = jq.Queue(rate, law, jq.ExponentialJoining(0.1, 0)), rate * second / (2 * 0.4)
    assert jq.solve(queue, 0).mean_wait == pytest.approx(wait, rel=1e-7)
    assert_within(
        jq.simulate(queue, 0, KEY, customers=20_000, replications=32, gradient=False).mean_wait, wait
    )


@pytest.mark.parametrize(
    ("law", "twin"),
    [
        (law_with(lambda q: (1 - q) ** (-1 / 1.5)), jq.Pareto(1.5, 1)),
        (law_with(lambda q: jnp.ceil(4 * q)), jq.Empirical([1, 2, 3, 4])),
        (stats.gamma(0.3, scale=2), jq.Gamma(0.3, scale=2)),
        (stats.pareto(2.2), jq.Pareto(2.2, 1)),
        (stats.triang(0.2, 1, 5), jq.Triangular(1, 2, 6)),
        (stats.triang(1, 0, 5), jq.Triangular(0, 5, 5)),
        (stats.rv_discrete(values=([0.5, 3], [0.75, 0.25])), jq.Empirical([0.5, 0.5, 0.5, 3])),
        (stats.truncate(stats.Normal(mu=1, sigma=2), lb=0), jq.Normal(1, 2)),
    ],
    ids=lambda law: type(law).__name__,
)
def test_a_law_agrees_with_the_same_law_in_closed_form(law, twin):
    queue, q = queue_with(law), jnp.linspace(0.0003, 0.9996, 200)
    np.testing.assert_allclose([queue.service.mean, queue.service.variance], [twin.mean, twin.variance], 1e-8)
    quantiles = jax.jit(lambda law: law.quantile(q))
    np.testing.assert_allclose(quantiles(queue.service), quantiles(twin), rtol=1e-6, atol=1e-6)
    assert jq.solve(queue, 5).profit == pytest.approx(jq.solve(queue_with(twin), 5).profit, rel=1e-7)


def test_hyperexponential_draws_invert_phases_far_apart():
    law, survivals = (
        jq.Hyperexponential([0.989, 0.01, 0.001], [1e4, 1, 1e-3]),
        np.geomspace(1e-10, 0.999, 999),
    )
    np.testing.assert_allclose(law.survival(np.asarray(law.sampler()(survivals))), survivals, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "keys"),
    [
        (Capped(1, 1.5), ["rate", "cap"]),
        (jq.Triangular(0.5, 1, 3), ["low", "mode", "high"]),
        (jq.Normal(1, 1), ["mean", "sd"]),
        (jq.Hyperexponential([0.7, 0.3], [2, 0.5]), ["probabilities.0", "rates.0", "means.1"]),
    ],
    ids=lambda x: type(x).__name__,
)
def test_gradients_match_differences_of_solve(law, keys):
    def queue_at(values):
        changed = law
        for key, value in zip(keys, values, strict=True):
            changed = with_parameter(changed, key, value)
        return queue_with(changed)

    point = np.array([parameter(law, key) for key in keys])
    gradient = jax.jacfwd(lambda values, key: jq.profit(queue_at(values), 5.0, key, customers=5000))
    slopes = jax.jit(jax.vmap(gradient, (None, 0)))(point, jax.random.split(KEY, 32))
    exact = [
        (jq.solve(queue_at(point + step), 5).profit - jq.solve(queue_at(point - step), 5).profit) / 2e-3
        for step in 1e-3 * np.eye(point.size)
    ]
    assert_within(jq.Estimate(slopes.mean(axis=0), slopes.std(axis=0, ddof=1) / math.sqrt(32)), exact)


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-7), (False, 1e-4)])
def test_a_heavy_tailed_mean_has_gradients_however_its_parameters_are_stored(x64, tolerance):
    shape_slope = (fisk_mean(1.5 + 1e-5, 2) - fisk_mean(1.5 - 1e-5, 2)) / 2e-5
    mean_and_slopes = jax.jit(jax.value_and_grad(lambda law: law.mean))
    with jax.enable_x64(x64):
        for law in (LogLogistic(1.5, 2), LogLogistic(jnp.array(1.5), jnp.array(2))):
            assert law.mean == pytest.approx(fisk_mean(1.5, 2), rel=1e-9)
            mean, slopes = mean_and_slopes(law)
            expected = [fisk_mean(1.5, 2), shape_slope, fisk_mean(1.5, 1)]
            np.testing.assert_allclose([mean, slopes.shape, slopes.scale], expected, rtol=tolerance)
        assert np.isfinite(law.sampler()(jnp.array(2.0**-33)))


class Gapped(jq.Service):
    share: float
    gap: float

    def quantile(self, q):
        return q + self.gap * (q > self.share)


@pytest.mark.parametrize("x64", [True, False])
def test_a_parameter_that_moves_probability_across_a_gap_has_no_gradient(x64):
    law = Gapped(0.3, 2)
    with jax.enable_x64(x64):
        slopes = jax.jit(jax.grad(lambda law: law.sampler()(jnp.array([0.1, 0.5, 0.9])).sum()))(law)
    assert np.isnan(slopes.share)
    assert slopes.gap == 2
    require_pathwise(law, "gap")
    with pytest.raises(ValueError, match="gap in its support, and share moves"):
        require_pathwise(law, "share")


def test_different_laws_never_share_a_cache():
    laws = [law_with(lambda q: q), law_with(lambda q: q * q), stats.beta(2, 3), stats.beta(3, 2)]
    queues = [queue_with(law) for law in laws]
    assert [queue.service.mean for queue in queues] == pytest.approx([1 / 2, 1 / 3, 0.4, 0.6])
    assert len({digest(queue) for queue in queues}) == len({jq.solve(q, 5).profit for q in queues}) == 4


def test_laws_that_differ_in_numbers_share_a_compilation():
    draw = jax.jit(lambda law: law.sampler()(0.5))
    pairs = [(jq.Gamma(2, 1), jq.Gamma(mean=1, sd=2)), (stats.invgauss(0.6), stats.lognorm(0.5))]
    for first, second in [*pairs, (Capped(1, 2), Capped(0.5, 3.0))]:
        draw(queue_with(first).service)
        with compilations() as seen:
            draw(queue_with(second).service)
        assert not seen


def test_a_cut_at_zero_that_rounding_puts_below_it_is_accepted():
    law = stats.truncnorm((0 - 7) / 0.3, np.inf, 7, 0.3)
    assert law.support()[0] < 0
    assert jq.Queue(0.1, law, "1").service.mean == pytest.approx(7)


def test_scipys_exponential_is_exact_with_several_servers():
    profits = [
        jq.solve(jq.Queue(3, law, JOINING, servers=3), 5).profit
        for law in (stats.expon(scale=2), jq.Exponential(mean=2))
    ]
    assert profits[0] == pytest.approx(profits[1], rel=1e-10)


def test_a_scipy_laws_tables_are_not_parameters():
    law = queue_with(stats.invgauss(0.6)).service
    slopes = jax.jit(jax.grad(lambda law: law.mean + law.sampler()(0.3)))(law)
    assert not any(leaf.any() for leaf in jax.tree.leaves(slopes))


def test_scipy_stats_is_not_imported():
    code = (
        "import sys, jaxqueue as jq; jq.Queue(1, jq.Normal(1, 1), '1'); print('scipy.stats' in sys.modules)"
    )
    assert run_python(code).strip() == "False"


@pytest.mark.parametrize(
    ("law", "key", "value", "expected"),
    [
        (jq.Gamma(mean=6, sd=3), "mean", 9, jq.Gamma(mean=9, sd=3)),
        (jq.Gamma(mean=6, sd=3), "sd", 2, jq.Gamma(mean=6, sd=2)),
        (jq.Gamma(2, scale=3), "shape", 4, jq.Gamma(4, scale=3)),
        (jq.Gamma(2, scale=3), "scale", 4, jq.Gamma(2, scale=4)),
        (jq.Exponential(2), "mean", 4, jq.Exponential(0.25)),
        (jq.Normal(1, 2), "mean", 3, jq.Normal(3, 2)),
        (
            jq.Hyperexponential([0.5, 0.3, 0.2], [1, 2, 3]),
            "probabilities.0",
            0.75,
            jq.Hyperexponential([0.75, 0.15, 0.1], [1, 2, 3]),
        ),
        (TwoPoint(0.3, [1, 4]), "times.1", 5, TwoPoint(0.3, [1, 5])),
    ],
)
def test_setting_a_key_holds_the_others(law, key, value, expected):
    for changed in (
        with_parameter(law, key, value),
        jax.jit(with_parameter, static_argnums=1)(law, key, value),
    ):
        assert eqx.tree_equal(
            jax.device_get(changed), jax.device_get(dataclasses.replace(expected)), rtol=1e-12
        )
        assert parameter(changed, key) == pytest.approx(value)


def test_new_families_in_a_scenario():
    for keys, mean in [
        ({"family": "triangular", "low": 1, "mode": 2, "high": 6}, 3),
        ({"family": "normal", "mean": 0, "sd": 1}, math.sqrt(2 / math.pi)),
        ({"family": "hyperexponential", "probabilities": [0.5, 0.5], "means": [1, 3]}, 2),
    ]:
        scenario = jq.load_scenario({"arrival_rate": 1, "service": keys, "joining": {"formula": "exp(-v)"}})
        assert scenario.queue.service.mean == pytest.approx(mean)


class Misnamed(jq.Service):
    mean: float
    sd: float

    def quantile(self, q):
        return jnp.maximum(self.mean + self.sd * ndtri(q), 0)


class Shifted(jq.Exponential):
    def quantile(self, q):
        return 1 + super().quantile(q)


def test_a_field_may_be_called_mean_if_it_is_the_mean():
    assert queue_with(Misnamed(10, 1)).service.variance == pytest.approx(1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: law_with(lambda q: q - 0.1), "cannot be negative"),
        (lambda: law_with(lambda q: -jnp.log(q)), "falls from"),
        (lambda: law_with(lambda q: jnp.sqrt(q - 0.5)), "is nan at q"),
        (lambda: law_with(lambda q: -np.log(1 - q)), "written in jax.numpy"),
        (lambda: law_with(lambda q: 1 if q < 0.5 else 2), "written in jax.numpy"),
        (lambda: law_with(lambda q: jnp.ones(2) * q), "one time for one q"),
        (lambda: law_with(lambda q: jnp.exp(3.5 * ndtri(q))), "variance of Law lies too far out"),
        (lambda: LogLogistic(1, 2), "infinite mean"),
        (lambda: LogLogistic("2", 2), "shape must be a number"),
        (lambda: Misnamed(1, 1), "Misnamed.mean is 1.0, but"),
        (lambda: Shifted(1), "must subclass Service itself"),
        (lambda: stats.norm(10, 1), "cannot be negative"),
        (lambda: stats.halfcauchy(), "infinite mean"),
        (lambda: stats.zipf(1.9), "infinite mean"),
        (lambda: stats.expon, "not frozen"),
        (lambda: stats.gamma, "not frozen"),
        (lambda: stats.Uniform, "not frozen"),
        (lambda: stats.gamma(-1), "outside their range"),
        (lambda: stats.gamma([1, 2]), "arrays for parameters"),
        (lambda: jq.Triangular(1, 4, 3), "mode between them"),
        (lambda: jq.Normal(1), "needs mean and sd"),
        (lambda: jq.Hyperexponential([0.5, 0.4], [1, 2]), "add up to 1"),
        (lambda: jq.Hyperexponential([0.5, 0.5], [1]), "for each of the 2"),
        (lambda: with_parameter(jq.Gamma(1, 1), "low", 1), "It has shape, rate, scale, mean, sd"),
        (lambda: parameter(TwoPoint(0.3, [1, 4]), "times"), "It has share, times.0 to times.1"),
        (lambda: parameter(queue_with(stats.chi(2)).service, "df"), "no parameters"),
    ],
)
def test_bad_laws_are_refused_by_cause(build, message):
    with pytest.raises(ValueError, match=message):
        queue_with(build())


@pytest.mark.slow
def test_a_quantile_that_sums_many_terms_runs_where_the_draws_are_part_of_a_kernel():
    powers, size = np.arange(1.0, 201), {"replications": 64, "progress": False}
    laws = law_with(lambda q: jnp.sum((q / 2) ** powers)), law_with(lambda q: q / (2 - q))
    queues = [queue_with(law) for law in laws]
    runs = [jq.learn(queue, KEY, bounds=(1, 30), horizon=500, **size).prices for queue in queues]
    np.testing.assert_allclose(*runs, rtol=1e-8)
    timed = [dataclasses.replace(queue, arrival_rate=jq.Timetable(8, [0, 4], [1, 3])) for queue in queues]
    revenues = [jq.simulate(queue, 10, KEY, customers=500, **size).revenue.value for queue in timed]
    np.testing.assert_allclose(*revenues, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:The solver's error estimate")
@pytest.mark.parametrize(
    ("law", "twin"),
    [
        *((law, law) for law in (stats.yulesimon(2.5), stats.zipf(3.5), stats.f(5, 5))),
        (LogLogistic(2.3, 1), stats.fisk(2.3)),
    ],
    ids=["Yule-Simon", "Zipf", "F", "log-logistic"],
)
def test_the_error_of_solve_includes_that_of_a_tabulated_tail(law, twin):
    rate = 0.5 / twin.mean()
    found = jq.solve(jq.Queue(rate, law, jq.ExponentialJoining(0, 0)), 1)
    assert abs(found.mean_wait / (rate * twin.moment(2)) - 1) <= found.error < 1e-4
