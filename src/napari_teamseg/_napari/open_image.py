"""An image that is open in the viewer: its layers, and how its pixels are to be read."""

from __future__ import annotations

import weakref
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari.layers import Image, Layer

from .._api.pipeline import ResultData
from .._base.errors import InputError
from .._core.options import Options
from .._model.legend import Legend
from .._study.data import StudyData
from .._study.painting import Painting
from .._study.records import StudyImage
from . import changes
from .channels import in_own_order, siblings
from .export_info import ExportInfo
from .layers import DERIVED
from .metadata import guess_axes
from .result_layer import ResultLayer
from .selection import Selection
from .view import slice_in_view

if TYPE_CHECKING:
    from napari.viewer import ViewerModel

MASK, STROKES, ROIS = DRAWN = "mask", "strokes", "rois"
"""The roles of the layers that are drawn on an image, as a `StudyImage` names them."""

REGIONS, PREVIEW, CONFIDENCE, LEFT_OUT = "regions", "preview", "confidence", "left out"
"""The roles of those that are made from it."""


def is_image(layer: Layer) -> bool:
    return isinstance(layer, Image) and DERIVED not in layer.metadata


def typed_sizes(text: str) -> tuple[float, ...] | None:
    try:
        return tuple(float(word.rstrip(",").replace(",", ".")) for word in text.split()) or None
    except ValueError:
        raise InputError(
            f"{text!r} is not a pixel size. Type a number of µm such as 0.5, for a stack "
            "three such as 2 0.5 0.5, or nothing."
        ) from None


@dataclass(eq=False)
class Shown:
    """The result that an image's layer shows."""

    raw: ResultData
    """As its model gave it."""

    selection: Selection
    info: ExportInfo
    role: str

    key: str
    fit_id: str
    cache_key: Hashable
    """The study's `labels_key` and model, and the image's `cache_key`, when it was asked for."""

    is_own: bool
    notes: list[str] = field(default_factory=list)

    corrections: Painting | None = None
    regions: Legend = ()
    """What the layer was last given: the study's corrections, and its own regions."""


class OpenImage:
    def __init__(self, image: Image, viewer: ViewerModel) -> None:
        self.image, self._viewer = image, weakref.ref(viewer)
        self._links: weakref.WeakValueDictionary[str, Layer] = weakref.WeakValueDictionary()
        self._wanted: weakref.WeakKeyDictionary[Image, bool] = weakref.WeakKeyDictionary()
        self.axes = self.guess = self.pixel_size = ""
        self.level: int | None = None
        self.every_plane = self.one_slice = False

        self.study: StudyData | None = None
        self.name = ""
        """In its study. Empty until the image is segmented or painted."""

        self.shown: Shown | None = None

        self.in_layers: dict[str, Hashable] = {}
        self.in_study: dict[str, Hashable] = {}
        """How each part stood on either side when the two last agreed."""

        self.describe()

    @property
    def record(self) -> StudyImage | None:
        return self.study.contents.images.get(self.name) if self.study else None

    @property
    def path(self) -> Path | None:
        """Its file, and any scene of that."""
        try:
            return self.selection(tiled=True).path
        except InputError:
            return None

    @property
    def result(self) -> ResultLayer | None:
        return ResultLayer.of(self.layer(self.shown.role)) if self.shown else None

    @property
    def layers(self) -> list[Layer]:
        """All that has been drawn on it or made from it."""
        return [layer for layer in self._links.values() if layer in self._open]

    @property
    def candidates(self) -> list[Image]:
        """The layers that could be more of its channels."""
        others = [one for one in self._open if is_image(one) and one is not self.image]
        return [one for one in others if one.data.shape == self.image.data.shape]

    @property
    def channels(self) -> list[Image]:
        """Its own, unless the user has let go of some or added others."""
        own = siblings(self.image, self.candidates)
        return [one for one in self.candidates if self._wanted.get(one, one in own)]

    @channels.setter
    def channels(self, chosen: list[Image]) -> None:
        self._wanted.update({one: one in chosen for one in self.candidates})

    @property
    def guess_note(self) -> list[str]:
        """A warning for as long as the axes are only our guess."""
        if not self.guess or self.axes != self.guess:
            return []
        return [
            f"The image does not name its axes, so {self.guess} is a guess (T is time, Z depth, "
            "C channels). Correct it under Axes if it is wrong."
        ]

    def layer(self, role: str) -> Any:
        layer = self._links.get(role)
        return layer if layer is not None and layer in self._open else None

    def link(self, role: str, layer: Layer | None) -> None:
        if layer is None:
            self._links.pop(role, None)
        else:
            self._links[role] = layer

    def lead_with(self, channel: Image) -> None:
        """Make another of its channels the one that results are named after."""
        self._wanted[self.image], self.image = True, channel

    def describe(self) -> None:
        """Take the axes from the layer, as at first."""
        self.axes, sure = guess_axes(self.image)
        self.guess, self.level = "" if sure else self.axes, None

    def selection(self, options: Options | None = None, *, tiled: bool = False) -> Selection:
        """With ``tiled``, an automatic level is the finest whether or not it fits in memory."""
        chosen = [self.image, *self.channels]
        layers = in_own_order([layer for layer in self._open if layer in chosen])
        sizes = typed_sizes(self.pixel_size)
        spacing = sizes[0] if sizes and len(sizes) == 1 else sizes
        selection = Selection.of(
            layers, self.axes.strip() or None, spacing, "µm" if sizes else None
        )
        selection = replace(selection, main=selection.layers.index(self.image))
        if self.one_slice and (viewer := self._viewer()) is not None:
            selection = slice_in_view(selection, viewer)
        if self.level is not None:
            return selection.at_level(self.level)
        return selection if tiled else selection.finest_that_fits(options)

    def full(self) -> Selection:
        """All of the image, at full resolution."""
        return self.selection(tiled=True).whole().at_level(0)

    def pixels_key(self) -> Hashable:
        """Is the same for as long as the whole image is read in the same way."""
        versions = tuple(sorted(changes.version(one) or 0 for one in (self.image, *self.channels)))
        return versions, self.axes.strip().upper(), self.level, self.pixel_size.strip()

    def cache_key(self) -> Hashable:
        """Is the same for as long as the same pixels are analysed."""
        viewer, record = self._viewer(), self.record
        dims = viewer.dims if viewer is not None and self.one_slice else None
        return (
            self.pixels_key(),
            self.study and record and self.study.contents.area_key(record, in_rois=False),
            dims and (dims.order, tuple(dims.point[axis] for axis in dims.not_displayed)),
        )

    @property
    def _open(self) -> list[Layer]:
        viewer = self._viewer()
        return [] if viewer is None else list(viewer.layers)
