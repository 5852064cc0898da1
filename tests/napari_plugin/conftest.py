"""Clear-cut scenes, and the docks in a real viewer, opened through the plugin system."""

import threading

import numpy as np
import pytest
from npe2 import PluginManager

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


@pytest.fixture
def open_dock(viewer, qtbot):
    from napari_teamseg._napari.jobs import warm_up

    opened = []

    def open_(name):
        opened.append(viewer.window.add_plugin_dock_widget("napari-teamseg", name)[1])
        return opened[-1]

    yield open_
    for widget in opened:
        widget._runner.abandon()
        widget._runner.join()
    warm_up().wait()


@pytest.fixture
def dock(open_dock):
    """The main dock, set as in ``plain``."""
    widget = open_dock("Segment regions")
    widget.n_regions.value = 3
    widget._settings.detail.value = 1
    widget._settings.smoothness.value = 1
    widget._settings.texture.value = False
    return widget


@pytest.fixture
def finish(qtbot):
    """Waits until a dock has nothing running or about to run."""

    def wait(widget):
        def idle():
            pending = hasattr(widget, "_timer") and widget._timer.isActive()
            return not (pending or widget._runner.busy or widget._results.saver.busy)

        qtbot.waitUntil(idle, timeout=PATIENCE_MS)

    return wait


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
    from napari_teamseg._api.session import Session
    from napari_teamseg._napari.jobs import warm_up

    warm_up().wait()
    gate, real = Gate(), Session.run

    def run(self, options, hints, progress):
        gate.hold(progress)
        return real(self, options, hints, progress)

    monkeypatch.setattr(Session, "run", run)
    yield gate
    gate.opened.set()
