"""How many threads to compute on, given the user's setting, the cores and a container's CPU quota."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

VARIABLE, MOST_THREADS = "JAXQUEUE_THREADS", 4096


def thread_count() -> int:
    """Returns JAXQUEUE_THREADS if it is set, or else the cores that this process may use within its quota."""
    if text := os.environ.get(VARIABLE, "").strip():
        if not (text.isdecimal() and 1 <= int(text) <= MOST_THREADS):
            raise ValueError(
                f"{VARIABLE} must be a whole number from 1 to {MOST_THREADS:,}; got {text!r:.80}."
            )
        return int(text)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, cpu_quota()))


@functools.cache
def cpu_quota(process: Path = Path("/proc/self")) -> float:
    """Returns how many cores' worth of time Linux's control groups allow a process, or inf if no limit."""
    try:
        return min(map(_quota_of, _control_groups(process)), default=math.inf)
    except (OSError, ValueError):
        return math.inf


def _control_groups(process: Path) -> Iterator[Path]:
    """Yields the folders of the process's control group and of those above it, which may each set a limit."""
    groups = {}
    for line in (process / "cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in (process / "mountinfo").read_text(errors="replace").splitlines():
        mount, _, filesystem = line.partition(" - ")
        if (kind := filesystem.partition(" ")[0]) in groups:
            root, folder = mount.split()[3:5]  # a container mounts its own group, and not the whole tree
            below = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else PurePosixPath()
            yield from (Path(folder, part) for part in (below, *below.parents))


def _quota_of(group: Path) -> float:
    """Returns how many cores' worth of time one control group allows, or inf if it sets no limit."""
    for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # version 2, and version 1
        try:
            quota, period = map(int, " ".join((group / file).read_text() for file in files).split())
        except (OSError, ValueError):  # no limit is "max" in version 2, and -1 in version 1
            continue
        if quota > 0 and period > 0:
            return quota / period
    return math.inf
