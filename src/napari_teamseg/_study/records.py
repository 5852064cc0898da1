"""All that a study knows, as immutable plain data. `storage` saves these fields under their names.

Anything derived is stamped with a key: a digest of what it was made from. It is out of date when
the key of the moment differs, and current again once a change has been undone.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from .._base.errors import Message, Use
from .._core.options import Options
from .._measure.stains import Staining
from .._measure.table import Measurement
from .._model import legend
from .._model.data import ModelData
from .._model.doubt import Doubt
from .._model.legend import Legend

Shape4 = tuple[int, int, int, int]
"""Along T, Z, Y and X."""


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, default=plain).encode()).hexdigest()[:20]


def plain(value: Any) -> Any:
    """A record or a set as JSON can hold it."""
    return sorted(value) if isinstance(value, frozenset) else vars(value)


@dataclass(frozen=True)
class Note:
    """A warning whose remedies each face can still word in its own terms."""

    cause: str
    remedies: tuple[str | Use, ...] = ()

    @classmethod
    def of(cls, text: str) -> Note:
        message = Message(text)
        return cls(message.cause, message.remedies)

    @property
    def message(self) -> Message:
        def use(one: Use) -> Use:
            return one._replace(value=tuple(one.value)) if isinstance(one.value, list) else one

        return Message(self.cause, *(r if isinstance(r, str) else use(r) for r in self.remedies))


@dataclass(frozen=True)
class Reading:
    """How a file is read. None leaves a choice to the study's setting, and then to the file."""

    axes: str | None = None
    level: int | None = None
    spacing: tuple[float, ...] | None = None
    unit: str | None = None
    """Empty if the spacing is in units that have no name."""

    channels: tuple[int, ...] | None = None

    def over(self, default: Reading) -> Reading:
        own = {name: value for name, value in vars(self).items() if value is not None}
        return replace(default, **own) if own else default


@dataclass(frozen=True)
class Drawn:
    """Strokes, corrections, a mask or ROIs. The pixels or the shapes are a blob of the storage."""

    blob: str
    kind: Literal["pixels", "shapes"]
    full_shape: Shape4
    """Of the image at full resolution."""

    name: str = ""
    """Of its layer or its file."""

    regions: Legend = ()
    """For strokes and corrections: the region that each value stands for."""

    fingerprint: str = ""
    """For corrections: the image's, since they are wrong on any other."""

    is_given: bool = False
    """Whether it is a copy of a file of the user's, and so not the only one."""

    notes: tuple[Note, ...] = ()

    leeway: int = 0
    """By how many pixels `full_shape` may be off, if it was worked out from a pyramid level."""

    def lies_on(self, shape: Shape4) -> bool:
        return all(abs(a - b) <= self.leeway for a, b in zip(self.full_shape, shape, strict=True))


def key_of(drawn: Drawn | None) -> object:
    return drawn and (drawn.blob, [sorted(region.ids) for region in drawn.regions])


@dataclass(frozen=True)
class Said:
    """The answers that were given while the model had these regions."""

    regions: Legend
    labels: tuple[int, ...]
    """For each point a label, 0 for no answer, or -1 if it was skipped."""


@dataclass(frozen=True)
class PointSet:
    """Points that were drawn on one image at one time."""

    id: str
    area_key: str
    """Of the pixels that they were drawn from."""

    shape: Shape4
    places: tuple[Shape4, ...]

    strata: tuple[int, ...]
    sizes: tuple[int, ...]
    """Each point's stratum, and each stratum's pixels. They give the sampling weights."""

    said: tuple[Said, ...] = ()

    order: tuple[int, ...] | None = None
    """Each point's place in the check of the whole study. None in a check of this image alone."""

    expected: float = 0.0
    """In a check of the whole study: the mean number of points that chance gives this image."""


@dataclass(frozen=True)
class ImageResult:
    labels_key: str
    measurement: Measurement
    warnings: tuple[Note, ...] = ()
    """From labelling."""

    rows_key: str = ""
    row_warnings: tuple[Note, ...] = ()
    files_key: str = ""

    doubt: Doubt | None = None
    """How far its shares may be off. Version 0.2 did not estimate it."""

    in_rois: tuple[int, ...] | None = None
    """The pixels of each label from 1 that lie in any ROI."""

    at_points: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    """The labels under each set of points."""

    covered: Drawn | None = None
    """The model's labels under the corrections, for when those are undone."""

    labels_path: str = ""
    """Where version 0.2 put the labels, until they are written in the usual place."""

    only_slice: Mapping[str, int] = field(default_factory=dict)
    """Version 0.2 also saved results of one slice: its index along each fixed axis."""


@dataclass(frozen=True)
class StudyImage:
    name: str
    """In the table and in messages. It never changes."""

    stem: str
    """How the names of its files begin."""

    file: str = ""
    """Absolute. Empty if the image has none, or if it is not known where that is."""

    scene: str = ""
    is_array: bool = False
    """Whether it came from a layer with no file, so that any file is the study's own copy."""

    reading: Reading = Reading()

    fingerprint: str = ""
    parts: tuple[str, ...] = ()
    stamp: tuple[int, ...] = ()
    """A digest of its files, those other than the first, and their sizes and times back then."""

    given: str = ""
    """A digest of the files that the command was given for it."""

    strokes: Drawn | None = None
    mask: Drawn | None = None
    rois: Drawn | None = None
    corrections: Drawn | None = None
    replaced: tuple[Drawn, ...] = ()
    """What a person drew and something else took the place of."""

    checks: tuple[PointSet, ...] = ()

    result: ImageResult | None = None
    failure: Note | None = None

    store_key: str = ""
    exports_key: str = ""
    exports: tuple[str, ...] = ()

    @property
    def path(self) -> Path:
        return Path(self.file, self.scene)

    @property
    def has_work(self) -> bool:
        """Whether a person has drawn or answered anything here that exists nowhere else."""
        drawn = (self.strokes, self.mask, self.rois, self.corrections, *self.replaced)
        return any(one and not one.is_given for one in drawn) or any(p.said for p in self.checks)


@dataclass(frozen=True)
class Settings:
    reading: Reading = Reading()
    exclude_glass: bool = False
    intensities: bool = False
    staining: Staining = field(default_factory=Staining)
    geojson: bool = False
    tiled: bool = False
    separately: bool = False

    expects: tuple[str, ...] = ()
    """Those of "mask" and "rois" that every image is meant to have."""

    flags: Mapping[str, Any] | None = None
    """Those of the command that began this run, which a resumed one must repeat."""

    by: str = ""
    specimen: str = ""
    """The columns of the samples that the dock compares by, and that the report last did."""

    in_view: str = ""
    """The image that the dock last showed."""

    published: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Digests of the table and the model as the study wrote them, which tell an edit."""

    @property
    def means(self) -> Staining | Literal[False]:
        """How mean intensities are measured, if they are."""
        return self.intensities and self.staining


@dataclass(frozen=True)
class Sheet:
    """The samples, all as text. The first column names the images as the user did."""

    columns: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class FitRecord:
    """How the model was come by."""

    id: str = ""
    """Changes with any border that the model draws, but not with names or merges."""

    options: Options = field(default_factory=Options)
    """As they were asked for."""

    fitted_on: tuple[str, ...] = ()
    """The images; none for a model from a file."""

    inputs: Mapping[str, str] = field(default_factory=dict)
    """The `Contents.inputs_key` that these and all painted images had."""

    own_key: str = ""
    """If there was only one image, its `Contents.pixels_key`."""

    taught: str = ""
    """What it was learned from, in words."""

    choice: int = 0
    """Which of the alternatives it is."""

    n_merged: int = 0
    """Of the regions asked for, how many have been merged into others."""

    n_spare: int = 0
    """Merged regions that have no strokes."""

    warnings: tuple[Note, ...] = ()
    flags: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Contents:
    """A study at one moment."""

    settings: Settings = Settings()
    regions: Legend = ()
    """The model's, and then any that have been added since it was fitted."""

    fit: FitRecord = FitRecord()
    model: ModelData | None = None
    images: Mapping[str, StudyImage] = field(default_factory=dict)

    removed: tuple[StudyImage, ...] = ()
    """Images that were taken out, but hold a person's work."""

    samples: Sheet | None = None

    @property
    def painted(self) -> list[str]:
        return [name for name, image in self.images.items() if image.strokes]

    @property
    def has_work(self) -> bool:
        return any(image.has_work for image in (*self.images.values(), *self.removed))

    @property
    def blobs(self) -> set[str]:
        """The keys of those that are in use."""
        keys = set[str]()
        for image in (*self.images.values(), *self.removed):
            drawn = image.strokes, image.mask, image.rois, image.corrections, *image.replaced
            keys.update(d.blob for d in (*drawn, image.result and image.result.covered) if d)
        return keys

    @property
    def model_is_current(self) -> bool:
        """Whether a fit with the same options would see the strokes and pixels that it saw."""
        inputs, images = self.fit.inputs, self.images
        return self.model is not None and all(
            name in images and inputs.get(name) == self.inputs_key(images[name])
            for name in {*inputs, *self.painted}
        )

    def reading(self, image: StudyImage) -> Reading:
        return image.reading if image.is_array else image.reading.over(self.settings.reading)

    def area_key(self, image: StudyImage, *, in_rois: bool) -> str:
        """Of which pixels are analysed."""
        rois = key_of(image.rois) if in_rois else None
        return digest(image.fingerprint, self.settings.exclude_glass, key_of(image.mask), rois)

    def pixels_key(self, image: StudyImage) -> str:
        """Of the pixels that are analysed, and how they are read."""
        how = self.reading(image)
        read = how.axes, how.level or 0, how.spacing, how.unit, how.channels or None
        return digest(self.area_key(image, in_rois=False), read)

    def inputs_key(self, image: StudyImage) -> str:
        return digest(self.pixels_key(image), key_of(image.strokes))

    def labels_key(self, image: StudyImage) -> str:
        return digest(self.fit.id, self.inputs_key(image))

    def rows_key(self, image: StudyImage) -> str:
        return digest(key_of(image.rois), key_of(image.corrections), self.settings.means)

    def is_own(self, image: StudyImage) -> bool:
        """Whether the model was fitted on this image alone."""
        return self.fit.fitted_on == (image.name,) and self.fit.own_key == self.pixels_key(image)

    def is_labelled(self, image: StudyImage) -> bool:
        """Whether the image has the labels that the model would give it now."""
        result = image.result
        if result is None or result.labels_key != self.labels_key(image):
            return False
        own = result.measurement.model.regions
        return self.model is None or legend.lives_on(own, self.model.legend)

    def is_current(self, image: StudyImage) -> bool:
        """Whether its rows are what a run would give."""
        result = image.result
        return (
            result is not None
            and self.is_labelled(image)
            and result.rows_key == self.rows_key(image)
            and all(points.id in result.at_points for points in image.checks)
        )
