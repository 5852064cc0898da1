"""Where the pixels of a layer lie in napari's world, and how large they are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.utils.transforms import CompositeAffine
from numpy.typing import ArrayLike, NDArray

from ...._image.calibration import TIMES, TimeStep, level_factor, ratio, symbol, time_step

if TYPE_CHECKING:
    from napari.layers import Layer

Floats = NDArray[np.float64]

_DIGITS = 12
"""Digits of a pixel size that are kept; the rest is rounding left by a rotation."""


@dataclass(frozen=True, eq=False)
class Geometry:
    """A layer's transforms: world = affine(rotate @ shear @ scale * index + translate)."""

    scale: Floats
    translate: Floats
    rotate: Floats
    shear: Floats
    affine: Floats
    units: tuple[Any, ...]
    axis_labels: tuple[str, ...]

    @classmethod
    def of(cls, layer: Layer) -> Geometry:
        names = ("scale", "translate", "rotate", "shear", "units", "axis_labels")
        state = {name: getattr(layer, name) for name in names}
        return cls.from_state({**state, "affine": layer.affine.affine_matrix})

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Geometry:
        """Make a geometry from a layer's attributes, as napari hands them to a writer."""
        ndim = len(state["scale"])
        shear = np.array(state["shear"], dtype=float)
        if shear.ndim == 1:
            upper_triangle = shear
            shear = np.eye(ndim)
            shear[np.triu_indices(ndim, k=1)] = upper_triangle
        return cls(
            scale=np.array(state["scale"], dtype=float),
            translate=np.array(state["translate"], dtype=float),
            rotate=np.array(state["rotate"], dtype=float),
            shear=shear,
            affine=np.array(state["affine"], dtype=float),
            units=tuple(state["units"]),
            axis_labels=tuple(state["axis_labels"]),
        )

    @property
    def ndim(self) -> int:
        return len(self.scale)

    @property
    def matrix(self) -> Floats:
        """The whole transform from indices to the world, in homogeneous coordinates."""
        return np.asarray(self.affine @ self._physical())

    def placement(self) -> dict[str, Any]:
        """The keyword arguments that put a new layer on this grid."""
        upper = not np.tril(self.shear, k=-1).any()
        return {
            "scale": self.scale.copy(),
            "translate": self.translate.copy(),
            "rotate": self.rotate.copy(),
            "shear": self.shear[np.triu_indices(self.ndim, k=1)] if upper else self.shear.copy(),
            "affine": self.affine.copy(),
            "units": self.units,
            "axis_labels": self.axis_labels,
        }

    def place(self, layer: Layer) -> None:
        """Put a layer on this grid."""
        if not self.equals(Geometry.of(layer)):
            for attribute, value in self.placement().items():
                setattr(layer, attribute, value)

    def equals(self, other: Geometry) -> bool:
        """Whether both put every pixel in the same place."""
        return self.units == other.units and np.allclose(self.matrix, other.matrix, atol=0)

    def with_last_axes(self, ndim: int) -> Geometry:
        """Drop the first axes until at most ``ndim`` are left."""
        grid = self
        while grid.ndim > ndim:
            grid = grid.without_first_axis()
        return grid

    def shifted(self, start: ArrayLike) -> Geometry:
        """The grid of a crop whose first pixel is this grid's pixel ``start``."""
        moved = self._physical()[:-1, :-1] @ np.asarray(start, dtype=float)
        return replace(self, translate=self.translate + moved)

    def coarsened(self, factors: ArrayLike) -> Geometry:
        """The grid whose pixels each cover ``factors`` of these, from the same outer corner."""
        factors = np.asarray(factors, dtype=float)
        return replace(self.shifted((factors - 1) / 2), scale=self.scale * factors)

    def without_first_axis(self) -> Geometry:
        rest = Geometry(
            self.scale[1:],
            self.translate[1:],
            self.rotate[1:, 1:],
            self.shear[1:, 1:],
            self.affine[1:, 1:],
            self.units[1:],
            self.axis_labels[1:],
        )
        exact = self.matrix[1:, 1:]
        if np.allclose(rest.matrix, exact, rtol=1e-9, atol=0):
            return rest
        # The transforms mix the first axis with the others, so only their product can be cut.
        return replace(
            rest,
            scale=np.ones(rest.ndim),
            translate=np.zeros(rest.ndim),
            rotate=np.eye(rest.ndim),
            shear=np.eye(rest.ndim),
            affine=exact,
        )

    def calibration(self, axes: Sequence[int]) -> tuple[tuple[float, ...], str | None]:
        """Pixel size along the spatial ``axes`` and its unit, None if that is not a length.

        The product of the sizes is a pixel's true area or volume, also under rotation and shear.
        """
        unit = self.units[axes[-1]]
        ratios = np.array([unit_ratio(axis_unit, unit) for axis_unit in self.units])
        edges = (ratios[:, None] * self.matrix[:-1, :-1])[:, list(axes)]
        sizes = np.abs(np.diag(np.linalg.qr(edges)[1]))
        spacing = tuple(float(f"{size:.{_DIGITS}g}") for size in sizes)
        return spacing, unit_name(unit) if self.is_length(axes[-1]) else None

    def time_step(self, axes: str) -> TimeStep | None:
        """The time from one frame to the next, if T is among these letters and is scaled."""
        axis = axes.find("T")
        if axis < 0:
            return None
        return time_step(abs(self.matrix[axis, axis]), symbol(str(self.units[axis]), TIMES))

    def is_length(self, axis: int) -> bool:
        return bool(self.units[axis].dimensionality == {"[length]": 1})

    def _physical(self) -> Floats:
        transform = CompositeAffine(
            self.scale, self.translate, rotate=self.rotate, shear=self.shear, ndim=self.ndim
        )
        return np.asarray(transform.affine_matrix)


def level_factors(finest: Sequence[int], level: Sequence[int]) -> Floats:
    """Full-resolution pixels in one of a level's, along each axis, from the two shapes."""
    return np.array([level_factor(*lengths) for lengths in zip(finest, level, strict=True)])


def unit_ratio(unit: Any, other: Any) -> float:
    """How many ``other`` make one ``unit``; 1 if they cannot be compared, as napari draws them."""
    return ratio(unit, other) or 1.0


def unit_name(unit: Any) -> str:
    """The symbol of a pint unit."""
    return symbol(str(unit)) or f"{unit:~}"
