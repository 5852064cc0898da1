"""The outcome of segmenting one image."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._core import label, measure
from .._core.axes import reorder
from .._core.files import check_ending
from .._core.progress import SILENT, Progress
from .._core.source import Source
from . import memory
from .model import Model


class Result:
    """Labels, their table and the model behind them. `segment` and `Model.segment` return one."""

    _model: Model
    _source: Source
    _labels: Any
    _counts: NDArray[np.int64]
    _levels: list[Any] | None
    _warnings: list[str]
    _table: pd.DataFrame | None = None
    _table_names: list[str]
    _confidence: Any = None

    def __init__(self) -> None:
        raise TypeError("A Result comes from segment() or Model.segment().")

    @classmethod
    def _of(
        cls,
        model: Model,
        source: Source,
        labels: Any,
        counts: NDArray[np.int64],
        warnings: Iterable[str],
        levels: Sequence[Any] | None = None,
    ) -> Result:
        result = object.__new__(cls)
        result._model, result._source, result._labels = model, source, labels
        result._counts, result._warnings = counts, list(dict.fromkeys(warnings))
        result._levels = None if levels is None else list(levels)
        return result

    @property
    def labels(self) -> Any:
        """uint8, in the image's shape without channels: 1 to K, and 0 for pixels left out.

        A NumPy array, or a Dask array if ``out`` was given.
        """
        return self._labels

    @property
    def model(self) -> Model:
        return self._model

    @property
    def table(self) -> pd.DataFrame:
        """One row for each region, and frame if there are several. It follows `Model.names`."""
        names = self._model._checked_names()
        if self._table is None:
            self._table = measure.table(self._counts, self._model.proportions, names, self._source)
        elif names != self._table_names:
            self._table["name"] = self._table["label"].map(dict(enumerate(names, start=1)))
        self._table_names = names
        return self._table

    @property
    def confidence(self) -> Any:
        """float32, shaped like the labels: from 0 to 1, how sure each is; 0 for pixels left out.

        It is computed from the image on first use, and lazy if the labels are.
        """
        return self._get_confidence()

    def save_table(self, path: str | os.PathLike[str]) -> None:
        """Write the table as a CSV file that Excel and pandas both read correctly."""
        from .._io.table import write_table

        write_table(self.table, check_ending(path, ".csv"))

    def save_labels(self, path: str | os.PathLike[str]) -> None:
        """Write the labels as an OME-TIFF file, with their axes and pixel size."""
        from .._io.labels import write_labels

        path = check_ending(path, ".tif", "For an OME-Zarr, segment with out=.")
        source, names = self._source, self._model._checked_names()
        write_labels(
            self._labels, source.label_axes, source.spacing, source.unit, path, names=names
        )

    def save_outlines(self, path: str | os.PathLike[str]) -> None:
        """Write the regions' outlines as GeoJSON for QuPath, with their names and colours."""
        from .._io.outlines import write_outlines

        path = check_ending(path, ".geojson")
        names, colors = self._model._checked_names(), self._model._colors
        write_outlines(self._labels, names, colors, path, axes=self._source.label_axes)

    def __repr__(self) -> str:
        shares = self._counts.sum(axis=0) / self._counts.sum()
        regions = ", ".join(f"{n} {s:.1%}" for n, s in zip(self._model.names, shares, strict=False))
        return f"<Result of shape {self._source.label_shape}: {regions}>"

    def _get_confidence(self, progress: Progress = SILENT) -> Any:
        if self._confidence is None and self._levels is not None:
            from .._tiled.stream import lazy_confidence

            self._confidence = lazy_confidence(self._source, self._model._fit, self._labels)
        elif self._confidence is None:
            self._confidence = self._computed_confidence(progress)
        return self._confidence

    def _computed_confidence(self, progress: Progress) -> Any:
        source, fit = self._source, self._model._fit
        memory.require(
            4 * source.n_pixels + memory.bytes_needed(source),
            source.label_shape,
            'For its confidence, segment it with out="labels.zarr", which works tile by tile.',
        )
        labels = reorder(self._labels, source.label_axes, "TZYX")
        confidence = np.empty(labels.shape, np.float32)
        for frame in range(source.n_frames):
            step = progress.part(frame, source.n_frames)
            patch = source.read(frame, progress=step.span(0, 0.1))
            codes = fit.encoder.encode(patch, step.span(0.1, 0.4))
            # The labels may have been painted on since, with values that are no region's.
            known = np.ascontiguousarray(labels[frame] * (labels[frame] <= fit.n_regions))
            confidence[frame] = label.confidence(fit, codes, known, patch, step.span(0.4, 1))
        progress(1)
        return source.arrange(confidence)
