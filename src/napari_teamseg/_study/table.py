"""The one table of all of a study's images, and what must be said beside it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from .._base.errors import Message, Use
from .._io.model_file import checksum_of
from .._measure.check import Answers
from .._measure.table import OUT_OF_DATE, Columns, Measurement, columns, stacked
from .._model import legend
from . import answers, samples
from .data import StudyData
from .records import Contents, StudyImage

# The columns, in their order. Scenes, means and intervals go where the star is.
_ORDER = (
    *("image", "frame", "label", "name", "estimated_proportion", "measured_proportion", "pixels"),
    *("area", "volume", "unit", "stroke_agreement", "normalization", "flag", "roi", "ignored"),
    *("left_out_pixels", "left_out_proportion", "edited_pixels", "*"),
    *("model_checksum", "package_version", "estimated_on", "stains", "white", "white_from"),
)
_ALWAYS = ("image", "label", "name", "estimated_proportion", "measured_proportion", "pixels")


def table(study: StudyData) -> pd.DataFrame:
    """The rows of every image that has a result."""
    contents = study.contents
    parts = [_rows(study, contents, image) for image in contents.images.values() if image.result]
    if not parts:
        return pd.DataFrame(columns=list(_ALWAYS))
    made = stacked(parts)
    order = sorted(made, key=lambda name: _ORDER.index(name if name in _ORDER else "*"))
    return pd.DataFrame({name: made[name] for name in order} | _samples(contents, made))


def measurement(contents: Contents, image: StudyImage) -> Measurement:
    """An image's result under the names and merges of the moment, with all its flags."""
    assert image.result is not None
    stored = image.result.measurement
    found, model, flags = stored.following(contents.regions), contents.model, list[str]()
    if contents.is_labelled(image):
        flags += contents.fit.flags
        if model and len(found.model.regions) != len(stored.model.regions):
            found = replace(found, model=replace(found.model, checksum=checksum_of(model)))
    if not contents.is_current(image):
        flags.append(OUT_OF_DATE)
    if image.checks and answers.n_unused(contents, image, found.model.regions):
        flags.append(answers.NOT_APPLIED)
    return replace(found, flags=(*found.flags, *flags)) if flags else found


def measured_pixels(image: StudyImage, found: Measurement) -> answers.Numbers:
    """Of each label of an image's `measurement`: within its ROIs, if it has any."""
    assert image.result is not None
    pixels, k = (found.by_roi or found.whole).total, len(found.model.regions)
    if image.result.in_rois is not None:
        lookup = legend.lookup(image.result.measurement.model.regions, found.model.regions)
        heirs = lookup[1 : len(image.result.in_rois) + 1].astype(np.int64) - 1
        pixels = np.bincount(heirs, image.result.in_rois).astype(np.int64)
    return np.pad(pixels, (0, max(k - len(pixels), 0)))


def labels_at_points(image: StudyImage, found: Measurement) -> dict[str, answers.Numbers]:
    """The labels under each set of an image's points, among the regions of its `measurement`."""
    assert image.result is not None
    lookup = legend.lookup(image.result.measurement.model.regions, found.model.regions)
    return {
        key: lookup[list(labels)].astype(np.int64) for key, labels in image.result.at_points.items()
    }


def answers_of(contents: Contents, image: StudyImage, found: Measurement) -> Answers | None:
    if not image.checks:
        return None
    labels, regions = labels_at_points(image, found), found.model.regions
    return answers.of_whole_image(contents, image, regions, labels, found.whole.total)


def warnings_of(contents: Contents, image: StudyImage) -> list[str]:
    """All that deserves a second look in an image's result."""
    if image.result is None:
        return []
    notes: list[str] = [n.message for n in (*image.result.warnings, *image.result.row_warnings)]
    if image.checks:
        regions = legend.following(image.result.measurement.model.regions, contents.regions)
        if count := answers.n_unused(contents, image, regions):
            notes.append(answers.why_unused(count))
    return notes


def answers_lost(contents: Contents) -> list[str]:
    """A warning if any answers do not apply to the model as it is now."""
    regions, images = contents.model.legend if contents.model else (), contents.images.values()
    count = sum(answers.n_unused(contents, image, regions) for image in images if image.checks)
    return [answers.why_unused(count)] if count and regions else []


def mixed_units(found: pd.DataFrame) -> list[str]:
    units = list(found["unit"].unique()) if len(found) else []
    if len(units) <= 1:
        return []
    cause = f"The table mixes units ({', '.join(units)}), so sizes cannot be added up or compared."
    return [Message(cause, "see its unit column", Use("unit", None, "to convert them"))]


def _samples(contents: Contents, made: Columns) -> dict[str, list[str]]:
    """The sheet's columns. One that has the name of a column of the table is renamed."""
    found: dict[str, list[str]] = {}
    for title in contents.samples.columns[1:] if contents.samples else ():
        cells, name = samples.column(contents, title), title
        while name in made or name in found or name in _ORDER:
            name = f"sample_{name}"
        found[name] = [cells.get(image, "") for image in made["image"]]
    return found


def _rows(study: StudyData, contents: Contents, image: StudyImage) -> Columns:
    settings, model = contents.settings, contents.model
    key = image, model, contents.fit, settings.reading, settings.exclude_glass, settings.means
    if image.name not in study.rows or study.rows[image.name][0] != key:
        found = measurement(contents, image)
        study.rows[image.name] = key, columns(found, answers_of(contents, image, found))
    return study.rows[image.name][1]
