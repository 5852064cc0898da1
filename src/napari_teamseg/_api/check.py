"""`Check`: the public face of the points by which shares are checked."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from .._base.errors import InputError
from .._image.source import Source
from .._measure.check import Points
from .._measure.table import Measurement, ModelInfo, table
from .._model.data import ModelData


class Check:
    """Random points of an image, and what your answers there say. `Result.check` returns one."""

    def __init__(self, points: Points, source: Source, model: Callable[[], ModelData]) -> None:
        self._points, self._source, self._model = points, source, model

    @property
    def points(self) -> NDArray[np.int64]:
        """ndarray of shape (n_points, labels.ndim): Indices into the labels, in random order.

        Judge them in this order, without looking at the labels. You may stop at any point.
        """
        return self._points.places.copy()

    def table(self, answers: ArrayLike) -> pd.DataFrame:
        """Correct each region's share by the answers, and give its 95 % interval.

        The interval covers the chance in the choice of points: for this image, as this observer
        sees it. It says nothing about other sections, specimens or observers.

        Parameters
        ----------
        answers : array_like of int
            For each point the label that it truly has, or 0 if it was not answered.

        Returns
        -------
        pandas.DataFrame
            A row for each region, with ``label``, ``name``, ``measured_proportion``,
            ``checked_proportion``, ``low`` and ``high``. All frames are taken together.
        """
        model, points, given = self._model(), self._points, np.asarray(answers)
        if given.shape != points.strata.shape:
            raise InputError(
                f"There are {len(points.strata)} points, but answers has the shape {given.shape}. "
                "Give one for each, with 0 where there is none."
            )
        count = int(max(model.n_regions, points.labels.max()))
        if given.dtype.kind not in "iuf" or not np.isin(given, range(count + 1)).all():
            raise InputError(
                f"Each answer must be a label from 1 to {count}, or 0 for a point not answered."
            )
        said = points.answered(given.astype(np.int64))
        found = table(Measurement.of_counts(said.pixels[None], self._source, ModelInfo.of(model)))
        found = found[["label", "name", "measured_proportion"]]
        intervals = said.intervals(count, model.ignored)
        return found.assign(**{name: own[found["label"] - 1] for name, own in intervals.items()})

    def __repr__(self) -> str:
        return f"<Check of {len(self._points.places)} points>"
