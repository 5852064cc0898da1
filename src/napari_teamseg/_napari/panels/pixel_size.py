"""The button that gives the pixel size of the chosen image to the whole study."""

from __future__ import annotations

from magicgui.widgets import LineEdit, PushButton

from ..._base.words import short_list
from ..._image.calibration import conversion
from ..._study.store.records import Contents
from ..controller import Controller
from ..layers.open_image import parse_pixel_size


class SizeForAll:
    """Holds the `button`, which is shown while the field differs from the study's pixel size."""

    def __init__(self, controller: Controller, field: LineEdit) -> None:
        self._controller = controller
        self._field = field
        self.button = PushButton(
            text="Use for all images",
            tooltip="Give this pixel size to the whole study, in place of what the files say.\n"
            "With the field empty, each file's own size counts again.",
        )
        self.button.clicked.connect(self._give_to_study)
        field.changed.connect(self._refresh)
        controller.refreshed.connect(self._refresh)

    def _refresh(self) -> None:
        size = study_size(self._controller.study.contents)
        self.button.visible = self._field.value.strip() != size
        self._field.native.setPlaceholderText(f"{size}, as for all images" if size else "")

    def _give_to_study(self) -> None:
        workspace = self._controller.workspace
        with self._controller.segmenter.reporting_errors():
            self._controller.segmenter.check_not_busy()
            spacing = parse_pixel_size(self._field.value)
            chosen = workspace.join()[0].name if workspace.chosen else ""
            workspace.study.set_pixel_size(spacing, chosen)
            self._tell(workspace.study.contents, chosen)

    def _tell(self, contents: Contents, chosen: str) -> None:
        summary = "Each image now has the pixel size of its file."
        size = study_size(contents)
        if size:
            summary = f"The study's pixel size is now {size} µm."
        exceptions = [
            image.name
            for image in contents.images.values()
            if image.name != chosen and (image.reading.spacing or image.is_array)
        ]
        warnings = []
        if exceptions:
            warnings.append(f"These images keep their own pixel size: {short_list(exceptions)}.")
        self._controller.status.say(summary, warnings)


def study_size(contents: Contents) -> str:
    """Return the study's pixel size in µm, as it would be typed. Empty if it has none."""
    reading = contents.settings.reading
    factor = conversion("µm" if reading.unit is None else reading.unit, "µm")
    if not factor or not reading.spacing:
        return ""
    return " ".join(f"{size * factor:.9g}" for size in reading.spacing)
