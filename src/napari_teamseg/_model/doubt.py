"""Estimate how far an image's shares may be off, from what can be seen without the truth.

The constants were fitted to the errors of models with strokes; see docs/method.md.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

Place = tuple[int, int, int, int]

FLAG = "uncertain shares"

THRESHOLD = 0.1
"""From this `Doubt.error` on, a result gets the flag and a warning."""

UNSURE, UNSURE_IF_PAINTED = 0.22, 0.7
"""The error for each share of unsure pixels. On an unpainted image, most of the error shows in its
shares' departure from the model's instead."""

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
        return f"The shares may be off by about {_points(self.error)}. {self.reason}"


@dataclass(frozen=True)
class Signs:
    """What an image shows of its errors. Shares are from 0 to 1."""

    unsure: float
    """The mean of one less the confidence."""
    unfamiliar: float
    """Pixels with colours that the model has hardly seen."""
    departure: float
    """The largest difference between a region's share here and in the painted images; 0 for a
    painted image, and for a model without strokes, where it says nothing of the error."""
    swing: float
    """How far a share moves under the correction of the exposure that came second."""
    lead: float
    """That of the correction which came first: `Match.lead`."""
    region: str
    """The name of the one that departs most."""
    painted: bool
    """Whether this image has strokes, or the model was learned from its own."""


def estimate(signs: Signs, place: Place | None) -> Doubt:
    unsure = signs.unsure + (1 - signs.unsure) * signs.unfamiliar / 2
    by_unsure = (UNSURE_IF_PAINTED if signs.painted else UNSURE) * unsure
    by_departure = signs.departure * unsure / (unsure + HALF_BELIEVED)
    by_exposure = signs.swing * math.exp(-signs.lead / CLOSE_CALL)
    error = min(max(by_unsure + by_departure, by_exposure), 1.0)

    remedy = (
        "Paint more strokes where the confidence is low"
        if signs.painted
        else ("Paint strokes on this image and fit again")
    )
    if error < THRESHOLD / 2:
        return Doubt(
            error, "Nothing points to a large error. Only a check can rule one out.", place
        )
    if by_exposure >= error:
        cause = (
            "It is unclear whether the image differs in its exposure or in what it shows, and "
            f"that choice moves a share by {_points(signs.swing)}."
        )
    elif by_departure > by_unsure:
        cause = (
            f"The share of {signs.region} is {_points(signs.departure)} from that in the fitted "
            "images, and the labels are too unsure to tell whether that is real."
        )
    else:
        cause = f"About {unsure:.0%} of the pixels could as well belong to another region."
    return Doubt(error, f"{cause} {remedy}, or check the shares by points.", place)


def _points(share: float) -> str:
    return f"{100 * share:.0f} points"
