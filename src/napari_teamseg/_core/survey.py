"""Work out, from a bounded sample, the facts that every box of an image must agree on."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from . import shading
from .arrays import read_box
from .plateau import find_glass
from .progress import Progress
from .sample import Window, draw_windows, some_pixels
from .values import may_need_offset, offset_for

if TYPE_CHECKING:
    from .source import Source

_GLANCE = 2**18  # pixels: plenty for a median or a share
# Real opacity is 0 or 255 but for soft edges; a measurement is seldom either.
_MOST_TRANSLUCENT = 0.25
# Above this share of glass, a sample holds too little specimen to tell how the two differ.
_NEARLY_ALL_GLASS = 0.97
_LIGHT_PLANES = 3  # the light is the same in all planes and frames, so a few show it


def survey(source: Source, progress: Progress) -> Source:
    """``source`` with its offset, its glass, its light and its notes filled in."""
    if source.offset is None:
        source = replace(source, offset=_offset(source, progress.span(0, 0.1)))
    if source.alpha and source.dtype == np.uint8 and source.axes.endswith("C"):
        source = replace(source, notes=source.notes + _alpha_notes(source, progress.span(0.1, 0.2)))
    if source.exclude_glass:
        source = _with_glass(source, progress.span(0.2, 0.8))
    source = replace(source, shading=_shading(source, progress.span(0.8, 1)))
    progress(1)
    return source


def _offset(source: Source, progress: Progress) -> tuple[int, ...]:
    if not may_need_offset(source.dtype):
        return ()
    windows = draw_windows(replace(source, exclude_glass=False), _GLANCE, progress=progress)
    return offset_for(some_pixels([window.patch for window in windows])) if windows else ()


def _alpha_notes(source: Source, progress: Progress) -> tuple[str, ...]:
    plain = replace(source, exclude_glass=False, alpha=False, offset=(), mask=None)
    windows = draw_windows(plain, _GLANCE, progress=progress)
    alpha = [read_box(source.image, source.axes, w.frame, w.box)[..., -1] for w in windows]
    partly = sum(np.count_nonzero((part > 0) & (part < 255)) for part in alpha)
    opaque = sum(np.count_nonzero(part == 255) for part in alpha)
    even = len({int(end) for part in alpha for end in (part.min(), part.max())} - {0}) <= 1
    if even or partly <= _MOST_TRANSLUCENT * (partly + opaque):
        return ()
    return (
        "The last channel was taken as opacity (alpha): it was not analysed, and pixels where it "
        "is 0 were left out. It looks like a measurement. If it is one, move the channel axis "
        'first (axes="CYX").',
    )


def _with_glass(source: Source, progress: Progress) -> Source:
    # The mask is ignored, so that every region of interest on a slide has the same glass.
    slide = replace(source, exclude_glass=False, mask=None)
    windows = draw_windows(slide, progress=progress.span(0, 0.4))
    glass = find_glass([window.patch for window in windows], source.shape, progress.span(0.4, 0.5))
    if glass is not None and glass.share > _NEARLY_ALL_GLASS and _is_partial(windows, source):
        found = draw_windows(replace(slide, glass=glass), progress=progress.span(0.5, 0.9))
        patches = [w.patch for w in windows] + [slide.read(w.frame, w.box) for w in found]
        glass = find_glass(patches, source.shape, progress.span(0.9, 1))
    if glass is None:
        note = (
            "No empty glass was found, so none was left out. If there is some, leave it out "
            "with a mask."
        )
        return replace(source, notes=(*source.notes, note))
    return replace(source, glass=glass)


def _is_partial(windows: list[Window], source: Source) -> bool:
    return sum(window.n_pixels for window in windows) < source.n_pixels


def _shading(source: Source, progress: Progress) -> shading.Shading | None:
    depth, height, width = source.shape
    if min(height, width) < shading.SMALLEST_SIDE or height * width > shading.LARGEST_FIELD:
        return None
    # Empty glass shows the light best, so it stays in.
    lit = replace(source, exclude_glass=False, glass=None, shading=None, hints=None)
    total = source.n_frames * depth
    count = min(total, _LIGHT_PLANES)
    columns = shading.block_places(width).ravel()
    planes = []
    for index in range(count):
        frame, z = divmod((2 * index + 1) * total // (2 * count), depth)
        bands = []
        for rows in shading.block_places(height).tolist():
            band = lit.read(frame, (slice(z, z + 1), slice(rows[0], rows[-1] + 1), slice(0, width)))
            bands.append(band.values[0][:, columns].astype(np.float64))
            if band.valid is not None:
                bands[-1][~band.valid[0][:, columns]] = np.nan
            progress.part(index, count)(len(bands) / shading.BLOCKS)
        planes.append(np.concatenate(bands))
    return shading.find_shading(planes, (height, width))
