"""Nothing heavy is imported before it is needed."""

import inspect

import pytest
import typer
from support import run_python

import jaxqueue as jq
from jaxqueue._cli import app

COMMANDS = typer.main.get_command(app).commands


def test_help_and_the_version_import_no_numerical_library():
    code = f"""
import sys
from jaxqueue._cli import main
for arguments in [["--help"], ["--version"], *([name, "--help"] for name in {list(COMMANDS)})]:
    try:
        main(arguments)
    except SystemExit as exit:
        assert not exit.code
    assert not {{"jax", "numpy"}} & set(sys.modules), arguments
"""
    out = run_python(code)
    assert out.count("Usage:") == 1 + len(COMMANDS)


def test_names_are_listed_before_they_are_loaded_and_all_load():
    code = """
import sys, jaxqueue
assert set(jaxqueue.__all__) <= set(dir(jaxqueue)) and "jax" not in sys.modules
from jaxqueue import *
print(*(globals()[name].__name__ for name in jaxqueue.__all__))
"""
    assert run_python(code).split() == jq.__all__


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="no attribute 'lern'"):
        _ = jq.lern


@pytest.mark.parametrize("name", ["learn", "simulate", "sweep", "check"])
def test_commands_have_the_default_sizes_of_their_functions(name):
    keywords = inspect.signature(getattr(jq, name)).parameters
    sizes = {p.name: p.default for p in COMMANDS[name].params if p.name in ("customers", "replications")}
    assert sizes
    assert sizes == {size: keywords[size].default for size in sizes}
