"""The commands' compilation cache on disk."""

import errno
import functools
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from support import command_json

from jaxqueue._cli import cache, programs
from jaxqueue._model.formula import parse
from jaxqueue._numerics.host import host_jit

SIMULATE = ["simulate", "paper-3", "--price", "29", "--customers", "500", "--json"]

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXQUEUE_NO_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jaxqueue"


def entries(root):
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in root.rglob("*-cache")}


def compile_something(wanted=True):
    with cache.compilation_cache(wanted):
        assert float(jax.jit(lambda x: 3 * x + 1)(np.float64(2))) == 7


def test_a_second_command_compiles_nothing_and_prints_the_same(root):
    def run():
        command = [sys.executable, "-m", "jaxqueue", *SIMULATE]
        return subprocess.run(command, capture_output=True, text=True, check=True)

    first, kept = run(), entries(root)
    second = run()  # whatever it compiled would be a new entry
    assert kept
    assert (second.stdout, first.stderr, second.stderr, entries(root)) == (first.stdout, "", "", kept)


TRACES = []


def apply(x, formula):
    TRACES.append(formula)
    return formula({"x": x})


def in_a_new_command(x, formula, function=apply):
    """The result, and whether it was traced."""
    TRACES.clear()
    anew = functools.wraps(function)(lambda *given, **named: function(*given, **named))  # unknown to `jit`
    with cache.compilation_cache(True):
        return np.asarray(host_jit(anew, "formula")(x, formula)).tolist(), bool(TRACES)


DOUBLE, SQUARE = (parse(text, key="formula") for text in ("2*x", "x**2"))


def test_a_program_is_found_by_all_but_its_numbers(root, tmp_path, monkeypatch):
    assert in_a_new_command(3.0, DOUBLE) == (6, True)
    assert in_a_new_command(4.0, DOUBLE) == (8, False)
    assert in_a_new_command(4.0, SQUARE) == (16, True)
    assert in_a_new_command(np.ones(2), DOUBLE) == ([2, 2], True)
    assert in_a_new_command(np.float32(4), DOUBLE) == (8, True)
    with jax.numpy_rank_promotion("warn"):
        assert in_a_new_command(4.0, DOUBLE) == (8, True)
    with monkeypatch.context() as patch:
        patch.setattr(jax, "__version__", "another")
        assert in_a_new_command(4.0, DOUBLE) == (8, True)
    monkeypatch.setattr(programs, "_SOURCE", tmp_path)
    for source, is_new in (("a", True), ("b", True), ("a", False)):
        (tmp_path / "step.py").write_text(source)
        assert in_a_new_command(4.0, DOUBLE) == (8, is_new)


def halve(values):
    return values["x"] / 2


def test_a_call_that_holds_other_code_or_calls_a_library_is_left_to_jax(root):
    def inverse(x, formula):
        return jax.numpy.linalg.inv(apply(x, formula))

    for _ in range(2):
        assert in_a_new_command(4.0, halve) == (2, True)
        assert in_a_new_command(np.ones((1, 1)), DOUBLE, inverse) == ([[0.5]], True)
    assert entries(root)
    assert not list(root.rglob("program-*"))


@pytest.mark.parametrize("damage", [lambda x: x[:-9], lambda x: x[:900] + bytes(8) + x[908:], lambda x: b""])
def test_a_damaged_program_is_compiled_again_and_not_taken_from_jaxs_cache(damage, root):
    with cache.compilation_cache(True):
        host_jit(apply, "formula").jitted(np.arange(3.0), SQUARE)
    in_a_new_command(np.arange(3.0), SQUARE)
    (path,) = root.rglob("program-*")
    path.write_bytes(damage(path.read_bytes()))
    assert [in_a_new_command(np.arange(3.0), SQUARE) for _ in range(2)] == [
        ([0, 1, 4], x) for x in (True, False)
    ]


def test_a_damaged_entry_is_replaced(root):
    compile_something()
    ((path, (_, whole)),) = entries(root).items()
    path.write_bytes(whole[:50])
    compile_something()
    assert path.stat().st_size > len(whole) / 2


def test_a_cache_that_cannot_be_written_is_silent(root, monkeypatch):
    def refuse(path, data):
        refused.append(path)
        raise OSError(errno.EROFS, "Read-only file system")

    refused = []
    monkeypatch.setattr(Path, "write_bytes", refuse)  # permissions would not stop root
    compile_something()
    assert in_a_new_command(3.0, DOUBLE) == (6, True)
    assert refused
    assert not entries(root)


@pytest.mark.parametrize("home", ["missing", "file"])
def test_without_a_usable_home_nothing_is_kept(home, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.delenv("XDG_CACHE_HOME")
    monkeypatch.setenv("HOME", str(tmp_path / home))
    compile_something()
    assert list(tmp_path.iterdir()) == [tmp_path / "file"]


def test_a_folder_that_others_can_write_to_is_not_used(root):
    root.mkdir()
    root.chmod(0o777)
    compile_something()
    assert not entries(root)


def test_another_processor_has_entries_of_its_own(root, monkeypatch):
    compile_something()
    monkeypatch.setattr(cache, "_processor", lambda: "another")
    compile_something()
    assert len({path.parent for path in entries(root)}) == 2


def test_the_oldest_entries_go_when_the_cache_is_full(root, monkeypatch):
    root.mkdir(mode=0o700)
    (root / "another").mkdir()
    for day in range(1, 4):
        (old := root / "another" / f"{day}-cache").write_bytes(bytes(10**6))
        os.utime(old, (86_400 * day,) * 2)
    monkeypatch.setattr(cache, "MOST_BYTES", 2 * 10**6)
    compile_something()
    assert [path.name[:3] for path in sorted(entries(root), key=lambda path: path.name)] == ["3-c", "jit"]


def test_the_users_own_settings_stand(root, tmp_path):
    own = {
        "jax_compilation_cache_dir": str(tmp_path / "own"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    with cache._jax_settings(**own):
        compile_something(wanted=False)
        assert not entries(tmp_path)
        compile_something()
    assert len(entries(tmp_path / "own")) == 1
    with cache._jax_settings(jax_enable_compilation_cache=False):
        compile_something()
    assert not root.exists()


def test_the_flag_and_the_variable_turn_it_off_and_no_setting_outlives_a_command(root, capsys, monkeypatch):
    def settings():
        return {name: value for name, value in jax.config.values.items() if "cache" in name}

    before, command = settings(), ["solve", "paper-3", "--price", 29]
    command_json(capsys, "--no-cache", *command)
    with monkeypatch.context() as patch:
        patch.setenv("JAXQUEUE_NO_CACHE", "1")
        command_json(capsys, *command)
    assert (root.exists(), settings()) == (False, before)
    command_json(capsys, *command)
    assert (root.exists(), settings()) == (True, before)


def test_a_limit_given_to_jax_bounds_this_cache(root):
    with cache._jax_settings(jax_compilation_cache_max_size=10**6):
        in_a_new_command(3.0, DOUBLE)
        compile_something()
    assert {path.name[:3] for path in entries(root)} == {"jit", "pro"}
    with cache._jax_settings(jax_compilation_cache_max_size=100):
        compile_something()
    assert not entries(root)


def test_a_changed_package_in_a_zip_or_without_source_compiles_again(tmp_path, monkeypatch):
    for number, (name, code, is_new) in enumerate(
        [
            ("a/step.py", "a", True),
            ("a/step.py", "b", True),
            ("a/step.py", "a", False),
            ("step.pyc", "c", True),
        ]
    ):
        with zipfile.ZipFile(file := tmp_path / f"{number}.zip", "w") as archive:
            archive.writestr(f"jaxqueue/{name}", code)
        monkeypatch.setattr(programs, "_SOURCE", zipfile.Path(file, "jaxqueue/"))
        assert in_a_new_command(4.0, DOUBLE) == (8, is_new)
    monkeypatch.setattr(programs, "_SOURCE", tmp_path / "frozen")
    assert [in_a_new_command(4.0, DOUBLE) for _ in range(2)] == [(8, True)] * 2
