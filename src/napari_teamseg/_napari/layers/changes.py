"""Tell whether a layer that a result depends on is still as it was."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
from napari.layers import Labels, Layer, Shapes

from .from_file import levels_of
from .geometry import Geometry
from .result_layer import checksum

_NUMBERS = itertools.count()


@dataclass
class _History:
    now: Hashable = None
    versions: dict[Hashable, int] = field(default_factory=dict)


_HISTORIES: weakref.WeakKeyDictionary[Layer, _History] = weakref.WeakKeyDictionary()


def version(layer: Layer | None) -> int | None:
    """As of the last `look`. It is the same again once a change has been undone."""
    if layer is None:
        return None
    history = _history(layer)
    return history.versions[history.now]


def look(layer: Layer, *, same_meaning: bool = False) -> bool:
    """Whether the layer has changed since the last look."""
    history = _HISTORIES.setdefault(layer, _History())
    grid, before = Geometry.of(layer), history.now
    if isinstance(layer, Shapes):
        content: Hashable = hash(tuple(np.asarray(shape).tobytes() for shape in layer.data))
    else:
        data = levels_of(layer)[0]
        content = (isinstance(layer, Labels) and checksum(data)) or (id(data), data.shape)
    history.now = content, grid.matrix.tobytes(), str(grid.units)
    if same_meaning and before is not None:
        history.versions = {history.now: history.versions[before]}
    history.versions.setdefault(history.now, next(_NUMBERS))
    return history.now != before


def _history(layer: Layer) -> _History:
    if layer not in _HISTORIES:
        look(layer)
    return _HISTORIES[layer]
