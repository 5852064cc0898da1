"""The check of a whole study: share points out among its specimens, and take the answers.

Each specimen gets the same number, since each counts the same in a comparison. Within a specimen
they follow the images' areas, as its shares do.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._base.checks import whole_number
from .._base.errors import InputError, InputTypeError
from .._base.progress import SILENT, Progress
from .._image.calibration import pixel_measure
from . import answers, points, run, samples, table
from .data import StudyData
from .points import Point, Wanted
from .records import Contents, PointSet, StudyImage

_AXES = "tzyx"


def specimens(contents: Contents) -> list[list[StudyImage]]:
    """The images that have a current result and something to measure, by specimen."""
    title = samples.specimen_column(contents)
    specimen_of = samples.column(contents, title) if title else {}
    found = defaultdict[object, list[StudyImage]](list)
    for name, image in contents.images.items():
        if contents.is_current(image) and _pixels(contents, image):
            found[specimen_of.get(name, (name,))].append(image)
    return list(found.values())


def listed(contents: Contents) -> list[Point]:
    """The points so far, in the order in which they are shown."""
    found = [
        pair
        for image in contents.images.values()
        for own in _sets(contents, image)
        for pair in zip(own.order or (), points.listed(contents, image, own), strict=True)
    ]
    return [point for _, point in sorted(found)]


def drawn(study: StudyData, n_points: int, seed: int, progress: Progress = SILENT) -> list[Point]:
    """`listed`, with more points if there are fewer than these, or if an image is not covered."""
    n_points = whole_number("n_points", n_points, 1, 100_000)
    seed = whole_number("seed", seed, 0)
    if study.contents.model is None:
        raise InputError("A study is checked against one model for all images. Fit one first.")
    images = study.contents.images.values()
    if not all(study.contents.is_current(image) or image.failure for image in images):
        run.run(study, progress.span(0, 0.7))
    contents = study.contents
    if not (members := specimens(contents)):
        raise InputError("No image has a result with anything to check. See the study's review.")
    orders = (n for i in contents.images.values() for own in i.checks for n in own.order or ())
    first = max(orders, default=-1) + 1
    rng = np.random.default_rng([seed, first])

    before = np.array([sum(_n_points(contents, image) for image in own) for own in members])
    quotas = _quotas(before, max(n_points - len(listed(contents)), 0), rng)
    counts: dict[str, tuple[int, float]] = {}
    usual = int(np.median(before[before > 0])) if before.any() else 0
    for own, quota in zip(members, quotas.tolist(), strict=True):
        counts |= _among_images(contents, own, quota, usual, rng)
    order = iter((first + rng.permutation(sum(count for count, _ in counts.values()))).tolist())
    wanted = {
        name: Wanted(count, tuple(next(order) for _ in range(count)), expected)
        for name, (count, expected) in counts.items()
    }
    if wanted:
        points.draw(study, wanted, rng, progress.span(0.7, 1))
    return listed(study.contents)


def as_frame(contents: Contents, found: list[Point]) -> pd.DataFrame:
    rows = [(point.image, *point.place, max(point.answer, 0)) for point in found]
    frame = pd.DataFrame(rows, columns=["image", *_AXES, "answer"])
    shapes = [i.result.measurement.image.shape for i in contents.images.values() if i.result]
    more = [axis for axis in "zt" if any(shape[_AXES.index(axis)] > 1 for shape in shapes)]
    return frame[["image", "y", "x", *more, "answer"]]


def answer(study: StudyData, given: Any) -> None:
    """Keep the answers in some rows of `as_frame`. One that is 0 or empty changes nothing."""
    contents = study.contents
    if not isinstance(given, pd.DataFrame):
        raise InputTypeError(
            f"points must be the DataFrame from check, not {type(given).__name__}."
        )
    known = listed(contents)
    columns = list(as_frame(contents, known[:1]).columns)
    if missing := [name for name in columns if name not in given]:
        raise InputError(f"The points have no column {missing[0]!r}. Keep those that check gave.")
    at = defaultdict[tuple[object, ...], list[Point]](list)
    for point, row in zip(known, as_frame(contents, known).to_numpy().tolist(), strict=True):
        at[tuple(row[:-1])].append(point)
    said = defaultdict[tuple[str, str], dict[int, int]](dict)
    for *place, label in given[columns].astype(object).to_numpy().tolist():
        where = ", ".join(f"{name} {value}" for name, value in zip(columns, place, strict=False))
        if tuple(place) not in at:
            raise InputError(f"The check has no point at {where}. Use the points that check gave.")
        if pd.isna(label) or label == 0:
            continue
        for point in at[tuple(place)]:
            most = len(answers.regions_of(contents, study.image(point.image)))
            label = whole_number(f"The answer at {where}", label, 0, most)
            said[point.image, point.set_id][point.number] = label
    for (name, set_id), labels in said.items():
        answers.record(study, name, set_id, labels)


def _sets(contents: Contents, image: StudyImage) -> list[PointSet]:
    return [own for own in answers.in_force(contents, image) if own.order is not None]


def _n_points(contents: Contents, image: StudyImage) -> int:
    return sum(len(own.places) for own in _sets(contents, image))


def _pixels(contents: Contents, image: StudyImage) -> int:
    return int(table.measured_pixels(image, table.measurement(contents, image)).sum())


def _quotas(before: NDArray[np.int64], count: int, rng: np.random.Generator) -> NDArray[np.int64]:
    """Point by point, to the specimen that has the fewest. Lots decide a tie."""
    totals, lots = before.copy(), rng.random(len(before))
    for _ in range(count):
        totals[np.argmin(totals + lots)] += 1
    return totals - before


def _among_images(
    contents: Contents, images: list[StudyImage], quota: int, usual: int, rng: np.random.Generator
) -> dict[str, tuple[int, float]]:
    """How many new points each of a specimen's images gets, and the mean of that number.

    Images that came after the first points get their part of the ``usual`` number, quota or not.
    """
    pixels = np.array([_pixels(contents, image) for image in images])
    infos = (image.result.measurement.image for image in images if image.result)
    areas = pixels * [pixel_measure(i.spacing, i.unit, i.shape[1])[1] for i in infos]
    is_new = np.array([not _sets(contents, image) for image in images])
    parts = areas / areas.sum()
    if is_new.all():
        quota = max(quota, usual)
        least = np.full(len(images), int(quota >= len(images)))
    elif quota or is_new.any():
        least = np.where(is_new, np.ceil(usual * parts), 0).astype(int)
    else:
        return {}
    rest = max(quota - least.sum(), 0)
    # Evenly spaced from a random start, so each count is its mean rounded up or down.
    ends = np.floor(np.append(0, np.cumsum(parts)[:-1] * rest) + rng.random())
    counts = np.minimum(least + np.diff(ends, append=rest).astype(int), pixels)
    found = zip(images, counts.tolist(), (least + rest * parts).tolist(), is_new, strict=True)
    return {image.name: (count, mean) for image, count, mean, new in found if new or mean}
