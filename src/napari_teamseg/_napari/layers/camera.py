"""Keep the image that a dock works on in sight, where several lie on each other."""

from __future__ import annotations

import weakref
from typing import TYPE_CHECKING

import numpy as np
from napari.layers import Layer

from ..._model.doubt import Place
from ..._study.store.records import Shape4
from .export_info import ExportInfo
from .file_layers import MOST_SHOWN
from .geometry import unit_ratio
from .open_image import OpenImage, is_image

if TYPE_CHECKING:
    from napari.viewer import ViewerModel

_RING_PIXELS, _SEEN_PIXELS = 128, 1024

_HIDDEN: weakref.WeakSet[Layer] = weakref.WeakSet()
_RINGS: weakref.WeakSet[Layer] = weakref.WeakSet()


def bring_forward(image: OpenImage, others: list[OpenImage], viewer: ViewerModel) -> None:
    """Show an image with its own layers, and hide what covers it or belongs to others there."""
    for ring in [layer for layer in viewer.layers if layer in _RINGS]:
        viewer.layers.remove(ring)
    own = [image.image, *image.channels]
    hidden = [*_covering(image, viewer)]
    for other in others:
        if other is not image and other.layers and _overlap(other.image, image.image):
            hidden += [other.image, *other.channels, *other.layers]
    for layer in hidden:
        if layer.visible and layer not in own and layer not in image.layers:
            layer.visible = False
            _HIDDEN.add(layer)
    for layer in (*own, *image.layers):
        if layer in _HIDDEN:
            layer.visible = True
            _HIDDEN.discard(layer)
    for layer in [] if any(one.visible for one in own) else own[:MOST_SHOWN]:
        layer.visible = True


def fill_view(image: OpenImage, viewer: ViewerModel) -> None:
    """napari's own way would make room for the hidden layers too."""
    viewer.reset_view()
    if viewer.dims.ndisplay == 2 and list(viewer.dims.order) == sorted(viewer.dims.order):
        layer, camera = image.image, viewer.scene.camera
        units = (viewer.layers.units or layer.units)[-2:]
        ratios = [unit_ratio(*pair) for pair in zip(layer.units[-2:], units, strict=True)]
        low, high = layer.extent.world[:, -2:] * ratios
        camera.center = tuple((low + high) / 2)
        camera.zoom = 0.95 * np.min(np.divide(viewer.canvas.size, np.maximum(high - low, 1e-12)))


def point_at(image: OpenImage, place: Place, shape: Shape4, viewer: ViewerModel) -> None:
    """Go to a place in labels of this shape, and ring it."""
    selection = image.selection(tiled=True).whole()
    selection = selection.at_level(selection.level_of(shape))
    at, grid = dict(zip("TZYX", place, strict=True)), selection.label_geometry()[0]
    point = [at.get(axis, 0) for axis in ExportInfo.of(selection).axes]
    style = {"face_color": "transparent", "border_color": "yellow", "border_width": 0.03}
    active, size = viewer.layers.selection.active, min(_RING_PIXELS, min(shape[2:]) // 3)
    ring = viewer.add_points([point], name="paint here", size=size, **style, **grid.placement())
    _RINGS.add(ring)
    ring.editable, ring.selected_data, viewer.layers.selection.active = False, set(), active
    units = (viewer.layers.units or ring.units)[-ring.ndim :]
    ratios = [unit_ratio(*pair) for pair in zip(ring.units, units, strict=True)]
    world = np.multiply(ring.data_to_world(point), ratios)
    viewer.dims.set_point(range(viewer.dims.ndim - ring.ndim, viewer.dims.ndim), world.tolist())
    if max(shape[2:]) > _SEEN_PIXELS:
        viewer.scene.camera.center = tuple(world[-2:])
        viewer.scene.camera.zoom *= max(shape[2:]) / _SEEN_PIXELS


def follow(layer: Layer, image: Layer) -> None:
    """A result that lands while another image is in front waits out of sight with its own."""
    layer.visible = image not in _HIDDEN
    if image in _HIDDEN:
        _HIDDEN.add(layer)


def out_of_sight(image: OpenImage, viewer: ViewerModel) -> list[str]:
    """A warning if the user is looking at another image."""
    own = [image.image, *image.channels]
    others = _covering(image, viewer)
    if not any(layer.visible for layer in own):
        others = [layer for layer in viewer.layers if is_image(layer) and layer.visible]
    if not others:
        return []
    return [
        f"This is about {image.image.name!r}, but {others[-1].name!r} is in view. Choose that "
        "under Image if you mean it."
    ]


def _covering(image: OpenImage, viewer: ViewerModel) -> list[Layer]:
    own, layers = [image.image, *image.channels], list(viewer.layers)
    above = layers[max(map(layers.index, own)) + 1 :]
    opaque = (
        one for one in above if one.visible and one.blending != "additive" and one.opacity == 1
    )
    return [one for one in opaque if is_image(one) and _overlap(one, image.image)]


def _overlap(first: Layer, second: Layer) -> bool:
    (low, high), (other_low, other_high) = (one.extent.world[:, -2:] for one in (first, second))
    return bool(np.all((low <= other_high) & (other_low <= high)))
