import codecs
import contextlib

import jax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import LEARNING, QUEUES

import jaxqueue as jq

# Format 1 with every key. Users have such files: this text must load, and mean the same, for ever.
FULL = """\
format = 1
arrival_rate = 20  # café customers
servers = 2

[service]
family = "gamma"
shape = 0.5
rate = 0.25

[joining]
formula = "sigmoid(a - b*p - v)"
parameters = { a = 4, b = 0.4 }

[price]
min = 1
max = 60
start = [10, 12]
waits = [0, 1]

[costs]
holding = 1
server = 3

[learning]
method = "paper"
iterations = 7
step = "2 / k"
window = 50
"""


def load(tmp_path, contents):
    path = tmp_path / "scenario.toml"
    path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return jq.load_scenario(path)


def test_every_key(tmp_path):
    scenario = load(tmp_path, FULL)
    joining = jq.FormulaJoining("sigmoid(a - b*p - v)", {"a": 4, "b": 0.4})
    assert scenario.queue == jq.Queue(
        20, jq.Gamma(0.5, 0.25), joining, servers=2, holding_cost=1, server_cost=3
    )
    assert (scenario.bounds, scenario.waits, scenario.start.prices.tolist()) == ((1, 60), (0, 1), [10, 12])
    assert scenario.learning == {"method": "paper", "iterations": 7, "step": "2 / k", "window": 50}
    scenario.save(tmp_path / "again.toml")
    assert jq.load_scenario(tmp_path / "again.toml").table == scenario.table


@pytest.mark.parametrize("name", LEARNING)
def test_bundled_examples(name):
    scenario = jq.load_scenario(name)
    assert jax.tree.structure(scenario.queue) == jax.tree.structure(QUEUES[name])
    assert jax.tree.leaves(scenario.queue) == jax.tree.leaves(QUEUES[name])


@pytest.mark.parametrize(
    ("keys", "mean"),
    [
        ({"family": "exponential", "mean": 2}, 2),
        ({"family": "gamma", "mean": 2, "sd": 1}, 2),
        ({"family": "lognormal", "mean": 2, "sd": 1}, 2),
        ({"family": "weibull", "shape": 0.5, "scale": 2}, 4),
        ({"family": "pareto", "shape": 3, "scale": 2}, 3),
        ({"family": "uniform", "low": 1, "high": 2}, 1.5),
        ({"family": "deterministic", "value": 2}, 2),
        ({"family": "empirical", "samples": [1, 2.5]}, 1.75),
    ],
)
def test_service_families_and_defaults(keys, mean):
    table = {
        "arrival_rate": 1,
        "service": keys,
        "joining": {"formula": "exp(-v)"},
        "price": {"min": 2, "max": 4},
    }
    scenario = jq.load_scenario(table)
    assert (scenario.queue.service.mean, scenario.start, scenario.learning) == (pytest.approx(mean), 3, {})


@pytest.mark.parametrize(
    "contents",
    [
        codecs.BOM_UTF8 + FULL.encode(),
        FULL.encode("utf-16"),
        FULL.encode("utf-16-be"),
        FULL.replace("\n", "\r\n").encode("utf-16"),
        FULL.replace("\n", "\r\n").encode("cp1252"),
    ],
    ids=["mark", "utf-16", "unmarked utf-16", "notepad", "windows"],
)
def test_files_as_editors_save_them(contents, tmp_path):
    assert load(tmp_path, contents).table == load(tmp_path, FULL).table


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "arrival_rate",
            "arival_rate",
            "Unknown key 'arival_rate' at the top level. Did you mean 'arrival_rate'",
        ),
        ("[costs]", "[cost]", "Did you mean 'costs'"),
        ("shape", "shap", r"'shap' in \[service\]. Did you mean 'shape'"),
        ("holding = 1", "servers = 1", "Move it above the first"),
        ("servers = 2", "holding = 2", r"Move it under \[costs\]"),
        ("arrival_rate = 20", "", "arrival_rate is missing"),
        ("arrival_rate = 20", "arrival_rate = -20", "arrival_rate must be above 0"),
        ("arrival_rate = 20", "arrival_rate = nan", "arrival_rate must be finite"),
        ("arrival_rate = 20", 'arrival_rate = "20"', "arrival_rate must be a number or a table, not text"),
        ("servers = 2", "servers = 2.5", "servers must be a whole number"),
        ("rate = 0.25", "rate = -1", r"\[service\] rate must be above 0"),
        ("rate = 0.25", "rate = true", r"\[service\] rate must be a number"),
        ("rate = 0.25", "rate = 0,25", "not valid TOML.*line 8"),
        ("rate = 0.25", "rate = 1e-320", "mean service time"),
        ('"gamma"', '"gama"', "Did you mean 'gamma'"),
        ('"gamma"\nshape = 0.5\nrate', '"pareto"\nshape = 0.5\nscale', "mean service time is infinite"),
        ('"gamma"\nshape = 0.5\nrate', '"weibull"\nscale', "needs shape"),
        ("[joining]", '[joining]\nfamily = "power"', "or else a formula"),
        ("a = 4, ", "", "uses 'a'"),
        ("max = 60", "", "price.max is missing"),
        ("max = 60", "max = 0.5", "larger max"),
        ("[10, 12]", "99", r"\[price\] start must lie between"),
        ("[10, 12]", "[12, 10]", "never fall"),
        ("holding = 1", "holding = -1", r"\[costs\] holding must be at least 0"),
        ('"2 / k"', '"2 / n"', r"\[learning\] step uses 'n'"),
        ("iterations = 7", "iterations = 0", "iterations must be"),
        ("format = 1", "format = 2", "Upgrade"),
        ("format = 1", "x = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_name_the_key_and_the_mend(old, new, message, tmp_path):
    assert old in FULL
    with pytest.raises(ValueError, match=f"scenario.toml: .*{message}"):
        load(tmp_path, FULL.replace(old, new))


def test_missing_files(tmp_path):
    with pytest.raises(ValueError, match="Did you mean 'paper-"):
        jq.load_scenario("paper1")
    with pytest.raises(ValueError, match="Give a TOML file"):
        jq.load_scenario(tmp_path)


VALUES = [
    "0",
    "-1",
    "1e308",
    "9" * 30,
    "inf",
    '""',
    '"x"',
    "[]",
    "[[1]]",
    '[1, "a"]',
    "{}",
    "{ a = [] }",
    "2020-01-01",
]


@settings(max_examples=300)
@given(st.sampled_from([line for line in FULL.splitlines() if "=" in line]), st.sampled_from(VALUES))
def test_any_value_gives_a_scenario_or_a_value_error(tmp_path_factory, line, value):
    with contextlib.suppress(ValueError):
        scenario = load(tmp_path_factory.getbasetemp(), FULL.replace(line, f"{line.split('=')[0]}= {value}"))
        assert 0 < scenario.queue.service.mean < float("inf")
