"""Clear-cut scenes, and the docks in a real viewer, opened through the plugin system."""

import io
import threading
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import tifffile
from npe2 import PluginManager
from qtpy.QtCore import Qt, QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import (
    QAbstractButton,
    QApplication,
    QFileDialog,
    QLabel,
    QTabBar,
    QTableWidget,
    QTreeView,
    QWidget,
)

from napari_teamseg._napari.workspace import Workspace
from napari_teamseg._study import opening

A, B, C = NAMES = "a.ome.tif", "b.ome.tif", "c.ome.tif"
COLORS = np.array([[40, 30, 90], [180, 80, 120], [240, 230, 220]])
PATIENCE_MS = 300_000  # a first run compiles, perhaps on a busy machine


@pytest.fixture(autouse=True, scope="module")
def installed_plugins():
    """Find the entry points, which otherwise happens only when a window opens."""
    PluginManager.instance().discover()


@pytest.fixture
def truth():
    """Three bands of 64 x 16, 64 x 32 and 64 x 48 pixels, from dark to bright."""
    return np.tile(np.repeat(np.uint8([1, 2, 3]), [16, 32, 48]), (64, 1))


@pytest.fixture
def picture():
    """Turns labels of any shape into RGB or grey values with a little noise."""

    def paint(labels, grey=False, seed=0):
        values = COLORS[labels - 1]
        values = values.mean(axis=-1) if grey else values
        return np.random.default_rng(seed).normal(values, 3).round().astype(np.uint8)

    return paint


@pytest.fixture
def plain():
    """Options that leave the estimator nothing to decide."""
    return {"n_regions": 3, "radius": 1, "smoothness": 1, "texture": False}


@pytest.fixture
def viewer(make_napari_viewer):
    return make_napari_viewer()


class OnScreen:
    """A dock as its user meets it: public fields, and controls found by their captions."""

    def __init__(self, widget, viewer):
        self.widget, self.viewer = widget, viewer
        self._timers = widget.native.findChildren(QTimer)

    def __getattr__(self, name):
        assert not name.startswith("_")
        return getattr(self.widget, name)

    def find(self, kind, name=None, index=0):
        return [w for w in self.native.findChildren(kind) if name in (None, w.objectName())][index]

    def field(self, caption):
        parts = (getattr(w, "_magic_widget", None) for w in self.native.findChildren(QWidget))
        found = [
            p for p in parts if p is not None and hasattr(p, "changed") and hasattr(p, "value")
        ]
        return next(p for p in found if caption in (p.label, getattr(p, "text", None)))

    def button(self, text):
        buttons = self.native.findChildren(QAbstractButton)
        return next(b for b in buttons if b.text().strip("▸▾ …") == text)

    def shows(self, part):
        return part.isVisibleTo(self.native)

    @property
    def table(self):
        return self.find(QTableWidget)

    def click(self, label, modifier=Qt.KeyboardModifier.NoModifier):
        """On a region's name."""
        where = self.table.visualItemRect(self.table.item(label - 1, 0)).center()
        where.setX(max(where.x(), 25))
        QTest.mouseClick(self.table.viewport(), Qt.MouseButton.LeftButton, modifier, where)

    def stroke(self, label, column, row=30):
        """Take up a region's brush, and dab."""
        self.click(label)
        layer = self.viewer.layers.selection.active
        assert (layer.mode, layer.selected_label) == ("paint", label)
        layer.brush_size = 9
        layer.paint((row, column), label)

    def turn_to(self, page):
        tabs = self.find(QTabBar, "steps")
        tabs.setCurrentIndex([tabs.tabText(i)[2:] for i in range(tabs.count())].index(page))

    @property
    def next(self):
        return self.find(QAbstractButton, "next")

    def listed(self):
        """The cells of the list of images, by image."""
        model = self.find(QTreeView, "review").model()
        rows = (
            [model.index(r, c).data() for c in range(model.columnCount())]
            for r in range(model.rowCount())
        )
        return {name: rest for name, *rest in rows}

    def pick(self, name):
        view = self.find(QTreeView, "review")
        view.clicked.emit(view.model().index(list(self.listed()).index(name), 0))

    def answer(self, label):
        next(
            b
            for b in self.native.findChildren(QAbstractButton)
            if b.text().startswith(f"{label}  ")
        ).click()

    def seen(self):
        """The label of the colour at the centre of a check's rings."""
        place = self.viewer.layers["check point"].data[0].astype(int)
        value = self.viewer.layers["check"].data[tuple(place)]
        return int(np.abs(COLORS - value).sum(axis=1).argmin()) + 1

    def copied(self):
        self.button("Copy").click()
        return pd.read_csv(io.StringIO(QApplication.clipboard().text()), sep="\t")

    def rename(self, label, name):
        self.table.item(label - 1, 0).setText(name)

    def ignore(self, label):
        self.table.item(label - 1, 4).setCheckState(Qt.CheckState.Checked)

    def merge(self, *labels):
        self.table.clearSelection()
        for label in labels:
            self.click(label, Qt.KeyboardModifier.ControlModifier)
        self.button("Merge").click()

    def column(self, index):
        return [self.table.item(row, index).text() for row in range(self.table.rowCount())]

    @property
    def outdated(self):
        return self.text("outdated")

    @property
    def summary(self):
        return self.text("summary")

    @property
    def notice(self):
        return self.text("notice")

    @property
    def busy(self):
        """Whether anything is running or about to run."""
        return any(timer.isActive() for timer in self._timers)

    def text(self, name):
        labels = self.native.findChildren(QLabel, name)
        return " ".join(label.text() for label in labels if self.shows(label))

    @staticmethod
    def threads_end(seconds):
        jobs = [thread for thread in threading.enumerate() if thread.name == "teamseg"]
        for thread in jobs:
            thread.join(seconds)
        return not any(thread.is_alive() for thread in jobs)


@pytest.fixture
def open_dock(viewer, qtbot):
    opened = []

    def open_(name):
        opened.append(
            OnScreen(viewer.window.add_plugin_dock_widget("napari-teamseg", name)[1], viewer)
        )
        return opened[-1]

    yield open_
    for dock in opened:
        with suppress(RuntimeError):  # Qt has deleted a dock that the test closed
            dock.cancel()
    assert OnScreen.threads_end(PATIENCE_MS / 1000)


@pytest.fixture
def dock(open_dock):
    """The main dock, set as in ``plain``."""
    widget = open_dock("Segment regions")
    widget.n_regions.value = 3
    widget.field("Fine ↔ broad").value = 1
    widget.field("Smoothness").value = 1
    widget.field("Tell apart by").value = False
    return widget


@pytest.fixture
def finish(qtbot):
    """Waits until a dock has nothing running or about to run."""

    def wait(widget):
        qtbot.waitUntil(lambda: not widget.busy, timeout=PATIENCE_MS)

    return wait


@pytest.fixture
def choose(monkeypatch):
    """Sets the folder that the next dialogs give."""
    return lambda path: monkeypatch.setattr(
        QFileDialog, "getExistingDirectory", lambda *_: str(path)
    )


@pytest.fixture
def press(finish):
    def click(dock, text):
        dock.button(text).click()
        finish(dock)

    return click


@pytest.fixture
def segmented(viewer, dock, finish, picture, truth):
    """The Labels layer of a finished run on an image called "section", at 0.5 um a pixel."""
    viewer.add_image(picture(truth), name="section", scale=(0.5, 0.5), units="um")
    dock.run()
    finish(dock)
    return viewer.layers["section regions"]


class Gate:
    """Holds every run at half way, still reporting progress, until it is opened."""

    def __init__(self):
        self.reached, self.opened = threading.Event(), threading.Event()

    def hold(self, progress):
        self.reached.set()
        while not self.opened.wait(0.005):
            progress(0.5)

    def wait(self):
        assert self.reached.wait(PATIENCE_MS / 1000)


@pytest.fixture
def gate(monkeypatch):
    from napari_teamseg._api import pipeline
    from napari_teamseg._napari.warm_up import warm_up

    warm_up().wait()
    gate, real = Gate(), pipeline.run

    def run(cache, model, progress, **more):
        gate.hold(progress)
        return real(cache, model, progress, **more)

    monkeypatch.setattr(pipeline, "run", run)
    yield gate
    gate.opened.set()


@pytest.fixture
def painted(viewer, dock, finish, tmp_path, picture, truth):
    """A folder of three, the first of them open and painted, with its regions named."""
    folder = tmp_path / "slides"
    folder.mkdir()
    other_stain = picture(truth)[..., [1, 2, 0]] // np.uint8([1, 1, 3])
    images = picture(truth), picture(np.maximum(truth, 2)[:, ::-1], seed=1), other_stain
    for name, image in zip(NAMES, images, strict=True):
        sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
        tifffile.imwrite(folder / name, image, photometric="rgb", metadata=sizes)
    viewer.open(folder / A, plugin="napari-teamseg")
    for label, (name, column) in enumerate({"nuclei": 8, "stroma": 30, "glass": 70}.items(), 1):
        dock.rename(label, name)
        dock.stroke(label, column)
    finish(dock)
    return folder


@pytest.fixture
def out(dock, painted, choose, finish, tmp_path):
    """The folder of that study, measured by following the button for the next step."""
    dock.turn_to("Images")
    for text, folder in (("add", painted), ("measure", tmp_path / "out")):
        assert dock.next.text().startswith(f"Next: {text}")
        choose(folder)
        dock.next.click()
        finish(dock)
    return tmp_path / "out"


@pytest.fixture
def visit(finish):
    def open_(dock, name):
        dock.pick(name)
        finish(dock)
        return dock.viewer.layers[f"{dock.image.value.name} regions"]

    return open_


@pytest.fixture
def restart(viewer, open_dock, finish):
    """Closes a dock and all layers, forgets them as a new program would, and opens another."""

    def again(dock):
        dock.native.parent().destroyOnClose()
        viewer.layers.clear()
        assert dock.threads_end(60)
        Workspace._all.clear()
        opening._OPEN.clear()
        finish(dock := open_dock("Segment regions"))
        return dock

    return again


def rows(folder, name):
    table = pd.read_csv(folder / "proportions.csv")
    return table[table["image"] == name]
