"""Fits of logs from other simulators recover the truth, within errors that mean what they say."""

import dataclasses
import math

import ciw
import jax
import numpy as np
import pytest
from fitting.thinning import by_clock, by_count, errors, linear, logit, power, quiet_fit, thinned

import jaxqueue as jq

TRUTH = {"arrival_rate": 3, "theta1": 0.2, "theta2": 0.3}


def best_price(servers=1):
    queue = jq.Queue(3 * servers, jq.Exponential(1), jq.ExponentialJoining(0.2, 0.3), servers=servers)
    return jq.solve(queue, bounds=(1, 40)).price


def ciw_records(servers):
    """Ciw queues and serves. Each customer's service time is drawn as they come, so that waits are known."""
    price, random, lengths = by_clock(4, 7, 10), np.random.default_rng(0), {}

    class Service(ciw.dists.Distribution):
        def sample(self, t=None, ind=None):
            return lengths[ind.id_number]

    def balks(n, Q, next_ind, next_node):
        now, present = Q.current_time, next_node.all_individuals
        free = [x.service_end_date for x in present if x.server] + [now] * max(servers - n, 0)
        for waiting in (x for x in present if not x.server):
            free[free.index(min(free))] += lengths[waiting.id_number]
        lengths[next_ind.id_number] = random.exponential()
        return 1 - math.exp(-0.2 * price(now, 0) - 0.3 * (min(free) - now))

    ciw.seed(0)
    simulation = ciw.Simulation(
        ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(3 * servers)],
            service_distributions=[Service()],
            number_of_servers=[servers],
            baulking_functions=[balks],
        )
    )
    simulation.simulate_until_max_time(4500 / servers)
    records = simulation.get_all_records()
    return [r._asdict() | {"price": price(r.arrival_date, 0)} for r in records if r.arrival_date > 30]


@pytest.mark.parametrize("servers", [1, 3])
def test_ciw_logs_with_changing_prices(servers):
    result = quiet_fit(ciw_records(servers))
    assert (result.servers, result.sittings, result.warnings) == (servers, 1, ())
    assert result.rows_skipped > result.rows_used  # those who balked
    assert np.abs(errors(result, **TRUTH | {"arrival_rate": 3 * servers})).max() < 3
    value, low, high = result.recommended_price
    assert abs(math.log(value / best_price(servers))) < 3 / 1.96 * math.log(high / low) / 2
    assert high < 1.2 * low


@pytest.mark.slow
def test_coverage_and_false_alarms():
    count, best = 60, best_price()
    results = [quiet_fit(thinned(seed, 600, price=by_clock(3, 10, every=50))) for seed in range(count)]
    found = np.array([errors(result, **TRUTH) for result in results])
    value, low, high = np.log([result.recommended_price for result in results]).T
    found = np.column_stack([found, (value - math.log(best)) / (high - low) * 2 * 1.96])
    assert np.all(np.mean(np.abs(found) < 1.96, axis=0) > 0.95 - 3 * math.sqrt(0.95 * 0.05 / count))
    assert np.abs(found.mean(axis=0)).max() < 3.5 / math.sqrt(count)
    assert np.abs(found.std(axis=0) - 1).max() < 3.5 / math.sqrt(2 * count)
    assert sum(bool(result.warnings) for result in results) <= 3


@pytest.mark.parametrize(
    "options",
    [
        {"price": by_clock(3, 7, every=15)},
        {"price": by_count(2, 14, every=6)},
        {"price": lambda time, count: 3 + count * 7919 % 1000 / 125},
        {"price": by_clock(4, 7, 10, every=400), "share": lambda time: time % 400 < 25},
    ],
    ids=["by the clock", "as someone joins", "with every customer", "short sittings"],
)
def test_frequent_changes_of_price_leave_no_bias(options):
    assert np.abs(errors(quiet_fit(thinned(0, 6000, **options)), **TRUTH)).max() < 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("joining", "chance", "truth"),
    [
        ("power", power, {"theta1": 0.1 / 100**2, "theta2": 0.2 / 3600**2}),
        ("sigmoid(a - b*p - c*v)", logit, {"a": 3, "b": 0.6 / 100, "c": 0.8 / 3600}),
        ("max(0, 1 - p/a - v/b)", linear, {"a": 12 * 100, "b": 6 * 3600}),
    ],
)
def test_other_forms_in_cents_and_seconds_without_a_guess(joining, chance, truth):
    log = thinned(0, 3000, chance, by_clock(2, 5, 8))
    times = {name: 3600 * getattr(log, name) for name in ("arrival", "service", "wait")}
    result = quiet_fit(dataclasses.replace(log, price=100 * log.price, **times), joining=joining)
    assert np.abs(errors(result, arrival_rate=3 / 3600, **truth)).max() < 3
    scenario = result.scenario
    assert jq.solve(scenario.queue, bounds=scenario.bounds).price == pytest.approx(scenario.start, rel=1e-3)


def test_the_interval_holds_the_services_error_when_demand_is_known():
    best, found = best_price(), []
    for seed in range(30):
        value, _, high = quiet_fit(thinned(seed, 200), fix=TRUTH).recommended_price
        found.append(math.log(value / best) / math.log(high / value) * 1.96)
    assert abs(np.sqrt(np.mean(np.square(found))) - 1) < 3.5 / math.sqrt(60)


def test_several_servers_with_general_service_are_simulated():
    result = quiet_fit(thinned(0, 1500, rate=9, servers=3, service=lambda random: 1.0))
    assert (result.servers, result.service["family"], result.exact) == (3, "deterministic", False)
    assert result.recommended_price.low < result.scenario.start < result.recommended_price.high
    assert result.recommended_price.value == pytest.approx(best_price(3), rel=0.1)


def test_the_precision_is_double_whatever_the_setting():
    log = thinned(0, 300)
    with jax.enable_x64(False):
        single = quiet_fit(log)
    assert single.recommended_price == quiet_fit(log).recommended_price
