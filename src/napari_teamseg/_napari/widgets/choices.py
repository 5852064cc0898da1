"""The row of thumbnails that offers other ways to segment the image."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from qtpy.QtCore import QSize, Qt, Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QIcon, QImage, QPixmap
from qtpy.QtWidgets import QButtonGroup, QHBoxLayout, QToolButton, QWidget

from ..._api.pipeline import MOST_ALTERNATIVES
from ..._model.data import ModelData
from ..summary import describe

SIDE = 68
"""Pixels; four fit the narrowest dock."""

_STYLE = (
    "QToolButton { border: 2px solid transparent } QToolButton:checked { border-color: #2f8fd0 }"
)


class Choices(QWidget):
    """A button with a thumbnail for each alternative model. `chosen` gives the index clicked."""

    chosen = Signal(int)

    def __init__(self) -> None:
        super().__init__()
        self._group = QButtonGroup(self)
        row = QHBoxLayout(self)
        row.setContentsMargins(0, 0, 0, 0)
        for index in range(MOST_ALTERNATIVES):
            button = QToolButton()
            button.setObjectName("alternative")
            button.setCheckable(True)
            button.setIconSize(QSize(SIDE, SIDE))
            button.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextUnderIcon)
            button.setStyleSheet(_STYLE)
            self._group.addButton(button, index)
            row.addWidget(button)
        row.addStretch()
        self._group.idClicked.connect(self.chosen)
        self.hide()

    def offer(
        self, models: Sequence[ModelData], pictures: Sequence[NDArray[np.uint8]], current: int
    ) -> None:
        """Show a button for each picture. Without pictures, the row is hidden."""
        for index, button in enumerate(self._group.buttons()):
            button.setVisible(index < len(pictures))
            if index < len(pictures):
                button.setIcon(_icon(pictures[index]))
                button.setText(f"{models[index].fit.radius} px")
                button.setToolTip(f"Click to take this result. {describe(models[index])}")
                button.setChecked(index == current)
        self.setVisible(bool(pictures))


def _icon(picture: NDArray[np.uint8]) -> QIcon:
    height, width, _ = picture.shape
    data = picture.tobytes()
    image = QImage(data, width, height, 3 * width, QImage.Format.Format_RGB888)
    return QIcon(QPixmap.fromImage(image.copy()))
