"""The waits that are rebuilt from arrivals and services."""

import numpy as np
import pytest
from fitting.thinning import thinned

from jaxqueue._logs.derived.workload import quoted_after, waits_from


@pytest.mark.parametrize("servers", [1, 3])
def test_rebuilt_waits_are_the_simulators(servers):
    log = thinned(0, 500, rate=4 * servers, servers=servers)
    for recorded in (None, log.wait):
        quoted = quoted_after(log.arrival, log.service, servers, recorded)
        np.testing.assert_allclose(waits_from(log.arrival, quoted), log.wait, atol=1e-9)
