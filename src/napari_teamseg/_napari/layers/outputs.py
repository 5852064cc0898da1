"""Put the layers that are made from an image into the viewer, one of each kind."""

from __future__ import annotations

import weakref
from typing import TYPE_CHECKING, Any

from napari.layers import Layer

from . import camera, changes
from .making import confidence_layer, image_of, labels_layer, layer_name, left_out, left_out_layer
from .open_image import CONFIDENCE, LEFT_OUT, MASK, PREVIEW, REGIONS, OpenImage
from .result_layer import ResultLayer, State
from .strokes import HINTS

if TYPE_CHECKING:
    from napari.viewer import ViewerModel

_GIVEN_NAMES: weakref.WeakKeyDictionary[Layer, str] = weakref.WeakKeyDictionary()


def show_labels(image: OpenImage, viewer: ViewerModel, state: State) -> None:
    """The labels of the image's `Shown`."""
    assert image.shown is not None
    role, selection = image.shown.role, image.shown.selection
    _show_left_out(image, viewer, state)
    remove(image, viewer, PREVIEW if role == REGIONS else REGIONS)
    result = ResultLayer.of(image.layer(role))
    on_disk = any(one.info.stored_counts is not None for one in (state, result) if one)
    if result is not None and not on_disk and result.layer.ndim == len(state.info.axes):
        _move(image, role)
        result.take(state)
        camera.follow(result.layer, image.image)
    else:
        remove(image, viewer, role)
        add(image, viewer, role, layer := labels_layer(selection, state, role))
        result = ResultLayer.of(layer)
    assert result is not None
    result.source = image_of(selection, state.info)
    result.layer.editable = result.layer.editable and role == REGIONS
    if image.layer(MASK) is result.layer:  # which must not ask for another run
        changes.look(result.layer, same_meaning=True)


def show_confidence(image: OpenImage, viewer: ViewerModel, confidence: Any) -> None:
    shown, old = image.shown, image.layer(CONFIDENCE)
    assert shown is not None
    if old is not None and old.ndim == len(shown.info.axes):
        _move(image, CONFIDENCE)
        old.data = shown.info.to_layer_axes(shown.turned(confidence))
    else:
        remove(image, viewer, CONFIDENCE)
        layer = confidence_layer(shown.selection, shown.info, shown.turned(confidence))
        add(image, viewer, CONFIDENCE, layer)


def add(image: OpenImage, viewer: ViewerModel, role: str, layer: Layer) -> None:
    """Below the strokes, and without taking the brush from someone who is painting them."""
    layers, _GIVEN_NAMES[layer] = viewer.layers, layer.name
    active, place = layers.selection.active, len(layers)
    mode = None if active is None else active.mode
    while place and HINTS in layers[place - 1].metadata and HINTS not in layer.metadata:
        place -= 1
    image.link(role, layer)
    camera.follow(layer, image.image)
    layers.insert(place, layer)
    is_painting = active is not None and HINTS in active.metadata
    if active is not None and (is_painting or role not in (REGIONS, PREVIEW) or not layer.visible):
        layers.selection.active, active.mode = active, mode


def realign(image: OpenImage) -> None:
    """Put the layers that were made from an image back on it, after it has been moved."""
    if image.shown is None or not image.shown.selection.is_current:
        return
    grid = image.shown.selection.label_geometry()[0]
    for layer in map(image.layer, (REGIONS, PREVIEW, CONFIDENCE, LEFT_OUT)):
        if layer is not None and layer.ndim == grid.ndim:
            grid.place(layer)


def remove(image: OpenImage, viewer: ViewerModel, role: str) -> None:
    if (layer := image.layer(role)) is not None:
        viewer.layers.remove(layer)


def _show_left_out(image: OpenImage, viewer: ViewerModel, state: State) -> None:
    assert image.shown is not None
    old, wanted = image.layer(LEFT_OUT), state.info.exclude_glass
    flat = old is not None and not old.multiscale and not isinstance(state.data, list)
    if wanted and flat and old.ndim == len(state.info.axes):
        _move(image, LEFT_OUT)
        old.data = left_out(state)
        return
    remove(image, viewer, LEFT_OUT)
    if wanted:
        add(image, viewer, LEFT_OUT, left_out_layer(image.shown.selection, state))


def _move(image: OpenImage, role: str) -> None:
    """Ready an earlier layer for the result of another slice, level or view."""
    assert image.shown is not None
    layer = image.layer(role)
    selection = image.shown.selection
    selection.label_geometry()[0].place(layer)
    name = layer_name(selection, role)
    given, _GIVEN_NAMES[layer] = _GIVEN_NAMES[layer], name
    if name != given and layer.name.startswith(given):  # not if the user chose a name
        layer.name = name
