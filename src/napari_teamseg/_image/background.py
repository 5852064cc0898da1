"""Find what a slide's empty glass looks like, in bright-field and in dark-field.

Glass is an even plateau at one end of the brightness range: the bright end where the specimen
absorbs, the dark end where it glows. If neither end holds one, there is taken to be no glass:
leaving out tissue would be the worse mistake.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import ConvexHull

from .._base.boxes import Shape
from .._base.progress import SILENT, Progress
from .blocks import RIM, Blocks, measure_blocks
from .glass import Glass, Plateau
from .patch import Patch
from .plateaus import (
    BLACK,
    NEUTRAL,
    SHADE_SHARE,
    SHADE_STEP,
    Found,
    find_plateau,
    is_tinted,
    noise_reach,
)

_LAMP = 0.6  # weakest over strongest of R, G and B, for the yellowest lamp
_FIELD = 0.8  # an eyepiece's field spans at least this much of the picture, one way

_GREY_RIM = (
    "The image has both an even black and an even white, and {} taken for empty. Look at what was "
    "left out, and use a mask if that is wrong."
)


def find_glass(
    patches: Sequence[Patch], frame: Shape, progress: Progress = SILENT
) -> tuple[Glass | None, tuple[str, ...]]:
    """The glass in these patches of frames of shape ``frame``, if any, and doubts about it."""
    parts = []
    for index, patch in enumerate(patches):
        for z in range(patch.shape[0]):
            parts.append(measure_blocks(patch, z, frame))
            progress(0.5 * (index + z / patch.shape[0]) / len(patches))
    if not any(len(part.y) for part in parts):
        return None, ()
    blocks = Blocks(*map(np.concatenate, zip(*parts, strict=True)))
    white = 255 if patches[0].values.dtype == np.uint8 else 0  # only 8 bits imply one

    level, noise = np.median(blocks.level, axis=0), np.median(blocks.noise, axis=0)
    if np.all(np.ptp(blocks.level, axis=0) <= 2.5 * noise):  # a featureless field
        stained = level.max() > BLACK * white and is_tinted(level, NEUTRAL)
        if white and (stained or noise.max() > SHADE_STEP * white):
            return None, ()
        side, margin = 1 if level.max() > white / 2 > 0 else -1, noise_reach(noise, 0.001)
        plateau = Plateau(side, np.eye(6, 1) * level, np.array([level, level]), margin, margin)
        return Glass(plateau, frame, 1.0), ()

    dark = find_plateau(blocks, -1, progress.span(0.5, 0.7))
    lit = blocks if dark is None else blocks.only(~dark.members)
    bright = find_plateau(lit, 1, progress.span(0.7, 1))
    doubt: tuple[str, ...] = ()
    if dark is not None and bright is not None and _are_black_and_white(dark, bright, white):
        grey, padded = len(level) != 3, not np.median(blocks.noise[dark.members])
        enough = bright.members.mean() >= SHADE_SHARE
        if (enough or not grey) and ((enough and not grey) or _is_field(blocks, dark, padded)):
            share = float(dark.members.mean() + bright.members.sum() / len(blocks.y))
            doubt = (_GREY_RIM.format("both were"),) * (grey and not padded)
            return Glass(bright.plateau, frame, share, dark.plateau), doubt + bright.doubts
        doubt = (_GREY_RIM.format("only one was"),) * bool(enough and white)
    best = max(filter(None, (bright, dark)), key=lambda found: found.score, default=None)
    if best is None:
        return None, doubt
    return Glass(
        best.plateau, frame, float(best.members.sum() / len(blocks.y))
    ), doubt + best.doubts


def _are_black_and_white(dark: Found, bright: Found, white: int) -> bool:
    black, light = dark.plateau.bounds[1], bright.plateau.bounds[1]
    return bool(
        np.all(np.abs(black) <= BLACK * light)
        and light.max() > white / 2
        and not is_tinted(light, _LAMP)
    )


def _is_field(blocks: Blocks, dark: Found, padded: bool) -> bool:
    """Whether what is lit is one convex field, as through an eyepiece or within padding."""
    places = np.column_stack([blocks.y, blocks.x])
    lit = places[~dark.members]
    hull = ConvexHull(np.vstack([lit, lit[:1] + 1e-6 * np.eye(2)]))
    inside = np.all(places @ hull.equations[:, :2].T + hull.equations[:, 2] < 0, axis=1)
    spans = np.ptp(lit, axis=0)
    is_box = padded and hull.volume > (1 - RIM) * spans.prod()
    return bool(dark.members[inside].mean() < RIM and (spans.max() > _FIELD or is_box))
