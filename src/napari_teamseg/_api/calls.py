"""``segment`` and ``fit``."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from .._core.options import Auto, Method, Options
from .._core.source import Source
from .model import Model
from .reporting import Callback, as_progress, warn
from .result import Result
from .run import fit_sources, segment_to_store
from .session import Session

_DEFAULT = Options()


def segment(
    image: Any,
    n_regions: int | Auto = _DEFAULT.n_regions,
    *,
    axes: str | None = None,
    method: Method = _DEFAULT.method,
    radius: int | Auto = _DEFAULT.radius,
    smoothness: float | Auto = _DEFAULT.smoothness,
    texture: bool | Auto = _DEFAULT.texture,
    n_colors: int = _DEFAULT.n_colors,
    mask: Any = None,
    hints: Any = None,
    exclude_glass: bool = False,
    even_illumination: bool = _DEFAULT.even_illumination,
    spacing: Any = None,
    unit: str | None = None,
    out: str | os.PathLike[str] | None = None,
    seed: int = _DEFAULT.seed,
    progress: Callback | None = None,
) -> Result:
    """Find the regions of an image, and the share of each.

    Parameters
    ----------
    image
        A NumPy, Dask, Zarr or xarray array of any real type, or a pyramid (a list of levels), of
        which the finest level is used. It is never modified.
    n_regions
        How many regions to find, from 1 to 32.
    axes
        One letter for each axis, from T, Z, Y, X and C, in any order. It may be left out for a
        2D image, for (Y, X, 3 or 4), and for an xarray with telling dimension names.
    method
        "refined", or "paper" for the published algorithm with nothing added.
    radius
        The size in pixels of detail that counts as one region's texture (the paper's r). Raise
        it for broad compartments, and lower it for nuclei.
    smoothness
        The price of a border (the paper's lambda). Raise it for fewer, rounder islands. "auto"
        follows the radius.
    texture
        Whether local texture joins colour in telling regions apart.
    n_colors
        How many colours the image is reduced to, from 2 to 1024.
    mask
        In the image's shape without channels; False or 0 leaves a pixel out. So do NaN, infinity
        and full transparency in the image.
    hints
        Painted strokes, in the image's shape without channels: 0 where unpainted, and k for "this
        is region k". Painted pixels keep their value.
    exclude_glass
        Leave out a slide's empty background, so that proportions are shares of the tissue.
    even_illumination
        Remove a smooth fall-off of the light, if the image clearly has one, so that it does not
        become a region. Turn it off when a gradient is part of the specimen.
    spacing, unit
        The size of a pixel along each spatial axis, in the order of ``axes`` (or one number for
        all), and its unit, such as "µm".
    out
        The path of an OME-Zarr folder. The image is then labelled tile by tile in bounded memory,
        and `Result.labels` is lazy. Repeat an interrupted call to resume it.
    seed
        Chooses the sample. The same input and seed give the same labels.
    progress
        Called often with the fraction done. An exception that it raises cancels the call.

    Returns
    -------
    Result
        With ``labels``, ``table``, ``model`` and ``confidence``. Without hints, regions are
        numbered from darkest to brightest.

    References
    ----------
    J. F. S. Rocha Neto, "Estimating Appearance Models for Image Segmentation via Tensor
    Factorization".
    """
    options = Options(
        n_regions, method, radius, smoothness, texture, n_colors, seed, even_illumination
    )
    source = Source.open(
        image,
        axes=axes,
        mask=mask,
        hints=hints,
        spacing=spacing,
        unit=unit,
        exclude_glass=exclude_glass,
    )
    if out is None:
        result = Session(source, once=True).run(options, progress=as_progress(progress))
    else:
        result = segment_to_store(source, options, out, as_progress(progress))
    warn(result._warnings)
    return result


def fit(
    images: Any,
    n_regions: int | Auto = _DEFAULT.n_regions,
    *,
    axes: str | None = None,
    method: Method = _DEFAULT.method,
    radius: int | Auto = _DEFAULT.radius,
    smoothness: float | Auto = _DEFAULT.smoothness,
    texture: bool | Auto = _DEFAULT.texture,
    n_colors: int = _DEFAULT.n_colors,
    mask: Any = None,
    hints: Any = None,
    exclude_glass: bool = False,
    even_illumination: bool = _DEFAULT.even_illumination,
    spacing: Any = None,
    unit: str | None = None,
    seed: int = _DEFAULT.seed,
    progress: Callback | None = None,
) -> Model:
    """Fit one model to an image or a list of images, so that a label means the same in all.

    Only a bounded sample of each image is read, so they may be lazy and of any size. The options
    are those of `segment`. With a list of images, ``mask`` and ``hints`` are lists of the same
    length, with None for an image that has none; a single mask serves them all.
    """
    options = Options(
        n_regions, method, radius, smoothness, texture, n_colors, seed, even_illumination
    )
    images, mask, hints = map(_listed, (images, mask, hints))
    if _is_list(images):
        if hints is not None and not _is_list(hints) and len(images) > 1:
            raise ValueError(
                "With a list of images, hints must be a list too, with None for each image that "
                "has no strokes."
            )
        masks, strokes = (
            _one_each(mask, "mask", len(images)),
            _one_each(hints, "hints", len(images)),
        )
    else:
        images, masks, strokes = [images], [mask], [hints]
    sources = []
    for index, image in enumerate(images):
        try:
            source = Source.open(
                image,
                axes=axes,
                mask=masks[index],
                hints=strokes[index],
                spacing=spacing,
                unit=unit,
                exclude_glass=exclude_glass,
            )
        except (ValueError, TypeError) as error:
            if len(images) == 1:
                raise
            raise type(error)(f"Image {index + 1}: {error}") from None
        sources.append(source)
    model = fit_sources(sources, options, as_progress(progress))
    warn(model._warnings)
    return model


def _listed(value: Any) -> Any:
    """A generator, a dict's values or any other collection of images as a list."""
    is_one = isinstance(value, str | Mapping) or any(
        hasattr(value, name) for name in ("shape", "array_keys")
    )
    return list(value) if isinstance(value, Iterable) and not is_one else value


def _is_list(value: Any) -> bool:
    """Whether this is a list of images, rather than one image written as rows of numbers."""
    if not isinstance(value, list | tuple):
        return False
    first = value[0] if value else None
    if isinstance(first, list | tuple):
        return _is_list(first)  # a pyramid
    return not isinstance(first, Real) and len(getattr(first, "shape", (0, 0))) >= 2


def _one_each(value: Any, name: str, count: int) -> list[Any]:
    if not _is_list(value):
        return [value] * count
    if len(value) != count:
        raise ValueError(
            f"There are {count} images, but {name} has {len(value)} entries. Give one for each "
            "image, with None where there is none."
        )
    return list(value)
