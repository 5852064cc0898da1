"""The progress of a running job, and the labels that show summaries, warnings and errors."""

from __future__ import annotations

from collections.abc import Sequence

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QProgressBar, QPushButton, QWidget

from ..jobs import Runner
from ..warm_up import warm_up
from ..wording import error_text, in_dock, notify
from .layout import fill, row

BAR_STEPS = 1000
"""Fine enough that the bar still moves during a job of an hour."""

ESTIMATE_FROM = 0.05
"""Up to here a long job is fitting its model, at a pace that says nothing about the rest."""

ESTIMATE_AFTER_S = 3.0
"""The pace must have been watched this long for the time left to be more than a guess."""

LISTED = 4
"""How many warnings `say_many` spells out; more would push the results out of sight."""

# A coloured bar beside ordinary text is legible in every theme.
_NOTICE = "border-left: 3px solid {}; border-radius: 0; padding: 2px 2px 2px 4px;"
_WARNING = _NOTICE.format("#e0a010")
_ERROR = _NOTICE.format("#e0503c")


def wrapped_label(text: str = "") -> QLabel:
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setMinimumWidth(1)  # or a long path would widen the dock
    return label


def banner(name: str) -> QLabel:
    """Make a label for a warning. It is hidden until `show_text` gives it a text."""
    label = wrapped_label()
    label.setObjectName(name)
    label.setStyleSheet(_WARNING)
    label.hide()
    return label


def show_text(label: QLabel, text: str) -> None:
    label.setText(text)
    label.setVisible(bool(text))


def time_left(fraction: float, seconds: float) -> str:
    """Say how long a job will still take at its pace so far. Empty while it is too early."""
    if fraction <= 0 or seconds < ESTIMATE_AFTER_S:
        return ""
    left = seconds * (1 - fraction) / fraction
    if left < 90:
        return f"about {max(1, round(left))} s left"
    if left < 90 * 60:
        return f"about {round(left / 60)} min left"
    return f"about {left / 3600:.1f} h left"


class Status(QWidget):
    """A progress bar with Cancel while a job runs; a summary, warnings or an error after it."""

    def __init__(self, runner: Runner) -> None:
        super().__init__()
        self.bar = QProgressBar()
        self.bar.setRange(0, BAR_STEPS)
        self.cancel_button = QPushButton("Cancel")
        self.summary = wrapped_label()
        self.notice = wrapped_label()
        self.summary.setObjectName("summary")
        self.notice.setObjectName("notice")
        self._paced_from = 0.0, 0.0  # the fraction and the seconds from which the pace is measured
        self.running = row(self.bar, self.cancel_button)
        fill(self, self.running, self.summary, self.notice)
        for part in (self.running, self.summary, self.notice):
            part.hide()
        runner.busy_changed.connect(self._on_busy)
        runner.progressed.connect(self._on_progress)
        runner.on_failure = self.fail

    def say(self, summary: str, warnings: Sequence[str] = ()) -> None:
        distinct = dict.fromkeys(map(in_dock, warnings))
        self._show(summary, "\n\n".join(distinct), _WARNING)

    def say_many(self, summary: str, warnings: Sequence[str]) -> None:
        """Show a summary with the first few warnings, and put all warnings in a tooltip."""
        listed = list(warnings[:LISTED])
        n_more = len(warnings) - LISTED
        if n_more > 0:
            listed.append(f"And {n_more} more; point here to read them.")
        self.say(summary, listed)
        self.notice.setToolTip("\n".join(map(in_dock, warnings)))

    def fail(self, error: BaseException) -> None:
        """Explain a user's error; anything else also goes to napari with its traceback."""
        self._show("", error_text(error), _ERROR)
        notify(error)

    def _show(self, summary: str, notice: str, style: str) -> None:
        self.notice.setToolTip("")
        if self.notice.styleSheet() != style:
            self.notice.setStyleSheet(style)
        show_text(self.summary, summary)
        show_text(self.notice, notice)

    def _on_busy(self, busy: bool) -> None:
        self._on_progress(0.0, 0.0)
        self.running.setVisible(busy)

    def _on_progress(self, fraction: float, seconds: float) -> None:
        self.bar.setValue(round(fraction * BAR_STEPS))
        compiling = seconds >= ESTIMATE_AFTER_S and not warm_up().wait(0)
        if fraction <= ESTIMATE_FROM:
            self._paced_from = fraction, seconds
        start_fraction, start_seconds = self._paced_from
        paced_fraction = (fraction - start_fraction) / (1 - start_fraction)
        left = time_left(paced_fraction, seconds - start_seconds)
        remark = "slow only the first time" if compiling else left
        self.bar.setFormat(f"%p %, {remark}" if remark else "%p %")
