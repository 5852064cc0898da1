"""Go over a folder of results: list its images, and take in corrections made by hand."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._api.pipeline import ResultData
from .._base.errors import InputError
from .._base.progress import Progress
from .._image.rois import Rois
from .._image.source import Source
from .._io import model_file
from .._io.read import read_image
from .._io.rois import read_rois
from .._measure.check import Points
from .._measure.tally import shares
from .._model.data import ModelData
from .folder import Folder
from .inputs import (
    CHECKED,
    LABELS,
    MODEL,
    OUTLINES,
    OVERLAY,
    Input,
    each_scene,
    find_images,
)
from .one_image import record_of, write_files
from .opening import Opened
from .tables import gathered


@dataclass(frozen=True, eq=False)
class Entry:
    image: Input
    shares: NDArray[np.float64] | None
    """Of each region in the whole image; None if it has no results."""
    flags: str = ""
    notes: tuple[str, ...] = ()
    """Its warnings, or why it failed."""
    unsure: float = 0.0
    edited: bool = False

    @property
    def doubt(self) -> tuple[bool, bool, bool, float]:
        return self.shares is None, bool(self.flags), bool(self.notes), self.unsure


@dataclass(frozen=True, eq=False)
class Review:
    folder: Folder
    images: list[Input]
    model: ModelData
    failures: Mapping[str, str]

    @classmethod
    def of(
        cls, images: Path, out: Path, failures: Mapping[str, str] | None = None
    ) -> Review | None:
        """None unless ``out`` holds one model's results for images of that folder."""
        folder = Folder(out.absolute())
        if folder.run() is None or not folder.record_path(MODEL).exists() or not images.is_dir():
            return None
        inputs = each_scene(find_images([images], recursive=False)[0])
        if not any(map(folder.finished, inputs)):
            return None
        return cls(folder, inputs, model_file.read(folder.record_path(MODEL)), failures or {})

    def entries(self) -> list[Entry]:
        """The doubtful first: those that failed, are flagged, have warnings, or are unsure."""
        return sorted(map(self._entry, self.images), key=lambda entry: entry.doubt, reverse=True)

    def correct(
        self,
        image: Input,
        result: ResultData,
        edited: int,
        rois: Rois | None,
        check: Points | None,
        progress: Progress,
    ) -> None:
        """Replace an image's files and rows by those of its corrected labels."""
        folder, run, before = self.folder, self.folder.run(), self.folder.finished(image)
        if run is None or before is None:
            raise InputError(
                f"{folder.path} no longer holds results for {image.name}. Run it again."
            )
        folder.check_table_is_ours()
        settings = run["settings"]
        how = {name: settings[f"--{name}"] for name in ("level", "axes", "spacing", "unit")}
        file = read_image(image.path, **how)
        # The rows are in the folder's terms, whatever pixel size the viewer has been told.
        spacing = Source.open(file.data, axes=file.axes, spacing=file.spacing).spacing
        roi = before["table"].get("roi", [""])[0] if settings["--mask"] else ""
        metadata = replace(
            result.source.metadata, name=image.name, mask=roi or result.source.metadata.mask
        )
        source = replace(result.source, spacing=spacing, unit=file.unit, metadata=metadata)
        path = Path(before["rois"]) if before.get("rois") and rois is None else None
        opened = Opened(
            image, file, source, (), "", read_rois(path, source, file) if path else rois, path
        )
        flags = tuple(before["table"].get("flag", [])[:1])
        result = replace(result, source=source, flags=flags, warnings=tuple(before["warnings"]))

        endings = [LABELS, OVERLAY, *[OUTLINES] * folder.result(image, OUTLINES).exists()]
        endings += [CHECKED] * bool(check and check.n_answered)
        paths = {ending: folder.result(image, ending) for ending in endings}
        intensities = bool(settings.get("--intensities"))
        record = record_of(opened, result, intensities, edited, progress.span(0, 0.3), check)
        write_files(opened, result, paths, progress.span(0.3, 1), check)
        folder.record_finished(image, before | record | {"warnings": before["warnings"]})
        folder.publish_table(self.table())

    def table(self) -> pd.DataFrame:
        """The rows of every image that the folder holds results for."""
        run, names = self.folder.run() or {}, {each.stem: each.name for each in self.images}
        inputs = (Input(Path(), names.get(stem, stem), stem) for stem in run.get("images", names))
        tables = {
            record.get("name", each.name): record["table"]
            for each in inputs
            if (record := self.folder.finished(each))
        }
        return gathered(tables, run.get("flags", ()))[0]

    def _entry(self, image: Input) -> Entry:
        record = self.folder.finished(image)
        if record is None:
            return Entry(image, None, notes=(self.failures.get(image.name, "It has no results."),))
        table = pd.DataFrame(record["table"])
        pixels: Any = record.get("pixels") or table.groupby("label")["pixels"].sum()
        return Entry(
            image,
            shares(np.array(pixels), self.model.ignored),
            table["flag"][0] if "flag" in table else "",
            tuple(record["warnings"]),
            record.get("unsure", 0.0),
            "edited_pixels" in table,
        )
