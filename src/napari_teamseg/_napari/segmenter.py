"""A dock's jobs: label the chosen image, preview it, measure a study, and load a saved result.

Each is planned in the event loop, carried out in another thread, and shown in the event loop again.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from psygnal import Signal

from .._api import pipeline
from .._api.image_cache import ImageCache
from .._api.pipeline import ResultData
from .._base.errors import InputError, prefixed
from .._base.progress import Progress
from .._base.words import plural
from .._core.options import Options
from .._core.pretrained.weights import download_note
from .._image.axes import reorder
from .._io.model_file import checksum_of
from .._model import legend
from .._model.data import ModelData
from .._study import results, run, table
from .._study.data import StudyData
from .._study.fit import Caches, Fitting, take_model
from .._study.records import Contents
from . import binding, changes, outputs, sight
from .export_info import ExportInfo
from .jobs import Runner
from .open_image import CONFIDENCE, MASK, PREVIEW, REGIONS, STROKES, OpenImage, Shown
from .rasterize import hints_from
from .selection import Selection
from .thumbnails import thumbnails
from .view import area_in_view
from .workspace import Workspace

Label = Callable[..., ResultData]
"""`pipeline.run` or `pipeline.preview`, given a cache, a model, a progress, own and adapt."""


@dataclass(eq=False)
class _Request:
    """A result that is on its way."""

    image: OpenImage
    study: StudyData
    contents: Contents
    selection: Selection
    role: str
    cache_key: Hashable
    fitting: Fitting | None
    notes: list[str]
    again: Callable[[], None]
    """How to ask for it anew."""

    hints: Any
    is_own: bool
    """Whether the model is of this image alone."""


class Segmenter:
    started = Signal()
    landed = Signal(ResultData)
    said = Signal(str, list)
    """A summary, and warnings."""

    failed = Signal(BaseException)

    def __init__(
        self, workspace: Workspace, runner: Runner, wanted: Callable[[], Options | ModelData]
    ) -> None:
        """``wanted`` gives the options to fit with, or the model to apply."""
        self.workspace, self.runner, self._wanted = workspace, runner, wanted
        self.with_confidence = self.is_long = False
        """A long job writes to a folder, and gives way to nothing but Cancel."""

        self.seconds = float("inf")
        """How long the chosen image last took."""

        self.pictures: tuple[object, list[Any]] = None, []
        """Thumbnails of the alternatives, and what they are of."""

        self.n_runs = 0
        """Of whole studies."""

        self._last_word: tuple[str, list[str]] | None = None
        self._running: Selection | None = None
        self._cache: tuple[Hashable, Selection, ImageCache] | None = None
        self._taught: Caches = {}
        self._choice: tuple[Hashable, int] = None, 0
        runner.busy_changed.connect(self._on_busy)
        runner.failed.connect(lambda error: self.failed.emit(error))

    @contextmanager
    def reported(self) -> Iterator[None]:
        """Show what goes wrong in starting a job, and leave the dock usable."""
        try:
            yield
        except Exception as error:
            if not self.is_long:
                self.runner.cancel()  # its result would answer an older request
            self.failed.emit(error)

    def forget(self) -> None:
        """Let go of what a further run could have reused."""
        self._cache, self.seconds = None, float("inf")

    def release(self) -> None:
        self.runner.abandon()
        self._cache, self._taught = None, {}

    def cancel(self) -> None:
        if self.runner.busy:
            resume = " Start it again to resume." if self.is_long else ""
            self.runner.cancel()
            self.said.emit(f"Cancelled.{resume}", [])

    def on_removed(self, layer: object) -> None:
        if self._running is not None and any(layer is own for own in self._running.layers):
            self.runner.cancel()
            self.said.emit(f"Stopped, because {getattr(layer, 'name', '')!r} was removed.", [])

    def start(
        self,
        work: Callable[[Progress], Any],
        on_done: Callable[[Any], None],
        selection: Selection | None = None,
        *,
        long: bool = False,
    ) -> None:
        self.check_not_busy()
        self._running, self.is_long = selection, long
        self._last_word = None
        self.runner.submit(work, on_done)

    def say_when_done(self, summary: str, notes: list[str]) -> None:
        """After any result that is being loaded has had its say."""
        self._last_word = (summary, notes) if self.runner.busy else None
        self.said.emit(summary, notes)

    def check_not_busy(self) -> None:
        if self.is_long:
            raise InputError("A long job is still running. Wait for it, or cancel it first.")

    # What is current

    def options(self) -> Options:
        wanted = self._wanted()
        return wanted if isinstance(wanted, Options) else wanted.chosen_options

    def has_model(self, study: StudyData) -> bool:
        """Whether a study's model is the one that is asked for."""
        try:
            wanted, contents = self._wanted(), study.contents
        except InputError:
            return False
        if contents.model is None:
            return contents.settings.separately and contents.fit.options == wanted
        if isinstance(wanted, ModelData):
            return contents.fit.id == checksum_of(wanted)
        same_regions = len(contents.regions) == contents.model.n_regions
        return same_regions and contents.fit.options == wanted and contents.model_is_current

    def why_outdated(self, image: OpenImage) -> str:
        """Why an image's result is not what Run would give now; empty if it is."""
        study, record, shown = image.study, image.record, image.shown
        if study is None or record is None or shown is None:
            return ""
        contents = study.contents
        if shown.cache_key != image.cache_key():
            return "The image, mask or slice changed."
        if not self.has_model(study):
            return "A setting or a stroke changed."
        if shown.key != contents.labels_key(record):
            return (
                "There is a newer model."
                if shown.fit_id != contents.fit.id
                else "A stroke changed."
            )
        if contents.model and not legend.lives_on(shown.raw.model.legend, contents.model.legend):
            return "The regions changed."
        return ""

    # One image

    def run(self) -> None:
        """Label the chosen image, with a new model if its own strokes or settings ask for one."""
        with self.reported():
            request, cache = self._request(REGIONS, self.run)
            with_confidence = self.with_confidence
            key, choice = self._choice_key(request.image), 0
            if request.fitting is not None:
                choice = request.fitting.choice = self._choice[1] if self._choice[0] == key else 0

            def work(progress: Progress) -> ResultData:
                share, started = 0.8 if with_confidence else 1.0, time.monotonic()
                label = partial(pipeline.run, choice=choice)
                result = self._labelled(request, cache, label, progress.span(0, share))
                self.seconds = time.monotonic() - started
                if self.pictures[0] is not (shown := result.alternatives[0].fit.components):
                    self.pictures = shown, thumbnails(result, progress.span(share, share))
                step = progress.span(share, 1)
                return pipeline.with_confidence(result, step) if with_confidence else result

            self.start(work, partial(self._land, request), request.selection)
            if note := download_note(self.options().pretrained):
                self.said.emit(note, [])

    def run_afresh(self) -> None:
        """From the pixels, which a script can change in place with no event."""
        for image in self.workspace.images:
            for layer in (image.image, *image.channels, *image.layers):
                changes.look(layer)
        self.forget()
        self.run()

    def take_alternative(self, index: int) -> None:
        with self.reported():
            self._choice = self._choice_key(self.workspace.needed()), index
        self.run()

    def preview(self) -> None:
        """Label the area in view, as a run of the whole image would."""
        with self.reported():
            self._at_full_size()
            request, cache = self._request(PREVIEW, self.preview)
            part, complete = area_in_view(request.selection, self.workspace.viewer)
            seen = [side for axis, side in enumerate(part.box) if axis not in part.fixed]
            sides = dict(zip(part.seen_axes, seen, strict=True))
            z, y, x, t = (sides.get(letter, range(1)) for letter in "ZYXT")
            box = slice(z.start, z.stop), slice(y.start, y.stop), slice(x.start, x.stop)
            window = part.source(exclude_glass=cache.source.exclude_glass)

            def label(cache: ImageCache, model: Any, progress: Progress, **more: Any) -> ResultData:
                return pipeline.preview(cache, model, window, t.start, box, progress, **more)

            request.selection = part
            request.notes += (
                [] if complete else ["This is the middle of the view. Zoom in, or move it."]
            )
            work = partial(self._labelled, request, cache, label)
            self.start(work, partial(self._land, request), part)

    def show_confidence(self) -> None:
        """Add or remove the layer, as `with_confidence` says."""
        workspace, image = self.workspace, self.workspace.chosen
        with workspace.arranging():
            for one in workspace.images:
                if not self.with_confidence or (one.shown and one.shown.raw.levels):
                    outputs.remove(one, workspace.viewer, CONFIDENCE)
        shown = image and image.shown
        if (
            not image
            or not shown
            or shown.raw.levels
            or self.runner.busy
            or not self.with_confidence
        ):
            return

        def show(result: ResultData) -> None:
            if image.shown is shown and self.with_confidence:
                shown.raw = result
                with workspace.arranging():
                    outputs.show_confidence(image, workspace.viewer, result.confidence)

        if shown.raw.confidence is not None:
            show(shown.raw)
        else:
            self.start(partial(pipeline.with_confidence, shown.raw), show, shown.selection)

    def load(self) -> None:
        """Show the result that the study has of the chosen image, unless the layer has it."""
        image = self.workspace.chosen
        if image is None or image.study is None or (record := image.record) is None:
            return
        study, saved, shown = image.study, record.result, image.shown
        if saved is None or self.is_long or image.name in study.unsaved:
            return
        is_behind = (shown is not None and shown.role != REGIONS) or bool(self.why_outdated(image))
        is_newer = study.contents.is_labelled(record) and is_behind
        if shown is not None and image.result is not None and not is_newer:
            return
        with self.reported():
            selection = image.selection(tiled=True).whole().sliced(saved.only_slice)
            selection = selection.at_level(selection.level_of(saved.measurement.image.shape))
            contents, cache_key = study.contents, image.cache_key()
            fit_id = contents.fit.id if contents.is_labelled(record) else ""

            def land(found: tuple[ResultData, object]) -> None:
                if image.record is None or image.study is not study:
                    return
                source, raw = selection.source(), found[0]
                turned = partial(reorder, axes=raw.source.label_axes, wanted=source.label_axes)
                levels = raw.levels and [turned(level) for level in raw.levels]
                own = replace(raw.source, image=source.image, axes=source.axes, alpha=source.alpha)
                raw = raw if own.label_axes == raw.source.label_axes else replace(raw, source=own)
                raw = replace(raw, labels=turned(raw.labels), levels=levels)
                info, is_own = ExportInfo.of(selection), saved.measurement.model.is_own
                notes = table.warnings_of(contents, record)
                self._show(
                    image,
                    Shown(
                        raw,
                        selection,
                        info,
                        REGIONS,
                        saved.labels_key,
                        fit_id,
                        cache_key,
                        is_own,
                        notes,
                    ),
                )

            self.start(partial(results.reopened, study, image.name), land, selection)

    # A whole study

    def measure(self, *, only_chosen: bool = False) -> None:
        """Bring all of the study's images up to date, or just one, after a fit if one is due."""
        with self.reported():
            workspace, wanted = self.workspace, self._wanted()
            self.check_not_busy()
            if only_chosen:
                self._at_full_size()
            workspace.save_layers(report=True)
            study, image, fitting = workspace.study, workspace.chosen, None
            if image is not None and (image.name or only_chosen):
                image, study = workspace.join(self.options())
            if isinstance(wanted, ModelData) and not self.has_model(study):
                take_model(study, wanted)
            elif isinstance(wanted, Options) and not self.has_model(study):
                if study.contents.painted or (image is not None and image.name):
                    fitting = Fitting.of_one(study, wanted, image.name if image else "")
                else:
                    fitting = Fitting.of_all(study, wanted)
            chosen = [workspace.needed().name] if only_chosen else None

            def work(progress: Progress) -> list[str]:
                if fitting is not None:
                    fitting.adopt(fitting.run(progress.span(0, 0.05), self._taught))
                return run.run(study, progress.span(0.05, 1), names=chosen)

            with workspace.arranging():
                for one in workspace.images:  # a run may replace the store behind a layer
                    if (
                        one.study is study
                        and one.shown
                        and one.shown.raw.levels
                        and self.why_outdated(one)
                    ):
                        outputs.remove(one, workspace.viewer, REGIONS)
            self.started.emit()
            self.start(work, partial(self.tell_of, study), long=True)
            self.said.emit(f"Writing to {study.folder}", [])

    def tell_of(self, study: StudyData, notes: list[str]) -> None:
        """Say how a run of a study went, and show its result for the chosen image."""
        contents = study.contents
        failed = [prefixed(f"{name} failed: ", why) for name, why in run.failures(study).items()]
        done = sum(map(contents.is_current, contents.images.values()))
        flagged = sum(
            bool(i.result and i.result.measurement.flags) for i in contents.images.values()
        )
        doubts = [f"{plural(flagged, 'image')} of the list may be wrong."] if flagged else []
        summary = f"Measured {done} of {plural(len(contents.images), 'image')} into {study.folder}"
        self.n_runs += 1
        self.workspace.update()
        self.load()
        self.say_when_done(summary, [*failed, *doubts, *notes])

    def _request(self, role: str, again: Callable[[], None]) -> tuple[_Request, ImageCache]:
        self.check_not_busy()
        workspace, wanted = self.workspace, self._wanted()
        if isinstance(wanted, ModelData) and not (
            workspace.study.is_temporary or self.has_model(workspace.study)
        ):
            workspace.switch(None)  # a folder keeps the model that it was measured with
        image, study = workspace.join(self.options())
        workspace.restore(image)
        fitting = None
        if isinstance(wanted, ModelData):
            if not self.has_model(study):
                take_model(study, wanted)
        elif (
            not self.has_model(study)
            or not study.contents.model
            or (role == REGIONS and study.contents.fit.fitted_on == (image.name,))
        ):
            fitting = Fitting.of_one(study, wanted, image.name)
        contents, selection, key = (
            study.contents,
            image.selection(self.options()),
            image.cache_key(),
        )
        is_alone = (
            fitting.names == [image.name] if fitting else contents.is_own(study.image(image.name))
        )
        kept = self._cache
        if kept is None or kept[0] != (key, selection.level, is_alone) or not kept[1].is_current:
            mask, glass = image.layer(MASK), contents.settings.exclude_glass
            source = selection.source(mask=mask, exclude_glass=glass, every_plane=image.every_plane)
            kept = self._cache = (
                (key, selection.level, is_alone),
                selection,
                ImageCache(source, reused=True),
            )
        notes = [*image.guess_note, *sight.out_of_sight(image, workspace.viewer)]
        has_strokes = image.layer(STROKES) is not None and study.image(image.name).strokes
        hints = hints_from(image.layer(STROKES), selection.target()) if has_strokes else None
        request = _Request(
            image, study, contents, selection, role, key, fitting, notes, again, hints, is_alone
        )
        self.started.emit()
        return request, kept[2]

    def _labelled(
        self, request: _Request, cache: ImageCache, label: Label, progress: Progress
    ) -> ResultData:
        cache.source, fitting = cache.source.with_hints(request.hints), request.fitting
        if fitting is None:
            return label(cache, request.contents.model, progress, own=request.is_own)
        if request.is_own:
            return label(cache, fitting.options, progress, own=True, adapt=fitting.adapt)
        model = fitting.run(progress.span(0, 0.4), self._taught)
        return label(cache, model, progress.span(0.4, 1)).warning(*model.warnings)

    def _land(self, request: _Request, result: ResultData) -> None:
        image, study, fitting, then = (
            request.image,
            request.study,
            request.fitting,
            request.contents,
        )
        if not request.selection.is_current or image.record is None or image.study is not study:
            self.said.emit("", ["The image's data was replaced during the run. Run again."])
            return
        self.workspace.save_layers()
        if fitting is not None and study.contents.regions != then.regions:
            if image is self.workspace.chosen:  # regions were named, added or merged meanwhile
                request.again()
            return
        with self.workspace.arranging():
            if fitting is not None:
                # The size of this image's pixels is no part of the model.
                model = replace(result.model, fit=replace(result.model.fit, zoom=1.0))
                fitting.adopt(model, of_slice=bool(request.selection.fixed))
                then = replace(then, fit=study.contents.fit)
        key, info = then.labels_key(then.images[image.name]), ExportInfo.of(request.selection)
        notes = list(dict.fromkeys([*request.notes, *result.warnings, *result.model.warnings]))
        shown = Shown(
            result,
            request.selection,
            info,
            request.role,
            key,
            then.fit.id,
            request.cache_key,
            request.is_own,
            notes,
        )
        if binding.is_whole(shown):
            study.unsaved[image.name] = key, result
        self._show(image, shown)

    def _show(self, image: OpenImage, shown: Shown) -> None:
        workspace = self.workspace
        workspace.save_layers()
        with workspace.arranging():
            binding.show_result(image, workspace.viewer, shown)
        workspace.other = None if image is workspace.chosen else workspace.other
        workspace.update()
        self.landed.emit(shown.raw)
        if self._last_word is not None:
            self.said.emit(self._last_word[0], [*self._last_word[1], *shown.notes])
        self.show_confidence()

    def _at_full_size(self) -> None:
        image = self.workspace.needed()
        if image.image.multiscale and image.level is None:
            image.level = 0

    def _choice_key(self, image: OpenImage) -> Hashable:
        """Another smoothness cuts the chosen alternative again; any other change starts afresh."""
        key = replace(self.options(), smoothness="auto"), image.cache_key()
        fit = image.study.contents.fit if image.study else None
        if self._choice[0] is None and fit and fit.choice and fit.fitted_on == (image.name,):
            self._choice = (replace(fit.options, smoothness="auto"), key[1]), fit.choice
        return key

    def _on_busy(self, busy: bool) -> None:
        if not busy:
            self._running, self.is_long = None, False
