"""Apply a dock's model to a folder, and go over the results."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, ComboBox

from ..._api.pipeline import ResultData
from ..._base.errors import InputError, prefixed
from ..._base.progress import Progress
from ..._batch import BatchReport, run_batch
from ..._batch.folder import Folder
from ..._batch.inputs import LABELS, STORE, TABLE, Input, each_scene, find_images
from ..._batch.one_image import stored_edits
from ..._batch.review import Entry, Review
from ..._image.calibration import conversion
from ..._io import label_file
from ..._io.labels import read_record
from ..._model.data import ModelData
from .. import charts, reopen
from ..corrections import WRITING, Correction, work_on
from ..layers import state_of
from ..regions import Regions, State
from ..runner import Job, Runner
from ..setups import MASK, ROIS, Setup
from ..wording import EXISTING
from .dock import Request
from .fields import narrow, needed_path, path_field, path_in
from .large import LargeDock
from .layout import delayed
from .plots import Plots
from .review import ReviewList
from .status import show_text

SETTLE_MS = 500
"""A correction is written this long after the last stroke, so that a few in a row cost one."""


class FolderDock(LargeDock):
    def _make_folder_fields(self) -> None:
        self._images_in = path_field("Images in", "Every image in it is done.")
        self._out = path_field("Results to", f"For {TABLE}, labels and overlays.")
        self._rois_in = path_field(
            "ROIs in",
            "Optional: a folder with a file for each image, named after it. QuPath's GeoJSON,\n"
            "ImageJ's .roi or .zip, or a label image. The table then has rows for each ROI.",
        )
        self._existing = narrow(
            ComboBox(
                choices=[(word, value) for value, word in EXISTING.items()],
                label="If results exist",
                tooltip="Carry on finishes an interrupted batch without redoing its images.",
            )
        )
        self._geojson = CheckBox(text="Also write outlines for QuPath")
        self._folder_fields = [self._images_in, self._out, self._rois_in, self._existing]
        self._review: Review | None = None
        self._images, self._batch_plot = ReviewList(), Plots(self._viewer.theme)
        self._writer = Runner(self.native)
        self._write_timer = delayed(self.native, SETTLE_MS, self._write_corrections)
        self._look_timer = delayed(self.native, SETTLE_MS, self._look_for_results)
        self._visiting: Setup | None = None
        self._written: weakref.WeakKeyDictionary[Regions, Hashable] = weakref.WeakKeyDictionary()
        self._complete: weakref.WeakSet[Regions] = weakref.WeakSet()

        self._batch_plot.hide()
        self._images.chosen.connect(self._open_entry)
        self._writer.failed.connect(self._status.fail)
        self._results.changed.connect(self._write_soon)
        for field in (self._images_in, self._out):
            field.changed.connect(lambda _: self._look_timer.start())

    def _add_review(self) -> None:
        self._scroll.add(self._images, before=self._results)
        self._scroll.add(self._batch_plot)

    # What each dock says for itself

    def _folder_outdated(self, review: Review) -> bool:
        raise NotImplementedError

    def _join(self, setup: Setup, model: ModelData) -> None:
        """Ready an image for a result that a folder's model has given."""

    def _adopt_saved(self, request: Request, regions: Regions) -> None:
        self._adopt(request, regions)

    # The batch

    def _check_folders(self) -> tuple[Path, Path]:
        folder = needed_path(self._images_in, "the folder that holds the images")
        return folder, needed_path(self._out, "a folder for the results")

    def _start_batch(self, model: ModelData, *, again: bool = False, **how: Any) -> None:
        """``again`` replaces the results that are under review."""
        folder, out = self._check_folders()
        target, existing = Folder(out.absolute()), self._existing.value
        if again and existing == "refuse":
            target.check_table_is_ours()
            existing = "overwrite"
        inputs = each_scene(find_images([folder], recursive=False)[0])
        corrections = [
            Correction.of(*each, each[2] in self._complete) for each in self._open_of(inputs, model)
        ]
        batch = partial(
            run_batch,
            [folder],
            out,
            model=model,
            rois=path_in(self._rois_in),
            exclude_glass=self._inputs.glass.value,
            intensities=self._results.details.intensities.isChecked(),
            for_review=True,
            geojson=self._geojson.value,
            existing=existing,
            **how,
        )

        def work(progress: Progress) -> BatchReport:
            with WRITING:
                if existing == "refuse":
                    target.check_unused(inputs, lambda path: path.name != TABLE)
                for correction in corrections:
                    correction.keep(target)
                return batch(progress=progress)

        self._begin(work, partial(self._land_batch, folder, out), long=True)
        self._status.say(f"Writing to {out}")

    def _land_batch(self, folder: Path, out: Path, report: BatchReport) -> None:
        done = 0 if report.table.empty else report.table["image"].nunique()
        notes = [prefixed(f"{name} failed: ", why) for name, why in report.failures.items()]
        self._written.clear()
        self._look_timer.stop()
        self._show_review(Review.of(folder, out, report.failures))
        self._write_soon()  # for checks, which no batch makes
        summary = f"Segmented {done} of {done + len(report.failures)} images into {out}"
        self._status.say_many(summary, [*notes, *report.warnings])

    # The list

    def _look_for_results(self) -> None:
        folder, out = path_in(self._images_in), path_in(self._out)
        if not self._long_job:
            with self._reported():
                self._show_review(Review.of(folder, out) if folder and out else None)

    def _show_review(self, review: Review | None) -> None:
        if review is None or self._review is None or review.folder != self._review.folder:
            self._written.clear()
            self._complete.clear()
        self._review = review
        self._list_entries(keep_order=False)
        self._refresh()

    def _list_entries(self, *, keep_order: bool) -> None:
        review = self._review
        for part in (self._images, self._batch_plot):
            part.setVisible(review is not None)
        if review is not None:
            self._images.title.setText(f"{len(review.images)} images in {review.folder.path.name}")
            self._images.show_entries(review.entries(), review.model, keep_order)
            chart = partial(charts.across_images, table=review.table(), colors=review.model.colors)
            self._batch_plot.offer({"Across the images": chart})

    def _refresh(self, *, tell: bool = False) -> None:
        super()._refresh(tell=tell)
        if not self._closed and self._review is not None:
            outdated = self._folder_outdated(self._review)
            show_text(self._images.banner, "Out of date: apply the model again." * outdated)
            self._images.title.setVisible(not outdated)

    def _open_entry(self, entry: Entry) -> None:
        review = self._review
        if review is None:
            return
        if entry.shares is None:
            self._status.say("", entry.notes)
            return
        with self._reported():
            self._check_not_busy()
            self._write_corrections()
            setup = self._visit(entry.image, (review.folder.run() or {})["settings"])
            self._join(setup, review.model)
            self._inputs.choose(setup)
            self._viewer.reset_view()
            regions = self._outputs.regions(setup)
            known = regions is not None and (regions in self._complete or regions.is_checked)
            if not (regions and known and regions.model.same_fit(review.model)):
                self._load_entry(setup, entry, review)

    def _visit(self, image: Input, settings: Mapping[str, Any]) -> Setup:
        """Open an image, and close the one before unless something has been drawn on it."""
        with self._arranged():
            setup, is_new = reopen.open_image(self._viewer, image)
            if is_new:
                setup.axes = (
                    settings["--axes"] if setup.guess and settings["--axes"] else setup.axes
                )
                setup.guess, setup.level = (
                    "",
                    settings["--level"] if setup.image.multiscale else None,
                )
                if factor := conversion(settings["--unit"] or "µm", "µm"):
                    sizes = settings["--spacing"] or ()
                    setup.pixel_size = " ".join(f"{size * factor:.9g}" for size in sizes)
            last = self._visiting
            if last is not None and last is not setup and last.image in self._viewer.layers:
                regions = self._outputs.regions(last)
                unsaved = regions and work_on(last, regions) != self._written.get(regions)
                drawn = unsaved or last.has_strokes or any(map(last.layer, (MASK, ROIS)))
                for layer in () if drawn else (*last.layers, *last.channels, last.image):
                    self._viewer.layers.remove(layer)
            self._visiting = setup if is_new or last is setup else None
        return setup

    def _load_entry(self, setup: Setup, entry: Entry, review: Review) -> None:
        folder, image, settings = (
            review.folder,
            entry.image,
            (review.folder.run() or {})["settings"],
        )
        selection = setup.whole_at(settings["--level"])
        store, labels = folder.result(image, STORE), folder.result(image, LABELS)
        request = self._request(setup, selection, notes=list(entry.notes))
        request.store = store if store.exists() else None
        source = selection.source(exclude_glass=settings["--exclude-glass"])

        def work(progress: Progress) -> tuple[ResultData, State]:
            with WRITING:
                result = reopen.saved_result(request.store or labels, source, progress)
                made = (
                    None
                    if request.store
                    else stored_edits(image, folder, result.model, source.label_shape)
                )
                check = label_file.check_in(read_record(labels) or {})
            made = None if made is None else request.info.to_layer_axes(made)
            return result, state_of(request.info, result)._replace(edits=made, check=check)

        def land(found: tuple[ResultData, State]) -> None:
            regions = self._show(request, *found)
            self._adopt_saved(request, regions)
            self._complete.add(regions)
            self._written[regions] = work_on(setup, regions)
            self._refresh(tell=True)

        self._begin(work, land, selection)

    # Corrections

    def _open_of(self, images: list[Input], model: ModelData) -> list[tuple[Input, Setup, Regions]]:
        """Those that are open, with labels of the whole image in regions that the model knows."""
        by_path, found = {image.path.resolve(): image for image in images}, []
        for setup in Setup.every(self._viewer):
            regions, path = self._outputs.regions(setup), setup.layers and reopen.path_of(setup)
            if regions and path in by_path and not setup.one_slice and regions.model.knows(model):
                found.append((by_path[path], setup, regions))
        return found

    def _write_soon(self) -> None:
        if self._review is not None:
            self._write_timer.start()

    def _pending(self) -> Callable[[Progress], dict[Regions, Hashable]] | None:
        review, due, marks = self._review, [], {}
        if review is None or self._long_job:
            return None
        for image, setup, regions in self._open_of(review.images, review.model):
            worked = regions.is_checked or setup.layer(ROIS) or regions.edits is not None
            mark = work_on(setup, regions)
            if mark != self._written.get(regions) and (worked or regions in self._written):
                due.append(Correction.of(image, setup, regions, regions in self._complete))
                marks[regions] = mark

        def write(_: Progress) -> dict[Regions, Hashable]:
            for correction in due:
                correction.write(review)
            return marks

        return write if due else None

    def _write_corrections(self) -> None:
        def written(marks: dict[Regions, Hashable]) -> None:
            self._written.update(marks)
            self._list_entries(keep_order=True)

        self._write_timer.stop()
        try:
            if (write := self._pending()) is not None:
                job = Job(write).start()  # which, unlike a runner's, no later one replaces
                self._writer.submit(lambda _: job.result(), written)
        except InputError as error:
            self._status.fail(error)

    def _on_theme(self, event: object) -> None:
        super()._on_theme(event)
        self._batch_plot.set_theme(self._viewer.theme)

    def _release(self) -> None:
        if not self._closed:
            with suppress(InputError):
                if (write := self._pending()) is not None:
                    Job(write).start()
            self._review = None
        super()._release()
