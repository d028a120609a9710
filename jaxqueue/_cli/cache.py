"""The commands' compilation cache on disk. No fault of the cache may stop a command.

It is JAX's persistent cache in a folder of the user's own, together with the entries that `programs` keeps.
"""

import contextlib
import functools
import glob
import hashlib
import os
import platform
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

MOST_BYTES = 200 * 10**6

_ENTRIES = "*-cache"
_FAULT = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"
_CPU_FACTS = ("vendor_id", "cpu family", "model", "model name", "flags", "CPU part", "Features")


@contextlib.contextmanager
def compilation_cache(wanted: bool) -> Iterator[None]:
    """Keeps on disk what is compiled within this block, or with `wanted` false, turns all caching off.

    If the user has set up JAX's own cache or turned it off, or there is no safe folder, JAX is left as it is.
    """
    import jax

    from jaxqueue._cli.programs import Programs
    from jaxqueue._numerics import host

    settings = jax.config.values
    uncached = functools.partial(_jax_settings, jax_enable_compilation_cache=False)
    if not wanted:
        with uncached():
            yield
    elif (
        settings["jax_compilation_cache_dir"] is not None
        or not settings["jax_enable_compilation_cache"]
        or (folder := _folder()) is None
    ):
        yield
    else:
        # JAX would trim only its own entries, so a limit that the user gave it is applied here instead.
        limit = settings["jax_compilation_cache_max_size"]
        ours = {"jax_compilation_cache_dir": str(folder), "jax_compilation_cache_max_size": -1}
        if (least := "jax_persistent_cache_min_compile_time_secs").upper() not in os.environ:
            ours[least] = 0.0
        with _jax_settings(**ours), _cache_faults_handled(folder):
            try:
                host.runner = Programs(folder, uncached)
                yield
            finally:
                host.runner = None
                trim(folder.parent, MOST_BYTES if limit < 0 else limit)


def trim(root: Path, most_bytes: int) -> None:
    """Deletes the cache entries that were used longest ago, until the rest fit in `most_bytes`.

    JAX's own limit is not used: it needs a lock, which a read-only folder cannot give, and it reads every
    entry at each write.
    """
    with contextlib.suppress(OSError):  # as when another command is trimming too
        entries = [(entry.stat(), entry) for entry in root.glob(f"*/{_ENTRIES}")]
        entries.sort(key=lambda pair: max(pair[0].st_atime, pair[0].st_mtime), reverse=True)
        total = 0
        for status, entry in entries:
            total += status.st_size
            if total > most_bytes:
                entry.unlink()


def _folder() -> Path | None:
    """Returns the cache folder for this processor, or None if there is none that only this user can write."""
    try:
        root = _user_cache() / "jaxqueue"
        folder = root / _processor()
        for path in (root, folder):
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = path.stat()
            if os.name == "posix" and (status.st_uid != os.geteuid() or status.st_mode & 0o022):
                return None  # entries are machine code, and would be run
    except (OSError, RuntimeError):  # RuntimeError is raised for a user who has no home
        return None
    return folder


def _user_cache() -> Path:
    """Returns the folder in which this system keeps a user's caches."""
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(folder := os.environ.get(name, "")):
            return Path(folder)
    return Path.home().resolve(strict=True) / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _processor() -> str:
    """Returns a name for this processor and its instruction set. Machines that share a home may differ."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        facts = sorted({line for line in lines if line.partition(":")[0].strip() in _CPU_FACTS})
    except OSError:
        facts = []
    return f"{platform.machine()}-{hashlib.sha256(repr(facts or platform.node()).encode()).hexdigest()[:12]}"


@contextlib.contextmanager
def _jax_settings(**settings: Any) -> Iterator[None]:
    """Applies these settings of JAX's compilation cache within the block, and then restores the old ones."""
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()  # JAX reads them only once

    before = {name: jax.config.values[name] for name in settings}
    apply(settings)
    try:
        yield
    finally:
        apply(before)


@contextlib.contextmanager
def _cache_faults_handled(folder: Path) -> Iterator[None]:
    """Silences JAX's cache warnings, and deletes the entries it cannot read, which it would never replace."""
    show = warnings.showwarning

    def mend(message: Warning | str, *arguments: Any, **keywords: Any) -> None:
        if not (fault := re.match(_FAULT, str(message))):
            show(message, *arguments, **keywords)
        elif fault[1] == "reading":
            with contextlib.suppress(OSError):  # the warning names the function, and not which of its entries
                for entry in folder.glob(f"{glob.escape(fault[2])}-{_ENTRIES}"):
                    entry.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _FAULT)
        warnings.showwarning = mend
        yield
