"""Draw the points of a check."""

from __future__ import annotations

import uuid
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._api import match_channels
from .._base.boxes import Box
from .._base.errors import InputError
from .._base.progress import Progress
from .._image.arrays import read_box
from .._measure import check
from .._measure.intensities import channel_names
from . import answers, drawings, images, results, run
from .data import StudyData
from .records import Contents, PointSet, Shape4, StudyImage

N_POINTS = 100
"""For one image. They give intervals of about 4 points either way, and take some five minutes."""

REACH = 320
"""Pixels that are shown to each side of a point."""


class Point(NamedTuple):
    image: str
    set_id: str
    number: int
    """Within its set."""

    place: Shape4
    """In the pixels of the image's labels."""

    answer: int
    """A label, 0 for none, or `answers.SKIPPED`."""


class Wanted(NamedTuple):
    """Points to draw on one image. `PointSet` says what the last two mean."""

    n_points: int
    order: tuple[int, ...] | None = None
    expected: float = 0.0


class Surroundings(NamedTuple):
    values: NDArray[Any]
    """(Y, X, C) as they are stored, with the point in the middle, and 0 beyond the image."""

    names: tuple[str, ...]
    limits: NDArray[np.float64]
    """(C, 2): what to show as black and as white. It is the same for all of a study's images."""

    is_rgb: bool


def surroundings(study: StudyData, point: Point) -> Surroundings:
    contents, (frame, z, y, x) = study.contents, point.place
    opened = images.open_plain(study, contents, study.image(point.image))
    source, model = replace(opened.source, exclude_glass=False), contents.model
    source = source if model is None else match_channels.for_model(source, model)
    rows, columns = (slice(max(at - REACH, 0), at + REACH + 1) for at in (y, x))
    part = source.read(frame, (slice(z, z + 1), rows, columns)).values[0]
    values = np.zeros((2 * REACH + 1, 2 * REACH + 1, part.shape[2]), part.dtype)
    top, left = rows.start - y + REACH, columns.start - x + REACH
    values[top : top + part.shape[0], left : left + part.shape[1]] = np.nan_to_num(part)
    names = channel_names(source)
    is_rgb = tuple(name.lower() for name in names) in (("red", "green", "blue"), tuple("rgb"))
    limits = model.fit.encoder.value_range if model else np.quantile(values, [0, 1], (0, 1)).T
    if values.dtype == np.uint8 and is_rgb:
        limits = np.array([[0.0, 255.0]] * 3)
    return Surroundings(values, names, limits, is_rgb)


def of_image(study: StudyData, name: str, progress: Progress) -> list[Point]:
    """The points of one image's own check, which are drawn the first time."""
    run.save(study, progress.span(0, 0.3))
    contents, image = study.contents, study.image(name)
    if not contents.is_labelled(image):
        raise InputError(f"{name} has no current result of the whole image to check. Run it first.")
    if not any(points.order is None for points in answers.in_force(contents, image)):
        draw(study, {name: Wanted(N_POINTS)}, np.random.default_rng(0), progress.span(0.3, 1))
    contents, image = study.contents, study.image(name)
    own = [points for points in answers.in_force(contents, image) if points.order is None]
    return [point for points in own for point in listed(contents, image, points)]


def listed(contents: Contents, image: StudyImage, points: PointSet) -> Iterable[Point]:
    shape = image.result.measurement.image.shape if image.result else points.shape
    given = answers.given(points, answers.regions_of(contents, image)).tolist()
    for number, place in enumerate(answers.places_on(points, shape).tolist()):
        yield Point(image.name, points.id, number, tuple(place), given[number])


def draw(
    study: StudyData, wanted: Mapping[str, Wanted], rng: np.random.Generator, progress: Progress
) -> None:
    """Add a set of points to each of these images, or if anything fails, to none."""
    with study.writing(progress):
        drawn = {
            name: _drawn(study, study.image(name), own, rng, progress.part(done, len(wanted)))
            for done, (name, own) in enumerate(wanted.items())
        }

        def added(image: StudyImage) -> StudyImage:
            if image.name not in drawn or image.result is None:
                return image
            points, labels, n_regions = drawn[image.name]
            # In the labels of the stored rows, which a merge may have outdated.
            is_same = len(image.result.measurement.model.regions) == n_regions
            at_points = {**image.result.at_points, **({points.id: labels} if is_same else {})}
            result = replace(image.result, at_points=at_points)
            return replace(image, checks=(*image.checks, points), result=result)

        study.touched.update(drawn)
        study.update(lambda now: replace(now, images={n: added(i) for n, i in now.images.items()}))


def _drawn(
    study: StudyData,
    image: StudyImage,
    wanted: Wanted,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[PointSet, tuple[int, ...], int]:
    """The points, the labels under them, and how many regions those are of.

    An image's own points are drawn by label. Those of the whole study's check are spread evenly
    over what is analysed within any ROIs.
    """
    assert image.result is not None
    (count, order, expected), found = wanted, image.result.measurement
    key = study.contents.area_key(image, in_rois=order is not None)
    points = PointSet(
        uuid.uuid4().hex[:12], key, found.image.shape, (), (), (), (), order, expected
    )
    if not count:
        return points, (), len(found.model.regions)
    opened = results.opened_or_not(study, image)
    final, _ = results.with_corrections(study, image, results.load(study, image, opened), opened)
    source, rois = final.source, drawings.rois_of(study, image, opened)

    def strata(frame: int, box: Box) -> NDArray[Any]:
        labels = read_box(final.labels, source.label_axes, frame, box)[..., 0]
        if order is None:
            return labels
        return np.asarray((labels > 0) & (rois is None or drawings.inside(rois, frame, box)), "u1")

    spread = check.spread(strata, source, min(count, int(found.whole.total.sum())), rng, progress)
    points = replace(
        points,
        places=tuple(map(tuple, spread.places.tolist())),
        strata=tuple(spread.strata.tolist()),
        sizes=tuple(spread.sizes.tolist()),
    )
    return points, results.labels_at(final.labels, source, points, rois), final.model.n_regions
