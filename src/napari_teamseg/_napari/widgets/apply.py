"""The dock "Apply saved model"."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, ComboBox, FileEdit, LineEdit, RadioButtons

from ..._api.model import Model
from ..._api.result import Result
from ..._api.run import apply_model, as_fitted
from ..._batch import BatchReport, ExistingResultsError, run_batch
from ..._core.options import Options
from ..._core.progress import Progress
from .. import charts
from .fields import narrow
from .large import Fitter, LargeDock
from .plots import Plots

if TYPE_CHECKING:
    from napari.viewer import ViewerModel

LISTED = 4
"""Failures and warnings of a batch that are spelt out; more would push the plot out of sight."""

_LAYER, _FOLDER = "a layer", "a folder"
_DIRECTORY = FileDialogMode.EXISTING_DIRECTORY


class ApplyModel(LargeDock):
    """Label a layer or a folder of images with a model saved earlier, without refitting."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self._model_file = FileEdit(
            label="Model", filter="*.json", tooltip="A file from Save > Model in Segment regions."
        )
        self._target = RadioButtons(
            choices=[_LAYER, _FOLDER], orientation="horizontal", label="Apply to"
        )
        self._target.value = _LAYER
        self._folder = FileEdit(
            mode=_DIRECTORY, label="Images in", tooltip="Every image in it is done."
        )
        self._out = FileEdit(
            mode=_DIRECTORY, label="Results to", tooltip="For proportions.csv, labels and overlays."
        )
        self._existing = ComboBox(
            choices=[("stop", "refuse"), ("carry on", "resume"), ("replace", "overwrite")],
            label="If results exist",
            tooltip="Carry on finishes an interrupted batch without redoing its images.",
        )
        self._file_axes = LineEdit(
            label="Axes", tooltip="Such as CYX, for stacks whose files do not name their axes."
        )
        self._geojson = CheckBox(text="Also write outlines for QuPath")
        self._batch_plot = Plots(self._viewer.theme)
        self._batch_fields = [self._folder, self._out, narrow(self._existing)]
        for field in (self._model_file, self._folder, self._out):
            field.choose_btn.text = "Browse…"

        inputs = self._inputs
        inputs.folded.extend([self._file_axes, self._geojson])
        layer_fields = [inputs.image, inputs.axes, inputs.level]
        self._lay_out(
            [self._model_file, self._target, *layer_fields, *self._batch_fields],
            {"What to analyse": inputs.folded},
        )
        self._scroll.add(self._batch_plot)
        self._add_offer()
        self._model_file.changed.connect(self._on_model)
        self._target.changed.connect(self._on_target)
        self._on_target()

    def _model(self) -> Model:
        return Model.load(_chosen(self._model_file, "a model file, saved from Segment regions"))

    def _options(self) -> Options:
        return Options()

    def _fitter(self) -> Fitter:
        model = self._model()
        return lambda source, progress: model

    def _start(self) -> None:
        model = self._model()
        if self._target.value == _FOLDER:
            self._start_batch(model)
            return
        selection = self._inputs.selection(as_fitted(model._fit))
        source = self._source(selection)

        def work(progress: Progress) -> Result:
            return apply_model(model, source, progress=progress)

        self._submit(selection, work)

    def _start_batch(self, model: Model) -> None:
        folder = _chosen(self._folder, "the folder that holds the images")
        out = _chosen(self._out, "a folder for the results")
        spacing = self._inputs.typed_spacing()
        batch = partial(
            run_batch,
            [folder],
            out,
            model=model,
            axes=self._file_axes.value.strip() or None,
            spacing=[spacing] if isinstance(spacing, float) else spacing,
            exclude_glass=self._inputs.glass.value,
            geojson=self._geojson.value,
            existing=self._existing.value,
        )

        def work(progress: Progress) -> BatchReport:
            try:
                return batch(progress=progress)
            except ExistingResultsError:
                raise ValueError(
                    f"{out} already holds results. Choose another folder, or under "
                    '"If results exist" choose to carry on or to replace them.'
                ) from None

        self._begin(work, partial(self._land_batch, model, out), long=True)
        self._status.say(f"Writing to {out}")

    def _land_batch(self, model: Model, out: Path, report: BatchReport) -> None:
        done = 0 if report.table.empty else report.table["image"].nunique()
        notes = [f"{name} failed: {why}" for name, why in report.failures.items()]
        notes += report.warnings
        more = [f"And {len(notes) - LISTED} more; point here to read them."] * (len(notes) > LISTED)
        summary = f"Segmented {done} of {done + len(report.failures)} images into {out}"
        self._status.say(summary, [*notes[:LISTED], *more])
        self._status.notice.setToolTip("\n".join(notes))
        chart = partial(charts.across_images, table=report.table, colors=model._colors)
        self._batch_plot.offer({"Across the images": chart} if done else {})
        self._batch_plot.setVisible(bool(done))

    def _on_model(self) -> None:
        self._forget_preview()
        if not Path(self._model_file.line_edit.value).is_file():  # a path still being typed
            return
        with self._reported():
            model = self._model()
            self._inputs.glass.value = model._origin.exclude_glass
            self._status.say(f"This model finds: {', '.join(model.names)}.")

    def _on_target(self) -> None:
        batch = self._target.value == _FOLDER
        for field in (*self._batch_fields, self._file_axes, self._geojson):
            field.visible = batch
        self._inputs.use_layers(not batch)
        self._batch_plot.hide()
        self._results.show_regions(None)
        self._forget_preview()

    def _on_theme(self, event: object) -> None:
        super()._on_theme(event)
        self._batch_plot.set_theme(self._viewer.theme)


def _chosen(field: FileEdit, what: str) -> Path:
    text = field.line_edit.value.strip()
    if not text:
        raise ValueError(f"Choose {what}.")
    return Path(text).expanduser()
