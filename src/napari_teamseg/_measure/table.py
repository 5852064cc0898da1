"""The table of shares and sizes. Scripts, the docks, the command and the writers all get it here.

A `Measurement` is plain data, so a study can store one and make its rows again, under new names or
with regions merged, without reading a pixel.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._base.errors import InputError
from .._base.progress import SILENT, Progress
from .._base.version import __version__
from .._base.words import some
from .._image.calibration import pixel_measure
from .._image.rois import Rois
from .._image.source import Source
from .._model import legend
from .._model.data import ModelData
from .._model.legend import Legend, default_name
from .check import Answers
from .stains import Staining
from .tally import Counts, Tally, shares, tally

Columns = dict[str, NDArray[Any]]

OUT_OF_DATE = "out of date"
"""The flag on rows that a run would now give otherwise."""

THIS_IMAGE, OTHER_IMAGES = "this image", "the model's images"
"""The values of the column ``estimated_on``."""

# What an image that lacks a column has there. A still beside a time series is its first frame.
_FILLERS = {
    "frame": 0,
    "left_out_pixels": 0,
    "left_out_proportion": 0.0,
    "edited_pixels": 0,
    "estimated_on": THIS_IMAGE,
}


@dataclass(frozen=True)
class ImageInfo:
    """What the table says about an image."""

    name: str
    whole: str
    """What the column ``roi`` calls all that was analysed."""

    shape: tuple[int, int, int, int]
    """Along T, Z, Y and X."""

    spacing: tuple[float, float, float] | None = None
    unit: str | None = None
    scenes: tuple[str, ...] = ()
    exclude_glass: bool = False
    normalization: str = ""

    @classmethod
    def of(cls, source: Source) -> ImageInfo:
        return cls(
            source.metadata.name or f"array of shape {tuple(source.image.shape)}",
            whole_name(source),
            (source.n_frames, *source.shape),
            source.spacing,
            source.unit,
            source.metadata.scenes,
            source.exclude_glass,
            "" if source.exposure is None else str(source.exposure),
        )


@dataclass(frozen=True)
class ModelInfo:
    """What the table says about a model. Labels that have none have only their regions."""

    regions: Legend
    proportions: tuple[float, ...] = ()
    agreement: tuple[float | None, ...] | None = None
    checksum: str = ""
    is_own: bool = True
    """Whether it was fitted on this image alone, so that its proportions are this image's."""

    @classmethod
    def of(cls, model: ModelData, checksum: str = "", is_own: bool = True) -> ModelInfo:
        proportions = tuple(model.fit.proportions.tolist())
        return cls(model.legend, proportions, model.fit.agreement, checksum, is_own)

    @property
    def ignored(self) -> list[int]:
        return legend.ignored_in(self.regions)


@dataclass(frozen=True)
class Rows:
    """A `Tally` as lists."""

    pixels: list[list[int]]
    frames: list[int]
    rois: list[str | int] | None = None
    means: dict[str, list[list[float]]] = field(default_factory=dict)
    staining: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, found: Tally) -> Rows:
        means = {name: values.tolist() for name, values in found.means.items()}
        rois = None if found.rois is None else list(found.rois)
        return cls(found.pixels.tolist(), list(found.frames), rois, means, found.staining)

    @property
    def total(self) -> NDArray[np.int64]:
        """The pixels of each label from 1, in all rows together."""
        return np.asarray(np.sum(self.pixels, axis=0)[1:])

    def merged(self, lookup: legend.Lookup) -> Rows:
        """With the labels that ``lookup`` gives, and the means weighted by their pixels."""
        pixels = np.array(self.pixels)
        heirs = legend.mapped(lookup, np.arange(pixels.shape[1]))
        members = heirs[:, None] == np.arange(heirs.max() + 1)
        pooled = pixels @ members
        weights = np.where(pooled > 0, pooled, np.nan)
        means = {
            name: (np.where(pixels > 0, pixels * np.array(own), 0) @ members / weights).tolist()
            for name, own in self.means.items()
        }
        return replace(self, pixels=pooled.tolist(), means=means)


@dataclass(frozen=True)
class Measurement:
    """All that one image's rows are made from."""

    image: ImageInfo
    model: ModelInfo
    whole: Rows
    by_roi: Rows | None = None
    flags: tuple[str, ...] = ()
    edited: int = 0
    """Pixels that were corrected by hand."""

    version: str = __version__

    @classmethod
    def of_counts(cls, counts: Counts, source: Source, model: ModelInfo) -> Measurement:
        """From the pixels of each region, in each frame or in all of them together."""
        return cls(ImageInfo.of(source), model, Rows.of(Tally.of_frames(counts, source)))

    def following(self, regions: Legend) -> Measurement:
        """With the names, ticks and merges that ``regions`` have for any of its own."""
        old = self.model.regions
        new = legend.following(old, regions)
        if len(new) == len(old):
            return replace(self, model=replace(self.model, regions=new))
        lookup = legend.lookup(old, new)
        proportions = np.bincount(lookup[1 : len(old) + 1] - 1, self.model.proportions)
        agreement = self.model.agreement and legend.unmerged(self.model.agreement, lookup)
        model = replace(
            self.model, regions=new, proportions=tuple(proportions.tolist()), agreement=agreement
        )
        by_roi = self.by_roi and self.by_roi.merged(lookup)
        return replace(self, model=model, whole=self.whole.merged(lookup), by_roi=by_roi)


def measure(
    labels: Any,
    source: Source,
    model: ModelInfo,
    rois: Rois | None = None,
    intensities: bool | Staining = False,
    progress: Progress = SILENT,
) -> tuple[Measurement, list[str]]:
    """Count labels that have the source's axes. Also gives warnings."""
    info, step = ImageInfo.of(source), progress.span(0, 0.5) if rois else progress
    whole = tally(labels, source, None, rois is None and intensities, step)
    if rois is None:
        return Measurement(info, model, Rows.of(whole)), list(whole.notes)
    found = tally(labels, source, rois, intensities, progress.span(0.5, 1))
    if not len(found.pixels):
        raise InputError("The ROI image is 0 throughout. Give each ROI's pixels a number from 1.")
    names, notes = found.rois or (), [*rois.notes, *found.notes]
    counted = np.nansum(shares(found.pixels[:, 1:], model.ignored), axis=1) > 0
    filled = {name for name, has_shares in zip(names, counted, strict=True) if has_shares}
    if empty := [name for name in dict.fromkeys(names) if name not in filled]:
        notes.append(
            f"Nothing is measured in ROI {some(empty)}, which therefore has no shares. It lies "
            "outside the image, or on pixels that are left out."
        )
    return Measurement(info, model, Rows.of(whole), Rows.of(found)), notes


def table(
    found: Measurement, answers: Answers | None = None, *, saved: bool = True
) -> pd.DataFrame:
    """One image's `columns` as a DataFrame."""
    return pd.DataFrame(columns(found, answers, saved=saved))


def columns(found: Measurement, answers: Answers | None = None, *, saved: bool = True) -> Columns:
    """A row for each region, in each frame and ROI, with the shares as ``answers`` correct them.

    A ``saved`` table also says where it came from, and what is in doubt.
    """
    made = _regions(found, found.by_roi or found.whole)
    if answers is not None and len(answers.given):
        whole = made if found.by_roi is None else _regions(found, found.whole)
        whole |= _checked(whole, answers, found.model)
        if found.by_roi is not None:  # a check is of the whole image, which gets rows for it
            made = stacked([made, whole | {"roi": _filled(whole, found.image.whole)}])
    staining = {name: made.pop(name) for name in (found.by_roi or found.whole).staining}
    if not saved:
        return made | staining
    remarks: dict[str, object] = {
        "image": found.image.name,
        "roi": found.image.whole,
        "model_checksum": found.model.checksum,
        "package_version": found.version,
    }
    optional = {
        "edited_pixels": found.edited,
        "flag": "; ".join(found.flags),
        "estimated_on": "" if found.model.is_own else OTHER_IMAGES,
    }
    remarks |= {name: value for name, value in optional.items() if value}
    made |= {name: _filled(made, v) for name, v in remarks.items() if name not in made}
    return made | staining


def stacked(parts: Sequence[Mapping[str, NDArray[Any]]]) -> Columns:
    """The rows of all parts, with every column that any of them has."""

    def column(name: str) -> NDArray[Any]:
        filler = _FILLERS.get(name, math.nan)
        pieces = [part[name] if name in part else _filled(part, filler) for part in parts]
        is_mixed = len({piece.dtype.kind == "b" for piece in pieces}) > 1
        return np.concatenate(pieces, dtype=object if is_mixed else None)

    return {name: column(name) for name in dict.fromkeys(n for part in parts for n in part)}


def whole_name(source: Source) -> str:
    """What the column ``roi`` calls all that was analysed."""
    return source.metadata.mask or ("mask" if source.mask is not None else "whole image")


def _regions(found: Measurement, rows: Rows) -> Columns:
    """A label beyond the model's, which was painted by hand, has an estimated share of 0."""
    image, model, ignored = found.image, found.model, found.model.ignored
    counts, k = np.array(rows.pixels, np.int64), len(model.regions)
    width = max(k + 1, counts.shape[1])

    def wide(values: Any, filler: float) -> NDArray[Any]:
        values = np.array(values)
        rest = np.full((len(values), width - values.shape[1]), filler, values.dtype)
        return np.hstack([values, rest])[:, 1:]

    def by_region(values: Any) -> NDArray[Any]:
        return np.tile(values, len(counts))

    def by_row(values: Any, dtype: type | None = None) -> NDArray[Any]:
        return np.repeat(np.array(values, dtype), width - 1)

    pixels, labels = wide(counts, 0), np.arange(1, width)
    is_ignored = np.array([label in ignored for label in range(1, width)], bool)
    measured = shares(pixels, ignored)
    if rows.rois is None:  # a frame with nothing to analyse has shares of 0
        measured[:, ~is_ignored] = np.nan_to_num(measured[:, ~is_ignored])
    names = [*(region.name for region in model.regions), *map(default_name, range(k + 1, width))]
    quantity, size, unit = pixel_measure(image.spacing, image.unit, image.shape[1])
    has_frames = image.shape[0] > 1 and (rows.rois is not None or len(counts) > 1)

    made = {"frame": by_row(rows.frames)} if has_frames else {}
    made |= {"label": by_region(labels), "name": by_region(np.array(names, object))}
    if model.proportions:
        estimated = shares(np.array(model.proportions), ignored) if ignored else model.proportions
        made["estimated_proportion"] = by_region(wide([[0.0, *estimated]], 0)[0])
    made |= {"measured_proportion": measured.ravel(), "pixels": pixels.ravel()}
    made |= {quantity: pixels.ravel() * size, "unit": _filled(made, unit)}
    if model.agreement is not None:
        agreement = np.array([[0, *model.agreement]], float)
        made["stroke_agreement"] = by_region(wide(agreement, math.nan)[0])
    if image.normalization:
        made["normalization"] = _filled(made, image.normalization)
    if has_frames and len(image.scenes) == image.shape[0]:
        made["scene"] = by_row([image.scenes[frame] for frame in rows.frames], object)
    if rows.rois is not None:
        made["roi"] = by_row(rows.rois, object if isinstance(rows.rois[0], str) else None)
    if ignored:
        made["ignored"] = by_region(is_ignored)
    left_out = counts[:, 0] + pixels[:, is_ignored].sum(axis=1)
    if ignored or image.exclude_glass or (rows.rois is not None and left_out.any()):
        made["left_out_pixels"] = by_row(left_out)
        made["left_out_proportion"] = by_row(left_out / np.maximum(counts.sum(axis=1), 1))
    made |= {name: wide(means, math.nan).ravel() for name, means in rows.means.items()}
    made |= {name: by_row(texts, object) for name, texts in rows.staining.items()}
    shown = by_region((labels <= k) | pixels.any(axis=0))
    return {name: values[shown] for name, values in made.items()}


def _checked(whole: Columns, answers: Answers, model: ModelInfo) -> Columns:
    found = answers.intervals(int(whole["label"].max()), model.ignored)
    suffix = "_all_frames" if "frame" in whole else ""
    made = {name + suffix: values[whole["label"] - 1] for name, values in found.items()}
    return made | {"checked_points": _filled(whole, len(answers.given))}


def _filled(like: Mapping[str, NDArray[Any]], value: object) -> NDArray[Any]:
    return np.full(len(like["label"]), value, object if isinstance(value, str) else None)
