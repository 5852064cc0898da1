"""Spread work that releases the GIL over the cores."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from . import cgroups
from .progress import SILENT, Progress

Item = TypeVar("Item")
Output = TypeVar("Output")

# Seconds between reports while nothing finishes: this is how soon Cancel is noticed.
HEARTBEAT = 0.1

# Each thread's own state: whether it is inside `single_threaded`, and the callback for
# `stop_check`.
_local = threading.local()


def count() -> int:
    """How many threads `parallel_map` would use if called from here."""
    if getattr(_local, "single", False):
        return 1
    asked = os.environ.get("NUMBA_NUM_THREADS", "").strip()
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    if hasattr(os, "sched_getaffinity"):
        return min([len(os.sched_getaffinity(0)), *_quotas()])
    return os.cpu_count() or 1


@cache
def _quotas() -> list[int]:
    """The limits on cores. A container sees them all, but may use only so much of their time."""
    return list(cgroups.cores_allowed())


@contextmanager
def single_threaded() -> Iterator[None]:
    """Keep this thread's work on this thread, for callers that are parallel themselves."""
    before = getattr(_local, "single", False)
    _local.single = True
    try:
        yield
    finally:
        _local.single = before


@contextmanager
def _checking(check: Callable[[float], None]) -> Iterator[None]:
    """Make ``check`` the callback of this thread's `stop_check`."""
    before = getattr(_local, "check", None)
    _local.check = check
    try:
        yield
    finally:
        _local.check = before


def stop_check() -> Progress:
    """A `Progress` for a long item of `parallel_map`, which only raises after a cancel."""
    return Progress(getattr(_local, "check", None))


def parallel_map(
    function: Callable[[Item], Output], items: Iterable[Item], progress: Progress = SILENT
) -> list[Output]:
    """Return ``[function(item) for item in items]``, computed on all cores.

    Progress is reported from the calling thread only. When it or ``function`` raises, items that
    have not started are dropped, and those under way end before the exception is passed on.
    """
    todo = list(items)
    n_threads = min(count(), len(todo))
    if n_threads <= 1:
        return _map_in_turn(function, todo, progress)
    return _map_in_parallel(function, todo, progress, n_threads)


def _map_in_turn(
    function: Callable[[Item], Output], todo: list[Item], progress: Progress
) -> list[Output]:
    outputs: list[Output] = []

    def report(_: float = 0.0) -> None:
        progress(len(outputs) / len(todo))

    for item in todo:
        with _checking(report):
            outputs.append(function(item))
        report()
    return outputs


def _map_in_parallel(
    function: Callable[[Item], Output], todo: list[Item], progress: Progress, n_threads: int
) -> list[Output]:
    """Each thread takes the next item from a shared queue, until it is empty or the work stops."""
    results: dict[int, Output] = {}
    queue = enumerate(todo)
    lock = threading.Lock()
    stop = threading.Event()

    def check(_: float) -> None:
        if stop.is_set():
            raise CancelledError

    def work() -> None:
        with single_threaded(), _checking(check):
            while not stop.is_set():
                with lock:
                    entry = next(queue, None)
                if entry is None:
                    return
                index, item = entry
                results[index] = function(item)

    # A pool of its own for each call leaves no threads behind to trouble a fork or an exit.
    with ThreadPoolExecutor(n_threads, thread_name_prefix="teamseg") as pool:
        try:
            running = {pool.submit(work) for _ in range(n_threads)}
            while running:
                ended, running = wait(running, HEARTBEAT, FIRST_COMPLETED)
                for future in ended:
                    future.result()
                progress(len(results) / len(todo))
        finally:
            stop.set()
    return [results[index] for index in range(len(todo))]


@contextmanager
def holding(lock: threading.RLock, progress: Progress) -> Iterator[None]:
    """Hold a lock. ``progress`` can cancel the wait for it."""
    while not lock.acquire(timeout=HEARTBEAT):
        progress(0)
    try:
        yield
    finally:
        lock.release()
