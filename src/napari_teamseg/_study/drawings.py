"""What is drawn on a study's images: strokes, corrections, masks and ROIs.

Strokes and corrections are kept by region, not by label. So they follow a refit, a merge and its
undoing without being touched.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import Box
from .._base.errors import InputError
from .._base.lazy import LazyArray, as_slice
from .._base.limits import MAX_REGIONS
from .._image.axes import reorder
from .._image.calibration import level_factor
from .._image.rois import Outline, Outlines, RoiImage, Rois, ellipse
from .._image.source import Source
from .._model import legend
from .._model.legend import Legend, Region
from .data import Opened, StudyData
from .painting import Painting, nearest, shape_of
from .records import Drawn, Shape4, StudyImage

ERASED = legend.N_LABELS
"""Among corrections, the value of a pixel that was erased."""

# Stands for a label that no region has: one painted above the model's, or `ERASED`.
_PLAIN_LABEL = "label "


class Drawing(NamedTuple):
    """One shape as plain data, in the pixels of some level of its image."""

    name: str
    kind: str
    """As napari names it. An ellipse has the corners of its box."""

    rings: list[list[list[float]]]
    z: int | None
    frame: int | None

    @classmethod
    def of(cls, outline: Outline) -> Drawing:
        rings = [np.asarray(ring).tolist() for ring in outline.rings]
        return cls(outline.name, "polygon", rings, outline.z, outline.frame)

    @property
    def outline(self) -> Outline:
        rings = [np.array(ring) for ring in self.rings]
        rings = [ellipse(rings[0])] if self.kind == "ellipse" else rings
        return Outline(self.name, rings, self.z, self.frame)


# Masks and ROIs


def as_pixels(study: StudyData, painting: Painting, full_shape: Shape4, **more: Any) -> Drawn:
    return Drawn(study.add_blob(painting.to_bytes()), "pixels", full_shape, **more)


def as_shapes(
    study: StudyData, shapes: Sequence[Drawing], grid: Shape4, full_shape: Shape4, **more: Any
) -> Drawn:
    """``grid`` is the shape of the level whose pixels they are in."""
    content = zlib.compress(json.dumps([grid, shapes]).encode())
    return Drawn(study.add_blob(content), "shapes", full_shape, **more)


def painting_in(study: StudyData, drawn: Drawn) -> Painting:
    return Painting.from_bytes(study.blob(drawn.blob))


def shapes_in(study: StudyData, drawn: Drawn, grid: Shape4) -> list[Drawing]:
    """In the pixels of the level that has this shape."""
    own, listed = json.loads(zlib.decompress(study.blob(drawn.blob)))
    shapes = [Drawing(*shape) for shape in listed]
    if tuple(own) == grid:
        return shapes
    sides = zip(drawn.full_shape[2:], own[2:], grid[2:], strict=True)
    factors = [level_factor(full, old) / level_factor(full, new) for full, old, new in sides]
    return [
        shape._replace(
            rings=[((np.array(ring) + 0.5) * factors - 0.5).tolist() for ring in shape.rings],
            z=None if shape.z is None else int(nearest(shape.z, own[1], grid[1])),
        )
        for shape in shapes
    ]


def mask_on(study: StudyData, drawn: Drawn, opened: Opened) -> LazyArray:
    if drawn.kind == "pixels":
        return painting_in(study, fitting(drawn, opened, "mask")).on_source(opened.source)
    return Inside(rois_on(study, fitting(drawn, opened, "mask"), opened), opened.source)


def rois_on(study: StudyData, drawn: Drawn, opened: Opened) -> Rois:
    drawn, source = fitting(drawn, opened, "ROIs"), opened.source
    if drawn.kind == "pixels":
        return RoiImage(painting_in(study, drawn).on_source(source), source)
    return Outlines([shape.outline for shape in shapes_in(study, drawn, shape_of(source))])


def rois_of(study: StudyData, image: StudyImage, opened: Opened) -> Rois | None:
    return None if image.rois is None else rois_on(study, image.rois, opened)


def fitting(drawn: Drawn, opened: Opened, what: str) -> Drawn:
    """Refuse what was drawn on an image of another shape."""
    if not drawn.lies_on(opened.full_shape):
        raise InputError(
            f"It no longer has the shape on which its {what} lay (T, Z, Y and X were "
            f"{drawn.full_shape}, and are {opened.full_shape}). Put the earlier image or axes "
            f"back, or replace the {what}."
        )
    return drawn


def inside(rois: Rois, frame: int, box: Box) -> NDArray[np.bool_]:
    """The pixels of a box that lie in any ROI."""
    found = np.zeros([side.stop - side.start for side in box], bool)
    for _, where, own in rois.parts(frame, box):
        found[where] |= own
    return found


class Inside(LazyArray):
    """`inside` for all of an image."""

    def __init__(self, rois: Rois, source: Source) -> None:
        self._rois, self._axes = rois, source.label_axes
        super().__init__(source.label_shape, bool)

    def _read(self, box: list[range]) -> NDArray[Any]:
        sides = dict(zip(self._axes, box, strict=True))
        z, y, x = (as_slice(sides.get(axis, range(1))) for axis in "ZYX")
        frames = [inside(self._rois, frame, (z, y, x)) for frame in sides.get("T", range(1))]
        return np.asarray(reorder(np.stack(frames), "TZYX", self._axes))


# Strokes and corrections


def heirs(drawn: Drawn, regions: Legend) -> NDArray[np.int64]:
    """The label among ``regions`` for each value from 0; 0 for a region that is gone.

    What was painted for a merged region goes to the first of its parts.
    """
    labels = np.zeros(len(drawn.regions) + 1, np.int64)
    for value, region in enumerate(drawn.regions, 1):
        if region.name.startswith(_PLAIN_LABEL) and region.ids == {region.name}:
            labels[value] = int(region.name.removeprefix(_PLAIN_LABEL))
    pairs = product(enumerate(drawn.regions, 1), reversed(list(enumerate(regions, 1))))
    for (value, region), (label, other) in pairs:
        if region.ids & other.ids:
            labels[value] = label
    return labels


def in_labels(study: StudyData, drawn: Drawn, regions: Legend) -> Painting:
    painting = painting_in(study, drawn)
    return painting.with_values(heirs(drawn, regions)[painting.values])


def repainted(
    study: StudyData, old: Drawn | None, new: Painting, regions: Legend, full_shape: Shape4
) -> Drawn | None:
    """``new``, which is in the labels of ``regions``, as the successor of ``old``.

    A pixel that looks as it did keeps the region that it had, which may be part of a merged one,
    or one that is gone.
    """
    extra = range(len(regions) + 1, int(new.values.max()) + 1)
    plain = (Region(name, (), frozenset([name])) for name in (f"{_PLAIN_LABEL}{n}" for n in extra))
    known = (*regions, *plain)
    if old is not None and old.lies_on(full_shape):
        before, labels, count = painting_in(study, old), heirs(old, regions), len(known)
        new = new.combined(
            before.resized(new.shape),
            lambda now, then: np.where((labels[then] == now) & (then > 0), then + count, now),
        )
        known += old.regions
    used = {known[value - 1].ids: known[value - 1] for value in np.unique(new.values) if value}
    kept = sorted(used, key=sorted)
    values = [0, *(kept.index(one.ids) + 1 if one.ids in used else 0 for one in known)]
    new = new.with_values(np.array(values)[new.values])
    own = tuple(used[ids] for ids in kept)
    return as_pixels(study, new, full_shape, regions=own) if kept else None


def set_strokes(
    study: StudyData, name: str, strokes: Painting | None, full_shape: Shape4, /, **more: Any
) -> None:
    """Replace an image's strokes. A value that no region has yet adds regions up to it."""
    drawn, regions = None, list(study.contents.regions)
    if strokes is not None:
        if (highest := int(strokes.values.max())) > MAX_REGIONS or strokes.values.min() < 0:
            raise InputError(f"Strokes have values from 1 to {MAX_REGIONS}. Erase any others.")
        if highest > len(regions):
            while len(regions) < highest:
                regions.append(legend.new_region(regions))
            study.set(regions=tuple(regions))
        drawn = repainted(study, study.image(name).strokes, strokes, tuple(regions), full_shape)
    study.set_image(name, strokes=drawn and replace(drawn, **more))


def set_corrections(
    study: StudyData, name: str, made: Painting, regions: Legend, full_shape: Shape4
) -> None:
    """Replace an image's corrections by these, which are in the labels of ``regions``."""
    image = study.image(name)
    old, replaced = image.corrections, image.replaced
    if old is not None and not _is_of(old, image, full_shape):
        replaced = (*replaced, old)
        old = None
    drawn = repainted(study, old, made, regions, full_shape)
    drawn = drawn and replace(drawn, fingerprint=image.fingerprint)
    study.touched.add(name)
    study.set_image(name, corrections=drawn, replaced=replaced)


def corrections_of(
    study: StudyData, image: StudyImage, regions: Legend, full_shape: Shape4
) -> tuple[Painting | None, bool]:
    """Those that apply, in the labels of ``regions``, and whether that is all of them."""
    drawn = image.corrections
    if drawn is None or not _is_of(drawn, image, full_shape):
        return None, drawn is None
    return in_labels(study, drawn, regions), bool(heirs(drawn, regions)[1:].all())


def corrected(labels: Any, corrections: Any, masked: bool) -> tuple[Any, Any]:
    """New labels, and the corrections that count: in a ``masked`` image, not those outside."""
    if masked:
        corrections = corrections * (labels > 0)
    return labels * (corrections == 0) + corrections * (corrections != ERASED), corrections


def _is_of(drawn: Drawn, image: StudyImage, full_shape: Shape4) -> bool:
    return drawn.fingerprint == image.fingerprint and drawn.lies_on(full_shape)
