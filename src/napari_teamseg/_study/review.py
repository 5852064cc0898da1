"""A study's images in the order in which they deserve a look."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._base.errors import Message, prefixed
from .._base.progress import SILENT, Progress
from .._measure.table import OUT_OF_DATE
from .._measure.tally import shares
from .._model.doubt import Doubt, Place
from . import answers, table
from .data import StudyData
from .records import Contents, StudyImage

RUN = "measure all images"


@dataclass(frozen=True, eq=False)
class Entry:
    name: str
    reasons: tuple[str, ...]
    """Why it needs a look and what to do, in plain words."""

    rank: tuple[int, float]
    """The higher, the less its numbers can be trusted."""

    shares: NDArray[np.float64] | None = None
    """Of each of the study's regions in the whole image; None if it has no such result."""

    flags: tuple[str, ...] = ()
    has_warnings: bool = False
    error: float = np.nan
    n_checked: int = 0
    n_edited: int = 0
    is_painted: bool = False

    place: Place | None = None
    """Where strokes would help most."""


def entries(study: StudyData, progress: Progress = SILENT) -> list[Entry]:
    """Those that failed, those with no current result, and then the others by their doubt."""
    contents, found = study.contents, []
    for image in contents.images.values():
        progress(0)
        found.append(entry(contents, image))
    return sorted(found, key=lambda one: one.rank, reverse=True)


def review(study: StudyData) -> pd.DataFrame:
    rows = [
        (
            one.name,
            " ".join(one.reasons),
            "; ".join(one.flags),
            one.error,
            one.is_painted,
            one.n_checked,
        )
        for one in entries(study)
    ]
    names = ["image", "reason", "flag", "expected_error", "painted", "checked_points"]
    return pd.DataFrame(rows, columns=names)


def entry(contents: Contents, image: StudyImage) -> Entry:
    result, painted = image.result, image.strokes is not None
    if image.failure is not None:
        why = prefixed("It failed: ", image.failure.message)
        return Entry(image.name, (why,), (4, 0), flags=("failed",), is_painted=painted)
    if result is None:
        why = Message("It has no result yet.", RUN)
        return Entry(image.name, (why,), (3, 0), flags=("not measured",), is_painted=painted)
    found, notes = table.measurement(contents, image), table.warnings_of(contents, image)
    regions, rank = found.model.regions, 1 if found.flags else 0
    doubt = result.doubt or Doubt(np.nan, "Its error has not been estimated. Check it.", None)
    reasons = notes if notes and (doubt.is_high or not result.doubt) else [*notes, doubt.reason]
    if OUT_OF_DATE in found.flags:
        rank, reasons = 2, [Message("Its result is out of date.", RUN), *notes]
    own = shares(np.pad(found.whole.total, (0, len(regions))), found.model.ignored)[: len(regions)]
    said = (answers.given(points, regions) for points in answers.in_force(contents, image))
    return Entry(
        image.name,
        tuple(reasons),
        (rank, float(np.nan_to_num(doubt.error))),
        own if contents.model is None or regions == contents.model.legend else None,
        found.flags,
        bool(notes),
        doubt.error,
        sum(int(np.sum(labels > 0)) for labels in said),
        found.edited,
        painted,
        None if OUT_OF_DATE in found.flags else doubt.place,
    )
