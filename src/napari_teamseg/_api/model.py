"""A fitted definition of the regions, to apply to any number of images."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from .._core.colors import display_colors, distinct_colors
from .._core.fit import Fit
from .._core.options import Options, whole_number
from .._core.source import Source
from . import model_file
from .origin import Origin
from .reporting import Callback, as_progress, warn

if TYPE_CHECKING:
    from .result import Result


class Model:
    """What each region looks like. Get one from `fit`, `Result.model` or `Model.load`.

    Only the names can be changed; `merge` returns a new model.
    """

    __slots__ = ("__weakref__", "_colors", "_fit", "_names", "_options", "_origin", "_warnings")

    _fit: Fit
    _options: Options
    _origin: Origin
    _names: list[str]
    _colors: NDArray[np.uint8]
    _warnings: list[str]

    def __init__(self) -> None:
        raise TypeError("A Model comes from fit(), from a result, or from Model.load().")

    @classmethod
    def _of(cls, fit: Fit, options: Options, origin: Origin, warnings: Iterable[str] = ()) -> Model:
        model = object.__new__(cls)
        model._fit, model._options, model._origin = fit, options, origin
        model._names = [_default_name(label) for label in range(1, fit.n_regions + 1)]
        model._colors = distinct_colors(fit.n_regions)
        model._warnings = list(warnings)
        return model

    @property
    def histograms(self) -> NDArray[np.float64]:
        """(K, L): how often each colour occurs in each region. Row k - 1 is label k."""
        return np.array(self._fit.histograms, np.float64)

    @property
    def proportions(self) -> NDArray[np.float64]:
        """(K,): the estimated share of each region in the images that the model was fitted on."""
        return np.array(self._fit.proportions, np.float64)

    @property
    def n_regions(self) -> int:
        return int(self._fit.n_regions)

    @property
    def radius(self) -> int:
        return int(self._fit.radius)

    @property
    def smoothness(self) -> float:
        return float(self._fit.smoothness)

    @property
    def texture(self) -> bool:
        return bool(self._fit.encoder.texture)

    @property
    def names(self) -> list[str]:
        """One name for each region; entry k - 1 is label k."""
        return self._names

    @names.setter
    def names(self, names: Iterable[str]) -> None:
        self._names = _checked_names(names, self.n_regions)

    def segment(
        self,
        image: Any,
        *,
        axes: str | None = None,
        mask: Any = None,
        hints: Any = None,
        spacing: Any = None,
        unit: str | None = None,
        exclude_glass: bool | None = None,
        smoothness: float | Literal["auto"] | None = None,
        out: str | os.PathLike[str] | None = None,
        progress: Callback | None = None,
    ) -> Result:
        """Label an image without refitting, so that a label means what it did before.

        The arguments are those of `segment`. ``exclude_glass`` and ``smoothness`` default to the
        model's. Hints pin their pixels, but do not change the model.
        """
        from .run import apply_model  # which needs this class

        source = Source.open(
            image,
            axes=axes,
            mask=mask,
            hints=hints,
            spacing=spacing,
            unit=unit,
            exclude_glass=self._origin.exclude_glass if exclude_glass is None else exclude_glass,
        )
        model = self._with_smoothness(smoothness)
        result = apply_model(model, source, out=out, progress=as_progress(progress))
        warn(result._warnings)
        return result

    def merge(self, labels: Iterable[int]) -> Model:
        """A new model in which the regions with these labels are one.

        The merged region takes the place and the name of the lowest label, and later labels move
        down to fill the gaps.
        """
        chosen = self._merged_labels(labels)
        kept = [label for label in range(1, self.n_regions + 1) if label not in chosen[1:]]
        model = Model._of(self._fit.merged(chosen), self._options, self._origin)
        names = self._checked_names()
        for new, old in enumerate(kept):
            if names[old - 1] != _default_name(old):
                model._names[new] = names[old - 1]
        model._colors = self._colors[np.array(kept) - 1]
        return model

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as one JSON file, replacing any file of that name."""
        saved = model_file.Saved(
            self._fit, self._options, self._origin, self._checked_names(), self._colors
        )
        model_file.write(saved, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Model:
        """Read a file that `save` wrote, in this or any earlier version."""
        saved = model_file.read(path)
        model = cls._of(saved.fit, saved.options, saved.origin)
        model._names, model._colors = saved.names, saved.colors
        return model

    def __repr__(self) -> str:
        return (
            f"<Model of {self.n_regions} region{'s' * (self.n_regions != 1)}: "
            f"radius={self.radius}, smoothness={self.smoothness:g}, texture={self.texture}, "
            f"method={self._fit.method!r}, names={self._names}>"
        )

    @property
    def _mean_colors(self) -> NDArray[np.uint8]:
        fit = self._fit
        return display_colors(fit.mean_colors, fit.encoder.value_range, self._origin.dtype)

    def _with_smoothness(self, smoothness: float | Literal["auto"] | None) -> Model:
        """A copy that cuts with another smoothness; for None, the model itself."""
        if smoothness is None:
            return self
        options = replace(self._options, smoothness=smoothness)
        model = Model._of(with_smoothness(self._fit, options), options, self._origin)
        model._names, model._colors = list(self._names), self._colors
        return model

    def _checked_names(self) -> list[str]:
        """The list may have been edited in place since it was set."""
        return _checked_names(self._names, self.n_regions)

    def _merged_labels(self, labels: Iterable[int]) -> list[int]:
        if isinstance(labels, str) or not isinstance(labels, Iterable):
            raise TypeError(f"Give the labels to merge as a list, such as [2, 3], not {labels!r}.")
        chosen = sorted({whole_number("A label", label, 1, self.n_regions) for label in labels})
        if len(chosen) < 2:
            raise ValueError(f"A merge needs at least two different labels, not {chosen}.")
        return chosen


def with_smoothness(fit: Fit, options: Options) -> Fit:
    auto = options.smoothness == "auto"
    return replace(fit, smoothness=fit.auto_smoothness if auto else float(options.smoothness))


def _default_name(label: int) -> str:
    return f"Region {label}"


def _checked_names(names: Iterable[str], n_regions: int) -> list[str]:
    if isinstance(names, str | dict | set) or not isinstance(names, Iterable):
        raise TypeError(f"names must be a list with one name for each region, not {names!r}.")
    listed = list(names)
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(f"Every name must be text, but names is {listed!r}.")
    if len(listed) != n_regions:
        raise ValueError(f"The model has {n_regions} regions, but {len(listed)} names were given.")
    if not all(name.strip() for name in listed):
        raise ValueError(f"Every region needs a name, but one in {listed!r} is blank.")
    return [str(name) for name in listed]
