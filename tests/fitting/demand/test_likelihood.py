"""The pieces of the likelihood, against closed forms and finite differences."""

import numpy as np
from fitting.thinning import by_clock, thinned

from jaxqueue._fitting.demand.exposure import exposure
from jaxqueue._fitting.demand.likelihood import likelihood
from jaxqueue._fitting.demand.model import model_of
from jaxqueue._fitting.observed.gaps import gaps_of
from jaxqueue._logs.derived.workload import quoted_after

PRICE, QUOTED, LENGTH = np.random.default_rng(0).uniform(0, [[10], [20], [25]], (3, 500))


def form(text):
    return model_of(text, None, None, True).form


def closed_form(antiderivative, at_zero):
    busy = np.minimum(QUOTED, LENGTH)
    return antiderivative(QUOTED) - antiderivative(QUOTED - busy) + at_zero * (LENGTH - busy)


def test_the_integral_matches_the_families_closed_forms():
    point = np.array([0, 0.1, 0.7, 0])
    top = np.exp(-0.1 * PRICE)
    found = exposure(form("exponential"), point, PRICE, QUOTED, LENGTH)[0][0]
    np.testing.assert_allclose(found, closed_form(lambda v: -top * np.exp(-0.7 * v) / 0.7, top), rtol=1e-9)
    a = 1 + 0.1 * PRICE**2
    wanted = closed_form(lambda v: np.arctan(v * np.sqrt(0.7 / a)) / np.sqrt(0.7 * a), 1 / a)
    np.testing.assert_allclose(exposure(form("power"), point, PRICE, QUOTED, LENGTH)[0][0], wanted, rtol=1e-8)


def test_the_integral_and_its_slope_are_accurate_across_a_kink():
    def wanted(b):
        top = 1 - PRICE / 12
        return closed_form(lambda v: -b * np.maximum(top - v / b, 0) ** 2 / 2, top)

    found = exposure(form("max(0, 1 - p/a - v/b)"), np.array([0, 12, 6.0, 0]), PRICE, QUOTED, LENGTH)[0]
    np.testing.assert_allclose(found[0], wanted(6), rtol=1e-4, atol=1e-12)
    np.testing.assert_allclose(found[2], (wanted(6.0001) - wanted(5.9999)) / 0.0002, atol=5e-3)


def test_an_infinite_slope_at_no_wait_spoils_no_other():
    point, zero = np.array([0, 5, 2, 0.5, 0]), np.zeros(1)
    chance = exposure(form("exp(-p/a - (v/b)^m)"), point, np.array([5.0]), zero, zero)[1][:, 0]
    np.testing.assert_allclose(chance, np.exp(-1) * np.array([1, 0.2, 0, 0, -0.2]))


def test_the_gradient_is_that_of_the_value_across_price_changes_and_closings():
    log = thinned(0, 200, price=by_clock(3, 9, every=20))
    gaps = gaps_of(log.arrival, quoted_after(log.arrival, log.service, 1), log.price, np.array([0, 77]))
    assert gaps.repriced.any()
    point, exponential = np.array([1, 0.15, 0.4, 0.3]), form("exponential")
    values = [[likelihood(exponential, point + h, gaps).value for h in (-s, s)] for s in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(
        likelihood(exponential, point, gaps).gradient, np.diff(values)[:, 0] / 2e-5, 1e-5
    )
