"""The cores and the memory that this process may use: the machine's, or its container's or batch job's share."""

import ctypes
import math
import os
import platform
from contextlib import suppress
from pathlib import Path

import psutil

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # Of glibc's malloc.h.
_WIDE = 1280
_allocator_is_ours = False


def usable_cores() -> int:
    """The least of the cores by affinity, by a control group's quota and by Slurm's allocation."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _control_groups("cpu"):
        quota = _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        if len(quota) == 2 and min(quota) > 0:
            limits.append(math.ceil(quota[0] / quota[1]))
    if allocated := _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE"):
        limits.append(allocated)
    return min(limits)


def reuse_freed_memory() -> None:
    """Stop glibc from returning each row's arrays to the system, which clears them again for the next one.

    It holds for the rest of the process, so it is only for processes that are ours.
    """
    global _allocator_is_ours
    if platform.libc_ver()[0] == "glibc":
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # torch then asks for huge pages, which come much faster.
        _allocator_is_ours = True
        expect_slices(0)


def expect_slices(columns: int) -> None:
    """After `reuse_freed_memory`: give wide slices' arrays back after all, as their holes would double the heap."""
    if _allocator_is_ours:
        libc, wide = ctypes.CDLL(None), columns > _WIDE
        libc.mallopt(_M_MMAP_THRESHOLD, 2**21 if wide else 2**25)  # It takes no more.
        libc.mallopt(_M_TRIM_THRESHOLD, 2**25 if wide else 2**28)
        libc.malloc_trim(0)


def memory_limit() -> int:
    """Bytes: the least of the machine's memory, a control group's limit and Slurm's allocation."""
    limits = [psutil.virtual_memory().total]
    for group in _control_groups("memory"):
        limits += _numbers(group / "memory.max") or _numbers(group / "memory.limit_in_bytes")
    if megabytes := _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE"):
        limits.append(megabytes * 2**20)
    return min(limits)


def free_memory() -> int:
    """Bytes that this process can still take, within its limit and beside what other programs hold."""
    return min(psutil.virtual_memory().available, memory_limit() - psutil.Process().memory_info().rss)


def _control_groups(controller: str) -> list[Path]:
    """The folders of this process's group and of those above it, in version 2's hierarchy and in version 1's."""
    folders = []
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(name.lstrip("/"))
                folders += [_GROUPS / (controllers and controller) / level for level in (group, *group.parents)]
    return folders


def _numbers(*files: Path) -> list[int]:
    """Empty where there is no such file, or it says that there is no limit."""
    try:
        return [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []


def _slurm(name: str) -> int:
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdecimal() else 0
