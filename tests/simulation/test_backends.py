"""Other back ends, other versions of JAX, and what importing the package does."""

import dataclasses
import math
import os
import re

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from reference import QUEUES
from support import KEY, run_python

import jaxqueue as jq
from jaxqueue._numerics import cpu, cpu_trial, host
from jaxqueue._online.engine import driver, loop
from jaxqueue._parallel import lanes
from jaxqueue._simulation.steady import kernel as batches
from jaxqueue._tables import single as tables

PAPER_3 = QUEUES["paper-3"]


class Spy:
    """Stands in for a kernel, and keeps its calls."""

    def __init__(self, monkeypatch, module, name):
        self.function, self.calls = getattr(module, name), []
        monkeypatch.setattr(module, name, self)

    def __call__(self, *arguments, **keywords):
        self.calls.append((arguments, keywords))
        return self.function(*arguments, **keywords)


@pytest.fixture
def as_accelerator(monkeypatch):
    """Turns on the layout for a GPU, with the CPU standing in."""
    return lambda: monkeypatch.setattr(lanes, "CPU", lanes.ACCELERATOR)


def numbers(result):
    return result.to_frame().drop("estimator", "service_level").to_numpy()


@pytest.mark.parametrize("name", ["three-servers", "logit-lognormal"])
def test_kernels_lower_for_accelerators_without_the_cpu_tricks(name, monkeypatch):
    queue, learning = QUEUES[name], Spy(monkeypatch, driver, "_advance")
    simulating = Spy(monkeypatch, batches, "_advance_closed_form" if name == "three-servers" else "_advance")
    jq.simulate(queue, 9.0, KEY, customers=100)
    jq.learn(queue, KEY, bounds=(1, 30), iterations=2)
    (arguments, static), ((*dynamic, setting), _) = simulating.calls[0], learning.calls[0]
    for function, given in (
        (lambda *x: batches.advance(*x, **static), arguments),
        (lambda *x: loop.advance(*x, setting), dynamic),
        (jax.grad(lambda p, q: jq.revenue(q, p, KEY)), (9.0, queue)),
    ):
        leaves, structure = jax.tree.flatten(given)
        flat = jax.jit(lambda *x, f=function, s=structure: jax.tree.leaves(f(*jax.tree.unflatten(s, x))))
        for platform in ("cuda", "tpu"):
            module = jax.export.export(flat, platforms=[platform])(*leaves).mlir_module()
            assert "stablehlo.log" in module
            assert "xla_cpu" not in module
            assert "callback" not in module
            assert not re.search(r"bitcast_convert.*f64", module)


@pytest.mark.slow
@pytest.mark.parametrize(
    "joining", [PAPER_3.joining, "exp(-0.1*p) * (p + 2*v < 40)"], ids=["closed", "table"]
)
def test_on_an_accelerator_prices_and_queues_share_the_lanes(joining, as_accelerator, monkeypatch):
    queues = [dataclasses.replace(PAPER_3, joining=joining, arrival_rate=20 + i % 3) for i in range(11)]
    prices, size = np.linspace(25, 35, 11), {"customers": 500, "warmup": 200}
    one_by_one = jq.sweep(queues, prices, KEY, **size)
    as_accelerator()
    kernel, table = Spy(monkeypatch, batches, "_advance_several"), Spy(monkeypatch, tables, "_table")
    together = jq.sweep(queues, prices, KEY, **size)
    (((_, (workload, _), *_), _),) = kernel.calls
    assert workload.shape == (11, 1, 128)
    assert len(table.calls) == isinstance(joining, str)
    np.testing.assert_allclose(numbers(together), numbers(one_by_one), rtol=1e-8)


def test_on_an_accelerator_learn_fetches_only_what_was_written(as_accelerator, monkeypatch):
    options = {"bounds": (1, 60), "window": 5, "iterations": 6}
    narrow = jq.learn(PAPER_3, KEY, replications=64, **options)
    as_accelerator()
    kernel, fetch = Spy(monkeypatch, driver, "_advance"), Spy(monkeypatch, driver, "_fetch")
    run = jq.learn(PAPER_3, KEY, replications=65_536, **options)
    fetched = sum(leaf.nbytes for leaf in jax.tree.leaves(fetch.calls))
    assert len(kernel.calls) == 1
    assert fetched <= 65_536 * 8 * (5 * 6 + 1) + 100  # five numbers a window, and the first price
    np.testing.assert_allclose(run.prices[:64], narrow.prices, rtol=1e-9)


def test_options_that_xla_rejects_are_left_out(monkeypatch):
    monkeypatch.setitem(host._OPTIONS, "xla_cpu_no_such_option", True)
    accepted = host._accepted_options.__wrapped__()
    assert "xla_cpu_no_such_option" not in accepted
    assert accepted["xla_cpu_prefer_vector_width"] == 512


@pytest.mark.parametrize(
    ("fault", "is_tuned"),
    [
        ("", True),
        ("cpu._tag = lambda *_, **__: os.abort()", False),
        pytest.param("cpu._tag = lambda x, **_: x + 1", False, marks=pytest.mark.slow),
    ],
    ids=["none", "aborts", "is wrong"],
)
def test_a_jax_newer_than_any_tested_is_tried_and_gets_the_same_results(
    fault, is_tuned, tmp_path, monkeypatch
):
    (tmp_path / "sitecustomize.py").write_text(f"import os\nfrom jaxqueue._numerics import cpu\n{fault}")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)  # so in every process
    code = """
import jax, jaxqueue as jq
from jaxqueue._numerics import cpu
jax.config.update("jax_enable_x64", True)
cpu._NEWEST_TESTED = (0, 0)
print(jq.simulate(jq.load_scenario("paper-3").queue, 29.0, jax.random.key(0), customers=500).gradient.value)
print(cpu.takes_tuning())
"""
    gradient, verdict = run_python(code).split()
    assert verdict == str(is_tuned)
    assert math.isclose(float(gradient), jq.simulate(PAPER_3, 29.0, KEY, customers=500).gradient.value)


@pytest.mark.parametrize(("patch", "is_tried"), [(0, False), (1, True)])
def test_a_patch_release_of_jax_is_tried_too(patch, is_tried, monkeypatch):
    *series, tested = cpu._NEWEST_TESTED
    monkeypatch.setattr(jax, "__version_info__", (*series, tested + patch))
    monkeypatch.setattr(cpu, "_passes_trial", lambda: False)
    assert cpu.takes_tuning() != is_tried


def test_the_trial_holds_every_operation_that_a_kernel_may_hold():
    def held(jaxpr):
        inner = [held(x) for equation in jaxpr.eqns for x in jaxprs_in_params(equation.params)]
        return {equation.primitive.name for equation in jaxpr.eqns}.union(*inner)

    traced = jax.make_jaxpr(lambda *x: cpu_trial.sample(cpu.as_kernel, *x))(*cpu_trial.sample_inputs()).jaxpr
    allowed = cpu._KERNEL_OPERATIONS | cpu._LOOP_OPERATIONS
    assert cpu._holds_only(allowed, traced)
    spelled_with_others = {"closed_call", "stop_gradient", "lt_to", "le_to", "one_minus_square", "unstack"}
    assert allowed - held(traced) <= spelled_with_others


@pytest.mark.slow
@pytest.mark.parametrize("joining", ["closed", pytest.param("python", marks=pytest.mark.slow)])
def test_pure_functions_under_shard_map(joining):
    code = f"""
import jax, jax.numpy as jnp, numpy as np, jaxqueue as jq
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
joinings = dict(closed=jq.ExponentialJoining(0.1, 0.2), python=lambda p, v: jnp.exp(-p / 10) * (p + v < 14))
queue = jq.Queue(3, jq.Gamma(2, 2), joinings[{joining!r}], servers=2)
mesh, split = jax.sharding.Mesh(jax.devices(), "d"), jax.sharding.PartitionSpec("d")

@jax.vmap
def both(price, key):
    wait = jq.replay(queue, price, [0.5, 0.2], [3.0, 2.0], workload=1.0).wait[-1]
    return wait, jax.grad(lambda p: jq.revenue(queue, p, key, customers=300))(price)

inputs = jnp.array([9.0, 12.0]), jax.random.split(jax.random.key(0))
sharded = jax.jit(jax.shard_map(both, mesh=mesh, in_specs=split, out_specs=split))(*inputs)
print(np.abs(np.array(sharded) - np.array(jax.jit(both)(*inputs))).max())
"""
    assert float(run_python(code)) < 1e-9


def test_vmap_over_rbg_keys_gives_what_a_loop_gives():
    keys = jax.random.split(jax.random.key(0, impl="rbg"), 3)
    revenue = jax.jit(lambda key: jq.revenue(PAPER_3, 29.0, key, customers=200))
    looped = [float(revenue(key)) for key in keys]
    np.testing.assert_allclose(jax.vmap(revenue)(keys), looped, rtol=1e-12)
    assert len(set(looped)) == 3


def test_importing_changes_no_setting_and_loads_no_heavy_library():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxqueue
[getattr(jaxqueue, name) for name in jaxqueue.__all__ if name != "read_log"]
from jax._src.xla_bridge import backends_are_initialized
assert all(jax.config.values[name] == value for name, value in before.items())
assert not backends_are_initialized()
print(*sorted({"matplotlib", "polars", "typer", "rich", "scipy.optimize", "pandas"} & set(sys.modules)))
"""
    assert run_python(code).strip() == ""
