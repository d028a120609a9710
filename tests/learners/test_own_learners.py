"""Learners written outside the package, studies of learners, and optax's optimizers."""

import dataclasses
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import OPTIMA, QUEUES
from support import KEY, assert_within, compilations, run_python

import jaxqueue as jq
from jaxqueue._estimate import mean_of

PAPER_3, BOUNDS = QUEUES["paper-3"], (1, 60)


class Paper(jq.Learner):
    """The paper's algorithm, as a user would write it."""

    restarts_derivative = True

    def begin(self, price, key):
        return price, 1

    def limits(self, price, k):
        return jq.Limits(time=50 * jnp.log(k + 1))

    def decide(self, price, k, window):
        return price + 20 / k**0.75 * window.gradient, k + 1


class Alternating(jq.Learner):
    """Knows nothing of H, changes the price on the clock, and counts the time at which a server was free."""

    period: float

    def __init__(self, period):
        self.period = period

    def begin(self, price, key):
        return price, {"key": key, "idle": 0.0, "time": 0.0}

    def limits(self, price, memory):
        return jq.Limits(time=self.period, customers=0)

    def tally(self, memory, event):
        return jnp.maximum(event.elapsed - event.quoted, 0)

    def decide(self, price, memory, window):
        return 60 - price, memory | {
            "idle": memory["idle"] + window.tally,
            "time": memory["time"] + window.time,
        }

    def best_price(self, price, memory):
        return 1 + memory["idle"] / memory["time"]


def test_the_papers_algorithm_on_the_public_contract_is_the_built_in_one():
    options = {"bounds": BOUNDS, "start": 10, "iterations": 30}
    ours, theirs = (
        jq.learn(PAPER_3, KEY, method=m, **options) for m in ("paper", Paper(joining=PAPER_3.joining))
    )
    assert theirs.method == "Paper"
    np.testing.assert_allclose(theirs.prices, ours.prices, rtol=1e-10)
    assert theirs.regret.value == pytest.approx(ours.regret.value)


def test_a_learner_may_be_wrong_about_the_customers():
    """The queue keeps its own H, and the learner's gradient comes from the one that it believes in."""
    believed = Paper(joining=jq.ExponentialJoining(0.15, 0.2))
    run = jq.learn(PAPER_3, KEY, bounds=BOUNDS, start=29, method=believed, iterations=100)
    assert run.final_price.mean < 28
    rates = run.customers[:, -1] / np.diff(run.times)[:, -1]
    assert_within(mean_of(rates), jq.solve(PAPER_3, run.final_price.mean).throughput, slack=0.005)


def test_a_learner_without_h_has_windows_on_the_clock_a_tally_and_a_log(tmp_path):
    run = jq.learn(PAPER_3, KEY, bounds=BOUNDS, start=25, method=Alternating(2000.0), horizon=8000)
    exact = [jq.solve(PAPER_3, price) for price in (25.0, 35.0)]
    assert run.gradients is None
    np.testing.assert_allclose(run.times, np.broadcast_to(2000.0 * np.arange(5), (128, 5)))
    np.testing.assert_array_equal(run.prices[0], [25, 35, 25, 35, 25])
    assert run.regret.value == pytest.approx(
        4000 * sum(OPTIMA["paper-3"][1] - x.profit for x in exact), rel=1e-4
    )
    assert_within(mean_of(run.final_prices - 1), 1 - np.mean([x.utilization for x in exact]), slack=1e-3)

    run.save_log(tmp_path / "log.csv", replication=3)
    log, learner = jq.read_log(tmp_path / "log.csv"), Alternating(2000.0)
    state = learner.init(25.0)
    for gap, service, price in zip(np.diff(log.arrival, prepend=0), log.service, log.price, strict=True):
        if gap >= state.timeout:
            state, gap = learner.update(state, state.timeout), gap - float(state.timeout)
        assert state.price == price
        state = learner.update(state, gap, service)
    state = learner.update(state, state.timeout)
    assert float(learner.best_price(state.price, state.memory)) == pytest.approx(run.final_prices[3])


class Hosted(Alternating):
    def tally(self, memory, event):  # a sort, which the tuned kernel cannot hold
        return jnp.sort(jnp.stack([event.wait, event.service]))[1]

    def on_host(self, price, memory, window):
        assert isinstance(window.tally, np.floating | np.ndarray)
        return memory | {"idle": float(np.median([0, window.customers, 10**6])) - window.tally, "time": -1.0}


def test_any_code_may_run_for_each_customer_and_on_the_host():
    run = jq.learn(PAPER_3, KEY, bounds=(1, 59), start=25, method=Hosted(21.0), iterations=3, replications=9)
    np.testing.assert_allclose(run.final_prices, 1 + run.customers[:, -1] / 20)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"decide": lambda self, price, k, window: price}, "must return a pair"),
        ({"decide": lambda self, price, k, window: (price, k + 0.5)}, "memory like that of begin"),
        ({"decide": lambda self, price, k, window: (price * jnp.nan, k)}, "became NaN after window 1"),
        ({"limits": lambda self, price, k: 5.0}, "must return jaxqueue.Limits"),
        ({"limits": lambda self, price, k: jq.Limits(time=jnp.nan)}, "NaN or negative"),
    ],
)
def test_a_broken_contract_is_named(methods, message):
    learner = type("Broken", (Paper,), methods)(joining=PAPER_3.joining)
    with pytest.raises(ValueError, match=message):
        jq.learn(PAPER_3, KEY, bounds=BOUNDS, method=learner, iterations=2, replications=1)


def test_other_mistakes_with_a_learner():
    with pytest.raises(ValueError, match="not its class"):
        jq.learn(PAPER_3, KEY, bounds=BOUNDS, method=Paper)
    with pytest.raises(ValueError, match="brings its own settings"):
        jq.learn(PAPER_3, KEY, bounds=BOUNDS, method=Alternating(1.0), step=3)
    with pytest.raises(ValueError, match=r"Alternating\.period is not a number"):
        Alternating("an hour")


def test_new_constants_compile_nothing_and_a_grid_of_them_is_one_call():
    options = {"bounds": BOUNDS, "iterations": 20, "replications": 20}
    alone = jq.learn(PAPER_3, KEY, start=40, step="7 / k**0.6", window="30 * log(k + 2)", **options)
    with compilations() as seen:
        grid = jq.study(
            PAPER_3,
            KEY,
            start=[10, 40],
            step=["20 / k**0.75", "7 / k**0.6"],
            window="30 * log(k + 2)",
            **options,
        )
    assert not seen
    assert grid.settings[3] == {"start": 40, "step": "7 / k**0.6"}
    np.testing.assert_allclose(grid.rows[3].prices, alone.prices, rtol=1e-12)
    frame = grid.to_frame()
    assert frame["start"].to_list() == [10, 10, 40, 40]
    assert frame["regret"].arg_min() == grid.best


def test_a_study_of_several_kinds_of_learner():
    methods = ["adaptive", Alternating(100.0), Alternating(250.0)]
    grid = jq.study(PAPER_3, KEY, bounds=BOUNDS, start=25, method=methods, horizon=500)
    assert [row.prices.shape[1] for row in grid.rows[1:]] == [6, 3]
    assert grid.to_frame()["period"].to_list() == [None, 100, 250]
    assert len(grid.plot().axes[1].lines) == 3


def test_a_schedule_is_not_remembered_when_its_globals_change():
    knobs = {"step": 1.0}

    def moved(step=lambda k: knobs["step"]):
        learner = jq.make_learner(PAPER_3.joining, bounds=BOUNDS, step=step, window=1)
        return float(learner.update(learner.init(5.0), 2.0, 1.0).price) - 5

    first = moved()
    knobs["step"] = 2.0
    assert (first, moved()) == pytest.approx((0.25, 0.5))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_learners_path_can_be_differentiated():
    uniforms, services = np.random.default_rng(0).random((2, 300))

    @jax.jit
    def final_price(gain):
        learner = jq.make_learner(PAPER_3.joining, bounds=BOUNDS, step=lambda k: gain / k, window=20)

        def serve(carry, draw):
            state, workload = carry
            path = jq.replay(PAPER_3, state.price, *(x[None] for x in draw), workload)
            return (learner.update(state, path.interarrival[0], draw[1]), path.workload[0]), None

        return jax.lax.scan(serve, (learner.init(25.0), jnp.zeros(1)), (uniforms, 3 * services))[0][0].price

    truth = (final_price(5 + 1e-6) - final_price(5 - 1e-6)) / 2e-6
    assert abs(truth) > 0.01
    assert float(jax.grad(final_price)(5.0)) == pytest.approx(float(truth), rel=1e-5)


def optimizers():
    """Every optimizer that optax has a name for, and its wrappers."""
    aliases = {
        name: make
        for name, make in vars(optax).items()
        if getattr(make, "__module__", "") == "optax._src.alias"
        and "learning_rate" in str(inspect.signature(make))
    }
    special = {
        "noisy_sgd": lambda: optax.noisy_sgd(0.1, key=0),
        "polyak_sgd": lambda: optax.polyak_sgd(f_min=-30.0),
        "polyak_sgd with no f_min": optax.polyak_sgd,
        "lbfgs": optax.lbfgs,
        "MultiSteps": lambda: optax.MultiSteps(optax.adam(0.1), 2),
        "lookahead": lambda: optax.lookahead(optax.sgd(0.1), 2, 0.5),
        "apply_if_finite": lambda: optax.apply_if_finite(optax.adam(0.1), 3),
        "inject_hyperparams": lambda: optax.inject_hyperparams(optax.adam)(0.1),
    }
    return {name: lambda make=make: make(0.1) for name, make in aliases.items()} | special


REFUSED = {"lbfgs": "lbfgs", "lookahead": "lookahead", "polyak_sgd with no f_min": "polyak_sgd"}


@pytest.mark.parametrize("name", optimizers())
def test_each_optimizer_climbs_or_is_refused_by_name(name):
    """Customers who come 2 apart and need no service make the gradient (1 - 0.1·p) / 2, so 5 is too low."""
    options = {"bounds": BOUNDS, "window": 1, "optimizer": optimizers()[name]()}
    if name in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[name]):
            jq.make_learner(PAPER_3.joining, **options)
        return
    learner = jq.make_learner(PAPER_3.joining, **options)
    state = learner.begin(jnp.array(5.0), KEY)
    window = jq.Window(2.0, 1, 5.0, 0.0, 0.0, jnp.array(2.5), jnp.array(0.25), None, None, False)
    price, _ = jax.lax.fori_loop(0, 4, lambda _, state: learner.decide(*state, window), state)
    assert price > 5


@pytest.mark.parametrize("name", ["noisy_sgd", "MultiSteps"])
def test_optimizers_with_keys_and_counters_run_in_batches(name):
    optimizer = {
        "noisy_sgd": optax.noisy_sgd(1.0, eta=1.0, key=0),
        "MultiSteps": optax.MultiSteps(optax.sgd(5.0), 2),
    }
    run = jq.learn(PAPER_3, KEY, bounds=BOUNDS, start=27, optimizer=optimizer[name], iterations=100)
    assert run.final_price.mean == pytest.approx(OPTIMA["paper-3"][0], abs=0.5)
    if name == "noisy_sgd":  # each replication has noise of its own, of variance eta
        assert np.std(run.prices[:, 1] - 27 - run.gradients[:, 0]) == pytest.approx(
            1, abs=4 / np.sqrt(2 * 128)
        )


@pytest.mark.slow
def test_a_separable_function_is_learned_as_its_closed_form_is():
    options = {"bounds": BOUNDS, "start": 10, "method": "paper", "iterations": 20}
    closed = jq.learn(PAPER_3, KEY, **options)
    for formula in ("exp(-0.1*p - 0.2*v)", "exp(-0.1*p - 0.2*v + 0*p*v)"):  # a curve; a surface
        run = jq.learn(dataclasses.replace(PAPER_3, joining=formula), KEY, **options)
        np.testing.assert_allclose(run.prices, closed.prices, rtol=1e-6)


LINEAR_ALGEBRA = """
import os
os.environ["JAXQUEUE_THREADS"] = "8"
import jax, jax.numpy as jnp, jaxqueue as jq
jax.config.update("jax_enable_x64", True)

class Regression(jq.Learner):
    def begin(self, price, key):
        return price, jnp.broadcast_to(jnp.eye(40), {shape})

    def limits(self, price, memory):
        return jq.Limits(customers=2)

    def tally(self, memory, event):
        return jnp.linalg.det(memory).mean() * event.joined

    def decide(self, price, memory, window):
        return price + jnp.linalg.inv(memory)[..., 0, 0].mean() * window.tally / 20, memory

queue = jq.load_scenario("paper-3").queue
options = dict(bounds=(1, 60), start=25, iterations={iterations}, replications=256)
print(jq.learn(queue, jax.random.key(0), method=Regression(), **options).final_price.mean)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "iterations"), [((40, 40), 40), ((16, 40, 40), 3)], ids=["one", "a batch"])
def test_linear_algebra_in_a_learner_does_not_deadlock(shape, iterations):
    printed = run_python(LINEAR_ALGEBRA.format(shape=shape, iterations=iterations))
    assert float(printed) == pytest.approx(25 + iterations / 10)


class Climber(jq.Learner):
    step: float = 1.0

    def limits(self, price, memory):
        return jq.Limits(customers=20)

    def decide(self, price, memory, window):
        return price + self.step * jnp.sign(window.gradient), memory


def test_a_gradient_without_a_joining_function_names_the_mend():
    mend = r"write Climber\(\.\.\., joining=queue\.joining\)"
    with pytest.raises(ValueError, match=mend):
        jq.learn(QUEUES["paper-3"], KEY, bounds=(1, 60), method=Climber(), iterations=2)
    with pytest.raises(ValueError, match=mend):
        Climber().update(Climber().init(5.0), 1.0, 1.0)


def test_a_study_labels_its_rows_by_what_tells_them_apart_and_its_legend_fits():
    queue = QUEUES["paper-3"]
    methods = ["adaptive", *(Climber(step, joining=queue.joining) for step in (0.5, 1 / 3))]
    grid = jq.study(queue, KEY, bounds=(1, 60), start=[28, 30], method=methods, iterations=3, replications=1)
    figure = grid.plot()
    figure.draw_without_rendering()
    (legend,) = figure.legends
    assert [text.get_text() for text in legend.get_texts()[:2]] == [
        "start=28, method=adaptive",
        "start=28, method=Climber, step=0.5",
    ]
    assert all(figure.bbox.contains(*corner) for corner in legend.get_window_extent().corners())
    assert not [name for name in grid.to_frame().columns if name.startswith(("bounds", "joining"))]
