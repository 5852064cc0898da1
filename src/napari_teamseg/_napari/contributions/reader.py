"""napari's way into our reader: for a file that is dropped, opened, or chosen from our menu."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from napari.layers import Layer

from ..._base.errors import InputError
from ..._io.formats import EXTENSIONS, NAMES
from ..._study.earlier.label_files import label_files
from ..._study.paths import each_scene, find_images
from ..layers.file_layers import image_layers
from ..layers.saved_labels import is_saved_labels, labels_layers
from ..wording import in_dock


def get_reader(path: str | Sequence[str]) -> Callable[..., list[Any]] | None:
    """Decline an address on the web, which is another plugin's to read."""
    first = path if isinstance(path, str) else path[0]
    return None if "://" in first else read


def read(path: str | Sequence[str]) -> list[Any]:
    """Layers for images, saved labels, or folders of either. A list is opened as a stack."""
    paths = [Path(each).expanduser() for each in ([path] if isinstance(path, str) else path)]
    try:
        saved = [labels for each in paths for labels in label_files(each)]
        found = find_images([each for each in paths if not label_files(each)], recursive=False)[0]
        saved += filter(is_saved_labels, found)
        images = each_scene([each for each in found if each not in saved])
        if not saved and not images:
            raise InputError(f"There is no {NAMES} image in {paths[0]}, and there are no results.")
        return [*image_layers(images, stack=len(paths) > 1), *labels_layers(saved)]
    except InputError as error:
        raise InputError(in_dock(error.message)) from error


def choose_and_open() -> None:
    """Open files of any of our formats, also those that napari would give to its own reader."""
    import napari
    from qtpy.QtWidgets import QFileDialog

    viewer = napari.current_viewer()
    patterns = " ".join(f"*.{extension}" for extension in EXTENSIONS)
    kinds = f"Images ({patterns});;All files (*)"
    for path in QFileDialog.getOpenFileNames(None, "Open image", "", kinds)[0]:
        for layer in read(path) if viewer else ():
            viewer.add_layer(layer if isinstance(layer, Layer) else Layer.create(*layer))
