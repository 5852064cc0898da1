"""Input fields that magicgui lacks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, ComboBox, Container, FileEdit, Label, Select, Slider, Widget
from magicgui.widgets.bases import CategoricalWidget, ValuedContainerWidget
from qtpy.QtWidgets import QComboBox, QSpinBox

from ..._base.checks import whole_number
from ..._base.errors import InputError
from ..._core.options import Auto

MENU_CHARACTERS = 6
"""A menu asks for this much width, so that a long layer name cannot widen the dock."""


class _CountBox(QSpinBox):
    """A spin box in which 0 means "automatic". From there, the arrows step from `auto_count`."""

    auto_count = 0

    def stepEnabled(self) -> QSpinBox.StepEnabledFlag:
        steps = super().stepEnabled()
        if self.value() == 0 and self.auto_count > 1:
            steps |= QSpinBox.StepEnabledFlag.StepDownEnabled
        return steps

    def stepBy(self, steps: int) -> None:
        if self.value() == 0:
            self.setValue(self.auto_count + steps)
        else:
            super().stepBy(steps)


class CountOrAuto(ValuedContainerWidget[Any]):
    """A whole number, with "auto" as the step below 1. magicgui's own box cannot show a word."""

    def __init__(self, *, most: int, **kwargs: Any) -> None:
        self._box = _CountBox()
        self._box.setRange(0, most)
        self._box.setSpecialValueText("automatic")
        self._box.setKeyboardTracking(False)
        super().__init__(layout="horizontal", labels=False, **kwargs)
        self.margins = (0, 0, 0, 0)
        self.native.layout().addWidget(self._box)
        self._box.valueChanged.connect(self._on_step)

    def get_value(self) -> int | Auto:
        count = self._box.value()
        return "auto" if count == 0 else count

    def set_value(self, value: int | Auto) -> None:
        most = self._box.maximum()
        self._box.setValue(0 if value == "auto" else whole_number(self.name, value, 0, most))

    def step_from(self, auto_count: int) -> None:
        """Say how many "auto" has found, so that a step up asks for one more than that."""
        self._box.auto_count = auto_count
        self._box.update()

    def _on_step(self, _: int) -> None:
        self.changed.emit(self.value)


class StopsOrAuto(ValuedContainerWidget[Any]):
    """A slider over fixed stops beside an "auto" box, which moving the slider clears."""

    def __init__(self, stops: Sequence[float], caption: Callable[[float], str], **kwargs: Any):
        self._stops = list(stops)
        self._caption = caption
        self._exact = self._stops[0]
        self._slider = Slider(min=0, max=len(stops) - 1, readout=False)
        self._text = Label()
        self._auto = CheckBox(value=True, text="auto")
        widgets: list[Widget] = [self._slider, self._text, self._auto]
        super().__init__(widgets=widgets, layout="horizontal", labels=False, **kwargs)
        self.margins = (0, 0, 0, 0)
        metrics = self._text.native.fontMetrics()
        self._text.min_width = max(metrics.horizontalAdvance(caption(s)) for s in stops)
        self._slider.native.layout().setContentsMargins(0, 0, 0, 0)
        self._slider.changed.connect(self._on_slide)
        self._auto.changed.connect(self._on_auto)

    def get_value(self) -> float | Auto:
        return "auto" if self._auto.value else self._exact

    def set_value(self, value: float | Auto) -> None:
        if value != "auto":
            self._point_at(value)
        with self._auto.changed.blocked():
            self._auto.value = value == "auto"
        self.changed.emit(self.value)

    def show_choice(self, value: float) -> None:
        """Move the slider to what "auto" chose, so that adjusting starts from there."""
        if self._auto.value:
            self._point_at(value)

    def _point_at(self, value: float) -> None:
        self._exact = value
        self._text.value = self._caption(value)
        distances = [abs(stop - value) for stop in self._stops]
        with self._slider.changed.blocked():
            self._slider.value = distances.index(min(distances))

    def _on_slide(self, index: int) -> None:
        self.set_value(self._stops[index])

    def _on_auto(self, auto: bool) -> None:
        self.set_value("auto" if auto else self._exact)


def path_field(label: str, tooltip: str, pattern: str | None = None) -> FileEdit:
    """Make a field for a file that matches ``pattern``, or without one for a folder."""
    mode = FileDialogMode.EXISTING_FILE if pattern else FileDialogMode.EXISTING_DIRECTORY
    field = FileEdit(mode=mode, filter=pattern, label=label, tooltip=tooltip)
    field.choose_btn.text = "Browse…"
    return field


def path_in(field: FileEdit) -> Path | None:
    text = field.line_edit.value.strip()
    return Path(text).expanduser() if text else None


def needed_path(field: FileEdit, what: str) -> Path:
    """Return the field's path. If the field is empty, tell the user to choose ``what``."""
    path = path_in(field)
    if path is None:
        raise InputError(f"Choose {what}.")
    return path


def side_by_side(*widgets: Widget, label: str = "") -> Container[Widget]:
    container = Container(widgets=list(widgets), layout="horizontal", labels=False, label=label)
    container.margins = (0, 0, 0, 0)
    return container


def relist(menu: CategoricalWidget[Any]) -> None:
    """Refresh a menu's choices and keep its value.

    magicgui matches choices by name, so by itself it would drop a layer that was renamed.
    """
    before = menu.value
    menu.reset_choices()
    if isinstance(menu, Select):
        menu.value = [layer for layer in before if layer in menu.choices]
    elif before in menu.choices:
        menu.value = before


def narrow(menu: ComboBox) -> ComboBox:
    """Keep a menu from growing as wide as its longest choice, and return it."""
    policy = QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
    menu.native.setSizeAdjustPolicy(policy)
    menu.native.setMinimumContentsLength(MENU_CHARACTERS)
    return menu
