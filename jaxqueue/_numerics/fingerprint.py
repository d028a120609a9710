"""A hash of everything that an object holds, functions included, which is the same in every process.

It serves as a cache key for a user's objects, and lets processes check that they were given the same work. A
function is hashed by its code, its defaults, its closure and the globals that it reads. The standard library
and installed packages are taken to be the same everywhere, so their functions and classes count by name.
"""

import dataclasses
import dis
import functools
import hashlib
import re
import sys
import types
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxqueue._numerics.jaxprs import hidden_values

# These count as libraries even if they are not in site-packages, as in an editable install.
_LIBRARIES = {"equinox", "jax", "jaxqueue", "optax", *sys.stdlib_module_names}


def digest(root: Any) -> str:
    """Returns a hash of an object's structure, values and functions that is the same in every process.

    It takes some hundreds of microseconds. In an inner loop, key a pytree by `recent.by_value` instead.
    """
    seen: dict[int, tuple[Any, str]] = {}  # holds each object, so that its id is not used again

    def visit(value: Any) -> str:
        if id(value) not in seen:
            seen[id(value)] = value, "itself"  # stands in for the hash if the object contains itself
            if isinstance(value, set | frozenset):  # a set's order differs between processes
                data = " ".join(sorted(map(digest, value))).encode()
            elif isinstance(contents := _contents(value), list):
                data = " ".join(map(visit, contents)).encode()
            else:
                data = contents
            seen[id(value)] = value, hashlib.sha256(type(value).__name__.encode() + data).hexdigest()
        return seen[id(value)][1]

    return visit(root)


def jaxpr_digest(jaxpr: Any, constants: Any) -> str:
    """Returns a hash of all that a traced function computes, with the arrays that an inner `jit` holds."""
    return digest((_stable_repr(jaxpr), constants, hidden_values(jaxpr)))


def _contents(value: Any) -> list[Any] | bytes:
    """Returns the objects that a value is made of, to be hashed in turn, or its bytes if it has no parts."""
    if isinstance(value, jax.core.Tracer):
        return _stable_repr(value.aval)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return [str(value.dtype), jax.random.key_data(value)]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        return [array.shape, str(array.dtype), array.tolist() if array.dtype.hasobject else array.tobytes()]
    if isinstance(value, bytes):
        return value
    if isinstance(value, list | tuple):
        return [type(value), *value]
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: _stable_repr(item[0]))
    if isinstance(value, jax.tree_util.PyTreeDef):
        return [value.unflatten([0] * value.num_leaves)]  # its node data may be in no fixed order
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType):
        return _function_contents(value)
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, type):
        return _class_contents(value)
    return _instance_contents(value)


def _function_contents(function: types.FunctionType) -> list[Any]:
    """Returns what decides a function's behaviour: its code or library name, and the values that it reads."""
    closure = [cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()]
    bound = [function.__defaults__, function.__kwdefaults__, closure]
    if _is_library(function.__globals__.get("__name__")):
        return [function.__module__, function.__qualname__, *bound]
    read = _names_read(function.__code__, ("LOAD_GLOBAL",))
    attributes = _names_read(function.__code__, ("LOAD_ATTR", "LOAD_METHOD"))
    return [function.__code__, *bound, _values_named(function.__globals__, read, attributes, ())]


def _names_read(code: types.CodeType, operations: tuple[str, ...]) -> set[str]:
    """Returns the names that these bytecode operations read, in the code and in the functions within it."""
    own = {step.argval for step in dis.get_instructions(code) if step.opname in operations}
    return own.union(*(_names_read(x, operations) for x in code.co_consts if isinstance(x, types.CodeType)))


def _values_named(
    namespace: dict[str, Any], names: set[str], attributes: set[str], within: tuple
) -> dict[str, Any]:
    """Returns the values that these names have in a namespace.

    A module of the user's own is replaced by those of its `attributes` that exist, so that a change to
    `settings.RATE` is seen. `within` lists the modules already entered, which ends a circular import.
    """
    found = {name: namespace[name] for name in names if name in namespace}
    for name, value in found.items():
        if isinstance(value, types.ModuleType) and not (_is_library(value.__name__) or value in within):
            found[name] = _values_named(vars(value), attributes, attributes, (*within, value))
    return found


def _class_contents(cls: type) -> list[Any]:
    """Returns a library class's name, or the name, bases, methods and attributes of a user's class."""
    if _is_library(cls.__module__):
        return [cls.__module__, cls.__qualname__]
    own = {
        name: x for name, x in vars(cls).items() if name == "__call__" or not name.startswith(("__", "_abc"))
    }
    return [cls.__qualname__, cls.__bases__, own]


def _instance_contents(value: Any) -> list[Any] | bytes:
    """Returns an object's class and state, or its `repr` if it is a library's and has no public state."""
    cls = type(value)
    if dataclasses.is_dataclass(value):
        return [cls, {x.name: getattr(value, x.name, None) for x in dataclasses.fields(value) if x.compare}]
    if not _is_library(cls.__module__):
        return [
            cls,
            value.__getnewargs__() if hasattr(value, "__getnewargs__") else (),
            object.__getstate__(value),
        ]
    if hasattr(value, "__wrapped__"):  # as by `jax.jit`
        return [cls, value.__wrapped__]
    if cls is types.SimpleNamespace or cls.__module__.partition(".")[0] not in sys.stdlib_module_names:
        public = {name: x for name, x in getattr(value, "__dict__", {}).items() if not name.startswith("_")}
        if public:
            return [cls, public]
    return _stable_repr(value)


def _is_library(module: str | None) -> bool:
    """Returns whether the module belongs to the standard library or an installed package."""
    package = (module or "").partition(".")[0]
    if package in _LIBRARIES:
        return True
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package != "__main__" and re.search(r"\b(site|dist)-packages\b", file) is not None


def _stable_repr(value: Any) -> bytes:
    """Returns the value's `repr` without memory addresses, which differ between processes."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value)).encode()
