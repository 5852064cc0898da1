"""The button that gives the pixel size of the chosen image to the whole study."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from magicgui.widgets import LineEdit, PushButton

from ..._base.errors import InputError
from ..._base.words import some
from ..._image.calibration import conversion
from ..._study.records import Contents, Reading
from ..frame import Frame
from ..open_image import typed_sizes


class SizeForAll:
    """Its `button` shows while the field says something other than the study's size."""

    def __init__(self, frame: Frame, field: LineEdit) -> None:
        self._frame = frame
        self._field = field
        self.button = PushButton(
            text="Use for all images",
            tooltip="Give this pixel size to the whole study, in place of what the files say.\n"
            "With the field empty, each file's own size counts again.",
        )
        self.button.clicked.connect(self._give_to_study)
        field.changed.connect(self._refresh)
        frame.refreshed.connect(self._refresh)

    def _refresh(self) -> None:
        size = study_size(self._frame.workspace.study.contents)
        self.button.visible = self._field.value.strip() != size
        self._field.native.setPlaceholderText(size and f"{size}, as for all images")

    def _give_to_study(self) -> None:
        workspace = self._frame.workspace
        with self._frame.segmenter.reported():
            self._frame.segmenter.check_not_busy()
            spacing = typed_sizes(self._field.value)
            _check(spacing)
            chosen = ""
            if workspace.chosen is not None:
                chosen = workspace.join()[0].name
            study = workspace.study
            study.update(partial(_with_size, spacing=spacing, chosen=chosen))
            workspace.update()
            self._tell(study.contents, chosen)

    def _tell(self, contents: Contents, chosen: str) -> None:
        summary = "Each image now has the pixel size of its file."
        if size := study_size(contents):
            summary = f"The study's pixel size is now {size} µm."
        exceptions = [
            image.name
            for image in contents.images.values()
            if image.name != chosen and (image.reading.spacing or image.is_array)
        ]
        notes = []
        if exceptions:
            notes.append(f"These images keep their own pixel size: {some(exceptions)}.")
        self._frame.status.say(summary, notes)


def study_size(contents: Contents) -> str:
    """The pixel size of the whole study as it would be typed, in µm; empty if it has none."""
    return " ".join(f"{size:.9g}" for size in _in_micrometres(contents.settings.reading))


def _in_micrometres(reading: Reading) -> list[float]:
    unit = "µm" if reading.unit is None else reading.unit
    factor = conversion(unit, "µm")
    if not factor or not reading.spacing:
        return []
    return [size * factor for size in reading.spacing]


def _check(spacing: tuple[float, ...] | None) -> None:
    if spacing and (len(spacing) > 3 or not all(0 < size < float("inf") for size in spacing)):
        raise InputError("A pixel size is one to three numbers above 0, such as 0.5.")


def _with_size(contents: Contents, spacing: tuple[float, ...] | None, chosen: str) -> Contents:
    """The study with this pixel size. The chosen image gives up its own, and follows the study."""
    reading = replace(contents.settings.reading, spacing=spacing, unit=None)
    images = dict(contents.images)
    image = images.get(chosen)
    if image is not None and not image.is_array:
        images[chosen] = replace(image, reading=replace(image.reading, spacing=None, unit=None))
    return replace(contents, settings=replace(contents.settings, reading=reading), images=images)
