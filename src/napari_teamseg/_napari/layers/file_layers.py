"""Image files as lazy, multiscale, calibrated layers, one for each channel."""

from __future__ import annotations

import uuid
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import cycle, groupby
from typing import Any

import dask.array as da
import numpy as np
from napari.utils import Colormap

from ..._base.errors import InputError, TeamsegWarning
from ..._image.calibration import TimeStep, long_name, symbol
from ..._io.contents import Color
from ..._io.read import ImageFile, read_image
from ..._io.sources import are_alike, as_frames
from ..._study.paths import Input
from ..wording import in_dock
from .from_file import FROM_FILE, FromFile, opacity_of

LayerData = tuple[Any, dict[str, Any], str]

MOST_SCENES = 8
"""More scenes of one file than this go on a slider, if they are alike: a plate has hundreds."""

MOST_SHOWN = 6
"""Further channels start hidden, since more colours only add up to white."""

_CHUNK = 1024  # about a screenful; smaller chunks would make a slide's task graph slow
COLORMAPS = ("green", "magenta", "cyan", "yellow", "red", "blue")


def image_layers(images: Sequence[Input], *, stack: bool = False) -> list[LayerData]:
    """The layers of these scenes and files. One that cannot be read does not stop the others."""
    opened, failures = [], []
    for image in images:
        try:
            opened.append((image, read_image(image.path, guess=True)))
        except InputError as error:
            failures.append(error)
    if failures and not opened:
        raise failures[0]
    for failure in failures:
        warnings.warn(in_dock(failure.message), TeamsegWarning, stacklevel=2)

    layers: list[LayerData] = []
    for _, group in groupby(opened, key=lambda pair: stack or pair[0].file or pair[0].path):
        inputs, files = zip(*group, strict=True)
        if (stack or len(files) > MOST_SCENES) and are_alike(files):
            name = (inputs[0].file or inputs[0].path).name
            layers += _layers(name, files, [each.name for each in inputs], shown=not layers)
        else:
            for image, file in zip(inputs, files, strict=True):
                layers += _layers(image.stem, [file], [], shown=not layers)
    return layers


def lazy(array: Any, axes: str) -> da.Array:
    """With Dask, napari reads only the planes and tiles in view, and keeps them for a while."""
    chunks = [
        (side * -(-_CHUNK // side) if side <= 4 * _CHUNK else 2 * _CHUNK) if axis in "YX" else side
        for axis, side in zip(axes, array.chunks, strict=True)
    ]
    name, empty = f"teamseg-{uuid.uuid4().hex}", np.empty((0,) * len(axes), array.dtype)
    return da.from_array(array, tuple(chunks), name=name, fancy=False, meta=empty)  # type: ignore[no-any-return,no-untyped-call]


def geometry(
    axes: str,
    sizes: Mapping[str, float],
    unit: str | None,
    origin: Sequence[float],
    time_step: TimeStep | None,
) -> dict[str, Any]:
    """A layer's keyword arguments for these axes. ``origin`` is along Z, Y and X."""
    (interval, clock), length = time_step or (1.0, None), symbol(unit)
    units = [clock if axis == "T" else length if axis in sizes else None for axis in axes]
    return {
        "axis_labels": tuple(axes.lower()),
        "scale": [interval if axis == "T" else sizes.get(axis, 1.0) for axis in axes],
        "translate": [dict(zip("ZYX", origin, strict=True)).get(axis, 0.0) for axis in axes],
        "units": tuple(long_name(known) if known else "pixel" for known in units),
    }


def sizes_of(file: ImageFile) -> dict[str, float]:
    spatial = [axis for axis in file.axes if axis in "ZYX"]
    return dict(zip(spatial, file.spacing or (), strict=False))


def _layers(
    name: str, files: Sequence[ImageFile], scenes: list[str], shown: bool
) -> list[LayerData]:
    file = files[0]
    _, axes, metadata = as_frames(files, scenes)
    levels = []
    for level in range(len(file.shapes)):
        parts = [read_image(f.path, level=level, guess=True) if level else f for f in files]
        levels.append(lazy(as_frames(parts, scenes)[0], axes))

    alpha, notes = opacity_of(file, metadata.notes)
    origin = FromFile(uuid.uuid4().hex, 0, replace(metadata, notes=notes), file.path, file.guessed)
    split = "C" in axes and "C" not in file.guessed
    kept = axes.replace("C", "") if split else axes
    common = geometry(kept, sizes_of(file), file.unit, metadata.origin, metadata.time_step)
    # An axis that the file does not declare stays unnamed, so that the dock asks about it.
    labels = enumerate(common["axis_labels"], start=-len(kept))
    common["axis_labels"] = tuple(str(i) if a.upper() in file.guessed else a for i, a in labels)
    common |= {"multiscale": len(levels) > 1, "rgb": False, "visible": shown}
    # napari would keep every flat image that was ever opened, up to a quarter of the memory.
    common["cache"] = len(levels) > 1 or len(kept) > 2

    def layer(data: list[Any], about: FromFile, **more: Any) -> LayerData:
        about = replace(about, shape=data[0].shape, array_name=data[0].name)
        state = {**common, "name": name, "metadata": {FROM_FILE: about}, **more}
        if "rgb" not in more and data[0].ndim > 2 and data[0].dtype != np.uint8:
            state["contrast_limits"] = _limits(data[-1])
        return data if len(data) > 1 else data[0], state, "image"

    if not split:
        return [layer(levels, origin)]
    levels = [da.moveaxis(level, axes.index("C"), -1) for level in levels]
    count = file.size("C") - alpha
    if file.display.rgb and count == 3:
        return [layer(levels, replace(origin, alpha=alpha), rgb=True)]

    opacity = [level[..., -1] for level in levels] if alpha else None
    layers = []
    for index, colormap in enumerate(_colormaps(file.display.colors, count)):
        own = file.channels[index : index + 1]
        about = replace(origin.metadata, channels=own)
        layers.append(
            layer(
                [level[..., index] for level in levels],
                replace(origin, channel=index, metadata=about, opacity=opacity),
                name=f"{name} {own[0] if own else f'channel {index + 1}'}" if count > 1 else name,
                colormap=colormap,
                blending="additive" if index else "translucent_no_depth",
                visible=shown and index < MOST_SHOWN,
            )
        )
    return layers


def _limits(stack: Any) -> tuple[float, float] | None:
    """From the middle of a stack. napari would go by its first plane, which is often dark."""
    *outer, height, width = (length // 2 for length in stack.shape)
    window = (slice(max(middle - _CHUNK, 0), middle + _CHUNK) for middle in (height, width))
    values = np.asarray(stack[(*outer, *window)], float)
    values = values[np.isfinite(values)]
    return (values.min(), values.max()) if values.size and np.ptp(values) else None


def _colormaps(colors: Sequence[Color | None], count: int) -> list[Any]:
    """The file's colours if they tell the channels apart."""
    if count == 1:
        return ["gray"]
    usable = {color for color in colors if color and any(color)}
    if len(colors) != count or len(usable) < min(count, MOST_SHOWN) or None in colors:
        return [name for name, _ in zip(cycle(COLORMAPS), range(count), strict=False)]
    ends = [(np.array(color) / 255, bytes(color or ()).hex()) for color in colors]
    return [Colormap([np.zeros(3), end], name=f"#{code}") for end, code in ends]
