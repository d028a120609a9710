"""What a program can rely on in the jaxqueue that is imported, as plain data."""

import csv
import dataclasses
import functools
import inspect
import json

import typer

import jaxqueue as jq
from jaxqueue._cli import app


def arguments(function):
    """Each argument's kind and default, in order."""
    is_plain_class = inspect.isclass(function) and not issubclass(function, tuple)
    signature = inspect.signature(function.__init__ if is_plain_class else function)
    return {name: _argument(p) for name, p in signature.parameters.items() if name != "self"}


def _argument(parameter):
    default = {} if parameter.default is parameter.empty else {"default": repr(parameter.default)}
    return {"kind": parameter.kind.name.lower(), **default}


def members(cls):
    """The fields, properties and methods of a class that have no underscore."""
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    inherited = dir(tuple) if issubclass(cls, tuple) else dir(Warning) if issubclass(cls, Warning) else []
    return sorted(name for name in {*fields, *dir(cls)} - {*inherited} if not name.startswith("_"))


def callable_named(name):
    """The function, class or method called `name`, as in "Learner.update"."""
    return functools.reduce(getattr, name.split("."), jq)


def flags():
    """For each command, and for "jaxqueue" itself, its arguments by position and its flags by spelling."""
    group = typer.main.get_command(app)
    found = {}
    for name, command in {"jaxqueue": group, **group.commands}.items():
        found[name] = {}
        positional = [p for p in command.params if p.param_type_name == "argument"]
        for p in command.params:
            spellings = [f"argument {positional.index(p)}"] if p in positional else p.opts + p.secondary_opts
            kind = "switch" if getattr(p, "is_flag", False) else "repeated" if p.multiple else "value"
            default = {} if p.required else {"default": repr(p.default)}
            found[name] |= {spelling: {"kind": kind, **default} for spelling in spellings}
    return found


def key_paths(value, path=""):
    """Every key of a JSON value, as in `rows[].price`."""
    if isinstance(value, dict):
        inner = {f"{path}.{key}".lstrip("."): x for key, x in value.items()}
        return set(inner).union(*(key_paths(x, key) for key, x in inner.items()))
    return set().union(*(key_paths(x, f"{path}[]") for x in value)) if isinstance(value, list) else set()


def outputs(printed, out):
    """The keys that a command printed, and the keys and columns that it saved in the folder `out`."""
    (saved,), (table,) = out.glob("*.json"), out.glob("*.csv")
    keys = key_paths(json.loads(printed))
    return {
        "files": sorted(file.name for file in out.iterdir()),
        "printed": sorted(keys),
        "saved": sorted(key_paths(json.loads(saved.read_text()))),
        "columns": next(csv.reader(table.read_text().splitlines())),
    }
