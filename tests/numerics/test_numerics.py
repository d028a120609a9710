import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import optimize, stats

from jaxqueue._numerics import elementary, lookup
from jaxqueue._numerics.cpu import as_kernel, call_as_kernel
from jaxqueue._numerics.host import host_jit
from jaxqueue._numerics.isotonic import isotonic
from jaxqueue._numerics.lookup import paired, resample, unpaired
from jaxqueue._numerics.quantiles import log_gamma_quantiles, normal_quantiles
from jaxqueue._numerics.uniforms import threefry, uniform_pair

RNG = np.random.default_rng(0)
WIDE, NEAR_ONE = np.exp(RNG.uniform(-300, 300, 10_000)), 1 + RNG.uniform(-0.5, 1, 10_000) ** 9
SURVIVALS = 1 / (1 + np.exp(np.linspace(-12, 22.8, 2001)))


@pytest.mark.parametrize(
    ("name", "points", "ulps"),
    [
        ("log", np.append(WIDE, NEAR_ONE), 5),
        ("exp", -np.append(RNG.uniform(0, 699, 10_000), np.exp(RNG.uniform(-40, 1, 10_000))), 5),
        ("arctan", np.append(WIDE ** (1 / 8), NEAR_ONE), 5),
        ("tan", RNG.uniform(0, 1.5, 10_000), 25),  # its condition number at 1.5 is 21
    ],
)
def test_elementary_functions_match_libm(name, points, ulps):
    ours, theirs = getattr(elementary, name), getattr(jnp, name)
    value, slope = jax.jit(lambda x: jax.jvp(ours, (x,), (jnp.ones_like(x),)))(points)
    np.testing.assert_allclose(value, getattr(np, name)(points), rtol=ulps * 2.0**-52, atol=0)
    np.testing.assert_allclose(slope, jax.vmap(jax.grad(theirs))(points), rtol=1e-13)


def test_tan_does_not_cross_its_pole():
    assert np.all(elementary.tan(np.pi / 2 + np.arange(-4, 5) * 2.0**-52) > 1e14)


def test_threefry_is_that_of_jax():
    words, counters = (RNG.integers(0, 2**32, n, dtype=np.uint32) for n in (2, 2000))
    ours = threefry(words, jnp.asarray(counters[:1000]), jnp.asarray(counters[1000:]))
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(words, counters))


def test_both_precisions_draw_the_same_uniforms():
    arguments = np.array([1, 2], np.uint32), jnp.arange(64)[None], jnp.arange(512)[:, None]
    double = np.array(uniform_pair(*arguments))
    with jax.enable_x64(False):
        single = np.array(uniform_pair(*(np.asarray(a, np.uint32) for a in arguments)))
    np.testing.assert_allclose(single, double, rtol=2e-7)
    assert stats.kstest(double.ravel(), "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(double.reshape(2, -1))[0, 1]) < 4 / np.sqrt(double[0].size)


gamma_quantiles = jax.jit(lambda shape: shape * jnp.exp(log_gamma_quantiles(shape)(SURVIVALS)))


@pytest.mark.parametrize("shape", [0.001, 0.03, 0.5, 1.0, 16.0, 1e5])
def test_gamma_quantiles(shape):
    truth = stats.gamma.isf(SURVIVALS, shape)
    np.testing.assert_allclose(gamma_quantiles(shape), truth, rtol=1e-5 if shape < 0.1 else 1e-7, atol=1e-30)


def test_gamma_quantiles_have_a_derivative_in_the_shape():
    truth = (stats.gamma.isf(SURVIVALS, 0.5 + 1e-6) - stats.gamma.isf(SURVIVALS, 0.5 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jacfwd(gamma_quantiles)(0.5), truth, rtol=1e-5)


def test_normal_quantiles():
    np.testing.assert_allclose(normal_quantiles()(SURVIVALS), stats.norm.isf(SURVIVALS), atol=1e-7)


@given(st.lists(st.tuples(st.floats(-9, 9), st.floats(0.01, 5)), min_size=6, max_size=6))
def test_isotonic_projection(pairs):
    values, weights = np.array(pairs).T
    truth = optimize.isotonic_regression(values, weights=weights).x
    np.testing.assert_allclose(jax.jit(isotonic)(values, weights), truth, atol=1e-12)


def test_a_pair_keeps_six_digits_of_each_number_and_of_its_derivative():
    special = np.tile([0, np.nan, 0], (4, 1))
    numbers = np.hstack([WIDE.reshape(4, -1) * RNG.choice([-1, 1], (4, WIDE.size // 4)), special])
    both = jax.jit(lambda a, b, da, db: jax.jvp(lambda *x: unpaired(paired(*x)), (a, b), (da, db)))
    np.testing.assert_allclose(np.vstack(both(*numbers)), numbers, rtol=2.0**-20, atol=0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_other_platforms_find_the_same_bucket_without_bit_casts(dtype):
    edges = (lookup.bucket_edges(6) + 2.0**-16).astype(dtype)
    x = jnp.concatenate([edges[:-1], np.nextafter(edges[1:], dtype(0)), edges[:-1] * dtype(1.003)])
    for ours, theirs in zip(lookup._bucket_by_logarithm(6, x), lookup._bucket_by_bits(6, x), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_a_lookup_and_its_derivatives_match_the_function():
    def read(rate, x):
        return resample(lambda x: jnp.arctan(rate * x), jnp.zeros(0)).lookup(x)

    x = np.exp(RNG.uniform(-8, 8, 10_000))
    by_rate = jax.jit(lambda x: jax.jvp(lambda rate: read(rate, x), (1.0,), (1.0,)))
    by_x = jax.jit(lambda x: jax.jvp(lambda x: read(1.0, x), (x,), (x,)))
    # Chebyshev's bounds for a cell of 1/64 of x: 2e-11 x⁴f⁗ for a cubic, and 2e-8 x³f‴ for a quadratic.
    np.testing.assert_allclose(by_rate(x)[0], np.arctan(x), rtol=1e-10)
    np.testing.assert_allclose(by_rate(x)[1], x / (1 + x * x), rtol=1.5e-7)
    np.testing.assert_allclose(by_x(x)[1] / np.arctan(x), x / (1 + x * x) / np.arctan(x), atol=1e-7)


@pytest.mark.parametrize("size", [4095, 4096, 100_000])
def test_a_sum_too_large_for_a_kernel_runs_without_one(size):
    def summed(x):
        return call_as_kernel(lambda: jax.lax.fori_loop(0, 3, lambda n, y: y + jnp.sum(jnp.exp(n * x)), 0.0))

    assert host_jit(summed)(np.zeros(size)) == 3 * size


def test_a_kernel_may_ignore_an_argument():
    kernel = as_kernel(lambda x, ignored: jax.lax.fori_loop(0, 3, lambda _, y: y * x, x))
    value, slope = jax.jit(lambda x: jax.jvp(kernel, (x, x + 1), (x, x)))(jnp.full(64, 2.0))
    assert (value[0], slope[0]) == (16, 64)
