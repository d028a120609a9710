"""Figures from a given start up to a horizon, against Takács's forward equation and the plain simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from combinations import thinning
from support import KEY, assert_within, command_json, draws, run_command

import jaxqueue as jq
from jaxqueue._estimate import mean_of

JOINING = jq.ExponentialJoining(0.1, 0.5)
CONSTANT = jq.Queue(8, jq.Exponential(2), JOINING)
RUSH = jq.Queue(jq.Timetable(5, [0, 2.5], [8, 1]), jq.Exponential(2), JOINING)
# At the price 10, from an independent solution of the forward equation that is good to 1e-6.
CASES = {
    "from empty": (
        CONSTANT,
        {"horizon": 3.0, "workload": 0.0},
        {"gradient": 0.7094931, "revenue": 21.73089, "throughput": 2.173089, "mean_wait": 0.4868539},
    ),
    "from a backlog": (
        RUSH,
        {"horizon": 5.0, "workload": 3.0},
        {"gradient": 0.1563478, "revenue": 6.295384, "throughput": 0.6295384, "mean_wait": 1.724972},
    ),
}


@pytest.mark.filterwarnings("error::jaxqueue.QueueWarning")
@pytest.mark.parametrize("name", CASES)
def test_figures_and_gradient_match_the_forward_equation_and_their_intervals_cover(name):
    queue, start, truths = CASES[name]
    run = jq.simulate(queue, 10, KEY, replications=16_384, **start)
    assert (run.horizon, run.warmup, run.cycles) == (start["horizon"], 0, None)
    runs = [jq.simulate(queue, 10, jax.random.key(seed), **start) for seed in range(200)]
    for figure, truth in truths.items():
        assert_within(getattr(run, figure), truth)
        estimates = [getattr(own, figure) for own in runs]
        # The share that cover has the mean 0.95, and a standard error of 0.015.
        assert np.mean([abs(x.value - truth) < 1.96 * x.stderr for x in estimates]) > 0.9


@pytest.mark.parametrize("name", ["from empty", pytest.param("from a backlog", marks=pytest.mark.slow)])
def test_the_pure_functions_are_unbiased_in_the_price_and_in_the_horizon(name):
    queue, start, truths = CASES[name]

    def takings(price, horizon, key):
        return horizon * jq.revenue(queue, price, key, horizon=horizon, workload=start["workload"])

    horizon, batch = start["horizon"], jax.vmap(jax.value_and_grad(takings, (0, 1)), (None, None, 0))
    values, (in_price, in_horizon) = jax.jit(batch)(10.0, horizon, jax.random.split(KEY, 8192))
    assert_within(mean_of(np.asarray(values) / horizon), truths["revenue"])
    assert_within(mean_of(np.asarray(in_price) / horizon), truths["gradient"])
    options = {"replications": 8192, "workload": start["workload"], "estimator": "paper"}  # which is smooth
    later, earlier = (
        jq.simulate(queue, 10, KEY, horizon=end, **options).revenue.value * end
        for end in (horizon, horizon - 0.02)
    )
    slope = mean_of(np.asarray(in_horizon))
    assert_within(slope, (later - earlier) / 0.02, slack=4 * slope.stderr)  # which is as noisy


def test_a_long_horizon_gives_the_steady_state_as_precisely_as_a_long_run():
    exact, horizon = jq.solve(CONSTANT, 10), 20_000
    timed = jq.simulate(CONSTANT, 10, KEY, horizon=horizon)
    for name in ("revenue", "gradient", "mean_wait", "utilization", "abandonment"):
        assert_within(getattr(timed, name), getattr(exact, name), slack=2 / horizon * getattr(exact, name))
    counted = jq.simulate(CONSTANT, 10, KEY, customers=timed.customers, estimator="paper")
    assert timed.gradient.stderr < 2 * counted.gradient.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "workload"), [(150, 0), (260, 6)])
def test_the_gradient_keeps_the_start_s_effect_where_the_horizon_is_cut_into_stretches(horizon, workload):
    """The start adds a fixed amount to the takings. A short horizon, which is one stretch, measures it."""

    def excess(horizon, replications):
        run = jq.simulate(CONSTANT, 10, KEY, horizon=horizon, workload=workload, replications=replications)
        return horizon * (run.gradient.value - jq.solve(CONSTANT, 10).gradient), horizon * run.gradient.stderr

    (short, short_error), (long, long_error) = excess(20, 2**16), excess(horizon, 2**17)
    assert abs(short) > 8 * np.hypot(short_error, long_error)
    assert abs(long - short) < 4 * np.hypot(short_error, long_error)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "clock", "end"),
    [({"horizon": 6.3, "time": 3.1}, 3.1, 6.3), ({"customers": 1, "warmup": 0}, 0.0, 5.0)],
    ids=["a horizon", "one cycle"],
)
def test_a_run_starts_at_its_time_and_not_at_the_timetable_s_first_start(options, clock, end):
    queue = jq.Queue(jq.Timetable(5, [1, 3.5], [8, 1]), jq.Exponential(2), JOINING)
    world = thinning.World(
        rate=lambda t: np.where((t - 1) % 5 < 2.5, 8, 1),
        top_rate=8,
        price=lambda t, v, count: 10 + 0 * v,
        joins=lambda p, v, count: np.exp(-0.1 * p - 0.5 * v),
        services=lambda rng, n: rng.exponential(0.5, n),
        mean_service=0.5,
        servers=1,
        holding_cost=0,
        server_cost=0,
    )
    sums = thinning.thin(world, lanes=40_000, workload=3, end=end, clock=clock)
    with pytest.warns(jq.QueueWarning) if "warmup" in options else np.errstate():
        run = jq.simulate(queue, 10, KEY, workload=3, replications=8192, **options)
    for name in ("revenue", "mean_wait", "utilization", "abandonment", "joining_fraction"):
        reference = mean_of(thinning.pooled(sums, name))
        assert_within(getattr(run, name), reference.value, slack=4 * reference.stderr)


def test_an_overloaded_queue_has_figures_up_to_a_horizon():
    queue = jq.Queue(8, jq.Exponential(2), jq.ExponentialJoining(0.1, 0))
    run = jq.simulate(queue, 1, KEY, horizon=500)
    assert run.revenue.value == pytest.approx(8 * np.exp(-0.1))
    assert run.gradient.value == pytest.approx(7.2 * np.exp(-0.1))
    assert_within(run.mean_wait, (4 * np.exp(-0.1) - 1) * 250, slack=1)  # the backlog grows like a fluid


def test_in_closed_hours_the_server_only_works_off_the_backlog():
    queue = jq.Queue(jq.Timetable(5, [0, 2.5], [8, 0]), jq.Exponential(2), JOINING)
    run = jq.simulate(queue, 10, KEY, horizon=2, time=2.7, workload=0.5)
    assert (run.revenue.value, run.utilization.value, run.mean_wait) == (0, 0.25, None)


def test_replay_goes_on_from_where_the_cycle_stands():
    (uniforms, services), time, workload = draws(30, 0.5), 1.7, 0.0
    whole = jq.replay(RUSH, 10, uniforms, services, time=time)
    one = jax.jit(lambda u, s, workload, time: jq.replay(RUSH, 10, u, s, workload, time=time))
    for i in range(30):
        step = one(uniforms[i : i + 1], services[i : i + 1], jnp.full(1, workload), time)
        time, workload = time + float(step.interarrival[0]), float(step.workload[0, 0])
    assert (time - 1.7, workload) == pytest.approx(
        (float(whole.interarrival.sum()), float(whole.workload[-1, 0]))
    )
    assert time > 10  # so it has crossed several periods


@pytest.mark.parametrize("function", [jq.simulate, jq.revenue, jq.check])
@pytest.mark.parametrize("horizon", [0, -1, np.nan, np.inf, "day"])
def test_a_horizon_must_be_a_positive_number(function, horizon):
    with pytest.raises(ValueError, match="horizon must be"):
        function(CONSTANT, 10, KEY, horizon=horizon)


def test_refusals():
    with pytest.raises(ValueError, match="no warm-up"):
        jq.simulate(CONSTANT, 10, KEY, horizon=3, warmup=10)
    for queue in (CONSTANT, RUSH):
        with pytest.raises(ValueError, match="The horizon is as much work as"):
            jq.simulate(queue, 10, KEY, horizon=1e12)
    traced = jax.vmap(lambda end: jq.revenue(CONSTANT, 10, KEY, horizon=end))(jnp.array([0, -1, np.inf, 3]))
    assert np.isnan(traced).tolist() == [True, True, True, False]


def test_the_commands_take_a_horizon(capsys, tmp_path):
    given = ("paper-3", "--horizon", 20, "--workload", 3)
    one = command_json(capsys, "simulate", *given, "--price", 30)
    rows = command_json(capsys, "sweep", *given, "--prices", "20:30:10")["rows"]
    assert (one["horizon"], one["revenue"]) == (20, rows[1]["revenue"])
    assert "up to the horizon 20" in run_command(capsys, "simulate", *given, "--price", 30)[1]
