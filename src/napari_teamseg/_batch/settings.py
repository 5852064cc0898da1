"""What decides a batch's results, in a form that can be stored and compared on resuming."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from .._base.errors import InputError
from .._base.version import __version__
from .._core.options import Options
from .._io import fit_format, model_file
from .._model.data import ModelData
from .opening import Reading


def recorded(
    reading: Reading, options: Options, model: ModelData | None, separately: bool, **more: Any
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
        "--rois": reading.rois and "given",
        **{f"--{name}": value for name, value in more.items()},
        "--exclude-glass": reading.exclude_glass,
        "the version of napari-teamseg": __version__,
    }


def holds(path: Path, model: ModelData) -> bool:
    """Whether the file is this very model, names and colours included."""
    try:
        return _digest(model_file.read(path)) == _digest(model)
    except InputError:
        return False


def _digest(model: ModelData) -> str:
    content = [
        fit_format.write(model.fit),
        model.names,
        model.colors.tolist(),
        model.options.normalize,
        model.ignored,
    ]
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]
