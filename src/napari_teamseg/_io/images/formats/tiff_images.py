"""Which of the images in a TIFF show the specimen, and which files only pass for TIFF."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from ...._base.errors import InputError
from .previews import named_as_previews

# A further image with less than this share of the first one's pixels may be a preview.
PREVIEW_SHARE = 0.25

_RAW = (".3fr", ".arw", ".cr2", ".dcr", ".dng", ".erf", ".iiq", ".nef", ".nrw", ".pef", ".srw")
_RAW_FILE = "a camera's raw file", "Develop it to a TIFF"
# These begin as a TIFF does, but what a TIFF reader finds in them is a preview.
_NOT_TIFF = {
    ".vsi": ("an Olympus VSI file", "Convert it to OME-TIFF with Bio-Formats or QuPath"),
    ".ims": ("an Imaris file", "Convert it to OME-TIFF with Bio-Formats"),
} | dict.fromkeys(_RAW, _RAW_FILE)


def check_is_tiff(tiff: Any, path: Path) -> None:
    """Refuse a file of another format that only begins as a TIFF does."""
    other_format = _RAW_FILE if tiff.is_dng else _NOT_TIFF.get(path.suffix.lower())
    if other_format:
        kind, remedy = other_format
        raise InputError(f"it is {kind}, of which only a preview could be read. {remedy}.")


def specimens(tiff: Any, all_series: Sequence[Any]) -> list[Any]:
    """Of these series, those that are no label, macro picture or thumbnail. At least one."""
    named = named_as_previews([series.name for series in all_series])
    macros = _leica_macros(tiff)
    kept = [
        series
        for series, is_named in zip(all_series, named, strict=True)
        if not is_named and series.name not in macros
    ]
    if not kept:
        kept = list(all_series)
    full_size = [series for series in kept if not series.keyframe.is_reduced]
    if not full_size:
        full_size = kept[:1]
    first, *others = full_size
    return [first, *(series for series in others if tiff.is_scn or not _is_small(series, first))]


def doubts(tiff: Any, page: Any) -> tuple[str, ...]:
    """Warnings about the image that starts with this page."""
    if tiff.is_bif or str(page.software).startswith("MedScan"):
        return (
            "The tiles of a Ventana or Trestle slide may overlap, and then count twice. Convert it "
            "to OME-TIFF with QuPath, which stitches them.",
        )
    if page.is_reduced and not page.is_tiled:
        return ("The file marks this image as a preview. Export the full one as OME-TIFF.",)
    return ()


def _is_small(series: Any, first: Any) -> bool:
    """Whether a series seems to be a preview of the file's first image."""
    if series.kind == "ome" and (series.is_pyramidal or not first.is_pyramidal):
        return False  # a small position is a position all the same
    return bool(series.size < PREVIEW_SHARE * first.size or series.name == "Overview")


def _leica_macros(tiff: Any) -> set[str | None]:
    """In an SCN file, the names of the images whose view is the whole glass slide."""
    if not tiff.is_scn:
        return set()
    return {
        image.get("name")
        for slide in ElementTree.fromstring(tiff.scn_metadata).findall("{*}collection")
        for image in slide.findall("{*}image")
        for view in image.findall("{*}view")
        if all(view.get(side) == slide.get(side) for side in ("sizeX", "sizeY"))
    }
