"""Take masks, strokes and ROIs into a study from files or arrays. It keeps copies of its own."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import Box, extent
from .._base.errors import InputError
from .._base.words import some
from .._image.rois import Outlines, Rois
from .._io.companions import with_companions
from .._io.rois import read_rois, roi_stem
from . import drawings
from .data import Opened, StudyData
from .inputs import find_images, folded, stem_of
from .painting import Painting, shape_of
from .records import Drawn, Note, StudyImage

Kind = Literal["mask", "hints", "rois"]


@dataclass(frozen=True)
class SideFiles:
    """One file for all images, or a folder with a file for each."""

    kind: Kind
    path: Path

    @cached_property
    def _files(self) -> dict[str, list[Path]]:
        if not self.path.exists():
            raise InputError(f"There is nothing at {self.path}. Check the path of the {self.kind}.")
        files, others = find_images([self.path], recursive=False)
        found = defaultdict[str, list[Path]](list)
        for file in files:
            found[folded(stem_of(file))].append(file)
        for file in others if self.kind == "rois" else ():
            if stem := roi_stem(file):
                found[folded(stem_of(Path(stem)))].append(file)
        return dict(found)

    @cached_property
    def _is_shared(self) -> bool:
        listed = [file.resolve() for files in self._files.values() for file in files]
        return listed == [self.path.resolve()]

    def includes(self, path: Path) -> bool:
        """Whether this file, though it lies among the images, is a side file."""
        stem = folded(stem_of(path))
        marked = self._is_shared or stem.endswith(f"_{self.kind}")
        return marked and any(f.resolve() == path.resolve() for f in self._files.get(stem, ()))

    def of(self, image: StudyImage) -> Path | None:
        found = self._of(image)
        if len(found) > 1:
            raise InputError(
                f"{some(file.name for file in found)} in {self.path} could each be its "
                f"{self.kind}. Keep one of them there."
            )
        return found[0] if found else None

    def unused(self, images: Sequence[StudyImage], others: Sequence[SideFiles] = ()) -> list[str]:
        """A warning that names the files which belong to no image. An error if that is all."""
        used = {file for image in images for file in self._of(image)}
        if images and not used and self.kind != "mask":  # a missing mask is each image's failure
            example = "hints.png" if self.kind == "hints" else "rois.geojson"
            raise InputError(
                f"No file in {self.path} belongs to an image. "
                f"Name each after its image, as in {images[0].stem}_{example}."
            )
        known = {Path(image.file).resolve() for image in images}
        known |= {f.resolve() for side in (self, *others) for i in images for f in side._of(i)}
        left = [f.name for fs in self._files.values() for f in fs if f.resolve() not in known]
        if not left:
            return []
        return [
            f"No image has the name of {some(left)} in {self.path}, which went unused. Name each "
            f"file after its image, as in {images[0].stem}_{self.kind}{Path(left[0]).suffix}."
        ]

    def _of(self, image: StudyImage) -> list[Path]:
        if self._is_shared:
            return [self.path]
        # By the stem of its results: images of one name must not share a mask in silence.
        marked, plain = (
            [
                file
                for file in self._files.get(folded(stem), ())
                if file.resolve() != image.path.resolve()
            ]
            for stem in (f"{image.stem}_{self.kind}", image.stem)
        )
        beside_image = [file for file in plain if file.parent == image.path.parent]
        return marked + [file for file in plain if not marked or file not in beside_image]


def take(
    study: StudyData, name: str, opened: Opened, kind: Kind, given: Any, *, is_given: bool
) -> None:
    """Replace an image's mask, strokes or ROIs by a `Path`, an array or None.

    With ``is_given``, the user has the original, and what a person drew in its place is kept.
    """
    source, field = opened.source, "strokes" if kind == "hints" else kind
    about: dict[str, Any] = {"is_given": is_given}
    about["name"] = given.name if isinstance(given, Path) else ""
    old = getattr(study.image(name), field)
    if is_given and old is not None and not old.is_given:
        if given is None:
            return
        study.update_image(name, lambda image: replace(image, replaced=(*image.replaced, old)))
    if given is None:
        study.set_image(name, **{field: None})
    elif kind == "rois":
        rois = read_rois(given, source, opened.file)
        study.set_image(name, rois=as_drawn(study, rois, opened, **about))
    else:
        both = (given, None) if kind == "mask" else (None, given)
        read = with_companions(source, opened.file, *both)
        about["notes"] = tuple(map(Note.of, read.metadata.notes[len(source.metadata.notes) :]))
        if kind == "hints":
            strokes = Painting.read(read.read_hints, shape_of(source))
            drawings.set_strokes(study, name, strokes, opened.full_shape, **about)
        else:
            mask = Painting.read(read.read_mask, shape_of(source))
            study.set_image(name, mask=drawings.as_pixels(study, mask, opened.full_shape, **about))


def as_drawn(study: StudyData, rois: Rois, opened: Opened, **about: Any) -> Drawn:
    about["notes"] = tuple(map(Note.of, rois.notes))
    if isinstance(rois, Outlines):
        shapes = [drawings.Drawing.of(outline) for outline in rois.outlines]
        return drawings.as_shapes(
            study, shapes, shape_of(opened.source), opened.full_shape, **about
        )

    def numbered(frame: int, box: Box) -> NDArray[np.int64]:
        block = np.zeros(extent(box), np.int64)
        for number, where, inside in rois.parts(frame, box):
            block[where][inside] = number
        return block

    painting = Painting.read(numbered, shape_of(opened.source))
    return drawings.as_pixels(study, painting, opened.full_shape, **about)
