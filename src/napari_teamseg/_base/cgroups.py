"""The limits that a container or a cluster job puts on this process, on Linux."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


class _MemoryFiles(NamedTuple):
    """Where one version of cgroups keeps its figures for memory."""

    limits: tuple[str, ...]
    usage: str
    cache_lines: tuple[str, ...]
    """The lines of memory.stat that count cache, which can be given up."""


_VERSION_2 = _MemoryFiles(
    # Above memory.high a job is not killed, but slowed to a crawl.
    limits=("memory.max", "memory.high"),
    usage="memory.current",
    cache_lines=("inactive_file", "active_file"),
)
_VERSION_1 = _MemoryFiles(
    limits=("memory.limit_in_bytes",),
    usage="memory.usage_in_bytes",
    cache_lines=("total_inactive_file", "total_active_file"),
)


def memory_left() -> Iterator[int]:
    """Bytes that can still be taken, under each limit that there is."""
    for folder, is_version_1 in _groups("memory"):
        files = _VERSION_1 if is_version_1 else _VERSION_2
        for limit_file in files.limits:
            with suppress(OSError, ValueError):  # no such group, or its limit is "max"
                limit = int((folder / limit_file).read_text())
                used = int((folder / files.usage).read_text())
                stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                cache = sum(int(stat.get(name, 0)) for name in files.cache_lines)
                yield limit - used + cache


def cores_allowed() -> Iterator[int]:
    """How many cores' worth of time can be used, under each limit that there is."""
    for folder, is_version_1 in _groups("cpu"):
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if is_version_1 else ("cpu.max",)
        with suppress(OSError, ValueError):
            text = " ".join((folder / name).read_text() for name in names)
            quota, period = map(int, text.split())
            if quota > 0:
                yield math.ceil(quota / period)


def _groups(controller: str) -> Iterator[tuple[Path, bool]]:
    """The folders of our group and of those above it, and whether they have the older layout."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        is_version_1 = bool(controllers)  # version 2 has one tree, and names no controllers
        if is_version_1 and controller not in controllers.split(","):
            continue
        root = _CGROUPS / controller if is_version_1 else _CGROUPS
        group_folder = Path(group.lstrip("/"))
        for folder in (group_folder, *group_folder.parents):
            yield root / folder, is_version_1
