"""ImageJ's ROIs, as outlines that hold the pixels which ImageJ measures."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
from scipy.interpolate import BPoly, CubicSpline

from ..._image.rois import TINY, Floats, Outline, ellipse
from ..._image.source import Source

if TYPE_CHECKING:
    from roifile import ImagejRoi

SIGNATURE = b"Iout"

# ImageJ gives a pixel whose centre is on a polygon's edge to the left or upper side of that edge,
# and `fill` to the other. Moving the polygon by this much in x and y makes the two agree.
_TIE = (1000 * TINY, 2 * TINY)
# The steps of a composite's path, as Java numbers them, and how many points follow each.
_MOVE = 0
_CLOSE = 4
_POINTS_PER_STEP = {_MOVE: 1, 1: 1, 2: 2, 3: 3, _CLOSE: 0}
_CURVE_POINTS = 64  # within a tenth of a pixel of a quarter circle 2,000 pixels across
_SPLINE_POINTS = (100, 2**16)  # the fewest and the most; in between, one for every two pixels
_WRAPPED = 2**16 - 5000  # from here on, ImageJ reads its own 16-bit coordinates as negative
# The ROI Manager names an ROI by its slice, row and column, and old versions kept no other record.
_NUMBERED = re.compile(r"(\d{4,6})-\d{4,6}-\d{4,6}(-\d+)?")


def from_imagej(content: bytes, name: str, source: Source) -> tuple[list[Outline], list[str]]:
    """The outline in (x, y), and warnings. ``name`` serves if the ROI has none of its own."""
    from roifile import ImagejRoi

    roi = ImagejRoi.frombytes(content)
    name = roi.name or name
    rings = _rings(roi)
    z, t, notes = _position(roi, name, source)
    sides = np.multiply(source.shape[:0:-1], source.metadata.downsample)
    if rings and np.any((np.vstack(rings).max(axis=0) < 0) & (sides > _WRAPPED)):
        notes.append(
            f"ImageJ cannot save a position between {_WRAPPED:,} and 65,535 pixels, and an ROI "
            "there comes back outside the image. Draw it in QuPath or in the viewer."
        )
    return [Outline(name, rings, z - 1 if z > 0 else None, t - 1 if t > 0 else None)], notes


def _position(roi: ImagejRoi, name: str, source: Source) -> tuple[int, int, list[str]]:
    """The slice and the frame, counted from 1 with 0 for all, and a warning if they are in doubt.

    An ROI from a hyperstack has both. One from a plain stack has a single number, whether the
    pictures of that stack were channels, depths or time points.
    """
    if roi.c_position or roi.z_position or roi.t_position:
        frame = 0 if source.metadata.scenes else roi.t_position
        return roi.z_position, frame, []
    numbered = _NUMBERED.fullmatch(name)
    number = roi.position or (int(numbered[1]) if numbered else 0)
    is_rgb = source.metadata.rgb or (source.axes.endswith("C") and source.n_channels == 3)
    has_depth = source.shape[0] > 1
    has_time = source.n_frames > 1 and not source.metadata.scenes
    if not (has_depth or has_time):
        if number <= source.n_channels:
            return 0, 0, []
        return number, 0, []
    has_channels = source.n_channels > 1 and not is_rgb
    notes = []
    if number > 0 and sum((has_depth, has_time, has_channels)) > 1:
        notes.append(
            "Its ROIs were drawn on a plain stack, and their position was taken for the "
            f"{'plane' if has_depth else 'frame'}. If that is wrong, add them to the ROI Manager "
            "again on the hyperstack."
        )
    if has_depth:
        return number, 0, notes
    return 0, number, notes


def _rings(roi: ImagejRoi) -> list[Floats]:
    """The closed rings of an ROI. A line or points have none."""
    from roifile import ROI_OPTIONS, ROI_TYPE

    if roi.multi_coordinates is not None:
        return _composite(roi.multi_coordinates.astype(float))
    if roi.roitype in (ROI_TYPE.POLYGON, ROI_TYPE.FREEHAND, ROI_TYPE.TRACED):
        corners = np.array(roi.coordinates(), float)
        if len(corners) < 3:
            return []
        if roi.options & ROI_OPTIONS.SPLINE_FIT:
            return [_spline(corners) + _TIE]
        return [corners + _TIE]
    if roi.roitype not in (ROI_TYPE.RECT, ROI_TYPE.OVAL):
        return []
    start, size = np.array([(roi.left, roi.top), (roi.right - roi.left, roi.bottom - roi.top)])
    if roi.subpixelrect:  # ImageJ draws it where it lies, but measures whole pixels
        start = np.trunc([roi.xd, roi.yd])
        size = np.ceil([roi.widthd, roi.heightd])
    box = start + size * np.array([(0.0, 0.0), (1, 0), (1, 1), (0, 1)])
    if roi.roitype == ROI_TYPE.OVAL:
        return [ellipse(box)]
    return [_rounded(box, roi.rounded_rect_arc_size)]


def _rounded(corners: Floats, diameter: int) -> Floats:
    """A rectangle with a quarter of an ellipse at each corner."""
    if diameter <= 0:
        return corners
    half = (corners[2] - corners[0]) / 2
    radii = np.minimum(diameter / 2, half)
    circle = ellipse(np.array([(-1.0, -1.0), (1, -1), (1, 1), (-1, 1)]))
    return np.asarray(corners.mean(axis=0) + circle * radii + np.copysign(half - radii, circle))


def _spline(handles: Floats) -> Floats:
    """Points on the closed cubic spline through the handles.

    Its knots are spaced by the square root of the distance between the handles.
    """
    closed = np.vstack([handles, handles[:1]])
    distances = np.linalg.norm(np.diff(closed, axis=0), axis=1)
    knots = np.cumsum([0, *np.maximum(np.sqrt(distances), 0.001)])
    count = int(np.clip(distances.sum() / 2, *_SPLINE_POINTS))
    spline = CubicSpline(knots, closed, bc_type="periodic")
    return np.asarray(spline(np.linspace(0, knots[-1], count)[:-1]))


def _composite(path: Floats) -> list[Floats]:
    """The rings of a path of moves, lines, and quadratic and cubic Bézier curves."""
    rings: list[list[Floats]] = []
    position = 0
    while position < len(path):
        step = int(path[position])
        if step not in _POINTS_PER_STEP or (step != _MOVE and not rings):
            raise ValueError("a composite's path is damaged")
        end = position + 1 + 2 * _POINTS_PER_STEP[step]
        points = path[position + 1 : end].reshape(_POINTS_PER_STEP[step], 2)
        position = end
        if step == _MOVE:
            rings.append([points])
        elif step == _CLOSE:  # after closing, the path goes on from the ring's start
            rings.append([rings[-1][0]])
        elif len(points) == 1:
            rings[-1].append(points)
        else:
            curve = BPoly(np.vstack([rings[-1][-1][-1], points])[:, None], [0, 1])
            rings[-1].append(curve(np.linspace(0, 1, _CURVE_POINTS + 1)[1:]))
    return [np.vstack(ring) for ring in rings if len(ring) > 1]
