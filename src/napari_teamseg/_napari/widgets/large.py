"""The offer made for an image that is too large for memory: a preview, then all of it to disk."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from qtpy.QtWidgets import QFileDialog, QHBoxLayout, QPushButton, QVBoxLayout, QWidget

from ..._api.model import Model
from ..._api.result import Result
from ..._api.run import apply_model
from ..._core.errors import TooLargeError
from ..._core.options import Options
from ..._core.progress import Progress
from ..._core.source import Source
from ..._tiled.store import check_target, status
from .. import jobs
from ..regions import Regions
from ..selection import Selection
from ..sheet import Sheet
from ..view import area_in_view
from .dock import Dock
from .results import file_stem
from .status import wrapped_label

FITTED_AT = 0.03
"""The fit's share of a whole slide's progress; it is small, so that the time left is right."""

Fitter = Callable[[Source, Progress], Model]


class Offer(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.preview_button = QPushButton("Preview the view")
        self.whole_button = QPushButton("Whole image to folder…")
        self.preview_button.setToolTip("Label only the area in view, as the whole run would.")
        self.whole_button.setToolTip(
            "Label all of it tile by tile, into an OME-Zarr in a folder of your choice.\n"
            "A run that was stopped carries on where it was."
        )
        row = QHBoxLayout()
        row.addWidget(self.preview_button)
        row.addWidget(self.whole_button)
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.addWidget(wrapped_label("At full size, this image is too large for memory."))
        column.addLayout(row)


class LargeDock(Dock):
    """Adds the offer to a dock, which says how it comes by its model."""

    def _fitter(self) -> Fitter:
        """Gathers the settings now, and returns what makes the model in the background."""
        raise NotImplementedError

    def _options(self) -> Options:
        """What the memory check needs to know."""
        raise NotImplementedError

    def _source(self, selection: Selection) -> Source:
        return self._inputs.source(selection)

    def _add_offer(self) -> None:
        self._offer = Offer()
        self._previewed: tuple[object, Source, Model] | None = None
        self._offer.preview_button.clicked.connect(lambda: self._preview())
        self._offer.whole_button.clicked.connect(lambda: self._ask_for_folder())
        self._runner.busy_changed.connect(lambda _: self._offer.setEnabled(not self._long_job))
        self._inputs.changed.connect(self._forget_preview)
        self._inputs.image_changed.connect(self._forget_preview)
        layout = self.native.layout()
        layout.insertWidget(layout.indexOf(self._status), self._offer)
        self._forget_preview()

    def _forget_preview(self) -> None:
        """The next preview needs a new model, and perhaps the offer no longer applies."""
        self._previewed, self._epoch = None, object()
        try:
            too_large = not self._inputs.selection(tiled=True).fits(self._options())
        except (ValueError, TypeError):
            too_large = False
        self._offer.setVisible(too_large)

    def _known(self, selection: Selection) -> tuple[Source, Model] | None:
        """The last preview's source and model, with the names and merges made there since."""
        if self._previewed is None or self._previewed[0] is not self._epoch:
            return None
        _, source, model = self._previewed
        shown = Regions.of(self._outputs.find(selection.image, "preview"))
        same = shown is not None and shown.model._fit.encoder is model._fit.encoder
        return source, shown.model if shown and same else model

    def _landed(self, selection: Selection, sheet: Sheet, result: Result) -> None:
        preview = self._outputs.find(selection.image, "preview")
        if result._levels and preview is not None:
            preview.visible = False

    def _fail(self, error: BaseException) -> None:
        if isinstance(error, TooLargeError):
            self._offer.show()
            size = str(error).partition(". Give out=")[0]
            remedy = "Preview the area in view, or segment the whole image to a folder."
            error = TooLargeError(f"{size}. {remedy}") if size != str(error) else error
        super()._fail(error)

    def _preview(self) -> None:
        with self._reported():
            whole = self._inputs.selection(tiled=True)
            part, complete = area_in_view(whole, self._viewer)
            source, window, fitter = self._source(whole), part.source(), self._fitter()
            seen = [side for axis, side in enumerate(part.box) if axis not in part.fixed]
            sides = dict(zip(part.seen_axes, seen, strict=True))
            z, y, x, t = (sides.get(letter, range(1)) for letter in "ZYXT")
            box = slice(z.start, z.stop), slice(y.start, y.stop), slice(x.start, x.stop)
            known, epoch = self._known(whole), self._epoch

            def work(progress: Progress) -> Result:
                prepared = known[0] if known else source.prepared(progress.span(0, 0.1))
                model = known[1] if known else fitter(prepared, progress.span(0.1, 0.5))
                result = jobs.preview(model, prepared, window, t.start, box, progress.span(0.5, 1))
                self._previewed = epoch, prepared, model
                return result

            notes = [] if complete else ["This is the middle of the view. Zoom in, or move it."]
            self._submit(part, work, "preview", notes=notes)

    def _ask_for_folder(self) -> None:
        folder = QFileDialog.getExistingDirectory(self.native, "Folder for the labels")
        if folder:
            self._run_to_folder(Path(folder))

    def _run_to_folder(self, folder: Path) -> None:
        with self._reported():
            selection = self._inputs.selection(tiled=True)
            if status(folder) not in ("unfinished", "finished"):
                folder = folder / f"{file_stem(selection.image.name)}_labels.zarr"
            check_target(folder)
            source, fitter, placement = (
                self._source(selection),
                self._fitter(),
                selection.placement(),
            )
            known = self._known(selection)

            def work(progress: Progress) -> Result:
                fitting = progress.span(0, FITTED_AT)
                prepared = known[0] if known else source.prepared(fitting.span(0, 0.3))
                model = known[1] if known else fitter(prepared, fitting.span(0.3, 1))
                rest = progress.span(FITTED_AT, 1)
                return self._finished(
                    apply_model(model, prepared, out=folder, progress=rest, placement=placement)
                )

            self._submit(selection, work, "regions", long=True)
            self._status.say(f"Writing to {folder}")

    def _finished(self, result: Result) -> Result:
        return result
