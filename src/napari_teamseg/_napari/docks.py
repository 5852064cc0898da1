"""The two docks. Each puts panels together around a `Controller`, in the order of the work."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from magicgui.widgets import Container, PushButton, Widget
from qtpy.QtWidgets import QWidget

from .._base.errors import prefixed
from .._base.progress import Progress
from .._core.pretrained.weights import download_note
from .._study.batch.request import Batch
from .._study.batch.study import BatchOutcome, BatchStudy
from .._study.interactive import InteractiveStudy
from .controller import Controller
from .panels.apply import ApplyPanel
from .panels.check import CheckPanel
from .panels.groups import GroupsPanel
from .panels.inputs import InputsPanel
from .panels.large import LargePanel
from .panels.recovery import RecoveryPanel
from .panels.regions import RegionsPanel
from .panels.review import ReviewPanel
from .panels.samples import SamplesPanel
from .panels.settings import SettingsPanel
from .panels.steps import PRIMARY, Step, StepsPanel
from .panels.study import OutsidePanel, StudyPanel
from .panels.tuning import TuningPanel
from .widgets.fields import path_in
from .widgets.layout import Folds, Scroll, as_form, button, column, delayed, line_up

if TYPE_CHECKING:
    from napari.viewer import ViewerModel

REGIONS, IMAGES, SAMPLES, CHECK, COMPARE = "Regions", "Images", "Samples", "Check", "Compare"

REVEAL_MS = 30
"""Long enough for the dock to be laid out anew after a change."""


class SegmentRegions(Container[Widget]):
    """Find the regions of an Image layer, and carry a study from there.

    The fields ``image`` and ``n_regions`` (a number or "auto") and the methods `run` and
    `cancel` are for scripts.
    """

    def __init__(self, napari_viewer: ViewerModel) -> None:
        self._controller: Controller | None = None
        super().__init__()
        self._settings = settings = SettingsPanel()
        controller = Controller(self.native, napari_viewer, settings.request, fits=True)
        self._inputs = inputs = InputsPanel(controller)
        self._tuning = tuning = TuningPanel(controller, settings, inputs)
        self._regions = RegionsPanel(controller, inputs, tuning)
        self._study, self._review, self._check = (
            StudyPanel(controller),
            ReviewPanel(controller),
            CheckPanel(controller),
        )
        self._samples = SamplesPanel(controller)
        self._groups = GroupsPanel(controller, self._study, self._review, self._check)
        self._run = _run_button(controller, self.run, self.cancel)
        settings.n_regions.native.layout().addWidget(self._run.native, 1)
        settings.n_regions.native.layout().setStretch(0, 1)

        advanced = Folds({"Advanced": as_form(settings.advanced)})
        adjust = column(as_form(settings.tuning), advanced)
        folds = Folds({"Adjust": adjust, "What to analyse": as_form(inputs.folded)})
        large = LargePanel(controller, self._study.in_folder)
        self._steps = steps = StepsPanel(
            {
                REGIONS: column(large, folds),
                IMAGES: column(self._study, self._review),
                SAMPLES: self._samples,
                CHECK: column(self._groups.checking, _check_button(self._check)),
                COMPARE: self._groups,
            }
        )
        fields: list[Any] = [inputs.image, inputs.axes, inputs.level, settings.n_regions]
        offer = RecoveryPanel(controller, self._study.open)
        self._scroll = _lay_out(
            self,
            controller,
            fields,
            [steps.tabs],
            [offer, OutsidePanel(controller), steps, self._regions],
            self._check,
        )
        self.native.layout().addWidget(steps.next_button)
        for signal in (
            controller.refreshed,
            self._review.listed,
            self._groups.compared,
            self._check.active_changed,
            steps.turned,
        ):
            signal.connect(self._refresh)
        self._reveal_timer = delayed(self.native, REVEAL_MS, self._reveal_explanation)
        settings.n_regions.changed.connect(lambda: self._reveal_timer.start())
        self._controller = controller
        controller.open()

    def run(self) -> None:
        """Start in the background, as the Run button does. A run under way gives way to it."""
        assert self._controller is not None
        self._check.stop()
        self._tuning.begin()
        self._controller.workspace.save_layers()
        self._controller.segmenter.run_afresh()

    def cancel(self) -> None:
        """Stop the run, as the Cancel button does."""
        assert self._controller is not None
        self._tuning.stop()
        self._controller.segmenter.cancel()

    def reset_choices(self, *_: Any) -> None:
        """napari calls this when layers come, go or are renamed."""
        if self._controller is not None:
            self._controller.on_layers()

    def _reveal_explanation(self) -> None:
        """Scroll to the line that says why the table is struck out, if it is out of sight."""
        if self._regions.banner.isVisible():
            self._scroll.ensureWidgetVisible(self._regions.banner, 0, 0)

    def _refresh(self) -> None:
        assert self._controller is not None
        is_blind, page = self._controller.is_blind, self._steps.page
        for part in (self._steps.tabs, self._scroll, self._controller.status):
            part.setVisible(not is_blind)
        self._settings.n_regions.visible = not is_blind
        self._inputs.show_fields()
        self._regions.show_parts(table=page in (REGIONS, IMAGES, CHECK), details=page == REGIONS)
        self._scroll.let_grow(self._steps, page == IMAGES and bool(self._review.entries))
        self._study.offer_to_find(self._review.has_moved)
        step = None if is_blind or self._controller.segmenter.is_long else self._next_step()
        is_run = step is not None and step.do == self.run
        if self._run.native.styleSheet() != (style := PRIMARY if is_run else ""):
            self._run.native.setStyleSheet(style)
        self._steps.offer(None if is_run else step)

    def _next_step(self) -> Step | None:
        assert self._controller is not None
        workspace, segmenter = self._controller.workspace, self._controller.segmenter
        study, image = workspace.study, workspace.chosen
        contents = study.contents
        if image is None and not contents.images:
            return Step("open an image, or a study…", IMAGES, self._study.ask_and_open)
        if self._review.has_moved:
            return Step("say where the images are…", IMAGES, self._study.find_images)
        is_alone = len(contents.images) <= 1
        if (
            image
            and (
                contents.model is None
                or (is_alone and (not image.shown or self._controller.why_outdated()))
            )
            and not contents.settings.separately
        ):
            return Step("run", REGIONS, self.run)
        if is_alone:
            return Step("add the study's other images…", IMAGES, self._study.add_images)
        if self._review.n_due or study.is_temporary or not segmenter.has_model(study):
            return Step("measure all images", IMAGES, self._study.measure)
        if not contents.settings.by:
            load = (
                self._samples.load if self._steps.page == SAMPLES and not contents.samples else None
            )
            return Step(
                "load the samples…" if load else "say which group each image is in", SAMPLES, load
            )
        comparison = self._groups.comparison
        if self._groups.n_open or (comparison and not comparison.is_checked):
            return Step("check the study", CHECK, self._groups.check)
        if self._steps.page != COMPARE:
            return Step("compare the groups", COMPARE)
        return Step("write the report", COMPARE, self._groups.report) if comparison else None


class ApplyModel(Container[Widget]):
    """Label a layer or a folder of images with a model saved earlier, without refitting."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        self._controller: Controller | None = None
        super().__init__()
        self._apply = apply = ApplyPanel()
        controller = Controller(self.native, napari_viewer, apply.model, fits=False)
        self._inputs = inputs = InputsPanel(controller)
        self._check, study = CheckPanel(controller), StudyPanel(controller)
        study.setParent(self.native)  # only for its way to ask for a folder
        study.hide()
        inputs.folded.extend(apply.folded)
        run = _run_button(controller, self.run, self.cancel)
        run.native.setStyleSheet(PRIMARY)
        fields: list[Any] = [apply.file, apply.target, inputs.image, inputs.axes, inputs.level]
        review = ReviewPanel(controller)
        folds = Folds({"What to analyse": as_form(inputs.folded)})
        parts = [LargePanel(controller, study.in_folder), folds]
        parts += [review, RegionsPanel(controller, inputs), _check_button(self._check)]
        self._scroll = _lay_out(
            self, controller, [*fields, *apply.for_folder], [run.native], parts, self._check
        )
        self._scroll.let_grow(review, True)
        self._model: object = None
        apply.changed.connect(self._on_change)
        self._check.active_changed.connect(self._show_fields)
        self._controller = controller
        controller.open()
        self._show_fields()

    def run(self) -> None:
        """Start in the background, as the Run button does. A run under way gives way to it."""
        assert self._controller is not None
        segmenter = self._controller.segmenter
        self._check.stop()
        self._controller.workspace.save_layers()
        if not self._apply.is_for_folder:
            segmenter.run_afresh()
            return
        with segmenter.reported():
            settings = self._controller.study.contents.settings
            batch = self._apply.batch(settings, self._inputs.pixel_size.value)
            folder = self._apply.folder()
            segmenter.start(partial(_run_batch, batch, folder), self._show_batch, long=True)
            self._controller.status.say(f"Writing to {folder}")

    def cancel(self) -> None:
        """Stop the run, as the Cancel button does."""
        assert self._controller is not None
        self._controller.segmenter.cancel()

    def reset_choices(self, *_: Any) -> None:
        """napari calls this when layers come, go or are renamed."""
        if self._controller is not None:
            self._controller.on_layers()

    def _show_batch(self, done: tuple[BatchOutcome, InteractiveStudy | None]) -> None:
        assert self._controller is not None
        outcome, study = done
        if study is None:
            failed = [prefixed(f"{name} failed: ", why) for name, why in outcome.failures.items()]
            self._controller.status.say_many("No image could be read.", failed)
        else:
            self._controller.workspace.switch(study)
            self._controller.segmenter.tell_of(study, outcome.warnings)

    def _on_change(self) -> None:
        controller, path = self._controller, path_in(self._apply.file)
        assert controller is not None
        self._show_fields()
        if not self._apply.is_for_folder and controller.workspace.shows_only_study:
            controller.workspace.shows_only_study = False
            controller.on_layers()
        controller.refresh()
        if path is not None and path.is_file():  # and not one that is still being typed
            with controller.segmenter.reported():
                if (model := self._apply.model()) is not self._model:
                    self._model = model
                    if not controller.study.is_temporary:
                        controller.workspace.start_new_study()
                    self._inputs.glass.value = model.origin.exclude_glass
                    note = download_note(tokens.network) if (tokens := model.fit.network) else ""
                    controller.status.say(
                        f"This model finds: {', '.join(model.names)}. {note}".strip()
                    )

    def _show_fields(self) -> None:
        assert self._controller is not None
        self._scroll.setVisible(not self._controller.is_blind)
        self._apply.show_fields()
        self._inputs.use_layers(not self._apply.is_for_folder)


def _run_batch(
    batch: Batch, folder: Path, progress: Progress
) -> tuple[BatchOutcome, InteractiveStudy | None]:
    """Run as the command would, and open the study for review if there is one."""
    study = BatchStudy(folder)
    outcome = study.run_batch(batch, progress)
    if not outcome.has_run:
        return outcome, None
    return outcome, InteractiveStudy.open(study.folder, progress.span(1, 1))[0]


def _run_button(
    controller: Controller, run: Callable[[], None], cancel: Callable[[], None]
) -> PushButton:
    made = PushButton(text="Run", tooltip="Label the chosen image.")
    made.clicked.connect(run)
    controller.status.cancel_button.clicked.connect(lambda: cancel())
    controller.refreshed.connect(lambda: made.native.setEnabled(not controller.segmenter.is_long))
    return made


def _check_button(check: CheckPanel) -> QWidget:
    tip = "Judge 100 random points, which corrects its shares and gives each an error bar."
    return button("Check this image", tip, check.check_image)


def _lay_out(
    dock: Container[Widget],
    controller: Controller,
    fields: list[Widget],
    fixed: list[QWidget],
    scrolled: list[QWidget],
    check: CheckPanel,
) -> Scroll:
    """Whatever comes and goes lies below the table, which must not move under the mouse."""
    dock.extend(fields)
    dock.margins = (6, 4, 6, 4)
    line_up(dock.native, {field.label for field in fields})
    scroll, layout = Scroll(), dock.native.layout()
    for part in scrolled:
        scroll.add(part)
    for part in (*fixed, check):
        layout.addWidget(part)
    layout.addWidget(scroll, 1)
    layout.addStretch()
    layout.addWidget(controller.unsaved)
    layout.addWidget(controller.status)
    return scroll
