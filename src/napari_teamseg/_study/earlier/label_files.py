"""Find the labels in a folder of results, and the model behind labels that do not hold theirs."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ..._base.errors import InputError
from ..._io import model_file
from ..._io.images.read import read_image
from ..._model.data import ModelData
from ..paths import IMAGE_MODEL, LABELS, MODEL, RECORDS, STORE, TABLE, in_order, stem_of
from .results_folder import RUN

# Of larger labels the store is taken, which need not be counted. The TIFF can be painted on.
_MOST_PIXELS = 2**28


def label_files(folder: Path) -> list[Path]:
    """List one label file or store for each image. Empty unless this is a folder of results."""
    if not (folder / RECORDS).is_dir() and not (folder / TABLE).is_file():
        return []
    by_stem: dict[str, Path] = {}
    for path in sorted(folder.glob(f"[!.]*{LABELS}")) + sorted(folder.glob(f"[!.]*{STORE}")):
        stem = _stem(path)
        if stem not in by_stem or _is_large(by_stem[stem]):
            by_stem[stem] = path
    return in_order(by_stem.values())


def _is_large(labels: Path) -> bool:
    try:
        return read_image(labels).data.size > _MOST_PIXELS
    except InputError:
        return True


def model_beside(labels: Path, names: Sequence[str]) -> ModelData | None:
    """The model in the same folder, if that is known to be the one that gave these labels."""
    folder = labels.parent
    stem = _stem(labels)
    if stem == labels.name:
        return None
    # The folder may also hold labels of an earlier run, whose model has been replaced.
    try:
        is_of_last_run = stem in json.loads((folder / RECORDS / RUN).read_bytes())["images"]
    except (OSError, ValueError, KeyError, TypeError):
        is_of_last_run = _is_in_table(stem, folder / TABLE)
    shared = [folder / RECORDS / MODEL, folder / MODEL] if is_of_last_run else []
    for path in (folder / (stem + IMAGE_MODEL), *shared):
        try:
            model = model_file.read(path)
        except InputError:
            continue
        if model.n_regions == len(names):
            return model.renamed(names)
    return None


def _stem(labels: Path) -> str:
    return labels.name.removesuffix(LABELS).removesuffix(STORE)


def _is_in_table(stem: str, table: Path) -> bool:
    try:
        images = pd.read_csv(table, usecols=["image"], dtype=str)["image"].dropna()
    except (OSError, ValueError):
        return False
    return any(stem_of(Path(name)) == stem for name in images)
