"""`digest` tells different requests apart, and gives the same for the same in any process."""

import functools
import os
import types
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.stats
from support import run_python

import jaxqueue as jq
from jaxqueue._numerics.fingerprint import digest


def learner(**settings):
    return jq.make_learner(jq.ExponentialJoining(0.1, 0.2), bounds=(1, 60), **settings)


def queue(joining):
    return jq.Queue(20, jq.Exponential(2), joining)


def defined(source, **names):
    exec(source, namespace := {"__name__": "script", "jnp": jnp, **names})
    return namespace["f"]


def module(**names):
    vars(settings := types.ModuleType("settings")).update(names)
    return settings


class Decay:
    def __init__(self, rate):
        self.rate = rate

    def __call__(self, k):
        return self.rate / k


class Logit(eqx.Module):
    slope: float = eqx.field(static=True)

    def __call__(self, p, v):
        return jax.nn.sigmoid(-self.slope * p - v)


# Each makes a request from the number 1 or 2.
REQUESTS = {
    "an optimizer's rate": lambda n: learner(optimizer=optax.adam(n)),
    "an optimizer's kind": lambda n: learner(optimizer=(optax.adam, optax.rmsprop)[n - 1](0.5)),
    "an optimizer's schedule": lambda n: learner(optimizer=optax.sgd(optax.cosine_decay_schedule(1, 50 * n))),
    "a link of a chain": lambda n: learner(optimizer=optax.chain(optax.clip(n), optax.adamw(0.5))),
    "injected settings": lambda n: learner(optimizer=optax.inject_hyperparams(optax.sgd)(n)),
    "a formula": lambda n: learner(step=f"{n} / k"),
    "a closure": lambda n: learner(step=lambda k: n / k),
    "a default": lambda n: learner(window=lambda k, n=n: n * k),
    "a constant": lambda n: learner(step=defined(f"f = lambda k: {n} / k")),
    "an operation": lambda n: learner(step=defined(f"f = lambda k: 2 {'*/'[n - 1]} k")),
    "a library's function": lambda n: learner(window=(jnp.sqrt, jnp.log1p)[n - 1]),
    "a global": lambda n: learner(step=defined("f = lambda k: g(k)\ng = lambda k: RATE / k", RATE=n)),
    "a module's value": lambda n: learner(step=defined("f = lambda k: my.RATE / k", my=module(RATE=n))),
    "a namespace": lambda n: learner(step=defined("f = lambda k: a.x / k", a=types.SimpleNamespace(x=n))),
    "recursion and a set": lambda n: defined(
        f"f = lambda k: f(k - {n}) if k in {{'a', 'b', 'c', 'd'}} else 0"
    ),
    "a jitted function": lambda n: learner(step=jax.jit(lambda k: n / k)),
    "a partial": lambda n: learner(step=functools.partial(jnp.divide, n)),
    "an object": lambda n: learner(step=Decay(n)),
    "a method": lambda n: learner(step=Decay(n).__call__),
    "a joining function": lambda n: queue(lambda p, v: jnp.exp(-n * p - v)),
    "a static field": lambda n: queue(Logit(n)),
    "a table in a jitted function": lambda n: queue(
        jax.jit(lambda p, v: jnp.interp(p + v, np.arange(2000.0), np.where(np.arange(2000) == 999, n / 4, 1)))
    ),
    "a frozen law": lambda n: scipy.stats.gamma(n),
    "a data frame": lambda n: defined("f = lambda k: table.a[0] / k", table=pd.DataFrame({"a": [n]})),
    "a shape": lambda n: np.zeros((n, 2 // n)),
    "a key": jax.random.key,
}


def digests():
    return [digest(make(1)) for make in REQUESTS.values()]


@pytest.mark.parametrize("name", REQUESTS)
def test_requests_differ_by(name):
    make = REQUESTS[name]
    assert digest(make(1)) == digest(make(1)) != digest(make(2))


def test_a_functions_name_and_place_do_not_count():
    assert digest(defined("f = lambda k: 1 / k")) == digest(defined("\n\nf = lambda n: 1 / n"))


def test_a_global_that_is_not_read_does_not_count():
    assert len({digest(defined("f = lambda k: jnp.log(k)", log=rank, rank=rank)) for rank in (0, 1)}) == 1


def test_use_does_not_change_a_digest():
    used = learner(step=jax.jit(lambda k: 1 / k), window=Decay(3)), queue(lambda p, v: jnp.exp(-p - v))
    before = digest(used)
    used[0].update(used[0].init(9.0), 0.5, 1.0)
    used[1].joining(1.0, 1.0)
    assert digest(used) == before


def test_another_process_gives_the_same():
    code = f"""
import runpy, jax
jax.config.update("jax_enable_x64", True)
print(*runpy.run_path({__file__!r}, run_name={__name__!r})["digests"]())
"""
    path = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    assert run_python(code, env=os.environ | {"PYTHONHASHSEED": "1", "PYTHONPATH": path}).split() == digests()
