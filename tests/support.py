"""What several test modules share."""

import contextlib
import json
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxqueue._cli import main

KEY = jax.random.key(0)


def assert_within(estimate, truth, sigmas=4, slack=0.0):
    """`slack` is the truth's own uncertainty."""
    assert np.all(np.abs(estimate.value - np.asarray(truth)) <= sigmas * estimate.stderr + slack), (
        f"{estimate} against {truth}"
    )


def draws(customers, mean_service=1.0, seed=0):
    rng = np.random.default_rng(seed)
    return rng.random(customers), rng.exponential(mean_service, customers)


@contextlib.contextmanager
def compilations():
    """Yields a list that gains an entry for each compilation, on any thread."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def run_command(capsys, *arguments):
    """Exit status, standard output and standard error of the command, run in this process."""
    with pytest.raises(SystemExit) as exit:
        main([str(argument) for argument in arguments])
    return exit.value.code or 0, *capsys.readouterr()


def command_json(capsys, *arguments):
    status, out, err = run_command(capsys, *arguments, "--json")
    assert status == 0, err
    return json.loads(out)


def run_python(code, **options):
    """Standard output of a fresh interpreter."""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=300, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
