"""Keep the layers that lie on an image's pixels there, when the image is scaled or moved."""

from __future__ import annotations

from . import changes, outputs
from .geometry import Geometry
from .open_image import DRAWN, OpenImage
from .strokes import strokes_grid


def follow_image(image: OpenImage) -> None:
    """Move the layers that lay on the image's pixels. Those that the user placed otherwise stay."""
    full = image.full()
    before = image.grids
    image.grids = full.label_geometry()[0], strokes_grid(full)[0]
    if before is None or before[0].ndim != image.grids[0].ndim or before[0].equals(image.grids[0]):
        return
    for layer in {image.layer(role) for role in DRAWN} - {None}:
        for old, new in zip(before, image.grids, strict=True):
            if Geometry.of(layer).equals(old.with_last_axes(layer.ndim)):
                new.with_last_axes(layer.ndim).place(layer)
                changes.look(layer, same_meaning=True)
                break
    outputs.realign(image)
