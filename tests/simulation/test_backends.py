"""Other back ends, and what importing the package does."""

import jax
import numpy as np
import pytest
from jaxqueue._pricing import online
from reference import QUEUES
from support import KEY, run_python

import jaxqueue as jq
from jaxqueue._simulation import batches
from jaxqueue._simulation.scan import Span

WORDS, LANES = np.zeros(2, np.uint32), np.arange(64, dtype=np.uint32)


def kernels(name):
    queue, price = QUEUES[name], np.float64(9)
    state = (np.zeros((queue.servers, 64)),) * 2
    span = Span(*np.array([0, 1, 0, 256], np.int32))
    yield (
        lambda *a: batches.advance(*a, conditional=queue.servers == 1),
        (queue, price, WORDS, LANES, state, span),
    )
    yield jax.grad(lambda p, q: jq.revenue(q, p, KEY)), (price, queue)
    learner = jq.make_learner(queue.joining, bounds=(1, 60), servers=queue.servers)
    first = jax.eval_shape(online.first_run, learner, price, price)
    loop = online.Loop(jax.tree.map(lambda x: np.zeros((64, *x.shape), x.dtype), first), *WORDS)
    yield online.advance, (queue, learner, WORDS, LANES, loop, WORDS[0])


@pytest.mark.parametrize("name", ["paper-4", "three-servers", "logit-lognormal"])
def test_kernels_lower_for_accelerators_without_the_cpu_tricks(name):
    for function, arguments in kernels(name):
        leaves, structure = jax.tree.flatten(arguments)
        flat = jax.jit(lambda *x, f=function, s=structure: jax.tree.leaves(f(*jax.tree.unflatten(s, x))))
        for platform in ("cuda", "tpu"):
            module = jax.export.export(flat, platforms=[platform])(*leaves).mlir_module()
            assert "stablehlo.log" in module
            assert "xla_cpu" not in module
            assert "callback" not in module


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
