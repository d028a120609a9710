"""The number of threads follows the CPU quota, and can be set."""

import math
import os
import threading

import pytest
from support import command_json, run_command

from jaxqueue._parallel import threads, workers

V2 = "30 25 0:26 {root} {folder} rw,nosuid shared:4 - cgroup2 cgroup2 rw"
V1 = "33 32 0:30 {root} {folder} rw,relatime - cgroup cgroup rw,cpu,cpuacct"


def v1(quota, group="."):
    return {f"{group}/cpu.cfs_quota_us": f"{quota}\n", f"{group}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("mount", "root", "groups", "files", "quota"),
    [
        (V2, "/", "0::/", {"cpu.max": "150000 100000\n"}, 1.5),
        (V2, "/", "0::/", {"cpu.max": "max 100000\n"}, math.inf),
        (V2, "/", "0::/pod/app", {"pod/cpu.max": "200000 100000", "pod/app/cpu.max": "800000 100000"}, 2),
        (V2, "/", "0::/pod/app", {"pod/cpu.max": "max 100000", "pod/app/cpu.max": "25000 50000"}, 0.5),
        (V2, "/", "0::/", {"cpu.max": "nonsense"}, math.inf),
        (V2, "/", "nonsense", {}, math.inf),
        (V1, "/docker/1f", "3:cpu,cpuacct:/docker/1f\n2:cpuset:/other\n0::/", v1(300000), 3),
        (V1, "/", "3:cpu,cpuacct:/job\n2:cpuset:/other", v1(-1) | v1(400000, "job") | v1(1000, "other"), 4),
        (V1, "/", "3:cpu,cpuacct:/", v1(-1), math.inf),
    ],
)
def test_the_quota_is_read_from_either_version_of_control_groups(mount, root, groups, files, quota, tmp_path):
    (tmp_path / "cgroup").write_text(groups + "\n")
    mounts = ["22 1 8:1 / / rw - ext4 /dev/sda1 rw", mount.format(root=root, folder=tmp_path / "tree")]
    (tmp_path / "mountinfo").write_text("\n".join(mounts))
    for name, text in files.items():
        (tmp_path / "tree" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "tree" / name).write_text(text)
    assert threads.cpu_quota(tmp_path) == quota


def test_without_control_groups_there_is_no_quota(tmp_path):
    assert threads.cpu_quota(tmp_path) == math.inf


@pytest.mark.parametrize(
    ("quota", "setting", "count"), [(math.inf, "", 8), (2.5, "", 3), (0.1, "", 1), (64, "", 8), (2, "12", 12)]
)
def test_the_count_on_eight_cores(quota, setting, count, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setattr(threads, "cpu_quota", lambda: quota)
    monkeypatch.setenv("JAXQUEUE_THREADS", setting)
    assert threads.thread_count() == count


def test_that_many_jobs_run_at_once(monkeypatch):
    monkeypatch.setenv("JAXQUEUE_THREADS", "3")
    barrier = threading.Barrier(3, timeout=60)

    def work(job, report):
        barrier.wait()
        return threading.get_ident()

    assert len(set(workers.spread(work, range(9), request=None, label="", progress=False))) == 3


def test_the_flag_overrides_the_variable_for_one_command_and_changes_no_result(capsys, monkeypatch):
    counts = []
    monkeypatch.setattr(workers, "thread_count", lambda: counts.append(threads.thread_count()) or counts[-1])
    monkeypatch.setenv("JAXQUEUE_THREADS", "1")
    before, command = dict(os.environ), ["simulate", "paper-3", "--price", 29, "--customers", 500]
    three = command_json(capsys, "--threads", 3, *command)
    assert (set(counts), dict(os.environ)) == ({3}, before)
    assert (command_json(capsys, *command), counts[-1]) == (three, 1)


@pytest.mark.parametrize("count", ["0", "-2", "1.5", "many", "100000"])
def test_a_bad_count_is_refused_by_name(count, capsys, monkeypatch):
    status, _, err = run_command(capsys, "--threads", count, "solve", "paper-3")
    assert (status, "threads" in err) == (2, True)
    monkeypatch.setenv("JAXQUEUE_THREADS", count)
    status, _, err = run_command(capsys, "solve", "paper-3")
    assert (status, "JAXQUEUE_THREADS must be a whole number" in err) == (2, True)
