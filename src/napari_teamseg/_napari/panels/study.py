"""A study as a whole: its folder, the images that it takes in, and the run that measures them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

from magicgui.widgets import CheckBox, Container, PushButton, Widget
from qtpy.QtWidgets import QFileDialog, QWidget

from ..._base.errors import InputError, prefixed
from ..._base.progress import Progress
from ..._base.words import plural
from ..._study import images, inputs, opening, recovery, side_files
from ..._study.data import StudyData
from ..._study.inputs import TABLE
from ..._study.side_files import SideFiles
from ..frame import Frame
from ..widgets.layout import Folds, as_form, button, fill
from ..widgets.status import wrapped_label


class StudyPanel(QWidget):
    def __init__(self, frame: Frame) -> None:
        super().__init__()
        self._frame, self._where = frame, wrapped_label()
        self._where.setObjectName("folder")
        self._save = button("Save in…", "Give the study a folder of its own.", self.in_folder)
        self._find = button("Find images…", "Say where the images are now.", self.find_images)
        tip = f"Label the images that have no current result, and write {TABLE}."
        self._measure = button("Measure all", tip, self.measure)
        tip = "Add a folder's images. Its subfolders count if it holds none itself."
        add = button("Add images…", tip, self.add_images)
        reopen = button("Open study…", "Open a study, or a folder of results.", self.ask_and_open)

        self._geojson = CheckBox(text="Also write outlines for QuPath")
        rois = PushButton(
            text="Take ROIs from a folder…",
            tooltip="A file for each image, named after it: QuPath's GeoJSON, ImageJ's .roi or\n"
            ".zip, or a label image. The table then has rows for each ROI.",
        )
        new = PushButton(
            text="New study", tooltip="Start on this image afresh, apart from the others."
        )
        fields: list[Widget] = [self._geojson, rois, new]
        rare = as_form(Container(widgets=fields))
        buttons = Folds({"Study": rare}, beside=[add, self._measure, reopen])
        fill(self, self._where, self._save, self._find, buttons)
        self._find.hide()

        new.clicked.connect(self._new)
        self._geojson.changed.connect(lambda on: frame.workspace.study.set_settings(geojson=on))
        rois.clicked.connect(self._take_rois)
        frame.refreshed.connect(self._refresh)

    def measure(self) -> None:
        self.in_folder(self._frame.segmenter.measure)

    def in_folder(self, then: Callable[[], None] = lambda: None) -> None:
        """Call back once the study has a folder of its own, which is asked for if need be."""
        segmenter, workspace = self._frame.segmenter, self._frame.workspace
        with segmenter.reported():
            self._frame.workspace.save_layers()
            if not (study := workspace.study).is_temporary:
                then()
            elif chosen := self._ask("Folder for the study and its results"):
                if workspace.chosen is not None:
                    workspace.join()

                def moved(_: object) -> None:
                    workspace.update()
                    self._frame.status.say(f"The study now saves itself in {study.folder}")
                    then()

                move = partial(recovery.move, study, recovery.place_in(chosen))
                segmenter.start(move, moved, long=True)

    def add_images(self) -> None:
        workspace = self._frame.workspace
        with self._frame.segmenter.reported():
            if (chosen := self._ask("Folder of images")) is None:
                return
            self._frame.workspace.save_layers()
            study = workspace.join()[1] if workspace.chosen else workspace.study

            def add(_: Progress) -> list[str]:
                paths, notes = images.listed([chosen])
                images.add(study, paths)
                return notes

            def added(notes: list[str]) -> None:
                workspace.update()
                count = plural(len(study.contents.images), "image")
                self._frame.status.say(f"The study has {count}.", notes)

            self._frame.segmenter.start(add, added, long=True)

    def ask_and_open(self) -> None:
        with self._frame.segmenter.reported():
            if (chosen := self._ask("Open study")) is None:
                return
            places = (chosen, chosen / recovery.SUBFOLDER)
            if (folder := next(filter(opening.holds_study, places), None)) is None:
                raise InputError(f"There is no study in {chosen}. Choose the folder of a study.")
            self.open(partial(opening.open_study, folder))

    def open(self, opener: Callable[[], StudyData]) -> None:
        def work(_: Progress) -> StudyData:
            opening.claim(study := opener())
            images.look(study)
            return study

        self._frame.workspace.save_layers()
        self._frame.segmenter.start(work, self.show_study, long=True)

    def show_study(self, study: StudyData) -> None:
        """Go on with a study, at the image that was last in view."""
        workspace, contents = self._frame.workspace, study.contents
        workspace.switch(study)
        lost = images.missing(study)
        if any(not image.is_array for image in lost) and self._relink(study):
            lost = images.missing(study)
        there = contents.images.keys() - {image.name for image in lost}
        names = (contents.settings.in_view, *contents.painted, *contents.images)
        if name := next((name for name in names if name in there), None):
            workspace.open(name)
        notes: list[str] = [images.not_found(lost)] if lost else []
        where = "your earlier work" if study.is_temporary else f"the study in {study.folder}"
        self._frame.segmenter.say_when_done(f"Opened {where}", notes)

    def find_images(self) -> None:
        with self._frame.segmenter.reported():
            if self._relink(study := self._frame.workspace.study):
                lost = images.missing(study)
                self._frame.status.say("", [images.not_found(lost)] if lost else [])

    def _relink(self, study: StudyData) -> bool:
        first = next(image for image in images.missing(study) if not image.is_array)
        if chosen := self._ask(f"The images have moved. Choose the folder that has {first.name}"):
            images.relink(study, inputs.find_images([chosen], recursive=True)[0])
        return chosen is not None

    def _take_rois(self) -> None:
        with self._frame.segmenter.reported():
            if (chosen := self._ask("Folder of ROIs")) is None:
                return
            self._frame.workspace.save_layers()
            study, side = self._frame.workspace.study, SideFiles("rois", chosen)

            def take(progress: Progress) -> list[str]:
                listed = list(study.contents.images.values())
                notes = side.unused(listed)
                for index, image in enumerate(listed):
                    progress(index / len(listed))
                    try:
                        if path := side.of(image):
                            opened = images.open_plain(study, study.contents, image)
                            side_files.take(study, image.name, opened, "rois", path, is_given=True)
                    except InputError as error:
                        notes.append(prefixed(f"{image.name}: ", error.message))
                study.set_settings(expects=tuple({*study.contents.settings.expects, "rois"}))
                return notes

            def taken(notes: list[str]) -> None:
                self._frame.workspace.update()
                self._frame.status.say_many("Took the ROIs. Press Measure all.", notes)

            self._frame.segmenter.start(take, taken, long=True)

    def _new(self) -> None:
        with self._frame.segmenter.reported():
            self._frame.segmenter.check_not_busy()
            self._frame.workspace.save_layers()
            self._frame.workspace.switch(None)
            self._frame.status.say("This image and those you open next have regions of their own.")

    def _ask(self, title: str) -> Path | None:
        """A folder, starting from that of the image."""
        image = self._frame.workspace.chosen
        path = image.path if image else None
        start = str(path.parent) if path else ""
        return (
            Path(chosen)
            if (chosen := QFileDialog.getExistingDirectory(self, title, start))
            else None
        )

    def _refresh(self) -> None:
        study, is_long = self._frame.workspace.study, self._frame.segmenter.is_long
        settings = study.contents.settings
        text = f"Everything saves itself in {study.folder}"
        if study.is_temporary:
            text = f"The study has no folder yet. Your work is kept for {recovery.KEPT_DAYS} days."
        self._where.setText(text)
        self._save.setVisible(study.is_temporary)
        self._measure.setEnabled(bool(study.contents.images))
        self._measure.setVisible(bool(study.contents.images))
        self.setEnabled(not is_long)
        self._geojson.value = settings.geojson

    def offer_to_find(self, wanted: bool) -> None:
        self._find.setVisible(wanted)
