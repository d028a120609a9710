"""Other back ends, several devices and several processes."""

import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from reference import QUEUES
from support import KEY, command_json, run_python

import jaxqueue as jq
from jaxqueue._pricing import online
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


COMMANDS = [
    ["sweep", "paper-3", "--prices", "28:30:1", "--customers", "500", "--replications", "150"],
    ["learn", "paper-3", "--horizon", "900", "--replications", "150"],
]


def launch(*arguments, **environment):
    command = [sys.executable, "-m", "jaxqueue", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, text=True, env=os.environ | environment, **pipes)


@pytest.fixture
def cluster():
    """Starts two real processes on loopback, each with its own arguments."""
    processes = []

    def start(*commands):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        for i, command in enumerate(commands):
            flags = ["--coordinator", address, "--processes", 2, "--process-id", i]
            processes.append(launch(*flags, *command, "--json", JAX_NUM_CPU_DEVICES="2"))
        return processes

    yield start
    for process in processes:
        process.kill()
        process.communicate()


def numbers(result):
    return [leaf for leaf in jax.tree.leaves(result) if not isinstance(leaf, str)]


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command[0])
def test_two_processes_of_two_devices_give_the_result_of_one(command, cluster, capsys):
    first, second = cluster(command, command)
    (out, err), (silence, _) = first.communicate(timeout=200), second.communicate(timeout=200)
    assert (first.returncode, second.returncode, silence) == (0, 0, ""), err
    assert numbers(json.loads(out)) == pytest.approx(numbers(command_json(capsys, *command)), rel=1e-9)


def test_processes_that_were_asked_different_things_refuse(cluster):
    for process in cluster(COMMANDS[0], [*COMMANDS[0], "--seed", 1]):
        out, err = process.communicate(timeout=200)
        assert (process.returncode, out) == (2, "")
        assert "asked different things" in err


def test_when_a_process_dies_the_other_ends_with_an_error(cluster):
    command = ["simulate", "paper-3", "--price", 29, "--customers", 10**9]
    survivor, victim = cluster(command, command)
    for line in survivor.stderr:  # its first report of progress: both are at work
        if line.startswith("Simulating"):
            break
    assert victim.poll() is None
    victim.kill()
    out, _ = survivor.communicate(timeout=120)
    assert survivor.returncode != 0
    assert out == ""
