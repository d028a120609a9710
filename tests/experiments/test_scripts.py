import math
import subprocess

import pytest
from reference import QUEUES
from support import KEY, assert_within

import jaxqueue as jq
from experiments import fit_coverage
from experiments.benchmarks import c_peer, event_peers, harness
from jaxqueue._estimate import mean_of

pytestmark = pytest.mark.slow
BEST_PRICE, BEST_RATE, BEST_PROFIT = 4.02337, 7.10311, 13.126096  # from the M/M/1 formula


@pytest.mark.filterwarnings("ignore::jaxqueue.QueueWarning")
@pytest.mark.parametrize(
    "design", ["Two rushes, 6 days", "No waiting room, 3 places", "Abandonment, with its times"]
)
def test_fit_coverage(design):
    logs = 80
    found = fit_coverage.coverage(fit_coverage.DESIGNS[design], logs)
    shares = [share for name, share in found.items() if name not in ("rows", "width", "theta2's error")]
    assert min(shares) > 0.95 - 3.5 * math.sqrt(0.95 * 0.05 / logs)


@pytest.mark.filterwarnings("ignore::jaxqueue.QueueWarning")
def test_constant_rates_seldom_get_a_timetable():
    assert (
        fit_coverage.false_timetables(fit_coverage.STEADY, 60) <= 4
    )  # five has chance 0.007 at a share of 2%


def test_the_known_best_price_and_capacity_simulated():
    costs = {"holding_cost": 1, "server_cost": 0.1 * BEST_RATE**2}
    result = jq.simulate(
        jq.Queue(10, jq.Exponential(BEST_RATE), "sigmoid(4.1 - p)", **costs), BEST_PRICE, KEY
    )
    assert_within(result.profit, BEST_PROFIT)
    assert_within(result.gradient, 0)


@pytest.mark.parametrize("peer", [event_peers.with_ciw, event_peers.with_simpy, c_peer.sums])
def test_peers_simulate_the_same_queue(peer):
    try:
        times = peer(QUEUES["paper-3"], 29.5, 16, 100, 500)[:, 0]
    except (OSError, RuntimeError, subprocess.CalledProcessError) as error:
        pytest.skip(f"the C peer needs a compiler and glibc's vector maths: {error}")
    assert_within(mean_of(times / 500), 1 / 0.60249011)


def test_a_wrong_contender_stops_the_benchmark():
    with pytest.raises(AssertionError, match="is wrong"):
        harness.require_right("It", float("nan"), 1.0, 0.1)
