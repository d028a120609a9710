"""The step to which values were rounded."""

import numpy as np
import pytest

from jaxqueue._logs.rounding import lattice_step, usual_time_step

TIMES = np.random.default_rng(0).uniform(0, 3000, 300)


def rounded(step):
    return step * np.round(TIMES / step)


@pytest.mark.parametrize("step", [1, 6, 36, 60])
def test_both_ways_find_a_usual_step(step):
    assert usual_time_step(rounded(step), "seconds") == lattice_step(rounded(step)) == step


def test_both_ways_find_no_step_in_exact_times():
    assert usual_time_step(TIMES, "seconds") == lattice_step(TIMES) == 0


def test_only_the_lattice_finds_an_odd_step_from_an_odd_origin():
    times = rounded(7) + np.pi
    assert (lattice_step(times), usual_time_step(times, "seconds")) == (pytest.approx(7), 0)


def test_only_the_usual_steps_serve_for_two_values():
    times = np.array([120.0, 420.0])
    assert (lattice_step(times), usual_time_step(times, "seconds")) == (0, 60)
