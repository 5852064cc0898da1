"""What we rely on in napari without its promise. A failure here means that napari has changed.

Where a function works around something, its test also shows that the workaround is still needed.
`test_drawing.py` does the same for `compat.guard_drawing`.
"""

import subprocess
import sys

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from napari.components import ViewerModel
from napari.layers import Labels, Shapes
from PIL import Image
from qtpy.QtWidgets import QWidget

from napari_teamseg._napari import compat

RED_GREEN_BLUE = np.eye(3)
SQUARE = [[0, 0], [0, 30], [30, 30], [30, 0]]


@pytest.fixture
def labels():
    return Labels(np.zeros((20, 20), np.uint8))


@pytest.fixture
def sums(labels):
    """The sum of the labels at each call of `on_labels_edited`."""
    sums = []
    compat.on_labels_edited(labels, lambda event: sums.append(event.source.data.sum()))
    return sums


def test_importing_it_needs_no_qt():
    script = "import sys, napari_teamseg._napari.compat; sys.exit('qtpy.QtCore' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], timeout=300).returncode == 0


def test_the_proxy_that_a_dock_is_given_can_be_unwrapped(viewer, monkeypatch):
    given = []

    class Dock(QWidget):
        def __init__(self, napari_viewer):
            super().__init__()
            given.append(napari_viewer)

    monkeypatch.setattr(
        "napari.plugins._npe2.get_widget_contribution", lambda *_, **__: (Dock, "Dock")
    )
    viewer.window.add_plugin_dock_widget("napari-teamseg", "Dock")
    assert given[0] is not viewer
    assert compat.unwrapped(given[0]) is viewer
    assert compat.unwrapped(viewer) is viewer


def test_a_canvas_is_guarded_once(viewer):
    context = viewer.window._qt_viewer.canvas._scene_canvas.context
    unguarded = context.flush_commands
    compat.guard_drawing(viewer)
    guarded = context.flush_commands
    compat.guard_drawing(viewer)
    assert guarded != unguarded
    assert context.flush_commands is guarded


def test_a_viewer_without_a_window_needs_no_guard():
    compat.guard_drawing(ViewerModel())


def test_closing_a_dock_is_noticed_but_hiding_or_floating_it_is_not(viewer):
    widget = QWidget()
    calls = []
    _watcher = compat.on_dock_closed(widget, lambda: calls.append("closed"))
    dock = viewer.window.add_dock_widget(widget)
    dock.setFloating(True)
    dock.hide()
    assert calls == []
    dock.destroyOnClose()
    assert calls == ["closed"]


def test_new_labels_are_not_painted_over_by_undo(labels):
    labels.mode = "paint"
    labels.paint((5, 5), 1)
    compat.replace_labels(labels, np.full((20, 20), 2, np.uint8))
    labels.undo()
    assert (labels.data == 2).all()
    assert labels.mode == "paint"
    assert labels.editable

    labels.paint((5, 5), 1)
    labels.data = np.full((20, 20), 3, np.uint8)
    labels.undo()
    assert not (labels.data == 3).all()


def test_undo_and_redo_show_only_as_a_redraw(labels):
    labels.paint((5, 5), 1)
    events = []
    compat.undo_event(labels).connect(lambda _: events.append("redraw"))
    labels.events.paint.connect(lambda _: events.append("paint"))
    labels.events.data.connect(lambda _: events.append("data"))
    labels.undo()
    labels.redo()
    assert events == ["redraw", "redraw"]


@pytest.mark.parametrize(
    "edit",
    [
        lambda layer: layer.paint((5, 5), 1),
        lambda layer: layer.fill((5, 5), 1),
        lambda layer: layer.paint_polygon([[2, 2], [2, 9], [9, 9]], 1),
        lambda layer: layer.data_setitem((np.arange(3), np.arange(3)), 1),
        lambda layer: setattr(layer, "data", np.ones((20, 20), np.uint8)),
    ],
    ids=["paint", "fill", "polygon", "data_setitem", "new array"],
)
def test_an_edit_is_reported_once_its_pixels_are_there(labels, sums, edit):
    edit(labels)
    assert sums[-1] == labels.data.sum() > 0
    labels.undo()
    assert sums[-1] == labels.data.sum()
    labels.redo()
    assert sums[-1] == labels.data.sum()


def test_a_drag_is_reported_only_at_its_end(labels, sums):
    with labels.block_history():  # as napari's brush does while the button is down
        labels.paint((5, 5), 1)
        labels.paint((15, 15), 1)
        assert sums == []
    assert sums == [labels.data.sum()]


def test_each_label_has_its_own_row_of_the_colours(labels):
    labels.colormap = compat.label_colormap(RED_GREEN_BLUE)
    colors = compat.label_colors(labels.colormap, np.uint8([0, 1, 2, 3]))
    assert colors.tolist() == [[0, 0, 0, 0], [1, 0, 0, 1], [0, 1, 0, 1], [0, 0, 1, 1]]
    assert labels.get_color(2).tolist() == [0, 1, 0, 1]


def test_colours_can_be_read_while_one_label_is_shown(labels):
    labels.colormap = compat.label_colormap(RED_GREEN_BLUE)
    labels.selected_label = 2
    labels.show_selected_label = True
    assert not labels.colormap.map(np.uint8([1])).any()
    assert compat.label_colors(labels.colormap, np.uint8([1])).tolist() == [[1, 0, 0, 1]]


def test_new_colours_keep_one_label_shown(labels):
    labels.selected_label = 2
    labels.show_selected_label = True
    compat.set_colormap(labels, compat.label_colormap(RED_GREEN_BLUE))
    assert labels.colormap.map(np.uint8([1, 2]))[:, 3].tolist() == [0, 1]

    labels.colormap = compat.label_colormap(RED_GREEN_BLUE)
    assert labels.colormap.map(np.uint8([1, 2]))[:, 3].tolist() == [1, 1]


def test_the_status_bar_finds_a_label_by_its_index(labels):
    labels.data[:] = 1
    labels.refresh()
    labels.features = compat.label_features(pd.DataFrame({"label": [1, 0], "name": ["fat", "-"]}))
    assert "name: fat" in labels.get_status((5, 5))["coordinates"]


def test_the_table_of_features_finds_a_label_by_its_row(viewer, labels):
    labels.features = compat.label_features(pd.DataFrame({"label": [7, 8, 9]}))
    viewer.add_layer(labels)
    _, widget = viewer.window.add_plugin_dock_widget("napari", "Features table widget")
    widget.table.selectRow(2)
    assert labels.selected_label == 2


def test_each_change_to_shapes_is_first_unfinished_and_then_finished():
    layer = Shapes()
    unfinished = []
    layer.events.data.connect(lambda event: unfinished.append(compat.is_unfinished(event)))
    layer.add_rectangles([SQUARE])
    layer.data = [np.multiply(SQUARE, 2)]
    layer.selected_data = {0}
    layer.remove_selected()
    assert unfinished == [True, False] * 3


def test_a_polygon_can_have_holes():
    first_hole = [[4, 4], [4, 10], [10, 10], [10, 4]]
    second_hole = [[18, 14], [18, 24], [24, 24], [24, 14]]
    corners = compat.polygon_with_holes([SQUARE, first_hole, second_hole])
    layer = Shapes([corners], shape_type="polygon", edge_width=0)
    assert layer.get_value((6, 7))[0] is None
    assert layer.get_value((21, 20))[0] is None
    assert layer.get_value((25, 5))[0] == 0
    assert layer.get_value((14, 13))[0] == 0


def test_a_new_shape_does_not_take_the_name_of_the_last():
    layer = Shapes([SQUARE], features={"name": [""]})
    compat.set_shape_texts(layer, "name", ["cortex"])
    layer.add_rectangles([SQUARE])
    assert layer.features["name"].tolist() == ["cortex", ""]

    layer.features = pd.DataFrame({"name": ["cortex", "medulla"]})
    layer.add_rectangles([SQUARE])
    assert layer.features["name"].tolist() == ["cortex", "medulla", "medulla"]


def test_the_builtin_reader_is_told_from_others(tmp_path):
    path = tmp_path / "section.png"
    Image.fromarray(np.zeros((8, 8), np.uint8)).save(path)
    viewer = ViewerModel()
    assert compat.is_from_builtin_reader(viewer.open(path, plugin="napari")[0])
    assert not compat.is_from_builtin_reader(viewer.add_image(np.zeros((8, 8))))


@pytest.mark.parametrize("as_array", [np.array, da.from_array])
def test_channels_that_napari_splits_have_one_origin(as_array):
    viewer = ViewerModel()
    rng = np.random.default_rng(0)
    channels = viewer.add_image(as_array(rng.random((3, 8, 8))), channel_axis=0)
    others = viewer.add_image(as_array(rng.random((3, 8, 8))), channel_axis=0)
    origins, places = zip(*map(compat.split_origin, channels), strict=True)
    assert origins[0] is not None
    assert len(set(origins)) == 1
    assert compat.split_origin(others[0])[0] != origins[0]
    if as_array is np.array:
        assert places[0] < places[1] < places[2]


def test_a_plane_with_another_blending_is_no_split_channel():
    layer = ViewerModel().add_image(np.zeros((3, 8, 8))[0], blending="translucent")
    assert compat.split_origin(layer) == (None, None)
