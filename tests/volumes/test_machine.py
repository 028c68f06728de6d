import os
import platform
import subprocess
import sys

import pytest

from fcdm_diffusers.io import machine


@pytest.fixture
def sixteen_cores(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(16), raising=False)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


VERSION_1 = {"cgroup": "4:memory:/job\n2:cpu,cpuacct:/job\n", "cpu/job/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("files", "environment", "cores", "memory"),
    [
        ({}, {}, 16, None),
        ({"cgroup": "0::/\n", "cpu.max": "max 100000\n", "memory.max": "max\n"}, {}, 16, None),
        ({"cgroup": "0::/job/step\n", "job/cpu.max": "250000 100000\n", "job/step/memory.max": "999\n"}, {}, 3, 999),
        (VERSION_1 | {"cpu/job/cpu.cfs_quota_us": "400000\n", "memory/memory.limit_in_bytes": "999\n"}, {}, 4, 999),
        (VERSION_1 | {"cpu/job/cpu.cfs_quota_us": "-1\n"}, {}, 16, None),
        ({}, {"CPUS_PER_TASK": "5", "CPUS_ON_NODE": "10", "MEM_PER_CPU": "3"}, 5, 30 * 2**20),
        ({}, {"CPUS_ON_NODE": "64", "MEM_PER_NODE": "7"}, 16, 7 * 2**20),
    ],
)
def test_the_tightest_limit_holds(sixteen_cores, tmp_path, monkeypatch, files, environment, cores, memory):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    for name, text in environment.items():
        monkeypatch.setenv(f"SLURM_{name}", text)
    assert machine.usable_cores() == cores
    assert machine.memory_limit() == (memory or machine.psutil.virtual_memory().total)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="It sets glibc's allocator")
def test_freed_memory_is_used_again_without_new_page_faults():
    code = """
import resource, sys
from fcdm_diffusers.io.machine import reuse_freed_memory
if sys.argv[1] == "on":
    reuse_freed_memory()
for _ in range(3):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    arrays = [b"x" * 2**20 for _ in range(100)]
    del arrays
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""
    with_it, without = (int(subprocess.check_output([sys.executable, "-c", code, flag])) for flag in ("on", "off"))
    assert with_it <= without / 10
