"""How much memory this process can still take."""

from __future__ import annotations

import psutil

from . import cgroups

SMALL = 2**26
"""A job that needs fewer bytes than this is never refused: importing the libraries took more."""


def available_memory() -> int:
    """Bytes that this process can still take, within a container's or a cluster job's limit."""
    room = [int(psutil.virtual_memory().available), *cgroups.memory_left()]
    if hasattr(psutil, "RLIMIT_AS"):  # ulimit -v, which some clusters set
        process = psutil.Process()
        cap, _ = process.rlimit(psutil.RLIMIT_AS)
        if cap != psutil.RLIM_INFINITY:
            room.append(cap - process.memory_info().vms)
    return max(0, min(room))
