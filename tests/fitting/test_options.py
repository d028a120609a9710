"""Options that cannot be used are refused, with the mend."""

import pytest
from fitting.shops import STEADY
from fitting.thinning import GOOD

import jaxqueue as jq


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"joining": "exponentail"}, "Did you mean 'exponential'"),
        ({"joining": "arrival_rate * exp(-p)"}, "Leave it out"),
        ({"joining": "max(0, 1 - p/a - v/b)", "fix": {"a": 3}}, "a chance above 0"),
        ({"fix": {"theta3": 1}}, "must be one of arrival_rate, theta1, theta2"),
        ({"fix": {"theta1": -1}}, "at least 0"),
        ({"guess": [1, 2]}, "must map names to numbers"),
        ({"servers": 0}, "--servers must be"),
        ({"price": 3}, "without prices"),
        ({"bounds": (5, 1)}, "larger max"),
        ({"closed_after": 0}, "above 0"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        jq.fit(GOOD, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cycle": "dya"}, "Did you mean 'day'"),
        ({"cycle": 24}, "Give it in seconds"),
        ({"cycle": "none", "periods": "8:00"}, "has no periods"),
        ({"periods": "8,11"}, "unless they have a colon"),
        ({"periods": "8:00,25:00"}, "must be times of day"),
        ({"periods": "8:00,8:00"}, "same time twice"),
        ({"periods": []}, "is empty"),
        ({"cycle": "day", "periods": "Mon 8:00"}, "Give --cycle week"),
        ({"fix": {"arrival_rate": "15/fortnight"}}, "a rate such as 15/hour"),
        ({"seed": -1}, "--seed must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jq.fit(STEADY.log(0), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"joining": jq.ExponentialJoining(1, 1)}, "a formula in quotes"),
        ({"joining": "exp(-p) * (v < patience)"}, "Give --fix patience=VALUE"),
        ({"joining": "exp(-p * (a+b+c+d+f+g+h+i+j+k+l+m+n))"}, "at most 12"),
        ({"fix": {"arrival_rate": "15/hour"}}, "the log's times state none"),
        ({"cycle": "day"}, "the length of a day is unknown"),
        ({"cycle": 168, "periods": "Mon 8:00"}, "as in 'day 1 8:00"),
        ({"cycle": 1000, "periods": range(900)}, "may make at most"),
    ],
)
def test_options_that_the_log_or_the_model_rules_out(options, message):
    with pytest.raises(ValueError, match=message):
        jq.fit(GOOD, **options)
