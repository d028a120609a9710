"""Compiled programs on disk, keyed by their arguments, so that a repeated command traces nothing again.

JAX's own cache is keyed by a function's trace, so it saves the compiling but not the tracing. On one core, a
repeated `jaxqueue learn` with a formula for H took 3.3 s of processor time with this module and 4.8 s with
JAX's cache alone, against 7.5 s the first time (medians of three, with JAX 0.10.2).

A program's key hashes everything that its trace can depend on: this package's source, the libraries'
versions, JAX's settings, and its arguments apart from their numbers. A call whose arguments hold any other
code, such as a user's function, is left to JAX's cache.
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
_HASHED_PACKAGES = {"builtins", "jaxqueue", *(library.__name__ for library in _LIBRARIES)}
_signature = functools.cache(inspect.signature)


class Programs:
    """Runs each `HostFunction` from an executable saved on disk. It is installed as `host.runner`."""

    def __init__(self, folder: Path, uncached: Callable[[], Any]) -> None:
        """Keeps programs in `folder`. `uncached()` must give a context in which JAX's own cache is off."""
        self._folder, self._uncached = folder, uncached
        self._locks: dict[Any, Any] = {}  # one for each call, so that different ones compile side by side
        self._compiling, self._count_lock, self._cache_off = 0, threading.Lock(), contextlib.ExitStack()
        self._loaded: dict[Any, Any] = {}  # None for a call that is left to JAX
        self._software = hashlib.sha256(
            repr([sys.version, os.environ.get("XLA_FLAGS"), *(x.__version__ for x in _LIBRARIES)]).encode()
        )
        code = list(_code_in(_SOURCE))
        self._knows_code = bool(code)  # a frozen application has no files to read
        self._software.update(b"".join(code))

    def __call__(self, host: HostFunction, *arguments: Any, **keywords: Any) -> Any:
        """Returns the function's result, from a saved program if one can be used and otherwise by `jit`."""
        given = _signature(host.function).bind(*arguments, **keywords)
        static = {name: given.arguments.pop(name) for name in host.static_argnames if name in given.arguments}
        leaves, structure = jax.tree.flatten((given.args, given.kwargs))
        shapes = tuple((x.shape, x.dtype, x.weak_type) for x in map(jax.typeof, leaves))
        # Of JAX's settings only the precision changes within a command.
        call = (tuple(static.items()), structure, shapes, jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        with self._locks.setdefault((host, call), threading.RLock()):
            if (host, call) not in self._loaded:
                self._loaded[host, call] = self._program(host, call, (given.args, given.kwargs | static))
        if (program := self._loaded[host, call]) is None:
            return host.jitted(*arguments, **keywords)
        return program(*given.args, **given.kwargs)

    def _program(self, host: HostFunction, call: tuple[Any, ...], given: tuple[Any, Any]) -> Any:
        """Returns the executable for this call, loaded or else compiled and saved, or None if it cannot be.

        `call` is what tells one compilation from another, and `given` holds the actual arguments and
        keywords.
        """
        if jax.device_count() > 1 or jax.default_backend() != "cpu":
            return None  # a program is bound to its device
        if not self._knows_code:
            return None  # without the source, a program could not be told from another version's
        name, function = self._software.copy(), host.function
        try:
            name.update(
                _serialised(
                    (function.__module__, function.__qualname__, host.level, call, _jax_settings_text())
                )
            )
        except Exception:  # pickling an unknown object may raise anything
            return None
        path = self._folder / f"program-{name.hexdigest()}-cache"
        with contextlib.suppress(Exception):  # it is missing or damaged, or JAX has moved these functions
            return _load(path, call[1])
        lowered = host.jitted.lower(*given[0], **given[1])
        if "custom_call" in lowered.as_text():  # such a call works only in a process that has lowered it
            return None
        with (
            self._without_jax_cache()
        ):  # what JAX has loaded from disk would be saved without its machine code
            program = lowered.compile()
        with contextlib.suppress(Exception):
            _save(program, path)
        return program

    @contextlib.contextmanager
    def _without_jax_cache(self) -> Iterator[None]:
        """Keeps JAX's cache off, which holds for all threads, until the last that compiles has finished."""
        with self._count_lock:
            if not self._compiling:
                self._cache_off.enter_context(self._uncached())
            self._compiling += 1
        try:
            yield
        finally:
            with self._count_lock:
                self._compiling -= 1
                if not self._compiling:
                    self._cache_off.close()


def _code_in(folder: Traversable) -> Iterator[bytes]:
    """Yields the bytes of each source file under the folder, or of each .pyc in an install with no source."""
    for entry in sorted(folder.iterdir() if folder.is_dir() else (), key=lambda entry: entry.name):
        if entry.name.endswith((".py", ".pyc")):
            yield entry.read_bytes()
        elif entry.name != "__pycache__":
            yield from _code_in(entry)


def _load(path: Path, arguments: Any) -> Any:
    """Returns the executable saved at `path`, given the pytree structure of its arguments."""
    from jax.experimental.serialize_executable import deserialize_and_load

    code, results = pickle.loads(zlib.decompress(path.read_bytes()))
    return deserialize_and_load(code, arguments, jax.tree.structure(results))


def _save(program: Any, path: Path) -> None:
    """Saves an executable with the structure of its results, unless pickling would change that structure."""
    from jax.experimental.serialize_executable import serialize

    code, _, structure = serialize(program)
    # Equinox's structures do not survive pickling, but its objects do.
    data = pickle.dumps((code, structure.unflatten([0] * structure.num_leaves)))
    if jax.tree.structure(pickle.loads(data)[1]) == structure:
        path.write_bytes(zlib.compress(data, 1))  # which adds a checksum


def _jax_settings_text() -> str:
    """Returns JAX's settings in this thread as text, without those that other threads change."""
    changed = ("jax_default_device", "jax_enable_compilation_cache")
    return repr([x for x in jax.config.values.items() if x[0] not in changed])


def _serialised(value: Any) -> bytes:
    """Returns bytes that describe all of a value's state, for a program's key.

    Pickle names functions and classes without their code. So this raises PicklingError for any that come from
    a package whose source or version is not already in the key.
    """

    class KnownCodePickler(pickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if (
                isinstance(part, type | types.FunctionType)
                and part.__module__.split(".")[0] not in _HASHED_PACKAGES
            ):
                raise pickle.PicklingError(part)
            return NotImplemented

    pickler = KnownCodePickler(buffer := io.BytesIO())
    pickler.fast = True  # otherwise the bytes would depend on which equal parts are one object
    pickler.dump(value)
    return buffer.getvalue()
