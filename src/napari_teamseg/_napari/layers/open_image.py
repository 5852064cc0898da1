"""An image that is open in the viewer: its layers, and how its pixels are to be read."""

from __future__ import annotations

import math
import weakref
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Image, Layer
from numpy.typing import NDArray

from ..._api.pipeline import ResultData
from ..._base.errors import InputError
from ..._core.options import Options
from ..._image.axes import reorder
from ..._model.legend import Legend
from ..._study.images.run_length import RunLengthLabels
from ..._study.interactive import InteractiveStudy
from ..._study.results.labelling import Labelling
from ..._study.store import freshness
from ..._study.store.records import ImageResult, Role, Shape4, StudyImage
from . import changes
from .images.axes_and_size import guess_axes
from .images.channels import in_channel_order, siblings
from .images.geometry import Geometry
from .images.selection import Selection
from .images.view import slice_in_view
from .labels.export_info import ExportInfo
from .labels.new_layers import DERIVED
from .labels.result_layer import ResultLayer

if TYPE_CHECKING:
    from napari.viewer import ViewerModel

MASK: Role = "mask"
STROKES: Role = "strokes"
ROIS: Role = "rois"
CORRECTIONS: Role = "corrections"

DRAWN_ROLES = (MASK, STROKES, ROIS)
"""The annotations that have layers of their own. Corrections are painted in the result's."""

ANSWERS = "answers"
"""The role of the layer that shows the answers which teach."""

# The roles of the layers that are made from an image.
REGIONS = "regions"
PREVIEW = "preview"
CONFIDENCE = "confidence"
LEFT_OUT = "left out"


def is_image(layer: Layer) -> bool:
    return isinstance(layer, Image) and DERIVED not in layer.metadata


def parse_pixel_size(text: str) -> tuple[float, ...] | None:
    """Parse a pixel size as the user typed it. Empty text gives None."""
    try:
        sizes = tuple(float(word.rstrip(",").replace(",", ".")) for word in text.split())
    except ValueError:
        sizes = (math.nan,)
    if not all(0 < size < math.inf for size in sizes):
        raise InputError(
            f"{text!r} is not a pixel size. Type a number of µm above 0 such as 0.5, for a stack "
            "three such as 2 0.5 0.5, or nothing."
        )
    return sizes or None


@dataclass(eq=False)
class DisplayedResult:
    """The labels that an image's layer shows, and where in the image they lie."""

    labelling: Labelling
    selection: Selection
    info: ExportInfo
    warnings: list[str] = field(default_factory=list)
    corrections: RunLengthLabels | None = None
    """The study's corrections, as the layer was last given them."""

    regions: Legend = ()
    """The regions that the layer was last given."""

    @property
    def result(self) -> ResultData:
        return self.labelling.result

    @property
    def role(self) -> str:
        return REGIONS if self.labelling.view.window is None else PREVIEW

    @property
    def labels(self) -> Any:
        """The labels as the model gave them, without corrections."""
        return self.in_layer_order(self.result.labels)

    def in_layer_order(self, array: Any) -> Any:
        """Put an array of the result in the layers' order of axes. A file's order may differ."""
        return reorder(array, self.result.source.label_axes, self.info.seen_axes)

    def result_for_layer(self) -> ResultData:
        """The result, with its labels in the layers' order of axes."""
        levels = self.result.levels
        if levels:
            levels = [self.in_layer_order(level) for level in levels]
        return replace(self.result, labels=self.labels, levels=levels)

    def matches(self, result: ImageResult) -> bool:
        """Whether these are the labels of a result that the study has."""
        reason = freshness.why_changed(self.labelling.made_from, result.made_from, freshness.LABELS)
        return self.labelling.view.is_whole and not reason

    def level_shape_and_start(self) -> tuple[Shape4, list[int]]:
        """The shape of the labels' pyramid level, and where in that they begin."""
        start = dict(zip(self.info.axes, self.info.start, strict=True))
        return self.selection.whole().shape, [start.get(axis, 0) for axis in "TZYX"]

    def cropped(self, pixels: RunLengthLabels) -> NDArray[Any]:
        """The part of an annotation that the labels cover, with their axes."""
        level_shape, start = self.level_shape_and_start()
        info = self.info
        lengths = dict(zip(info.axes, info.to_layer_axes(self.labels).shape, strict=True))
        sides = zip(start, "TZYX", strict=True)
        box = tuple(slice(first, first + lengths.get(axis, 1)) for first, axis in sides)
        with_layer_axes = reorder(pixels.on(level_shape)[box], "TZYX", info.axes)
        return np.asarray(info.to_core_axes(with_layer_axes))


class OpenImage:
    """An Image layer with its further channels, and the layers that belong to it."""

    def __init__(self, image: Image, viewer: ViewerModel) -> None:
        self.image = image
        self._viewer = weakref.ref(viewer)
        self._links: weakref.WeakValueDictionary[str, Layer] = weakref.WeakValueDictionary()
        self._is_channel: weakref.WeakKeyDictionary[Image, bool] = weakref.WeakKeyDictionary()
        """The user's choices of which layers are channels of this image."""

        self.axes = ""
        self.guess = ""
        """The axes that we guessed. Empty if they are certain."""

        self.pixel_size = ""
        self.level: int | None = None
        self.every_plane = False
        self.one_slice = False
        self.grids: tuple[Geometry, Geometry] | None = None
        """The grids of its labels and of its strokes, as `outputs.follow_image` last saw them."""

        self.attach(None, "")
        self.reset_axes()

    def attach(self, study: InteractiveStudy | None, name: str) -> None:
        """Make these the layers of one of a study's images. The name is empty until it joins."""
        self.study = study
        self.name = name
        self.displayed: DisplayedResult | None = None
        self.layer_marks: dict[str, Hashable] = {}
        self.study_marks: dict[str, Hashable] = {}
        """See `sync_marks`."""

        self.pixels_mark: tuple[int, Hashable] | None = None
        """The level and the data that the study was last told of."""

        self.stroke_regions: Legend = ()
        """What the labels in its layer of strokes stand for."""

        self.shown_answers: dict[Shape4, int] = {}
        """What its layer of answers was last given, in the labels of ``stroke_regions``."""

        self.problems: dict[str, str] = {}
        """By role: why something that is drawn on it is not saved in full."""

    @property
    def record(self) -> StudyImage | None:
        return self.study.contents.images.get(self.name) if self.study else None

    @property
    def path(self) -> Path | None:
        """The path of its file, with the scene if it is one."""
        try:
            return self.selection(tiled=True).path
        except InputError:
            return None

    @property
    def result(self) -> ResultLayer | None:
        return ResultLayer.of(self.layer(self.displayed.role)) if self.displayed else None

    @property
    def layers(self) -> list[Layer]:
        """The open layers that were drawn on the image or made from it."""
        return [layer for layer in self._links.values() if layer in self._open]

    @property
    def candidates(self) -> list[Image]:
        """The layers that could be more of its channels."""
        others = [layer for layer in self._open if is_image(layer) and layer is not self.image]
        return [layer for layer in others if layer.data.shape == self.image.data.shape]

    @property
    def channels(self) -> list[Image]:
        """Its further channels: those that were opened with it, unless the user chose others."""
        default = siblings(self.image, self.candidates)
        return [layer for layer in self.candidates if self._is_channel.get(layer, layer in default)]

    @channels.setter
    def channels(self, chosen: list[Image]) -> None:
        self._is_channel.update({layer: layer in chosen for layer in self.candidates})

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
        """The layer that has this role, or None if there is none or it has been closed."""
        layer = self._links.get(role)
        return layer if layer is not None and layer in self._open else None

    def link(self, role: str, layer: Layer | None) -> None:
        if layer is None:
            self._links.pop(role, None)
        else:
            self._links[role] = layer

    def set_main_channel(self, channel: Image) -> None:
        """Make another of its channels the one that results are named after."""
        self._is_channel[self.image] = True
        self.image = channel

    def reset_axes(self) -> None:
        """Reset the axes to what the layer says, and the level to automatic."""
        self.axes, is_certain = guess_axes(self.image)
        self.guess = "" if is_certain else self.axes
        self.level = None

    def selection(self, options: Options | None = None, *, tiled: bool = False) -> Selection:
        """The pixels to segment, as the image's settings choose them.

        With ``tiled``, an automatic level is the finest, whether or not it fits in memory.
        """
        chosen = [self.image, *self.channels]
        layers = in_channel_order([layer for layer in self._open if layer in chosen])
        sizes = parse_pixel_size(self.pixel_size)
        spacing = sizes[0] if sizes and len(sizes) == 1 else sizes
        unit = "µm" if sizes else None
        selection = Selection.of(layers, self.axes.strip() or None, spacing, unit)
        selection = replace(selection, main=selection.layers.index(self.image))
        viewer = self._viewer()
        if self.one_slice and viewer is not None:
            selection = slice_in_view(selection, viewer)
        if self.level is not None:
            return selection.at_level(self.level)
        return selection if tiled else selection.finest_that_fits(options)

    def full(self) -> Selection:
        """All of the image, at full resolution."""
        return self.selection(tiled=True).whole().at_level(0)

    def reading_key(self) -> Hashable:
        """A value that stays the same while the whole image is read in the same way."""
        layers = (self.image, *self.channels)
        versions = tuple(sorted(changes.version(layer) or 0 for layer in layers))
        return versions, self.axes.strip().upper(), self.level, self.pixel_size.strip()

    def analysed_key(self) -> Hashable:
        """A value that stays the same while the same pixels are chosen, in whichever study."""
        record = self.record
        mask = record.mask.key if record and record.mask else None
        viewer = self._viewer()
        if viewer is None or not self.one_slice:
            return self.reading_key(), mask
        dims = viewer.dims
        sliders = tuple(dims.point[axis] for axis in dims.not_displayed)
        return self.reading_key(), mask, dims.order, sliders

    @property
    def _open(self) -> list[Layer]:
        viewer = self._viewer()
        return [] if viewer is None else list(viewer.layers)
