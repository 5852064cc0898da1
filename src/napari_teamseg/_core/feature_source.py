"""What the code that divides an image into pieces and tiles must know of a kind of feature."""

from __future__ import annotations

from typing import Protocol

from .._base.boxes import Shape, Steps


class FeatureSource(Protocol):
    """`FeaturePyramid` is one, and a network's `Tokens` are another."""

    def reach(self, steps: Steps) -> Shape:
        """How far along each axis a pixel's features look."""

    def grid(self, steps: Steps) -> Shape:
        """A piece must start at multiples of this to get the features of the whole image."""

    def bytes_per_pixel(self) -> float:
        """The memory that describing a piece takes."""
