"""From an Image layer to a Labels layer that lies on it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from napari.layers import Image, Labels

from .._api.reporting import Callback, as_progress, warn
from .._api.result import Result
from .._api.run import segment_to_store
from .._api.session import Session
from .._core.options import Options
from .regions import MODEL, SHEET, Regions
from .selection import Selection, unwrapped
from .sheet import Sheet

if TYPE_CHECKING:
    from napari.viewer import ViewerModel

CONFIDENCE = "teamseg_confidence"
"""Marks a confidence layer in its metadata, so that it is not offered as an image."""


def segment_layer(
    image_layer: Image | Sequence[Image],
    viewer: ViewerModel | None = None,
    *,
    axes: str | None = None,
    level: int | None = None,
    mask: Any = None,
    hints: Any = None,
    exclude_glass: bool = False,
    spacing: Any = None,
    unit: str | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: Callback | None = None,
    **options: Any,
) -> Labels:
    """Segment an Image layer, taking its axes, geometry and pixel size from the layer.

    Parameters
    ----------
    image_layer
        An Image layer, or a list of layers that are the channels of one image.
    viewer
        If given, the result is added to it.
    axes
        Needed when neither the layer's axis labels nor its shape tell Z, T and C apart.
    level
        The level of a multiscale layer, 0 being the finest. By default the finest that fits in
        memory, or with ``out`` the finest of all.
    mask
        A Shapes or Labels layer, wherever it lies, or an array in the shape of the level.
    hints
        A Labels layer or an array, likewise.
    spacing, unit
        The size of a full-resolution pixel, in place of the layer's own.
    exclude_glass, out, progress, **options
        As for `segment`: ``n_regions``, ``method``, ``radius`` and so on.

    Returns
    -------
    Labels
        With the table in its ``features``, and the model in ``metadata["teamseg_model"]``.
    """
    if viewer is not None and not hasattr(viewer, "add_layer"):
        raise TypeError(
            f"The second argument is the viewer, not {viewer!r}. Name the options: n_regions=3."
        )
    settings = Options(**options)
    selection = Selection.of(image_layer, axes, spacing, unit)
    if level is not None:
        selection = selection.at_level(level)
    elif out is None:
        selection = selection.finest_that_fits(settings)
    source = selection.source(mask=mask, hints=hints, exclude_glass=exclude_glass)
    if out is None:
        result = Session(source, once=True).run(settings, progress=as_progress(progress))
    else:
        placement = selection.placement()
        result = segment_to_store(source, settings, out, as_progress(progress), placement)
    if level is None and selection.level:
        result._warnings.append(
            f"The full resolution does not fit in memory, so level {selection.level} was "
            'segmented. Choose one with level=, or give out="labels.zarr" to work tile by tile.'
        )
    warn(result._warnings)
    layer = labels_layer(selection, Sheet.of(selection), result)
    if viewer is not None:
        unwrapped(viewer).add_layer(layer)
    return layer


def layer_name(selection: Selection, kind: str) -> str:
    level = f" (level {selection.level})" if selection.level else ""
    return f"{selection.image.name} {kind}{level}"


def labels_layer(
    selection: Selection, sheet: Sheet, result: Result, kind: str = "regions"
) -> Labels:
    """A new layer, which keeps its table up to date. It takes over the result's array."""
    levels = [sheet.dressed(level) for level in result._levels or [result.labels]]
    if result._levels:
        sheet = replace(sheet, stored_counts=result._counts)
    layer = Labels(
        levels if len(levels) > 1 else levels[0],
        multiscale=len(levels) > 1,
        name=layer_name(selection, kind),
        opacity=0.55,  # the tissue must show through for anyone to judge the regions
        metadata={MODEL: result.model, SHEET: sheet},
        **selection.label_grid()[0].placement(),
    )
    layer.editable = layer.editable and not result._levels
    Regions.adopt(layer, result._counts)
    return layer


def confidence_layer(selection: Selection, sheet: Sheet, confidence: Any) -> Image:
    return Image(
        sheet.dressed(confidence),
        rgb=False,
        name=layer_name(selection, "confidence"),
        colormap="viridis",
        contrast_limits=(0, 1),
        metadata={CONFIDENCE: True},
        **selection.label_grid()[0].placement(),
    )
