"""The reader that napari calls for a file that is dropped, opened, or chosen from our menu."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from napari.layers import Layer

from ..._base.errors import InputError
from ..._io.images.formats import EXTENSIONS, NAMES
from ..._study.earlier.label_files import label_files
from ..._study.paths import each_scene, find_images
from ..layers.images.file_layers import image_layers
from ..layers.labels.saved_labels import is_saved_labels, labels_layers
from ..wording import in_dock


def get_reader(path: str | Sequence[str]) -> Callable[..., list[Any]] | None:
    """Return `read`, or None for an address on the web, which is left to other plugins."""
    first = path if isinstance(path, str) else path[0]
    return None if "://" in first else read


def read(path: str | Sequence[str]) -> list[Any]:
    """Layers for images, saved labels, or folders of either. A list is opened as a stack."""
    names = [path] if isinstance(path, str) else path
    paths = [Path(name).expanduser() for name in names]
    try:
        return _layers_of(paths)
    except InputError as error:
        raise InputError(in_dock(error.message)) from error


def _layers_of(paths: list[Path]) -> list[Any]:
    label_paths: list[Path] = []
    other_paths = []
    for path in paths:
        results = label_files(path)
        if results:
            label_paths += results
        else:
            other_paths.append(path)
    files = find_images(other_paths, recursive=False)[0]
    label_paths += [file for file in files if is_saved_labels(file)]
    images = each_scene([file for file in files if file not in label_paths])
    if not label_paths and not images:
        raise InputError(f"There is no {NAMES} image in {paths[0]}, and there are no results.")
    return [*image_layers(images, stack=len(paths) > 1), *labels_layers(label_paths)]


def choose_and_open() -> None:
    """Open files of any of our formats, also those that napari would give to its own reader."""
    import napari
    from qtpy.QtWidgets import QFileDialog

    viewer = napari.current_viewer()
    patterns = " ".join(f"*.{extension}" for extension in EXTENSIONS)
    file_filter = f"Images ({patterns});;All files (*)"
    paths = QFileDialog.getOpenFileNames(None, "Open image", "", file_filter)[0]
    if viewer is None:
        return
    for path in paths:
        for layer in read(path):
            viewer.add_layer(layer if isinstance(layer, Layer) else Layer.create(*layer))
