"""Take the pictures of the README and the tutorial, by doing the tutorial in a real viewer.

    xvfb-run -a -s "-screen 0 1600x1000x24" python scripts/screenshots.py [FOLDER]

They show only sample images that may be redistributed. The answers are simulated from the true
labels.
"""

import os
import re
import sys
import tempfile
from pathlib import Path

import napari
import numpy as np
from PIL import Image
from qtpy.QtCore import QPoint, QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QFileDialog, QLabel

DOCS = Path(__file__).resolve().parents[1] / "docs"
WINDOW = (1280, 720)  # a laptop's screen
SETTLE_MS = 800  # for the plot and the canvas to be drawn
N_ANSWERS = 40
N_COLORS = 256  # a palette makes each file a quarter of the size


class Tutorial:
    def __init__(self, folder, sample):
        self.folder = folder
        self.viewer = napari.Viewer()
        self.viewer.theme = "dark"
        self.viewer.window.resize(*WINDOW)
        self.viewer.open_sample("napari-teamseg", sample)
        _, self.dock = self.viewer.window.add_plugin_dock_widget(
            "napari-teamseg", "Segment regions"
        )

    def wait(self, milliseconds=SETTLE_MS):
        QTest.qWait(milliseconds)
        while any(timer.isActive() for timer in self.dock.native.findChildren(QTimer)):
            QTest.qWait(50)

    def shoot(self, name, *, whole=False, fit=True):
        """The window; unless ``whole``, without napari's own panels on the left."""
        self.wait()
        if fit:
            self.viewer.reset_view()
        self.wait()
        for label in self.dock.native.findChildren(QLabel):
            label.setText(label.text().replace(str(Path.cwd()), "~"))
        QTest.qWait(100)
        picture = Image.fromarray(self.viewer.window.screenshot(flash=False)).convert("RGB")
        if not whole:
            window = self.dock.native.window()
            centre = window.centralWidget()
            corner = centre.mapTo(window, QPoint(0, 0))
            picture = picture.crop(
                (corner.x(), corner.y(), picture.width, corner.y() + centre.height())
            )
        picture.quantize(N_COLORS, Image.Quantize.FASTOCTREE).save(
            self.folder / name, optimize=True
        )
        print(
            name,
            self.dock._controller.status.summary.text(),
            self.dock._controller.status.notice.text(),
        )

    def go_on(self, chosen=""):
        """Press Next, and give this path to any dialog."""
        QFileDialog.getExistingDirectory = lambda *_: str(chosen)
        QFileDialog.getOpenFileName = lambda *_: (str(chosen), "")
        self.dock._steps.next_button.click()
        self.wait()

    def answer(self, truth, count):
        screen = self.dock._screen
        for _ in range(count):
            while not screen._is_shown:
                QTest.qWait(5)
            point = screen._session.points[screen._index]
            screen.answer(int(truth[point.image][point.place[2:]]))
            if screen._session is not None and screen._session.can_teach:
                self.wait(50)  # a person is slower than the fit

    def name(self, names):
        table = self.dock._regions.table
        if table.rowCount() != len(names):
            self.dock.n_regions.value = len(names)
            self.wait()
        for label, name in enumerate(names, start=1):
            table.renamed.emit(label, name)
        table.ticked.emit(3, True)

    def paint(self, hints):
        self.dock._regions.table.picked.emit(1)
        self.viewer.layers.selection.active.data = hints


def main(folder):
    script = {}
    exec(re.search("```python(.*?)```", (DOCS / "tutorial.md").read_text("utf-8"), re.S)[1], script)
    tutorial = Tutorial(folder, "small_study")
    tutorial.dock.run()
    tutorial.shoot("tutorial-run.png")
    tutorial.name(script["model"].names)
    tutorial.go_on(script["folder"])
    tutorial.go_on()
    tutorial.answer(script["truth"], N_ANSWERS)
    tutorial.shoot("tutorial-ask.png", fit=False)
    tutorial.dock._screen.stop()
    tutorial.wait()
    tutorial.go_on(Path("results").absolute())
    tutorial.shoot("tutorial-review.png")

    for _ in range(3):  # to the samples, load them, and start the check
        tutorial.go_on(script["folder"] / "samples.csv")
    tutorial.answer(script["truth"], len(tutorial.dock._screen._session.points))
    tutorial.wait()
    tutorial.go_on()
    tutorial.shoot("tutorial-compare.png")
    tutorial.viewer.close()

    hints = np.zeros((512, 512), np.uint8)
    hints[296:366, 84:87] = hints[406:486, 94:97] = hints[40:43, 60:160] = 1
    hints[296:299, 170:230] = hints[386:476, 199:202] = 2
    hints[306:351, 10:13] = hints[368:396, 26:29] = 3
    section = Tutorial(folder, "stained_tissue")
    section.dock.run()
    section.wait()
    section.name(["epithelium", "stroma", "glass"])
    section.paint(hints)
    section.shoot("screenshot.png", whole=True)
    section.viewer.close()


if __name__ == "__main__":
    pictures = Path(sys.argv[1] if len(sys.argv) > 1 else DOCS / "images").absolute()
    pictures.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        os.environ["XDG_DATA_HOME"] = scratch  # so that no earlier work is offered
        main(pictures)
