"""Tell whether a layer that a result depends on is still as it was."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
from napari.layers import Labels, Layer, Points, Shapes

from .images.file_origin import levels_of
from .images.geometry import Geometry
from .labels.result_layer import checksum

_VERSIONS = itertools.count()


@dataclass
class _History:
    """A layer's current state, and a version number for each state that it has been in."""

    current: Hashable = None
    versions: dict[Hashable, int] = field(default_factory=dict)


_HISTORIES: weakref.WeakKeyDictionary[Layer, _History] = weakref.WeakKeyDictionary()


def version(layer: Layer | None) -> int | None:
    """The layer's version at the last `refresh`. Undoing a change brings the old version back."""
    if layer is None:
        return None
    history = _history(layer)
    return history.versions[history.current]


def refresh(layer: Layer, *, same_meaning: bool = False) -> bool:
    """Record the layer's state, and return whether it has changed since the last look.

    With ``same_meaning``, the layer keeps its version, so no result goes out of date.
    """
    history = _HISTORIES.setdefault(layer, _History())
    grid = Geometry.of(layer)
    previous = history.current
    history.current = _content_key(layer), grid.matrix.tobytes(), str(grid.units)
    if same_meaning and previous is not None:
        history.versions = {history.current: history.versions[previous]}
    history.versions.setdefault(history.current, next(_VERSIONS))
    return history.current != previous


def _content_key(layer: Layer) -> Hashable:
    """Identify shapes, points and labels in memory by content, and other arrays by their id."""
    if isinstance(layer, Shapes):
        return hash(tuple(np.asarray(shape).tobytes() for shape in layer.data))
    if isinstance(layer, Points):
        return hash((layer.data.tobytes(), layer.features.to_json()))
    data = levels_of(layer)[0]
    if isinstance(layer, Labels) and isinstance(data, np.ndarray):
        return checksum(data)
    return id(data), data.shape


def _history(layer: Layer) -> _History:
    if layer not in _HISTORIES:
        refresh(layer)
    return _HISTORIES[layer]
