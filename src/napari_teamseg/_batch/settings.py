"""What decides a batch's results, in a form that can be stored and compared on resuming."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .._api.model import Model
from .._core import fit_format
from .._core.options import Options
from .opening import Reading


def recorded(
    reading: Reading, options: Options, model: Model | None, separately: bool
) -> dict[str, Any]:
    """The settings under the command's names for them. Masks and hints go with their images."""
    return {
        "--model": model and _digest(model),
        **{f"--{name.replace('_', '-')}": value for name, value in asdict(options).items()},
        "--separately": separately,
        "--axes": reading.axes,
        "--spacing": reading.spacing and list(reading.spacing),
        "--unit": reading.unit,
        "--level": reading.level,
        "--mask": reading.masks and "given",
        "--hints": reading.hints and "given",
        "--exclude-glass": reading.exclude_glass,
        "the version of napari-teamseg": version("napari-teamseg"),
    }


def holds(path: Path, model: Model) -> bool:
    """Whether the file is this very model, names and colours included."""
    try:
        return _digest(Model.load(path)) == _digest(model)
    except ValueError:
        return False


def _digest(model: Model) -> str:
    content = [fit_format.write(model._fit), model.names, model._colors.tolist()]
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]
