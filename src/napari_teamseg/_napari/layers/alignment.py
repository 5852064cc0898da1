"""Move an image's annotations and results with it when it is scaled or moved."""

from __future__ import annotations

from . import changes, outputs
from .geometry import Geometry
from .open_image import DRAWN, OpenImage
from .strokes import strokes_grid


def follow_image(image: OpenImage) -> None:
    """Move the layers that lay on the image's pixels. Those that the user placed otherwise stay."""
    full = image.full()
    old_grids = image.grids
    new_grids = full.label_grid(), strokes_grid(full)[0]
    image.grids = new_grids
    if old_grids is None:
        return
    if old_grids[0].ndim != new_grids[0].ndim or old_grids[0].equals(new_grids[0]):
        return
    for layer in {image.layer(role) for role in DRAWN} - {None}:
        for old, new in zip(old_grids, new_grids, strict=True):
            if Geometry.of(layer).equals(old.with_last_axes(layer.ndim)):
                new.with_last_axes(layer.ndim).place(layer)
                changes.look(layer, same_meaning=True)
                break
    outputs.realign(image)
