"""One table for a whole batch, and what only that table can show."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._base.errors import Message, Use
from .._core.diagnostics import coinciding, diagnose
from .._image.sampling import BUDGET
from .._model.data import ModelData

# The columns, in their order. Any others are means or intervals, and go where the star is.
_ORDER = (
    *("image", "frame", "label", "name", "estimated_proportion", "measured_proportion", "pixels"),
    *("area", "volume", "unit", "stroke_agreement", "normalization", "flag", "roi", "ignored"),
    *("left_out_pixels", "left_out_proportion", "edited_pixels", "*"),
    *("model_checksum", "package_version"),
)
# What an image that lacks a column has there. A still beside a time series is its first frame.
_UNSAID = {"frame": 0, "left_out_pixels": 0, "left_out_proportion": 0.0, "edited_pixels": 0}


def gathered(tables: Mapping[str, Any], flags: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """The images' recorded tables as one, with ``flags`` on all, and warnings about it."""
    parts = [pd.DataFrame(columns).assign(image=name) for name, columns in tables.items()]
    table = pd.concat(parts, ignore_index=True)
    if flags:
        table["flag"] = ((table["flag"] + "; ").fillna("") if "flag" in table else "") + "; ".join(
            flags
        )
    for column, value in _UNSAID.items():
        if column in table:
            table[column] = table[column].fillna(value).astype(type(value))
    table = table[sorted(table, key=lambda name: _ORDER.index(name if name in _ORDER else "*"))]
    units = list(table["unit"].unique())
    if len(units) == 1:
        return table, []
    cause = f"The table mixes units ({', '.join(units)}), so sizes cannot be added up or compared."
    return table, [Message(cause, "see its unit column", Use("unit", None, "to convert them"))]


def diagnose_cohort(model: ModelData, pixels: NDArray[np.int64]) -> tuple[list[str], list[str]]:
    """Check a model against the (images, K) pixels that it was fitted on: flags, and warnings.

    One image may differ from the estimate as much as it likes, but together they should not.
    Each counts as it did in the fit, where the images share the sample equally.
    """
    totals = pixels.sum(axis=1, keepdims=True)
    sampled = totals if totals.sum() <= BUDGET else np.minimum(totals, BUDGET / len(totals))
    pooled = (pixels / totals * sampled).sum(axis=0)
    notes = coinciding(pixels / totals)
    return ["regions coincide with images"] * bool(notes), notes + diagnose(model.fit, pooled)
