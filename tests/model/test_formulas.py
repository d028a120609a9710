import contextlib
import dataclasses
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxqueue as jq
from jaxqueue._model.formula import parse


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2*x^2", 19),
        ("-x**2 + 2^-1", -8.5),
        ("2**x**2 / (+x - 1)", 256),
        ("(1 - x)^3", -8),
        ("min(x, 5, 4) + max(-x, abs(-1))", 4),
        ("exp(log(sqrt(x))) * tanh(x)", math.sqrt(3) * math.tanh(3)),
        ("sigmoid(x)\n + normal_cdf(0)", 1 / (1 + math.exp(-3)) + 0.5),
        ("(x < 3) + 2*(x <= 3) + 4*(x > 3) + 8*(x >= 3) - (x > 0)", 9),
        ("where(1 < x < 4, 5, 1/0) + where(x < 2 < 9, 1, 0)", 5),
        ("sqrt(-x) < 1", math.nan),
        ("9^9^9^9", math.inf),
    ],
)
def test_arithmetic(text, value):
    formula = parse(text, key="formula")
    assert [formula({"x": 3.0}), formula.on_host({"x": 3.0})] == pytest.approx([value, value], nan_ok=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "not arithmetic"),
        ("p.real", "not arithmetic"),
        ("p if v else 1", "not arithmetic"),
        ("v == 3", "not arithmetic"),
        ("v < 3 and p < 1", "not arithmetic"),
        ("where(v < 3, 1)", "a condition and two values"),
        ("[p][0]", "not arithmetic"),
        ("True * p", "not arithmetic"),
        ("exp(-0.1p)", "not arithmetic"),
        ("exp", "not arithmetic"),
        ("exp(-p) # * exp(-v)", "not arithmetic"),
        ("", "not arithmetic"),
        ("exp(p, v)", "one argument"),
        ("max(p)", "two or more"),
        ("exp(-price)", "uses 'price'"),
        ("1e999", "too large"),
        ("9" * 400, "too large"),
        ("p+" * 2000 + "v", "shorten it"),
        ("(" * 500 + "p" + ")" * 500, "too deeply"),
        ("-" * 1500 + "p", "too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        jq.FormulaJoining(text)


def test_parameters_must_be_used_and_not_shadow():
    with pytest.raises(ValueError, match=r"parameters\.b does not appear"):
        jq.FormulaJoining("exp(-a*v)", {"a": 1, "b": 2})
    with pytest.raises(ValueError, match=r"parameters\.p is taken"):
        jq.FormulaJoining("exp(-p)", {"p": 1})


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"x1.+-*/^(), e'\0é", "exp(", "min(", "lambda"]), max_size=12).map("".join))
def test_any_text_gives_a_number_or_a_value_error(text):
    with contextlib.suppress(ValueError):
        assert parse(text, key="formula", variables=["x"]).on_host({"x": 2.0}).shape == ()


@pytest.mark.parametrize("family", [jq.ExponentialJoining, jq.PowerJoining])
def test_a_familys_parameter_can_be_replaced(family):
    assert dataclasses.replace(family(0.1, 0.2), theta1=0.3) == family(0.3, 0.2)
