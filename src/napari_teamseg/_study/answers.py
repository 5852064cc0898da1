"""What an observer has said about points of a study's images.

An answer names a region, not a label, and says nothing about any model. It applies for as long as
the regions that could be chosen are still the model's, though perhaps renamed or merged.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError
from .._measure.check import Answers, sampling_weights
from .._model import legend
from .._model.legend import Legend
from .data import StudyData
from .painting import nearest
from .records import Contents, PointSet, Said, Shape4, StudyImage

SKIPPED = -1

NOT_APPLIED = "answers not applied"
"""The flag of an image that has answers which are kept, but no longer correct its shares."""

Numbers = NDArray[np.int64]


def given(points: PointSet, regions: Legend) -> Numbers:
    """Each point's latest answer among ``regions``: a label, 0 for none, or `SKIPPED`."""
    labels = np.zeros(len(points.places), np.int64)
    for said in points.said:
        if legend.lives_on(said.regions, regions):
            own = np.array(said.labels, np.int64)
            labels[own > 0] = legend.lookup(said.regions, regions)[own[own > 0]]
            labels[own == SKIPPED] = SKIPPED
    return labels


def record(study: StudyData, name: str, set_id: str, labels: Mapping[int, int]) -> None:
    """Keep answers, by the index of their points, in the labels of the image's result."""
    regions = regions_of(study.contents, study.image(name))

    def answered(points: PointSet) -> PointSet:
        same = [s for s in points.said if legend.ids_of(s.regions) == legend.ids_of(regions)]
        own = list(same[0].labels if same else [0] * len(points.places))
        for index, label in labels.items():
            own[index] = label
        others = (said for said in points.said if said not in same)
        return replace(points, said=(*others, Said(regions, tuple(own))))

    def changed(image: StudyImage) -> StudyImage:
        return replace(
            image, checks=tuple(answered(p) if p.id == set_id else p for p in image.checks)
        )

    study.update_image(name, changed)


def regions_of(contents: Contents, image: StudyImage) -> Legend:
    """The regions that an answer about this image can name."""
    if contents.model is not None:
        return contents.model.legend
    if image.result is None:
        raise InputError(f"{image.name} has no result to check. Run the study first.")
    return image.result.measurement.model.regions


def in_force(contents: Contents, image: StudyImage) -> list[PointSet]:
    """The sets of points that were drawn from the pixels that are analysed now."""
    return [
        points
        for points in image.checks
        if points.area_key == contents.area_key(image, in_rois=points.order is not None)
    ]


def n_unused(contents: Contents, image: StudyImage, regions: Legend) -> int:
    """Points whose answers are kept but do not apply, unless they have been made up for."""
    count, usable = 0, in_force(contents, image)
    for points in image.checks:
        ever = np.any([np.array(said.labels) > 0 for said in points.said], axis=0)
        if points in usable:
            count += int(np.sum(ever & (given(points, regions) == 0)))
        elif not any((p.order is None) == (points.order is None) and p.said for p in usable):
            count += int(np.sum(ever))
    return count


def why_unused(count: int) -> str:
    return (
        f"{count} of the answers no longer apply: the regions, or the area that is analysed, have "
        "changed since they were given. They are kept in the study, and count again if that is "
        "undone. Otherwise check again."
    )


def places_on(points: PointSet, shape: Shape4) -> Numbers:
    """(N, 4): the points in the pixels of the level that has this shape."""
    places = np.array(points.places, np.int64).reshape(-1, 4)
    sides = zip(places.T, points.shape, shape, strict=True)
    return np.column_stack([nearest(*side) for side in sides])


def judged(points: PointSet, labels: Numbers, regions: Legend, pixels: Numbers) -> Answers:
    """A set's answers beside the labels at its points, with weights that add up to their number."""
    said = given(points, regions)
    weights = sampling_weights(points.strata, points.sizes, said > 0)
    weights *= np.sum(said > 0) / max(weights[said > 0].sum(), 1e-300)
    return Answers.of(pixels, labels, said, weights)


def of_whole_image(
    contents: Contents,
    image: StudyImage,
    regions: Legend,
    labels: Mapping[str, Numbers],
    pixels: Numbers,
) -> Answers | None:
    """All answers that speak of the whole image, given the ``labels`` under each set of points."""
    parts = [
        judged(points, labels[points.id], regions, pixels)
        for points in in_force(contents, image)
        if points.said and points.id in labels and (points.order is None or image.rois is None)
    ]
    return joined(parts)


def joined(parts: Sequence[Answers]) -> Answers | None:
    """None if there is no answer."""
    if not any(len(part.given) for part in parts):
        return None
    fields = ("labels", "given", "weights")
    return Answers(
        parts[0].pixels, *(np.concatenate([getattr(p, n) for p in parts]) for n in fields)
    )
