"""The check of a whole study, and the comparison of its groups that follows from it."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtCore import QUrl, Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import QFileDialog, QLabel, QSpinBox, QWidget

from ..._base.errors import InputError
from ..._base.progress import Progress
from ..._base.words import plural
from ..._study.groups import figure
from ..._study.groups.compare import Comparison, compare
from ..._study.interactive import InteractiveStudy
from ..._study.points import study_check
from ..._study.store import events
from ..controller import Controller
from ..jobs import Runner
from ..widgets.layout import button, column, delayed, fill, row
from ..widgets.plots import Plots
from ..widgets.status import banner, show_text, wrapped_label
from ..wording import explained, in_dock, notify
from .check import CheckPanel
from .review import ReviewPanel
from .study import StudyPanel

SETTLE_MS = 150
PLOT_HEIGHT = 220

POINTS_A_SPECIMEN = 20
"""With these, a group's interval is about a third wider than exact shares would make it."""


_DEPENDS_ON = (
    events.ImageEvent,
    events.ImageListChanged,
    events.ModelChanged,
    events.RegionsChanged,
    events.SamplesChanged,
    events.SettingsChanged,
)


class GroupsPanel(QWidget):
    """It is the page of the comparison. `checking` belongs on the page of the check."""

    compared = Signal()

    def __init__(
        self, controller: Controller, study: StudyPanel, review: ReviewPanel, check: CheckPanel
    ) -> None:
        super().__init__()
        self._controller, self._study, self._review, self._check = controller, study, review, check
        self._runner, self._timer = Runner(self), delayed(self, SETTLE_MS, self._compare)
        self._is_behind = False
        self._counts = 0, 0, 0
        self.comparison: Comparison | None = None

        self._n_points, self._progress = QSpinBox(), wrapped_label()
        self._progress.setObjectName("precision")
        self._n_points.setRange(1, 100_000)
        self._n_points.setSingleStep(POINTS_A_SPECIMEN)
        self._n_points.setToolTip(
            "In all, with those that have been answered. Raise it to add more."
        )
        self._n_points.valueChanged.connect(lambda _: self._tell_precision())
        tip = "Judge random points of all images, blind. That corrects the comparison."
        start = row(QLabel("Points"), self._n_points, button("Check the study", tip, self.check))
        self.checking = column(start, self._progress)

        self.plots, self._figures, self._notes = (
            Plots(controller.viewer.theme, PLOT_HEIGHT),
            wrapped_label(),
            banner("groups"),
        )
        self._figures.setObjectName("comparison")
        self.plots.setToolTip("Click a dot to open its image.")
        self.plots.figure.canvas.mpl_connect("pick_event", self._on_pick)
        self.plots.tabs.currentChanged.connect(lambda _: self._tell_figures())
        self._save = button(
            "Save figure…", "As SVG or PNG, with a panel for each region.", self._ask_and_save
        )
        tip = "One HTML page to send to a colleague, with the table and the figure beside it."
        fill(
            self,
            self.plots,
            self._figures,
            self._notes,
            row(self._save, button("Write report", tip, self.report)),
        )
        self._runner.on_failure = self._on_failure
        controller.subscribe(self._fall_behind, *_DEPENDS_ON)
        controller.refreshed.connect(self._refresh)
        controller.released.connect(self._runner.abandon)

    @property
    def n_open(self) -> int:
        """Points that have been drawn, and wait for an answer."""
        return self._counts[1] - self._counts[2]

    def check(self) -> None:
        def start() -> None:
            study = self._controller.study
            self._check.check(study, partial(study.check_all, self._n_points.value()))

        self._study.in_folder(start)

    def report(self) -> None:
        def start() -> None:
            study = self._controller.study
            write = partial(study.write_report, *_columns(study))
            self._controller.segmenter.start(write, written, long=True)

        def written(found: tuple[Path, list[str]]) -> None:
            self._controller.status.say_many(
                f"Wrote {found[0]}", [note for note in found[1] if note not in self._notes.text()]
            )
            QDesktopServices.openUrl(QUrl.fromLocalFile(str(found[0])))

        self._study.in_folder(start)

    def _fall_behind(self) -> None:
        self._is_behind = True

    def _refresh(self) -> None:
        self.plots.set_theme(self._controller.viewer.theme)
        if self._is_behind and not self._controller.segmenter.is_long:
            self._timer.start()

    def _on_failure(self, error: BaseException) -> None:
        """An earlier comparison must not stay on screen as if it were of now."""
        self._show((explained(error), self._counts))
        notify(error)

    def _compare(self) -> None:
        if self._controller.is_closed or self._controller.is_blind:
            return
        study = self._controller.study
        contents, (by, specimen) = study.contents, _columns(study)
        self._is_behind = False

        def work(progress: Progress) -> tuple[Comparison | str, tuple[int, int, int]]:
            drawn = study_check.listed(contents)
            counts = (
                len(study_check.specimens(contents)),
                len(drawn),
                sum(p.answer != 0 for p in drawn),
            )
            try:
                if by is None:
                    raise InputError("Say under Samples which group each image is in.")
                return compare(contents, by, specimen, progress), counts
            except InputError as error:
                return error.message, counts

        self._runner.submit(work, self._show)

    def _show(self, found: tuple[Comparison | str, tuple[int, int, int]]) -> None:
        result, (n_specimens, n_drawn, _) = found[0], found[1]
        if found[1][:2] != self._counts[:2]:
            self._n_points.setMinimum(max(n_drawn, 1))
            self._n_points.setValue(n_drawn or POINTS_A_SPECIMEN * n_specimens)
        self._counts, self.comparison = found[1], None if isinstance(result, str) else result
        charts = {}
        if not isinstance(result, str):
            counted = (
                (k, region) for k, region in enumerate(result.regions, 1) if not region.ignored
            )
            charts = {
                f"{k} {r.name}": partial(figure.draw, comparison=result, label=k)
                for k, r in counted
            }
        self.plots.offer(charts)
        for part in (self.plots, self._save):
            part.setVisible(bool(charts))
        show_text(
            self._notes,
            "\n".join(map(in_dock, [result] if isinstance(result, str) else result.warnings)),
        )
        self._tell_figures()
        self._tell_precision()
        self.compared.emit()

    def _tell_figures(self) -> None:
        """Of the region whose plot is shown."""
        comparison, tabs, lines = self.comparison, self.plots.tabs, []
        if comparison is not None and tabs.count():
            table = comparison.table()
            for own in table[
                table["label"] == int(tabs.tabText(tabs.currentIndex()).split()[0])
            ].to_dict("records"):
                line = f"{own['group']}: {_with_interval(own, 'mean', 'low', 'high', '%')}"
                if own["group"] != comparison.groups[0]:
                    ends = "difference", "difference_low", "difference_high"
                    line += f"; {_with_interval(own, *ends, 'points', '+')}"
                    line += "" if np.isnan(own["p"]) else f", p = {own['p']:.2g}"
                lines.append(line)
            lines.append(f"{figure.caption(comparison)} {comparison.notes[-1]}")
        show_text(self._figures, "\n".join(lines))

    def _tell_precision(self) -> None:
        (n_specimens, n_drawn, n_seen), wanted = self._counts, self._n_points.value()
        text = f"{n_seen} of {n_drawn} points are done. " if n_drawn else ""
        each = wanted / max(n_specimens, 1)
        text += f"{wanted} points are {each:.0f} for each of {plural(n_specimens, 'specimen')}."
        if self.comparison and np.isfinite(self.comparison.precision(wanted)):
            now, twice, exact = (
                100 * self.comparison.precision(n) for n in (wanted, 2 * wanted, 10**9)
            )
            text += (
                f" With them, the widest interval of a group's mean is about ±{now:.1f} points. "
                f"Twice as many would give ±{twice:.1f}, and no number less than ±{exact:.1f}: the "
                "rest is the spread between specimens."
            )
        self._progress.setText(text)

    def _on_pick(self, event: Any) -> None:
        """Of a specimen's images, the least trustworthy opens."""
        if self.comparison is not None:
            group = self.comparison.groups[int(event.artist.get_gid())]
            own = [one for one in self.comparison.specimens if one.group == group][event.ind[0]]
            listed = (entry.name for entry in self._review.entries if entry.name in own.images)
            self._review.open(next(listed, own.images[0]))

    def _ask_and_save(self) -> None:
        study, kinds = self._controller.study, "SVG (*.svg);;PNG (*.png)"
        start = "" if study.is_temporary else str(study.folder / "figure.svg")
        chosen, kind = QFileDialog.getSaveFileName(self, "Save figure", start, kinds)
        if chosen and (comparison := self.comparison) is not None:
            with self._controller.segmenter.reported():
                path = Path(
                    chosen if Path(chosen).suffix else f"{chosen}.{kind[:3].lower() or 'svg'}"
                )
                figure.save(comparison, path)
                self._controller.status.say(f"Saved {path.name}.")


def _columns(study: InteractiveStudy) -> tuple[str | None, str | None]:
    """Those of the groups and of the specimens, if the sheet still has them."""
    contents = study.contents
    titles = contents.samples.columns if contents.samples else ()
    by, specimen = (
        t if t in titles else None for t in (contents.settings.by, contents.settings.specimen)
    )
    return by, by and specimen


def _with_interval(row: Any, value: str, low: str, high: str, unit: str, sign: str = "") -> str:
    middle, first, last = (f"{100 * row[name]:{sign}.1f}" for name in (value, low, high))
    if np.isnan(row[value]):
        return "no result"
    return f"{middle} {unit}" + ("" if np.isnan(row[low]) else f" ({first} to {last})")
