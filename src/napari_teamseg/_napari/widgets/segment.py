"""The dock "Segment regions": fitting, with a study around it."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from magicgui.widgets import Container, LineEdit, PushButton
from qtpy.QtWidgets import QFileDialog, QMessageBox

from ..._api.pipeline import ResultData
from ..._base.errors import InputError
from ..._base.progress import Progress
from ..._batch.inputs import MODEL
from ..._batch.review import Review
from ..._core.options import Options
from ..._io import model_file
from ..._model.data import ModelData
from .. import reopen, study
from ..corrections import drawn_on
from ..metadata import guess_axes
from ..palette import Palette
from ..regions import Regions, State
from ..setups import Setup, typed_sizes
from .dock import Request
from .fields import path_in, side_by_side
from .fitting import FittingDock

if TYPE_CHECKING:
    from napari.viewer import ViewerModel


class SegmentRegions(FittingDock):
    """Find the regions of an Image layer.

    The fields ``image`` and ``n_regions`` (a number or "auto") and the methods `run` and
    `cancel` are for scripts.
    """

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self._make_folder_fields()
        self._study: Path | None = None
        self._offered_folder: Path | None = None
        self._file_size = LineEdit(
            label="Files' pixels (µm)", tooltip="Leave empty to use the size that each file gives."
        )
        buttons = {}
        for text, slot, tooltip in (
            ("Apply to folder", self._apply, "Label every image with the model that you see."),
            ("New study", self._new_study, "Start on this image afresh, apart from the others."),
            ("Open study…", self._ask_and_open, "Carry on with a study that was saved."),
            ("Save study…", self._ask_and_save, "Save model, strokes, ROIs, checks and results."),
        ):
            buttons[text] = PushButton(text=text, tooltip=tooltip)
            buttons[text].clicked.connect(slot)
        apply, *others = buttons.values()
        self._paths = {"images": self._images_in, "results": self._out, "rois": self._rois_in}
        panel = Container(widgets=[*self._folder_fields, self._file_size, self._geojson, apply])
        panel.native.layout().insertWidget(0, side_by_side(*others).native)

        inputs, settings = self._inputs, self._settings
        self._lay_out(
            [inputs.image, inputs.axes, inputs.level, settings.n_regions],
            {
                "Adjust": settings.tuning,
                "What to analyse": inputs.folded,
                "Advanced": settings.advanced,
                "Study": panel,
            },
        )
        self._add_offer()
        self._add_review()
        self._open()

    # A folder

    def _on_image(self) -> None:
        """Until a folder has been chosen, it is that of the image."""
        super()._on_image()
        setup = self._inputs.setup
        path = reopen.path_of(setup) if setup else None
        chosen = path_in(self._out) or path_in(self._images_in) not in (None, self._offered_folder)
        if path and path.exists() and not chosen:
            self._offered_folder = self._images_in.value = path.parent

    def _apply(self) -> None:
        """With the model that the settings and strokes now give, which may have to be fitted."""
        with self._reported():
            self._watch.catch_up()
            setup = self._inputs.setup
            palette, regions = self._palette(setup), self._result_of(setup)
            self._check_folders()
            current = palette.model is not None and palette.question == self._question(setup)
            if current and not (regions and self._outdated(regions)):
                self._apply_model()
            else:
                self._segment(then=self._apply_model)

    def _apply_model(self) -> None:
        setup, review = self._inputs.setup, self._review
        palette, regions = self._palette(setup), self._result_of(setup)
        palette.catch_up()
        assert palette.model is not None
        palette.is_kept, level, axes = True, 0, None
        if setup is not None and regions is not None:
            level = setup.selection(tiled=True).level_of(regions.info.factors)
            axes = None if guess_axes(setup.image)[1] else setup.axes.strip()
        sizes, out = typed_sizes(self._file_size.value), path_in(self._out)
        ours = review is not None and palette.knows(review.model)
        self._start_batch(
            palette.model,
            again=bool(review and out and ours and review.folder.path == out.absolute()),
            axes=axes,
            level=level,
            spacing=[sizes] if isinstance(sizes, float) else sizes,
            drawn=drawn_on(self._teaching.members(palette), level),
        )
        self._folds.unfold(None)

    def _folder_outdated(self, review: Review) -> bool:
        palette = self._palette(self._inputs.setup)
        if not palette.knows(review.model):
            return False
        same = review.model.same_fit(palette.model) and review.model.legend == palette.legend
        return not same or palette.question != self._question(self._inputs.setup)

    def _join(self, setup: Setup, model: ModelData) -> None:
        """Results that were made elsewhere bring their own regions and settings."""
        known = (self._palette(one) for one in (self._inputs.setup, setup))
        if (palette := next((one for one in known if one.knows(model)), None)) is not None:
            self._teaching.bind(setup, palette)
        else:
            self._take_up(Palette.around(model), [setup], model.options, model.origin.exclude_glass)

    def _take_up(
        self, palette: Palette, setups: list[Setup], options: Options, glass: bool
    ) -> None:
        """Go on from a model that was fitted earlier, with these settings."""
        palette.asked = options.n_regions
        with self._arranged(), self._inputs.changed.blocked():
            self._teaching.start(palette, setups)
            self._settings.show(options)
            self._inputs.glass.value = glass
        palette.question = self._question(setups[0] if setups else None)

    def _adopt_saved(self, request: Request, regions: Regions) -> None:
        """The model in the viewer may be newer than the one that gave these labels."""
        palette = self._palette(request.setup)
        palette.lead(regions)
        regions.follow(palette.legend)
        regions.question = palette.question, request.question[1]

    # The study

    def _new_study(self) -> None:
        palette, setup = Palette(), self._inputs.setup
        palette.is_kept, self._study, self._selected = True, None, None
        self._teaching.start(palette, [setup] if setup else [])
        for field in self._paths.values():
            field.line_edit.value = ""
        self._on_setting()
        self._status.say("This image and those that you open next have regions of their own.")

    def _ask_and_save(self) -> None:
        start = str(self._study or "")
        if not (chosen := QFileDialog.getExistingDirectory(self.native, "Save study", start)):
            return
        with self._reported():
            folder = study.place_in(Path(chosen))
            if (folder / study.INDEX).exists() and folder != self._study:
                answer = QMessageBox.question(
                    self.native, "Save study", f"Replace that in {folder}?"
                )
                if answer != QMessageBox.StandardButton.Yes:
                    return
            self._save_study(folder)

    def _save_study(self, folder: Path) -> None:
        self._watch.catch_up()
        self._write_corrections()
        self._bind()
        setup = self._inputs.setup
        palette, intensities = self._palette(setup), self._results.details.intensities.isChecked()
        palette.catch_up()
        palette.is_kept, members = True, self._teaching.members(palette)
        chosen = setup is not None and self._choice[0] == self._choice_key(setup)
        paths = {name: path_in(field) for name, field in self._paths.items()}
        dock = {
            "options": asdict(self._options()),
            "exclude_glass": self._inputs.glass.value,
            "intensities": intensities,
            "alternative": self._choice[1] if chosen else 0,
            "model_is_current": palette.question == self._question(setup),
            "in_view": members.index(setup) if setup in members else 0,
            "folders": {name: study.ways_to(p, folder) if p else [] for name, p in paths.items()},
            "file_pixel_size": self._file_size.value,
        }
        saving, saved = study.Saving(folder, palette, dock), []
        for member in members:
            regions = self._outputs.regions(member)
            saving.add(member, regions, not (regions and self._outdated(regions)), intensities)
            saved.append(regions)
        for other in filter(None, map(Regions.of, self._viewer.layers)):
            if other not in saved and (other.is_checked or other.edits is not None):
                saving.notes.append(
                    f"{other.layer.name!r} has a check or corrections, but is no current result of "
                    "this study. To keep it, select it and choose Save > Labels."
                )

        def done(_: object) -> None:
            self._study, count = folder, len(members)
            self._status.say_many(
                f"Saved {count} image{'s' * (count != 1)} in {folder}", saving.notes
            )

        self._begin(saving.write, done, long=True)

    def _ask_and_open(self) -> None:
        if chosen := QFileDialog.getExistingDirectory(self.native, "Open study"):
            with self._reported():
                folder = Path(chosen)
                folder = folder if (folder / study.INDEX).exists() else folder / study.SUBFOLDER
                content = study.read(folder if folder.exists() else Path(chosen))
                try:
                    self._open_study(folder, content)
                except (KeyError, TypeError, IndexError) as error:
                    raise study.damaged(folder, f"{type(error).__name__} {error}") from error

    def _open_study(self, folder: Path, content: dict[str, Any]) -> None:
        self._check_not_busy()
        model = model_file.read(folder / MODEL) if MODEL in content["files"] else None
        palette, options = Palette.from_data(content, model), Options(**content["options"])
        restored, notes = {}, []
        with self._arranged():
            for index, entry in enumerate(content["images"]):
                try:
                    restored[index] = reopen.restore(self._viewer, folder, entry)
                except InputError as error:
                    notes.append(error.message)
        self._take_up(palette, list(restored.values()), options, content["exclude_glass"])
        if not content["model_is_current"] or notes:
            palette.question = None
        # With an image missing, a save over this study would drop its strokes.
        self._study = None if notes else folder
        for name, field in self._paths.items():
            field.line_edit.value = str(reopen.existing(folder, content["folders"][name]) or "")
        self._file_size.value = content["file_pixel_size"]
        self._results.details.intensities.setChecked(content["intensities"])
        if shown := restored.get(content["in_view"]) or next(iter(restored.values()), None):
            self._inputs.choose(shown)
            self._choice = self._choice_key(shown), content["alternative"]
        results = [
            reopen.SavedResult.of(folder, content["images"][index], setup, content["exclude_glass"])
            for index, setup in restored.items()
            if "result" in content["images"][index]
        ]
        requests = [self._request(one.setup, one.selection, store=one.store) for one in results]

        def load(progress: Progress) -> list[tuple[ResultData, State] | InputError]:
            return [one.load(progress.part(i, len(results))) for i, one in enumerate(results)]

        def land(found: list[tuple[ResultData, State] | InputError]) -> None:
            for saved, request, own in zip(results, requests, found, strict=True):
                if isinstance(own, InputError):
                    self._study = None
                    notes.append(own.message)
                    continue
                regions = self._show(request, *own)
                self._adopt_saved(request, regions)
                regions.check = own[1].check  # it was saved after the merges that a store lacks
                regions.question = (
                    regions.question if saved.current else (None, request.question[1])
                )
            self._folds.unfold(None)
            self._look_for_results()
            self._refresh()
            self._status.say_many(f"Opened the study in {folder}", notes)

        self._begin(load, land, long=True)
