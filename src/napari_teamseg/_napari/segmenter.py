"""A dock's jobs: label the chosen image, preview it, measure a study, and load a saved result.

The study does the work, in another thread. This starts it, and shows what comes back.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from psygnal import Signal

from .._api import pipeline
from .._base.errors import InputError, prefixed
from .._base.progress import Progress
from .._base.words import plural
from .._core.options import Options
from .._core.pretrained.weights import download_note
from .._model.data import ModelData
from .._study.images.caches import Caches
from .._study.interactive import InteractiveStudy, Segmented, Wanted
from .._study.results.labelling import Labelling, View
from .._study.store import freshness
from .._study.tables import table
from .jobs import Runner
from .layers import camera, changes, outputs, to_layers
from .layers.export_info import ExportInfo
from .layers.open_image import CONFIDENCE, REGIONS, OpenImage, Shown
from .layers.selection import Selection
from .layers.view import area_in_view
from .thumbnails import thumbnails
from .workspace import Workspace

_LABELLING_SHARE = 0.8  # of the progress bar, if the confidence is worked out too


class Alternatives(NamedTuple):
    """The models that the last fit found, with a small picture of each."""

    models: list[ModelData]
    pictures: list[NDArray[np.uint8]]


class Segmenter:
    started = Signal()
    landed = Signal(Shown, object)
    """Labels are on screen. The `Alternatives` come with them, or None."""

    said = Signal(str, list)
    """A summary, and warnings."""

    failed = Signal(BaseException)

    def __init__(self, workspace: Workspace, runner: Runner, wanted: Callable[[], Wanted]) -> None:
        """``wanted`` gives the fit that the dock's settings ask for, or the model to apply."""
        self.workspace = workspace
        self.runner = runner
        self.with_confidence = False
        self.is_long = False
        """A long job writes to a folder, and gives way to nothing but Cancel."""

        self.seconds = float("inf")
        """How long the chosen image last took."""

        self.n_runs = 0
        """Of whole studies."""

        self._wanted = wanted
        self._caches = Caches()
        self._cached_study: InteractiveStudy | None = None
        self._alternatives = Alternatives([], [])
        self._choice: tuple[Hashable, int] | None = None
        self._running: Selection | None = None
        self._last_word: tuple[str, list[str]] | None = None
        runner.busy_changed.connect(self._on_busy)
        runner.on_failure = self.failed.emit

    # Any job

    @contextmanager
    def reported(self) -> Iterator[None]:
        """Show what goes wrong in a command or in starting a job, and leave the dock usable."""
        try:
            yield
        except Exception as error:
            if not self.is_long:
                self.runner.cancel()  # its result would answer an older request
            self.failed.emit(error)

    def start(
        self,
        work: Callable[[Progress], Any],
        on_done: Callable[[Any], None],
        selection: Selection | None = None,
        *,
        long: bool = False,
    ) -> None:
        """``selection`` has the layers whose removal ends the job."""
        self.check_not_busy()
        self._running = selection
        self._last_word = None
        self.is_long = long
        self.runner.submit(work, partial(self._finish, on_done))

    def check_not_busy(self) -> None:
        if self.is_long:
            raise InputError("A long job is still running. Wait for it, or cancel it first.")

    def cancel(self) -> None:
        if self.runner.busy:
            resume = " Start it again to resume." if self.is_long else ""
            self.runner.cancel()
            self.workspace.update()
            self.said.emit(f"Cancelled.{resume}", [])

    def say_when_done(self, summary: str, warnings: list[str]) -> None:
        """Say this now, and again after any result that is being loaded has had its say."""
        self._last_word = (summary, warnings) if self.runner.busy else None
        self.said.emit(summary, warnings)

    def on_removed(self, layer: object) -> None:
        if self._running is not None and any(layer is used for used in self._running.layers):
            self.runner.cancel()
            self.said.emit(f"Stopped, because {getattr(layer, 'name', '')!r} was removed.", [])

    def forget(self) -> None:
        """Let go of what a further run could have reused."""
        self._caches = Caches()
        self._cached_study = None
        self.seconds = float("inf")

    def release(self) -> None:
        self.runner.abandon()
        self.forget()

    # What is current

    def options(self) -> Options:
        wanted = self._wanted()
        return wanted.chosen_options if isinstance(wanted, ModelData) else wanted.options

    def has_model(self, study: InteractiveStudy) -> bool:
        """Whether a study's model is the one that is asked for."""
        try:
            return study.has_model(self._wanted())
        except InputError:
            return False

    def why_outdated(self, image: OpenImage) -> str:
        """Why an image's labels are not what Run would give now; empty if they are."""
        if image.study is None or image.record is None or image.shown is None:
            return ""
        try:
            only_slice = (
                image.selection(tiled=True).at_level(image.shown.selection.level).slice_indices
            )
        except InputError:
            return "The image, its axes or its pixel size changed."
        if only_slice != image.shown.labelling.view.only_slice:
            return "The slice changed."
        if reason := image.study.why_outdated(image.name, image.shown.labelling):
            return reason
        return "" if self.has_model(image.study) else "A setting or a stroke changed."

    # One image

    def run(self, *, is_live: bool = False) -> None:
        """Label the chosen image, with a new model if its strokes or the settings ask for one."""
        with self.reported():
            image, study = self._prepare()
            selection = image.selection(self.options())
            self._segment(image, study, selection, View(selection.slice_indices), is_live, [])

    def run_afresh(self) -> None:
        """`run` from the pixels, which a script can change in place with no event."""
        for image in self.workspace.images:
            for layer in (image.image, *image.channels, *image.layers):
                changes.look(layer)
        self.forget()
        self.workspace.study.doubt_arrays()
        self.run()

    def take_alternative(self, index: int) -> None:
        with self.reported():
            self._choice = self._choice_key(self.workspace.needed()), index
        self.run()

    def preview(self, *, is_live: bool = False) -> None:
        """Label the area in view, as a run of the whole image would."""
        with self.reported():
            self._choose_full_size()
            image, study = self._prepare()
            selection = image.selection(self.options())
            part, is_complete = area_in_view(selection, self.workspace.viewer)
            sides = [side for axis, side in enumerate(part.box) if axis not in part.fixed]
            window = dict(zip(part.seen_axes, sides, strict=True))
            window.pop("C", None)
            warnings = (
                [] if is_complete else ["This is the middle of the view. Zoom in, or move it."]
            )
            self._segment(
                image, study, part, View(selection.slice_indices, window), is_live, warnings
            )

    def show_confidence(self) -> None:
        """Add or remove the layer, as `with_confidence` says."""
        workspace = self.workspace
        with workspace.arranging():
            for image in workspace.images:
                if not self.with_confidence or (image.shown and image.shown.result.levels):
                    outputs.remove(image, workspace.viewer, CONFIDENCE)
        chosen = workspace.chosen
        if chosen is None or chosen.shown is None or not self.with_confidence:
            return
        shown = chosen.shown
        if shown.result.levels or self.runner.busy:
            return

        def show(labelling: Labelling) -> None:
            if chosen.shown is shown and self.with_confidence:
                shown.labelling = labelling
                with workspace.arranging():
                    outputs.show_confidence(chosen, workspace.viewer, labelling.result.confidence)

        if shown.result.confidence is not None:
            show(shown.labelling)
        else:
            self.start(partial(_with_confidence, shown.labelling), show, shown.selection)

    def load(self) -> None:
        """Show the result that the study has of the chosen image, unless the layer has it."""
        image = self.workspace.chosen
        if image is None or image.study is None or self.is_long:
            return
        study = image.study
        record = image.record
        if record is None or record.result is None or not study.has_labels(image.name):
            return
        if image.shown is not None and image.result is not None:
            is_behind = image.shown.role != REGIONS or bool(self.why_outdated(image))
            if not is_behind or not freshness.has_current_labels(study.contents, record):
                return
        with self.reported():
            selection = image.selection(tiled=True).whole().sliced(record.result.only_slice)
            selection = selection.at_level(
                selection.level_of(record.result.measurement.image.shape)
            )
            warnings = table.warnings_of(study.contents, record)

            def land(labelling: Labelling) -> None:
                if image.study is study and image.record is not None:
                    self._show(
                        image, Shown(labelling, selection, ExportInfo.of(selection), warnings)
                    )

            self.start(partial(study.load, image.name), land, selection)

    # A whole study

    def measure(self, *, only_chosen: bool = False) -> None:
        """Bring all of the study's images up to date, or just one, after a fit if one is due."""
        with self.reported():
            workspace = self.workspace
            wanted = self._wanted()
            self.check_not_busy()
            if only_chosen:
                self._choose_full_size()
            workspace.save_layers()
            study = workspace.study
            names = None
            if only_chosen:
                image, study = workspace.join(self.options())
                names = [image.name]
            with workspace.arranging():
                for image in workspace.images:  # a run may replace the store behind a layer
                    is_on_disk = image.study is study and image.shown and image.shown.result.levels
                    if is_on_disk and self.why_outdated(image):
                        outputs.remove(image, workspace.viewer, REGIONS)
            self.started.emit()
            work = partial(study.measure, wanted, names, self._caches_for(study))
            self.start(work, partial(self.tell_of, study), long=True)
            self.said.emit(f"Writing to {study.folder}", [])

    def tell_of(self, study: InteractiveStudy, warnings: list[str]) -> None:
        """Say how a run of a study went, and show its result for the chosen image."""
        contents = study.contents
        images = contents.images.values()
        failed = [prefixed(f"{one.name} failed: ", one.failure) for one in images if one.failure]
        n_done = sum(freshness.has_current_rows(contents, image) for image in images)
        n_flagged = sum(bool(image.result and image.result.measurement.flags) for image in images)
        doubts = [f"{plural(n_flagged, 'image')} of the list may be wrong."] if n_flagged else []
        summary = f"Measured {n_done} of {plural(len(images), 'image')} into {study.folder}"
        self.n_runs += 1
        self.workspace.update()
        self.load()
        self.say_when_done(summary, [*failed, *doubts, *warnings])

    def _finish(self, on_done: Callable[[Any], None], value: Any) -> None:
        """Take in the job's changes to the study before its result is shown."""
        self.workspace.save_layers()
        on_done(value)

    def _prepare(self) -> tuple[OpenImage, InteractiveStudy]:
        """The chosen image and its study, which has all that the layers show."""
        self.check_not_busy()
        workspace = self.workspace
        is_other_model = isinstance(self._wanted(), ModelData) and not self.has_model(
            workspace.study
        )
        if is_other_model and not workspace.study.is_temporary:
            workspace.start_new_study()  # a folder keeps the model that it was measured with
        image, study = workspace.join(self.options())
        workspace.restore(image)
        return image, study

    def _segment(
        self,
        image: OpenImage,
        study: InteractiveStudy,
        selection: Selection,
        view: View,
        is_live: bool,
        warnings: list[str],
    ) -> None:
        wanted = self._wanted()
        if not isinstance(wanted, ModelData):
            wanted = replace(wanted, alternative=self._chosen_alternative(image), is_live=is_live)
        warnings = [
            *image.guess_note,
            *camera.out_of_sight(image, self.workspace.viewer),
            *warnings,
        ]
        segment = partial(study.segment, image.name, wanted, view, self._caches_for(study))
        with_confidence = self.with_confidence
        known = self._alternatives

        def work(progress: Progress) -> tuple[Segmented, Alternatives, float]:
            share = _LABELLING_SHARE if with_confidence else 1.0
            started = time.monotonic()
            segmented = segment(progress.span(0, share))
            seconds = time.monotonic() - started
            alternatives = _alternatives_of(segmented, known, progress.span(share, share))
            if with_confidence:
                labelling = _with_confidence(segmented.labelling, progress.span(share, 1))
                segmented = segmented._replace(labelling=labelling)
            return segmented, alternatives, seconds

        def land(value: tuple[Segmented, Alternatives, float]) -> None:
            segmented, self._alternatives, self.seconds = value
            if not selection.is_current or image.study is not study or image.record is None:
                self.said.emit("", ["The image's data was replaced during the run. Run again."])
                return
            result = segmented.labelling.result
            all_warnings = [*warnings, *segmented.warnings, *result.warnings]
            if result.model.same_fit(study.contents.model):
                all_warnings += study.contents.fit.warnings
            info = ExportInfo.of(selection)
            shown = Shown(segmented.labelling, selection, info, list(dict.fromkeys(all_warnings)))
            self._show(image, shown, self._alternatives)

        self.started.emit()
        self.start(work, land, selection)
        if note := download_note(self.options().pretrained):
            self.said.emit(note, [])

    def _show(
        self, image: OpenImage, shown: Shown, alternatives: Alternatives | None = None
    ) -> None:
        workspace = self.workspace
        with workspace.arranging():
            to_layers.show_result(image, workspace.viewer, shown)
        if image is workspace.chosen:
            workspace.other = None
        workspace.update()
        self.landed.emit(shown, alternatives)
        if self._last_word is not None:
            summary, warnings = self._last_word
            self.said.emit(summary, [*warnings, *shown.warnings])
        self.show_confidence()

    def _caches_for(self, study: InteractiveStudy) -> Caches:
        if study is not self._cached_study:
            self._caches = Caches()
            self._cached_study = study
        return self._caches

    def _choose_full_size(self) -> None:
        image = self.workspace.needed()
        if image.image.multiscale and image.level is None:
            image.level = 0

    def _chosen_alternative(self, image: OpenImage) -> int:
        assert image.study is not None
        fit = image.study.contents.fit
        if self._choice is None and fit.fitted_on == (image.name,):  # from an earlier sitting
            self._choice = self._choice_key(image, fit.options), fit.alternative
        if self._choice is not None and self._choice[0] == self._choice_key(image):
            return self._choice[1]
        return 0

    def _choice_key(self, image: OpenImage, options: Options | None = None) -> Hashable:
        """Another smoothness cuts the chosen alternative again; any other change starts afresh."""
        glass = self.workspace.study.contents.settings.exclude_glass
        return replace(options or self.options(), smoothness="auto"), glass, image.analysed_key()

    def _on_busy(self, is_busy: bool) -> None:
        if not is_busy:
            self._running = None
            self.is_long = False


def _with_confidence(labelling: Labelling, progress: Progress) -> Labelling:
    return replace(labelling, result=pipeline.with_confidence(labelling.result, progress))


def _alternatives_of(segmented: Segmented, known: Alternatives, progress: Progress) -> Alternatives:
    """The pictures are made again only for a new estimate, and not for another smoothness."""
    models = segmented.alternatives[: pipeline.MOST_ALTERNATIVES]
    if len(models) < 2 or segmented.labelling.view.window is not None:
        return Alternatives([], [])
    if known.models and known.models[0].fit.components is models[0].fit.components:
        return Alternatives(models, known.pictures)
    return Alternatives(models, thumbnails(segmented.labelling.result.source, models, progress))
