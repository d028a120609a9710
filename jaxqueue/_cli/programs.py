"""Compiled programs on disk, found by what they were called with, so that nothing is traced again.

JAX's own cache finds them by their traces, which take a repeated command a third of its time. A program's
name here hashes all that its trace can depend on: this package's source, the libraries' versions, JAX's
settings, and its arguments apart from their numbers. A call that holds any other code is left to JAX.
"""

import contextlib
import functools
import hashlib
import inspect
import io
import os
import pickle
import sys
import threading
import types
import zlib
from collections.abc import Callable, Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib
import numpy as np

from jaxqueue._numerics.host import HostFunction

_SOURCE = resources.files("jaxqueue")  # a folder, or a place in a zip
_LIBRARIES = (equinox, jax, jaxlib, np)
_KNOWN = {"builtins", "jaxqueue", *(library.__name__ for library in _LIBRARIES)}
_signature = functools.cache(inspect.signature)


class Programs:
    """A `runner` for the host's compiled calls."""

    def __init__(self, folder: Path, uncached: Callable[[], Any]) -> None:
        """Within `uncached()`, JAX's own cache is off."""
        self._folder, self._uncached, self._lock = folder, uncached, threading.RLock()
        self._loaded: dict[Any, Any] = {}  # None for a call that is left to JAX
        self._software = hashlib.sha256(
            repr([sys.version, os.environ.get("XLA_FLAGS"), *(x.__version__ for x in _LIBRARIES)]).encode()
        )
        code = list(_code_in(_SOURCE))
        self._knows_code = bool(code)  # a frozen application has no files to read
        self._software.update(b"".join(code))

    def __call__(self, host: HostFunction, *arguments: Any, **keywords: Any) -> Any:
        given = _signature(host.function).bind(*arguments, **keywords)
        static = {name: given.arguments.pop(name) for name in host.static_argnames if name in given.arguments}
        leaves, structure = jax.tree.flatten((given.args, given.kwargs))
        shapes = tuple((x.shape, x.dtype, x.weak_type) for x in map(jax.typeof, leaves))
        # Of JAX's settings only the precision changes within a command.
        call = (tuple(static.items()), structure, shapes, jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        with self._lock:
            if (host, call) not in self._loaded:
                self._loaded[host, call] = self._program(host, call, (given.args, given.kwargs | static))
        if (program := self._loaded[host, call]) is None:
            return host.jitted(*arguments, **keywords)
        return program(*given.args, **given.kwargs)

    def _program(self, host: HostFunction, call: tuple[Any, ...], given: tuple[Any, Any]) -> Any:
        if jax.device_count() > 1 or jax.default_backend() != "cpu":
            return None  # a program is bound to its device
        if not self._knows_code:
            return None  # so it could not tell a program from another version's
        name, function = self._software.copy(), host.function
        try:
            name.update(_spelled((function.__module__, function.__qualname__, host.brief, call, _settings())))
        except Exception:  # whatever an unknown object raises
            return None
        path = self._folder / f"program-{name.hexdigest()}-cache"
        with contextlib.suppress(Exception):  # it is missing or damaged, or JAX has moved these functions
            return _load(path, call[1])
        lowered = host.jitted.lower(*given[0], **given[1])
        if "custom_call" in lowered.as_text():  # whose target only lowering registers
            return None
        with self._uncached():  # what JAX has loaded from disk would be saved without its machine code
            program = lowered.compile()
        with contextlib.suppress(Exception):
            _save(program, path)
        return program


def _code_in(folder: Traversable) -> Iterator[bytes]:
    """The contents of each source file, or of each compiled one in an install that has no source."""
    for entry in sorted(folder.iterdir() if folder.is_dir() else (), key=lambda entry: entry.name):
        if entry.name.endswith((".py", ".pyc")):
            yield entry.read_bytes()
        elif entry.name != "__pycache__":
            yield from _code_in(entry)


def _load(path: Path, arguments: Any) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    code, results = pickle.loads(zlib.decompress(path.read_bytes()))
    return deserialize_and_load(code, arguments, jax.tree.structure(results))


def _save(program: Any, path: Path) -> None:
    from jax.experimental.serialize_executable import serialize

    code, _, structure = serialize(program)
    # Equinox's structures do not survive pickling, but its objects do.
    data = pickle.dumps((code, structure.unflatten([0] * structure.num_leaves)))
    if jax.tree.structure(pickle.loads(data)[1]) == structure:
        path.write_bytes(zlib.compress(data, 1))  # which adds a checksum


def _settings() -> str:
    """JAX's, as this thread sees them."""
    return repr([x for x in jax.config.values.items() if x[0] != "jax_default_device"])


def _spelled(value: Any) -> bytes:
    """All of its state. Functions and classes count by name, so they must be ones that the hash covers."""

    class Speller(pickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if isinstance(part, type | types.FunctionType) and part.__module__.split(".")[0] not in _KNOWN:
                raise pickle.PicklingError(part)
            return NotImplemented

    speller = Speller(spelling := io.BytesIO())
    speller.fast = True  # or the spelling would depend on which equal parts are one object
    speller.dump(value)
    return spelling.getvalue()
