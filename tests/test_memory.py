"""The memory budget under containers, SLURM and Windows."""

import ctypes
import os
from types import SimpleNamespace

import pytest

from stochfem import _checks

MB = 10**6


def system(root, cgroup, limits):
    for name, text in {"proc/self/cgroup": cgroup, **limits}.items():
        path = root / (name if name.startswith("proc") else f"sys/fs/cgroup/{name}")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{text}\n")
    return root


def test_a_slurm_job_limits_its_tasks(tmp_path):
    limits = {"slurm/job_7/step_0/task_0/memory.max": "max", "slurm/job_7/memory.max": 300 * MB}
    limits |= {"slurm/memory.max": 900 * MB, "slurm/job_8/memory.max": MB}
    assert _checks.memory_limit(system(tmp_path, "0::/slurm/job_7/step_0/task_0", limits)) == 300 * MB


def test_cgroups_of_version_one(tmp_path):
    cgroup = "5:cpu,cpuacct:/other\n4:memory:/slurm/uid_1/job_7\n0::/"
    limits = {"memory/slurm/uid_1/job_7/memory.limit_in_bytes": 2**63 - 4096}
    limits |= {"memory/slurm/uid_1/memory.limit_in_bytes": 200 * MB, "memory/other/memory.limit_in_bytes": MB}
    assert _checks.memory_limit(system(tmp_path, cgroup, limits)) == 200 * MB


@pytest.mark.parametrize("cgroup", ["0::/docker/abc", "0::/", "nonsense"])
def test_a_container_that_sees_only_its_own_group(tmp_path, cgroup):
    assert _checks.memory_limit(system(tmp_path, cgroup, {"memory.max": 100 * MB})) == 100 * MB


def test_windows_reports_its_physical_memory(tmp_path, monkeypatch):
    def memory_status(pointer):
        words = ctypes.cast(pointer, ctypes.POINTER(ctypes.c_uint64))
        assert ctypes.cast(pointer, ctypes.POINTER(ctypes.c_uint32))[0] == 64  # The documented dwLength.
        words[1] = 123 * MB
        return 1

    kernel = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=memory_status))
    monkeypatch.setattr(ctypes, "windll", kernel, raising=False)
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert _checks.memory_limit(tmp_path) == 123 * MB
