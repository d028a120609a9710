"""Imports point one way. Those inside functions and under TYPE_CHECKING count too."""

import ast
import graphlib
import re
from pathlib import Path

import jaxqueue as jq

ROOT = Path(__file__).parent.parent
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxqueue").rglob("*.py")
}


def imported_by(path):
    found = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in FILES else node.module for name in names}
    return found & FILES.keys()


IMPORTS = {module: imported_by(path) for module, path in FILES.items()}


def test_no_import_cycles():
    order = list(graphlib.TopologicalSorter(IMPORTS).static_order())  # a CycleError names the files
    assert order.index("jaxqueue._logs.log") < order.index("jaxqueue._logs.read")


def test_imports_follow_the_table_in_the_manual():
    rows = re.findall(
        r"^\| (`_.*?) \|", (ROOT / "docs" / "code.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    listed = re.findall(r"`(\w+)`", " ".join(rows))
    assert set(listed) >= {path.parent.name for path in (ROOT / "jaxqueue").glob("*/__init__.py")}

    ranks = {package: place for place, package in enumerate(listed)}
    ranks |= {"__init__": ranks["_cli"] - 0.5, "__main__": len(listed)}  # commands may use the public API

    def rank(module):
        """A module outside the table, such as `_errors`, is a helper that all may use."""
        return ranks.get([*module.split("."), "__init__"][1], -1)

    assert not [(user, used) for user in IMPORTS for used in IMPORTS[user] if rank(used) > rank(user)]


def test_type_checkers_see_the_names_that_are_loaded():
    nodes = ast.walk(ast.parse(FILES["jaxqueue"].read_text(encoding="utf-8")))
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.module != "typing"]
    declared = {alias.name: node.module for node in imports for alias in node.names}
    assert declared == {name: getattr(jq, name).__module__ for name in jq.__all__}
