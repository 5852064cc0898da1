"""Everything that relies on behaviour that napari and vispy do not promise.

Each function has a test in ``tests/napari_plugin/test_compat.py`` that fails when that behaviour
changes. Run those, and ``test_drawing.py``, before raising the upper bounds in ``pyproject.toml``.

`segment_layer` and the reader work without a Qt binding, so Qt is imported only where it is used.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.utils import CyclicLabelColormap
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd
    from napari.layers import Image, Labels, Layer, Shapes
    from napari.viewer import ViewerModel

_N_VERTEX_ATTRIBUTES = 16
"""Every OpenGL driver has at least this many, so no shader of vispy's or napari's uses more."""

_SPLIT_BLENDINGS = ("translucent_no_depth", "additive")
"""The blending that napari gives the first channel of a split, and the one it gives the others."""

_guarded_canvases: weakref.WeakSet[Any] = weakref.WeakSet()


# The viewer and its docks


def unwrapped(proxy: Any) -> Any:
    """The viewer or layer behind the proxy that napari hands to plugins, for use with ``is``."""
    return getattr(proxy, "__wrapped__", proxy)


def guard_drawing(viewer: ViewerModel) -> None:
    """Make it safe to add and remove layers, for as long as this viewer lives.

    Two faults leave OpenGL in a state in which a later draw can crash in the graphics driver:

    - When a layer is removed, napari sends vispy's queued commands to whichever OpenGL context is
      current. Between two frames that is the one in which Qt composes the window.
    - vispy leaves a visual's vertex attributes enabled after drawing it. The next visual is then
      drawn with attributes whose buffers are too small for it, or have been deleted.

    They must be mended together. A buffer that is deleted in the right context leaves a null
    pointer in any attribute that is still enabled.
    """
    window = getattr(unwrapped(viewer), "window", None)
    if window is None:  # a ViewerModel, which draws nothing
        return
    canvas = window._qt_viewer.canvas._scene_canvas
    if canvas in _guarded_canvases:
        return
    _guarded_canvases.add(canvas)
    canvas_ref = weakref.ref(canvas)
    send_commands = canvas.context.flush_commands

    # All commands pass through here, and each draw is the last command of its batch.
    def prepare_and_send(event: object = None) -> None:
        live_canvas = canvas_ref()
        if live_canvas is not None:
            _prepare_context(live_canvas)
        send_commands(event)

    canvas.context.flush_commands = prepare_and_send


def _prepare_context(canvas: Any) -> None:
    """Make the OpenGL context of a vispy canvas current, with no vertex attribute enabled."""
    from qtpy.QtGui import QOpenGLContext
    from vispy.gloo import gl

    widget = canvas.native
    if not widget.isValid():  # it has no context until it is first shown
        return
    # Not if it is current already: that would unbind a framebuffer that is being drawn into.
    if QOpenGLContext.currentContext() is not widget.context():
        canvas.set_current()
    for location in range(_N_VERTEX_ATTRIBUTES):
        gl.glDisableVertexAttribArray(location)


def on_dock_closed(widget: Any, callback: Callable[[], None]) -> object:
    """Call back when the dock that holds this Qt widget is closed. Keep what is returned.

    napari sends no close event. It only takes the widget's parent away.
    """
    from qtpy.QtCore import QEvent, QObject

    class ParentWatcher(QObject):
        """An event filter that calls back when a widget loses its parent."""

        def __init__(self, parent: Any, callback: Callable[[], None]) -> None:
            super().__init__(parent)
            self._callback = callback

        def eventFilter(self, watched: Any, event: Any) -> bool:
            if event.type() == QEvent.Type.ParentChange and watched.parent() is None:
                self._callback()
            return False

    watcher = ParentWatcher(widget, callback)
    widget.installEventFilter(watcher)
    return watcher


# Labels layers


def replace_labels(layer: Labels, data: Any) -> None:
    """Give a layer new labels, and clear its undo history, which belongs to the old ones.

    napari has no call for that, but clears the history when a layer stops being editable.
    """
    mode = layer.mode
    layer.data = data
    editable = layer.editable
    layer.editable = False
    layer.editable = editable
    layer.mode = mode


def undo_event(layer: Labels) -> Any:
    """The event that follows an undo or a redo, which have none of their own.

    It is that of a redraw, so it also comes when a slider is moved.
    """
    return layer.events.set_data


def on_labels_edited(layer: Labels, callback: Callable[[Any], None]) -> None:
    """Call back with an event after each stroke, fill, undo, redo or new array.

    It may also be called when nothing has changed, but not at each step of a drag, where it would
    make the brush lag. The layer keeps the callback alive.
    """
    awaits_pixels = False

    def on_change(event: Any) -> None:
        callback(event)

    def on_paint(event: Any) -> None:
        """napari announces a mouse stroke after it is made, but a scripted one may come before."""
        nonlocal awaits_pixels
        awaits_pixels = True
        callback(event)

    def on_pixels_drawn(event: Any) -> None:
        nonlocal awaits_pixels
        if awaits_pixels:
            awaits_pixels = False
            callback(event)

    undo_event(layer).connect(on_change)
    layer.events.data.connect(on_change)
    layer.events.paint.connect(on_paint)
    layer.events.labels_update.connect(on_pixels_drawn)


def label_colormap(colors: NDArray[np.floating]) -> CyclicLabelColormap:
    """A colormap in which label k has row k - 1 of these RGB colours, given from 0 to 1.

    A direct colormap would be the obvious kind, but napari compiles code for its first one, in
    the event loop, for seconds. A cyclic one with a first row for the background does the same.
    """
    opaque = np.column_stack([colors, np.ones(len(colors))])
    rgba = np.vstack([np.zeros(4), opaque])
    return CyclicLabelColormap(colors=rgba, controls=np.linspace(0, 1, len(rgba) + 1))


def set_colormap(layer: Labels, colormap: CyclicLabelColormap) -> None:
    """Change a layer's colours. If it shows only one label, it goes on doing so.

    napari keeps that setting in the colormap, so a new colormap would show all labels again.
    """
    shows_one_label = layer.show_selected_label
    layer.colormap = colormap
    if shows_one_label:
        layer.show_selected_label = True


def label_colors(colormap: Any, labels: NDArray[np.uint8]) -> NDArray[np.floating]:
    """The RGBA colours of these labels, also while the colormap's layer shows only one label."""
    showing_all = colormap.model_copy(update={"use_selection": False})
    return np.asarray(showing_all.map(labels))


def label_features(table: pd.DataFrame) -> pd.DataFrame:
    """A table with a column "label" as the features of a Labels layer.

    napari finds a label's row by a column "index". Its table widget goes by the row's position
    instead, so the rows must be those of the labels 0, 1, 2 and so on.
    """
    features = table.copy()
    features.insert(0, "index", features["label"])
    return features


# Shapes layers


def is_unfinished(event: Any) -> bool:
    """Whether a layer's event is about a change that has only begun, such as a shape being drawn.

    A second event follows when the change is complete.
    """
    return str(getattr(event, "action", "")) in ("adding", "changing", "removing")


def polygon_with_holes(rings: Sequence[Sequence[Any]]) -> list[Any]:
    """The corners of one napari polygon, from those of its outline and then of each hole.

    napari takes a polygon that returns to its start, and then goes on, to have holes.
    """
    outline, *holes = rings
    corners = list(outline)
    for hole in holes:
        corners += [outline[0], *hole, hole[0]]
    return corners


def set_shape_texts(layer: Shapes, column: str, texts: Sequence[str]) -> None:
    """Set a column of text in a layer's features. Shapes that are drawn later get an empty text.

    When features are set, napari makes the last row the default for new shapes.
    """
    layer.features = layer.features.assign(**{column: texts})
    layer.feature_defaults[column] = ""


# Image layers


def is_from_builtin_reader(layer: Layer) -> bool:
    """Whether napari's own reader opened this layer."""
    return bool(layer.source.reader_plugin == "napari")


def split_origin(layer: Image) -> tuple[Hashable, int | None]:
    """What a layer shares with the other channels that napari split off the same array.

    Also returns a number that sorts those channels. Either is None if it is not known. napari
    keeps no record of a split, so this goes by the blending and by where the pixels come from.
    Planes of one array that were added one by one with ``add_image`` look just the same.
    """
    if layer.rgb or layer.blending not in _SPLIT_BLENDINGS:
        return None, None
    data = layer.data[0] if layer.multiscale else layer.data
    if isinstance(data, np.ndarray) and data.base is not None:  # views of one array
        return (id(data.base), data.strides), data.ctypes.data
    graph = getattr(data, "dask", None)
    dependencies = getattr(graph, "dependencies", None)
    if dependencies and dependencies[data.name]:  # slices of one Dask array
        return frozenset(dependencies[data.name]), None
    return None, None


def show_traceback(error: BaseException) -> None:
    """Show an error in napari as if nothing had caught it."""
    from napari.utils.notifications import notification_manager

    notification_manager.receive_error(type(error), error, error.__traceback__)
