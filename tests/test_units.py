"""Units of time, as a cycle implies them and as they are printed."""

import pytest

import jaxqueue as jq
from jaxqueue._units import unit_of_cycle, with_error


@pytest.mark.parametrize(
    ("length", "unit"),
    [(7, "days"), (24, "hours"), (168, "hours"), (1440, "minutes"), (604_800, "seconds"), (100, None)],
)
def test_the_unit_that_a_cycle_implies(length, unit):
    assert unit_of_cycle(length) == unit


@pytest.mark.parametrize(
    ("value", "error", "text"), [(12.6137, 0.934, "12.61 ± 0.93"), (3.14159e-12, 2e-13, "3.142e-12 ± 2e-13")]
)
def test_an_estimate_is_printed_to_two_digits_of_its_error(value, error, text):
    assert with_error(jq.Estimate(value, error)) == text
