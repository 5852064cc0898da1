"""How responsive napari stays while the dock segments a large image.

    python benchmarks/viewer.py            # with no display: xvfb-run -a python ...
    python benchmarks/viewer.py --quick    # 1 megapixel, to see that it runs

For each method, one whole run gives the longest stall of the event loop, from the click on Run
until the result is handed over; adding the finished layer is reported apart. Further runs are
cancelled at points spread over that time. The cancel delay lasts until the job's thread has ended,
since the controls are free at once.
"""

import argparse
import sys
import tempfile
import threading
import time
from pathlib import Path
from unittest import mock

import napari
import numpy as np
from painting import with_brush
from qtpy.QtCore import QEventLoop, QTimer
from skimage.data import immunohistochemistry

from napari_teamseg import segment
from napari_teamseg._napari.warm_up import warm_up
from napari_teamseg._study import recovery

BEAT_MS = 5  # a stall is a gap between two beats, so this is also the resolution
CANCEL_AT = (0.03, 0.15, 0.4, 0.7)  # of a whole run: in the fit, the encoding and the cut
STALL_TARGET_S, CANCEL_TARGET_S = 0.2, 1.0
N_REGIONS = 4


def section(megapixels):
    """The stained sample, mirrored outwards to a square of this size."""
    tile = immunohistochemistry()
    more = round(1000 * megapixels**0.5) - len(tile)
    return np.pad(tile, [(0, more), (0, more), (0, 0)], mode="symmetric")


def spin(until):
    """Run the event loop until a condition holds, and return the time of every beat."""
    loop, timer, beats = QEventLoop(), QTimer(), []

    def beat():
        beats.append(time.perf_counter())
        if until():
            loop.quit()

    timer.timeout.connect(beat)
    timer.start(BEAT_MS)
    loop.exec()
    timer.stop()
    return beats


def rest(seconds):
    end = time.perf_counter() + seconds
    return spin(lambda: time.perf_counter() > end)


def whole_run(viewer, dock):
    """Seconds in all, the longest stall, that of adding the layer, and the bar's longest rest."""
    handed_over, moves = [], {}

    def on_busy(busy):
        if not busy:
            handed_over.append(time.perf_counter())

    def done():
        moves.setdefault(dock._controller.status.bar.value(), time.perf_counter())
        return not dock._controller.runner.busy

    dock._controller.runner.busy_changed.connect(on_busy)
    start = time.perf_counter()
    dock.run()
    beats = np.array([start, *spin(done), *rest(1)])
    dock._controller.runner.busy_changed.disconnect(on_busy)
    if "Image regions" not in viewer.layers:
        sys.exit(f"The run failed: {dock._controller.status.notice.text()}")
    viewer.layers.remove("Image regions")
    (end,) = handed_over
    stall = np.diff([*beats[beats < end], end]).max()
    landing = np.diff([end, *beats[beats > end]]).max()
    return end - start, stall, landing, np.diff([*moves.values(), end]).max()


def cancel_delay(dock, after):
    """None if the run ended before it could be cancelled."""
    dock.run()
    rest(after)
    if not dock._controller.runner.busy:
        return None
    start = time.perf_counter()
    dock.cancel()
    return spin(lambda: all(t.name != "teamseg" for t in threading.enumerate()))[-1] - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="1 megapixel in place of 16")
    parser.add_argument("--megapixels", type=float, default=16)
    parser.add_argument("--methods", nargs="+", default=["refined", "strokes", "paper"])
    arguments = parser.parse_args()
    megapixels = 1 if arguments.quick else arguments.megapixels

    viewer = napari.Viewer()
    viewer.add_image(section(megapixels), name="Image")
    _, dock = viewer.window.add_plugin_dock_widget("napari-teamseg", "Segment regions")
    dock.n_regions.value = N_REGIONS
    spin(lambda: warm_up().wait(0))

    print(f"{megapixels:g} megapixels, K = {N_REGIONS}")
    print("| method | run | longest stall | bar at rest | slowest cancel | adding the layer |")
    print("| --- | --- | --- | --- | --- | --- |")
    met = True
    for method in arguments.methods:
        dock._settings.method.value = "refined" if method == "strokes" else method
        dock._tuning.set_live(False)
        if method == "strokes":
            image = viewer.layers[0].data
            hints = np.zeros(image.shape[:2], np.uint8)
            hints[:1000, :1000] = with_brush(segment(image[:1000, :1000], N_REGIONS).labels - 1, 5)
            dock._inputs.strokes.value = viewer.add_labels(hints)
        rest(1)
        seconds, stall, landing, still = whole_run(viewer, dock)
        delays = [cancel_delay(dock, share * seconds) for share in CANCEL_AT]
        cancel = max((delay for delay in delays if delay is not None), default=np.nan)
        del viewer.layers[1:]
        met &= stall <= STALL_TARGET_S and cancel <= CANCEL_TARGET_S
        times = " | ".join(f"{1000 * value:.0f} ms" for value in (stall, still, cancel, landing))
        print(f"| {method} | {seconds:.1f} s | {times} |", flush=True)
    viewer.close()
    print(f"Stall within {STALL_TARGET_S} s and cancel within {CANCEL_TARGET_S} s: {met}")


if __name__ == "__main__":
    # The dock keeps unsaved work, and would offer the benchmark's to the user at its next start.
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        mock.patch.object(recovery, "root", return_value=Path(folder)),
    ):
        main()
