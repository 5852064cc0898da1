"""Run one job at a time in the background; a newer job replaces an older one."""

from __future__ import annotations

import atexit
import threading
import time
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from qtpy.QtCore import QObject, QTimer, Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QGuiApplication

from .._base.progress import Progress
from .wording import notify

POLL_MS = 25
"""Often enough for a smooth bar and a prompt result, too seldom to slow the job."""

MOUSE_WAIT_MS = 2000
"""How long a result waits for the mouse to be released. Showing it would interrupt a stroke."""

EXIT_WAIT_S = 30.0
"""How long Python waits for each job at exit. It must not end while one compiles or writes."""


class Cancelled(Exception):
    """Raised inside a job, at its next report of progress, to end it."""


@dataclass(eq=False)
class Job:
    """Work for another thread. It touches no Qt object, so it may outlive its widget."""

    work: Callable[[Progress], Any]
    after: Job | None = None
    """A job that must have ended first, because the two may share a session or a folder."""

    fraction: float = 0.0
    value: Any = None
    error: BaseException | None = None
    started: float = field(default_factory=time.monotonic)
    _cancelled: threading.Event = field(default_factory=threading.Event)
    _ended: threading.Event = field(default_factory=threading.Event)

    def start(self) -> Job:
        _JOBS.add(self)
        threading.Thread(target=self._run, name="teamseg", daemon=True).start()
        return self

    def cancel(self) -> None:
        self._cancelled.set()

    def wait(self, seconds: float | None = None) -> bool:
        """Wait at most this long for the job to end, and return whether it has."""
        return self._ended.wait(seconds)

    def result(self) -> Any:
        """Wait for the job, and return its value or raise its error."""
        self.wait()
        if self.error is not None:
            raise self.error
        return self.value

    def _report(self, fraction: float) -> None:
        if self._cancelled.is_set():
            raise Cancelled
        self.fraction = fraction

    def _run(self) -> None:
        try:
            if self.after is not None:
                self.after.wait()
                self.after = None
            self._report(0.0)
            self.value = self.work(Progress(self._report))
        except Cancelled:
            self.error = Cancelled()  # without the traceback, which holds the job's arrays
        except BaseException as error:
            self.error = error
        finally:
            self.work = lambda _: None  # so that its inputs can be freed
            self._ended.set()


_JOBS: weakref.WeakSet[Job] = weakref.WeakSet()


@atexit.register
def _end_jobs() -> None:
    jobs = list(_JOBS)
    for job in jobs:
        job.cancel()
    for job in jobs:
        job.wait(EXIT_WAIT_S)


class Runner(QObject):
    """Watches the newest job from the event loop and hands over its result there.

    It polls, because a signal from the job's thread could reach a widget that has been deleted,
    or arrive after a newer request.
    """

    progressed = Signal(float, float)
    """The fraction done, and the seconds since the start."""

    busy_changed = Signal(bool)

    def __init__(self, parent: Any = None) -> None:
        super().__init__(parent)
        self.on_failure: Callable[[BaseException], object] = notify
        """Called with a job's error. An owner that has a better place to show it replaces this."""

        self._waited_for_mouse_ms = 0
        self._job: Job | None = None
        self._on_done: Callable[[Any], None] | None = None
        self._timer = QTimer(self)
        self._timer.setInterval(POLL_MS)
        self._timer.timeout.connect(self._poll)

    @property
    def busy(self) -> bool:
        return self._on_done is not None

    def submit(self, work: Callable[[Progress], Any], on_done: Callable[[Any], None]) -> None:
        """Cancel the current job, and start this one after it. ``on_done`` gets its value."""
        if self._job is not None:
            self._job.cancel()
        self._job = Job(work, after=self._job).start()
        self._on_done = on_done
        self._waited_for_mouse_ms = 0
        self._timer.start()
        self.busy_changed.emit(True)

    def cancel(self) -> None:
        """Drop the job at once; its thread ends at its next report of progress."""
        self.abandon()
        if self.busy:
            self._become_idle()

    def abandon(self) -> None:
        """Stop the job without touching Qt, for when the widget is being destroyed."""
        if self._job is not None:
            self._job.cancel()

    def _become_idle(self) -> None:
        self._on_done = None
        self._timer.stop()
        self.busy_changed.emit(False)

    def _poll(self) -> None:
        job = self._job
        on_done = self._on_done
        if job is None or on_done is None:
            return
        if not job.wait(0):
            self.progressed.emit(job.fraction, time.monotonic() - job.started)
            return
        self._waited_for_mouse_ms += POLL_MS
        if QGuiApplication.mouseButtons() and self._waited_for_mouse_ms < MOUSE_WAIT_MS:
            return
        self._job = None
        self._become_idle()
        try:
            if job.error is None:
                on_done(job.value)
            elif not isinstance(job.error, Cancelled):
                self.on_failure(job.error)
        except Exception as error:
            self.on_failure(error)
