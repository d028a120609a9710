"""Nothing heavy is imported before it is needed."""

import compileall
import inspect
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from support import run_command, run_python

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


def test_a_zip_of_compiled_files_runs(tmp_path):
    package = shutil.copytree(Path(jq.__file__).parent, tmp_path / "files" / "jaxqueue")
    compileall.compile_dir(package, quiet=1, legacy=True)
    for source in package.rglob("*.py"):
        source.unlink()
    archive = shutil.make_archive(tmp_path / "installed", "zip", package.parent)
    code = f"""
import sys
sys.path.insert(0, {archive!r})
import jaxqueue as jq
print(jq.__file__, jq.__version__, jq.load_scenario("paper-3").queue.service.mean)
"""
    assert run_python(code).split() == [f"{archive}/jaxqueue/__init__.pyc", jq.__version__, "1.5"]


@pytest.mark.parametrize("command", ["--help", "--version", "solve paper-3 --price 20 --out results"])
def test_a_closed_pipe_is_no_failed_check_and_loses_no_file(command, tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    arguments = [sys.executable, "-m", "jaxqueue", *command.split()]
    done = subprocess.run(arguments, stdout=writing, stderr=subprocess.PIPE, cwd=tmp_path, text=True)
    os.close(writing)
    assert (done.returncode, "Error" in done.stderr) == (141, False)
    assert (tmp_path / "results" / "solve.json").exists() == ("--out" in command)


@pytest.mark.parametrize(
    ("line", "mend"),
    [
        ("", "give one price with --price"),
        ("servers = inf", "give so many that one is always free"),
        ("servers = { cycle = 24, starts = [0, 8], values = [1, 3] }", "make each shift a queue of its own"),
    ],
)
def test_a_first_scenario_that_cannot_be_solved_names_the_mend(line, mend, tmp_path, capsys):
    text = f'arrival_rate = 1\n{line}\n[service]\nfamily = "exponential"\nrate = 2\n[joining]\nformula = "1"'
    (tmp_path / "first.toml").write_text(text)
    status, _, error = run_command(capsys, "solve", tmp_path / "first.toml")
    assert (status, mend in error) == (2, True), error
