"""Refuse a job that cannot give an answer, before the work begins."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._base.errors import InputError
from .._base.words import plural
from .._core.options import Options
from .._image.source import Source


def check_radius(options: Options, sources: Sequence[Source]) -> None:
    def room(source: Source) -> float:
        sides = zip(source.shape[1:], source.steps[1:], strict=True)
        return min(((size - 1) * step for size, step in sides if size > 1), default=0)

    largest = max(sources, key=room, default=None)
    if largest and options.radius != "auto" and options.radius > room(largest):
        raise InputError(
            f"A radius of {options.radius} pixels is larger than the image allows "
            f'({largest.shape[1]} x {largest.shape[2]} pixels). Choose a smaller radius, or "auto".'
        )


def check_alike(sources: Sequence[Source]) -> None:
    if not sources:
        raise InputError("There is no image to fit. Give an image, or a list of them.")
    for index, source in enumerate(sources):
        if source.n_channels != sources[0].n_channels:
            raise InputError(
                f"One model needs the same channels in every image, but image 1 has "
                f"{_channels(sources[0].n_channels)} and image {index + 1} has "
                f"{_channels(source.n_channels)}. Fit them apart."
            )


def check_channels(source: Source, fitted: int, names: Sequence[str]) -> None:
    if source.n_channels != fitted:
        alpha = " (and one taken as opacity)" if source.alpha else ""
        raise InputError(
            f"The model was fitted on {_channels(fitted, names)}, but with the axes {source.axes} "
            f"this image has {_channels(source.n_channels, source.metadata.channels)}{alpha}. "
            "Check the axes, or fit a model on images like this one."
        )


def nothing_to_analyse(source: Source) -> InputError:
    causes = [
        cause
        for cause, applies in (
            ("outside the mask", source.mask is not None or np.ma.isMaskedArray(source.image)),
            ("NaN or infinite", source.dtype.kind == "f"),
            ("transparent", source.alpha),
            ("empty glass", source.glass is not None),
        )
        if applies
    ]
    remedy = "Check the image and what is left out of it."
    if source.alpha:
        remedy += " If its last channel is not opacity, move the channel axis first."
    return InputError(
        f"Nothing is left to analyse: every pixel is {' or '.join(causes) or 'masked'}. {remedy}"
    )


def _channels(count: int, names: Sequence[str] | None = None) -> str:
    return plural(count, "channel") + (f" ({', '.join(names)})" if names else "")
