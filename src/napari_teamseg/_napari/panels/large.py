"""The offer made for an image that is too large for memory: a preview, then all of it to disk."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

from qtpy.QtWidgets import QWidget

from ..._base.errors import InputError, TooLargeError
from ..controller import Controller
from ..widgets.layout import button, fill, row
from ..widgets.status import wrapped_label


class LargePanel(QWidget):
    """Two buttons that are shown only while the chosen image is too large for memory."""

    def __init__(
        self, controller: Controller, in_folder: Callable[[Callable[[], None]], None]
    ) -> None:
        """``in_folder`` sees to it that the study has a folder, and then calls back."""
        super().__init__()
        self._controller = controller
        self._refused_key: object = None  # the reading key of an image that a run found too large
        tip = "Label only the area in view, as the whole run would."
        preview = button("Preview the view", tip, controller.segmenter.preview)
        tip = (
            "Label all of it tile by tile, into the study's folder.\n"
            "A run that was stopped resumes where it was."
        )
        whole = button(
            "Whole image to folder…",
            tip,
            lambda: in_folder(lambda: controller.segmenter.measure(only_chosen=True)),
        )
        text = wrapped_label("At full size, this image is too large for memory.")
        fill(self, text, row(preview, whole))
        self.hide()
        controller.refreshed.connect(self._refresh)
        controller.segmenter.failed.connect(self._on_failure)

    def _refresh(self) -> None:
        segmenter = self._controller.segmenter
        image = self._controller.workspace.chosen
        too_large = False
        if image is not None:
            too_large = self._refused_key == image.reading_key()
            with suppress(InputError):
                too_large |= not image.selection(tiled=True).fits(segmenter.options())
        self.setVisible(too_large)
        self.setEnabled(not segmenter.is_long)

    def _on_failure(self, error: BaseException) -> None:
        image = self._controller.workspace.chosen
        if isinstance(error, TooLargeError) and image is not None:
            self._refused_key = image.reading_key()
            self._refresh()
