import dataclasses
import warnings

import ciw
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from support import KEY, assert_within, draws
from timetable_cases import BEST, FIGURES, GRADIENTS, PRICES, SCENARIOS

import jaxqueue as jq
from jaxqueue._estimate import mean_of
from jaxqueue._parallel import lanes

SHOP, ALL_HOURS = (scenario.queue for scenario in SCENARIOS.values())
NAMES = ("revenue", "profit", "throughput", "mean_wait", "utilization", "abandonment", "service_level")


def assert_as_solved(queue, price, **options):
    found, exact = (
        jq.simulate(queue, price, KEY, within=0.1, **options),
        jq.solve(queue, price, within=0.1, **options),
    )
    assert_within(found.gradient, exact.gradient, slack=1e-5 * exact.throughput)
    for ours, theirs in zip((found, *found.periods), (exact, *exact.periods), strict=True):
        for name in NAMES:
            if (truth := getattr(theirs, name)) is None:
                assert getattr(ours, name) is None
            else:
                assert_within(getattr(ours, name), truth, slack=1e-5)
    return found


@pytest.mark.parametrize("name", SCENARIOS)
def test_reference_figures(name):
    found = assert_as_solved(SCENARIOS[name].queue, PRICES[name])
    assert found.customers == pytest.approx(20_000, rel=0.2)
    assert_within(found.gradient, GRADIENTS[name])
    for figure, truth in FIGURES[name].items():
        assert_within(getattr(found, figure), truth)


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
def test_intervals_cover(name):
    truth, hits = [FIGURES[name]["revenue"], FIGURES[name]["mean_wait"], *GRADIENTS[name]], []
    for key in jax.random.split(KEY, 200):
        run = jq.simulate(
            SCENARIOS[name].queue, PRICES[name], key, customers=600, replications=64, within=0.1
        )
        values, errors = (
            np.hstack([getattr(x, part) for x in (run.revenue, run.mean_wait, run.gradient)])
            for part in ("value", "stderr")
        )
        hits.append(np.abs(values - truth) <= 1.96 * errors)
    assert np.all(np.abs(np.mean(hits, axis=0) - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / 200))


def test_the_gradients_error_falls_as_the_root_of_a_round_the_clock_run():
    short, long = (
        jq.simulate(ALL_HOURS, PRICES["all hours"], KEY, customers=n, within=0.1).gradient.stderr
        for n in (500, 32_000)
    )
    assert np.all((long < short / 5) & (long > short / 13))


def test_the_result_does_not_depend_on_how_the_work_is_cut(monkeypatch):
    def run():
        return jq.simulate(ALL_HOURS, PRICES["all hours"], KEY, customers=2000, replications=70, within=0.1)

    whole = run()
    monkeypatch.setattr(lanes, "CPU", lanes.CPU._replace(steps=2**14))
    np.testing.assert_allclose(run().gradient.value, whole.gradient.value, rtol=1e-9)


def test_a_short_warm_up_is_pointed_out():
    with pytest.warns(jq.QueueWarning, match="still draining"):
        jq.simulate(ALL_HOURS, PRICES["all hours"], KEY, customers=500, warmup=0, workload=30, within=0.1)


LUNCH, TWO = jq.Timetable(8, [0, 3, 3.2, 7.7], [40, 0, 25, 0]), jq.Timetable(8, [0, 3.2], [12, 9])
CASES = {
    "breaks too short to drain": (dataclasses.replace(SHOP, arrival_rate=LUNCH, holding_cost=5), TWO, None),
    "nearly closed": (
        dataclasses.replace(SHOP, arrival_rate=jq.Timetable(8, [0, 3, 3.4], [60, 0.05, 25])),
        TWO,
        None,
    ),
    "in the rates": (dataclasses.replace(SHOP, arrival_rate=LUNCH), 12.0, "arrival_rate"),
    "in the service": (dataclasses.replace(SHOP, arrival_rate=LUNCH), 12.0, "service.shape"),
    "in H": (dataclasses.replace(SHOP, arrival_rate=LUNCH), 12.0, "joining.theta2"),
    "threshold": (dataclasses.replace(SHOP, joining="exp(-0.1*p) * (p + 40*v <= 30)"), PRICES["shop"], None),
    "own H and law": (
        jq.Queue(SHOP.arrival_rate, scipy.stats.invgauss(0.6, scale=0.3), "exp(-0.1*p) / (1 + (3*v)**3)"),
        PRICES["shop"],
        None,
    ),
    "no waiting room": (jq.Queue(LUNCH, jq.Exponential(2), "exp(-0.1*p) * (v <= 0)", servers=4), TWO, None),
    "priced out": (
        jq.Queue(3, jq.Exponential(1.4), "max(0, 1 - p/20 - v/5)"),
        jq.Timetable(10, [0, 4, 4.5], [8, 25, 12]),
        None,
    ),
    "long periods": (
        jq.Queue(jq.Timetable(5000, [0, 2000], [20, 4]), jq.Exponential(2), jq.PowerJoining(0.1, 0.2)),
        jq.Timetable(5000, [0, 2000], [9, 5]),
        None,
    ),
}


@pytest.mark.filterwarnings("ignore:Closed periods")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * bool(i)) for i, name in enumerate(CASES)]
)
def test_other_queues_are_as_solved(name):
    queue, price, wrt = CASES[name]
    assert_as_solved(queue, price, wrt=wrt)


@pytest.mark.slow
def test_a_week_of_hourly_prices_in_float32():
    hours = np.arange(168)
    rate = jq.Timetable(168, hours, 6 + 5 * np.sin(hours / 24 * 2 * np.pi))
    queue, price = (
        jq.Queue(rate, jq.Lognormal(0.5, 0.6), jq.ExponentialJoining(0.1, 1)),
        jq.Timetable(168, hours, [12] * 168),
    )
    with jax.enable_x64(False):
        found = jq.simulate(queue, price, KEY)
    exact = jq.solve(queue, price)
    assert_within(found.revenue, exact.revenue)
    assert_within(found.gradient, exact.gradient, sigmas=4.5)


@pytest.mark.slow
def test_lognormal_servers_agree_with_ciw():
    """Customers who renege after an exponential patience are those who would have balked."""
    rates, prices, ends, cycles, sigma = (
        np.array([3, 14, 0, 6]),
        np.array([5, 12, 0, 8]),
        [2, 5, 6, 10],
        150,
        np.sqrt(np.log(2)),
    )
    served, waits = [], []
    for seed in range(12):
        ciw.seed(seed)
        network = ciw.create_network(
            arrival_distributions=[
                ciw.dists.PoissonIntervals((rates * np.exp(-0.1 * prices)).tolist(), ends, 10 * (cycles + 4))
            ],
            service_distributions=[ciw.dists.Lognormal(-(sigma**2) / 2, sigma)],
            number_of_servers=[3],
            reneging_time_distributions=[ciw.dists.Exponential(0.5)],
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(10 * (cycles + 4))
        kept = [
            r for r in simulation.get_all_records(only=["service"]) if 20 < r.arrival_date <= 20 + 10 * cycles
        ]
        periods = np.searchsorted(ends, [r.arrival_date % 10 for r in kept])
        served.append(np.bincount(periods, minlength=4) / np.diff([0, *ends]) / cycles)
        waits.append(np.mean([r.waiting_time for r in kept]))
    starts = [0, *ends[:-1]]
    queue = jq.Queue(
        jq.Timetable(10, starts, rates), jq.Lognormal(1, 1), jq.ExponentialJoining(0.1, 0.5), servers=3
    )
    found = jq.simulate(queue, jq.Timetable(10, starts, prices), KEY, gradient=False)
    assert_within(
        mean_of(np.array(served)), [period.throughput.value for period in found.periods], slack=0.005
    )
    assert_within(mean_of(np.array(waits)), found.mean_wait.value, slack=4 * found.mean_wait.stderr)


@pytest.mark.slow
def test_the_pure_functions_are_differentiable_in_both_timetables():
    def slopes(key):
        queue, price = jax.grad(lambda pair: jq.revenue(*pair, key, customers=5000))((SHOP, PRICES["shop"]))
        return jnp.append(price.values, queue.arrival_rate.values)

    with pytest.warns(jq.QueueWarning, match="Closed periods"):
        by_rate = jq.solve(SHOP, PRICES["shop"], wrt="arrival_rate").gradient
    found = np.asarray(jax.jit(jax.vmap(slopes))(jax.random.split(KEY, 64)))
    assert_within(mean_of(found), np.append(GRADIENTS["shop"], by_rate))
    # Where each night drains the queue, that is the path's own derivative.
    nudged = [jq.Timetable(24, [8, 11, 14, 17], PRICES["shop"].values + step) for step in (1e-7, -1e-7)]
    above, below = (jq.revenue(SHOP, price, jax.random.split(KEY, 64)[0], customers=5000) for price in nudged)
    assert (above - below) / 2e-7 == pytest.approx(found[0, :4].sum(), abs=1e-6)


@pytest.mark.slow
def test_a_formula_goes_through_the_pure_functions():
    queue, price, _ = CASES["threshold"]
    run = jax.jit(
        jax.vmap(
            jax.value_and_grad(lambda p, key: jq.profit(queue, p, key, customers=3000)), in_axes=(None, 0)
        )
    )
    (profits, slopes), exact = run(price, jax.random.split(KEY, 64)), jq.solve(queue, price)
    assert_within(mean_of(np.asarray(profits)), exact.profit)
    assert_within(mean_of(np.asarray(slopes.values)), exact.gradient)


@pytest.mark.slow
def test_replay_follows_the_clock():
    uniforms, services = draws(30_000)
    path = jq.replay(SHOP, PRICES["shop"], uniforms, SHOP.service.quantile(1 - np.exp(-services)))
    day, hour = np.divmod(np.cumsum(np.asarray(path.interarrival)), 24)
    counts = np.histogram2d(day, hour, [np.arange(day[-1] + 1), [0, 8, 11, 14, 17, 20, 24]])[0]
    exact = [3 * period.throughput for period in jq.solve(SHOP, PRICES["shop"]).periods]
    assert_within(mean_of(counts), [0, *exact])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Under a timetable, the derivative")
def test_replay_has_the_paths_derivative_across_empty_days():
    def last_arrival(price):
        return jq.replay(SHOP, price, *draws(20, 0.2)).interarrival.sum()

    assert last_arrival(80.0) > 24 * 100
    assert jax.grad(last_arrival)(80.0) == pytest.approx(
        float(last_arrival(80 + 1e-7) - last_arrival(80 - 1e-7)) / 2e-7, rel=1e-4
    )


@pytest.mark.slow
def test_staff_simulates_the_best_timetable_where_it_must():
    """Gamma service of shape 1.0001 is not known to be exponential."""
    queue = dataclasses.replace(ALL_HOURS, service=jq.Gamma(1.0001, 1.0001))
    best = jq.staff(queue, KEY, servers=[3], bounds=(1, 60), starts=[6, 16, 22]).best
    assert not best.exact
    assert best.profit == pytest.approx(BEST["all hours"][1], abs=4 * best.stderr)
    assert jq.solve(ALL_HOURS, best.price).profit > 0.999 * BEST["all hours"][1]

    target = {"bounds": (1, 60), "starts": [6, 16, 22], "within": 0.5, "service_level": 0.8}
    found = jq.solve(ALL_HOURS, jq.staff(queue, KEY, servers=[3], **target).best.price, within=0.5)
    assert found.service_level > 0.795
    assert found.profit > 0.997 * jq.solve(ALL_HOURS, **target).profit


@pytest.mark.slow
def test_check_compares_the_routes_and_catches_a_wrong_claim():
    result = jq.check(SHOP, PRICES["shop"], KEY, derivative=GRADIENTS["shop"][::-1], customers=2000)
    agrees = {name: gradient.agrees for name, gradient in result.gradients.items()}
    assert agrees == {
        "forward": True,
        "reverse": True,
        "finite_difference": True,
        "exact": True,
        "yours": False,
    }


KERNELS = {
    "one lane, no gradient": (jq.Empirical([0.1, 0.4]), 1, {"replications": 1, "gradient": False}),
    "sixteen servers": (jq.Hyperexponential([0.5, 0.5], [0.5, 5]), 16, {"replications": 64}),
    "many servers on one lane": (jq.Weibull(1.5, 40), 300, {"replications": 1, "wrt": "service.scale"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_any_shape_of_run_compiles_and_serves_all_who_accept_the_price(name):
    """XLA aborts on a kernel that it cannot emit."""
    law, servers, options = KERNELS[name]
    found = jq.simulate(
        jq.Queue(LUNCH, law, jq.ExponentialJoining(0.2, 0), servers=servers), 12, KEY, **options
    )
    assert found.throughput.value == pytest.approx((3 * 40 + 4.5 * 25) / 8 * np.exp(-2.4))


@pytest.mark.slow
def test_the_pure_functions_work_under_shard_map():
    mesh, keys = jax.make_mesh((1,), ("x",), (jax.sharding.AxisType.Auto,)), jax.random.split(KEY, 2)
    slopes = jax.vmap(lambda key: jax.grad(lambda p: jq.revenue(SHOP, p, key, customers=200))(14.0))
    sharded = jax.shard_map(slopes, mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))
    np.testing.assert_allclose(jax.jit(sharded)(keys), slopes(keys), rtol=1e-9)


def small_queue(*timetable):
    return jq.Queue(jq.Timetable(*timetable), jq.Exponential(2), jq.ExponentialJoining(0.1, 0.5))


@pytest.mark.slow
def test_a_short_run_has_the_gradient_of_its_own_mean():
    """The truth is from the forward equation."""
    queue, size = small_queue(5, [0, 2.5], [8, 1]), {"customers": 1, "warmup": 0, "workload": 3}
    slope = jax.jit(jax.vmap(lambda key: jax.grad(lambda p: jq.revenue(queue, p, key, **size))(10.0)))
    assert_within(mean_of(np.asarray(slope(jax.random.split(KEY, 8192)))), 0.1563)
    with pytest.warns(jq.QueueWarning, match="longer warmup"):
        assert_within(jq.simulate(queue, 10, KEY, replications=8192, **size).gradient, 0.1563)


@pytest.mark.slow
def test_a_backlog_is_remembered_for_as_long_as_it_lasts():
    """While nobody balks and the server never idles, each wait grows with the backlog one for one."""
    queue = jq.Queue(jq.Timetable(2, [0, 1], [1.2, 0.4]), jq.Exponential(2), jq.ExponentialJoining(0, 0))

    def mean_wait(workload):
        return jq.figures(queue, 1.0, KEY, customers=150, warmup=0, workload=workload).mean_wait

    assert jax.grad(mean_wait)(400.0) == pytest.approx(1)


def test_the_derivative_of_replay_is_warned_of():
    queue = small_queue(4, [0, 2], [8, 2])

    def duration(price):
        return jq.replay(queue, price, [0.5, 0.7], [1.0, 1.0]).interarrival.sum()

    with warnings.catch_warnings(action="error"):
        jax.jit(duration).trace(10.0)
    with pytest.warns(jq.QueueWarning, match="derivative of replay") as raised:
        jax.make_jaxpr(jax.grad(jax.jit(duration)))(10.0)
    assert raised[0].filename == __file__


def test_rare_customers_are_waited_for_or_missed_aloud():
    queue = small_queue(4, [0, 2], [0.05, 0])
    found = jq.simulate(queue, 10, KEY, customers=500, replications=64)
    assert found.customers == pytest.approx(500, rel=0.05)
    assert_within(found.mean_wait, jq.solve(queue, 10).mean_wait)
    with pytest.warns(jq.QueueWarning, match="fewer than were asked for"):
        jq.simulate(queue, 90, KEY, customers=500, replications=64)
