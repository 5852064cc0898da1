"""The Points layer in which an image's answers are seen, changed and removed.

Its data are in the image's full-resolution pixels, and its feature "answer" holds the labels.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from napari.layers import Points
from numpy.typing import NDArray

from ..._base.errors import InputError
from ..._model.legend import Legend
from ..._study.images import teaching
from ..._study.images.teaching import Question
from ..._study.points.teaching_table import AXES
from ..._study.store.records import Contents, Shape4, StudyImage
from .images.geometry import Geometry, unit_ratio
from .images.selection import Selection
from .labels.export_info import ExportInfo
from .labels.new_layers import layer_name

FEATURE = "answer"

MARKERS_ACROSS = 60
"""This many markers fit along the image's longer side."""

_OTHER_FEATURES = ("label", "region", "class", "name")  # in which others' layers may name a region

Labelled = dict[Shape4, int]
"""The label at each answered pixel."""


def answers_of(contents: Contents, record: StudyImage, full_shape: Shape4) -> Labelled:
    answers = teaching.answers_on(contents, record, full_shape, full_shape)
    return {(frame, z, y, x): label for frame, z, y, x, label in answers}


def new_layer(full: Selection) -> Points:
    grid = full.label_grid()
    return Points(
        ndim=grid.ndim,
        name=layer_name(full, "answers"),
        features={FEATURE: np.zeros(0, int)},
        feature_defaults={FEATURE: 1},
        size=max(3, max(full.shape[2:]) / MARKERS_ACROSS),
        border_color="white",
        border_width=0.2,
        **grid.placement(),
    )


def show(layer: Points, answers: Labelled, regions: Legend, full: Selection) -> None:
    """Put these answers into the layer, each in its region's colour."""
    axes = ExportInfo.of(full).axes
    rows = []
    for place in answers:
        coordinates = dict(zip("TZYX", place, strict=True))
        rows.append([coordinates.get(axis, 0) for axis in axes])
    data = np.array(rows, float).reshape(-1, len(axes))
    label_for_new_points = layer.feature_defaults[FEATURE].item()
    if not np.array_equal(data, layer.data):
        layer.data = data
        layer.selected_data = set()
    layer.features = {FEATURE: np.array(list(answers.values()), int)}
    layer.feature_defaults = {FEATURE: label_for_new_points}
    if answers:
        layer.face_color = np.array([regions[label - 1].color for label in answers.values()]) / 255


def set_label(layer: Points, label: int) -> None:
    """Give this label to the selected points, and to those that are added next."""
    labels = layer.features[FEATURE].to_numpy(int, copy=True)
    labels[list(layer.selected_data)] = label
    layer.features = {FEATURE: labels}
    layer.feature_defaults = {FEATURE: label}


def edits(
    layer: Points, before: Labelled, name: str, full: Selection, n_regions: int
) -> tuple[list[Question], str]:
    """What the user has changed in the layer since it showed ``before``, and any warning."""
    if FEATURE not in layer.features:
        raise InputError(f"The layer has lost its feature {FEATURE!r}. Close it, and press Run.")
    table = _in_pixels(layer.data, ExportInfo.of(full).axes)
    places = np.floor(table[list(AXES)].to_numpy() + 0.5).astype(int)
    labels = pd.to_numeric(layer.features[FEATURE], errors="coerce").to_numpy(float)
    is_usable = ((places >= 0) & (places < full.shape)).all(axis=1)
    is_usable &= np.isin(labels, np.arange(1, n_regions + 1))
    usable = zip(places[is_usable].tolist(), labels[is_usable].tolist(), strict=True)
    now = dict.fromkeys(before, 0) | {tuple(place): int(label) for place, label in usable}
    changed = [
        Question(name, place, full.shape, full.shape, label)
        for place, label in now.items()
        if before.get(place) != label
    ]
    warning = ""
    if not is_usable.all():
        warning = (
            f"A point of {layer.name!r} was outside the image or in no region, and is left out."
        )
    return changed, warning


def as_table(layer: Points, name: str, full: Selection, regions: Legend) -> pd.DataFrame:
    """Any Points layer as a table of answers about an image, in its full-resolution pixels.

    The regions are in a feature, or else the layer has the name of the one region of its points.
    """
    features = {str(title).lower(): values for title, values in layer.features.items()}
    title = next((title for title in (FEATURE, *_OTHER_FEATURES) if title in features), None)
    if title is None and layer.name not in [region.name for region in regions]:
        raise InputError(
            f"{layer.name!r} does not say which region its points are in. Give the layer the name "
            f"of a region, or give it a feature called {FEATURE!r}."
        )
    grid = full.label_grid()
    own_grid = Geometry.of(layer)
    n_shared = min(grid.ndim, own_grid.ndim)
    grid = grid.with_last_axes(n_shared)
    world = (own_grid.matrix @ np.column_stack([layer.data, np.ones(len(layer.data))]).T)[:-1]
    ratios = list(map(unit_ratio, own_grid.units[-n_shared:], grid.units))
    world = np.vstack([world[-n_shared:] * np.array(ratios)[:, None], np.ones(world.shape[1])])
    pixels = np.linalg.solve(grid.matrix, world)[:-1].T
    axes = ExportInfo.of(full).axes[-n_shared:]
    table = _in_pixels(pixels, axes)[[axis for axis in AXES if axis.upper() in axes]]
    answers = layer.name if title is None else features[title].to_numpy(object)
    return table.assign(image=name, answer=answers)


def _in_pixels(data: NDArray[np.floating], axes: str) -> pd.DataFrame:
    """Points as columns t, z, y and x. An axis that they lack is 0."""
    columns = dict(zip(axes.lower(), np.transpose(data), strict=True))
    return pd.DataFrame({axis: columns.get(axis, np.zeros(len(data))) for axis in AXES})
