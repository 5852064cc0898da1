"""Bring the work that was done on an open image into the folder of results that it belongs to."""

from __future__ import annotations

import threading
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._api import edits
from .._api.pipeline import ResultData
from .._base.errors import InputError
from .._base.progress import SILENT
from .._batch.folder import Folder
from .._batch.inputs import EDITS, Input
from .._batch.one_image import keep_edits, stored_edits
from .._batch.opening import Drawn
from .._batch.review import Review
from .._image.rois import Rois
from .._image.source import Source
from .._model import legend
from . import changes
from .rasterize import hints_from, mask_from
from .regions import Regions, State, checksum, finest
from .reopen import path_of
from .rois import names_of, rois_from
from .setups import MASK, ROIS, STROKES, Setup

WRITING = threading.RLock()
"""Held while a folder of results is written, so that a correction cannot land within a batch."""


def work_on(setup: Setup, regions: Regions) -> Hashable:
    """Changes when there is something new to write."""
    rois, check = setup.layer(ROIS), regions.check
    return (
        checksum(finest(regions.layer)),
        check.answers.tobytes() if check is not None and regions.is_checked else None,
        (changes.version(rois), *names_of(rois)) if rois is not None else None,
    )


def drawn_on(setups: list[Setup], level: int) -> dict[Path, Drawn]:
    """The masks, strokes and ROIs of those images that are files, for a batch at this level."""
    found = {}
    for setup in setups:
        mask, rois, path = setup.layer(MASK), setup.layer(ROIS), path_of(setup)
        if path is None or not (mask or rois or setup.has_strokes):
            continue
        selection = setup.whole_at(level)
        target, planes = selection.target(), setup.every_plane
        found[path] = Drawn(
            mask and mask_from(mask, target, every_plane=planes),
            hints_from(setup.layer(STROKES), target) if setup.has_strokes else None,
            rois and rois_from(rois, target, selection.source(), planes),
        )
    return found


@dataclass(frozen=True, eq=False)
class Correction:
    """An image's labels at one moment. Take it in the event loop, and write it in any thread."""

    image: Input
    state: State
    source: Source
    rois: Rois | None
    complete: bool
    """Whether its edits include those in the folder, so that one which it lacks was undone."""

    @classmethod
    def of(cls, image: Input, setup: Setup, regions: Regions, complete: bool) -> Correction:
        source, layer = regions.measured_on, setup.layer(ROIS)
        rois = (
            None if layer is None else rois_from(layer, regions.target, source, setup.every_plane)
        )
        return cls(image, regions.state(), source, rois, complete)

    def keep(self, folder: Folder) -> edits.Edits | None:
        """Store the edits for later runs, and return all that there are."""
        state, path = self.state, folder.result(self.image, EDITS)
        made = None if state.edits is None else state.info.to_core_axes(state.edits)
        stored = stored_edits(self.image, folder, state.model, state.labels.shape)
        if stored is None and path.exists():
            if made is None:
                return None
            raise InputError(
                f"{path} holds corrections of other regions or of another image, so the new ones "
                "were not saved. Move that file elsewhere."
            )
        made = made if self.complete else edits.combined(made, stored)
        keep_edits(self.image, folder, made, self.source, state.model)
        return made

    def write(self, review: Review) -> None:
        """The table follows only if the labels are of the folder's model."""
        state, model = self.state, review.model
        with WRITING:
            made = self.keep(review.folder)
            same = legend.ids_of(model.legend) == legend.ids_of(state.model.legend)
            if same and model.same_fit(state.model):
                labels = state.labels if made is None else edits.applied(state.labels, made)
                result = ResultData(model, self.source, labels, state.counts, ())
                count = 0 if made is None else int(np.count_nonzero(made))
                review.correct(self.image, result, count, self.rois, state.check, SILENT)
