"""Print the newest CPython on PATH or in pyenv, if it is of a later series than the one that runs this."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

# Previews and free-threaded builds are left out, since the dependencies may have no wheels for them.
_PROBE = """
import ensurepip, sys, sysconfig
assert sys.implementation.name == "cpython" and sys.version_info.releaselevel == "final"
assert not sysconfig.get_config_var("Py_GIL_DISABLED")
print(*sys.version_info[:3])
"""


def candidates() -> list[Path]:
    folders = [Path(folder) for folder in os.get_exec_path()]
    root = os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv"
    if shutil.which("pyenv"):
        root = subprocess.run(["pyenv", "root"], capture_output=True, text=True).stdout.strip() or root
    folders += Path(root).glob("versions/*/bin")
    found = (path for folder in folders for path in folder.glob("python3*"))
    return [
        path for path in found if re.fullmatch(r"python3(\.\d+)?", path.name) and os.access(path, os.X_OK)
    ]


def version_of(python: Path) -> tuple[int, ...]:
    """Empty if it is of no use, as is a pyenv shim for a version that is not selected."""
    done = subprocess.run([python, "-c", _PROBE], capture_output=True, text=True)
    return () if done.returncode else tuple(map(int, done.stdout.split()))


if __name__ == "__main__":
    version, python = max(((version_of(path), path) for path in candidates()), default=((), None))
    if version[:2] > sys.version_info[:2]:
        print(python)
