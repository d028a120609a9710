"""Two real processes on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys

import jax
import pytest
from support import command_json, run_command

import jaxqueue as jq
from jaxqueue._cli import cluster

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="needs signals")]

COMMANDS = [
    ["sweep", "paper-3", "--prices", "28:30:1", "--customers", "500", "--replications", "150"],
    ["learn", "paper-3", "--horizon", "900", "--replications", "150"],
]
ENDLESS = ["simulate", "paper-3", "--price", 29, "--customers", 10**9]
LOST = "Error: Another process was lost, so there is no result."

# The command, with less patience. A shell that runs the tests in the background has them ignore interrupts.
HASTY = """
import signal
from jaxqueue._cli import cluster, main
from jaxqueue._parallel import progress
signal.signal(signal.SIGINT, signal.default_int_handler)
cluster._HEARTBEAT_SECONDS, cluster._JOIN_SECONDS, progress._LOG_SECONDS = 4, {join}, 0.5
main()
"""
JAXQUEUE = ("-m", "jaxqueue")


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def flags(address, process):
    return ["--coordinator", address, "--processes", 2, "--process-id", process]


@pytest.fixture
def python():
    """Starts a Python process, and ends it with the test."""
    started = []

    def start(*arguments, **environment):
        command = [sys.executable, *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        started.append(subprocess.Popen(command, text=True, env=os.environ | environment, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate(timeout=60)


def pair(python, *commands, program=JAXQUEUE):
    address = free_address()
    return [
        python(*program, *flags(address, i), *command, "--json", JAX_NUM_CPU_DEVICES="2")
        for i, command in enumerate(commands)
    ]


def ending(process):
    """Exit status, standard output, and the lines of standard error other than progress.

    The pipes close only when the process and its child have both ended.
    """
    out, err = process.communicate(timeout=200)
    return process.returncode, out, [line for line in err.splitlines() if not line.endswith("%")]


def numbers(result):
    return [leaf for leaf in jax.tree.leaves(result) if not isinstance(leaf, str)]


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command[0])
def test_two_processes_of_two_devices_give_the_result_of_one(command, python, capsys):
    (status, out, err), second = map(ending, pair(python, command, command))
    assert (status, second) == (0, (0, "", [])), err
    assert numbers(json.loads(out)) == pytest.approx(numbers(command_json(capsys, *command)), rel=1e-9)


def test_processes_that_were_asked_different_things_refuse(python):
    for status, out, (line,) in map(ending, pair(python, COMMANDS[0], [*COMMANDS[0], "--seed", 1])):
        assert (status, out) == (2, "")
        assert "asked different things" in line


def test_in_python_optimizers_and_functions_are_part_of_the_request(python):
    code = """
import sys, jax, optax, jaxqueue as jq
me = int(sys.argv[2])
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(sys.argv[1], 2, me, coordinator_bind_address=sys.argv[1])
queue = jq.load_scenario("paper-3").queue
for settings in (
    {"optimizer": optax.adam(0.5 + me)},
    {"step": lambda k: (1 + me) / k},
    {"optimizer": optax.adam(0.5), "window": lambda k: 5 * k},
):
    try:
        run = jq.learn(queue, jax.random.key(0), bounds=(1, 60), iterations=2, replications=2, **settings)
        print("result", run.final_price.mean)
    except ValueError as error:
        print("result", error)
"""
    address = free_address()
    results = []
    for status, out, err in map(ending, [python("-c", code, address, i) for i in range(2)]):
        assert status == 0, err
        results.append([line[7:] for line in out.splitlines() if line.startswith("result ")])
    assert results[0] == results[1]
    optimizers, schedules, price = results[0]
    assert "asked different things" in optimizers
    assert "asked different things" in schedules
    assert 1 < float(price) < 60


@pytest.mark.parametrize(
    ("victim", "number", "status"),
    [(0, signal.SIGTERM, -signal.SIGTERM), (1, signal.SIGINT, 130)],
    ids=["the coordinator is terminated", "the other is interrupted"],
)
def test_a_signal_stops_a_process_and_its_peer_ends_with_one_line(victim, number, status, python):
    processes = pair(python, ENDLESS, ENDLESS, program=("-c", HASTY.format(join=200)))
    assert processes[0].stderr.readline().startswith("Simulating")  # so both are at work
    processes[victim].send_signal(number)
    assert ending(processes[victim]) == (status, "", [])
    assert ending(processes[1 - victim]) == (3, "", [LOST])


def test_a_process_whose_peer_never_comes_gives_up_with_one_line(python):
    status, out, (line,) = ending(python("-c", HASTY.format(join=1), *flags(free_address(), 0), *ENDLESS))
    assert (status, out) == (3, "")
    assert "Not all processes joined" in line


def test_a_port_in_use_is_bad_input(python, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        status, out, err = run_command(capsys, *flags(f"127.0.0.1:{port}", 0), *ENDLESS)
        assert (status, out, err.count("\n")) == (2, "", 1)
        assert f"cannot listen on 127.0.0.1:{port}: Address already in use" in err

        slurm = {"JOB_ID": "1", "STEP_NODELIST": "127.0.0.1", "NTASKS": "2", "PROCID": "0", "LOCALID": "0"}
        environment = {f"SLURM_{name}": value for name, value in slurm.items()}
        environment |= {
            "JAX_COORDINATOR_PORT": str(port),
            "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}",
        }
        status, out, (line,) = ending(python(*JAXQUEUE, "--distributed", *ENDLESS, **environment))
        assert (status, out) == (2, "")
        assert "port is in use" in line


@pytest.mark.parametrize("address", ["node0", "127.0.0.1:0", "127.0.0.1:70000", ":7600"])
def test_a_malformed_coordinator_is_refused(address):
    with pytest.raises(ValueError, match="must be HOST:PORT"):
        cluster.check_coordinator(address, listens=True)


@pytest.mark.filterwarnings("error")
def test_a_name_that_means_loopback_here_is_pointed_out(monkeypatch):
    def resolve(host, port, **_):
        if host not in hosts:
            raise socket.gaierror
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (hosts[host], port))]

    hosts = dict.fromkeys(["node0", "localhost", "127.0.0.1"], "127.0.0.1")
    port = free_address().partition(":")[2]
    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    with pytest.warns(jq.QueueWarning, match="node0 is the loopback address 127.0.0.1"):
        cluster.check_coordinator(f"node0:{port}", listens=True)
    for host in ("localhost", "127.0.0.1"):
        cluster.check_coordinator(f"{host}:{port}", listens=True)
    with pytest.raises(ValueError, match="nod0, which has no address"):
        cluster.check_coordinator(f"nod0:{port}", listens=True)


def test_a_crash_of_another_kind_is_shown_whole():
    status, message = cluster.child_outcome(-signal.SIGSEGV, "trace\n")
    assert status == 3
    assert message.startswith("trace\nError: This process ended with signal 11")
