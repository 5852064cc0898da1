"""Bring the images of a study or of a folder of results back into the viewer, with their work."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Labels, Layer

from .._api import pipeline
from .._api.image_cache import ImageCache
from .._api.pipeline import ResultData
from .._base.errors import InputError
from .._base.progress import Progress
from .._batch.inputs import Input
from .._image.axes import reorder
from .._image.calibration import PIXELS
from .._image.source import Source
from .._io import label_file
from .._io.labels import read_record
from .._io.read import read_image
from .._tiled.store import open_store
from .export_info import ExportInfo
from .file_layers import geometry, image_layers, lazy
from .from_file import from_file
from .layers import state_of
from .rasterize import Target, hints_from
from .regions import State
from .rois import Drawing, shapes_layer
from .selection import Selection
from .setups import MASK, ROIS, STROKES, Setup, is_image
from .strokes import HINTS, strokes_layer
from .study import SETTINGS

if TYPE_CHECKING:
    from napari.viewer import ViewerModel


def path_of(setup: Setup) -> Path | None:
    """The resolved path of an open image, if it has one."""
    try:
        path = setup.selection(tiled=True).path
    except InputError:
        return None
    return path and path.resolve()


def open_image(viewer: ViewerModel, image: Input, *, reuse: bool = True) -> tuple[Setup, bool]:
    """An image's setup, and whether the image had to be opened."""
    for layer in filter(is_image, viewer.layers):
        setup = Setup.of(layer, viewer)
        if (reuse or not setup.layers) and path_of(setup) == image.path.resolve():
            return setup, False
    layers = [viewer.add_layer(Layer.create(*data)) for data in image_layers([image])]
    return Setup.of(layers[0], viewer), True


def existing(folder: Path, paths: Sequence[str]) -> Path | None:
    """The first that leads somewhere. A path may end in the name of a scene."""
    found = (folder / path for path in paths)
    there = (p for p in found if p.exists() or any(up.is_file() for up in p.parents))
    return next((Path(os.path.normpath(path)) for path in there), None)


def restore(viewer: ViewerModel, folder: Path, entry: Mapping[str, Any]) -> Setup:
    """Open one image of a study, with its settings and all that was drawn on it."""
    if (path := existing(folder, entry["path"])) is not None:
        setup, _ = open_image(viewer, Input(path, entry["name"], entry["stem"]), reuse=False)
    elif entry["name"] in viewer.layers and is_image(viewer.layers[entry["name"]]):
        setup = Setup.of(viewer.layers[entry["name"]], viewer)
    else:
        where = f" at {entry['path'][-1]}" if entry["path"] else ""
        raise InputError(
            f"{entry['name']!r} was not found{where}. Open it, give its layer that name, and open "
            "the study again."
        )
    if "channels" in entry and len(setup.channels) >= len(entry["channels"]) > 0:
        family = [setup.image, *setup.channels]
        used = [
            one for one in family if (own := from_file(one)) and own.channel in entry["channels"]
        ]
        setup = Setup.of(used[0], viewer)
        setup.channels = used[1:]
    for name in SETTINGS:
        if name != "axes" or setup.guess:  # a file's channels may now be layers of their own
            setattr(setup, name, entry["setup"][name])
    setup.guess = ""
    setup.level, one_slice, setup.one_slice = (
        setup.level if setup.image.multiscale else None,
        setup.one_slice,
        False,
    )
    whole = setup.selection(tiled=True).at_level(0)
    if list(whole.source().label_shape) != entry["shape"]:
        raise InputError(f"{entry['name']!r} no longer has the shape that it had in the study.")
    _calibrate(whole, *entry["calibration"])
    selection = setup.whole_at(entry["level"])
    for role in (MASK, ROIS, STROKES):
        if role in entry:
            setup.link(role, viewer.add_layer(_drawn(selection, folder, role, entry[role])))
    setup.one_slice = one_slice
    return setup


@dataclass(frozen=True, eq=False)
class SavedResult:
    """One image's result in a study. Make it in the event loop, and `load` it in any thread."""

    setup: Setup
    selection: Selection
    info: ExportInfo
    source: Source
    folder: Path
    about: Mapping[str, Any]

    @classmethod
    def of(cls, folder: Path, entry: Mapping[str, Any], setup: Setup, glass: bool) -> SavedResult:
        about = entry["result"]
        selection = _at_slice(setup.whole_at(entry["level"]), about.get("slice", {}))
        source = setup.source(selection, about.get("exclude_glass", glass))
        return cls(setup, selection, ExportInfo.of(selection), source, folder, about)

    @property
    def current(self) -> bool:
        return bool(self.about["current"])

    @property
    def store(self) -> Path | None:
        paths = self.about.get("store")
        return paths and (existing(self.folder, paths) or Path(paths[-1]))

    def load(self, progress: Progress) -> tuple[ResultData, State] | InputError:
        about, source = self.about, self.source
        try:
            result = saved_result(self.store or self.folder / about["labels"], source, progress)
            made = about.get("edits") and np.array(labels_on(self.folder / about["edits"], source))
        except InputError as error:
            return error
        made = None if made is None else self.info.to_layer_axes(made)
        state = state_of(self.info, result)
        return result, state._replace(edits=made, check=label_file.check_in(about))


def _at_slice(selection: Selection, fixed: Mapping[str, int]) -> Selection:
    """The slice that a result was of, given the index along each fixed axis."""
    axes = tuple(i for i, letter in enumerate(selection.axes) if letter in fixed and letter != "C")
    box = list(selection.box)
    for axis in axes:
        box[axis] = range(fixed[selection.axes[axis]], fixed[selection.axes[axis]] + 1)
    return replace(selection, box=tuple(box), fixed=axes)


def labels_on(path: Path, source: Source) -> Any:
    """A label file's values with the axes of an image, and lazy."""
    file = read_image(path, indices=True)
    labels = reorder(lazy(file.data, file.axes), file.axes, source.label_axes)
    if labels.shape != source.label_shape:
        raise InputError(
            f"{path} has the shape {labels.shape}, and its image {source.label_shape}. Check the "
            "image's axes and resolution, or segment it again."
        )
    return labels


def saved_result(path: Path, source: Source, progress: Progress) -> ResultData:
    """The result in a label file or a store, as if it had just been found on ``source``."""
    if path.is_dir():
        stored = open_store(path)
        model = label_file.model_in({"model": stored.definition}, path)
        levels = [reorder(level, stored.axes, source.label_axes) for level in stored.levels]
        return pipeline.reopened(
            ImageCache(source), model, levels[0], progress, levels, stored.counts
        )
    model = label_file.model_in(read_record(path) or {}, path)
    return pipeline.reopened(ImageCache(source), model, np.array(labels_on(path, source)), progress)


def _calibrate(selection: Selection, sizes: Mapping[str, float], unit: str | None) -> None:
    """Give the layers the scale that they had, if that was not their file's."""
    if replace(selection, spacing=None, unit=None).calibration() != (sizes, unit):
        axes = selection.axes[: selection.image.ndim]
        place = geometry(axes, sizes, None if unit == PIXELS else unit, (0, 0, 0), None)
        for layer in selection.layers:
            layer.scale, layer.units = place["scale"], place["units"]


def _drawn(selection: Selection, folder: Path, role: str, about: Mapping[str, Any]) -> Layer:
    info, grid = ExportInfo.of(selection), selection.label_geometry()[0]
    if "shapes" in about:
        found = [Drawing(*shape) for shape in about["shapes"]]
        return shapes_layer(found, about["name"], grid, info.axes)
    values = info.to_layer_axes(labels_on(folder / about["file"], selection.source()))
    layer = strokes_layer(selection)
    if values.shape != layer.data.shape:  # a slide's are painted on coarser pixels
        saved = Labels(values, visible=False, **grid.placement())
        values = info.to_layer_axes(hints_from(saved, Target.of(layer, info.axes, info.hidden)))
    layer.data, layer.name = np.array(values), about["name"]
    if role != STROKES:
        layer.opacity, layer.contour = 0.7, 1
        del layer.metadata[HINTS]
    return layer
