"""The dock "Apply saved model"."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from typing import TYPE_CHECKING

from magicgui.widgets import LineEdit, RadioButtons

from ..._api.image_cache import ImageCache
from ..._batch.review import Review
from ..._io import model_file
from ..._model.data import ModelData
from ..palette import Palette
from ..plan import Plan
from ..selection import Selection
from ..setups import Setup, typed_sizes
from .fields import needed_path, path_field, path_in
from .folder import FolderDock

if TYPE_CHECKING:
    from napari.viewer import ViewerModel

_LAYER, _FOLDER = "a layer", "a folder"


class ApplyModel(FolderDock):
    """Label a layer or a folder of images with a model saved earlier, without refitting."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self._make_folder_fields()
        tip = "A file from Save > Model in Segment regions, or the model.json of a study."
        self._model_file = path_field("Model", tip, "*.json")
        self._target = RadioButtons(
            choices=[_LAYER, _FOLDER], orientation="horizontal", label="Apply to"
        )
        self._target.value = _LAYER
        self._file_axes = LineEdit(
            label="Axes", tooltip="Such as CYX, for stacks whose files do not name their axes."
        )
        self._read: ModelData | None = None

        inputs = self._inputs
        inputs.folded.extend([self._file_axes, self._geojson])
        layer_fields = [inputs.image, inputs.axes, inputs.level]
        self._lay_out(
            [self._model_file, self._target, *layer_fields, *self._folder_fields],
            {"What to analyse": inputs.folded},
        )
        self._add_review()
        self._add_offer()
        self._model_file.changed.connect(self._on_model)
        self._target.changed.connect(self._on_target)
        self._open()
        self._on_target()

    def _model(self) -> ModelData:
        path = needed_path(self._model_file, "a model file, saved from Segment regions")
        self._read = model_file.read(path)
        return self._read

    def _question(self, setup: Setup) -> Hashable:
        path, changed = path_in(self._model_file), None
        with suppress(OSError, ValueError):
            changed = path and path.stat().st_mtime_ns
        return path, changed, self._inputs.glass.value

    def _folder_outdated(self, review: Review) -> bool:
        model = self._read
        return model is not None and not (
            model.same_fit(review.model) and model.legend == review.model.legend
        )

    def _plan(self, setup: Setup, selection: Selection) -> Plan:
        model, regions = self._model(), self._result_of(setup)
        if regions and regions.question and regions.question[0] == self._question(setup):
            Palette.of(regions).catch_up()
            model = model.following(regions.model.legend)
        return Plan(ImageCache(setup.source(selection, self._inputs.glass.value)), model)

    def _start(self) -> None:
        model = self._model()
        if self._target.value == _FOLDER:
            sizes = typed_sizes(self._inputs.pixel_size.value)
            sizes = [sizes] if isinstance(sizes, float) else sizes
            self._start_batch(model, axes=self._file_axes.value.strip() or None, spacing=sizes)
            return
        setup = self._inputs.chosen()
        selection = setup.selection(model.chosen_options)
        plan = self._plan(setup, selection)
        self._submit(self._request(setup, selection, plan=plan), plan.run)

    def _on_model(self) -> None:
        self._read, path = None, path_in(self._model_file)
        self._refresh()
        if path is None or not path.is_file():  # a path still being typed
            return
        with self._reported():
            model = self._model()
            self._inputs.glass.value = model.origin.exclude_glass
            self._refresh()
            self._status.say(f"This model finds: {', '.join(model.names)}.")

    def _on_target(self) -> None:
        batch = self._target.value == _FOLDER
        for field in (*self._folder_fields, self._file_axes, self._geojson):
            field.visible = batch
        self._inputs.use_layers(not batch)
        self._show_offer()
