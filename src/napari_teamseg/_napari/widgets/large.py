"""The offer made for an image that is too large for memory: a preview, then all of it to disk."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path

from qtpy.QtWidgets import QFileDialog

from ..._api.pipeline import ResultData
from ..._base.errors import InputError, TooLargeError
from ..._core.options import Options
from ..._tiled.store import check_target, status
from ..plan import Plan
from ..selection import Selection
from ..setups import Setup
from ..study import file_stem
from ..view import area_in_view
from .dock import Dock, Request
from .layout import button, column, row
from .status import wrapped_label


class LargeDock(Dock):
    """Adds the offer to a dock, which says how it comes by its model."""

    def _plan(self, setup: Setup, selection: Selection) -> Plan:
        raise NotImplementedError

    def _options(self) -> Options:
        """What the memory check needs to know."""
        return Options()

    def _add_offer(self) -> None:
        tip = "Label only the area in view, as the whole run would."
        preview = button("Preview the view", tip, self._preview)
        tip = (
            "Label all of it tile by tile, into an OME-Zarr in a folder of your choice.\n"
            "A run that was stopped carries on where it was."
        )
        whole = button("Whole image to folder…", tip, self._ask_for_folder)
        text = wrapped_label("At full size, this image is too large for memory.")
        self._offer = column(text, row(preview, whole))
        self._previewed: Request | None = None
        self._runner.busy_changed.connect(lambda _: self._offer.setEnabled(not self._long_job))
        self._inputs.changed.connect(self._show_offer)
        self._inputs.image_changed.connect(self._show_offer)
        layout = self.native.layout()
        layout.insertWidget(layout.indexOf(self._scroll), self._offer)
        self._show_offer()

    def _show_offer(self) -> None:
        try:
            too_large = not self._inputs.chosen().selection(tiled=True).fits(self._options())
        except InputError:
            too_large = False
        self._offer.setVisible(too_large)

    def _plan_whole(self, setup: Setup, whole: Selection) -> Plan:
        """With the model of the last preview if that still holds, and its names and merges."""
        last, shown = self._previewed, self._outputs.regions(setup, "preview")
        if last is None or last.setup is not setup or last.plan is None:
            return self._plan(setup, whole)
        if shown is None or self._outdated(shown):
            return self._plan(setup, whole)
        return replace(last.plan, model=shown.model)

    def _landed(self, request: Request, result: ResultData) -> None:
        self._previewed = request if request.kind == "preview" else self._previewed
        for kind in ("regions", "preview"):
            if (layer := self._outputs.find(request.setup, kind)) and kind != request.kind:
                layer.visible = False

    def _fail(self, error: BaseException) -> None:
        if isinstance(error, TooLargeError):
            self._offer.show()
        super()._fail(error)

    def _preview(self) -> None:
        with self._reported():
            self._watch.catch_up()
            setup = self._inputs.chosen()
            whole = setup.selection(tiled=True)
            part, complete = area_in_view(whole, self._viewer)
            seen = [side for axis, side in enumerate(part.box) if axis not in part.fixed]
            sides = dict(zip(part.seen_axes, seen, strict=True))
            z, y, x, t = (sides.get(letter, range(1)) for letter in "ZYXT")
            box = slice(z.start, z.stop), slice(y.start, y.stop), slice(x.start, x.stop)
            plan, window = self._plan_whole(setup, whole), part.source()
            window = replace(window, exclude_glass=self._inputs.glass.value)
            notes = [] if complete else ["This is the middle of the view. Zoom in, or move it."]
            request = self._request(setup, part, kind="preview", notes=notes, plan=plan)
            self._submit(request, partial(plan.preview, window, t.start, box))

    def _ask_for_folder(self) -> None:
        folder = QFileDialog.getExistingDirectory(self.native, "Folder for the labels")
        if folder:
            self._run_to_folder(Path(folder))

    def _run_to_folder(self, folder: Path) -> None:
        with self._reported():
            self._watch.catch_up()
            setup = self._inputs.chosen()
            selection = setup.selection(tiled=True)
            if status(folder) not in ("unfinished", "finished"):
                folder = folder / f"{file_stem(selection.image.name)}_labels.zarr"
            check_target(folder)
            plan = self._plan_whole(setup, selection)
            work = partial(plan.run, out=folder, placement=selection.placement())
            self._submit(self._request(setup, selection, plan=plan, store=folder), work)
            self._status.say(f"Writing to {folder}")

    def _release(self) -> None:
        self._previewed = None
        super()._release()
