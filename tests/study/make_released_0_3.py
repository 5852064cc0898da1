"""Make released_0_3.tar.xz: what release 0.3.0 writes, and the results that it gives.

Run this under napari-teamseg 0.3.0 (commit 21cb3a8) with the extra `pretrained` and a display. It
calls private functions of that release, and the archive is worthless if later code has written it.

    python make_released_0_3.py released_0_3.tar.xz

All images are generated. Strokes and answers are simulated from their true labels.
The fixture `released_0_3` in tests/conftest.py lists what the archive holds.
"""

import multiprocessing
import os
import shutil
import sys
import tarfile
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import tifffile
from napari_teamseg._study.painting import Painting
from scipy import ndimage

import napari_teamseg as teamseg
from napari_teamseg import _cli
from napari_teamseg._api import pipeline
from napari_teamseg._base.progress import SILENT
from napari_teamseg._study import answers, drawings, images, points, regions, run

COLORS = np.array([[110, 70, 140], [170, 100, 150], [195, 135, 165], [225, 205, 215]])
SMALL = (48, 64)
LARGER = (112, 144)
WHOLE_SECOND = 1_700_000_000  # a file time that an archive keeps exactly


# Images


def true_labels(seed, shape=SMALL, n_regions=4):
    """Winding regions of unequal size."""
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=shape), min(shape) / 6)
    ends = np.cumsum(rng.uniform(1, 2, n_regions))
    return 1 + np.digitize(field, np.quantile(field, ends[:-1] / ends[-1])).astype(np.uint8)


def picture(truth, seed, gain=1.0):
    """RGB with so much grain that the regions' colours overlap."""
    rng = np.random.default_rng(seed)
    grain = 14 * rng.integers(-2, 3, (*truth.shape, 1))
    tint = 8 * rng.integers(-1, 2, (*truth.shape, 1)) * [1, -1, 0]
    return (gain * (COLORS[truth - 1] + grain + tint)).clip(0, 255).astype(np.uint8)


def blotchy(truth, seed, gain=1.0):
    """With specks of the wrong region in all sizes, which a slightly other cut would tip."""
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=truth.shape), 2)
    specked = np.where(field > np.quantile(field, 0.8), truth % 3 + 1, truth)
    return picture(specked, seed, gain)


def on_glass(seed):
    """A round specimen on bright glass that darkens a little towards one side."""
    y, x = np.indices(LARGER)
    specimen = np.hypot(y - 56, x - 66) < 44 + 4 * np.sin(y / 5 + seed)
    noise = np.random.default_rng(seed).integers(-1, 2, LARGER)
    glass = (246 - x // 30 + noise).astype(np.uint8)
    tissue = blotchy(true_labels(seed, LARGER, 3), seed)
    return np.where(specimen[..., None], tissue, glass[..., None])


def rings_and_crosses(seed):
    """A grey image whose halves differ in shape alone, and its true labels."""
    rng = np.random.default_rng(seed)
    y, x = np.indices((128, 192))
    truth = np.uint8(1 + (x >= 96))
    ink = np.zeros(truth.shape)
    for row in range(16, 128, 32):
        for column in range(16, 192, 32):
            dy = abs(y - row - rng.integers(-3, 4))
            dx = abs(x - column - rng.integers(-3, 4))
            ring = abs(np.hypot(dy, dx) - 7) < 1.5
            cross = (np.minimum(dy, dx) < 2) & (np.maximum(dy, dx) < 12)
            ink += ring if truth[row, column] == 1 else cross
    grey = 200 - 140 * ndimage.gaussian_filter(ink, 0.7) + rng.normal(0, 4, ink.shape)
    return (grey // 8 * 8).astype(np.uint8), truth


def strokes_on(truth, every=12):
    """Level lines that keep clear of the borders."""
    is_inside = ndimage.minimum_filter(truth, 3) == ndimage.maximum_filter(truth, 3)
    rows = np.indices(truth.shape)[0]
    return truth * (is_inside & (rows % every == 5))


def box(rows, columns, value=1):
    values = np.zeros(SMALL, np.uint8)
    values[slice(*rows), slice(*columns)] = value
    return values


def write(path, values):
    path.parent.mkdir(parents=True, exist_ok=True)
    if values.ndim == 3:
        sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
        tifffile.imwrite(path, values, photometric="rgb", metadata=sizes)
    else:
        tifffile.imwrite(path, values)
    os.utime(path, (WHOLE_SECOND, WHOLE_SECOND))


def write_images(root):
    """Returns the true labels by each image's name in a study."""
    truths = {}
    for seed, stem in enumerate(["a", "b", "c", "slide", "removed"]):
        name = f"{stem}.ome.tif"
        truths[name] = true_labels(seed, (64, 96) if stem == "slide" else SMALL)
        write(root / "images" / name, picture(truths[name], seed))
    truths["array"] = true_labels(5)
    return truths


# What the release gives


def keep_results(study, folder):
    folder.mkdir(parents=True)
    study.table().to_csv(folder / "table.csv", index=False)
    study.review().to_csv(folder / "review.csv", index=False)
    if study.samples is not None:
        study.compare("diet", "mouse").to_csv(folder / "comparison.csv", index=False)
    for name in study.images:
        np.save(folder / f"{name}.npy", np.asarray(study.result(name).labels))


def copy_of(folder, purpose):
    """A copy to go on with, which stays out of the archive."""
    return Path(shutil.copytree(folder, folder.with_suffix(f".{purpose}.copy")))


# The dock


def paint_in_dock(root, saved_in):
    """Paint an image that has no file, and save the study. Unsaved, it gets a file's image too."""
    import napari
    from qtpy.QtCore import Qt, QTimer
    from qtpy.QtTest import QTest
    from qtpy.QtWidgets import QAbstractButton, QFileDialog, QTableWidget

    mock.patch("platformdirs.user_data_path", return_value=root / "user_data").start()
    viewer = napari.Viewer(show=False)
    dock = viewer.window.add_plugin_dock_widget("napari-teamseg", "Segment regions")[1]
    table = dock.native.findChild(QTableWidget)

    def finish():
        QTest.qWait(50)
        while any(timer.isActive() for timer in dock.native.findChildren(QTimer)):
            QTest.qWait(50)
            time.sleep(0.05)

    def paint(strokes):
        for label in range(1, 5):
            cell = table.visualItemRect(table.item(label - 1, 0)).center()
            cell.setX(max(cell.x(), 25))
            QTest.mouseClick(table.viewport(), Qt.MouseButton.LeftButton, pos=cell)
            viewer.layers.selection.active.data_setitem(np.nonzero(strokes == label), label)
        finish()

    dock.n_regions.value = 4
    if saved_in is None:
        viewer.open(root / "images" / "a.ome.tif", plugin="napari-teamseg")
        paint(strokes_on(true_labels(0)))
    truth = true_labels(5)
    dock.image.value = viewer.add_image(
        picture(truth, 5), name="array", scale=(0.5, 0.5), units="um"
    )
    finish()
    paint(strokes_on(truth))
    for row, name in enumerate(["nuclei", "stroma", "loose stroma", "lumen"]):
        table.item(row, 0).setText(name)
    dock.run()
    finish()

    if saved_in is None:
        viewer.layers["array regions"].paint((20, 30), 1)
        finish()
        folder = root / "expected" / "recovery"
        folder.mkdir(parents=True)
        for name in ("a strokes", "array strokes", "array regions"):
            np.save(folder / f"{name}.npy", viewer.layers[name].data)
    else:
        buttons = dock.native.findChildren(QAbstractButton)
        with mock.patch.object(QFileDialog, "getExistingDirectory", return_value=str(saved_in)):
            next(button for button in buttons if button.text().startswith("Save in")).click()
        finish()
    viewer.close()


def in_another_program(function, *arguments):
    process = multiprocessing.get_context("spawn").Process(target=function, args=arguments)
    process.start()
    process.join()
    assert process.exitcode == 0


# Studies


def correct(data, name, corrections):
    painting = Painting.of(corrections, "YX")
    drawings.set_corrections(data, name, painting, data.contents.regions, painting.shape)


def answer_study_check(study, truths, n_points):
    asked = study.check(n_points)
    asked["answer"] = [truths[row.image][row.y, row.x] for row in asked.itertuples()]
    study.answer(asked)


def answer_image_check(data, name, truth):
    """Twenty of the points get an answer, and one is skipped."""
    asked = points.of_image(data, name, SILENT)
    labels = {point.number: int(truth[point.place[2:]]) for point in asked[:20]}
    labels[asked[20].number] = answers.SKIPPED
    answers.record(data, name, asked[0].set_id, labels)


def make_study(root, truths):
    folder = root / "study"
    folder.mkdir()
    in_another_program(paint_in_dock, root, folder)
    study = teamseg.Study(folder, root / "images")
    data = study._data
    full_shape = (1, 1, *SMALL)

    # One dab contradicts the image, so the labels show whether the strokes are still there.
    strokes = strokes_on(truths["a.ome.tif"])
    row, column = np.argwhere(ndimage.minimum_filter(truths["a.ome.tif"], 7) == 4)[0]
    strokes[row, column : column + 2] = 1
    study.paint("a.ome.tif", strokes)
    study.paint("removed.ome.tif", strokes_on(truths["removed.ome.tif"], every=24))
    study.fit(4)
    study.run()
    correct(data, "removed.ome.tif", box((8, 16), (8, 24), 4))
    answer_image_check(data, "removed.ome.tif", truths["removed.ome.tif"])
    run.save(data)
    images.remove(data, ["removed.ome.tif"])

    masks = [box((4, 44), (0, 52)) if name == "c.ome.tif" else None for name in study.images]
    study.fit(4, mask=masks)
    shapes = [
        drawings.Drawing("core", "ellipse", [[[4, 4], [4, 34], [40, 34], [40, 4]]], None, None),
        drawings.Drawing("edge", "polygon", [[[2, 30], [8, 62], [46, 50]]], None, None),
    ]
    rois = drawings.as_shapes(data, shapes, full_shape, full_shape, name="b ROIs")
    data.set_image("b.ome.tif", rois=rois)
    with mock.patch.object(run, "MOST_PIXELS_IN_MEMORY", SMALL[0] * SMALL[1]):
        study.run()

    corrections = box((10, 18), (10, 30), 1) + box((30, 34), (20, 26), drawings.ERASED)
    correct(data, "b.ome.tif", corrections)
    answer_image_check(data, "a.ome.tif", truths["a.ome.tif"])  # before the merge
    regions.merge(data, [2, 3])
    data.set_settings(intensities=True)  # counts all images again; see `make_miscounted_study`
    study.model.ignored = [3]
    study.samples = pd.DataFrame(
        {
            "image": ["a.ome.tif", "b.ome.tif", "c.ome.tif", "slide.ome.tif", "array"],
            "mouse": ["m1", "m2", "m3", "m4", "m4"],
            "diet": ["chow", "chow", "fat", "fat", "fat"],
        }
    )
    study.run()
    merged = np.uint8([0, 1, 2, 2, 3])
    answer_study_check(study, {name: merged[truth] for name, truth in truths.items()}, 80)
    study.run()
    study.report("diet", "mouse")

    expected = root / "expected" / "study"
    keep_results(study, expected)
    study.check(80).to_csv(expected / "points.csv", index=False)
    np.save(expected / "strokes of a.npy", merged[strokes])
    np.save(expected / "corrections of b.npy", box((10, 18), (10, 30)) + box((30, 34), (20, 26)))

    restored = teamseg.Study(copy_of(folder, "restored"), root / "images")
    restored.run()
    keep_results(restored, root / "expected" / "study_with_removed")

    # These can differ from the first labels, since strokes now stand for the merged region.
    copy = copy_of(folder, "relabelled")
    for path in copy.glob("*_labels.ome.tif"):
        path.unlink()
    shutil.rmtree(copy / "slide_labels.ome.zarr")
    relabelled = teamseg.Study(copy)
    relabelled.run()
    keep_results(relabelled, root / "expected" / "study_relabelled")


def make_outdated_study(root, truths):
    """Checked, and then refitted with another mask on b, but not run again."""
    files = [root / "images" / "a.ome.tif", root / "images" / "b.ome.tif"]
    first_mask = box((0, 40), (0, 64))
    study = teamseg.Study(root / "outdated", files)
    study.fit(4, mask=[None, first_mask], n_colors=32)
    study.model.names = ["nuclei", "stroma", "loose stroma", "lumen"]
    study.run()
    answer_study_check(study, truths, 40)
    study.fit(4, mask=[None, box((0, 48), (8, 64))], n_colors=32)
    keep_results(study, root / "expected" / "outdated")
    np.save(root / "expected" / "outdated" / "first mask of b.npy", first_mask)

    updated = teamseg.Study(copy_of(root / "outdated", "run"))
    updated.run()
    keep_results(updated, root / "expected" / "outdated_after_run")


def make_miscounted_study(root, truths):
    """Checked, then merged, then run: the release leaves a study whose table it cannot make.

    It renumbers the stored counts of the regions, but not the labels under the check's points or
    the counts within the ROIs. The results from just before that run are the right ones.
    """
    study = teamseg.Study(root / "miscounted", root / "images" / "a.ome.tif")
    study.fit(4, n_colors=32)
    study.run()
    answer_study_check(study, truths, 40)
    regions.merge(study._data, [1, 2])
    keep_results(study, root / "expected" / "miscounted")
    with suppress(IndexError):
        study.run()


# The command


def interrupt_and_resume(root, name, flags):
    """Leave a run that was interrupted at its last image, and resume a copy of it."""
    files = [str(root / "images" / f"{stem}.ome.tif") for stem in "abc"]
    label = pipeline.run

    def stop_at_c(cache, *arguments, **options):
        if cache.source.metadata.name == "c.ome.tif":
            raise KeyboardInterrupt
        return label(cache, *arguments, **options)

    with mock.patch.object(pipeline, "run", stop_at_c):
        assert _cli.main(["segment", *files, "-q", "-o", str(root / name), *flags]) == 130
    copy = copy_of(root / name, "resumed")
    assert _cli.main(["segment", *files, "-q", "-o", str(copy), "--resume", *flags]) == 0
    keep_results(teamseg.Study(copy), root / "expected" / name)


def make_command_results(root, truths):
    write(root / "hints" / "a_hints.tif", strokes_on(truths["a.ome.tif"]))
    for index, stem in enumerate("abc"):
        write(root / "masks" / f"{stem}_mask.tif", box((2 * index, 46), (0, 60)))
        rois = box((0, 24), (0, 40), 1) + box((26, 48), (10 + index, 64), 7)
        write(root / "rois" / f"{stem}_rois.tif", rois)
    flags = ["-k", "4", "--hints", str(root / "hints")]
    flags += ["--mask", str(root / "masks"), "--rois", str(root / "rois")]
    interrupt_and_resume(root, "command", flags)
    model = root / "models" / "unsupervised" / "model.json"
    interrupt_and_resume(root, "command_with_model", ["--model", str(model)])


# Models


def keep_model(folder, model, image):
    """Save a model beside an image that it was not fitted on, and its results for that."""
    folder.mkdir(parents=True)
    model.save(folder / "model.json")
    np.save(folder / "image.npy", image)
    loaded = teamseg.Model.load(folder / "model.json")
    result = loaded.segment(image)
    np.save(folder / "labels.npy", result.labels)
    result.table.to_csv(folder / "table.csv", index=False)
    tiled = loaded.segment(image, out=folder / "labels.ome.zarr")
    np.save(folder / "tiled_labels.npy", np.asarray(tiled.labels))


def make_models(folder):
    truth = true_labels(10, LARGER, 3)
    image = picture(truth, 10)
    other_truth = true_labels(11, LARGER, 3)
    other = blotchy(other_truth, 11)
    keep_model(folder / "unsupervised", teamseg.fit(image, 3, texture=True), other)
    keep_model(folder / "paper", teamseg.fit(image, 3, method="paper"), other)
    keep_model(folder / "glass", teamseg.fit(on_glass(12), 3, exclude_glass=True), on_glass(13))

    model = teamseg.fit(image, 3, hints=strokes_on(truth), normalize=True)
    keep_model(folder / "normalising", model, blotchy(other_truth, 11, gain=0.8))

    image, truth = rings_and_crosses(0)
    model = teamseg.fit(image, 2, hints=strokes_on(truth, every=40), pretrained=True)
    keep_model(folder / "pretrained", model, rings_and_crosses(1)[0])


def pack(root, path):
    def without_owner(member):
        if member.name.endswith(".copy"):
            return None
        return member.replace(uid=0, gid=0, uname="", gname="", mtime=int(member.mtime), deep=False)

    with tarfile.open(path, "w:xz", preset=9) as archive:
        for entry in sorted(root.iterdir()):
            archive.add(entry, entry.name, filter=without_owner)


def main(path):
    if teamseg.__version__ != "0.3.0":
        sys.exit(f"This needs napari-teamseg 0.3.0, not {teamseg.__version__}.")
    warnings.simplefilter("ignore", teamseg.TeamsegWarning)
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        truths = write_images(root)
        make_study(root, truths)
        in_another_program(paint_in_dock, root, None)
        make_outdated_study(root, truths)
        make_miscounted_study(root, truths)
        make_models(root / "models")
        make_command_results(root, truths)
        pack(root, path)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
