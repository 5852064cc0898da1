"""The tables of labels as they are now, for scripts, docks and batches alike."""

from __future__ import annotations

from typing import Any

import pandas as pd

from .._base.errors import InputError
from .._base.progress import SILENT, Progress
from .._base.version import __version__
from .._image.rois import Rois
from .._image.source import Source
from .._measure import tally
from .._measure.check import Points
from .._measure.tally import Counts, Tally
from .._model.data import ModelData

_LISTED = 5  # names quoted in a warning; more would bury it


def counted(counts: Counts, model: ModelData, source: Source) -> pd.DataFrame:
    """From the pixels of each region in each frame."""
    found = Tally.of_frames(counts, source)
    return tally.table(found, model.fit, model.names, model.ignored, source)


def measured(
    labels: Any,
    model: ModelData,
    source: Source,
    rois: Rois | None = None,
    intensities: bool = False,
    progress: Progress = SILENT,
) -> tuple[pd.DataFrame, list[str]]:
    """The table, and warnings about the ROIs."""
    found = tally.tally(labels, source, rois, intensities, progress)
    if not len(found.pixels):
        raise InputError("The ROI image is 0 throughout. Give each ROI's pixels a number from 1.")
    table = tally.table(found, model.fit, model.names, model.ignored, source)
    notes = list(rois.notes) if rois else []
    if rois is not None:
        counts = table.groupby("roi", sort=False)["measured_proportion"].count()
        if empty := [str(name) for name in counts.index[counts == 0]]:
            more = f" and {len(empty) - _LISTED} more" * (len(empty) > _LISTED)
            notes.append(
                f"Nothing is measured in ROI {', '.join(empty[:_LISTED])}{more}, which therefore "
                "has no shares. It lies outside the image, or on pixels that are left out."
            )
    return table, notes


def with_check(table: pd.DataFrame, points: Points, model: ModelData) -> pd.DataFrame:
    """A table of the whole image, with the corrected shares and their intervals."""
    found = pd.DataFrame(points.intervals(int(table["label"].max()), model.ignored))
    if "frame" in table:
        found = found.add_suffix("_all_frames")
    found["checked_points"] = points.n_answered
    return table.join(found.set_index(found.index + 1), on="label")


def reported(
    labels: Any,
    model: ModelData,
    source: Source,
    rois: Rois | None,
    intensities: bool,
    check: Points | None,
    progress: Progress = SILENT,
) -> tuple[pd.DataFrame, list[str]]:
    """`measured`, with any check. That is of the whole image, which then has rows beside ROIs'."""
    table, notes = measured(labels, model, source, rois, intensities, progress)
    if check is None or not check.n_answered:
        return table, notes
    whole = (
        table if rois is None else measured(labels, model, source, None, intensities, progress)[0]
    )
    whole = with_check(whole, check, model)
    if rois is not None:
        whole = pd.concat([table, whole.assign(roi=whole_name(source))], ignore_index=True)
    return whole, notes


def whole_name(source: Source) -> str:
    """What the column ``roi`` calls all that was analysed."""
    return source.metadata.mask or ("mask" if source.mask is not None else "whole image")


def with_origin(table: pd.DataFrame, source: Source, checksum: str | None) -> pd.DataFrame:
    """With columns that say where it came from, unless the user has put in their own."""
    origin = {
        "image": source.metadata.name or f"array of shape {tuple(source.image.shape)}",
        "roi": whole_name(source),
        "model_checksum": checksum or "",
        "package_version": __version__,
    }
    return table.assign(**{name: value for name, value in origin.items() if name not in table})
