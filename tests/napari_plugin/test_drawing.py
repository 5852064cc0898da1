"""Layers come and go in a viewer that is on screen, and OpenGL is left in a state fit to draw.

A bad state ends the process in the graphics driver. So these tests replace vispy's draw calls by
a check that records what is wrong and draws nothing. The last test repeats them in a child process
with limits, where the draws are also carried out for as long as the check has found no fault.
"""

import os
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
import tifffile
from napari.layers import Image, Labels, Shapes
from OpenGL import GL
from qtpy.QtGui import QOpenGLContext
from vispy.gloo import gl, glir
from vispy.gloo.context import GLContext

from napari_teamseg import _cli

REALLY_DRAW = "TEAMSEG_TEST_REALLY_DRAW"
"""The environment variable that is set in the child process."""

CHILD_SECONDS = 600
CHILD_BYTES = 4 * 2**30
CHILD_SCRIPT = f"""
import resource, sys, pytest
resource.setrlimit(resource.RLIMIT_DATA, ({CHILD_BYTES}, {CHILD_BYTES}))
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
sys.exit(pytest.main(sys.argv[1:]))
"""

WRONG_CONTEXT = "commands are sent while the canvas's context is not current"
INDEX_TYPES = {
    GL.GL_UNSIGNED_BYTE: np.uint8,
    GL.GL_UNSIGNED_SHORT: np.uint16,
    GL.GL_UNSIGNED_INT: np.uint32,
}


class Recorder:
    """Stands in for vispy's OpenGL functions, and checks the state of OpenGL at each draw call."""

    def __init__(self, really_draws):
        self.really_draws = really_draws
        self.faults = Counter()
        self.n_draws = 0

    def __getattr__(self, name):
        if name.startswith("glDraw"):
            pytest.fail(f"vispy draws with {name}, which is not checked here")
        return getattr(gl, name)

    def glDrawArrays(self, mode, first, count):
        self.check_draw(first + count, 1)
        self.draw("glDrawArrays", mode, first, count)

    def glDrawArraysInstanced(self, mode, first, count, n_instances):
        self.check_draw(first + count, n_instances)
        self.draw("glDrawArraysInstanced", mode, first, count, n_instances)

    def glDrawElements(self, mode, count, index_type, offset):
        self.check_indexed_draw(count, index_type, 1)
        self.draw("glDrawElements", mode, count, index_type, offset)

    def glDrawElementsInstanced(self, mode, count, index_type, offset, n_instances):
        self.check_indexed_draw(count, index_type, n_instances)
        self.draw("glDrawElementsInstanced", mode, count, index_type, offset, n_instances)

    def draw(self, name, *arguments):
        if self.really_draws and not self.faults:
            getattr(gl, name)(*arguments)

    def check_indexed_draw(self, count, index_type, n_instances):
        dtype = np.dtype(INDEX_TYPES[index_type])
        n_bytes = count * dtype.itemsize
        if buffer_size(GL.GL_ELEMENT_ARRAY_BUFFER) < n_bytes:
            self.faults["the buffer of indices is too small"] += 1
            return
        indices = GL.glGetBufferSubData(GL.GL_ELEMENT_ARRAY_BUFFER, 0, n_bytes).view(dtype)
        self.check_draw(int(indices.max()) + 1, n_instances)

    def check_context(self, context):
        """Before vispy sends the commands that it has queued for a canvas."""
        widget = context.shared.ref
        if widget.isValid() and QOpenGLContext.currentContext() is not widget.context():
            self.faults[WRONG_CONTEXT] += 1

    def check_draw(self, n_vertices, n_instances):
        self.n_draws += 1
        inputs = shader_inputs()
        for location in range(GL.glGetIntegerv(GL.GL_MAX_VERTEX_ATTRIBS)):
            if not attribute(location, GL.GL_VERTEX_ATTRIB_ARRAY_ENABLED):
                continue
            if fault := fault_of(location, n_vertices, n_instances):
                name = inputs.get(location, "that the shader does not read")
                self.faults[f"an enabled attribute {name} {fault}"] += 1


def attribute(location, parameter):
    return int(np.ravel(GL.glGetVertexAttribiv(location, parameter))[0])


def buffer_size(target):
    return int(np.ravel(GL.glGetBufferParameteriv(target, GL.GL_BUFFER_SIZE))[0])


def shader_inputs():
    """The names of the attributes that the current program reads, by location."""
    program = GL.glGetIntegerv(GL.GL_CURRENT_PROGRAM)
    count = GL.glGetProgramiv(program, GL.GL_ACTIVE_ATTRIBUTES)
    names = [gl.glGetActiveAttrib(program, index)[0] for index in range(count)]
    return {gl.glGetAttribLocation(program, name): name for name in names}


def fault_of(location, n_vertices, n_instances):
    """What is wrong with the buffer of an enabled attribute, or None."""
    buffer = attribute(location, GL.GL_VERTEX_ATTRIB_ARRAY_BUFFER_BINDING)
    if not buffer:
        return "has no buffer"
    if not GL.glIsBuffer(buffer):
        return "has a deleted buffer"
    divisor = attribute(location, GL.GL_VERTEX_ATTRIB_ARRAY_DIVISOR)
    n_items = -(-n_instances // divisor) if divisor else n_vertices
    item_size = 4 * attribute(location, GL.GL_VERTEX_ATTRIB_ARRAY_SIZE)
    stride = attribute(location, GL.GL_VERTEX_ATTRIB_ARRAY_STRIDE) or item_size
    GL.glBindBuffer(GL.GL_ARRAY_BUFFER, buffer)
    if buffer_size(GL.GL_ARRAY_BUFFER) < (n_items - 1) * stride + item_size:
        return "has a buffer that is too small"
    return None


@pytest.fixture
def recorder(monkeypatch):
    recorder = Recorder(really_draws=REALLY_DRAW in os.environ)
    send = GLContext.flush_commands

    def flush_commands(context, event=None):
        recorder.check_context(context)
        send(context, event)

    monkeypatch.setattr(glir, "gl", recorder)
    monkeypatch.setattr(GLContext, "flush_commands", flush_commands)
    return recorder


@pytest.fixture
def viewer(recorder, make_napari_viewer):
    """On screen. It opens after the recorder is in place, and closes before that is taken away."""
    return make_napari_viewer(show=True)


@pytest.fixture
def look(viewer, recorder, qtbot):
    """Waits for the canvas's next frame, as a user does before the next click, and checks it."""

    def wait():
        canvas = viewer.window._qt_viewer.canvas.native
        n_before = recorder.n_draws
        with qtbot.waitSignal(canvas.frameSwapped, timeout=60_000):
            canvas.update()
        assert not recorder.faults
        assert recorder.n_draws > n_before or not viewer.layers

    return wait


@pytest.fixture
def saved_study(tmp_path, picture, truth):
    """The folder of a measured study of six images of several sizes, each with three channels."""
    slides = tmp_path / "slides"
    slides.mkdir()
    for number in range(6):
        pixels = picture(np.tile(truth, (1 + number % 3, 1 + number % 2)), seed=number)
        path = slides / f"{number}.ome.tif"
        if number == 4:  # which opens as a layer for each channel
            tifffile.imwrite(
                path, np.moveaxis(pixels, -1, 0), photometric="minisblack", metadata={"axes": "CYX"}
            )
        else:
            tifffile.imwrite(path, pixels, photometric="rgb")
    out = tmp_path / "out"
    options = ["-k", "3", "--radius", "1", "--smoothness", "1", "--texture", "off", "--quiet"]
    assert _cli.main(["segment", str(slides), "--out", str(out), *options]) == 0
    return out


def test_a_study_is_opened_and_worked_through(
    viewer, open_dock, look, saved_study, choose, press, finish
):
    dock = open_dock("Segment regions")
    look()

    def visit(number):
        dock.pick(f"{number}.ome.tif")
        finish(dock)
        look()

    choose(saved_study)
    press(dock, "Open study")
    look()

    press(dock, "Check this image")
    look()
    dock.answer(dock.seen())
    finish(dock)
    look()
    press(dock, "Stop")
    look()

    visit(1)
    dock.button("Draw").click()
    viewer.layers.selection.active.add_ellipses([[[4, 4], [4, 60], [40, 60], [40, 4]]])
    look()
    dock.stroke(1, 8)
    finish(dock)
    look()

    for number in (2, 3, 4, 5, 1):
        visit(number)
    assert {type(layer) for layer in viewer.layers} == {Image, Labels, Shapes}


def test_the_user_removes_layers_while_a_dock_is_open(
    viewer, recorder, open_dock, look, picture, truth
):
    viewer.add_image(picture(truth))
    viewer.add_labels(truth)
    points = viewer.add_points([[10, 10], [20, 30]], text={"string": {"constant": "cell"}})
    viewer.screenshot(flash=False)  # which leaves attributes enabled before the dock opens
    recorder.faults.clear()
    open_dock("Segment regions")
    viewer.layers.remove(points)
    look()

    viewer.add_shapes([[[4, 4], [4, 60], [40, 60], [40, 4]]], shape_type="ellipse")
    look()
    viewer.layers.remove_selected()
    look()
    assert viewer.screenshot(flash=False)[..., :3].any() == recorder.really_draws
    viewer.layers.clear()
    look()


def test_napari_alone_still_needs_the_guard(viewer, recorder, qtbot, truth):
    """When this fails, napari or vispy has been mended and `compat.guard_drawing` can shrink."""
    canvas = viewer.window._qt_viewer.canvas.native
    viewer.add_image(truth)
    viewer.add_points([[10, 10]])
    for _ in range(2):
        with qtbot.waitSignal(canvas.frameSwapped, timeout=60_000):
            canvas.update()
        viewer.layers.pop()
    assert WRONG_CONTEXT in recorder.faults
    assert any(fault.startswith("an enabled attribute") for fault in recorder.faults)


@pytest.mark.viewer
@pytest.mark.skipif(sys.platform != "linux", reason="the limit on memory needs Linux")
def test_drawing_for_real_does_not_crash(tmp_path):
    scenarios = [
        test_a_study_is_opened_and_worked_through,
        test_the_user_removes_layers_while_a_dock_is_open,
    ]
    arguments = [f"{__file__}::{scenario.__name__}" for scenario in scenarios]
    arguments += ["-x", "-p", "no:cacheprovider", f"--basetemp={tmp_path / 'child'}"]
    child = subprocess.run(
        [sys.executable, "-c", CHILD_SCRIPT, *arguments],
        env={**os.environ, REALLY_DRAW: "1"},
        capture_output=True,
        text=True,
        timeout=CHILD_SECONDS,
    )
    assert child.returncode == 0, child.stdout + child.stderr
