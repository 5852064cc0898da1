"""Layers as the channels of one image: which belong together, their order, and their names."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..._image.metadata import Metadata
from .. import compat
from .from_file import differences, file_of, from_file, levels_of, opacity_of
from .geometry import Geometry

if TYPE_CHECKING:
    from napari.layers import Image


def siblings(image: Image, others: Iterable[Image]) -> list[Image]:
    """Those of ``others`` that are further channels of the same image, each channel once."""
    family, place = _family(image)
    found = {place: image}
    for other in others:
        own, place = _family(other)
        if family is not None and own == family and lie_on_each_other(image, other):
            found.setdefault(id(other) if place is None else place, other)
    return [layer for layer in found.values() if layer is not image]


def in_own_order(layers: Sequence[Image]) -> list[Image]:
    """Channels of one image as that image has them, wherever they have been dragged since."""
    if len({_family(layer)[0] for layer in layers}) > 1:
        return list(layers)
    return sorted(layers, key=lambda layer: _family(layer)[1] or 0)


def lie_on_each_other(image: Image, other: Image) -> bool:
    return Geometry.of(image).equals(Geometry.of(other))


def opacity(layers: Sequence[Image], axes: str) -> tuple[bool, Sequence[Any] | None]:
    """Whether there is a last channel of opacity, and its levels if no layer holds it."""
    image, data = layers[0], levels_of(layers[0])[0]
    own = from_file(image)
    if own and own.opacity and "C" not in axes:
        return True, own.opacity
    if len(layers) > 1 or not axes.endswith("C"):
        return False, None
    if own:
        return own.alpha, None
    if file := file_of(image, axes):
        return opacity_of(file, file.notes)[0], None
    # napari takes any fourth channel for alpha. In deeper integers it is a measurement.
    deep = data.dtype.kind in "iu" and data.dtype.itemsize > 1
    return bool(image.rgb) and data.shape[-1] == 4 and not (deep or differences(image)), None


def metadata_of(layers: Sequence[Image], axes: str) -> Metadata:
    """What these layers, and the files behind them, say about the image that they make."""
    image, owns = layers[0], [from_file(layer) for layer in layers]
    if owns[0]:
        found = replace(owns[0].metadata, time_step=None)
    else:
        file = file_of(image, axes)
        found = file.metadata if file else Metadata(channels=())
        notes = opacity_of(file, file.notes)[1] if file else ()
        found = replace(found, other_reader=True, notes=(*notes, *differences(image)))
    if len(layers) > 1:
        found = replace(found, channels=() if "C" in axes else _names(layers), lookup=None)
    time_step = Geometry.of(image).time_step(axes) or found.time_step
    return replace(found, time_step=time_step, name=found.name or image.name)


def _names(layers: Sequence[Image]) -> tuple[str, ...]:
    """The names that a file gave the channels, or else the layers' own."""
    owns = [from_file(layer) for layer in layers]
    names = [
        own.metadata.channels[0] if own and own.metadata.channels else layer.name
        for own, layer in zip(owns, layers, strict=True)
    ]
    unnamed = [own for own in owns if own and not own.metadata.channels]
    places = [own.channel for own in unnamed if own.image == unnamed[0].image]
    if places == list(range(len(layers))):
        return ()  # they are in their file's order, which is all that the command knows of them
    distinct = len({name.casefold() for name in names}) == len(names)
    return tuple(names if distinct else (layer.name for layer in layers))


def _family(layer: Image) -> tuple[Hashable, int | None]:
    """What all channels of the layer's image share, and its place among them; None if unknown."""
    if own := from_file(layer):
        return own.image, own.channel
    return compat.split_origin(layer)
