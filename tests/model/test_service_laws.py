import jax
import numpy as np
import pytest
from scipy import stats

import jaxqueue as jq

SURVIVALS = np.linspace(0.0005, 0.9995, 1000)
SIGMA = np.sqrt(np.log(1 + 1.5**2 / 4))
LAWS = [
    (jq.Exponential(2), stats.expon(scale=0.5)),
    (jq.Exponential(mean=3), stats.expon(scale=3)),
    (jq.Gamma(0.5, 1 / 3), stats.gamma(0.5, scale=3)),
    (jq.Gamma(2, scale=3), stats.gamma(2, scale=3)),
    (jq.Gamma(mean=6, sd=3), stats.gamma(4, scale=1.5)),
    (jq.Lognormal(2, 1.5), stats.lognorm(SIGMA, scale=2 * np.exp(-(SIGMA**2) / 2))),
    (jq.Weibull(0.7, 2), stats.weibull_min(0.7, scale=2)),
    (jq.Pareto(2.5, 3), stats.pareto(2.5, scale=3)),
    (jq.Uniform(1, 4), stats.uniform(1, 3)),
]
sample = jax.jit(lambda law: law.sampler()(SURVIVALS))


@pytest.mark.parametrize(("law", "truth"), LAWS, ids=lambda x: type(x).__name__)
def test_quantiles_and_moments_match_scipy(law, truth):
    np.testing.assert_allclose(sample(law), truth.isf(SURVIVALS), rtol=1e-7)
    np.testing.assert_allclose([law.mean, jax.jit(lambda x: x.mean)(law)], truth.mean())
    assert law.variance == pytest.approx(truth.var())


def test_discrete_laws():
    assert set(np.asarray(sample(jq.Deterministic(2.5)))) == {2.5}
    values, counts = np.unique(sample(jq.Empirical([3, 0, 3, 7])), return_counts=True)
    assert (values.tolist(), counts.tolist()) == ([0, 3, 7], [250, 500, 250])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jq.Exponential(-2), "rate must be above 0"),
        (lambda: jq.Exponential(2, mean=0.5), "either rate or mean"),
        (lambda: jq.Exponential("2"), "rate must be a number"),
        (lambda: jq.Exponential(float("nan")), "rate must be finite"),
        (lambda: jq.Exponential(mean=float("inf")), "mean must be finite"),
        (lambda: jq.Gamma(2, mean=1), "shape with either rate or scale"),
        (lambda: jq.Pareto(1, 2), "mean service time is infinite"),
        (lambda: jq.Uniform(2, 1), "high must be above low"),
        (lambda: jq.Empirical([]), "samples must be a list"),
        (lambda: jq.Empirical([0, 0]), "above 0"),
        (lambda: jq.Empirical([1, -1]), "at least 0"),
        (lambda: jq.Empirical([[1], [2, 3]]), "samples must be a list"),
        (lambda: jq.Queue(0, jq.Exponential(1), "exp(-v)"), "arrival_rate must be above 0"),
        (lambda: jq.Queue(1, 2.0, "exp(-v)"), "service must be a law"),
        (lambda: jq.Queue(1, jq.Exponential(1), "exp(-v)", servers=1.5), "servers must be a whole number"),
        (lambda: jq.Tariff([1, 1], [1, 2]), "rising"),
        (lambda: jq.Tariff([0, 1], [1]), "a price for each"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
