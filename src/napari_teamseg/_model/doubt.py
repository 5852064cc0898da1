"""Estimate how far an image's shares may be off, from what can be seen without the truth.

The constants were fitted to the errors of models with strokes; see docs/method.md.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

Place = tuple[int, int, int, int]
"""A pixel, as (frame, z, y, x)."""

FLAG = "uncertain shares"

THRESHOLD = 0.1
"""From this `Doubt.error` on, a result gets the flag and a warning."""

UNSURE = 0.22
"""The error for each share of unsure pixels, on an image without strokes. Most of such an image's
error shows in its shares' departure from the model's instead."""

UNSURE_IF_PAINTED = 0.7
"""The error for each share of unsure pixels, on an image with strokes."""

HALF_BELIEVED = 0.08
"""With this share of unsure pixels, half of that departure counts as error. With none it is all
real: a study is made to find such differences."""

CLOSE_CALL = 0.2
"""The lead of one correction of the exposure over another, at which the other is 1/e as likely."""


@dataclass(frozen=True)
class Doubt:
    """How far a result can be trusted."""

    error: float
    """How far the worst share is likely to be off, from 0 to 1."""
    reason: str
    """The main cause and its remedy, in whole sentences."""
    place: Place | None
    """(frame, z, y, x) where strokes would help most; None if no pixel is unsure."""

    @property
    def is_high(self) -> bool:
        return self.error >= THRESHOLD

    @property
    def warning(self) -> str:
        return f"The shares may be off by about {_percentage_points(self.error)}. {self.reason}"


@dataclass(frozen=True)
class ErrorSigns:
    """What an image shows of its errors. Shares are from 0 to 1."""

    unsure: float
    """The mean of (1 - confidence) over the pixels."""
    unfamiliar: float
    """The share of pixels with colours that the model has hardly seen."""
    departure: float
    """The largest difference between a region's share here and in the painted images; 0 for a
    painted image, and for a model without strokes, where it says nothing of the error."""
    swing: float
    """How far a share moves under the correction of the exposure that came second."""
    lead: float
    """How far the best correction of the exposure is ahead of the second: `Match.lead`."""
    region: str
    """The name of the region whose share departs most."""
    painted: bool
    """Whether this image has strokes, or the model was learned from its own."""


def estimate(signs: ErrorSigns, place: Place | None) -> Doubt:
    """Estimate the error of an image's worst share, and name its main cause."""
    unsure = signs.unsure + (1 - signs.unsure) * signs.unfamiliar / 2
    by_unsure = (UNSURE_IF_PAINTED if signs.painted else UNSURE) * unsure
    by_departure = signs.departure * unsure / (unsure + HALF_BELIEVED)
    by_exposure = signs.swing * math.exp(-signs.lead / CLOSE_CALL)
    error = min(max(by_unsure + by_departure, by_exposure), 1.0)

    if error < THRESHOLD / 2:
        reason = "Nothing points to a large error. Only a check can rule one out."
        return Doubt(error, reason, place)

    if by_exposure >= error:
        cause = (
            "It is unclear whether the image differs in its exposure or in what it shows, and "
            f"that choice moves a share by {_percentage_points(signs.swing)}."
        )
    elif by_departure > by_unsure:
        cause = (
            f"The share of {signs.region} is {_percentage_points(signs.departure)} from that in "
            "the fitted images, and the labels are too unsure to tell whether that is real."
        )
    else:
        cause = f"About {unsure:.0%} of the pixels could as well belong to another region."
    if signs.painted:
        remedy = "Paint more strokes where the confidence is low"
    else:
        remedy = "Paint strokes on this image and fit again"
    return Doubt(error, f"{cause} {remedy}, or check the shares at sample points.", place)


def _percentage_points(share: float) -> str:
    return f"{100 * share:.0f} percentage points"
