"""A model as one JSON file. The format is described in docs/stored-formats.md."""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import asdict, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.files import whole_file
from .._base.revisions import FIRST_REVISION, latest_revision
from .._base.version import __version__
from .._core.fit import Fit
from .._core.options import Options
from .._image.calibration import checked_spacing, checked_unit
from .._model.compatibility import FittedImage
from .._model.data import ModelData
from .._model.legend import Region
from . import fit_format

FORMAT = "napari-teamseg model"
# Raise this when a file could be misread by an earlier release, and keep reading every earlier one.
VERSION = 4
_UPGRADE = "Upgrade with: pip install --upgrade napari-teamseg"

_CHECKED = ("settings", "pixel_size", "image", "proportions", "palette", "histograms", "fit")
_HEAD = 4096  # bytes looked at first, so that a slide chosen by mistake is not read whole


def write(model: ModelData, path: str | os.PathLike[str]) -> None:
    with whole_file(path) as partial:
        partial.write_bytes(as_text(model).encode())


def as_text(model: ModelData) -> str:
    # One entry a line: the short ones, which people read and edit, come first.
    lines = (
        f' "{key}": {json.dumps(value, ensure_ascii=False, allow_nan=False)}'
        for key, value in _content(model).items()
    )
    return "{\n" + ",\n".join(lines) + "\n}\n"


def checksum_of(model: ModelData) -> str:
    """The checksum that the model's file has."""
    return str(_content(model)["checksum"])


@lru_cache(maxsize=2)  # a study asks for it with every image
def _content(model: ModelData) -> dict[str, Any]:
    fit, origin, requested = model.fit, model.origin, asdict(model.options)
    if fit.network is None:
        del requested["pretrained"]
    content: dict[str, Any] = {
        "format": FORMAT,
        "version": _version_for(fit),
        "package_version": __version__,
        "names": model.names,
        "colors": model.colors.tolist(),
        "ignored": model.ignored,
        "ids": [sorted(region.ids) for region in model.legend],
        "settings": {
            "n_regions": int(fit.n_regions),
            "method": fit.method,
            "radius": int(fit.radius),
            "smoothness": float(fit.smoothness),
            "texture": bool(fit.texture),
            "even_illumination": bool(fit.encoder.even_illumination),
            "exclude_glass": origin.exclude_glass,
            "requested": requested,
        },
        "pixel_size": {"spacing": origin.spacing, "unit": origin.unit},
        "image": {
            "n_channels": int(fit.encoder.n_channels),
            "dtype": origin.dtype,
            "is_volume": origin.is_volume,
            "offset": origin.offset,
            **({"channels": origin.channels} if origin.channels else {}),
            **({"stored_values": True} if origin.stored_values else {}),
            "downsample": origin.downsample,
            "reference": origin.reference and fit_format.write_reference(origin.reference),
        },
        "proportions": fit.proportions.tolist(),
        "palette": fit.encoder.palette.tolist(),
        "histograms": fit.histograms.tolist(),
        "fit": fit_format.write(fit),
    }
    return content | {"checksum": checksum(content)}


def _version_for(fit: Fit) -> int:
    """The lowest version that can hold the fit, so that as many releases as possible read it."""
    if fit.revision > FIRST_REVISION:
        return 4  # release 0.3.0 knows of no revisions, and would label in its own way
    if fit.network is not None:
        return 3
    return 2


def read(path: str | os.PathLike[str]) -> ModelData:
    return from_content(_parsed(Path(path).expanduser()), path)


def from_content(content: dict[str, Any], path: str | os.PathLike[str]) -> ModelData:
    """From the parsed JSON, which ``path`` holds."""
    number = content.get("version")
    if isinstance(number, bool) or not isinstance(number, int) or number < 1:
        raise _damaged(path, "it has no valid version")
    if number > VERSION:
        raise InputError(
            f"{path} is a model in format version {number}, written by a newer napari-teamseg "
            f"({content.get('package_version')}); this one reads up to version {VERSION}. "
            f"{_UPGRADE}"
        )
    _refuse_newer_revision(content, path)
    try:
        return _model(content)
    except KeyError as error:
        raise _damaged(path, f"the entry {error} is missing") from error
    except (TypeError, ValueError, IndexError, OverflowError, AttributeError) as error:
        raise _damaged(path, str(error).rstrip(".")) from error


def _refuse_newer_revision(content: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """This comes before all other checks, to which a newer model could look damaged."""
    fit = content.get("fit")
    revision = fit.get("revision") if isinstance(fit, dict) else None
    if isinstance(revision, int | float) and revision > latest_revision():
        raise InputError(
            f"{path} is a model from a newer napari-teamseg ({content.get('package_version')}). "
            f"It labels images in a way that this one does not know (revision {revision}; this "
            f"one knows up to {latest_revision()}). {_UPGRADE}"
        )


def checksum(content: dict[str, Any]) -> str:
    """A digest of all that decides the labels, whichever way a JSON tool has respelt it."""

    def number(text: str) -> float:
        return float(text) + 0.0  # 1 and 1.0 are the same, and so are 0 and -0.0

    entries = json.dumps([content[key] for key in _CHECKED])
    plain = json.loads(entries, parse_int=number, parse_float=number)
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


def _parsed(path: Path) -> dict[str, Any]:
    foreign = InputError(
        f"{path} is not a napari-teamseg model. Choose a JSON file that Model.save, the widget or "
        "the teamseg command wrote."
    )
    if path.is_dir():
        raise foreign
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD)
            if not head:
                raise _damaged(path, "it is empty")
            if not head.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"{"):
                raise foreign
            data = head + file.read()
    except FileNotFoundError:
        raise _MissingFileError(f"There is no model file at {path}. Check the path.") from None
    try:
        content = json.loads(data.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        if FORMAT.encode() in data:
            raise _damaged(path, "it is cut short or is not valid JSON in UTF-8") from error
        raise foreign from None
    if content.get("format") != FORMAT:
        raise foreign
    return dict(content)


def _model(content: dict[str, Any]) -> ModelData:
    if content["checksum"] != checksum(content):
        raise ValueError("its numbers do not match its checksum")
    fit = fit_format.read(content["fit"])
    settings, size, image = content["settings"], content["pixel_size"], content["image"]
    downsample, reference = image.get("downsample") or None, image.get("reference") or None
    origin = FittedImage(
        dtype=str(image["dtype"]),
        is_volume=bool(image["is_volume"]),
        spacing=checked_spacing(size["spacing"], "ZYX", depth=2),
        unit=checked_unit(size["unit"]),
        exclude_glass=bool(settings["exclude_glass"]),
        offset=tuple(int(value) for value in image["offset"]),
        channels=tuple(map(str, image.get("channels", ()))),
        stored_values=bool(image.get("stored_values")),
        downsample=downsample and abs(float(downsample)),
        reference=reference and fit_format.read_reference(reference, fit.encoder.n_channels),
    )
    if len(origin.channels) not in (0, fit.encoder.n_channels):
        raise ValueError("its channels' names do not match their number")
    if len(origin.offset) not in (0, fit.encoder.n_channels):
        raise ValueError("its offset does not match its channels")
    names, colors = content["names"], np.array(content["colors"])
    named = isinstance(names, list) and all(isinstance(n, str) and n.strip() for n in names)
    if not named or len(names) != fit.n_regions:
        raise ValueError(f"it needs {fit.n_regions} names, one for each region")
    if colors.shape != (fit.n_regions, 3) or not np.isin(colors, range(256)).all():
        raise ValueError(f"it needs {fit.n_regions} colours, each three numbers from 0 to 255")
    model = ModelData.new(fit, Options(**settings["requested"]), origin)
    ids, ignored = [list(region.ids) for region in model.legend], []
    if content["version"] > 1:
        ids, ignored = content["ids"], content["ignored"]
    listed = isinstance(ids, list) and all(isinstance(own, list) and own for own in ids)
    if not listed or len(ids) != fit.n_regions:
        raise ValueError(f"it needs {fit.n_regions} lists of ids, one for each region")
    regions = zip(names, colors.astype(int).tolist(), ids, strict=True)
    legend = tuple(Region(name, tuple(rgb), frozenset(map(str, own))) for name, rgb, own in regions)
    return replace(model, legend=legend).ignoring(ignored)


def _damaged(path: str | os.PathLike[str], cause: str) -> InputError:
    return InputError(
        f"The model file {path} is damaged: {cause}. Restore it from a copy, or fit and save the "
        "model again."
    )


class _MissingFileError(InputError, FileNotFoundError):
    """Caught by code that expects either: a user's mistake, and a file that is not there."""
