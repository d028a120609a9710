"""The law that is fitted to the service times."""

import numpy as np
import pytest

from jaxqueue._fitting.observed.service import fit_service, law_of


@pytest.mark.parametrize(
    ("family", "draw"),
    [
        ("exponential", lambda random: random.exponential(30, 3000).round()),
        ("gamma", lambda random: random.gamma(0.5, 2, 3000)),
        ("lognormal", lambda random: random.lognormal(0, 0.8, 3000)),
        ("deterministic", lambda random: np.full(10, 2.5)),
        ("empirical", lambda random: random.choice([1, 9], 4321) + random.random(4321)),
    ],
)
def test_the_service_law_keeps_the_mean(family, draw):
    times = draw(np.random.default_rng(0))
    table = fit_service(times)
    assert table["family"] == family
    assert law_of(table).mean == pytest.approx(times.mean(), rel=1e-12)


@pytest.mark.parametrize(
    "times",
    [
        np.append(0, np.random.default_rng(0).uniform(5, 6, 99)),
        np.random.default_rng(0).normal(100, 0.01, 100),
    ],
    ids=["a service of no length", "hardly any spread"],
)
def test_times_that_no_gamma_or_lognormal_describes_are_kept(times):
    assert fit_service(times) == {"family": "empirical", "samples": sorted(times)}
