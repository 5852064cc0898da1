"""The fields of "Apply saved model": a model file, and a layer or a folder to apply it to."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, LineEdit, RadioButtons
from psygnal import Signal

from ..._io import model_file
from ..._model.data import ModelData
from ..._study.batch.request import Batch
from ..._study.paths import TABLE
from ..._study.store.records import Reading, Settings
from ..layers.open_image import parse_pixel_size
from ..widgets.fields import narrow, needed_path, path_field, path_in
from ..wording import EXISTING

_LAYER, _FOLDER = "a layer", "a folder"


class ApplyPanel:
    """The fields that choose a model and its target. The dock lays them out."""

    changed = Signal()

    def __init__(self) -> None:
        tip = "A file from Save > Model in Segment regions, or the model.json of a study."
        self.file = path_field("Model", tip, "*.json")
        self.target = RadioButtons(
            choices=[_LAYER, _FOLDER], orientation="horizontal", label="Apply to"
        )
        self.target.value = _LAYER
        self._images = path_field("Images in", "Every image in this folder is labelled.")
        self._out = path_field("Results to", f"For {TABLE}, labels and overlays: a study.")
        self._rois = path_field(
            "ROIs in",
            "Optional: a folder with a file for each image, named after it. QuPath's GeoJSON,\n"
            "ImageJ's .roi or .zip, or a label image. The table then has rows for each ROI.",
        )
        self._existing = narrow(
            ComboBox(
                choices=[(word, value) for value, word in EXISTING.items()],
                label="If results exist",
                tooltip="Resume finishes an interrupted run without redoing its images.",
            )
        )
        self._axes = LineEdit(
            label="Axes", tooltip="Such as CYX, for stacks whose files do not name their axes."
        )
        self._geojson = CheckBox(text="Also write outlines for QuPath")
        self.for_folder: list[Any] = [self._images, self._out, self._rois, self._existing]
        self.folded: list[Any] = [self._axes, self._geojson]
        self._model: ModelData | None = None
        self._model_version: tuple[Path, int] | None = None  # its file, and when that was changed
        for field in (self.file, self.target):
            field.changed.connect(self._on_change)

    @property
    def is_for_folder(self) -> bool:
        return bool(self.target.value == _FOLDER)

    def model(self) -> ModelData:
        """Return the chosen model. Its file is read again whenever it has changed."""
        path = needed_path(self.file, "a model file, saved from Segment regions")
        modified = 0
        with suppress(OSError, ValueError):
            modified = path.stat().st_mtime_ns
        if self._model is None or self._model_version != (path, modified):
            self._model = model_file.read(path)
            self._model_version = path, modified
        return self._model

    def batch(self, settings: Settings, pixel_size: str) -> Batch:
        """Make the batch that the command would run. Glass and intensities follow ``settings``."""
        folder = needed_path(self._images, "the folder that holds the images")
        axes = self._axes.value.strip().upper()
        batch_settings = Settings(
            reading=Reading(axes=axes or None, level=0, spacing=parse_pixel_size(pixel_size)),
            exclude_glass=settings.exclude_glass,
            intensities=settings.intensities,
            staining=settings.staining,
            geojson=self._geojson.value,
        )
        rois = path_in(self._rois)
        return Batch(
            [folder],
            model=self.model(),
            settings=batch_settings,
            side_files={"rois": rois} if rois else {},
            existing=self._existing.value,
        )

    def folder(self) -> Path:
        return needed_path(self._out, "a folder for the results")

    def show_fields(self) -> None:
        for field in (*self.for_folder, *self.folded):
            field.visible = self.is_for_folder

    def _on_change(self) -> None:
        self.changed.emit()
