"""What a model remembers of the images it was fitted on, and how a new image may differ."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._core.fit import Fit
from .._core.normalize.reference import Reference
from .._image.calibration import PIXELS, Spacing, conversion
from .._image.patch import Patch
from .._image.sampling import some_pixels
from .._image.source import Source

OTHER_RANGE, OTHER_COLORS = "other value range", "unfamiliar colours"
"""The flags which say that the labels are guesses."""

_OTHER_SIZE = 1.1  # scanners at one magnification differ by less, the next objective by 25 %
# Beyond these, the detail that a model knows is not in the image, or the units are mistaken.
_LEAST_ZOOM, _MOST_ZOOM = 1 / 8, 64
_TAIL = 0.01  # a range is judged without this share at each end, which may be dust or hot pixels
_BEYOND = 0.5  # values this many of the model's ranges outside it are on another scale
_NARROWER = 12.0  # less than 12 bits taken for 16, and more than an empty field loses in contrast
_NARROWER_RETYPED = 3.0  # in another type, a conversion is the likelier cause
_UNFAMILIAR = 0.1  # share of pixels; stray specks stay below this, another stain is far above


@dataclass(frozen=True)
class FittedImage:
    """Describes the first of the images, if there were several."""

    dtype: str
    is_volume: bool
    spacing: Spacing | None
    unit: str | None
    exclude_glass: bool
    offset: tuple[int, ...]
    channels: tuple[str, ...] = ()
    """Their names, if they had any."""
    stored_values: bool = False
    """Whether files were read as they are stored, and not through their lookup tables."""
    downsample: float | None = None
    """Its pyramid level's pixel in those of the full resolution. A model of format 1 has none, and
    is not applied at its own scale."""
    reference: Reference | None = None
    """The colours that other images are brought to, if they are to be."""

    @classmethod
    def of(cls, source: Source) -> FittedImage:
        return cls(
            source.dtype.name,
            source.shape[0] > 1,
            source.spacing,
            source.unit,
            source.exclude_glass,
            source.offset or (),
            channels=source.metadata.channels or (),
            stored_values=True,
            downsample=source.metadata.downsample,
        )

    def zoom(self, other: FittedImage) -> float:
        """The width of its pixels in those of another image; 1 if they are alike, or not known."""
        if self.downsample is None:
            return 1.0
        (ours, unit), (theirs, other_unit) = self._width, other._width
        ratio = ours / theirs * (conversion(unit, other_unit) or math.nan)
        differs = abs(math.log(ratio)) > math.log(_OTHER_SIZE) and ratio >= _LEAST_ZOOM
        return float(f"{ratio:.6g}") if differs and ratio <= _MOST_ZOOM else 1.0

    @property
    def _width(self) -> tuple[float, str | None]:
        return (
            (min(self.spacing[1:]), self.unit) if self.spacing else (self.downsample or 1, PIXELS)
        )

    def pixel_size_differs(self, other: FittedImage) -> bool:
        """Sizes are compared if both are known in related units; otherwise only their ratios."""
        n_axes = 3 if self.is_volume and other.is_volume else 2
        ours, theirs = ((o.spacing or (1.0, 1.0, 1.0))[-n_axes:] for o in (self, other))
        factor = conversion(other.unit, self.unit) if self.spacing and other.spacing else None
        factor = factor or min(ours[-2:]) / min(theirs[-2:])
        ratios = (mine / (size * factor) for mine, size in zip(ours, theirs, strict=True))
        return any(abs(math.log(ratio)) > math.log(_OTHER_SIZE) for ratio in ratios)

    @property
    def pixel_size(self) -> str:
        if self.spacing is None:
            return (
                "not given" if self.downsample in (None, 1) else f"{self.downsample:.4g} {PIXELS}"
            )
        sides = self.spacing if self.is_volume else self.spacing[1:]
        return f"{' x '.join(f'{side:.4g}' for side in sides)} {self.unit or ''}".strip()


def differences(
    fit: Fit, origin: FittedImage, source: Source, patches: Sequence[Patch]
) -> dict[str, str]:
    """Flags and warnings on why a model may not suit ``source``, judged on its ``patches``."""
    notes = {}
    image = FittedImage.of(source)
    if fit.zoom == 1 and origin.pixel_size_differs(image):
        notes["other pixel size"] = (
            f"The image's pixel size ({image.pixel_size}) is not the model's "
            f"({origin.pixel_size}), so detail is judged on another scale. Check the spacing, "
            "resample the image, or fit a new model."
        )
    if origin.exclude_glass and not image.exclude_glass:
        notes["glass kept"] = (
            "The model was fitted without the empty glass, but here glass is not left out, so any "
            "there is counts towards a region."
        )
    found = value_range(patches)
    if ranges_differ(fit.encoder.value_range, found, retyped=image.dtype != origin.dtype):
        notes[OTHER_RANGE] = (
            f"The image's value range ({_span(found, image)}) is not the model's "
            f"({_span(fit.encoder.value_range, origin)}). Bring the values to the model's scale, "
            "or fit a new model."
        )
    if (share := unfamiliar_share(fit, patches)) > _UNFAMILIAR:
        notes[OTHER_COLORS] = (
            f"{share:.0%} of the image has colours that the model has hardly seen, as with another "
            "stain or exposure, and their labels are guesses. Fit on images like this one."
        )
    return notes


def unfamiliar_share(fit: Fit, patches: Sequence[Patch]) -> float:
    """Of the pixels, those whose colours the model has hardly seen."""
    sizes = [patch.n_valid for patch in patches]
    return float(np.average([fit.encoder.unfamiliar(patch) for patch in patches], weights=sizes))


def resampling(origin: FittedImage, source: Source) -> list[str]:
    """Says so if the image is looked at on other pixels than its own."""
    image = FittedImage.of(source)
    if (zoom := origin.zoom(image)) == 1:
        return []
    lost = " Its pixels are coarser, so detail that the model relies on may be missing."
    return [
        f"The image's pixel size ({image.pixel_size}) is not the model's ({origin.pixel_size}), so "
        f"it was resampled to the model's.{lost if zoom < 1 else ''}"
    ]


def disagreements(sources: Sequence[Source], samples: Sequence[Sequence[Patch]]) -> list[str]:
    """Warnings for fitting one model to all of ``sources``."""
    notes = []
    origins = [FittedImage.of(source) for source in sources]
    first = next((origin for origin in origins if origin.spacing), origins[0])
    other = next(
        (
            origin
            for origin in origins
            if first.pixel_size_differs(origin) and first.zoom(origin) == 1
        ),
        None,
    )
    if other is not None:
        notes.append(
            f"The images differ in pixel size ({first.pixel_size} and {other.pixel_size}), so one "
            "model sees their detail on different scales. Resample them, or fit them apart."
        )
    ranges = [(o, value_range(s)) for o, s in zip(origins, samples, strict=True) if s]
    for origin, found in ranges[1:]:
        # Only across types: in one type, an empty field beside a full one is ordinary.
        if origin.dtype != ranges[0][0].dtype and ranges_differ(ranges[0][1], found, retyped=True):
            notes.append(
                f"The images differ in value range ({_span(ranges[0][1], ranges[0][0])} and "
                f"{_span(found, origin)}), so a region may just mean one of them. Bring them to "
                "one scale."
            )
            break
    return notes


def value_range(patches: Sequence[Patch]) -> NDArray[np.float64]:
    """(C, 2): where the values of each channel begin and end."""
    return np.quantile(some_pixels(patches), [_TAIL, 1 - _TAIL], axis=0, method="nearest").T


def ranges_differ(known: NDArray[np.float64], found: NDArray[np.float64], retyped: bool) -> bool:
    span = known[:, 1] - known[:, 0]
    beyond = np.maximum(known[:, 0] - found[:, 0], found[:, 1] - known[:, 1])
    # A narrow range is just a plain field, unless it has shrunk towards the low end.
    shrunk = (_NARROWER_RETYPED if retyped else _NARROWER) * (found[:, 1] - known[:, 0]) < span
    return bool(np.any((beyond > _BEYOND * span) & (span > 0)) or np.all(shrunk[span > 0]))


def _span(ends: NDArray[np.float64], origin: FittedImage) -> str:
    ends = ends + np.array(origin.offset or (0,), np.float64)[:, None]
    return f"{ends.min():.5g} to {ends.max():.5g}, {origin.dtype}"
