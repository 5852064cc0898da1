"""Step through the points of a check: centre and mark each, and take the observer's answer."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Labels, Layer, Points
from qtpy.QtCore import Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QKeySequence
from qtpy.QtWidgets import QShortcut, QWidget  # type: ignore[attr-defined]

from ..._measure import check
from ..geometry import Geometry, unit_ratio
from ..layers import DERIVED
from ..regions import Regions
from ..runner import Runner
from .layout import button, fill, row
from .status import Status, wrapped_label

if TYPE_CHECKING:
    from napari.viewer import ViewerModel

N_POINTS = 100
"""They give intervals of about 4 points either way, and take some five minutes."""

FIELD = 200
"""Pixels across the view at the start: enough to tell the tissue, and to see the one pixel."""

MARKER = "check point"
# Pixels across: one to catch the eye, and one that leaves just the point free. Each is light within
# dark, to show on any image.
_RINGS = ((25.4, "black"), (24, "yellow"), (5.4, "black"), (4, "yellow"))


class Checking(QWidget):
    active_changed = Signal()

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        self._viewer, self._index = viewer, 0
        self.regions: Regions | None = None
        self._marker: Points | None = None
        self._restore: Callable[[], None] = lambda: None
        self._runner = Runner(self)
        self._status, self._question = Status(self._runner), wrapped_label()
        self._question.setObjectName("question")
        back = button("Back", "To the point before (Backspace).", self._back)
        skip = button("Skip", "Leave this point unanswered (0).", partial(self.answer, 0))
        stop = button("Stop", "Keep the answers so far (Esc). Check carries on.", self.stop)
        self._asking = row(back, skip, stop)
        fill(self, self._status, self._question, self._asking)
        keys: dict[str, Callable[[], None]] = {str(n): partial(self.answer, n) for n in range(10)}
        for key, slot in (keys | {"Backspace": self._back, "Esc": self.stop}).items():
            QShortcut(QKeySequence(key), self._asking, slot)  # they work while that is shown
        self._status.cancel_button.clicked.connect(lambda: self._runner.cancel())
        self._show_controls()

    def start(self, regions: Regions) -> None:
        """At the first point with no answer after it, drawing the points if there are none."""
        self.stop()
        self._status.say("")
        if regions.check is not None:
            self._begin(regions)
            return
        state, run = regions.state(), regions.run
        count = min(N_POINTS, int(state.counts.sum()))

        def drawn(points: check.Points) -> None:
            if (
                regions.is_alive
                and regions.run is run
                and regions.model.legend == state.model.legend
            ):
                regions.check = points
                self._begin(regions)

        draw = partial(check.draw, state.labels, regions.measured_on, count, 0)
        self._runner.submit(draw, drawn)

    def answer(self, label: int) -> None:
        regions = self.regions
        if regions is None or regions.check is None or label > regions.model.n_regions:
            return
        regions.check = regions.check.answered(self._index, label)
        self._go(self._index + 1)

    def stop(self) -> None:
        self._runner.cancel()
        if self.regions is not None:
            self.release()
            self._show_controls()

    def release(self) -> None:
        """Give the viewer back as it was, without touching Qt."""
        self._runner.abandon()
        marker, restore = self._marker, self._restore
        self.regions, self._marker, self._restore = None, None, lambda: None
        restore()
        if marker is not None and marker in self._viewer.layers:
            self._viewer.layers.remove(marker)

    def _begin(self, regions: Regions) -> None:
        assert regions.check is not None
        viewer, layers, layer = self._viewer, self._viewer.layers, regions.layer
        camera, active = viewer.scene.camera, layers.selection.active
        swaying = [one for one in layers if isinstance(one, Labels) or DERIVED in one.metadata]
        view = camera.center, camera.zoom, viewer.dims.point
        self._restore = partial(
            self._put_back, [one for one in swaying if one.visible], active, view
        )
        for one in swaying:
            one.visible = False
        grid = Geometry.of(layer)
        self._marker = Points(
            np.zeros((len(_RINGS), layer.ndim)),
            name=MARKER,
            size=[size for size, _ in _RINGS],
            face_color="transparent",
            border_color=[color for _, color in _RINGS],
            border_width=0.7,
            border_width_is_relative=False,
            canvas_size_limits=(0, 10_000),
            **grid.placement(),
        )
        self.regions = regions
        viewer.add_layer(self._marker)
        self._marker.editable, viewer.dims.ndisplay = False, 2
        step = np.linalg.norm(
            self._world(np.eye(layer.ndim)[-1]) - self._world(np.zeros(layer.ndim))
        )
        camera.zoom = min(viewer.canvas.size) / (FIELD * step)
        answered = np.flatnonzero(regions.check.answers)
        self._go((answered[-1] + 1) % len(regions.check.answers) if len(answered) else 0)
        self._show_controls()

    def _put_back(self, hidden: list[Layer], active: Layer | None, view: tuple[Any, ...]) -> None:
        viewer = self._viewer
        for layer in hidden:
            layer.visible = True
        if active is not None and active in viewer.layers:
            viewer.layers.selection.active = active
        viewer.scene.camera.center, viewer.scene.camera.zoom, viewer.dims.point = view

    def _back(self) -> None:
        if self.regions is not None:
            self._go(max(self._index - 1, 0))

    def _go(self, index: int) -> None:
        regions, viewer = self.regions, self._viewer
        assert regions is not None and regions.check is not None and self._marker is not None
        answers = regions.check.answers
        if index == len(answers):
            self.stop()
            self._status.say(f"Checked: {np.count_nonzero(answers)} of {len(answers)} points.")
            return
        place = list(regions.check.places[index])
        for axis in regions.info.hidden:
            place.insert(axis, 0)
        self._index, self._marker.data = index, np.array([place] * len(_RINGS))
        self._marker.selected_data = set()
        world = np.array(viewer.dims.point)
        world[-len(place) :] = self._world(place)
        viewer.dims.point = tuple(world)
        viewer.scene.camera.center = tuple(world[list(viewer.dims.displayed)])
        said = f" You said {regions.model.names[answers[index] - 1]}." if answers[index] else ""
        self._question.setText(
            f"Point {index + 1} of {len(answers)}: what is at the centre of the rings? Press its "
            f"number, or click its row.{said}"
        )

    def _world(self, place: Any) -> Any:
        assert self.regions is not None
        layer = self.regions.layer
        units = (self._viewer.layers.units or layer.units)[-layer.ndim :]
        ratios = [unit_ratio(own, world) for own, world in zip(layer.units, units, strict=True)]
        return np.array(layer.data_to_world(place)) * ratios

    def _show_controls(self) -> None:
        for part in (self._question, self._asking):
            part.setVisible(self.regions is not None)
        self.active_changed.emit()
